use std::hash::{BuildHasher, Hash, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use ims_types::{Rejection, Timestamp, Trouble};
use parking_lot::Mutex;
use sip_core::StatusCode;

use crate::settings::{self, Networks};

/// How many seconds' worth of requests may come at once.
const BURST: Duration = Duration::from_secs(4);
/// A larger request counts as several, because its transaction holds more memory.
const USUAL_SIZE: usize = 3000;
const SLOTS: usize = 1 << 14;

/// Limits how fast one sender may send requests.
pub(super) struct RateLimit {
    exempt: Networks,
    interval: Duration,
    of_hosts: Allowances,
    of_users: Allowances,
}

/// Each slot holds the time up to which its keys have used their allowance. Keys share slots by a
/// secret hash, so the table's size does not depend on how many there are.
pub(super) struct Allowances {
    hasher: RandomState,

    /// In microseconds.
    used_until: Box<[Mutex<u64>]>,
}

/// That of one key.
#[derive(Clone, Copy)]
pub(super) struct Allowance<'a> {
    all: &'a Allowances,
    slot: usize,
}

impl RateLimit {
    pub(super) fn new(settings: &settings::PCscf) -> Self {
        let interval = Duration::from_secs(1) / settings.rate_limit.get();
        Self {
            exempt: settings.rate_limit_exempt.clone(),
            interval,
            of_hosts: Allowances::default(),
            of_users: Allowances::default(),
        }
    }

    /// For emergency calls from strangers, which a low `rate_limit` must not stop.
    pub(super) fn for_emergencies(settings: &settings::PCscf) -> Self {
        Self { interval: Duration::from_millis(1), ..Self::new(settings) }
    }

    /// A sender that has `proved` itself, and is named by that, does not share the allowance of its
    /// address. So no flood from behind its NAT, or in its name, can use that up.
    pub(super) fn check(
        &self,
        source: IpAddr,
        proved: Option<u64>,
        size: usize,
        now: Timestamp,
    ) -> Result<(), Rejection> {
        if self.exempt.contains(source) {
            return Ok(());
        }
        let (allowances, key) = match proved {
            Some(name) => (&self.of_users, name.into()),
            None => (&self.of_hosts, host_of(source)),
        };
        let allowance = allowances.of(key);
        if allowance.used(now) >= BURST {
            let reason = "the source sends too fast, and is not in `rate_limit_exempt`";
            let refusal =
                Rejection::new(StatusCode::SERVICE_UNAVAILABLE, "RFC 3261 §21.5.4", reason)
                    .marked(Trouble::TooFast);
            return Err(refusal.telling("too many requests").for_now());
        }
        let cost = self.interval * size.div_ceil(USUAL_SIZE) as u32;
        allowance.spend(cost, now);
        Ok(())
    }
}

/// An IPv6 host has a whole /64 to send from.
pub(super) fn host_of(source: IpAddr) -> u128 {
    match source {
        IpAddr::V4(ip) => u128::from(ip.to_bits()) << 64,
        IpAddr::V6(ip) => ip.to_bits() >> 64,
    }
}

impl Default for Allowances {
    fn default() -> Self {
        Self {
            hasher: RandomState::new(),
            used_until: (0..SLOTS).map(|_| Mutex::default()).collect(),
        }
    }
}

impl Allowances {
    pub(super) fn of(&self, key: impl Hash) -> Allowance<'_> {
        Allowance { all: self, slot: self.hasher.hash_one(key) as usize % SLOTS }
    }
}

impl Allowance<'_> {
    /// How far into the future it has been used.
    pub(super) fn used(self, now: Timestamp) -> Duration {
        self.change(now, |used| used)
    }

    pub(super) fn spend(self, cost: Duration, now: Timestamp) {
        self.change(now, |used| used + cost);
    }

    pub(super) fn refund(self, cost: Duration, now: Timestamp) {
        self.change(now, |used| used.saturating_sub(cost));
    }

    fn change(self, now: Timestamp, to: impl FnOnce(Duration) -> Duration) -> Duration {
        let mut until = self.all.used_until[self.slot].lock();
        let now = now.remaining(Timestamp::default());
        let used = to(Duration::from_micros(*until).saturating_sub(now));
        *until = (now + used).as_micros() as u64;
        used
    }
}
