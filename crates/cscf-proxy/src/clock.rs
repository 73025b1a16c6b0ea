use std::cell::Cell;
use std::time::{Duration, Instant};

use ims_types::Timestamp;

/// Timers fire on multiples of this, so that a busy node wakes once for many of them.
const TICK: Duration = Duration::from_millis(20);

/// A timer that is further off than any retransmission may fire on these. Most such only clear up.
const SLOW_TICK: Duration = Duration::from_millis(500);
const FAR_OFF: Duration = Duration::from_secs(4);

thread_local! {
    static HELD: Cell<Option<Instant>> = const { Cell::new(None) };
    /// The same by the clock that was asked last, since a step asks dozens of times.
    static READING: Cell<Option<(Clock, Timestamp)>> = const { Cell::new(None) };
}

/// The node's time. It follows tokio's clock, so it is virtual when that is paused, and a step of
/// the system's clock does not end anyone's registration.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) struct Clock {
    started: Instant,
    started_at: Timestamp,
}

impl Clock {
    pub(crate) fn starting_at(started_at: Timestamp) -> Self {
        Self { started: tokio::time::Instant::now().into_std(), started_at }
    }

    /// Stops the time of this thread for as long as `step` takes, so that it is read only once.
    pub(crate) fn at_once(step: impl FnOnce()) {
        HELD.set(Some(tokio::time::Instant::now().into_std()));
        step();
        HELD.set(None);
        READING.set(None);
    }

    pub(crate) fn instant(self) -> Instant {
        HELD.get().unwrap_or_else(|| tokio::time::Instant::now().into_std())
    }

    #[inline(never)]
    pub(crate) fn now(self) -> Timestamp {
        if let Some((_, now)) = READING.get().filter(|(clock, _)| *clock == self) {
            return now;
        }
        let now = self.started_at + (self.instant() - self.started);
        READING.set(HELD.get().map(|_| (self, now)));
        now
    }

    /// The first tick that is not before `deadline`.
    pub(crate) fn tick_of(self, deadline: Instant) -> Instant {
        self.round_up(deadline, TICK)
    }

    /// `deadline`, or a little later if it is far off.
    pub(crate) fn relaxed(self, deadline: Instant) -> Instant {
        let is_far_off = deadline > self.instant() + FAR_OFF;
        if is_far_off { self.slow_tick_of(deadline) } else { deadline }
    }

    /// The same, however near it is.
    pub(crate) fn slow_tick_of(self, deadline: Instant) -> Instant {
        self.round_up(deadline, SLOW_TICK)
    }

    fn round_up(self, deadline: Instant, tick: Duration) -> Instant {
        let (elapsed, tick) = ((deadline - self.started).as_nanos() as u64, tick.as_nanos() as u64);
        self.started + Duration::from_nanos(elapsed.next_multiple_of(tick))
    }

    pub(crate) fn sleep_until(self, deadline: Instant) -> tokio::time::Sleep {
        tokio::time::sleep_until(self.tick_of(deadline).into())
    }
}
