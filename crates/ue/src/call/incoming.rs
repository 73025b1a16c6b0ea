//! A call that comes in, up to our answer (TS 24.229 §5.1.4, RFC 3262 §3).

use ims_types::header::P_MEDIA_AUTHORIZATION;
use sip_core::header::{ACCEPT, FROM, RACK, RECORD_ROUTE, REQUIRE, RSEQ, TO};
use sip_core::sdp::{SDP, sdp_in};
use sip_core::{Dialog, StatusCode};

use super::description::Description;
use super::leg::{Leg, allows_preconditions, offers};
use super::session::Session;
use super::{Call, CallId, Phase};
use crate::agent::{Agent, Incoming, Persona, asserted_in};
use crate::failure::excerpt;
use crate::{Event, Failure, Party, Step};

pub(super) struct Offered {
    pub(super) invite: Incoming,
    /// The offer in it, until that is answered.
    offer: Option<Description>,
    has_preconditions: bool,
    /// How far the user has gone.
    consent: Consent,
    has_alerted: bool,
}

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
enum Consent {
    None,
    Ring,
    Answer,
}

impl Call {
    /// Takes an initial INVITE, or refuses it.
    pub(crate) fn receive(
        id: CallId,
        invite: Incoming,
        persona: Persona,
        agent: &mut Agent,
    ) -> Option<Self> {
        let (headers, ip) = (&invite.request.headers, agent.way.local.ip());
        let sdp = sdp_in(headers, &invite.request.body);
        if sdp.is_none() && !invite.request.body.is_empty() {
            agent.answer_with(&invite, StatusCode::UNSUPPORTED_MEDIA_TYPE, ACCEPT, SDP);
            return None;
        }
        let local = invite.response(StatusCode::OK).headers.get(TO).unwrap_or_default().to_owned();
        let dialog = Dialog::of_request(headers, &local)
            .map_err(|fault| (fault.status(), fault.to_string()));
        let offer = sdp.map(|sdp| {
            Description::read(&sdp, ip).map_err(|fault| (StatusCode::NOT_ACCEPTABLE_HERE, fault))
        });
        let (dialog, offer) = match dialog.and_then(|dialog| Ok((dialog, offer.transpose()?))) {
            Ok(both) => both,
            Err((status, fault)) => {
                agent.refuse(&invite, status, &fault);
                agent.tell(Event::Setback(Failure::new(
                    Step::Offer,
                    format_args!("the UE has answered {status}, since {fault}"),
                )));
                return None;
            }
        };
        agent.answer(&invite, StatusCode::TRYING);
        agent.tell(Event::Incoming { call: id, from: asserted_in(headers, FROM) });
        if let Some(token) = headers.get(P_MEDIA_AUTHORIZATION) {
            agent.tell(Event::MediaAuthorized(id, excerpt(token)));
        }
        let has_preconditions = allows_preconditions(headers, agent) && offers(headers, "100rel");
        let offered = Offered {
            invite,
            offer,
            has_preconditions,
            consent: Consent::None,
            has_alerted: false,
        };
        let leg = Leg::new(dialog, Session::new((ip, 0).into(), false));
        Some(Self {
            legs: vec![leg],
            ..Self::new(id, persona, Phase::Offered(offered.into()), agent)
        })
    }

    pub(crate) fn ring(&mut self, media_port: u16) {
        if let Phase::Offered(offered) = &mut self.phase
            && offered.consent == Consent::None
        {
            offered.consent = Consent::Ring;
            self.legs[0].session.local.set_port(media_port);
        }
    }

    /// Says whether the call is one that rings.
    pub(crate) fn accept(&mut self) -> bool {
        let Phase::Offered(offered) = &mut self.phase else { return false };
        offered.consent =
            if offered.consent == Consent::None { Consent::None } else { Consent::Answer };
        offered.consent == Consent::Answer
    }

    /// Says whether the call was still to be answered.
    pub(crate) fn reject(
        &mut self,
        status: StatusCode,
        how: Result<Party, Failure>,
        agent: &mut Agent,
    ) -> bool {
        let Phase::Offered(offered) = &self.phase else { return false };
        agent.answer(&offered.invite, status);
        self.end(how, agent);
        true
    }

    /// Our tag, if `cancel` is for this call and comes in time.
    pub(crate) fn tag_of_invite(&self, cancel: &Incoming) -> Option<String> {
        let Phase::Offered(offered) = &self.phase else { return None };
        offered.invite.is_cancelled_by(cancel).then(|| offered.invite.tag.clone())
    }

    /// Sends each response that the user's consent and the preconditions allow.
    pub(super) fn progress(&mut self, agent: &mut Agent) {
        while let Phase::Offered(offered) = &mut self.phase
            && let leg = &mut self.legs[0]
            && let Some(status) = offered.next_status(leg)
        {
            let (invite, mut response) = (&offered.invite, offered.invite.response(status));
            response.headers.set_lines(RECORD_ROUTE, invite.request.headers.lines(RECORD_ROUTE));
            self.persona.sign(&mut response.headers);
            self.persona.ask_for_privacy(&mut response.headers);
            offered.has_alerted |= status == StatusCode::RINGING;
            if status == StatusCode::RINGING && !invite.request.headers.has_token(REQUIRE, "100rel")
            {
                agent.respond(invite, response);
                continue;
            }
            // The first response that is reliable has our side of the first exchange.
            if let Some(offer) = offered.offer.take() {
                response.body =
                    leg.session.answer(offer, offered.has_preconditions, &mut response.headers);
            } else if !leg.session.has_begun() {
                response.body = leg.session.offer(&mut response.headers);
            }
            if !status.is_final() {
                let rseq = *leg
                    .rseq
                    .insert(leg.rseq.map_or(rand::random_range(1..1 << 30), |last| last + 1));
                response.headers.append(REQUIRE, "100rel");
                response.headers.append(RSEQ, rseq);
            }
            leg.respond_reliably(invite, response, agent);
            if status.is_final() {
                let with = asserted_in(&invite.request.headers, FROM);
                (self.phase, self.deadline) = (Phase::Answering(with), None);
            }
        }
    }

    pub(super) fn take_prack(&mut self, prack: &Incoming, agent: &mut Agent) {
        let (leg, request) = (&mut self.legs[0], &prack.request);
        let acknowledged: Vec<_> =
            request.headers.get(RACK).unwrap_or_default().split_whitespace().collect();
        let numbers =
            acknowledged.iter().take(2).map(|number| number.parse().ok()).collect::<Vec<_>>();
        let matched = leg.unacknowledged.take_if(|own| {
            !own.response.status().is_final() && numbers == [leg.rseq, Some(own.invite.cseq())]
        });
        if matched.is_none() {
            return agent.refuse(
                prack,
                StatusCode::CALL_DOES_NOT_EXIST,
                "RAck names no response that awaits it",
            );
        }
        if !leg.session.is_offering {
            return leg.take_offer(prack, &self.persona, agent);
        }
        agent.answer(prack, StatusCode::OK);
        if let Err(fault) = leg.session.take_answer(sdp_in(&request.headers, &request.body)) {
            self.reject(
                StatusCode::NOT_ACCEPTABLE_HERE,
                Err(Failure::new(Step::Call, fault)),
                agent,
            );
        }
    }

    pub(super) fn take_ack(&mut self, ack: &Incoming, agent: &mut Agent) {
        let (leg, request) = (&mut self.legs[0], &ack.request);
        let matched = leg
            .unacknowledged
            .take_if(|own| own.response.status().is_final() && own.invite.cseq() == ack.cseq());
        if matched.is_none() {
            return;
        }
        let sdp = sdp_in(&request.headers, &request.body);
        let agreement = if leg.session.is_offering { leg.session.take_answer(sdp) } else { Ok(()) };
        let with = self.confirm();
        match (agreement, with) {
            (Err(fault), _) => self.hang_up(Err(Failure::new(Step::Call, fault)), agent),
            (Ok(()), Some(with)) if self.ending.is_none() => {
                self.show_media(agent);
                agent.tell(Event::Answered { call: self.id, with });
            }
            (Ok(()), _) => {}
        }
    }

    /// A response has never been acknowledged.
    pub(super) fn miss_acknowledgement(&mut self, agent: &mut Agent) {
        let way = if self.persona.has_gruu { "the GRUU in our Contact" } else { "our Contact" };
        let failure = |what| {
            Err(Failure::new(
                Step::Call,
                format_args!("{what}; the network may not route requests in the dialog to {way}"),
            ))
        };
        if !self.reject(
            StatusCode::SERVER_INTERNAL_ERROR,
            failure("no PRACK has come for our provisional response"),
            agent,
        ) {
            self.confirm();
            self.hang_up(failure("no ACK has come for our 200"), agent);
        }
    }

    /// The call has rung for too long.
    pub(super) fn miss_answer(&mut self, agent: &mut Agent) {
        let (status, cause) = match self.legs[0].session.is_reserved() {
            true => (StatusCode::TEMPORARILY_UNAVAILABLE, "it was not answered in time"),
            false => {
                (StatusCode::PRECONDITION_FAILURE, "the caller has never confirmed its resources")
            }
        };
        self.reject(status, Err(Failure::new(Step::Call, cause)), agent);
    }

    /// Returns the caller, if it is this that confirms the call.
    fn confirm(&mut self) -> Option<sip_core::UriBuf> {
        let Phase::Answering(with) = &self.phase else { return None };
        let with = with.clone();
        self.phase = Phase::Confirmed;
        Some(with)
    }
}

impl Offered {
    fn next_status(&self, leg: &Leg) -> Option<StatusCode> {
        let awaits_resources =
            |offer: &Description| self.has_preconditions && offer.is_reserved == Some(false);
        match self.consent {
            Consent::None => None,
            _ if leg.unacknowledged.is_some() || !leg.session.is_reserved() => None,
            _ if self.offer.as_ref().is_some_and(awaits_resources) => {
                Some(StatusCode::SESSION_PROGRESS)
            }
            _ if !self.has_alerted => Some(StatusCode::RINGING),
            Consent::Answer => Some(StatusCode::OK),
            Consent::Ring => None,
        }
    }
}
