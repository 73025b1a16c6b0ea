//! Slows down those who guess passwords. Failures count against a source and never against a user,
//! so no guesser elsewhere can lock the real user out. A port that has not been wrong queues apart from
//! those that have, so the user also gets past a guesser behind the same NAT who keeps to its ports.

use std::net::SocketAddr;
use std::time::Duration;

use ims_types::{PrivateUserIdentity, Rejection, Timestamp, Trouble};
use sip_core::digest::Algorithm;
use sip_core::header::{AuthParams, WWW_AUTHENTICATE};
use sip_core::{Response, StatusCode};

use super::rate_limit::{Allowance, Allowances, host_of};
use crate::proxy::Hop;
use crate::settings::{self, Networks};

/// One queue may be wrong about one user 10 times, and then once a second.
const OF_USER: Pace = Pace { interval: Duration::from_secs(1), free: 10 };
/// And about all users together 200 times, and then 20 times a second.
const OF_SOURCE: Pace = Pace { interval: Duration::from_millis(50), free: 200 };
const LONGEST_WAIT: Duration = Duration::from_secs(4);
/// How long a wrong guess tells against its port.
const BLEMISH: Duration = Duration::from_secs(30);

struct Pace {
    interval: Duration,
    free: u32,
}

pub(super) struct Guessing {
    /// The sources that may be wrong about any number of users.
    exempt: Networks,
    of_ports: Allowances,
    of_users: Allowances,
    of_sources: Allowances,
}

#[derive(Clone, Copy, Hash)]
struct Queue {
    host: u128,
    is_blemished: bool,
}

/// An answer to a challenge. It counts as wrong from the start, so that many at once gain nothing.
pub(super) struct Guess<'a> {
    of_port: Allowance<'a>,
    of_user: Allowance<'a>,
    of_source: Allowance<'a>,
    is_exempt: bool,
    /// Whether it counts against its source already. That is only so once the source has to wait,
    /// lest the right answers of many phones, while they are under way, pass for guesses.
    is_charged: bool,
}

impl Guessing {
    pub(super) fn new(settings: &settings::PCscf) -> Self {
        let (of_ports, of_users, of_sources) = Default::default();
        Self { exempt: settings.rate_limit_exempt.clone(), of_ports, of_users, of_sources }
    }

    /// Waits until `source` may try a password of `user`.
    pub(super) async fn turn<'a>(
        &'a self,
        source: SocketAddr,
        user: &PrivateUserIdentity,
        hop: &Hop<'_>,
    ) -> Result<Guess<'a>, Rejection> {
        let (now, of_port) = (hop.now(), self.of_ports.of(source));
        let queue =
            Queue { host: host_of(source.ip()), is_blemished: !of_port.used(now).is_zero() };
        let (of_user, of_source) = (self.of_users.of((queue, user)), self.of_sources.of(queue));
        let wait_of_source = OF_SOURCE.wait(of_source.used(now));
        let wait = OF_USER.wait(of_user.used(now)).max(wait_of_source);
        if wait > LONGEST_WAIT {
            let reason = "the source has sent too many wrong passwords";
            let refusal =
                Rejection::new(StatusCode::SERVICE_UNAVAILABLE, "RFC 3261 §26.3.2.4", reason)
                    .marked(Trouble::TooFast);
            return Err(refusal.because(user).telling("too many requests").for_now());
        }
        let is_charged = !wait_of_source.is_zero();
        of_user.spend(OF_USER.interval, now);
        if is_charged {
            of_source.spend(OF_SOURCE.interval, now);
        }
        if !wait.is_zero() {
            Box::pin(tokio::time::sleep(wait)).await;
        }
        let is_exempt = self.exempt.contains(source.ip());
        Ok(Guess { of_port, of_user, of_source, is_exempt, is_charged })
    }
}

impl Pace {
    fn wait(&self, used: Duration) -> Duration {
        used.saturating_sub(self.interval * (self.free - 1))
    }
}

impl Guess<'_> {
    pub(super) fn settle(self, response: Option<&Response>, now: Timestamp) {
        let Self { of_port, of_user, of_source, is_exempt, is_charged } = self;
        if !response.is_some_and(tells_of_wrong_guess) {
            of_user.refund(OF_USER.interval, now);
            if is_charged {
                of_source.refund(OF_SOURCE.interval, now);
            }
            return;
        }
        of_port.spend(BLEMISH.saturating_sub(of_port.used(now)), now);
        let is_at_limit = OF_SOURCE.wait(of_source.used(now)) >= LONGEST_WAIT;
        if !is_charged && !is_at_limit && !is_exempt {
            of_source.spend(OF_SOURCE.interval, now);
        }
    }
}

fn tells_of_wrong_guess(response: &Response) -> bool {
    if response.status() != StatusCode::UNAUTHORIZED {
        return response.status() == StatusCode::FORBIDDEN;
    }
    let challenge = response.headers.get(WWW_AUTHENTICATE).and_then(AuthParams::parse);
    // A SIM's challenge follows an old response or AUTS, and neither is a guess.
    let is_aka = |own| Algorithm::of(own).is_some_and(|own| own.aka.is_some());
    challenge.as_ref().is_none_or(|own| own.get("stale").is_none() && !is_aka(own))
}
