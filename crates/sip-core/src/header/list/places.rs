//! Where the first line of each name is. A message is searched hundreds of times on its way through
//! the roles, mostly for a name that it lacks.

use super::Field;
use crate::header::key::NameKey;

#[derive(Clone, Copy)]
pub(super) struct FirstPlaces {
    /// By key, and counted from 1.
    first: [u16; NameKey::COUNT.next_multiple_of(8)],
    /// A bit for each key that has or has had a line.
    seen: u128,
    /// A bit for each key of which there may be several lines.
    repeated: u128,
}

impl Default for FirstPlaces {
    fn default() -> Self {
        Self { first: [0; _], seen: 0, repeated: 0 }
    }
}

impl FirstPlaces {
    /// More than fit into any message.
    pub(super) const MOST_LINES: usize = u16::MAX as usize;

    #[inline]
    pub(super) fn first(&self, key: NameKey) -> Option<usize> {
        usize::from(self.first[key.place()]).checked_sub(1)
    }

    #[inline]
    pub(super) fn may_repeat(&self, key: NameKey) -> bool {
        self.repeated & key.bit() != 0
    }

    /// Whether there may be a line of any of `keys`, which has a bit for each.
    #[inline]
    pub(super) fn may_have(&self, keys: u128) -> bool {
        self.seen & keys != 0
    }

    /// There is a line of `key` `at` a place that no other has had.
    #[inline]
    pub(super) fn note(&mut self, key: NameKey, at: usize) {
        let (first, place) = (&mut self.first[key.place()], at as u16 + 1);
        if *first == 0 {
            *first = place;
            self.seen |= key.bit();
        } else {
            *first = place.min(*first);
            self.repeated |= key.bit();
        }
    }

    /// The lines from `at` on have moved back by one.
    pub(super) fn make_room(&mut self, at: usize) {
        self.first.iter_mut().for_each(|place| *place += u16::from(*place > at as u16));
    }

    /// The line of `key` `at` has gone, and has left `fields`.
    pub(super) fn close_gap(&mut self, key: NameKey, at: usize, fields: &[Field]) {
        let was_first = self.first(key) == Some(at);
        self.first.iter_mut().for_each(|place| *place -= u16::from(*place > at as u16));
        if was_first {
            let others = if self.may_repeat(key) { &fields[at..] } else { &[] };
            let next = others.iter().position(|field| field.key == key);
            self.first[key.place()] = next.map_or(0, |next| (at + next) as u16 + 1);
        }
    }
}
