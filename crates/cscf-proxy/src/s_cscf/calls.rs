//! The calls of served users, as far as it takes to release them (TS 24.229 §5.4.5).

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ims_types::{PublicUserIdentity, Rejection, Timestamp};
use parking_lot::Mutex;
use registrar::Ended;
use sip_core::header::{Headers, REASON, RECORD_ROUTE};
use sip_core::{Dialog, Method, Request, Response, StatusCode, UriBuf};
use smallvec::SmallVec;
use store::Agenda;

use super::token::{Leg, Side};
use crate::proxy::{CancelReason, Cancellation, Hop};
use crate::seal::{Seal, Signer};

/// Past it a call goes on untracked, and the network cannot release it.
const BUDGET: usize = 512 << 20;
const OVERHEAD: usize = 512;
/// A call in which nothing is sent for this long is forgotten.
const LONGEST_SILENCE: Duration = Duration::from_secs(24 * 3600);
/// How long requests in a released call get 481.
const AFTERMATH: Duration = Duration::from_secs(40);
const MAX_ANSWERS: usize = 8;
const REASON_TEXT: &str = r#"SIP;cause=480;text="The registration has ended""#;

#[derive(Default)]
pub(super) struct Calls {
    table: Mutex<Table>,
    agenda: Agenda<Key>,
}

#[derive(Default)]
struct Table {
    calls: BTreeMap<Key, Box<Call>>,
    size: usize,
}

/// A leg, and a hash of the Call-ID. The calls of one binding stand together.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct Key(Leg, Seal);

struct Call {
    /// The identity under which the profile lists the served user.
    served: PublicUserIdentity,
    to_caller: Dialog,
    /// One for each answer.
    to_callees: SmallVec<[Dialog; 1]>,
    caller_cseq: u32,
    /// Cancels the INVITE.
    stop: Arc<Cancellation>,
    /// The served user's contact, once the network has released the call.
    released: Option<UriBuf>,
    due: Timestamp,
    size: usize,
}

/// An INVITE under way. If it ends with no answer, its call goes with it.
pub(super) struct Setup<'a> {
    calls: &'a Calls,
    key: Key,
    pub(super) stop: Arc<Cancellation>,
    /// The entries of Record-Route up to ours.
    behind: usize,
    /// The answers so far, so that a copy of one does not revive a call that has ended.
    answers: Mutex<SmallVec<[Seal; 1]>>,
}

impl Key {
    pub(super) fn new(leg: Leg, headers: &Headers, signer: &Signer) -> Self {
        Self(leg, signer.seal("call").text(headers.call_id()).finish())
    }
}

impl Calls {
    /// Starts to track an INVITE that does not have our Record-Route yet. One that would pass for
    /// a call under way is refused, or it could hide that call from a release.
    pub(super) fn set_up(
        &self,
        leg: Leg,
        served: &PublicUserIdentity,
        invite: &Request,
        hop: &Hop<'_>,
    ) -> Result<Option<Setup<'_>>, Rejection> {
        if invite.method != Method::INVITE {
            return Ok(None);
        }
        let headers = &invite.headers;
        let Ok(to_caller) = Dialog::of_request(headers, "") else { return Ok(None) };
        let key = Key::new(leg, headers, &hop.proxy.signer);
        let (stop, due, size) = (
            Arc::new(Cancellation::new()),
            hop.now() + LONGEST_SILENCE,
            to_caller.size() + OVERHEAD,
        );
        let call = Call {
            served: served.clone(),
            to_caller,
            to_callees: SmallVec::new(),
            caller_cseq: 0,
            stop: stop.clone(),
            released: None,
            due,
            size,
        };

        let mut table = self.table.lock();
        if table.calls.contains_key(&key) {
            return Err(Rejection::new(
                StatusCode::LOOP_DETECTED,
                "RFC 3261 §8.2.2.2",
                "a call with this Call-ID and From tag is under way",
            ));
        }
        if table.size >= BUDGET {
            return Ok(None);
        }
        table.size += size;
        table.calls.insert(key, call.into());
        self.agenda.reschedule(&key, None, Some(due));
        Ok(Some(Setup {
            calls: self,
            key,
            stop,
            behind: headers.values(RECORD_ROUTE).count() + 1,
            answers: Mutex::default(),
        }))
    }

    /// Notes a request inside a call, and returns the served user's remote target.
    pub(super) fn follow(
        &self,
        key: Key,
        sender: Side,
        request: &Request,
        now: Timestamp,
    ) -> Result<Option<UriBuf>, Rejection> {
        let (mut table, headers) = (self.table.lock(), &request.headers);
        let Some(call) = table.calls.get_mut(&key) else { return Ok(None) };
        if call.released.is_some() && request.method != Method::ACK {
            return Err(Rejection::new(
                StatusCode::CALL_DOES_NOT_EXIST,
                "TS 24.229 §5.4.5.1.3",
                "the network has released the call",
            ));
        }
        let cseq = headers.cseq()?.number;
        match sender {
            Side::Caller => call.caller_cseq = call.caller_cseq.max(cseq),
            Side::Callee => call.to_caller.note_cseq(cseq),
        }
        let answer = call.answer(sender, headers);
        let served = if key.0.side == Side::Caller {
            Some(&call.to_caller)
        } else {
            answer.map(|at| &call.to_callees[at])
        };
        let target = served
            .map(Dialog::target)
            .filter(|target| target.as_uri().params().contains("gr"))
            .cloned();
        if ![Method::ACK, Method::BYE].contains(&request.method) {
            self.postpone(key, call, now + LONGEST_SILENCE);
        }
        Ok(target)
    }

    /// Forgets the dialog that a BYE has ended. `callee` is the callee's tag.
    pub(super) fn end(&self, key: Key, callee: Option<&str>) {
        let mut table = self.table.lock();
        let Some(call) = table.calls.get_mut(&key) else { return };
        match call.to_callees.iter().position(|dialog| dialog.remote_tag() == callee) {
            Some(_) if call.to_callees.len() == 1 => self.remove(&mut table, key),
            Some(at) => drop(call.to_callees.remove(at)),
            None => {}
        }
    }

    /// Takes the new Contact of `party` from a re-INVITE or UPDATE of `sender`, or from its 2xx.
    pub(super) fn retarget(&self, key: Key, sender: Side, party: Side, headers: &Headers) {
        const LONGEST_CONTACT: usize = 2048;
        let mut table = self.table.lock();
        let is_short = headers
            .get(sip_core::header::CONTACT)
            .is_some_and(|contact| contact.len() <= LONGEST_CONTACT);
        let Some(call) = table.calls.get_mut(&key).filter(|_| is_short) else { return };
        match (party, call.answer(sender, headers)) {
            (Side::Caller, _) => call.to_caller.refresh_target(headers),
            (Side::Callee, Some(at)) => call.to_callees[at].refresh_target(headers),
            (Side::Callee, None) => {}
        }
    }

    /// §5.4.5.1: cancels the calls that lose their registration, or returns their BYEs.
    pub(super) fn release(&self, ended: &Ended, now: Timestamp) -> Vec<Request> {
        let (mut table, binding, mut byes) = (self.table.lock(), &ended.binding, Vec::new());
        let own = table
            .calls
            .range_mut(Key(Leg::first_of(binding.id), Seal(0))..)
            .take_while(|(key, _)| key.0.binding == binding.id);
        for (key, call) in own.filter(|(_, call)| {
            call.released.is_none() && (ended.survivor.is_none() || ended.has_lost(&call.served))
        }) {
            let _ = call.stop.set(CancelReason(vec![REASON_TEXT.into()]));
            call.released = Some(binding.contact.as_uri().without_headers().into());
            byes.extend(call.hang_up(key.0.side));
            self.postpone(*key, call, now + AFTERMATH);
        }
        byes
    }

    pub(super) fn expire(&self, now: Timestamp) {
        while let Some(key) = self.agenda.pop_due(now) {
            self.remove(&mut self.table.lock(), key);
        }
    }

    pub(super) fn footprint(&self) -> usize {
        let table = self.table.lock();
        table.calls.len() + table.size + self.agenda.count()
    }

    fn postpone(&self, key: Key, call: &mut Call, due: Timestamp) {
        self.agenda.reschedule(&key, Some(std::mem::replace(&mut call.due, due)), Some(due));
    }

    fn remove(&self, table: &mut Table, key: Key) {
        if let Some(call) = table.calls.remove(&key) {
            table.size -= call.size;
            self.agenda.reschedule(&key, Some(call.due), None);
        }
    }
}

/// The callee's tag in a request of `sender`, or in its response.
pub(super) fn callee_tag(sender: Side, headers: &Headers) -> Option<&str> {
    if sender == Side::Caller { headers.recipient_tag() } else { headers.sender_tag() }
}

impl Call {
    /// Which of the answers a request of `sender`, or its response, belongs to.
    fn answer(&self, sender: Side, headers: &Headers) -> Option<usize> {
        let callee = callee_tag(sender, headers);
        self.to_callees.iter().position(|dialog| dialog.remote_tag() == callee)
    }

    /// §5.4.5.1.2: a BYE to each end of each dialog, as if from the other.
    fn hang_up(&mut self, served: Side) -> Vec<Request> {
        let mut byes = Vec::new();
        for mut to_callee in std::mem::take(&mut self.to_callees) {
            to_callee.note_cseq(self.caller_cseq);
            self.to_caller.set_local(to_callee.remote());
            for (party, dialog) in
                [(Side::Caller, &mut self.to_caller), (Side::Callee, &mut to_callee)]
            {
                let mut bye = dialog.request(Method::BYE);
                bye.headers.append(REASON, REASON_TEXT);
                if let Some(contact) = self
                    .released
                    .as_ref()
                    .filter(|_| party == served && bye.uri.as_uri().params().contains("gr"))
                {
                    bye.uri = contact.clone();
                }
                byes.push(bye);
            }
        }
        byes
    }
}

impl Setup<'_> {
    /// Notes a 2xx. If it has crossed the release of the call, returns the BYEs that end it.
    pub(super) fn answered(&self, response: &Response, signer: &Signer) -> Vec<Request> {
        let answer = signer
            .seal("answer")
            .text(response.headers.get(sip_core::header::TO).unwrap_or_default())
            .finish();
        let (mut answers, mut table) = (self.answers.lock(), self.calls.table.lock());
        if answers.contains(&answer) || answers.len() == MAX_ANSWERS {
            return Vec::new();
        }
        answers.push(answer);
        let (Some(call), Ok(dialog)) =
            (table.calls.get_mut(&self.key), Dialog::of_response(response, self.behind))
        else {
            return Vec::new();
        };
        let size = dialog.size();
        call.to_callees.push(dialog);
        call.size += size;
        let byes = if call.released.is_some() { call.hang_up(self.key.0.side) } else { Vec::new() };
        table.size += size;
        byes
    }

    /// Whether the network has released the call.
    pub(super) fn is_released(&self) -> bool {
        self.calls.table.lock().calls.get(&self.key).is_some_and(|call| call.released.is_some())
    }
}

impl Drop for Setup<'_> {
    fn drop(&mut self) {
        let mut table = self.calls.table.lock();
        let is_void = |call: &Call| {
            Arc::ptr_eq(&call.stop, &self.stop)
                && call.to_callees.is_empty()
                && call.released.is_none()
        };
        if table.calls.get(&self.key).is_some_and(|call| is_void(call)) {
            self.calls.remove(&mut table, self.key);
        }
    }
}
