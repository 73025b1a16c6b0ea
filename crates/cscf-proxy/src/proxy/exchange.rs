use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::FutureExt;
use ims_types::Rejection;
use sip_core::header::{CALL_ID, CSEQ, Headers, VIA};
use sip_core::{Method, Request, Response, StatusCode, UriBuf};

use super::account::Account;
use super::answer::Awaited;
use super::budget::Reservation;
use super::frame::{Trail, boxed, keep_piece, piece_of};
use super::hop::{Hop, Upstream};
use super::server::{ServerKey, SharedServer};
use super::{Arrival, Cancellation, Next, Outcome, Proxy, executor};
use crate::routes::Routes;
use crate::seal::Seal;
use crate::settings::RoleKind;

/// RFC 4320 §4.1: when a request other than INVITE may get a 100.
const TRYING_DELAY: Duration = Duration::from_millis(3500);
/// Nodes on one store depart from that, since they give each other up sooner.
const SIBLINGS_TRYING_DELAY: Duration = Duration::from_secs(1);

/// One request, from its arrival or its making to its last response.
pub(super) struct Exchange {
    pub(super) proxy: Arc<Proxy>,
    pub(super) routes: Arc<Routes>,
    /// The request as it came.
    pub(super) request: Request,
    /// `None` if a role of this node has made the request.
    pub(super) arrival: Option<Arrival>,
    pub(super) key: ServerKey,
    /// Its transaction, unless it is an ACK or has been made here.
    pub(super) server: Option<SharedServer>,
    /// What decided its route here. If it comes back the same, it has looped.
    pub(super) fingerprint: Seal,
    pub(super) cancellation: Arc<Cancellation>,
    pub(super) is_admitted: AtomicBool,
    pub(super) answer: OnceLock<Box<Awaited>>,
    pub(super) account: Account,
    pub(super) _memory: Reservation,
}

/// Keeps the 2xx that a fork relays without waiting for its other branches.
#[derive(Default)]
struct FirstSuccess(OnceLock<Response>);

impl Upstream for FirstSuccess {
    fn relay(&self, response: Response) {
        if response.status().is_success() {
            let _ = self.0.set(response);
        }
    }
}

impl Proxy {
    /// Sends a request that `role` has made, and returns its final response.
    pub(crate) async fn send(
        self: &Arc<Self>,
        role: RoleKind,
        request: Request,
        next: Next<'_>,
    ) -> Outcome {
        let exchange = Exchange {
            proxy: self.clone(),
            routes: self.routes(),
            _memory: self.room_for_procedure(request.size())?,
            request,
            arrival: None,
            key: ServerKey(Seal(rand::random())),
            server: None,
            fingerprint: Seal(rand::random()),
            cancellation: Arc::default(),
            is_admitted: true.into(),
            answer: OnceLock::new(),
            account: Account::default(),
        };
        let (origin, success) = (exchange.origin(role), FirstSuccess::default());
        let last = origin
            .through(&success, None)
            .forward(exchange.request.clone().into(), next, |_| {})
            .await?;
        Ok(success.0.into_inner().or(last))
    }

    /// Starts a procedure that no request waits for. It begins when the current one has to wait.
    pub(crate) fn spawn<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        procedure: impl FnOnce(Arc<Self>) -> F,
    ) {
        executor::spawn(procedure(self.clone()));
    }
}

impl Exchange {
    /// Gives it to `role`. `route` is the URI of the top Route, if that names the role.
    pub(super) fn begin(self, role: RoleKind, route: Option<UriBuf>) {
        executor::spawn(Trail::new(boxed(|| self.run(role, route))));
    }

    /// Ends one that has not begun. Its transaction repeats the refusal, so no copy of it is served.
    pub(super) fn refuse(self, rejection: &Rejection, role: RoleKind) {
        self.refusal(rejection, role).into_iter().for_each(|response| self.relay(response));
    }

    /// Where in memory it has what each step needs.
    pub(super) fn pieces(&self) -> impl Iterator<Item = Range<usize>> {
        let server = self.server.as_deref().map(piece_of);
        let others = [piece_of(&*self.cancellation), piece_of(self.request.uri.as_uri().as_str())];
        self.request.headers.places_in_memory().into_iter().chain(server).chain(others)
    }

    async fn run(self, role: RoleKind, route: Option<UriBuf>) {
        let Some(arrival) = &self.arrival else { return };
        if self.server.is_some() {
            self.pieces().for_each(keep_piece);
        }
        if let Some(shared) = self.proxy.shared.as_ref().filter(|_| self.needs_news()) {
            // While Redis is away, the request is served from what this node knows.
            let _ = Box::pin(shared.catch_up()).await;
        }
        let (origin, request) = (self.origin(role), self.request.clone().into());
        let mut last = tokio::select! {
            biased;
            last = AssertUnwindSafe(origin.enter(role, request, route, Some(arrival))).catch_unwind() => {
                last.unwrap_or_else(|_| self.refusal(&panicked(), role))
            }
            last = self.reassure(), if self.request.method != Method::INVITE && self.proxy.trusted.contains(arrival.flow.remote.ip()) => last,
        };
        if self.is_registration_in(last.as_ref()) {
            // The 200 of another node does not wait, lest its NOTIFY in the same batch overtake it.
            if self.proxy.roles.s_cscf.is_some() {
                executor::end_of_batch().await;
            }
            if let Err(error) = self.proxy.store.flush().await {
                last = self.refusal(&error.into(), role);
            }
        }
        match last {
            Some(response) if self.is_admitted.load(Ordering::Relaxed) => self.relay(response),
            Some(response) => {
                self.account.settle(&self.proxy, &self.request, Some(&response));
                self.proxy.answer_once(arrival, self.key, response);
            }
            None => self.account.settle(&self.proxy, &self.request, None),
        }
    }

    /// Whether `last` may tell of a registration, whose records the roles have only staged.
    fn is_registration_in(&self, last: Option<&Response>) -> bool {
        self.request.method == Method::REGISTER
            && last.is_some_and(|response| response.status().is_success())
    }

    /// Whether the request may be about a subscriber or a binding that another node has just made.
    fn needs_news(&self) -> bool {
        !self.request.is_in_dialog()
            && self.proxy.emergency.service_of(self.request.uri.as_uri()).is_none()
    }

    pub(super) fn admit(&self) {
        if !self.is_admitted.swap(true, Ordering::Relaxed) && self.request.method == Method::INVITE
        {
            self.relay(Response::to(&self.request, StatusCode::TRYING));
        }
    }

    /// Logs a refusal, and makes its response if it has one.
    pub(super) fn refusal(&self, rejection: &Rejection, role: RoleKind) -> Option<Response> {
        let request = &self.request;
        self.proxy.refusals.request(
            rejection,
            role,
            request,
            self.arrival.map(|arrival| arrival.flow),
        );
        self.account.note(&self.proxy, |entry| entry.blame(Some(role), rejection));
        // A 100 has stopped the caller's timer B, so it gets what that would have given.
        let has_100 = request.method == Method::INVITE && self.is_admitted.load(Ordering::Relaxed);
        let timeout = || has_100.then(|| Response::to(request, StatusCode::REQUEST_TIMEOUT));
        rejection
            .response(request, role.as_str())
            .or_else(timeout)
            .filter(|_| request.method != Method::ACK)
    }

    fn origin(&self, role: RoleKind) -> Hop<'_> {
        let (proxy, cancellation) = (&self.proxy, &*self.cancellation);
        Hop {
            proxy,
            arrival: None,
            route: None,
            role,
            exchange: self,
            upstream: self,
            cancellation,
            vigil: None,
            depth: 0,
        }
    }

    /// Tells another node that we are still at it, lest it take us for dead and try the next.
    async fn reassure(&self) -> Option<Response> {
        let clock = self.proxy.clock;
        let delay = if self.proxy.shared.is_some() { SIBLINGS_TRYING_DELAY } else { TRYING_DELAY };
        Box::pin(clock.sleep_until(clock.instant() + delay)).await;
        if self.request.method != Method::ACK {
            self.relay(Response::to(&self.request, StatusCode::TRYING));
        }
        std::future::pending().await
    }
}

impl Upstream for Exchange {
    fn relay(&self, mut response: Response) {
        let Some((arrival, server)) = self.arrival.as_ref().zip(self.server.as_ref()) else {
            return;
        };
        self.account.settle(&self.proxy, &self.request, Some(&response));
        // A peer cannot steer the response by what it echoes (TS 24.229 §5.2.6.4.4).
        for name in [VIA, CALL_ID, CSEQ] {
            if !response.headers.lines(name).eq(self.request.headers.lines(name)) {
                response.headers.set_lines(name, self.request.headers.lines(name));
            }
        }
        if response.status().is_final() {
            response.ensure_to_tag(self.key.0);
        }
        if self.request.method == Method::REGISTER && response.status().is_success() {
            ask_for_keep_alives(&mut response.headers, arrival);
        }
        let _ = self.proxy.drive(self.key, server, |machine, now| {
            let output = machine.respond(&response, now);
            if let Some((answer, wire)) = self.answer.get().zip(output.transmit.as_ref()) {
                answer.note(&response, wire, &self.proxy);
            }
            output
        });
    }
}

fn panicked() -> Rejection {
    let reason = "the request has met a bug in cscfd; please report it with the panic in the log";
    Rejection::new(StatusCode::SERVER_INTERNAL_ERROR, "RFC 3261 §21.5.1", reason)
        .telling("internal error")
}

/// RFC 6223: a sender behind a NAT that offers `keep` is told how often.
fn ask_for_keep_alives(headers: &mut Headers, arrival: &Arrival) {
    if let Some(seconds) = arrival.keep_alive()
        && let Some(via) = headers.top_via().ok().filter(|via| via.params.contains("keep"))
    {
        let via = format!("{}{};keep={seconds}", via.head, via.params.without(&["keep"]));
        headers.replace_first(VIA, via);
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if let Some(server) = &self.server {
            self.proxy.abandon(self.key, server);
        }
    }
}
