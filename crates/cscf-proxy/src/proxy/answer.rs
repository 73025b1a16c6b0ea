//! What is left of an INVITE once a phone has answered it.
//!
//! A procedure lasts until timer M, since only the roles can edit the 2xx of another dialog. But a
//! phone is a user agent and does not fork (TS 24.229 §4.1). If it has rung and answered as one dialog,
//! all that should follow are copies of that answer. So a busy node keeps what the roles have made of
//! the first, sends that for each copy, and ends the procedure, which is several times as large.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use sip_core::{Response, StatusCode};
use tokio::sync::OwnedSemaphorePermit;

use super::exchange::Exchange;
use super::{Peer, Proxy};
use crate::seal::Seal;

/// The client transaction, its task, and what the roles add to the response.
const OVERHEAD: usize = 2048;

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
    /// Unset while a role is still at work on it, as with a media relay.
    wire: OnceLock<Bytes>,
    _memory: OwnedSemaphorePermit,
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
    ) -> Option<Arc<Answer>> {
        let dialog =
            dialog_of(success, &self.proxy).filter(|&own| early == EarlyDialogs::One(own))?;
        let answer = Arc::new(Answer {
            dialog,
            caller: self.arrival?.peer(),
            wire: OnceLock::new(),
            _memory: self.proxy.reserve(success.size() + OVERHEAD)?,
        });
        self.answer.set(answer.clone()).ok().map(|()| answer)
    }
}

impl Answer {
    /// Keeps `wire`, as which `response` leaves, if that is this answer.
    pub(super) fn note(&self, response: &Response, wire: &Bytes, proxy: &Proxy) {
        if self.is(response, proxy) {
            self.wire.get_or_init(|| wire.clone());
        }
    }

    /// Sends it again, if `response` is a copy of it.
    pub(super) fn repeat(&self, response: &Response, proxy: &Arc<Proxy>) {
        if let Some(wire) = self.wire.get().filter(|_| self.is(response, proxy)) {
            proxy.send_response(self.caller, wire.clone());
        }
    }

    fn is(&self, response: &Response, proxy: &Proxy) -> bool {
        response.status().is_success() && dialog_of(response, proxy) == Some(self.dialog)
    }
}

fn dialog_of(response: &Response, proxy: &Proxy) -> Option<Seal> {
    Some(proxy.signer.seal("early dialog").text(response.headers.recipient_tag()?).finish())
}
