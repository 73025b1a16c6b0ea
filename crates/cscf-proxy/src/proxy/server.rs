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

use super::archive::Archive;
use super::budget::Reservation;
use super::wheel::Wheel;
use super::{CancelReason, Cancellation, Peer, Proxy};
use crate::seal::Seal;

#[derive(Default)]
pub(super) struct Servers {
    table: Map<ServerKey, SharedServer>,
    /// Those that only wait for copies of their request, each with the response for those, if any.
    archive: Archive<Peer>,
    wheel: Wheel<Timer>,
}

enum Timer {
    Transaction(ServerKey),
    /// Clears up the archives.
    Archives,
}

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(super) struct ServerKey(pub(super) Seal);

/// Its procedure holds it too. Whoever locks both locks the table first.
pub(super) type SharedServer = Arc<Mutex<Server>>;

pub(super) struct Server {
    pub(super) machine: ServerTransaction,
    pub(super) peer: Peer,
    /// That of an INVITE, until its procedure ends.
    pub(super) cancellation: Option<Arc<Cancellation>>,
    pub(super) memory: Reservation,
}

impl Servers {
    /// Adds a transaction, unless another thread has just done so.
    pub(super) fn open(&self, key: ServerKey, server: &SharedServer) -> bool {
        let Entry::Vacant(entry) = self.table.entry(key) else { return false };
        self.archive.get(key.0).is_none().then(|| entry.insert(server.clone())).is_some()
    }

    /// `key` is that of a CANCEL, and so can only be an INVITE's.
    pub(super) fn cancellation(&self, key: ServerKey) -> Option<Arc<Cancellation>> {
        let open = self.table.get(&key).map(|own| own.lock().cancellation.clone());
        open.or_else(|| self.archive.get(key.0).map(|_| None)).map(Option::unwrap_or_default)
    }

    /// A copy of the request may since have opened another under the same key.
    fn close(&self, key: ServerKey, server: &SharedServer) {
        self.table.remove_if(&key, |_, own| Arc::ptr_eq(own, server));
    }

    pub(super) fn count(&self) -> usize {
        self.table.len() + self.archive.count() + self.wheel.count()
    }
}

impl Proxy {
    pub(crate) fn transactions(&self) -> usize {
        self.servers.table.len() + self.servers.archive.count()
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
        let sent_by =
            &sent_by[sent_by.bytes().rposition(|byte| byte == b' ').map_or(0, |at| at + 1)..];
        let of_rfc_2543 = (!is_unique)
            .then(|| [headers.sender_tag().unwrap_or_default(), request.uri.as_uri().as_str()]);
        let texts = [method, sent_by, branch, headers.call_id()];
        let gist = self.signer.gist(texts.into_iter().chain(of_rfc_2543.into_iter().flatten()));

        let key = self.signer.seal("transaction").number(gist);
        let key = match ue {
            Some(UeId(ue)) => key.number(ue),
            None => key.address(flow.local).address(source),
        };
        ServerKey(key.number(headers.cseq().map_or(0, |cseq| cseq.number.into())).finish())
    }

    /// Takes a request, if it is a copy of one that has a transaction.
    pub(super) fn absorb_copy(self: &Arc<Self>, key: ServerKey) -> bool {
        if self.drive_server(key, |machine, _| machine.handle_retransmission()).is_some() {
            return true;
        }
        let Some((peer, response, _)) = self.servers.archive.get(key.0) else { return false };
        if !response.is_empty() {
            self.send_response(peer, response);
        }
        true
    }

    /// Takes an ACK, if it is for a failure. `tag` is that of its To.
    pub(super) fn absorb_ack(self: &Arc<Self>, key: ServerKey, tag: Option<&str>) -> bool {
        let has_our_tag = tag.and_then(Seal::parse) == Some(key.0);
        let Some(output) = self.drive_server(key, ServerTransaction::handle_ack) else {
            // Our tag shows that it is for a refusal that was sent once. An INVITE in the archive had a 2xx.
            return has_our_tag && self.servers.archive.get(key.0).is_none();
        };
        // A copy of the INVITE may have crossed such a refusal and been admitted. Its caller has gone.
        if has_our_tag && let Some(cancellation) = self.servers.cancellation(key) {
            cancellation.set(CancelReason::default());
        }
        !output.deliver
    }

    /// The procedure of a transaction has ended. So does one that was never answered, since no timer
    /// will end it. Of those that were, only a failed INVITE has more to do than to wait for copies.
    pub(super) fn abandon(&self, key: ServerKey, server: &SharedServer) {
        let mut own = server.lock();
        let is_invite = own.cancellation.take().is_some();
        if let Some(end) = own.machine.deadline() {
            if is_invite && !own.machine.is_accepted() {
                return;
            }
            let response = own.machine.handle_retransmission().transmit.unwrap_or_default();
            let record = (own.peer, &response[..]);
            self.put_away(&self.servers.archive, key.0, record, own.memory.take(), end);
        }
        drop(own);
        self.servers.close(key, server);
    }

    /// Has `archive` keep a record until `end`, or a little longer.
    pub(super) fn put_away<V: Copy>(
        &self,
        archive: &Archive<V>,
        key: Seal,
        record: (V, &[u8]),
        memory: Reservation,
        end: Instant,
    ) {
        let tick = self.clock.slow_tick_of(end);
        if archive.put(key, record, memory, tick) {
            self.servers.wheel.add(Timer::Archives, tick);
        }
    }

    /// Gives an event to a transaction and does what it asks. `None` if there is no transaction.
    fn drive_server(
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
            let tick = self.clock.tick_of(self.clock.relaxed(deadline));
            self.servers.wheel.add(Timer::Transaction(key), tick);
        }
        if let Some(wire) = output.transmit.take() {
            self.send_response(peer, wire);
        }
        output
    }

    pub(crate) async fn run_timers(self: Arc<Self>) {
        let fire = |timer| match timer {
            Timer::Transaction(key) => {
                drop(self.drive_server(key, ServerTransaction::handle_timeout))
            }
            Timer::Archives => {
                self.servers.archive.expire(self.clock.instant());
                self.answers.expire(self.clock.instant());
            }
        };
        self.servers.wheel.turn(self.clock, fire).await
    }
}
