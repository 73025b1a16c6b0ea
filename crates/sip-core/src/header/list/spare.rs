//! The buffers of messages that have gone, for the next ones. The last to come back is still in the
//! caches, while the allocator would hand out the one that has lain longest.

use std::cell::RefCell;

use super::{Field, Lines};

/// The room in a buffer that is used again. It is enough for most messages, and for what the roles add.
const USUAL_FIELDS: usize = 32;
pub(super) const USUAL_EDITS: usize = 1024;
/// How many of each kind a thread keeps.
const MOST: usize = 32;

thread_local! {
    static FIELDS: RefCell<Vec<Vec<Field>>> = const { RefCell::new(Vec::new()) };
    static EDITS: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

/// An empty list with room for at least so many.
pub(super) fn fields(room: usize) -> Vec<Field> {
    let spare =
        (room <= USUAL_FIELDS).then(|| FIELDS.try_with(|own| own.borrow_mut().pop()).ok()?);
    spare.flatten().unwrap_or_else(|| Vec::with_capacity(room.max(USUAL_FIELDS)))
}

/// An empty text with room for at least so many bytes.
pub(super) fn edits(room: usize) -> String {
    let spare = (room <= USUAL_EDITS).then(|| EDITS.try_with(|own| own.borrow_mut().pop()).ok()?);
    spare.flatten().unwrap_or_else(|| String::with_capacity(room.max(USUAL_EDITS)))
}

impl Drop for Lines {
    fn drop(&mut self) {
        self.fields.clear();
        self.edits.clear();
        if self.fields.capacity() == USUAL_FIELDS {
            let _ = FIELDS.try_with(|own| keep(own, &mut self.fields));
        }
        if self.edits.capacity() == USUAL_EDITS {
            let _ = EDITS.try_with(|own| keep(own, &mut self.edits));
        }
    }
}

fn keep<T: Default>(spares: &RefCell<Vec<T>>, buffer: &mut T) {
    let mut spares = spares.borrow_mut();
    if spares.len() < MOST {
        spares.push(std::mem::take(buffer));
    }
}
