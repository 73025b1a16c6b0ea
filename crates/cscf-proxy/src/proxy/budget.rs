//! The memory that transactions may hold.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

pub(super) struct Budget {
    pub(super) capacity: usize,
    left: Arc<AtomicUsize>,
}

/// A part of the budget, until it is dropped.
pub(crate) struct Reservation {
    bytes: usize,
    left: Arc<AtomicUsize>,
}

impl Budget {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, left: Arc::new(capacity.into()) }
    }

    pub(super) fn left(&self) -> usize {
        self.left.load(Ordering::Relaxed)
    }

    pub(super) fn reserve(&self, bytes: usize) -> Option<Reservation> {
        let take = |left: usize| left.checked_sub(bytes);
        self.left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take).ok()?;
        Some(Reservation { bytes, left: self.left.clone() })
    }
}

impl Reservation {
    /// Moves all of it to another, and keeps nothing.
    pub(super) fn take(&mut self) -> Self {
        Self { bytes: std::mem::take(&mut self.bytes), left: self.left.clone() }
    }

    pub(super) fn absorb(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.left.fetch_add(self.bytes, Ordering::Relaxed);
    }
}
