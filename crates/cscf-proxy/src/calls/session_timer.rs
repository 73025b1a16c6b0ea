//! A proxy's part in session timers (RFC 4028 §8).

use ims_types::Rejection;
use sip_core::StatusCode;
use sip_core::header::{
    HeaderName, Headers, MIN_SE, REQUIRE, SESSION_EXPIRES, SUPPORTED, delta_seconds,
};

use crate::settings::SHORTEST_SESSION;

const TIMER: &str = "timer";

/// The interval that the sender is to keep up if the other party knows no timers.
#[derive(Clone, Copy)]
pub(super) struct Refresh(Option<u32>);

impl Refresh {
    /// Asks for a refresh within `wanted` seconds, unless that is 0 or the request has its own.
    pub(super) fn ask(headers: &mut Headers, wanted: u32) -> Result<Self, Rejection> {
        if wanted == 0 {
            return Ok(Self(None));
        }
        let is_supported =
            [SUPPORTED, REQUIRE].into_iter().any(|name| headers.has_token(name, TIMER));
        let shortest = seconds(headers, MIN_SE).unwrap_or(0).max(SHORTEST_SESSION);
        let asked = seconds(headers, SESSION_EXPIRES);
        if asked.is_some_and(|asked| asked < SHORTEST_SESSION) {
            if is_supported {
                let reason = "Session-Expires is under 90 seconds";
                return Err(Rejection::new(
                    StatusCode::SESSION_INTERVAL_TOO_SMALL,
                    "RFC 4028 §8.1",
                    reason,
                )
                .with(MIN_SE, SHORTEST_SESSION));
            }
            headers.set(MIN_SE, shortest);
        }
        let interval = asked.unwrap_or(wanted).max(shortest);
        if asked != Some(interval) {
            let params = headers
                .word(SESSION_EXPIRES)
                .map(|(_, params)| params.to_string())
                .unwrap_or_default();
            headers.set(SESSION_EXPIRES, format_args!("{interval}{params}"));
        }
        Ok(Self(is_supported.then_some(interval)))
    }

    /// Completes a 2xx, and returns for how many seconds the session then lasts.
    pub(super) fn answered(self, headers: &mut Headers) -> Option<u32> {
        if let (Some(interval), false) = (self.0, headers.contains(SESSION_EXPIRES)) {
            headers.append(SESSION_EXPIRES, format_args!("{interval};refresher=uac"));
            if !headers.has_token(REQUIRE, TIMER) {
                headers.append(REQUIRE, TIMER);
            }
        }
        // A shorter one would let a party end the call's record and go on talking.
        seconds(headers, SESSION_EXPIRES).map(|interval| interval.max(SHORTEST_SESSION))
    }
}

fn seconds(headers: &Headers, name: HeaderName) -> Option<u32> {
    delta_seconds(headers.word(name)?.0)
}
