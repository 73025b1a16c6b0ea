use std::sync::Arc;

use ims_types::{Rejection, Timestamp, Trouble};
use sip_core::header::ROUTE;
use sip_core::{Message, Method, Request, Response, StatusCode, Uri, UriBuf};

use super::exchange::Exchange;
use super::frame::Frame;
use super::{Arrival, CancelReason, Cancellation, Procedure, Proxy, Vigil};
use crate::history::Entry;
use crate::routes::Routes;
use crate::settings::RoleKind;
use crate::tap::{Passage, Tapped};

/// More hops inside the process than any call needs.
const MAX_DEPTH: u8 = 24;

/// One passage of a request through one role: where it came from, and the way back.
#[derive(Clone, Copy)]
pub(crate) struct Hop<'a> {
    pub(crate) proxy: &'a Arc<Proxy>,
    /// `None` if the request comes from a role of this process.
    pub(crate) arrival: Option<&'a Arrival>,
    /// The Route entry that named this role. It is no longer in the request.
    pub(crate) route: Option<Uri<'a>>,
    pub(super) role: RoleKind,
    pub(super) exchange: &'a Exchange,
    pub(super) upstream: &'a dyn Upstream,
    pub(super) cancellation: &'a Cancellation,
    pub(super) vigil: Option<&'a Vigil>,
    pub(super) depth: u8,
}

/// Takes the responses that cannot wait for their hop to end: provisional ones, and each 2xx to
/// an INVITE.
pub(crate) trait Upstream: Sync {
    fn relay(&self, response: Response);
}

impl<'a> Hop<'a> {
    pub(crate) fn routes(&self) -> &'a Routes {
        &self.exchange.routes
    }
    pub(crate) fn now(&self) -> Timestamp {
        self.proxy.clock.now()
    }

    /// Whether the request comes from inside the trust domain.
    pub(crate) fn is_trusted(&self) -> bool {
        self.arrival.is_none_or(|arrival| {
            arrival.protection.ue().is_none()
                && self.proxy.trusted.contains(arrival.flow.remote.ip())
        })
    }

    /// How the request came to this process.
    pub(crate) fn first_arrival(&self) -> Option<&Arrival> {
        self.exchange.arrival.as_ref()
    }

    /// Whether a role of this process has made the request.
    pub(crate) fn is_own(&self) -> bool {
        self.exchange.arrival.is_none()
    }

    /// Refuses a request from outside the trust domain.
    pub(crate) fn require_trust(&self) -> Result<(), Rejection> {
        let reason = "the source is not in this node's `trusted` list";
        let refusal = || {
            Rejection::new(StatusCode::FORBIDDEN, "TS 24.229 §4.4", reason)
                .telling("outside the trust domain")
                .marked(Trouble::Untrusted)
        };
        if self.is_trusted() {
            self.admit()
        } else {
            return Err(refusal());
        }
        Ok(())
    }

    /// Takes the request on: an INVITE gets its 100, and any answer is repeated as needed. Until
    /// then a refusal is sent once and leaves no state, so a stranger can make us do little.
    pub(crate) fn admit(&self) {
        self.exchange.admit();
    }

    pub(crate) fn relay(&self, response: Response) {
        self.upstream.relay(response);
    }

    /// Adds to what the history says of the request, if that has an entry for it.
    pub(crate) fn note(&self, change: impl FnOnce(&mut Entry)) {
        self.exchange.account.note(self.proxy, change);
    }

    /// Reports a failure that the request gets past.
    pub(crate) fn setback(&self, setback: &Rejection) {
        self.proxy.refusals.setback(setback);
        self.note(|entry| entry.overcome(self.role, setback));
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.cancellation.is_set()
    }

    /// Waits until the request is cancelled.
    pub(crate) fn cancellation(&self) -> impl Future<Output = &CancelReason> {
        self.cancellation.wait()
    }

    /// The same hop, with its responses passing through `upstream`, and with a cancellation of its own.
    pub(crate) fn through<'b>(
        &'b self,
        upstream: &'b dyn Upstream,
        cancellation: Option<&'b Cancellation>,
    ) -> Hop<'b> {
        Hop { upstream, cancellation: cancellation.unwrap_or(self.cancellation), ..*self }
    }

    pub(crate) fn cancelled(&self) -> Rejection {
        Rejection::new(
            StatusCode::REQUEST_TERMINATED,
            "RFC 3261 §9.2",
            "the caller hung up before the next hop answered",
        )
    }

    /// Hands `request` to a role of this process. Its refusal comes back as a response, just as
    /// it would from another node. `route` is the URI of the top Route, if that names the role.
    pub(super) async fn enter(
        &self,
        role: RoleKind,
        mut request: Box<Request>,
        route: Option<UriBuf>,
        arrival: Option<&Arrival>,
    ) -> Option<Response> {
        let (proxy, is_tapped) = (&**self.proxy, self.proxy.tap.is_on() && arrival.is_none());
        let back =
            Tapped { proxy, passage: Passage::Inside(role, self.role), upstream: self.upstream };
        if is_tapped {
            proxy.tap.show(
                Passage::Inside(self.role, role),
                &Message::Request(Request::clone(&request)),
            );
        }
        if route.is_some() {
            request.headers.pop_first(ROUTE);
        }
        let hop = Hop {
            role,
            arrival,
            route: route.as_ref().map(UriBuf::as_uri),
            upstream: if is_tapped { &back } else { self.upstream },
            vigil: None,
            depth: self.depth + 1,
            ..*self
        };
        let outcome = async { Frame::new(hop.serve(request)?).await }.await;
        let last = outcome.unwrap_or_else(|rejection| self.exchange.refusal(&rejection, role));
        if let Some(response) = last.as_ref().filter(|_| is_tapped) {
            proxy.tap.show(back.passage, &Message::Response(response.clone()));
        }
        last
    }

    fn serve(&self, mut request: Box<Request>) -> Result<Procedure<'_>, Rejection> {
        let role = self.proxy.roles.get(self.role).filter(|_| self.depth <= MAX_DEPTH);
        let role = role.ok_or_else(|| {
            Rejection::new(
                StatusCode::LOOP_DETECTED,
                "RFC 3261 §16.3",
                "the request circles inside this node",
            )
        })?;
        let is_registrar = self.role == RoleKind::SCscf && request.method == Method::REGISTER;
        let left = match request.headers.max_forwards()? {
            Some(0) if !is_registrar => return Err(super::validation::too_many_hops()),
            left => left.map_or(Request::INITIAL_MAX_FORWARDS, |left| left.saturating_sub(1)),
        };
        request.headers.set_max_forwards(left);
        role.serve(request, self)
    }
}
