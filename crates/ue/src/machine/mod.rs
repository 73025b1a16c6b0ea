//! The state machine: how each input reaches its procedure.

mod commands;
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
use crate::{CallId, Event, Failure, Output, Party, Registration, Settings, Step};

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

    /// The identities that are registered, or that it is trying to register.
    pub fn identities(&self) -> Vec<PublicUserIdentity> {
        self.registrations.identities()
    }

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

    fn release(&mut self, is_affected: impl Fn(&Call) -> bool, why: &Result<Party, Failure>) {
        for call in self.calls.iter_mut().filter(|call| is_affected(call)) {
            call.hang_up(why.clone(), &mut self.agent);
        }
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
