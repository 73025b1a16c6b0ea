//! An initial request on one leg, from its arrival to its last response.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use charging::{CallRecord, Cause, Function, Moment};
use ims_types::header::P_ASSERTED_IDENTITY;
use ims_types::{ChargingVector, Rejection, Trouble};
use parking_lot::Mutex;
use sip_core::header::{CONTACT, Headers, REASON, RECORD_ROUTE, TO, WARNING};
use sip_core::{Dialog, Method, ParseError, Request, Response, StatusCode};
use smallvec::SmallVec;

use super::call::{Call, Near, Stage};
use super::passage::{Negotiation, checked_cseq};
use super::{BUDGET, CallKey, Calls, Leg, Side};

use crate::proxy::{Cancellation, Hop, Outcome, Upstream, keep_on_trail};
use crate::seal::Seal;
use crate::settings::RoleKind;

/// What a call holds besides its dialogs.
const OVERHEAD: usize = 768;
const LARGEST_DIALOG: usize = 8192;
const MAX_ANSWERS: usize = 8;

/// What a role knows of a new leg.
pub(crate) struct Opening<'a> {
    pub(crate) leg: Leg,
    pub(crate) near: Near,
    /// Set if this leg is to keep the call's record.
    pub(crate) claim: Option<Claim<'a>>,
}

/// The right to record an INVITE. That of a caller's leg keeps the callee's from recording it too.
pub(crate) struct Claim<'a>(&'a Calls, Option<Seal>);

/// Stands between a role and what it forwards to. It follows the responses to an INVITE, lets the
/// network cancel that, and applies the role's edit to the responses of any request.
pub(crate) struct Setup<'a, F> {
    parent: &'a Hop<'a>,
    edit: F,
    invite: Option<Invite<'a>>,
}

struct Invite<'a> {
    calls: &'a Calls,
    id: CallKey,
    stop: Arc<Cancellation>,
    negotiation: Negotiation,
    /// The entries of Record-Route up to ours.
    behind: usize,
    /// The answers so far, so that a copy of one does not revive a dialog that has ended.
    answers: Mutex<SmallVec<[Seal; 1]>>,
    has_rung: AtomicBool,
    _claim: Option<Claim<'a>>,
}

impl Calls {
    /// The right to record an INVITE, unless `side` is the callee's and the caller's leg has it.
    pub(crate) fn claim(&self, side: Side, request: &Request, hop: &Hop<'_>) -> Option<Claim<'_>> {
        if request.method != Method::INVITE {
            return None;
        }
        let icid = ChargingVector::of(&request.headers).map_or("", |vector| vector.icid);
        let key =
            hop.proxy.signer.seal("record").text(icid).text(request.headers.call_id()).finish();
        if side == Side::Callee {
            return (!self.recorded.contains_key(&key)).then_some(Claim(self, None));
        }
        *self.recorded.entry(key).or_default() += 1;
        Some(Claim(self, Some(key)))
    }

    /// Begins a leg. The next entry that the request gets in Record-Route must be its own.
    pub(crate) fn set_up<'a, F: Fn(&mut Response) + Sync>(
        &'a self,
        opening: Option<Opening<'a>>,
        request: &mut Request,
        hop: &'a Hop<'a>,
        edit: F,
    ) -> Result<Setup<'a, F>, Rejection> {
        let opening = opening.filter(|_| request.method == Method::INVITE);
        let invite = opening.map(|opening| self.track(opening, request, hop)).transpose()?;
        Ok(Setup { parent: hop, edit, invite })
    }

    fn track<'a>(
        &'a self,
        Opening { leg, near, claim }: Opening<'a>,
        invite: &mut Request,
        hop: &Hop<'_>,
    ) -> Result<Invite<'a>, Rejection> {
        let negotiation = self.negotiate(invite, true);
        let (id, headers) =
            (CallKey::new(leg, &invite.headers, &hop.proxy.signer), &invite.headers);
        let to_caller = Dialog::of_request(headers, "")
            .or_else(|_| Dialog::of_request(&with_contact(headers.clone()), ""))?;

        let (vector, stop) = (ChargingVector::of(headers), Arc::<Cancellation>::default());
        let mut call = Box::new(Call {
            near,
            icid: vector.map(|vector| vector.icid.into()),
            size: 2 * (to_caller.size() + vector.map_or(0, |vector| vector.icid.len()))
                + invite.uri.as_uri().as_str().len()
                + OVERHEAD,
            to_caller,
            to_callees: SmallVec::new(),
            caller_cseq: 0,
            stage: Stage::Ringing,
            stop: Some(stop.clone()),
            deadline: None,
            due: None,
            is_saved: false,
            record: claim.is_some().then(|| record_of(invite, self.role, leg.side, hop)),
        });

        let mut table = self.table_of(id);
        let admitted = match table.get(&id) {
            // It could hide the other from a release.
            Some(_) => Err(Rejection::new(
                StatusCode::LOOP_DETECTED,
                "RFC 3261 §8.2.2.2",
                "a call with this Call-ID and From tag is under way",
            )),
            None if self.size.load(Ordering::Relaxed) >= BUDGET => Err(Rejection::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "RFC 3261 §21.5.4",
                "too many calls are under way",
            )
            .for_now()),
            None if call.to_caller.size() > LARGEST_DIALOG => Err(Rejection::new(
                StatusCode::MESSAGE_TOO_LARGE,
                "RFC 3261 §21.5.7",
                "From, To, Call-ID, Contact and Record-Route are over 8 KiB together",
            )),
            None => checked_cseq(headers).and(negotiation),
        };
        let negotiation =
            admitted.inspect_err(|rejection| self.fail(&mut call, Err(rejection), false, hop))?;
        keep_on_trail(&*call);
        call.texts().for_each(keep_on_trail);
        call.record.as_deref().into_iter().for_each(keep_on_trail);
        self.add(&mut table, id, call);
        let behind = headers.values(RECORD_ROUTE).count() + 1;
        Ok(Invite {
            calls: self,
            id,
            stop,
            negotiation,
            behind,
            answers: Mutex::default(),
            has_rung: false.into(),
            _claim: claim,
        })
    }

    /// Ends a call that has had no answer.
    fn fail(
        &self,
        call: &mut Call,
        failure: Result<&Response, &Rejection>,
        has_rung: bool,
        hop: &Hop<'_>,
    ) {
        let (status, reason) = match failure {
            Ok(response) => {
                (response.status(), response.headers.get(REASON).or(response.headers.get(WARNING)))
            }
            Err(rejection) => (
                rejection.status().unwrap_or(StatusCode::REQUEST_TIMEOUT),
                Some(rejection.reason()),
            ),
        };
        call.stage = Stage::Over;
        // The caller sends the same call again.
        if has_rung || self.role == RoleKind::ECscf || !matches!(status.as_u16(), 401 | 407 | 422) {
            let cause = if hop.is_cancelled() { Cause::Cancelled } else { Cause::Failed };
            self.write_record(call, hop.now(), status, cause, reason);
        }
    }
}

/// The record that `role` keeps for the party on `side`.
pub(crate) fn record_of(
    invite: &Request,
    role: RoleKind,
    side: Side,
    hop: &Hop<'_>,
) -> Box<CallRecord> {
    let (mut record, vector) = (Box::<CallRecord>::default(), ChargingVector::of(&invite.headers));
    record.emergency = role == RoleKind::ECscf;
    (record.context.id, record.context.is_terminating) = (rand::random(), side == Side::Callee);
    record.context.function = function_of(role);
    record.icid = vector.map(|vector| vector.icid.into());
    record.orig_ioi = vector.and_then(|vector| vector.orig_ioi).map(Into::into);
    record.call_id = invite.headers.call_id().into();
    record.caller = asserted(&invite.headers);
    record.callee = invite.uri.as_uri().as_str().into();
    record.started_at = hop.now();
    record
}

pub(super) fn function_of(role: RoleKind) -> Function {
    match role {
        RoleKind::PCscf => Function::PCscf,
        RoleKind::ECscf => Function::ECscf,
        RoleKind::Ibcf => Function::Ibcf,
        _ => Function::SCscf,
    }
}

fn asserted(headers: &Headers) -> Option<Box<str>> {
    const LONGEST: usize = 256;
    let uri = headers.first_address(P_ASSERTED_IDENTITY).ok()??.uri.as_str();
    Some(uri[..uri.floor_char_boundary(LONGEST)].into())
}

/// A party that names no target is still reached along the route, and its call is still a call.
fn with_contact(mut headers: Headers) -> Headers {
    headers.set(CONTACT, "<sip:unknown.invalid>");
    headers
}

impl<F: Fn(&mut Response) + Sync> Setup<'_, F> {
    pub(crate) fn call(&self) -> Option<CallKey> {
        self.invite.as_ref().map(|invite| invite.id)
    }

    /// The hop from which the request is to go on.
    pub(crate) fn hop(&self) -> Hop<'_> {
        self.parent.through(self, self.invite.as_ref().map(|invite| &*invite.stop))
    }

    /// Waits for `onward`, which was begun from [`Self::hop`].
    pub(crate) async fn run(&self, onward: Pin<&mut impl Future<Output = Outcome>>) -> Outcome {
        let pass_cancel_on = async {
            if let Some(invite) = &self.invite {
                invite.stop.set(self.parent.cancellation().await.clone());
            }
            std::future::pending().await
        };
        let mut outcome = tokio::select! {
            biased;
            outcome = pass_cancel_on => outcome,
            outcome = onward => outcome,
        };
        if let Some(invite) = &self.invite {
            outcome.iter_mut().flatten().for_each(|response| invite.note(response, self.parent));
            invite.conclude(&outcome, self.parent)?;
        }
        outcome.iter_mut().flatten().for_each(&self.edit);
        outcome
    }
}

impl<F: Fn(&mut Response) + Sync> Upstream for Setup<'_, F> {
    fn relay(&self, mut response: Response) {
        self.invite.iter().for_each(|invite| invite.note(&mut response, self.parent));
        (self.edit)(&mut response);
        self.parent.relay(response);
    }
}

impl Invite<'_> {
    fn note(&self, response: &mut Response, hop: &Hop<'_>) {
        let (calls, is_answer) = (self.calls, response.status().is_success());
        self.has_rung.fetch_or(!response.status().is_final(), Ordering::Relaxed);
        if !response.status().is_final() && !self.negotiation.awaits_offer() {
            return;
        }
        let terms = self.negotiation.conclude(calls, response);
        let mut table = calls.table_of(self.id);
        let Some(call) = table.get_mut(&self.id) else { return };
        if let Some(record) = call.record.as_mut().filter(|record| record.term_ioi.is_none()) {
            record.term_ioi = ChargingVector::of(&response.headers)
                .and_then(|vector| vector.term_ioi)
                .map(Into::into);
        }
        let dialog = if is_answer { self.new_dialog(response, hop) } else { None };
        if dialog.is_some() || !is_answer {
            call.deadline = terms.deadline(call.deadline, hop.now());
        }
        let Some(dialog) = dialog else { return };
        let size = dialog.size();
        call.size += size;
        calls.size.fetch_add(size, Ordering::Relaxed);
        call.to_callees.push(dialog);
        if let Some(record) = call.record.as_mut().filter(|record| record.answered_at.is_none()) {
            (record.answered_at, record.answered_by) =
                (Some(hop.now()), asserted(&response.headers));
            calls.report(call, Moment::Answered, hop.now());
        }
        match call.stage {
            Stage::Ringing | Stage::Answered => {
                call.stage = Stage::Answered;
                calls.hear(self.id, call, hop.now());
            }
            // The answer has crossed the end of the call.
            Stage::Released(cause) => calls.hang_up(self.id, call, cause, hop.proxy),
            Stage::Over => calls.hang_up(self.id, call, Cause::CallerHungUp, hop.proxy),
        }
    }

    fn new_dialog(&self, answer: &Response, hop: &Hop<'_>) -> Option<Dialog> {
        let seal = hop.proxy.signer.seal("answer").text(answer.headers.get(TO)?).finish();
        let mut answers = self.answers.lock();
        if answers.contains(&seal) || answers.len() == MAX_ANSWERS {
            return None;
        }
        answers.push(seal);
        let mended = |_: ParseError| {
            let mut answer = answer.clone();
            answer.headers = with_contact(answer.headers);
            Dialog::of_response(&answer, self.behind)
        };
        Dialog::of_response(answer, self.behind).or_else(mended).ok()
    }

    /// Fails if it is the network that has ended the call before its answer.
    fn conclude(&self, outcome: &Outcome, hop: &Hop<'_>) -> Result<(), Rejection> {
        let mut table = self.calls.table_of(self.id);
        let failure = outcome
            .as_ref()
            .map(Option::as_ref)
            .transpose()
            .filter(|_| self.answers.lock().is_empty());
        let (Some(call), Some(failure)) = (table.get_mut(&self.id), failure) else {
            return Ok(());
        };
        let Stage::Released(cause) = call.stage else {
            self.calls.fail(call, failure, self.has_rung.load(Ordering::Relaxed), hop);
            return Ok(());
        };
        let reason = match cause {
            Cause::Deregistered => "the registration ended while the call was being set up",
            Cause::NoBearer => "the call has no bearer",
            _ => "the network released the call while it was being set up",
        };
        let clause = if self.calls.role == RoleKind::PCscf {
            "TS 24.229 §5.2.8.1.1"
        } else {
            "TS 24.229 §5.4.5.1.1"
        };
        let release = Rejection::new(self.calls.status_of_release(), clause, reason);
        Err(if cause == Cause::NoBearer { release.marked(Trouble::BearerFailed) } else { release })
    }
}

impl Drop for Invite<'_> {
    fn drop(&mut self) {
        let mut table = self.calls.table_of(self.id);
        let Some(call) = table.get_mut(&self.id) else { return };
        if call.stop.take_if(|own| Arc::ptr_eq(own, &self.stop)).is_some()
            && matches!(call.stage, Stage::Ringing | Stage::Over)
        {
            self.calls.remove(&mut table, self.id);
        }
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.1 {
            self.0.recorded.remove_if_mut(&key, |_, count| {
                *count -= 1;
                *count == 0
            });
        }
    }
}
