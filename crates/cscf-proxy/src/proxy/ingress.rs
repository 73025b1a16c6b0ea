//! What happens to a message from the network before any role sees it.

use std::sync::Arc;

use ims_types::Rejection;
use parking_lot::Mutex;
use security_assoc::{Found, Stage};
use sip_core::header::{Headers, REASON};
use sip_core::transaction::ServerTransaction;
use sip_core::{
    Discard, Flow, Malformed, Message, Method, ParseError, Protocol, Request, Response, StatusCode,
    UriBuf,
};

use super::account::Account;
use super::admission::{OUT_OF_ROOM, unavailable};
use super::budget::Reservation;
use super::exchange::Exchange;
use super::forward::top_route;
use super::lobby::Door;
use super::mailbox::ClientKey;
use super::server::{Server, ServerKey};
use super::wire::Branch;
use super::{Arrival, CancelReason, Cancellation, Peer, Protection, Proxy};
use crate::seal::Seal;
use crate::settings::RoleKind;

/// What a transaction and a procedure hold besides copies of their request.
const TRANSACTION_OVERHEAD: usize = 256;
const PROCEDURE_OVERHEAD: usize = 8192;

type Room = (Reservation, Reservation);

fn overload() -> Rejection {
    unavailable(OUT_OF_ROOM)
}

impl Proxy {
    pub(super) fn take(
        self: &Arc<Self>,
        flow: Flow,
        set: Option<&Found>,
        role: RoleKind,
        message: Result<Message, Malformed>,
    ) {
        if self.tap.is_on() {
            self.tap_input(flow, role, &message);
        }
        if self.shared.is_some() {
            self.silent_nodes.take(&flow.remote, self.clock.now());
        }
        match message {
            Ok(Message::Request(request)) => self.on_request(flow, set, role, request),
            Ok(Message::Response(response)) => self.on_response(flow, set, response),
            Err(malformed) => self.on_malformed(flow, set, role, malformed),
        }
    }

    #[cold]
    fn tap_input(&self, flow: Flow, listener: RoleKind, input: &Result<Message, Malformed>) {
        if let Ok(Message::Request(request)) = input {
            self.tap_role(self.addressee(listener, request).0, &request.headers, flow, false);
        }
        match input {
            Ok(message) => self.tap_incoming(flow, message),
            Err(fault) => {
                let (cause, detail) = ("the message is malformed", format_args!("{flow}: {fault}"));
                self.tap
                    .miss(&Discard::new("RFC 3261 §16.3", cause, detail).sent_by(flow.remote.ip()));
            }
        }
    }

    fn on_request(
        self: &Arc<Self>,
        flow: Flow,
        set: Option<&Found>,
        listener: RoleKind,
        mut request: Request,
    ) {
        let key = self.server_key(flow, set.map(|set| set.id.ue), &request);
        let is_absorbed = match request.method.as_str() {
            "ACK" => self.absorb_ack(key, request.headers.recipient_tag()),
            "CANCEL" => false,
            _ => self.absorb_copy(key),
        };
        if is_absorbed {
            return;
        }
        self.statistics.of(&request.method).count_request();
        if let Some(Err(rejection)) =
            set.map(|set| self.hear(set, request.method == Method::REGISTER))
        {
            return self.report(&rejection, listener, &request, flow);
        }
        let Ok(arrival) = self.arrival(flow, set, listener, &mut request.headers) else { return };
        // What a temporary set admits can change with each REGISTER.
        let door = match set.map(|set| &set.stage) {
            Some(Stage::Temporary) => Door::Past,
            _ => self.door(listener, flow, &request),
        };
        let answer = if request.method == Method::CANCEL {
            self.cancel(flow, key, &request)
        } else if let Err(rejection) = self.admit(flow, &request, door) {
            if !self.refusals.count_if_repeated(&rejection) {
                self.report(&rejection, listener, &request, flow);
            }
            let Some(response) = rejection.response(&request, listener.as_str()) else { return };
            Ok(response)
        } else if let Some(capabilities) =
            self.capabilities(&request).filter(|_| listener != RoleKind::Ibcf || self.knows(flow))
        {
            capabilities
        } else {
            let checked = self.validate(flow, listener, &mut request);
            match checked.and_then(|fingerprint| Ok((fingerprint, self.make_room(&request)?))) {
                Ok((fingerprint, room)) => {
                    let (role, route) = self.addressee(listener, &request);
                    return match self.open(arrival, key, fingerprint, room, request) {
                        Some(exchange) if door == Door::Open => {
                            self.load.lobby().hold(exchange, role, route)
                        }
                        Some(exchange) => exchange.begin(role, route),
                        None => {}
                    };
                }
                Err(rejection) => Err(rejection),
            }
        };
        let refuse = |rejection: Rejection| {
            self.report(&rejection, listener, &request, flow);
            rejection
                .response(&request, listener.as_str())
                .filter(|_| request.method != Method::ACK)
        };
        if let Some(response) = answer.map_or_else(refuse, Some) {
            self.statistics.of(&request.method).count_response(response.status());
            self.answer_once(&arrival, key, response);
        }
    }

    /// Logs and remembers the refusal of a request that no role has seen.
    fn report(&self, rejection: &Rejection, listener: RoleKind, request: &Request, flow: Flow) {
        self.refusals.request(rejection, listener, request, Some(flow));
        self.history.refused(
            (&request.method, &request.headers),
            rejection,
            (listener, flow),
            self.clock.now(),
        );
    }

    /// Memory for the request's transaction, and for its procedure.
    fn make_room(&self, request: &Request) -> Result<Room, Rejection> {
        let size = request.size();
        let transaction = self.reserve(size + TRANSACTION_OVERHEAD).ok_or_else(overload)?;
        Ok((transaction, self.room_for_procedure(size)?))
    }

    /// `size` is that of its request.
    pub(super) fn room_for_procedure(&self, size: usize) -> Result<Reservation, Rejection> {
        self.reserve(2 * size + PROCEDURE_OVERHEAD).ok_or_else(overload)
    }

    /// Opens the request's transaction, unless another thread has just done so.
    fn open(
        self: &Arc<Self>,
        arrival: Arrival,
        key: ServerKey,
        fingerprint: Seal,
        (transaction, procedure): Room,
        request: Request,
    ) -> Option<Exchange> {
        let cancellation = Arc::<Cancellation>::default();
        let server = (request.method != Method::ACK).then(|| {
            Arc::new(Mutex::new(Server {
                machine: ServerTransaction::new(
                    &request.method,
                    arrival.flow.protocol,
                    self.timers,
                ),
                peer: arrival.peer(),
                cancellation: (request.method == Method::INVITE).then(|| cancellation.clone()),
                memory: transaction,
            }))
        });
        server.as_ref().is_none_or(|server| self.servers.open(key, server)).then(|| Exchange {
            account: Account::open(self, &request, arrival.flow),
            routes: self.routes(),
            proxy: self.clone(),
            request,
            arrival: Some(arrival),
            key,
            server,
            fingerprint,
            cancellation,
            is_admitted: false.into(),
            answer: Default::default(),
            _memory: procedure,
        })
    }

    /// The listener's role, unless the request is routed to a role that has borrowed its address.
    /// That role then judges the sender as it would at a listener of its own. With it comes the URI of
    /// the top Route, if that names it.
    fn addressee(&self, listener: RoleKind, request: &Request) -> (RoleKind, Option<UriBuf>) {
        let route = top_route(request).ok().flatten();
        let guest = self.sites.guest_of(route.unwrap_or(request.uri.as_uri()));
        let role = guest.filter(|_| request.method != Method::REGISTER).unwrap_or(listener);
        (role, route.and_then(|route| self.route_to(role, route)))
    }

    /// RFC 3261 §16.10. The INVITE's transaction stands in for the CANCEL's: while it lives, each
    /// copy of the CANCEL gets the same 200.
    fn cancel(&self, flow: Flow, key: ServerKey, request: &Request) -> Result<Response, Rejection> {
        const REASON_TEXT: &str = "the CANCEL matches no INVITE";
        let Some(cancellation) = self.servers.cancellation(key) else {
            return Err(if self.knows(flow) {
                Rejection::new(StatusCode::CALL_DOES_NOT_EXIST, "RFC 3261 §9.2", REASON_TEXT)
            } else {
                Rejection::silent("TS 24.229 §5.2.6.3.2A", REASON_TEXT)
            });
        };
        cancellation.set(CancelReason(request.headers.lines(REASON).map(str::to_owned).collect()));
        Ok(Response::to(request, StatusCode::OK))
    }

    /// RFC 6026 §7.3: a response without a transaction is never forwarded.
    fn on_response(self: &Arc<Self>, flow: Flow, set: Option<&Found>, response: Response) {
        if let Some(Err(rejection)) = set.map(|set| self.hear(set, false)) {
            return self.refusals.routine(&rejection, Some(flow));
        }
        let branch = response.headers.top_via().ok().and_then(|via| Branch::parse(via.branch()?));
        let key = branch
            .zip(response.headers.cseq().ok())
            .map(|(branch, cseq)| ClientKey(branch, cseq.method));
        let source = flow.remote.ip();
        let may_answer = |peer: Peer| match peer.protection {
            Protection::Ipsec(own) => set.is_some_and(|set| set.id.ue == own.ue),
            Protection::Tls(own) => self.session(flow) == Some(own),
            Protection::Certified(_) if flow.protocol != Protocol::Tls => false,
            _ => {
                set.is_none() && (peer.flow.remote.ip() == source || self.trusted.contains(source))
            }
        };
        let is_taken = |key: ClientKey| match self.mailboxes.deliver(&key, response, may_answer) {
            Ok(()) => true,
            Err(late) => key.1 == Method::INVITE && self.repeat_answer(key.0, &late, may_answer),
        };
        if !key.is_some_and(is_taken) {
            self.refusals.routine(
                &Rejection::silent("RFC 6026 §7.3", "the response matches no transaction"),
                Some(flow),
            );
        }
    }

    fn on_malformed(
        self: &Arc<Self>,
        flow: Flow,
        set: Option<&Found>,
        listener: RoleKind,
        malformed: Malformed,
    ) {
        let rejection = Rejection::from(malformed.error());
        let answer = malformed.into_answer();
        self.refusals.malformed(&rejection, flow, answer.is_some());
        if let Some(mut response) = answer
            && let Ok(arrival) = self.arrival(flow, set, listener, &mut response.headers)
        {
            if let Ok(cseq) = response.headers.cseq() {
                self.history.refused(
                    (&cseq.method, &response.headers),
                    &rejection,
                    (listener, flow),
                    self.clock.now(),
                );
            }
            rejection.explain(&mut response, listener.as_str());
            let key =
                ServerKey(self.signer.seal("malformed").text(response.headers.call_id()).finish());
            self.answer_once(&arrival, key, response);
        }
    }

    /// Answers without a transaction. Each copy of the request gets the same tag (RFC 3261 §8.2.7).
    pub(super) fn answer_once(
        self: &Arc<Self>,
        arrival: &Arrival,
        key: ServerKey,
        mut response: Response,
    ) {
        response.ensure_to_tag(key.0);
        self.send_response(arrival.peer(), response.to_bytes());
    }

    /// Takes memory from the budget, until the result is dropped.
    pub(crate) fn reserve(&self, bytes: usize) -> Option<Reservation> {
        self.budget.reserve(bytes).filter(|_| !self.has_stopped())
    }

    fn arrival(
        &self,
        flow: Flow,
        set: Option<&Found>,
        listener: RoleKind,
        headers: &mut Headers,
    ) -> Result<Arrival, ParseError> {
        let may_be_ue = listener == RoleKind::PCscf && !self.trusted.contains(flow.remote.ip());
        match set {
            Some(set) => Arrival::inside(set, flow, headers),
            None => Arrival::stamp(flow, self.session(flow), headers, may_be_ue),
        }
    }

    /// TS 33.203 §7.4.2a: a message on the wrong set is dropped, and one on a new set takes that
    /// into use.
    fn hear(&self, set: &Found, is_register: bool) -> Result<(), Rejection> {
        let dropped = |reason| Err(Rejection::silent("TS 33.203 §7.4.2a", reason));
        match set.stage {
            Stage::Temporary if is_register => Ok(()),
            Stage::Temporary => {
                dropped("a temporary set of security associations carries only REGISTER")
            }
            Stage::Failed => {
                dropped("the authentication of this set of security associations has failed")
            }
            _ => {
                self.sets.iter().for_each(|sets| sets.hear(set.id, self.clock.now()));
                Ok(())
            }
        }
    }
}
