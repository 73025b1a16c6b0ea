use std::time::{Duration, Instant};

use crate::Protocol;

/// The base values from which every transaction timer follows (RFC 3261 table 4).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Timers {
    /// The estimate of the round trip.
    pub t1: Duration,
    /// The longest interval between retransmissions, an INVITE's apart.
    pub t2: Duration,
    /// The longest that a message stays in the network.
    pub t4: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            t1: Duration::from_millis(500),
            t2: Duration::from_secs(4),
            t4: Duration::from_secs(5),
        }
    }
}

impl Timers {
    /// 64 × T1: how long a transaction waits for its peer.
    pub fn timeout(&self) -> Duration {
        64 * self.t1
    }

    pub(super) fn on(self, protocol: Protocol) -> FlowTimers {
        FlowTimers { base: self, is_reliable: protocol.is_reliable() }
    }
}

/// The timers as they apply to one transport.
#[derive(Clone, Copy)]
pub(super) struct FlowTimers {
    pub(super) base: Timers,
    is_reliable: bool,
}

impl FlowTimers {
    /// Timers A and B, E and F, or G and H.
    pub(super) fn retransmission(&self, now: Instant) -> Retransmission {
        Retransmission {
            next: (!self.is_reliable).then(|| now + self.base.t1),
            interval: self.base.t1,
            give_up: now + self.base.timeout(),
        }
    }

    /// The end of a wait for duplicates (timers D, I, J and K), if the transport makes any.
    pub(super) fn linger(&self, now: Instant, wait: Duration) -> Option<Instant> {
        (!self.is_reliable).then(|| now + wait)
    }
}

/// A timer that retransmits, and the one that ends it.
#[derive(Clone, Copy)]
pub(super) struct Retransmission {
    next: Option<Instant>,
    pub(super) interval: Duration,
    give_up: Instant,
}

impl Retransmission {
    pub(super) fn deadline(&self) -> Instant {
        self.next.map_or(self.give_up, |next| next.min(self.give_up))
    }

    pub(super) fn has_given_up(&self, now: Instant) -> bool {
        now >= self.give_up
    }

    /// If a copy is due, doubles the interval up to `longest` and returns true.
    pub(super) fn fire(&mut self, now: Instant, longest: Duration) -> bool {
        let Some(due) = self.next.filter(|&due| due <= now) else { return false };
        self.interval = (2 * self.interval).min(longest);
        // Count from when it was due, so that a coarse clock adds no drift, unless we stalled.
        let next = due + self.interval;
        self.next = Some(if next > now { next } else { now + self.interval });
        true
    }
}
