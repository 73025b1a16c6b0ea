//! The state of one step of a procedure, on the heap.

use std::pin::Pin;
use std::task::{Context, Poll};

const CACHE_LINE: usize = 64;

/// By the time that a response comes, a frame has left the caches. So it is fetched as a whole
/// before it runs again, and not line by line as it does.
pub(super) struct Frame<F: ?Sized> {
    state: Pin<Box<F>>,
    has_waited: bool,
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

impl<F: Future + ?Sized> Future for Frame<F> {
    type Output = F::Output;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        if std::mem::replace(&mut self.has_waited, true) {
            let start = std::ptr::from_ref::<F>(&self.state).cast::<u8>();
            for offset in (0..size_of_val::<F>(&self.state)).step_by(CACHE_LINE) {
                branches::prefetch_read_data::<u8, 1>(start.wrapping_add(offset));
            }
        }
        self.state.as_mut().poll(context)
    }
}
