//! The table of server transactions, and their timers.

use std::sync::Arc;
use std::time::Instant;

use dashmap::mapref::entry::Entry;
use parking_lot::Mutex;
use security_assoc::UeId;
use sip_core::header::MAGIC_COOKIE;
use sip_core::transaction::{Output, ServerTransaction};
use sip_core::{Flow, Method, Request};
use store::Map;

use super::budget::Reservation;
use super::wheel::Wheel;
use super::{Cancellation, Peer, Proxy};
use crate::seal::Seal;

#[derive(Default)]
pub(super) struct Servers {
    table: Map<ServerKey, SharedServer>,
    wheel: Wheel<Timer>,
}

pub(super) enum Timer {
    Transaction(ServerKey),
    /// Ends the [`Answer`](super::answer::Answer) of this branch.
    Answer(Seal),
}

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(super) struct ServerKey(pub(super) Seal);

/// Its procedure holds it too, since the table is too large to stay in the caches. Whoever locks both
/// locks the table first.
pub(super) type SharedServer = Arc<Mutex<Server>>;

pub(super) struct Server {
    pub(super) machine: ServerTransaction,
    pub(super) peer: Peer,
    /// That of an INVITE, until its procedure ends.
    pub(super) cancellation: Option<Arc<Cancellation>>,
    pub(super) _memory: Reservation,
}

impl Servers {
    /// Adds a transaction, unless another thread has just done so.
    pub(super) fn open(&self, key: ServerKey, server: &SharedServer) -> bool {
        let Entry::Vacant(entry) = self.table.entry(key) else { return false };
        entry.insert(server.clone());
        true
    }

    /// Its procedure has ended. So does a transaction that was never answered, since no timer will end it.
    pub(super) fn abandon(&self, key: ServerKey, server: &SharedServer) {
        let mut own = server.lock();
        own.cancellation = None;
        if own.machine.deadline().is_none() {
            drop(own);
            self.close(key, server);
        }
    }

    /// `key` is that of a CANCEL, and so can only be an INVITE's.
    pub(super) fn cancellation(&self, key: ServerKey) -> Option<Arc<Cancellation>> {
        Some(self.table.get(&key)?.lock().cancellation.clone().unwrap_or_default())
    }

    /// A copy of the request may since have opened another under the same key.
    fn close(&self, key: ServerKey, server: &SharedServer) {
        self.table.remove_if(&key, |_, own| Arc::ptr_eq(own, server));
    }

    pub(super) fn count(&self) -> usize {
        self.table.len() + self.wheel.count()
    }
}

impl Proxy {
    pub(crate) fn transactions(&self) -> usize {
        self.servers.table.len()
    }

    /// Whether any request still waits for its final response.
    pub(crate) fn has_unanswered(&self) -> bool {
        self.servers.table.iter().any(|server| server.lock().machine.deadline().is_none())
    }

    /// RFC 3261 §17.2.3, and more: the source is part of the key, so that nobody else can cancel
    /// or spoil a transaction. ACK and CANCEL get the key of their INVITE.
    /// Inside IPsec the source is the `ue`, whichever of its sets and ports it uses.
    pub(super) fn server_key(&self, flow: Flow, ue: Option<UeId>, request: &Request) -> ServerKey {
        let headers = &request.headers;
        let mut source = flow.remote;
        if flow.protocol.is_reliable() || self.trusted.contains(source.ip()) {
            source.set_port(0);
        }
        let (sent_by, branch) =
            headers.top_via().map_or(("", ""), |via| (via.head, via.branch().unwrap_or_default()));
        let is_unique = branch.len() > MAGIC_COOKIE.len() && branch.starts_with(MAGIC_COOKIE);
        let method = if [Method::ACK, Method::CANCEL].contains(&request.method) {
            "INVITE"
        } else {
            request.method.as_str()
        };
        let key = self.signer.seal("transaction").text(method);
        let key = match ue {
            Some(UeId(ue)) => key.number(ue),
            None => key.address(flow.local).address(source),
        };
        let key = key
            .text(&sent_by[sent_by.bytes().rposition(|byte| byte == b' ').map_or(0, |at| at + 1)..])
            .text(branch)
            .text(headers.call_id());
        let key = key.number(headers.cseq().map_or(0, |cseq| cseq.number.into()));
        if is_unique {
            return ServerKey(key.finish());
        }
        let from_tag = headers.sender_tag().unwrap_or_default();
        ServerKey(key.text(from_tag).text(request.uri.as_uri().as_str()).finish())
    }

    /// Gives an event to a transaction and does what it asks. `None` if there is no transaction.
    pub(super) fn drive_server(
        self: &Arc<Self>,
        key: ServerKey,
        event: impl FnOnce(&mut ServerTransaction, Instant) -> Output,
    ) -> Option<Output> {
        let server = self.servers.table.get(&key)?.clone();
        Some(self.drive(key, &server, event))
    }

    /// The same for one that is at hand.
    pub(super) fn drive(
        self: &Arc<Self>,
        key: ServerKey,
        server: &SharedServer,
        event: impl FnOnce(&mut ServerTransaction, Instant) -> Output,
    ) -> Output {
        let mut own = server.lock();
        let (before, peer) = (own.machine.deadline(), own.peer);
        let mut output = event(&mut own.machine, self.clock.instant());
        let (after, has_ended) = (own.machine.deadline(), own.machine.is_terminated());
        drop(own);

        if has_ended {
            self.servers.close(key, server);
        }
        if let Some(deadline) = after.filter(|_| after != before) {
            self.set_timer(Timer::Transaction(key), deadline);
        }
        if let Some(wire) = output.transmit.take() {
            self.send_response(peer, wire);
        }
        output
    }

    pub(super) fn set_timer(&self, timer: Timer, deadline: Instant) {
        self.servers.wheel.add(timer, self.clock.tick_of(self.clock.relaxed(deadline)));
    }

    pub(crate) async fn run_timers(self: Arc<Self>) {
        let fire = |timer| match timer {
            Timer::Transaction(key) => {
                drop(self.drive_server(key, ServerTransaction::handle_timeout))
            }
            Timer::Answer(branch) => self.expire_answer(branch),
        };
        self.servers.wheel.turn(self.clock, fire).await
    }
}
