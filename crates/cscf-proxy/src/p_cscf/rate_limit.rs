use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use ims_types::{Rejection, Timestamp};
use parking_lot::Mutex;
use sip_core::StatusCode;
use sip_core::header::RETRY_AFTER;

use crate::settings::Networks;

/// 1000 a second, and 4000 at once: room for all the phones behind one large NAT.
const INTERVAL: Duration = Duration::from_millis(1);
const BURST: Duration = Duration::from_secs(4);
/// A larger request counts as several, because its transaction holds more memory.
const USUAL_SIZE: usize = 3000;
/// Sources share slots by a secret hash, so the table's size does not depend on theirs.
const SLOTS: usize = 1 << 14;

/// Limits how fast one source may send what a stranger can make us work for: a REGISTER, or an
/// emergency call. Each slot holds the time up to which its sources have used their allowance.
pub(super) struct RateLimit {
    exempt: Networks,
    hasher: RandomState,
    used_until: Mutex<Vec<Timestamp>>,
}

impl RateLimit {
    pub(super) fn new(exempt: Networks) -> Self {
        Self {
            exempt,
            hasher: RandomState::new(),
            used_until: Mutex::new(vec![Timestamp::default(); SLOTS]),
        }
    }

    pub(super) fn check(
        &self,
        source: IpAddr,
        size: usize,
        now: Timestamp,
    ) -> Result<(), Rejection> {
        if self.exempt.contains(source) {
            return Ok(());
        }
        // An IPv6 host has a whole /64 to send from.
        let host = match source {
            IpAddr::V4(ip) => u128::from(ip.to_bits()) << 64,
            IpAddr::V6(ip) => ip.to_bits() >> 64,
        };
        let used_until = &mut self.used_until.lock()[self.hasher.hash_one(host) as usize % SLOTS];
        if used_until.remaining(now) >= BURST {
            let reason = "the source sends too fast, and is not in `rate_limit_exempt`";
            let refusal =
                Rejection::new(StatusCode::SERVICE_UNAVAILABLE, "RFC 3261 §21.5.4", reason);
            return Err(refusal
                .telling("too many requests")
                .with(RETRY_AFTER, rand::random_range(5..=30)));
        }
        *used_until = now.max(*used_until) + INTERVAL * size.div_ceil(USUAL_SIZE) as u32;
        Ok(())
    }
}
