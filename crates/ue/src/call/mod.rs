//! One call, in either direction, from its INVITE to its BYE.

mod description;
mod incoming;
mod leg;
mod outgoing;
mod session;
mod transfer;

use std::time::Instant;

use ims_types::PublicUserIdentity;
use sip_core::{Method, Request, StatusCode, UriBuf};

pub use self::description::Codec;
use self::incoming::Offered;
use self::leg::{Change, Leg, Verdict, ask_to_wait};
use self::outgoing::Dialling;
pub(crate) use self::outgoing::dismiss;
pub use self::session::Stream;
use self::transfer::Referral;
use crate::agent::{Agent, Incoming, Outcome, Owner, Persona};
use crate::identity::is_same;
use crate::{Event, Failure, Output, Party, Step, message};

/// Names a call of one UE.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct CallId(pub(crate) u64);

pub(crate) struct Call {
    pub(crate) id: CallId,
    persona: Persona,
    is_caller: bool,
    phase: Phase,
    /// Once the call is answered, the first is the one that it goes on in.
    legs: Vec<Leg>,
    /// Why we are ending it.
    ending: Option<Result<Party, Failure>>,
    /// The end of the wait for an answer, or later for the outcome of a transfer.
    deadline: Option<Instant>,
    /// The media as the user knows it, and whether the other party holds.
    shown: Option<(Stream, bool)>,
    referral: Option<Referral>,
    /// The call whose REFER has led to this one.
    pub(crate) referrer: Option<CallId>,
    /// The final status of its INVITE, until the referrer has been told.
    pub(crate) verdict: Option<StatusCode>,
}

enum Phase {
    Dialling(Box<Dialling>),
    Offered(Box<Offered>),
    /// Our 200 to this caller awaits its ACK.
    Answering(UriBuf),
    Confirmed,
    /// Our BYE awaits its answer.
    Leaving,
    Over,
}

impl Call {
    fn new(id: CallId, persona: Persona, phase: Phase, agent: &Agent) -> Self {
        Self {
            id,
            persona,
            is_caller: false,
            phase,
            legs: Vec::new(),
            ending: None,
            deadline: agent.now.checked_add(agent.settings.ring_time),
            shown: None,
            referral: None,
            referrer: None,
            verdict: None,
        }
    }

    pub(crate) fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Over)
    }

    pub(crate) fn is_ending(&self) -> bool {
        self.ending.is_some()
    }

    pub(crate) fn uses(&self, registered: &PublicUserIdentity) -> bool {
        self.persona.is_of(registered)
    }

    pub(crate) fn speaks_as(&self, identity: &UriBuf) -> bool {
        self.persona
            .identity
            .as_ref()
            .is_some_and(|(own, _)| is_same(own.as_uri(), identity.as_uri()))
    }

    pub(crate) fn owns(&self, request: &Request) -> bool {
        self.leg_of(request).is_some()
    }

    /// Ends it by whatever its phase calls for. The user hears `why` when that is done.
    pub(crate) fn hang_up(&mut self, why: Result<Party, Failure>, agent: &mut Agent) {
        if !self.reject(StatusCode::DECLINE, why.clone(), agent) {
            self.ending.get_or_insert(why);
            self.deadline = None;
            self.cancel(agent);
        }
    }

    /// Ends it without a word to the network.
    pub(crate) fn end(&mut self, how: Result<Party, Failure>, agent: &mut Agent) {
        if !self.is_over() {
            self.phase = Phase::Over;
            agent.way.exempt_call.take_if(|_| self.persona.identity.is_none());
            agent.tell(Event::Ended(self.id, self.ending.take().unwrap_or(how)));
        }
    }

    pub(crate) fn hold(&mut self, holds: bool, agent: &Agent) -> Result<(), Failure> {
        self.confirmed(Step::Modification).map(|leg| leg.want(Change::Hold(holds), agent.now))
    }

    /// A request inside the call.
    pub(crate) fn request(&mut self, method: Method, step: Step) -> Result<Request, Failure> {
        self.confirmed(step).map(|leg| leg.request(method))
    }

    /// The CSeq for a second try of `request`.
    pub(crate) fn next_cseq(&mut self, request: &Request) -> Option<u32> {
        let at = self.leg_for(request)?;
        self.legs[at].request(request.method.clone());
        Some(self.legs[at].cseq)
    }

    /// Does all that is due.
    pub(crate) fn advance(&mut self, agent: &mut Agent) {
        if self.is_live() && self.legs.first_mut().is_some_and(|leg| leg.repeat(agent)) {
            self.miss_acknowledgement(agent);
        }
        if self.deadline.is_some_and(|deadline| deadline <= agent.now) {
            self.time_out(agent);
        }
        self.progress(agent);
        if matches!(self.phase, Phase::Confirmed) && self.ending.is_some() {
            agent.send(self.legs[0].request(Method::BYE), Owner::Call(self.id));
            self.phase = Phase::Leaving;
        }
        let live = self.live_legs();
        for leg in &mut self.legs[..live] {
            leg.pursue(&self.persona, Owner::Call(self.id), agent);
        }
        if matches!(self.phase, Phase::Confirmed) {
            self.show_media(agent);
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let legs = self.legs[..self.live_legs()].iter().filter_map(Leg::deadline);
        legs.chain(self.deadline).min()
    }

    pub(crate) fn handle_request(&mut self, incoming: &Incoming, agent: &mut Agent) {
        let (request, Some(at)) = (&incoming.request, self.leg_of(&incoming.request)) else {
            return;
        };
        if request.method == Method::ACK {
            return self.take_ack(incoming, agent);
        }
        if !self.legs[at].dialog.accept(&request.headers) {
            return agent.refuse(
                incoming,
                StatusCode::SERVER_INTERNAL_ERROR,
                "CSeq is out of order",
            );
        }
        let is_settled =
            matches!(self.phase, Phase::Confirmed) && self.legs[at].unacknowledged.is_none();
        match request.method.as_str() {
            "BYE" => {
                agent.answer(incoming, StatusCode::OK);
                if matches!(self.phase, Phase::Dialling(_)) {
                    self.legs.remove(at);
                } else if !self.reject(StatusCode::REQUEST_TERMINATED, Ok(Party::Remote), agent) {
                    self.end(Ok(Party::Remote), agent);
                }
            }
            _ if !self.is_live() => {
                agent.refuse(incoming, StatusCode::CALL_DOES_NOT_EXIST, "the call is ending")
            }
            "INVITE" if !is_settled => ask_to_wait(incoming, agent),
            "INVITE" | "UPDATE" => self.legs[at].take_offer(incoming, &self.persona, agent),
            "PRACK" => self.take_prack(incoming, agent),
            "REFER" => self.take_refer(incoming, agent),
            "NOTIFY" => self.take_notify(incoming, agent),
            _ => message::receive(incoming, Some(self.id), agent),
        }
    }

    pub(crate) fn handle_outcome(&mut self, outcome: &Outcome, agent: &mut Agent) {
        if outcome.request.method == Method::INVITE
            && self.is_caller
            && !outcome.request.is_in_dialog()
        {
            return self.take_progress(outcome, agent);
        }
        let Some(at) = self.leg_for(&outcome.request) else { return };

        match outcome.request.method.as_str() {
            "BYE" if outcome.success().is_some() => self.end(Ok(Party::Local), agent),
            "BYE" => {
                self.ending.take_if(|why| why.is_ok());
                self.end(Err(agent.diagnose(Step::Release, outcome)), agent);
            }
            "PRACK" if outcome.success().is_some() => self.take_prack_answer(at, agent),
            "PRACK" => agent.tell(Event::Setback(agent.diagnose(Step::Call, outcome))),
            "REFER" => self.take_refer_answer(outcome, agent),
            "INVITE" | "UPDATE" => self.take_verdict(at, outcome, agent),
            _ => {}
        }
    }

    /// The outcome of an offer of ours.
    fn take_verdict(&mut self, at: usize, outcome: &Outcome, agent: &mut Agent) {
        let verdict = self.legs[at].take_verdict(outcome, self.is_caller, agent);
        if at >= self.live_legs() {
            return;
        }
        // RFC 3261 §12.2.1.2: these end the dialog, though not an INVITE that has others.
        let is_fatal = matches!(outcome.status().map(StatusCode::as_u16), None | Some(408 | 481));
        let is_up = matches!(self.phase, Phase::Confirmed);
        let refusal = || agent.diagnose(Step::Modification, outcome);
        match verdict {
            Verdict::Accepted(Change::Hold(true)) => agent.tell(Event::Held(self.id, Party::Local)),
            Verdict::Accepted(Change::Hold(false)) => {
                agent.tell(Event::Resumed(self.id, Party::Local))
            }
            Verdict::Accepted(Change::Confirm) | Verdict::Open => {}
            Verdict::Refused if !is_up && self.legs.len() > 1 => {
                agent.tell(Event::Setback(refusal()))
            }
            Verdict::Refused if !is_up || is_fatal => self.hang_up(Err(refusal()), agent),
            Verdict::Refused => agent.tell(Event::Refused(self.id, refusal())),
            Verdict::Unusable(fault) => {
                self.hang_up(Err(Failure::new(Step::Modification, fault)), agent)
            }
        }
    }

    fn time_out(&mut self, agent: &mut Agent) {
        let seconds = agent.settings.ring_time.as_secs_f32();
        let failure =
            |step| Failure::new(step, format_args!("nobody has answered within {seconds} s"));
        match self.phase {
            Phase::Dialling(_) => self.hang_up(Err(failure(Step::Call)), agent),
            Phase::Offered(_) => self.miss_answer(agent),
            _ => self.fail_transfer(failure(Step::Transfer), agent),
        }
        self.deadline = None;
    }

    /// Tells the user what has changed in the media.
    fn show_media(&mut self, agent: &mut Agent) {
        let session = &self.legs[0].session;
        let Some(stream) = session.stream() else { return };
        let was_held = self.shown.is_some_and(|(_, is_held)| is_held);
        // `inactive` is also a way to answer our own hold, and then tells nothing.
        let is_held = !stream.sends && (was_held || !session.is_holding);
        let former = self.shown.replace((stream, is_held));
        if former.is_none_or(|(known, _)| known != stream) {
            agent.outputs.push_back(Output::Media(self.id, stream));
        }
        match (was_held, is_held) {
            (false, true) => agent.tell(Event::Held(self.id, Party::Remote)),
            (true, false) => agent.tell(Event::Resumed(self.id, Party::Remote)),
            _ => {}
        }
    }

    fn confirmed(&mut self, step: Step) -> Result<&mut Leg, Failure> {
        let is_up = matches!(self.phase, Phase::Confirmed) && self.ending.is_none();
        self.legs
            .first_mut()
            .filter(|_| is_up)
            .ok_or_else(|| Failure::new(step, "the call is not up"))
    }

    fn is_live(&self) -> bool {
        !matches!(self.phase, Phase::Leaving | Phase::Over)
    }

    /// How many of the legs are still in the running.
    fn live_legs(&self) -> usize {
        match self.phase {
            Phase::Dialling(_) if self.ending.is_none() => self.legs.len(),
            Phase::Offered(_) | Phase::Answering(_) | Phase::Confirmed => 1,
            _ => 0,
        }
    }

    /// The leg of a request that has come. Those that have lost to another's answer take none.
    fn leg_of(&self, request: &Request) -> Option<usize> {
        let at = self.legs.iter().position(|leg| leg.dialog.is_of(&request.headers))?;
        (at == 0 || matches!(self.phase, Phase::Dialling(_))).then_some(at)
    }

    /// The leg of a request of ours.
    fn leg_for(&self, request: &Request) -> Option<usize> {
        let ends = (request.headers.call_id(), request.headers.recipient_tag());
        self.legs.iter().position(|leg| (leg.dialog.call_id(), leg.dialog.remote_tag()) == ends)
    }
}
