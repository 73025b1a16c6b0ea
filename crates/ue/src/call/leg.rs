//! One dialog of a call, early or confirmed: what either side does to change its session.

use std::time::{Duration, Instant};

use sip_core::header::{ALLOW, Headers, REQUIRE, RETRY_AFTER, SUPPORTED};
use sip_core::sdp::sdp_in;
use sip_core::{Dialog, Method, Request, Response, StatusCode};

use super::description::Description;
use super::session::Session;
use crate::agent::{Agent, Incoming, METHODS, Outcome, Owner, Persona};

/// RFC 3261 §14.1 asks for one more try after a 491. Both ends may be as stubborn as we are.
const MOST_COLLISIONS: u8 = 3;

pub(super) struct Leg {
    pub(super) dialog: Dialog,
    pub(super) session: Session,
    /// Our last CSeq.
    pub(super) cseq: u32,
    /// The RSeq of the last reliable provisional response, whichever side sends them.
    pub(super) rseq: Option<u32>,
    /// Our response that awaits its PRACK or ACK.
    pub(super) unacknowledged: Option<Box<Repetition>>,
    /// The offer that we want to make next, and the one that is under way.
    pub(super) wish: Option<Wish>,
    pending: Option<Wish>,
}

/// A response that is sent until it is acknowledged (RFC 3261 §13.3.1.4, RFC 3262 §3).
pub(super) struct Repetition {
    pub(super) invite: Incoming,
    pub(super) response: Response,
    interval: Duration,
    next: Instant,
    give_up: Instant,
}

#[derive(Clone, Copy)]
pub(super) struct Wish {
    change: Change,
    not_before: Instant,
    collisions: u8,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Change {
    /// An UPDATE says that our resources are there.
    Confirm,
    /// A re-INVITE puts the call on hold, or takes it off.
    Hold(bool),
}

/// What has come of an offer of ours.
pub(super) enum Verdict {
    Accepted(Change),
    /// It has crossed another, and will be made again.
    Open,
    Refused,
    /// Its answer has this fault.
    Unusable(String),
}

impl Leg {
    pub(super) fn new(dialog: Dialog, session: Session) -> Self {
        Self {
            dialog,
            session,
            cseq: 0,
            rseq: None,
            unacknowledged: None,
            wish: None,
            pending: None,
        }
    }

    pub(super) fn request(&mut self, method: Method) -> Request {
        let request = self.dialog.request(method);
        self.cseq = request.headers.cseq().map_or(self.cseq, |cseq| cseq.number);
        request
    }

    pub(super) fn acknowledge(&self, success: &Response, agent: &mut Agent) {
        agent.acknowledge(success, self.dialog.clone().request(Method::ACK));
    }

    pub(super) fn want(&mut self, change: Change, now: Instant) {
        self.wish = Some(Wish { change, not_before: now, collisions: 0 });
    }

    /// Makes the offer that is wished for, once no other is under way (RFC 3264 §4).
    pub(super) fn pursue(&mut self, persona: &Persona, owner: Owner, agent: &mut Agent) {
        let is_free = self.is_free();
        let Some(wish) = self.wish.take_if(|wish| is_free && wish.not_before <= agent.now) else {
            return;
        };
        let mut request = self.request(if wish.change == Change::Confirm {
            Method::UPDATE
        } else {
            Method::INVITE
        });
        persona.sign(&mut request.headers);
        let is_holding = self.session.is_holding;
        self.session.is_holding =
            if let Change::Hold(holds) = wish.change { holds } else { is_holding };
        request.body = self.session.offer(&mut request.headers);
        (self.session.is_holding, self.pending) = (is_holding, Some(wish));
        agent.send(request, owner);
    }

    /// Takes the outcome of such an offer.
    pub(super) fn take_verdict(
        &mut self,
        outcome: &Outcome,
        is_caller: bool,
        agent: &mut Agent,
    ) -> Verdict {
        let Some(wish) = self.pending.take() else { return Verdict::Open };
        self.session.is_offering = false;
        if let Some(response) = outcome.success() {
            self.dialog.refresh_target(&response.headers);
            if let Change::Hold(holds) = wish.change {
                self.acknowledge(response, agent);
                self.session.is_holding = holds;
            }
            return self
                .session
                .take_answer(sdp_in(&response.headers, &response.body))
                .map_or_else(Verdict::Unusable, |()| Verdict::Accepted(wish.change));
        }
        let retry_after =
            outcome.result.as_ref().ok().and_then(|response| response.headers.retry_after());
        let pause = match (outcome.status(), retry_after) {
            _ if wish.collisions == MOST_COLLISIONS => return Verdict::Refused,
            (Some(StatusCode::REQUEST_PENDING), _) => {
                Duration::from_millis(rand::random_range(if is_caller {
                    2100..4000
                } else {
                    0..2000
                }))
            }
            (Some(StatusCode::SERVER_INTERNAL_ERROR), Some(seconds @ ..=10)) => {
                Duration::from_secs(seconds.into())
            }
            _ => return Verdict::Refused,
        };
        self.wish.get_or_insert(Wish {
            not_before: agent.now + pause,
            collisions: wish.collisions + 1,
            ..wish
        });
        Verdict::Open
    }

    /// Answers a re-INVITE, an UPDATE, or the offer in a PRACK (RFC 3261 §14.2, RFC 3311 §5.2).
    pub(super) fn take_offer(&mut self, incoming: &Incoming, persona: &Persona, agent: &mut Agent) {
        let request = &incoming.request;
        let (sdp, is_invite) =
            (sdp_in(&request.headers, &request.body), request.method == Method::INVITE);
        if (is_invite || sdp.is_some()) && self.session.is_offering {
            return agent.answer(incoming, StatusCode::REQUEST_PENDING);
        }
        if sdp.is_some() && !self.session.has_begun() {
            return ask_to_wait(incoming, agent);
        }
        let mut response = incoming.response(StatusCode::OK);
        match sdp.map(|sdp| Description::read(&sdp, self.session.local.ip())) {
            Some(Err(fault)) => {
                return agent.refuse(incoming, StatusCode::NOT_ACCEPTABLE_HERE, &fault);
            }
            Some(Ok(offer)) => {
                let has_preconditions =
                    allows_preconditions(&request.headers, agent) || !self.session.is_reserved();
                response.body =
                    self.session.answer(offer, has_preconditions, &mut response.headers);
            }
            None if is_invite => response.body = self.session.offer(&mut response.headers),
            None => {}
        }
        if request.method != Method::PRACK {
            self.dialog.refresh_target(&request.headers);
            persona.sign(&mut response.headers);
        }
        match is_invite {
            true => self.respond_reliably(incoming, response, agent),
            false => agent.respond(incoming, response),
        }
    }

    pub(super) fn respond_reliably(
        &mut self,
        invite: &Incoming,
        mut response: Response,
        agent: &mut Agent,
    ) {
        response.headers.set(ALLOW, METHODS);
        agent.respond(invite, response.clone());
        let (timers, invite) = (agent.settings.timers, invite.clone());
        let (next, give_up) = (agent.now + timers.t1, agent.now + timers.timeout());
        self.unacknowledged =
            Some(Box::new(Repetition { invite, response, interval: timers.t1, next, give_up }));
    }

    /// Repeats the response that is due. Says whether it is time to give up on it.
    pub(super) fn repeat(&mut self, agent: &mut Agent) -> bool {
        if self.unacknowledged.take_if(|own| own.give_up <= agent.now).is_some() {
            return true;
        }
        if let Some(own) = self.unacknowledged.as_mut().filter(|own| own.next <= agent.now) {
            let longest = if own.response.status().is_final() {
                agent.settings.timers.t2
            } else {
                Duration::MAX
            };
            own.interval = (2 * own.interval).min(longest);
            own.next = agent.now + own.interval;
            agent.respond(&own.invite, own.response.clone());
        }
        false
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let repetition = self.unacknowledged.as_ref().map(|own| own.next.min(own.give_up));
        repetition.or(self.wish.filter(|_| self.is_free()).map(|wish| wish.not_before))
    }

    fn is_free(&self) -> bool {
        !self.session.is_offering && self.unacknowledged.is_none()
    }
}

/// TS 24.229 §5.1.4.1.
pub(super) fn allows_preconditions(headers: &Headers, agent: &Agent) -> bool {
    agent.settings.preconditions && offers(headers, "precondition")
}

pub(super) fn offers(headers: &Headers, extension: &str) -> bool {
    [SUPPORTED, REQUIRE].into_iter().any(|name| headers.has_token(name, extension))
}

/// RFC 3261 §14.2: the request has come before we are done with an earlier one.
pub(super) fn ask_to_wait(incoming: &Incoming, agent: &mut Agent) {
    let seconds = rand::random_range(0..=10).to_string();
    agent.answer_with(incoming, StatusCode::SERVER_INTERNAL_ERROR, RETRY_AFTER, &seconds);
}
