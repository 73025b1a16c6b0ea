//! Sends requests, and finds the owner of each response (RFC 3261 §17.1, §18.1).

use std::time::Instant;

use bytes::Bytes;
use ims_types::header::{P_ACCESS_NETWORK_INFO, SECURITY_VERIFY};

use sip_core::header::{
    AUTHORIZATION, CSEQ, HeaderName, Headers, MAGIC_COOKIE, PROXY_AUTHORIZATION, PROXY_REQUIRE,
    REQUIRE, VIA,
};
use sip_core::transaction::ClientTransaction;
use sip_core::{Flow, Method, ParseError, Protocol, Request, Response, StatusCode};

use super::{Agent, token, transmit};
use crate::{CallId, Event, Failure, MessageId, Step};

/// RFC 3261 §18.1.1: a larger request goes by TCP.
const LARGEST_DATAGRAM: usize = 1300;
const MAX_CLIENTS: usize = 1024;
/// How many parties may answer one INVITE.
const MAX_ANSWERS: usize = 16;

/// Which procedure a request is of.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Owner {
    Registration,
    Subscription,
    Call(CallId),
    Message(MessageId),
    /// Its answer changes nothing.
    Nobody,
}

/// A response to a request, or the end of the wait for one.
pub(crate) struct Outcome {
    pub(crate) owner: Owner,
    /// As its owner made it.
    pub(crate) request: Request,
    pub(crate) flow: Flow,
    pub(crate) result: Result<Response, Silence>,
    /// How many challenges to it have been answered.
    pub(super) challenges: u8,
}

#[derive(Clone, Debug)]
pub(crate) enum Silence {
    Total,
    /// Only provisional responses came.
    Unfinished,
    /// Only what could not be read came.
    Garbled(ParseError),
    /// Its connection has ended.
    Closed,
    Transport(String),
    /// The UE itself has dropped it, for this reason.
    Dropped(&'static str),
}

pub(super) struct Client {
    owner: Owner,
    request: Request,
    flow: Flow,
    branch: String,
    machine: ClientTransaction,
    progress: Progress,
    give_up_at: Option<Instant>,
    /// Whether it has left UDP only for its size.
    is_oversized: bool,
    challenges: u8,
    /// Those of an INVITE, which its ACK repeats.
    credentials: Option<(HeaderName, String)>,
    /// The fault of the last message that could not be read, and may have been its response.
    pub(super) garbled: Option<ParseError>,
    /// The To tag of each 2xx to an INVITE, with its ACK.
    acks: Vec<(String, Option<(Flow, Bytes)>)>,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Progress {
    Sent,
    Heard,
    Settled,
}

impl Agent {
    /// Sends a request other than REGISTER.
    pub(crate) fn send(&mut self, request: Request, owner: Owner) {
        self.start(request, owner, self.way.flow(), 0);
    }

    /// Sends a REGISTER. It makes the flow, so it keeps to it whatever its size.
    pub(crate) fn send_register(&mut self, request: Request, flow: Flow) {
        self.start(request, Owner::Registration, flow, 0);
    }

    /// Sends the request of `outcome` again, now that its challenge is stored.
    pub(crate) fn send_again(&mut self, outcome: Outcome, cseq: u32) {
        let Outcome { mut request, owner, challenges, .. } = outcome;
        request.headers.set(CSEQ, format_args!("{cseq} {}", request.method));
        self.start(request, owner, self.way.flow(), challenges + 1);
    }

    /// Cancels the initial INVITE of `owner`. Says whether it could (RFC 3261 §9.1).
    pub(crate) fn cancel(&mut self, owner: Owner) -> bool {
        let mut clients = self.clients.iter_mut().filter(|client| client.owner == owner);
        let Some((cancel, invite)) =
            clients.find_map(|client| Some((client.machine.cancellable()?.cancel(), client)))
        else {
            return false;
        };
        let timeout = self.settings.timers.timeout();
        invite.give_up_at =
            Some(self.now + self.settings.patience.map_or(timeout, |own| own.min(timeout)));
        let (flow, branch, wire) = (invite.flow, invite.branch.clone(), cancel.to_bytes());
        let client = self.open(&cancel, (cancel.clone(), wire), flow, branch);
        self.clients.push(client);
        true
    }

    /// Sends the ACK for a 2xx, now and whenever that comes again (RFC 3261 §13.2.2.4).
    pub(crate) fn acknowledge(&mut self, success: &Response, mut ack: Request) {
        let cseq = success.headers.cseq().map_or(0, |cseq| cseq.number);
        ack.headers.set(CSEQ, format_args!("{cseq} ACK"));
        let invite = self.clients.iter().find(|client| client.expects(success));
        for (name, line) in invite.iter().flat_map(|invite| &invite.credentials) {
            ack.headers.append(*name, line);
        }
        let flow = self.way.flow();
        let (_, wire) = self.finish(&ack, flow, &new_branch());
        transmit(&self.way, &mut self.outputs, flow, Some(wire.clone()));
        let tag = success.headers.recipient_tag().unwrap_or_default();
        let client = self.clients.iter_mut().find(|client| client.expects(success));
        if let Some((_, sent)) =
            client.and_then(|own| own.acks.iter_mut().find(|(own, _)| own == tag))
        {
            *sent = Some((flow, wire));
        }
    }

    /// §5.1.2A.1: a response counts only if it is as well protected as its request was.
    pub(crate) fn take_response(
        &mut self,
        flow: Flow,
        response: Response,
    ) -> Result<(), &'static str> {
        let client = self.clients.iter_mut().find(|client| client.expects(&response));
        let client = client.ok_or("it answers no request")?;
        let is_protected = self.way.is_in_esp(client.flow) || client.flow.protocol == Protocol::Tls;
        // TS 33.203 §7.3.1: a P-CSCF that deletes the temporary set may refuse outside it.
        let is_refused_outside = response.status().is_failure()
            && client.owner == Owner::Registration
            && flow.remote.ip() == self.way.p_cscf.ip()
            && self.way.sets.established().is_none()
            && self.way.is_in_esp(client.flow);
        if is_protected && !self.way.admits(flow) && !is_refused_outside {
            return Err("it is not protected");
        }
        let output = client.machine.handle_response(&response, self.now);
        transmit(&self.way, &mut self.outputs, client.flow, output.transmit);
        if !output.deliver {
            return Ok(());
        }
        let (status, is_invite) = (response.status(), client.request.method == Method::INVITE);
        if status.is_final() || is_invite && client.progress == Progress::Sent {
            client.give_up_at = None;
        }
        client.progress = if status.is_final() { Progress::Settled } else { Progress::Heard };
        if is_invite && status.is_success() {
            let tag = response.headers.recipient_tag().unwrap_or_default();
            if let Some((_, ack)) = client.acks.iter().find(|(known, _)| known == tag) {
                if let Some((flow, ack)) = ack.clone() {
                    transmit(&self.way, &mut self.outputs, flow, Some(ack));
                }
                return Ok(());
            }
            if client.acks.len() == MAX_ANSWERS {
                return Err("too many parties have answered");
            }
            client.acks.push((tag.into(), None));
        }
        if status.is_final() || is_invite && !client.request.is_in_dialog() {
            self.outcomes.push_back(client.outcome(Ok(response)));
        } else if is_invite {
            client.give_up_at.get_or_insert(self.now + self.settings.ring_time);
        }
        Ok(())
    }

    /// `flow` cannot carry requests. One that was too large for UDP goes by UDP after all.
    pub(crate) fn take_transport_error(&mut self, flow: Flow, cause: &str) {
        let is_stuck = |client: &Client| client.flow == flow && client.progress == Progress::Sent;
        let oversized =
            self.clients.extract_if(.., |client| client.is_oversized && is_stuck(client));
        for Client { request, owner, challenges, .. } in oversized.collect::<Vec<_>>() {
            let step = if request.method == Method::MESSAGE { Step::Message } else { Step::Call };
            let words = format_args!(
                "a large {} goes by UDP, as {flow} takes no connection: {cause}",
                request.method
            );
            self.tell(Event::Setback(Failure::new(step, words)));
            self.way.lacks_tcp = true;
            self.start(request, owner, self.way.flow(), challenges);
        }
        self.fail_clients(is_stuck, &Silence::Transport(cause.into()));
    }

    /// The connection of `flow` has ended. A peer that has begun to answer opens another for the
    /// rest (RFC 3261 §18.2.2), which it cannot do with TLS.
    pub(crate) fn take_closure(&mut self, flow: Flow) {
        let is_lost =
            |client: &Client| client.progress == Progress::Sent || flow.protocol == Protocol::Tls;
        self.fail_clients(|client| client.flow == flow && is_lost(client), &Silence::Closed);
    }

    /// The procedure `owner` no longer waits for any response.
    pub(crate) fn disown(&mut self, owner: Owner) {
        self.clients.retain(|client| client.owner != owner);
        self.outcomes.retain(|outcome| outcome.owner != owner);
    }

    pub(super) fn fail_clients(&mut self, is_lost: impl Fn(&Client) -> bool, silence: &Silence) {
        let lost =
            self.clients.extract_if(.., |own| own.progress != Progress::Settled && is_lost(own));
        let outcome =
            |own: Client| own.outcome(Err(own.garbled.map_or(silence.clone(), Silence::Garbled)));
        self.outcomes.extend(lost.map(outcome));
    }

    pub(super) fn time_clients(&mut self) {
        self.clients.retain_mut(|client| {
            let output = client.machine.handle_timeout(self.now);
            if output.timed_out || client.give_up_at.is_some_and(|end| end <= self.now) {
                let is_total = client.progress == Progress::Sent;
                let silence = if is_total { Silence::Total } else { Silence::Unfinished };
                self.outcomes.push_back(
                    client.outcome(Err(client.garbled.map_or(silence, Silence::Garbled))),
                );
                return false;
            }
            transmit(&self.way, &mut self.outputs, client.flow, output.transmit);
            !client.machine.is_terminated()
        });
        self.clients.shrink_to(2 * self.clients.len());
    }

    fn start(&mut self, request: Request, owner: Owner, mut flow: Flow, challenges: u8) {
        let refusal = match self.clients.len() {
            MAX_CLIENTS.. => Some("too many requests await their answer"),
            _ if request.size() > sip_core::MAX_MESSAGE_SIZE - 4096 => Some("it is over 60 KiB"),
            _ if owner != Owner::Registration
                && self.way.check_request(flow, &request).is_err() =>
            {
                Some("nothing protects it any more")
            }
            _ => None,
        };
        if let Some(refusal) = refusal {
            let result = Err(Silence::Dropped(refusal));
            return self.outcomes.push_back(Outcome { owner, request, flow, result, challenges });
        }
        let branch = new_branch();
        let (mut finished, mut wire) = self.finish(&request, flow, &branch);
        let is_oversized = wire.len() > LARGEST_DATAGRAM
            && flow.protocol == Protocol::Udp
            && request.method != Method::REGISTER
            && self.way.may_connect(flow);
        if is_oversized {
            flow.protocol = Protocol::Tcp;
            finished.headers.set(VIA, self.via(flow, &branch));
            wire = finished.to_bytes();
        }
        let client = self.open(&request, (finished, wire), flow, branch);
        self.clients.push(Client { owner, is_oversized, challenges, ..client });
    }

    fn open(
        &mut self,
        made: &Request,
        (sent, wire): (Request, Bytes),
        flow: Flow,
        branch: String,
    ) -> Client {
        transmit(&self.way, &mut self.outputs, flow, Some(wire.clone()));
        let mut names = [PROXY_AUTHORIZATION, AUTHORIZATION]
            .into_iter()
            .filter(|_| sent.method == Method::INVITE);
        Client {
            credentials: names.find_map(|name| Some((name, sent.headers.get(name)?.to_owned()))),
            owner: Owner::Nobody,
            request: made.clone(),
            flow,
            branch,
            machine: ClientTransaction::new(
                sent,
                wire,
                flow.protocol,
                self.settings.timers,
                self.now,
            ),
            progress: Progress::Sent,
            give_up_at: self.settings.patience.and_then(|patience| self.now.checked_add(patience)),
            is_oversized: false,
            challenges: 0,
            garbled: None,
            acks: Vec::new(),
        }
    }

    /// Adds what §5.1.2A.1 and RFC 3329 §2.3.1 ask of every request.
    fn finish(&mut self, request: &Request, flow: Flow, branch: &str) -> (Request, Bytes) {
        let mut request = request.clone();
        request.headers.prepend(VIA, self.via(flow, branch));
        if ![Method::REGISTER, Method::ACK].contains(&request.method) {
            let (headers, verify) = (&mut request.headers, self.way.verify(flow));
            headers.set_lines(P_ACCESS_NETWORK_INFO, &self.settings.access_network);
            headers.set_lines(SECURITY_VERIFY, verify);
            if !verify.is_empty() {
                require_agreement(headers);
            }
            self.authorize(&mut request);
        }
        let wire = request.to_bytes();
        (request, wire)
    }

    fn via(&self, flow: Flow, branch: &str) -> String {
        format!("SIP/2.0/{} {};branch={branch};rport", flow.protocol, self.way.sent_by(flow))
    }
}

impl Client {
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.machine.deadline().into_iter().chain(self.give_up_at).min()
    }

    fn expects(&self, response: &Response) -> bool {
        let (theirs, ours) = (&response.headers, &self.request.headers);
        theirs.top_via().is_ok_and(|via| via.branch() == Some(&self.branch))
            && theirs.cseq() == ours.cseq()
            && theirs.call_id() == ours.call_id()
    }

    fn outcome(&self, result: Result<Response, Silence>) -> Outcome {
        let Self { owner, flow, challenges, .. } = *self;
        Outcome { owner, request: self.request.clone(), flow, result, challenges }
    }
}

impl Outcome {
    pub(crate) fn status(&self) -> Option<StatusCode> {
        self.result.as_ref().ok().map(Response::status)
    }

    pub(crate) fn success(&self) -> Option<&Response> {
        self.result.as_ref().ok().filter(|response| response.status().is_success())
    }

    pub(crate) fn cseq(&self) -> u32 {
        self.request.headers.cseq().map_or(0, |cseq| cseq.number)
    }
}

/// RFC 3329 §2.3.1.
pub(crate) fn require_agreement(headers: &mut Headers) {
    headers.append(REQUIRE, "sec-agree");
    headers.append(PROXY_REQUIRE, "sec-agree");
}

fn new_branch() -> String {
    format!("{MAGIC_COOKIE}{}", token())
}
