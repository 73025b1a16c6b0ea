//! Where responses wait for the client transaction that they belong to (RFC 3261 §17.1.3).

use std::collections::VecDeque;

use std::task::{Context, Poll, Waker};

use sip_core::{Method, Response};
use store::Map;

use super::Peer;
use super::wire::Branch;

/// A mailbox is emptied as soon as it is filled, so this is never reached in practice.
const CAPACITY: usize = 16;

#[derive(Default)]
pub(super) struct Mailboxes(Map<ClientKey, Mailbox>);

#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub(super) struct ClientKey(pub(super) Branch, pub(super) Method);

struct Mailbox {
    peer: Peer,
    responses: VecDeque<Response>,
    waker: Option<Waker>,
}

impl Mailboxes {
    pub(super) fn open(&self, key: ClientKey, peer: Peer) {
        self.0.insert(key, Mailbox { peer, responses: VecDeque::new(), waker: None });
    }

    pub(super) fn close(&self, key: &ClientKey) {
        self.0.remove(key);
    }

    /// Delivers a response, if it has a transaction and `may_answer` for that one's peer. Else it gives it back.
    pub(super) fn deliver(
        &self,
        key: &ClientKey,
        response: Response,
        may_answer: impl FnOnce(Peer) -> bool,
    ) -> Result<(), Response> {
        let waker = match self.0.get_mut(key) {
            Some(mut mailbox) if mailbox.responses.len() < CAPACITY && may_answer(mailbox.peer) => {
                mailbox.responses.reserve_exact(1);
                mailbox.responses.push_back(response);
                mailbox.waker.take()
            }
            _ => return Err(response),
        };
        waker.into_iter().for_each(Waker::wake);
        Ok(())
    }

    pub(super) fn poll(&self, key: &ClientKey, context: &Context<'_>) -> Poll<Response> {
        let Some(mut mailbox) = self.0.get_mut(key) else { return Poll::Pending };
        let response = mailbox.responses.pop_front();
        if response.is_none() {
            mailbox.waker = Some(context.waker().clone());
        }
        response.map_or(Poll::Pending, Poll::Ready)
    }

    pub(super) fn count(&self) -> usize {
        self.0.len()
    }
}
