//! Takes requests, and answers them (RFC 3261 §8.2, §17.2).

use std::time::Instant;

use ims_types::header::P_ACCESS_NETWORK_INFO;
use sip_core::header::{HeaderName, WARNING};
use sip_core::transaction::ServerTransaction;
use sip_core::{Flow, Method, Quoted, Request, Response, StatusCode};

use super::{Agent, token, transmit};

const MAX_SERVERS: usize = 4096;
/// A response copies most of what it holds from its request, so this bounds its size too.
const MAX_SERVER_BYTES: usize = 16 << 20;

/// A request that awaits its answer.
#[derive(Clone)]
pub(crate) struct Incoming {
    pub(crate) request: Request,
    /// The tag that our responses give To, if it has none.
    pub(crate) tag: String,
    key: Key,
}

#[derive(Clone, Eq, Hash, PartialEq)]
pub(super) struct Key {
    /// Call-ID, From tag and CSeq number, which a request keeps over any path.
    origin: Box<str>,
    /// The branch of the top Via.
    branch: Box<str>,
    method: Method,
}

pub(super) struct Server {
    machine: ServerTransaction,
    flow: Flow,
    size: usize,
}

impl Agent {
    /// Returns `request` unless its transaction has dealt with it.
    pub(crate) fn take_request(&mut self, flow: Flow, request: Request) -> Option<Incoming> {
        let (is_ack, key) = (request.method == Method::ACK, Key::of(&request));
        let incoming = Incoming { request, tag: token(), key };
        if let Some(server) = self.servers.get_mut(&incoming.key) {
            let machine = &mut server.machine;
            let output =
                if is_ack { machine.handle_ack(self.now) } else { machine.handle_retransmission() };
            transmit(&self.way, &mut self.outputs, flow, output.transmit);
            self.servers.retain(|_, server| !server.machine.is_terminated());
            return output.deliver.then_some(incoming);
        }
        if is_ack {
            return Some(incoming);
        }
        let Incoming { request, key, .. } = &incoming;
        let held: usize = self.servers.values().map(|server| server.size).sum();
        if self.servers.len() >= MAX_SERVERS || held >= MAX_SERVER_BYTES {
            let busy = incoming.response(StatusCode::SERVICE_UNAVAILABLE);
            self.send_stateless(flow, &busy);
            return None;
        }
        let is_twin = |other: &Key| other.origin == key.origin && other.method == key.method;
        let is_merged = !request.is_in_dialog()
            && key.method != Method::CANCEL
            && self.servers.keys().any(is_twin);
        let machine = ServerTransaction::new(&request.method, flow.protocol, self.settings.timers);
        self.servers.insert(key.clone(), Server { machine, flow, size: request.size() });
        if is_merged {
            self.refuse(
                &incoming,
                StatusCode::LOOP_DETECTED,
                "the request has come by another path already",
            );
        }
        (!is_merged).then_some(incoming)
    }

    /// Adds what §5.1.2A.2 asks of every response, and sends it.
    pub(crate) fn respond(&mut self, incoming: &Incoming, mut response: Response) {
        let Some(server) = self.servers.get_mut(&incoming.key) else { return };
        if incoming.request.method != Method::CANCEL {
            response.headers.set_lines(P_ACCESS_NETWORK_INFO, &self.settings.access_network);
        }
        let output = server.machine.respond(&response, self.now);
        transmit(&self.way, &mut self.outputs, server.flow, output.transmit);
        if server.machine.is_terminated() {
            self.servers.remove(&incoming.key);
        }
    }

    pub(crate) fn answer(&mut self, incoming: &Incoming, status: StatusCode) {
        self.respond(incoming, incoming.response(status));
    }

    pub(crate) fn answer_with(
        &mut self,
        incoming: &Incoming,
        status: StatusCode,
        name: HeaderName,
        value: &str,
    ) {
        let mut response = incoming.response(status);
        response.headers.append(name, value);
        self.respond(incoming, response);
    }

    /// Answers with a Warning that says `why`.
    pub(crate) fn refuse(&mut self, incoming: &Incoming, status: StatusCode, why: &str) {
        self.answer_with(incoming, status, WARNING, &format!("399 ue {}", Quoted(why)));
    }

    pub(crate) fn send_stateless(&mut self, flow: Flow, response: &Response) {
        transmit(&self.way, &mut self.outputs, flow, Some(response.to_bytes()));
    }

    /// Whether the request that `cancel` is for still has its transaction.
    pub(crate) fn knows_target_of(&self, cancel: &Incoming) -> bool {
        self.servers.contains_key(&Key { method: Method::INVITE, ..cancel.key.clone() })
    }

    pub(super) fn time_servers(&mut self) {
        self.servers.retain(|_, server| {
            let output = server.machine.handle_timeout(self.now);
            transmit(&self.way, &mut self.outputs, server.flow, output.transmit);
            !server.machine.is_terminated()
        });
    }
}

impl Incoming {
    pub(crate) fn response(&self, status: StatusCode) -> Response {
        let mut response = Response::to(&self.request, status);
        if status != StatusCode::TRYING {
            response.ensure_to_tag(&self.tag);
        }
        response
    }

    pub(crate) fn tagged(&self, tag: String) -> Self {
        Self { tag, ..self.clone() }
    }

    pub(crate) fn is_cancelled_by(&self, cancel: &Self) -> bool {
        (&self.key.origin, &self.key.branch) == (&cancel.key.origin, &cancel.key.branch)
    }

    pub(crate) fn cseq(&self) -> u32 {
        self.request.headers.cseq().map_or(0, |cseq| cseq.number)
    }
}

impl Key {
    fn of(request: &Request) -> Self {
        let headers = &request.headers;
        let (cseq, tag) = (headers.cseq().map_or(0, |cseq| cseq.number), headers.sender_tag());
        Self {
            origin: format!("{cseq} {} {}", tag.unwrap_or_default(), headers.call_id()).into(),
            branch: headers.top_via().ok().and_then(|via| via.branch()).unwrap_or_default().into(),
            method: if request.method == Method::ACK {
                Method::INVITE
            } else {
                request.method.clone()
            },
        }
    }
}

impl Server {
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.machine.deadline()
    }
}
