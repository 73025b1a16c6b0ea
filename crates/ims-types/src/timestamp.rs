use std::fmt;
use std::ops::Add;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

/// A moment of wall-clock time, to the millisecond. Unlike an `Instant` it survives a restart.
#[derive(
    Clone, Copy, Debug, Default, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize,
)]
pub struct Timestamp(u64);

impl Timestamp {
    /// The time from `now` to this moment, or zero if it has passed.
    pub fn remaining(self, now: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(now.0))
    }

    /// The same in seconds, rounded up, so that what has not expired never shows as 0.
    pub fn seconds_left(self, now: Self) -> u32 {
        self.0.saturating_sub(now.0).div_ceil(1000).try_into().unwrap_or(u32::MAX)
    }

    /// The same moment for a calendar.
    pub fn to_calendar(self) -> jiff::Timestamp {
        let milliseconds = self.0.try_into().unwrap_or(i64::MAX);
        jiff::Timestamp::from_millisecond(milliseconds).unwrap_or(jiff::Timestamp::MAX)
    }

    /// The moment that lies `seconds` later.
    pub fn after_seconds(self, seconds: u32) -> Self {
        self + Duration::from_secs(seconds.into())
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(0) + time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_millis().try_into().unwrap_or(u64::MAX)))
    }
}

/// As RFC 3339 writes it, in UTC.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.to_calendar())
    }
}
