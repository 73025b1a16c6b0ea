//! A call that we make, up to its answer (TS 24.229 §5.1.3, RFC 3262 §4, RFC 3261 §13.2.2).

use std::net::SocketAddr;

use ims_types::IMS_XML;
use ims_types::header::P_MEDIA_AUTHORIZATION;
use sip_core::header::{
    ACCEPT, ALLOW, HeaderName, RACK, REQUIRE, RSEQ, SUPPORTED, TO, delta_seconds,
};
use sip_core::sdp::{SDP, sdp_in};
use sip_core::{Dialog, Method, Request, Response, StatusCode, UriBuf};

use super::leg::{Change, Leg};
use super::session::Session;
use super::{Call, CallId, Phase};
use crate::agent::{Agent, METHODS, Outcome, Owner, Persona, Silence, asserted_in};
use crate::failure::excerpt;
use crate::{Event, Failure, Fallback, Step, Target};

const MAX_EARLY_DIALOGS: usize = 16;
const P_PREFERRED_SERVICE: HeaderName = HeaderName::new("P-Preferred-Service");
const MMTEL: &str = "urn:urn-7:3gpp-service.ims.icsi.mmtel";

pub(super) struct Dialling {
    /// What each early dialog starts from.
    session: Session,
    has_rung: bool,
    is_cancelled: bool,
}

impl Call {
    /// Makes a call and its INVITE, which is yet to be sent.
    pub(crate) fn dial(
        id: CallId,
        target: &Target,
        media_port: u16,
        agent: &mut Agent,
    ) -> Result<(Self, Request), Failure> {
        let (persona, uri, is_emergency) = address(target, agent)?;
        let mut invite = agent.initial_request(Method::INVITE, uri, &persona);
        let headers = &mut invite.headers;
        headers.append(SUPPORTED, "100rel, 199");
        persona.sign(headers);
        headers.append(ALLOW, METHODS);
        headers.append(ACCEPT, format_args!("{SDP}, {IMS_XML}"));
        headers.set_lines(P_PREFERRED_SERVICE, (!is_emergency).then_some(MMTEL));
        let local = SocketAddr::new(agent.way.local.ip(), media_port);
        let mut session = Session::new(local, agent.settings.preconditions);
        invite.body = session.offer(headers);
        if let Some(location) = agent.settings.location.filter(|_| is_emergency) {
            location.attach(&mut invite);
        }
        if persona.identity.is_none() {
            agent.way.exempt_call = Some(invite.headers.call_id().into());
        }
        let phase =
            Phase::Dialling(Dialling { session, has_rung: false, is_cancelled: false }.into());
        Ok((Self { is_caller: true, ..Self::new(id, persona, phase, agent) }, invite))
    }

    /// Cancels the INVITE as soon as that may be done (RFC 3261 §9.1).
    pub(super) fn cancel(&mut self, agent: &mut Agent) {
        if let Phase::Dialling(dialling) = &mut self.phase
            && !dialling.is_cancelled
        {
            dialling.is_cancelled = agent.cancel(Owner::Call(self.id));
        }
    }

    /// The outcome of the initial INVITE.
    pub(super) fn take_progress(&mut self, outcome: &Outcome, agent: &mut Agent) {
        match &outcome.result {
            Ok(response) if response.status().is_success() => self.take_success(response, agent),
            Ok(_) if outcome.status() < Some(StatusCode::OK) && self.ending.is_some() => {
                self.cancel(agent)
            }
            Ok(response) if !response.status().is_final() => self.take_provisional(response, agent),
            _ => {
                self.verdict = Some(outcome.status().unwrap_or(StatusCode::REQUEST_TIMEOUT));
                // That it has rung for too long is beside the point if nothing ever came.
                self.ending
                    .take_if(|why| why.is_err() && matches!(outcome.result, Err(Silence::Total)));
                self.end(Err(agent.diagnose(Step::Call, outcome)), agent);
            }
        }
    }

    fn take_provisional(&mut self, response: &Response, agent: &mut Agent) {
        let (Phase::Dialling(dialling), headers) = (&mut self.phase, &response.headers) else {
            return;
        };
        if response.status() == StatusCode::RINGING
            && !std::mem::replace(&mut dialling.has_rung, true)
        {
            agent.tell(Event::Ringing(self.id));
        }
        let Some(tag) = headers.recipient_tag().filter(|_| response.status() != StatusCode::TRYING)
        else {
            return;
        };
        let known = self.legs.iter().position(|leg| leg.dialog.remote_tag() == Some(tag));
        let leg = match (known, Dialog::of_response(response, 0)) {
            (Some(at), _) if response.status() == StatusCode::EARLY_DIALOG_TERMINATED => {
                return drop(self.legs.remove(at));
            }
            (Some(at), _) => &mut self.legs[at],
            (None, Ok(dialog)) if self.legs.len() < MAX_EARLY_DIALOGS => {
                self.legs.push_mut(Leg::new(dialog, dialling.session.clone()))
            }
            (None, _) => return,
        };
        let rseq = headers
            .get(RSEQ)
            .and_then(delta_seconds)
            .filter(|_| headers.has_token(REQUIRE, "100rel"));
        let is_next = |&rseq: &u32| leg.rseq.is_none_or(|last| last.checked_add(1) == Some(rseq));
        let Some(rseq) = rseq.filter(is_next) else { return };
        leg.rseq = Some(rseq);
        let mut prack = leg.request(Method::PRACK);
        let cseq = headers.cseq().map_or(0, |cseq| cseq.number);
        prack.headers.append(RACK, format_args!("{rseq} {cseq} INVITE"));
        agent.send(prack, Owner::Call(self.id));

        let sdp = sdp_in(headers, &response.body).filter(|_| leg.session.stream().is_none());
        match sdp.map(|sdp| leg.session.take_answer(Some(sdp))) {
            Some(Ok(())) => self.pass_token(response, agent),
            Some(Err(fault)) => {
                self.hang_up(Err(Failure::new(Step::Call, fault).answered(response)), agent)
            }
            None => {}
        }
    }

    /// A PRACK has had its answer, so an UPDATE may follow.
    pub(super) fn take_prack_answer(&mut self, at: usize, agent: &Agent) {
        let leg = &mut self.legs[at];
        if leg.session.owes_confirmation() && matches!(self.phase, Phase::Dialling(_)) {
            leg.want(Change::Confirm, agent.now);
        }
    }

    fn take_success(&mut self, response: &Response, agent: &mut Agent) {
        let tag = response.headers.recipient_tag();
        let early = self
            .legs
            .iter()
            .position(|leg| leg.dialog.remote_tag() == tag)
            .map(|at| self.legs.remove(at));
        let Phase::Dialling(dialling) = &self.phase else {
            return dismiss(response, early.map_or(0, |leg| leg.cseq), agent);
        };
        // RFC 3261 §13.2.2.4: the 2xx has the last word on the route.
        let mut dialog = match Dialog::of_response(response, 0) {
            Ok(dialog) => dialog,
            Err(fault) => {
                let cause = format_args!("the answer cannot be acknowledged, since {fault}");
                return self.end(Err(Failure::new(Step::Call, cause).answered(response)), agent);
            }
        };
        let mut leg = early.unwrap_or_else(|| Leg::new(dialog.clone(), dialling.session.clone()));
        dialog.note_cseq(leg.cseq);
        (leg.dialog, leg.wish) = (dialog, None);
        leg.acknowledge(response, agent);
        let sdp = sdp_in(&response.headers, &response.body);
        let agreement =
            if leg.session.stream().is_none() { leg.session.take_answer(sdp) } else { Ok(()) };
        self.legs.insert(0, leg);
        (self.phase, self.deadline, self.verdict) =
            (Phase::Confirmed, None, Some(response.status()));
        match agreement {
            Err(fault) => {
                self.hang_up(Err(Failure::new(Step::Call, fault).answered(response)), agent)
            }
            Ok(()) if self.ending.is_some() => {}
            Ok(()) => {
                self.pass_token(response, agent);
                self.show_media(agent);
                agent.tell(Event::Answered {
                    call: self.id,
                    with: asserted_in(&response.headers, TO),
                });
            }
        }
    }

    fn pass_token(&self, response: &Response, agent: &mut Agent) {
        if let Some(token) = response.headers.get(P_MEDIA_AUTHORIZATION) {
            agent.tell(Event::MediaAuthorized(self.id, excerpt(token)));
        }
    }
}

/// RFC 3261 §13.2.2.4: acknowledges an answer that has come too late, and hangs up on it.
pub(crate) fn dismiss(success: &Response, last_cseq: u32, agent: &mut Agent) {
    let Ok(mut dialog) = Dialog::of_response(success, 0) else { return };
    agent.acknowledge(success, dialog.clone().request(Method::ACK));
    dialog.note_cseq(last_cseq);
    agent.send(dialog.request(Method::BYE), Owner::Nobody);
}

/// As whom we call, the Request-URI, and whether it is an emergency (§5.1.6.8).
fn address(target: &Target, agent: &Agent) -> Result<(Persona, UriBuf, bool), Failure> {
    let settings = &agent.settings;
    let service = settings
        .identities
        .uri_of(&target.address)
        .and_then(|uri| settings.emergency_service(uri.as_uri()));
    match service {
        Some(_) if settings.emergency_over_cs => {
            Err(Failure::new(Step::Call, Fallback::of_emergency())
                .falling_back(Fallback::of_emergency()))
        }
        Some(urn) if agent.bindings.is_empty() => Ok((agent.unregistered_persona(), urn, true)),
        Some(urn) => Ok((agent.address(target, Step::Call)?.0, urn, true)),
        None if settings.is_emergency => {
            Err(Failure::new(Step::Call, "an emergency registration serves only emergency calls"))
        }
        None => agent.address(target, Step::Call).map(|(persona, uri)| (persona, uri, false)),
    }
}
