//! Shows a tracer every message, at the sockets and between the roles. While there is none, each of
//! those places reads one flag and does nothing else.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::RwLock;
use sip_core::header::Headers;
use sip_core::{Discard, Flow, Message, Response};
use store::Expiring;

use crate::proxy::{Proxy, Upstream};
use crate::seal::Seal;
use crate::settings::RoleKind;

const MAX_TRANSACTIONS: usize = 10_000;
/// As long as an INVITE may ring.
const MEMORY: Duration = Duration::from_secs(240);

/// Is shown messages as they pass. It runs on the thread that serves them, so it must not wait.
pub trait Tracer: Send + Sync {
    /// A message, with its keys still in it.
    fn see(&self, passage: Passage, message: &Message);

    /// Input that has not become a message.
    fn miss(&self, _discard: &Discard) {}
}

/// The way of one message.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Passage {
    /// From the network.
    Incoming(Edge),
    /// To the network.
    Outgoing(Edge),
    /// From one role of the process to another.
    Inside(RoleKind, RoleKind),
}

/// Where a role meets the network.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Edge {
    /// The role.
    pub role: RoleKind,
    /// The flow.
    pub flow: Flow,
    /// Whether that is inside IPsec.
    pub has_ipsec: bool,
    /// Whether the peer is a UE, as far as its address shows.
    pub is_ue: bool,
}

pub(crate) struct Tap {
    is_on: AtomicBool,
    tracer: RwLock<Option<Arc<dyn Tracer>>>,
    /// The role of each transaction, since one without a listener borrows another's.
    roles: Expiring<Seal, RoleKind>,
}

/// Shows the responses that pass from one role to another before their hop ends.
pub(crate) struct Tapped<'a> {
    pub(crate) proxy: &'a Proxy,
    pub(crate) passage: Passage,
    pub(crate) upstream: &'a dyn Upstream,
}

impl Default for Tap {
    fn default() -> Self {
        Self {
            is_on: false.into(),
            tracer: RwLock::default(),
            roles: Expiring::new(MAX_TRANSACTIONS),
        }
    }
}

impl Tap {
    pub(crate) fn set(&self, tracer: Option<Arc<dyn Tracer>>) {
        self.is_on.store(tracer.is_some(), Ordering::Relaxed);
        *self.tracer.write() = tracer;
        self.roles.remove_where(|_| true);
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Relaxed)
    }

    #[cold]
    pub(crate) fn show(&self, passage: Passage, message: &Message) {
        self.tracer().inspect(|tracer| tracer.see(passage, message));
    }

    pub(crate) fn miss(&self, discard: &Discard) {
        self.tracer().inspect(|tracer| tracer.miss(discard));
    }

    fn tracer(&self) -> Option<Arc<dyn Tracer>> {
        self.tracer.read().clone()
    }
}

impl Proxy {
    /// Notes that `role` has the request with `headers`, as its client or its server.
    #[cold]
    pub(crate) fn tap_role(&self, role: RoleKind, headers: &Headers, flow: Flow, is_client: bool) {
        let key = self.tapped_transaction(headers, flow, is_client);
        self.tap.roles.insert(key, role, self.clock.now() + MEMORY);
    }

    #[cold]
    pub(crate) fn tap_incoming(&self, flow: Flow, message: &Message) {
        let edge = self.edge(flow, message, matches!(message, Message::Response(_)));
        edge.inspect(|&edge| self.tap.show(Passage::Incoming(edge), message));
    }

    #[cold]
    pub(crate) fn tap_outgoing(&self, flow: Flow, wire: Bytes) {
        let Ok(message) = Message::parse(wire) else { return };
        let edge = self.edge(flow, &message, matches!(message, Message::Request(_)));
        edge.inspect(|&edge| self.tap.show(Passage::Outgoing(edge), &message));
    }

    fn edge(&self, flow: Flow, message: &Message, is_client: bool) -> Option<Edge> {
        let key = self.tapped_transaction(message.headers(), flow, is_client);
        let role = self
            .tap
            .roles
            .with(&key, self.clock.now(), |role| *role)
            .or(self.sites.role_at(flow.local))?;
        let has_ipsec = self.sites.is_protected(flow.local);
        let is_ue =
            role == RoleKind::PCscf && (has_ipsec || !self.trusted.contains(flow.remote.ip()));
        Some(Edge { role, flow, has_ipsec, is_ue })
    }

    fn tapped_transaction(&self, headers: &Headers, flow: Flow, is_client: bool) -> Seal {
        let number = headers.cseq().map_or(0, |cseq| cseq.number);
        let sealing =
            self.signer.seal("tap").text(headers.call_id()).address((flow.remote.ip(), 0).into());
        sealing.number(u64::from(number) << 1 | u64::from(is_client)).finish()
    }
}

impl Upstream for Tapped<'_> {
    fn relay(&self, response: Response) {
        self.proxy.tap.show(self.passage, &Message::Response(response.clone()));
        self.upstream.relay(response);
    }
}
