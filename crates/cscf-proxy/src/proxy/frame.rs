//! The state of a procedure on the heap, and how it comes back into the caches.
//!
//! By the time that a response comes, that state has left them. It lies in some forty pieces, each of
//! which leads to the next, so the processor would wait for one after another. Instead a procedure leaves
//! a [`Trail`] of where they are, and all are fetched at once before it runs again. A trail is only a
//! hint: nothing is read through it, and a piece that has been freed costs a needless fetch.

use std::cell::RefCell;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use smallvec::SmallVec;

const CACHE_LINE: usize = 64;
const MOST_PIECES: usize = 48;

thread_local! {
    /// What the procedure that runs has added to its trail in this turn.
    static FRESH: RefCell<Vec<Range<usize>>> = const { RefCell::new(Vec::new()) };
}

/// A whole procedure.
pub(super) struct Trail<F> {
    procedure: Frame<F>,
    /// Ranges of addresses.
    pieces: SmallVec<[Range<usize>; MOST_PIECES]>,
}

/// One step of it.
pub(super) struct Frame<F: ?Sized> {
    state: Pin<Box<F>>,
    has_waited: bool,
}

impl<F> Trail<F> {
    pub(super) fn new(procedure: Pin<Box<F>>) -> Self {
        Self { procedure: Frame::new(procedure), pieces: SmallVec::new() }
    }
}

impl<F: ?Sized> Frame<F> {
    pub(super) fn new(state: Pin<Box<F>>) -> Self {
        Self { state, has_waited: false }
    }
}

/// Makes a future on the heap. `Box::pin` would make it on the stack and copy all of it, though
/// most of a new future is room for its later states.
#[inline]
pub(crate) fn boxed<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::into_pin(Box::write(Box::new_uninit(), make()))
}

/// Adds `value` to the trail of the procedure that runs.
#[inline]
pub(crate) fn keep_on_trail<T: ?Sized>(value: &T) {
    keep_piece(piece_of(value));
}

#[inline(never)]
pub(super) fn keep_piece(piece: Range<usize>) {
    FRESH.with_borrow_mut(|fresh| {
        if fresh.len() < MOST_PIECES {
            fresh.push(piece);
        }
    });
}

/// Begins to fetch all of `value`, of which the processor would fetch line by line.
#[inline]
pub(crate) fn fetch<T: ?Sized>(value: &T) {
    fetch_piece(&piece_of(value));
}

pub(super) fn piece_of<T: ?Sized>(value: &T) -> Range<usize> {
    let start = std::ptr::from_ref(value).addr();
    start..start + size_of_val(value)
}

/// The same for many.
#[inline]
pub(super) fn fetch_all(pieces: &[Range<usize>]) {
    // Each may be on a page of its own, and finding those takes longest.
    pieces.iter().for_each(|piece| fetch_piece(&(piece.start..piece.start + 1)));
    pieces.iter().for_each(fetch_piece);
}

#[inline]
fn fetch_piece(piece: &Range<usize>) {
    for line in piece.start / CACHE_LINE..piece.end.div_ceil(CACHE_LINE) {
        branches::prefetch_read_data::<u8, 1>(std::ptr::without_provenance(line * CACHE_LINE));
    }
}

impl<F: Future> Future for Trail<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let Self { procedure, pieces } = &mut *self;
        fetch_all(pieces);
        FRESH.with_borrow_mut(Vec::clear);
        let outcome = Pin::new(procedure).poll(context);
        if outcome.is_pending() {
            let room = MOST_PIECES - pieces.len();
            FRESH.with_borrow(|fresh| pieces.extend(fresh.iter().take(room).cloned()));
        }
        outcome
    }
}

impl<F: Future + ?Sized> Future for Frame<F> {
    type Output = F::Output;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let outcome = self.state.as_mut().poll(context);
        if outcome.is_pending() && !std::mem::replace(&mut self.has_waited, true) {
            keep_on_trail::<F>(&self.state);
        }
        outcome
    }
}
