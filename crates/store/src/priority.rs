//! Keeps the database's work, which takes tens of milliseconds at a time, out of the way of messages.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// It leaves a thread a quarter of a core that another wants all of. With less, writers would wait for it.
const NICENESS: i32 = 5;
/// A step takes a few microseconds at most.
const STEPS_A_TURN: u32 = 128;

/// Lowers the priority of this thread, and of those that it starts.
pub(crate) fn lower() {
    let _ = rustix::process::nice(NICENESS);
}

/// What to call at each small step of long work. Now and then it offers the core to another thread,
/// until the work `is_urgent`. Whatever the priorities, the kernel could let that wait for its next tick.
pub(crate) fn courtesy(is_urgent: Arc<AtomicBool>) -> impl FnMut() {
    let mut steps = 0;
    move || {
        steps = (steps + 1) % STEPS_A_TURN;
        if steps == 0 && !is_urgent.load(Ordering::Relaxed) {
            std::thread::yield_now();
        }
    }
}
