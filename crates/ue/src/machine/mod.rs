//! The state machine: what its user can ask, and how each input reaches its procedure.

mod requests;

use std::net::SocketAddr;
use std::time::Instant;

use ims_types::PublicUserIdentity;
use sip_core::{Flow, Malformed, Message, Method, Protocol, StatusCode};

use crate::agent::{Agent, Outcome, Owner};
use crate::call::{Call, dismiss};
use crate::registration::{Registrations, Upheaval};
use crate::subscription::Subscription;
use crate::way::Ports;
use crate::{
    CallId, Event, Failure, MessageId, Output, Party, Registration, Settings, Step, Target, message,
};

/// Past this, a call that comes in gets 486, and none can be made.
const MAX_CALLS: usize = 64;

/// One UE. Each method takes the time, and leaves what is to be done for [`Self::poll_output`].
/// [`Self::handle_timeout`] is due at [`Self::deadline`].
pub struct Ue {
    agent: Agent,
    registrations: Registrations,
    subscription: Subscription,
    calls: Vec<Call>,
    /// The last number that a call or a text was given.
    serial: u64,
    /// Whether it has tried to register since it was last detached.
    is_attached: bool,
    /// Until when the network may have last words about a registration that has ended.
    lingers_until: Option<Instant>,
}

/// What the user asks.
impl Ue {
    /// A UE whose address and unprotected port are `local`. It sends nothing until it is asked to.
    pub fn new(settings: Settings, local: SocketAddr, now: Instant) -> Self {
        Self::among(settings, local, Ports::default(), now)
    }

    /// One of several at an address, which share its `ports`.
    pub(crate) fn among(settings: Settings, local: SocketAddr, ports: Ports, now: Instant) -> Self {
        let mut registrations = Registrations::default();
        registrations.discover(&settings.proxies);
        let (agent, subscription) =
            (Agent::new(settings, local, ports, now), Subscription::new(now));
        Self {
            agent,
            registrations,
            subscription,
            calls: Vec::new(),
            serial: 0,
            is_attached: false,
            lingers_until: None,
        }
    }

    /// What it is provisioned with.
    pub fn settings(&self) -> &Settings {
        &self.agent.settings
    }

    /// What is registered now.
    pub fn registrations(&self) -> &[Registration] {
        &self.agent.bindings.0
    }

    /// Registers `identity` and keeps it registered. If it is so already, it is refreshed now.
    pub fn register(&mut self, identity: PublicUserIdentity, now: Instant) {
        self.is_attached = true;
        self.at(now, |ue| ue.registrations.register(identity, &ue.agent));
    }

    /// Ends the calls of `identity`, and then its registration.
    pub fn deregister(&mut self, identity: &PublicUserIdentity, now: Instant) {
        self.at(now, |ue| {
            ue.release(|call| call.uses(identity), &Ok(Party::Local));
            ue.registrations.deregister(identity, &mut ue.agent);
        });
    }

    /// The identities that are registered, or that it is trying to register.
    pub fn identities(&self) -> Vec<PublicUserIdentity> {
        self.registrations.identities()
    }

    /// Calls `target`, with RTP on `media_port`. An emergency call needs no registration.
    pub fn call(
        &mut self,
        target: &Target,
        media_port: u16,
        now: Instant,
    ) -> Result<CallId, Failure> {
        self.at(now, |ue| ue.dial(target, media_port, None))
    }

    /// Makes the call that [`Event::Referred`] has asked for in `call`, and reports there how it fares.
    pub fn follow(
        &mut self,
        call: CallId,
        media_port: u16,
        now: Instant,
    ) -> Result<CallId, Failure> {
        self.at(now, |ue| {
            let target = ue.calls.iter().find(|own| own.id == call).and_then(Call::referred_target);
            let target = target
                .ok_or_else(|| Failure::new(Step::Transfer, "no referral awaits its call"))?;
            ue.dial(&target, media_port, Some(call)).inspect_err(|_| {
                ue.with_call(call, |call, agent| {
                    call.report(StatusCode::SERVICE_UNAVAILABLE, agent)
                });
            })
        })
    }

    /// Lets the call of an [`Event::Incoming`] ring, once its preconditions are met.
    pub fn ring(&mut self, call: CallId, media_port: u16, now: Instant) {
        self.at(now, |ue| ue.with_call(call, |call, _| call.ring(media_port)));
    }

    /// Answers a call that has been let ring. Says whether there is one.
    pub fn answer(&mut self, call: CallId, now: Instant) -> bool {
        self.at(now, |ue| ue.with_call(call, |call, _| call.accept()) == Some(true))
    }

    /// Refuses a call that is not yet answered, with a `status` of 300 or more.
    pub fn reject(&mut self, call: CallId, status: StatusCode, now: Instant) {
        let status = if status.is_failure() { status } else { StatusCode::DECLINE };
        self.at(now, |ue| {
            ue.with_call(call, |call, agent| call.reject(status, Ok(Party::Local), agent))
        });
    }

    /// Cancels, declines or releases a call. Says whether there is one.
    pub fn hang_up(&mut self, call: CallId, now: Instant) -> bool {
        self.at(now, |ue| {
            ue.with_call(call, |call, agent| call.hang_up(Ok(Party::Local), agent)).is_some()
        })
    }

    /// Puts a call on hold, or takes it off.
    pub fn hold(&mut self, call: CallId, holds: bool, now: Instant) -> Result<(), Failure> {
        self.in_call(call, Step::Modification, now, |call, agent| call.hold(holds, agent))
    }

    /// Asks the other party to call `address`, and hangs up once that has answered.
    pub fn transfer(&mut self, call: CallId, address: &str, now: Instant) -> Result<(), Failure> {
        let (_, uri) = self.agent.address(&address.into(), Step::Transfer)?;
        self.in_call(call, Step::Transfer, now, |call, agent| call.refer(&uri, agent))
    }

    /// Sends `text` to `target`.
    pub fn message(
        &mut self,
        target: &Target,
        text: &str,
        now: Instant,
    ) -> Result<MessageId, Failure> {
        let (persona, uri) = self.agent.address(target, Step::Message)?;
        let (id, mut request) = (
            MessageId(self.next_serial()),
            self.agent.initial_request(Method::MESSAGE, uri, &persona),
        );
        message::enclose(&mut request, text);
        self.at(now, |ue| ue.agent.send(request, Owner::Message(id)));
        Ok(id)
    }

    /// Sends `text` inside a call.
    pub fn message_in(
        &mut self,
        call: CallId,
        text: &str,
        now: Instant,
    ) -> Result<MessageId, Failure> {
        let id = MessageId(self.next_serial());
        self.in_call(call, Step::Message, now, |call, agent| {
            let mut request = call.request(Method::MESSAGE, Step::Message)?;
            message::enclose(&mut request, text);
            agent.send(request, Owner::Message(id));
            Ok(id)
        })
    }

    /// Its capabilities have changed, which the registrar is told at once (§5.1.1.4.1).
    pub fn set_features(&mut self, features: Vec<String>, now: Instant) {
        self.agent.settings.features = features;
        self.at(now, |ue| ue.registrations.refresh_all(&ue.agent));
    }

    /// It has moved to another cell or access point.
    pub fn set_access_network(&mut self, info: Option<String>) {
        self.agent.settings.access_network = info;
    }

    /// It has discovered these P-CSCFs, for its next initial registration.
    pub fn set_proxies(&mut self, proxies: Vec<SocketAddr>, now: Instant) {
        self.registrations.discover(&proxies);
        self.at(now, |ue| ue.agent.settings.proxies = proxies);
    }

    /// It has another address, so it starts again without protection (TS 33.203 §7.5).
    pub fn set_address(&mut self, local: SocketAddr, now: Instant) {
        self.at(now, |ue| {
            ue.registrations.sever(
                &Failure::new(Step::Registration, "the UE's address has changed"),
                &mut ue.agent,
            );
            ue.agent.way.local = local;
        });
    }
}

/// What its owner tells it, and takes from it.
impl Ue {
    /// A message has come over `flow`. One that is discarded returns the reason.
    pub fn handle_message(
        &mut self,
        flow: Flow,
        message: Result<Message, Malformed>,
        now: Instant,
    ) -> Result<(), &'static str> {
        self.at(now, |ue| {
            ue.agent.way.hear(flow, now);
            match message {
                Ok(Message::Request(request)) => ue.take_request(flow, request),
                Ok(Message::Response(response)) => ue.agent.take_response(flow, response),
                Err(malformed) => {
                    ue.agent.take_malformed(flow, malformed);
                    Err("it is malformed")
                }
            }
        })
    }

    /// What was to go over `flow` could not be sent.
    pub fn handle_transport_error(&mut self, flow: Flow, cause: &str, now: Instant) {
        self.at(now, |ue| ue.agent.take_transport_error(flow, cause));
    }

    /// The connection of `flow` has ended. A registration ends with its TLS session. Over TCP
    /// without IPsec it is refreshed, which opens the connection that it is reached by.
    pub fn handle_closed(&mut self, flow: Flow, now: Instant) {
        let Agent { way, bindings, .. } = &self.agent;
        let has_registered = flow == way.flow() && !way.is_in_esp(flow) && !bindings.is_empty();
        self.at(now, |ue| {
            if has_registered && flow.protocol == Protocol::Tls {
                let failure =
                    Failure::new(Step::Registration, "the P-CSCF has ended the TLS session");
                return ue.registrations.sever(&failure, &mut ue.agent);
            }
            ue.agent.take_closure(flow);
            if has_registered {
                ue.registrations.refresh_all(&ue.agent);
            }
        });
    }

    /// Time has passed.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.at(now, |ue| ue.agent.handle_timeout());
    }

    /// When its next timer fires.
    pub fn deadline(&self) -> Option<Instant> {
        let in_use = |identity: &_| self.calls.iter().any(|call| call.uses(identity));

        let own = [
            self.agent.deadline(),
            self.registrations.deadline(&in_use, &self.agent),
            self.subscription.deadline(),
            self.lingers_until,
        ];
        own.into_iter().flatten().chain(self.calls.iter().filter_map(Call::deadline)).min()
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.agent.outputs.pop_front()
    }
}

impl Ue {
    /// Does `work`, and then all that follows from it.
    fn at<T>(&mut self, now: Instant, work: impl FnOnce(&mut Self) -> T) -> T {
        self.agent.now = now.max(self.agent.now);
        let result = work(self);
        loop {
            self.take_upheavals();
            while let Some(outcome) = self.agent.outcomes.pop_front() {
                self.take_outcome(outcome);
                self.take_upheavals();
            }
            self.advance();
            if self.agent.outcomes.is_empty() && self.registrations.upheavals.is_empty() {
                return result;
            }
        }
    }

    fn advance(&mut self) {
        self.calls.iter_mut().for_each(|call| call.advance(&mut self.agent));
        let referred =
            self.calls.iter_mut().filter(|call| call.verdict.is_some() || call.is_over());
        let reports: Vec<_> =
            referred.filter_map(|call| Some((call.referrer.take()?, call.verdict))).collect();
        for (referrer, verdict) in reports {
            self.with_call(referrer, |call, agent| {
                call.report(verdict.unwrap_or(StatusCode::SERVICE_UNAVAILABLE), agent)
            });
        }
        self.calls.retain(|call| !call.is_over());

        let in_use = |identity: &_| self.calls.iter().any(|call| call.uses(identity));
        self.registrations.advance(&in_use, &mut self.agent);
        if !self.registrations.upheavals.is_empty() {
            return;
        }
        if self.lingers_until.take_if(|end| *end <= self.agent.now).is_some() {
            self.subscription.end(&mut self.agent);
        }
        self.subscription.advance(&mut self.agent);
        let is_done =
            self.registrations.is_idle() && self.calls.is_empty() && self.lingers_until.is_none();
        if is_done && std::mem::take(&mut self.is_attached) {
            self.subscription.end(&mut self.agent);
            self.agent.reset("the UE is no longer registered");
            self.agent.tell(Event::Detached);
        }
    }

    fn take_outcome(&mut self, outcome: Outcome) {
        let is_wanted = |call: &Call| outcome.owner == Owner::Call(call.id) && !call.is_ending();
        let is_given_up =
            outcome.request.method == Method::INVITE && !self.calls.iter().any(is_wanted);
        if !is_given_up && self.agent.takes_challenge(&outcome) {
            let in_dialog = match outcome.owner {
                Owner::Subscription => self.subscription.next_cseq(),
                _ => self.calls.iter_mut().find_map(|call| call.next_cseq(&outcome.request)),
            };
            let cseq = in_dialog.unwrap_or(outcome.cseq().saturating_add(1));
            return self.agent.send_again(outcome, cseq);
        }
        match outcome.owner {
            Owner::Registration => self.registrations.handle_outcome(&outcome, &mut self.agent),
            Owner::Subscription => self.subscription.handle_outcome(&outcome, &mut self.agent),
            Owner::Call(id) => {
                let is_known = self
                    .with_call(id, |call, agent| call.handle_outcome(&outcome, agent))
                    .is_some();
                if let Some(success) = outcome
                    .success()
                    .filter(|_| !is_known && outcome.request.method == Method::INVITE)
                {
                    dismiss(success, 0, &mut self.agent);
                }
            }
            Owner::Message(id) => {
                let verdict = outcome
                    .success()
                    .map(drop)
                    .ok_or_else(|| self.agent.diagnose(Step::Message, &outcome));
                self.agent.tell(Event::Sent(id, verdict));
            }
            Owner::Nobody => {}
        }
    }

    fn take_upheavals(&mut self) {
        for upheaval in std::mem::take(&mut self.registrations.upheavals) {
            let (now, timers) = (self.agent.now, self.agent.settings.timers);
            match upheaval {
                Upheaval::Attached => {
                    self.lingers_until = None;
                    self.subscription.begin(&mut self.agent);
                }
                // §5.1.1.6 would have the sets go at once. The last NOTIFY is right behind the 200,
                // and to wait for it spares the network half a minute of repeating it.
                Upheaval::Lapsed { is_by_user: true } => {
                    self.lingers_until =
                        Some(if self.subscription.is_on() { now + timers.t1 } else { now });
                }
                Upheaval::Lapsed { is_by_user: false } => {
                    self.subscription.end(&mut self.agent);
                    self.lingers_until = Some(now + timers.timeout());
                }
                Upheaval::Release(identity) => {
                    let failure =
                        Failure::new(Step::Registration, "the network has withdrawn the identity");
                    self.release(|call| call.speaks_as(&identity), &Err(failure));
                }
                Upheaval::Severed(failure) => {
                    self.calls
                        .drain(..)
                        .for_each(|mut call| call.end(Err(failure.clone()), &mut self.agent));
                }
            }
        }
    }

    fn dial(
        &mut self,
        target: &Target,
        media_port: u16,
        referrer: Option<CallId>,
    ) -> Result<CallId, Failure> {
        if self.calls.len() == MAX_CALLS {
            return Err(Failure::new(
                Step::Call,
                format_args!("the UE has {MAX_CALLS} calls already"),
            ));
        }
        let id = CallId(self.next_serial());
        let (mut call, mut invite) = Call::dial(id, target, media_port, &mut self.agent)?;
        call.referrer = referrer;
        self.calls
            .iter_mut()
            .filter(|own| Some(own.id) == referrer)
            .for_each(|own| own.follow_with(&mut invite));
        self.agent.send(invite, Owner::Call(id));
        self.calls.push(call);
        Ok(id)
    }

    fn release(&mut self, is_affected: impl Fn(&Call) -> bool, why: &Result<Party, Failure>) {
        for call in self.calls.iter_mut().filter(|call| is_affected(call)) {
            call.hang_up(why.clone(), &mut self.agent);
        }
    }

    fn in_call<T>(
        &mut self,
        id: CallId,
        step: Step,
        now: Instant,
        work: impl FnOnce(&mut Call, &mut Agent) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        self.at(now, |ue| {
            ue.with_call(id, work).unwrap_or_else(|| Err(Failure::new(step, "the call has ended")))
        })
    }

    fn with_call<T>(
        &mut self,
        id: CallId,
        work: impl FnOnce(&mut Call, &mut Agent) -> T,
    ) -> Option<T> {
        self.calls.iter_mut().find(|call| call.id == id).map(|call| work(call, &mut self.agent))
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}
