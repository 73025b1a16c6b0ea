//! What the user of a UE can ask.

use std::net::SocketAddr;
use std::time::Instant;

use ims_types::PublicUserIdentity;
use sip_core::{Method, StatusCode};

use super::{MAX_CALLS, Ue};
use crate::agent::{Agent, Owner};
use crate::call::Call;
use crate::{CallId, Failure, MessageId, Party, Step, Target, message};

impl Ue {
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
}
