//! Parallel forking, and the choice of the best response (RFC 3261 §16.7).

use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::stream::{FuturesUnordered, StreamExt};
use ims_types::Rejection;
use sip_core::header::{PROXY_AUTHENTICATE, WWW_AUTHENTICATE};
use sip_core::{Response, StatusCode};

use super::hop::{CancelReason, Cancellation, Upstream};
use super::{Hop, Outcome};

/// The response context of one request that goes to several targets at once.
pub(crate) struct Fork<'a> {
    parent: &'a Hop<'a>,
    cancellation: Cancellation,
    has_succeeded: AtomicBool,
    /// Requests other than INVITE run to their end on every branch.
    is_cancellable: bool,
}

type Failure = Result<Response, Rejection>;

impl<'a> Fork<'a> {
    pub(crate) fn new(parent: &'a Hop<'a>) -> Self {
        let is_cancellable = parent.exchange.request.method == sip_core::Method::INVITE;
        Self {
            parent,
            cancellation: Cancellation::new(),
            has_succeeded: false.into(),
            is_cancellable,
        }
    }

    /// The hop from which each branch is to be forwarded.
    pub(crate) fn hop(&self) -> Hop<'_> {
        Hop { upstream: self, cancellation: &self.cancellation, ..*self.parent }
    }

    /// Runs `branches` to their end. A success is relayed at once; else the best failure returns.
    pub(crate) async fn join(&self, branches: Vec<impl Future<Output = Outcome>>) -> Outcome {
        let mut branches = FuturesUnordered::from_iter(branches);
        let mut failures = Vec::new();
        loop {
            let ended = tokio::select! {
                biased;
                reason = self.parent.cancellation.wait(), if !self.cancellation.initialized() => {
                    let _ = self.cancellation.set(reason.clone());
                    continue;
                }
                ended = branches.next() => ended,
            };
            match ended.map(Result::transpose) {
                None => break,
                Some(None) => {}
                Some(Some(Ok(response))) if response.status().is_success() => self.relay(response),
                Some(Some(failure)) => {
                    if status(&failure).class() == 6 {
                        self.cancel(format!("SIP;cause={}", status(&failure)));
                    }
                    failures.push(failure);
                }
            }
        }
        if self.has_succeeded.load(Ordering::Relaxed) {
            Ok(None)
        } else {
            best(failures).transpose()
        }
    }

    fn cancel(&self, reason: String) {
        if self.is_cancellable {
            let _ = self.cancellation.set(CancelReason(vec![reason]));
        }
    }
}

impl Upstream for Fork<'_> {
    fn relay(&self, response: Response) {
        if response.status().is_success() && !self.has_succeeded.swap(true, Ordering::Relaxed) {
            // TS 24.229 §5.4.4.2.2: the other devices show no missed call.
            self.cancel(r#"SIP;cause=200;text="Call completed elsewhere""#.into());
        }
        self.parent.relay(response);
    }
}

/// Steps 6 and 7: a 6xx, else the lowest class; within it, what helps the caller most.
fn best(mut failures: Vec<Failure>) -> Option<Failure> {
    failures.sort_by_key(|failure| {
        let status = status(failure);
        let usefulness = match status.as_u16() {
            401 | 407 | 415 | 420 | 484 => 0,
            408 | 430 => 3,
            480 => 2,
            _ => 1,
        };
        (status.class() % 6, usefulness)
    });
    let mut failures = failures.into_iter();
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

fn status(failure: &Failure) -> StatusCode {
    failure.as_ref().map_or_else(
        |rejection| rejection.status().unwrap_or(StatusCode::REQUEST_TIMEOUT),
        Response::status,
    )
}
