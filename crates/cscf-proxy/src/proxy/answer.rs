//! What is left of an INVITE once a phone has answered it.
//!
//! A procedure lasts until timer M, since only the roles can edit the 2xx of another dialog. But a
//! phone is a user agent and does not fork (TS 24.229 §4.1). If it has rung and answered as one dialog,
//! all that should follow are copies of that answer. So a busy node keeps what the roles have made of
//! the first, sends that for each copy, and ends the procedure, which is several times as large.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sip_core::{Response, StatusCode};

use super::archive::Archive;
use super::budget::Reservation;
use super::exchange::Exchange;
use super::wire::Branch;
use super::{Peer, Proxy};
use crate::seal::Seal;

/// An INVITE that may have been forked keeps every role's state, in order to relay further 2xx. RFC
/// 6026 §7.2 wants that for 32 seconds. Rather than refuse calls for it, a node that is short of room
/// keeps it for so long after each 2xx, which outlasts the longest pause between two copies.
const SHORT_TIMER_M: Duration = Duration::from_secs(5);

/// Its place in the archive, and what the roles add to the response.
const OVERHEAD: usize = 1024;

/// By the branch of the INVITE that the phone has got, each as it has left. The budget bounds them.
pub(super) type Answers = Archive<Answer>;

/// The dialogs that the provisional responses of one peer have begun.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum EarlyDialogs {
    None,
    One(Seal),
    Several,
}

#[derive(Clone, Copy)]
pub(super) struct Answer {
    dialog: Seal,
    caller: Peer,
    callee: Peer,
    /// When timer M fires.
    end: Instant,
}

/// One that has yet to leave. A role can take its time, as with a media relay.
pub(super) struct Awaited {
    branch: Branch,
    answer: Answer,
    memory: Mutex<Option<Reservation>>,
}

impl EarlyDialogs {
    pub(super) fn note(&mut self, provisional: &Response, proxy: &Proxy) {
        if provisional.status() != StatusCode::TRYING
            && let Some(dialog) = dialog_of(provisional, proxy).map(Self::One)
        {
            *self = if [Self::None, dialog].contains(self) { dialog } else { Self::Several };
        }
    }
}

impl Exchange {
    /// Has `success` kept as it leaves, if it is of the only `early` dialog and no other is kept.
    pub(super) fn keep_answer(
        &self,
        success: &Response,
        early: EarlyDialogs,
        (branch, callee): (Branch, Peer),
    ) -> Option<()> {
        let dialog =
            dialog_of(success, &self.proxy).filter(|&own| early == EarlyDialogs::One(own))?;
        let end = self.proxy.clock.instant() + self.proxy.timers.timeout();
        let answer = Answer { dialog, caller: self.arrival?.peer(), callee, end };
        let memory = Some(self.proxy.reserve(success.size() + OVERHEAD)?).into();
        self.answer.set(Awaited { branch, answer, memory }.into()).ok()
    }
}

impl Proxy {
    /// Takes a response to an INVITE whose answer is kept, if `may_answer` for that one's phone. For
    /// a copy of the answer, it sends what it has sent for the first.
    pub(super) fn repeat_answer(
        self: &Arc<Self>,
        branch: Branch,
        response: &Response,
        may_answer: impl FnOnce(Peer) -> bool,
    ) -> bool {
        let kept = self.answers.get(branch.id).filter(|own| own.0.end > self.clock.instant());
        let Some((answer, wire, tick)) = kept.filter(|own| may_answer(own.0.callee)) else {
            return false;
        };
        if answer.is(response, self) {
            // It was to go early for lack of room.
            if answer.end > tick
                && let Some(memory) = self.reserve(wire.len() + OVERHEAD)
            {
                self.put_away(&self.answers, branch.id, (answer, &wire), memory, answer.end);
            }
            self.send_response(answer.caller, wire);
        }
        true
    }

    /// How long to wait for another 2xx, unless timer M comes sooner.
    pub(super) fn patience_with_answers(&self) -> Duration {
        if self.is_short_of_room() { SHORT_TIMER_M } else { self.timers.timeout() }
    }
}

impl Awaited {
    /// Keeps `wire`, as which `response` leaves, if that is this answer.
    pub(super) fn note(&self, response: &Response, wire: &[u8], proxy: &Proxy) {
        if self.answer.is(response, proxy)
            && let Some(memory) = self.memory.lock().take()
        {
            let end = self.answer.end.min(proxy.clock.instant() + proxy.patience_with_answers());
            proxy.put_away(&proxy.answers, self.branch.id, (self.answer, wire), memory, end);
        }
    }
}

impl Answer {
    fn is(&self, response: &Response, proxy: &Proxy) -> bool {
        response.status().is_success() && dialog_of(response, proxy) == Some(self.dialog)
    }
}

fn dialog_of(response: &Response, proxy: &Proxy) -> Option<Seal> {
    Some(proxy.signer.seal("early dialog").text(response.headers.recipient_tag()?).finish())
}
