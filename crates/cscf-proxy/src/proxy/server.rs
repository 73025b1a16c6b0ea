//! The table of server transactions, and their timers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use dashmap::mapref::entry::Entry;
use parking_lot::Mutex;
use security_assoc::UeId;
use sip_core::header::MAGIC_COOKIE;
use sip_core::transaction::{Output, ServerTransaction};
use sip_core::{Flow, Method, Request};
use store::Map;
use tokio::sync::Notify;

use super::budget::Reservation;
use super::hop::Cancellation;
use super::{Peer, Proxy};
use crate::seal::Seal;

#[derive(Default)]
pub(super) struct Servers {
    table: Map<ServerKey, Box<Server>>,
    /// The keys to look at on each tick. A key whose timer has moved is passed over.
    wheel: Mutex<BTreeMap<Instant, Vec<ServerKey>>>,
    has_sooner_timer: Notify,
}

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(super) struct ServerKey(pub(super) Seal);

pub(super) struct Server {
    pub(super) machine: ServerTransaction,
    pub(super) peer: Peer,
    pub(super) cancellation: Option<Arc<Cancellation>>,
    pub(super) _memory: Reservation,
}

impl Servers {
    /// Adds a transaction, unless another thread has just done so.
    pub(super) fn open(&self, key: ServerKey, server: Server) -> bool {
        let Entry::Vacant(entry) = self.table.entry(key) else { return false };
        entry.insert(server.into());
        true
    }

    /// Ends a transaction that has no timer to end it, because it was never answered.
    pub(super) fn abandon(&self, key: ServerKey) {
        self.table.remove_if(&key, |_, server| server.machine.deadline().is_none());
    }

    pub(super) fn cancellation(&self, key: ServerKey) -> Option<Arc<Cancellation>> {
        self.table.get(&key)?.cancellation.clone()
    }

    pub(super) fn count(&self) -> usize {
        self.table.len() + self.wheel.lock().len()
    }

    fn schedule(&self, key: ServerKey, tick: Instant) {
        let mut wheel = self.wheel.lock();
        if wheel.first_key_value().is_none_or(|(first, _)| tick < *first) {
            self.has_sooner_timer.notify_one();
        }
        wheel.entry(tick).or_default().push(key);
    }

    fn take_due(&self, now: Instant) -> Option<Vec<ServerKey>> {
        self.wheel
            .lock()
            .first_entry()
            .filter(|first| *first.key() <= now)
            .map(|first| first.remove())
    }
}

impl Proxy {
    pub(crate) fn transactions(&self) -> usize {
        self.servers.table.len()
    }

    /// Whether any request still waits for its final response.
    pub(crate) fn has_unanswered(&self) -> bool {
        self.servers.table.iter().any(|server| server.machine.deadline().is_none())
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
            .text(sent_by.rsplit(' ').next().unwrap_or_default())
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
        let Entry::Occupied(mut entry) = self.servers.table.entry(key) else { return None };
        let server = entry.get_mut();
        let (before, peer) = (server.machine.deadline(), server.peer);
        let mut output = event(&mut server.machine, self.clock.instant());
        let after = server.machine.deadline();
        if server.machine.is_terminated() {
            drop(entry.remove())
        } else {
            drop(entry)
        }

        if let Some(deadline) = after.filter(|_| after != before) {
            self.servers.schedule(key, self.clock.tick_of(self.clock.relaxed(deadline)));
        }
        if let Some(wire) = output.transmit.take() {
            self.send_response(peer, wire);
        }
        Some(output)
    }

    pub(crate) async fn run_timers(self: Arc<Self>) {
        loop {
            while let Some(keys) = self.servers.take_due(self.clock.instant()) {
                for key in keys {
                    sip_net::contained(|| {
                        self.drive_server(key, ServerTransaction::handle_timeout)
                    });
                }
            }
            let next = self.servers.wheel.lock().keys().next().copied();
            let sooner = self.servers.has_sooner_timer.notified();
            match next {
                Some(tick) => drop(tokio::time::timeout_at(tick.into(), sooner).await),
                None => sooner.await,
            }
        }
    }
}
