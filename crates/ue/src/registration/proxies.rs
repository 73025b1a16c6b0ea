//! Which P-CSCF the next initial registration goes to, and when (TS 24.229 §5.1.1.2).

use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// After so many failures in a row, a P-CSCF is left alone for long.
const MOST_FAILURES: u8 = 5;
pub(super) const SHORT_PAUSE: Duration = Duration::from_secs(10);
const LONG_PAUSE: Duration = Duration::from_secs(5 * 60);
const LONG_PAUSE_AFTER_REFRESH: Duration = Duration::from_secs(30 * 60);

#[derive(Default)]
pub(super) struct Proxies(Vec<Proxy>);

#[derive(Clone, Copy)]
struct Proxy {
    address: SocketAddr,
    failures: u8,
    not_before: Option<Instant>,
    /// Whether it has failed since the last time that all had.
    is_tried: bool,
}

impl Proxies {
    /// Takes a new list. One that was known before keeps its record.
    pub(super) fn discover(&mut self, addresses: &[SocketAddr]) {
        let proxy = |&address: &SocketAddr| {
            let known = self.0.iter().find(|known| known.address == address).copied();
            known.unwrap_or(Proxy { address, failures: 0, not_before: None, is_tried: false })
        };
        self.0 = addresses.iter().map(proxy).collect();
    }

    /// The one to try next, and the earliest time for that. The `current` one is kept if it can be.
    pub(super) fn next(&self, current: SocketAddr, now: Instant) -> Option<(SocketAddr, Instant)> {
        let at = |proxy: &Proxy| proxy.not_before.map_or(now, |then| then.max(now));
        let best = self.0.iter().min_by_key(|own| (at(own), own.is_tried, own.address != current));
        best.map(|proxy| (proxy.address, at(proxy)))
    }

    pub(super) fn succeed(&mut self, address: SocketAddr) {
        for proxy in &mut self.0 {
            proxy.is_tried = false;
            proxy.failures = if proxy.address == address { 0 } else { proxy.failures };
        }
    }

    pub(super) fn pause(&mut self, address: SocketAddr, seconds: u32, now: Instant) {
        for proxy in self.0.iter_mut().filter(|proxy| proxy.address == address) {
            proxy.not_before = Some(now + Duration::from_secs(seconds.into()));
        }
    }

    /// Notes a failure at `address`. Says whether another P-CSCF can be tried at once.
    pub(super) fn fail(
        &mut self,
        address: SocketAddr,
        retry_after: Option<u32>,
        follows_refresh: bool,
        now: Instant,
    ) -> bool {
        for proxy in self.0.iter_mut().filter(|proxy| proxy.address == address) {
            proxy.failures = proxy.failures % MOST_FAILURES + 1;
            let pause = match retry_after {
                Some(seconds) => Duration::from_secs(seconds.max(1).into()),
                None if proxy.failures < MOST_FAILURES => SHORT_PAUSE,
                None if follows_refresh => LONG_PAUSE_AFTER_REFRESH,
                None => LONG_PAUSE,
            };
            (proxy.not_before, proxy.is_tried) = (Some(now + pause), true);
        }
        let is_free =
            |proxy: &Proxy| !proxy.is_tried && proxy.not_before.is_none_or(|then| then <= now);
        let has_other = self.0.iter().any(is_free);
        if !has_other {
            self.0.iter_mut().for_each(|proxy| proxy.is_tried = false);
        }
        has_other
    }
}
