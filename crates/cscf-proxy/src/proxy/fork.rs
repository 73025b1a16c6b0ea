//! Forking, and the choice of the best response (RFC 3261 §16.7).

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use ims_types::Rejection;
use parking_lot::Mutex;
use sip_core::header::{
    PROXY_AUTHENTICATE, PROXY_REQUIRE, REASON, REQUIRE, SUPPORTED, TO, WWW_AUTHENTICATE,
};
use sip_core::{Method, Quoted, Response, StatusCode};

use super::{CancelReason, Cancellation, Hop, Outcome, Upstream};

/// How long the devices of one preference ring before those of the next get their turn.
const RING_TIME: Duration = Duration::from_secs(30);
const MAX_EARLY_DIALOGS: usize = 64;

/// The response context of one request that goes to several targets at once.
pub(crate) struct Fork<'a> {
    parent: &'a Hop<'a>,
    cancellation: Cancellation,
    has_succeeded: AtomicBool,
    /// Requests other than INVITE run to their end on every branch.
    is_cancellable: bool,
    /// The tags of the early dialogs, if the caller wants to be told of their end.
    early: Option<Mutex<Vec<String>>>,
}

/// The failures of the forks that a request has been through.
#[derive(Default)]
pub(crate) struct Failures(Vec<Failure>);

type Failure = Result<Response, Rejection>;

impl<'a> Fork<'a> {
    pub(crate) fn new(parent: &'a Hop<'a>) -> Self {
        let request = &parent.exchange.request;
        let is_cancellable = request.method == Method::INVITE;
        let is_reliable = [REQUIRE, PROXY_REQUIRE]
            .into_iter()
            .any(|name| request.headers.has_token(name, "100rel"));
        let early = (is_cancellable && request.headers.has_token(SUPPORTED, "199") && !is_reliable)
            .then(Mutex::default);
        Self {
            parent,
            cancellation: Cancellation::default(),
            has_succeeded: false.into(),
            is_cancellable,
            early,
        }
    }

    /// The hop from which each branch is to be forwarded.
    pub(crate) fn hop(&self) -> Hop<'_> {
        self.parent.through(self, Some(&self.cancellation))
    }

    /// Runs `branches` to their end, and relays a success at once. Returns the outcome of the whole
    /// request, unless this fork is not the last and the next is to be tried.
    pub(crate) async fn join(
        &self,
        branches: Vec<impl Future<Output = Outcome>>,
        is_last: bool,
        failures: &mut Failures,
    ) -> Option<Outcome> {
        let (clock, mut branches) =
            (self.parent.proxy.clock, FuturesUnordered::from_iter(branches));
        let (turn_ends, mut is_declined) = (clock.instant() + RING_TIME, false);
        loop {
            let is_ringing = self.is_cancellable && !self.cancellation.is_set();
            let ended = tokio::select! {
                biased;
                reason = self.parent.cancellation.wait(), if !self.cancellation.is_set() => {
                    self.cancellation.set(reason.clone());
                    continue;
                }
                ended = branches.next() => ended,
                () = clock.sleep_until(turn_ends), if is_ringing && !is_last => {
                    self.cancel(r#"SIP;cause=408;text="No answer""#.into());
                    continue;
                }
            };
            match ended.map(Result::transpose) {
                None => break,
                Some(None) => {}
                Some(Some(Ok(response))) if response.status().is_success() => self.relay(response),
                Some(Some(failure)) => {
                    let status = status(&failure);
                    if status.class() == 6 {
                        is_declined = true;
                        self.cancel(format!("SIP;cause={status};text={}", Quoted(status.reason())));
                    } else if let (Ok(response), true) =
                        (&failure, !is_last || !branches.is_empty())
                    {
                        self.end_early_dialog(response);
                    }
                    failures.0.push(failure);
                }
            }
        }
        if self.has_succeeded.load(Ordering::Relaxed) {
            return Some(Ok(None));
        }
        (is_last || is_declined || self.parent.is_cancelled()).then(|| failures.best().transpose())
    }

    fn cancel(&self, reason: String) {
        if self.is_cancellable {
            self.cancellation.set(CancelReason(vec![reason]));
        }
    }

    /// RFC 6228 §6: tells the caller of a failure that is being held back.
    fn end_early_dialog(&self, failure: &Response) {
        let is_open = |early: &Mutex<Vec<String>>| {
            early.lock().iter().any(|tag| Some(tag.as_str()) == failure.headers.recipient_tag())
        };
        if self.early.as_ref().is_some_and(is_open) && !self.has_succeeded.load(Ordering::Relaxed) {
            let mut notice =
                Response::to(&self.parent.exchange.request, StatusCode::EARLY_DIALOG_TERMINATED);
            notice.headers.set_lines(TO, failure.headers.get(TO));
            notice.headers.append(REASON, format_args!("SIP;cause={}", failure.status()));
            self.relay(notice);
        }
    }
}

impl Upstream for Fork<'_> {
    fn relay(&self, response: Response) {
        if response.status().is_success() && !self.has_succeeded.swap(true, Ordering::Relaxed) {
            // TS 24.229 §5.4.4.2.2: the other devices show no missed call.
            self.cancel(r#"SIP;cause=200;text="Call completed elsewhere""#.into());
        }
        if let (Some(early), Some(tag)) = (&self.early, response.headers.recipient_tag()) {
            let mut early = early.lock();
            early.retain(|known| known != tag);
            if response.status() < StatusCode::EARLY_DIALOG_TERMINATED
                && early.len() < MAX_EARLY_DIALOGS
            {
                early.push(tag.into());
            }
        }
        self.parent.relay(response);
    }
}

impl Failures {
    /// Steps 6 and 7: a 6xx, else the lowest class; within it, what helps the caller most.
    fn best(&mut self) -> Option<Failure> {
        self.0.sort_by_key(|failure| {
            let status = status(failure);
            let usefulness = match status.as_u16() {
                401 | 407 | 415 | 420 | 484 => 0,
                487 => 4,
                408 | 430 => 3,
                480 => 2,
                _ => 1,
            };
            (status.class() % 6, usefulness)
        });
        let mut failures = self.0.drain(..);
        let mut best = failures.next()?;
        let is_challenge = |response: &Response| matches!(response.status().as_u16(), 401 | 407);
        if let Some(best) = best.as_mut().ok().filter(|best| is_challenge(best)) {
            for other in failures.flatten().filter(is_challenge) {
                for name in [WWW_AUTHENTICATE, PROXY_AUTHENTICATE] {
                    other.headers.lines(name).for_each(|line| best.headers.append(name, line));
                }
            }
        }
        Some(best)
    }
}

fn status(failure: &Failure) -> StatusCode {
    failure.as_ref().map_or_else(
        |rejection| rejection.status().unwrap_or(StatusCode::REQUEST_TIMEOUT),
        Response::status,
    )
}
