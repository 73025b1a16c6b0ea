use std::time::{Duration, Instant};

use ims_types::Timestamp;

/// Timers fire on multiples of this, so that a busy node wakes once for many of them.
const TICK: Duration = Duration::from_millis(20);

/// The node's time. It follows tokio's clock, so it is virtual when that is paused, and a step of
/// the system's clock does not end anyone's registration.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    started: Instant,
    started_at: Timestamp,
}

impl Clock {
    pub(crate) fn starting_at(started_at: Timestamp) -> Self {
        Self { started: tokio::time::Instant::now().into_std(), started_at }
    }

    pub(crate) fn instant(self) -> Instant {
        tokio::time::Instant::now().into_std()
    }

    pub(crate) fn now(self) -> Timestamp {
        self.started_at + (self.instant() - self.started)
    }

    /// The first tick that is not before `deadline`.
    pub(crate) fn tick_of(self, deadline: Instant) -> Instant {
        let ticks = (deadline - self.started).as_nanos().div_ceil(TICK.as_nanos());
        self.started + Duration::from_nanos((ticks * TICK.as_nanos()) as u64)
    }

    pub(crate) fn sleep_until(self, deadline: Instant) -> tokio::time::Sleep {
        tokio::time::sleep_until(self.tick_of(deadline).into())
    }
}
