//! What is left of an INVITE once a phone has answered it.
//!
//! A procedure lasts until timer M, since only the roles can edit the 2xx of another dialog. But a
//! phone is a user agent and does not fork (TS 24.229 §4.1). If it has rung and answered as one dialog,
//! all that should follow are copies of that answer. So a busy node keeps what the roles have made of
//! the first, sends that for each copy, and ends the procedure, which is several times as large.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use sip_core::{Response, StatusCode};
use store::Map;

use super::budget::Reservation;
use super::exchange::Exchange;
use super::server::Timer;
use super::wire::Branch;
use super::{Peer, Proxy};
use crate::seal::Seal;

/// An INVITE that may have been forked keeps every role's state, in order to relay further 2xx. RFC
/// 6026 §7.2 wants that for 32 seconds. Rather than refuse calls for it, a node that is short of room
/// keeps it for so long after each 2xx, which outlasts the longest pause between two copies.
const SHORT_TIMER_M: Duration = Duration::from_secs(5);

/// Its place in the table, and what the roles add to the response.
const OVERHEAD: usize = 1024;

/// By the branch of the INVITE that the phone has got, each with its end. The budget bounds them.
pub(super) type Answers = Map<Seal, (Instant, Arc<Answer>)>;

/// The dialogs that the provisional responses of one peer have begun.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum EarlyDialogs {
    None,
    One(Seal),
    Several,
}

pub(super) struct Answer {
    dialog: Seal,
    caller: Peer,
    callee: Peer,
    /// When timer M fires.
    end: Instant,
    /// Unset while a role is still at work on it, as with a media relay.
    wire: OnceLock<Bytes>,
    _memory: Reservation,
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
        let answer = Arc::new(Answer {
            dialog,
            caller: self.arrival?.peer(),
            callee,
            end: self.proxy.clock.instant() + self.proxy.timers.timeout(),
            wire: OnceLock::new(),
            _memory: self.proxy.reserve(success.size() + OVERHEAD)?,
        });
        self.answer.set(answer.clone()).ok().map(|()| self.proxy.await_copy(branch, answer))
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
        let kept = self.answers.get(&branch.id).filter(|own| own.0 > self.clock.instant());
        let kept = kept.map(|own| own.1.clone());
        let Some(answer) = kept.filter(|answer| may_answer(answer.callee)) else { return false };
        if answer.is(response, self) {
            answer.wire.get().inspect(|&wire| self.send_response(answer.caller, wire.clone()));
            self.await_copy(branch, answer);
        }
        true
    }

    fn await_copy(&self, branch: Branch, answer: Arc<Answer>) {
        let end = answer.end.min(self.clock.instant() + self.patience_with_answers());
        // A copy that puts the end off needs no timer of its own.
        if self.answers.insert(branch.id, (end, answer)).is_none_or(|(former, _)| end < former) {
            self.set_timer(Timer::Answer(branch.id), end);
        }
    }

    pub(super) fn expire_answer(&self, branch: Seal) {
        let now = self.clock.instant();
        self.answers.remove_if(&branch, |_, &(end, _)| {
            if end > now {
                self.set_timer(Timer::Answer(branch), end);
            }
            end <= now
        });
    }

    /// How long to wait for another 2xx, unless timer M comes sooner.
    pub(super) fn patience_with_answers(&self) -> Duration {
        if self.is_short_of_room() { SHORT_TIMER_M } else { self.timers.timeout() }
    }
}

impl Answer {
    /// Keeps `wire`, as which `response` leaves, if that is this answer.
    pub(super) fn note(&self, response: &Response, wire: &Bytes, proxy: &Proxy) {
        if self.is(response, proxy) {
            self.wire.get_or_init(|| wire.clone());
        }
    }

    fn is(&self, response: &Response, proxy: &Proxy) -> bool {
        response.status().is_success() && dialog_of(response, proxy) == Some(self.dialog)
    }
}

fn dialog_of(response: &Response, proxy: &Proxy) -> Option<Seal> {
    Some(proxy.signer.seal("early dialog").text(response.headers.recipient_tag()?).finish())
}
