//! A request inside a dialog, on one leg.

use std::time::Duration;

use charging::{Cause, Moment};
use ims_types::{Rejection, Timestamp};
use sip_core::header::{FROM, HeaderName, Headers, REASON, TO};
use sip_core::sdp::sdp_in;
use sip_core::{Host, Method, Request, Response, StatusCode, UriBuf};

use super::call::{Call, Stage};
use super::release::cause_of;
use super::session_timer::Refresh;
use super::{AFTERMATH, CallKey, Calls, HIGHEST_CSEQ, Leg, Side};
use crate::privacy;
use crate::proxy::{Hop, Outcome, fetch, keep_on_trail};

/// How long the release of a call that has just been answered waits for the ACK.
pub(super) const ACK_PATIENCE: Duration = Duration::from_secs(32);

pub(crate) struct Passage<'a> {
    calls: &'a Calls,
    pub(crate) id: CallKey,
    pub(crate) sender: Side,
    /// The GRUU that the served user has given as their target.
    pub(crate) gruu: Option<UriBuf>,
    effect: Effect,
    /// Whether the caller may be the one who answers. A callee can take the caller's tag.
    covers_response: bool,
    /// The header that the veil has changed, as the sender wrote it.
    written: Option<(HeaderName, String)>,
}

enum Effect {
    None,
    Refresh(Negotiation),
    /// The callee's tag, the time, and the Reason.
    Bye(Option<String>, Timestamp, Option<String>),
}

/// What an INVITE or UPDATE leaves to its response.
#[derive(Clone, Copy)]
pub(super) struct Negotiation {
    refresh: Refresh,
    awaits_offer: bool,
}

/// What such a response means for the call.
#[derive(Clone, Copy)]
pub(super) enum Terms {
    Unchanged,
    /// The session lasts so many seconds, or has no timer.
    Refreshed(Option<u32>),
    ForbiddenOffer,
}

impl Calls {
    /// Checks a request against its call, and notes what it changes.
    pub(crate) fn follow(
        &self,
        leg: Leg,
        request: &mut Request,
        hop: &Hop<'_>,
    ) -> Result<Passage<'_>, Rejection> {
        let (signer, now) = (&hop.proxy.signer, hop.now());
        let headers = &request.headers;
        let stranger = || {
            Rejection::new(
                StatusCode::CALL_DOES_NOT_EXIST,
                "RFC 3261 §12.2.2",
                "neither tag is the caller's",
            )
        };
        let (id, sender) =
            (CallKey::new(leg, headers, signer), leg.sender(headers, signer).ok_or_else(stranger)?);
        let cseq = if hop.is_own() { headers.cseq()?.number } else { checked_cseq(headers)? };
        let mut passage = Passage {
            calls: self,
            id,
            sender,
            gruu: None,
            effect: Effect::None,
            covers_response: sender == Side::Callee
                || headers.sender_tag() == headers.recipient_tag(),
            written: None,
        };
        let mut table = self.table_of(id);
        let call = table.get_mut(&id).inspect(|call| fetch::<Call>(call));
        call.as_ref().and_then(|call| call.icid.as_deref()).into_iter().for_each(fetch);
        let answer = call.as_ref().and_then(|call| call.answer(sender, &request.headers));
        let stage = call
            .as_ref()
            .map(|call| call.stage)
            .or((leg.run == Some(self.run)).then_some(Stage::Over));
        admit(&request.method, stage, answer.is_some())?;
        match request.method.as_str() {
            "INVITE" | "UPDATE" => {
                passage.effect =
                    Effect::Refresh(self.negotiate(request, stage == Some(Stage::Answered))?)
            }
            "PRACK" => self.rules.media.iter().try_for_each(|media| media.check(request))?,
            "BYE" => {
                let (callee, reason) =
                    (sender.callee_tag(&request.headers), request.headers.get(REASON));
                passage.effect = Effect::Bye(callee.map(Into::into), now, reason.map(Into::into));
            }
            _ => {}
        }
        let Some(call) = call else {
            passage.draw_veil(None, request, hop);
            return Ok(passage);
        };
        match sender {
            Side::Caller => call.caller_cseq = call.caller_cseq.max(cseq),
            Side::Callee => call.to_caller.note_cseq(cseq),
        }
        if let Effect::Refresh(_) = passage.effect {
            call.retarget(sender, sender, &request.headers);
        }
        let served = if leg.side == Side::Caller {
            Some(&call.to_caller)
        } else {
            answer.map(|at| &call.to_callees[at])
        };
        passage.gruu = served
            .map(|dialog| dialog.target())
            .filter(|target| target.as_uri().params().contains("gr"))
            .cloned();
        match (request.method.as_str(), call.deadline) {
            // TS 24.229 §5.2.8.1.2: the ACK goes first.
            ("ACK", Some((_, cause @ (Cause::MediaRefused | Cause::NoBearer)))) => {
                self.release_call(id, call, cause, hop.proxy)
            }
            ("ACK", _) => {}
            ("BYE", _) => {
                keep_on_trail(call);
                call.record.as_deref().into_iter().for_each(keep_on_trail);
            }
            _ => self.hear(id, call, now),
        }
        call.name_icid(&mut request.headers);
        passage.draw_veil(Some(call), request, hop);
        Ok(passage)
    }

    /// Whether the table has `leg` for the dialog of `request`.
    pub(crate) fn has(&self, leg: Leg, request: &Request, hop: &Hop<'_>) -> bool {
        let id = CallKey::new(leg, &request.headers, &hop.proxy.signer);
        self.table_of(id).get(&id).is_some()
    }

    /// Whether the far party of that call has its target at `host`.
    pub(crate) fn has_party_at(
        &self,
        leg: Leg,
        host: Host<'_>,
        request: &Request,
        hop: &Hop<'_>,
    ) -> bool {
        let id = CallKey::new(leg, &request.headers, &hop.proxy.signer);
        let table = self.table_of(id);
        let call = table.get(&id);
        let mut parties = call.into_iter().flat_map(|call| {
            if leg.side == Side::Caller {
                &call.to_callees[..]
            } else {
                std::slice::from_ref(&call.to_caller)
            }
        });
        parties.any(|party| party.target().as_uri().host() == Some(host))
    }

    /// Applies the media policy to an INVITE or UPDATE, and if it `refreshes` the session timer.
    pub(super) fn negotiate(
        &self,
        request: &mut Request,
        refreshes: bool,
    ) -> Result<Negotiation, Rejection> {
        self.rules.media.iter().try_for_each(|media| media.check(request))?;
        let wanted = if refreshes { self.rules.session_expires } else { 0 };
        let awaits_offer = self.rules.media.is_some()
            && request.method == Method::INVITE
            && sdp_in(&request.headers, &request.body).is_none();
        Ok(Negotiation { refresh: Refresh::ask(&mut request.headers, wanted)?, awaits_offer })
    }
}

pub(super) fn checked_cseq(headers: &Headers) -> Result<u32, Rejection> {
    let too_high = || {
        Rejection::new(
            StatusCode::BAD_REQUEST,
            "RFC 3261 §8.1.1.5",
            "CSeq leaves no room for a BYE",
        )
    };
    Some(headers.cseq()?.number).filter(|&number| number <= HIGHEST_CSEQ).ok_or_else(too_high)
}

/// `stage` is `None` for a dialog that is not tracked: no call's, or from before a restart.
fn admit(method: &Method, stage: Option<Stage>, is_answered: bool) -> Result<(), Rejection> {
    let gone =
        |clause, reason| Err(Rejection::new(StatusCode::CALL_DOES_NOT_EXIST, clause, reason));
    match (method.as_str(), stage) {
        ("ACK", _) | (_, None | Some(Stage::Ringing)) => Ok(()),
        (_, Some(Stage::Released(_))) => {
            gone("TS 24.229 §5.4.5.1.3", "the network has released the call")
        }
        (_, Some(Stage::Answered)) if is_answered => Ok(()),
        // RFC 5057 §3: the subscription of a REFER outlasts the call.
        ("NOTIFY" | "SUBSCRIBE", _) => Ok(()),
        _ => gone("TS 24.229 §5.4.5.2", "the dialog has ended"),
    }
}

impl Negotiation {
    pub(super) fn awaits_offer(self) -> bool {
        self.awaits_offer
    }

    pub(super) fn conclude(self, calls: &Calls, response: &mut Response) -> Terms {
        let media = calls
            .rules
            .media
            .as_ref()
            .filter(|_| self.awaits_offer && !response.status().is_failure());
        if media.is_some_and(|media| media.objection(&response.headers, &response.body).is_some()) {
            Terms::ForbiddenOffer
        } else if response.status().is_success() {
            Terms::Refreshed(self.refresh.answered(&mut response.headers))
        } else {
            Terms::Unchanged
        }
    }
}

impl Terms {
    pub(super) fn deadline(
        self,
        former: Option<(Timestamp, Cause)>,
        now: Timestamp,
    ) -> Option<(Timestamp, Cause)> {
        match (self, former) {
            (Self::ForbiddenOffer, _) | (Self::Refreshed(_), Some((_, Cause::MediaRefused))) => {
                Some((now + ACK_PATIENCE, Cause::MediaRefused))
            }
            (_, Some((_, Cause::NoBearer))) => former,
            (Self::Refreshed(seconds), _) => {
                seconds.map(|seconds| (now.after_seconds(seconds), Cause::SessionExpired))
            }
            (Self::Unchanged, _) => former,
        }
    }
}

impl Passage<'_> {
    /// To be given each response.
    pub(crate) fn note(&self, response: &mut Response, hop: &Hop<'_>) {
        if let Effect::Refresh(negotiation) = self.effect {
            let terms = negotiation.conclude(self.calls, response);
            if let Some(call) = self.calls.table_of(self.id).get_mut(&self.id) {
                if response.status().is_success() {
                    call.retarget(self.sender, self.sender.other(), &response.headers);
                }
                if call.stage == Stage::Answered {
                    if let (true, Ok(cseq)) =
                        (response.status().is_success(), response.headers.cseq())
                    {
                        self.calls.report(call, Moment::Modified(cseq.method.as_str()), hop.now());
                    }
                    call.deadline = terms.deadline(call.deadline, hop.now());
                    self.calls.hear(self.id, call, hop.now());
                }
            }
        }
        if let Some((name, written)) = &self.written {
            response.headers.set(*name, written);
            if self.covers_response {
                self.id.leg.veil.cover(&mut response.headers, &self.contact(hop));
            }
        }
    }

    /// Ends the dialog of a BYE, unless that is refused for what it says (RFC 3261 §15.1.1).
    pub(crate) fn conclude(&self, outcome: &Outcome, hop: &Hop<'_>) {
        let is_refused = |response: &Response| {
            matches!(response.status().as_u16(), 300..500)
                && !matches!(response.status().as_u16(), 408 | 480 | 481)
        };
        let Effect::Bye(callee, sent_at, reason) = &self.effect else { return };
        let mut table = self.calls.table_of(self.id);
        let call = table.get_mut(&self.id).filter(|call| call.stage == Stage::Answered);
        let Some(call) = call.filter(|_| !outcome.iter().flatten().any(is_refused)) else { return };
        let hung_up =
            if self.sender == Side::Caller { Cause::CallerHungUp } else { Cause::CalleeHungUp };
        let cause =
            reason.as_deref().filter(|_| hop.is_own()).and_then(cause_of).unwrap_or(hung_up);
        // A BYE can be made to fail, so as to close the record and keep the call. So the leg with
        // the record sends one of its own, for which the others stay.
        let is_heard = |response: &Response| matches!(response.status().as_u16(), 200..300 | 481);
        if !hop.is_own() && !outcome.iter().flatten().any(is_heard) {
            if call.record.is_none() && call.to_callees.len() == 1 {
                call.deadline = Some((hop.now() + AFTERMATH, cause));
                return self.calls.hear(self.id, call, hop.now());
            }
            let is_lost = |party, bye: &Request| {
                party != self.sender && self.sender.callee_tag(&bye.headers) == callee.as_deref()
            };
            self.calls.send_byes(self.id, call, cause, is_lost, hop.proxy);
        }
        call.to_callees.retain(|dialog| dialog.remote_tag() != callee.as_deref());
        if call.to_callees.is_empty() {
            self.calls.write_record(call, *sent_at, StatusCode::OK, cause, reason.as_deref());
            self.calls.forget(&mut table, self.id);
        } else {
            self.calls.save(self.id, call);
        }
    }

    /// Hides the caller from the callee, and shows the caller what it expects to see.
    fn draw_veil(&mut self, call: Option<&Call>, request: &mut Request, hop: &Hop<'_>) {
        if self.id.leg.veil.is_open() {
            return;
        }
        let (headers, name) =
            (&mut request.headers, if self.sender == Side::Caller { FROM } else { TO });
        self.written = headers.get(name).map(|line| (name, line.into()));
        if self.sender == Side::Caller {
            self.id.leg.veil.cover_request(headers, &self.contact(hop));
        } else if let Some(call) = call {
            headers.set(TO, call.to_caller.remote());
            request.uri = call.to_caller.target().clone();
        }
    }

    fn contact(&self, hop: &Hop<'_>) -> String {
        if self.id.leg.is_of_call() { privacy::contact(&hop.proxy.sites) } else { String::new() }
    }
}
