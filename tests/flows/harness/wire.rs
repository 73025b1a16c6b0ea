//! Carries messages between addresses, with delay and, if asked, with faults.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use security_assoc::{SaBackend, SaSet};
use sip_core::{Flow, Message, Protocol, Receiver, SessionId, Transport, Uri, UriBuf};
use sip_net::{Destination, ResolveError, Resolver};
use tokio::sync::Notify;
use tokio::time::Instant;

const DELAY: Duration = Duration::from_millis(1);
const PROTECTED_PORTS: std::ops::RangeInclusive<u16> = 5100..=5103;

#[derive(Clone)]
pub(crate) struct Packet {
    pub(crate) protocol: Protocol,
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    pub(crate) bytes: Bytes,
    pub(crate) sent_at: Instant,
}

/// What an address does about a connection.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Tcp {
    Accepts,
    Refuses,
    Ignores,
}

type Endpoint = Arc<dyn Fn(Packet) + Send + Sync>;

#[derive(Default)]
pub(super) struct Wire {
    pub(super) state: Mutex<State>,
    has_packet: Notify,
    pub(super) has_closed: Notify,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) endpoints: HashMap<SocketAddr, Endpoint>,
    pub(super) tcp: HashMap<SocketAddr, Tcp>,
    pub(super) connections: HashMap<[SocketAddr; 2], SessionId>,
    /// The sets that the P-CSCF has installed.
    pub(super) sets: Vec<SaSet>,
    pub(super) names: HashMap<String, Vec<Destination>>,
    pub(super) numbers: HashMap<String, Vec<UriBuf>>,
    pub(super) log: Vec<Packet>,
    pub(super) unroutable: HashSet<SocketAddr>,
    in_flight: BTreeMap<(Instant, usize), Packet>,
    faults: Option<StdRng>,
    lost: HashSet<Bytes>,
    /// How many datagrams were lost, repeated or held back.
    pub(super) fault_count: usize,
}

impl Wire {
    pub(super) fn new(seed: Option<u64>) -> Arc<Self> {
        let wire = Arc::new(Self::default());
        wire.state.lock().faults = seed.map(StdRng::seed_from_u64);
        tokio::spawn(wire.clone().deliver());
        wire
    }

    pub(super) fn attach_node(&self, address: SocketAddr, node: Weak<dyn Receiver>) {
        let receive = move |packet: Packet| {
            if let Some(node) = node.upgrade() {
                node.receive(
                    Flow::new(packet.protocol, address, packet.from),
                    Message::parse(packet.bytes),
                );
            }
        };
        let mut state = self.state.lock();
        state.endpoints.insert(address, Arc::new(receive));
        state.tcp.insert(address, Tcp::Accepts);
    }

    pub(super) fn carry(&self, protocol: Protocol, from: SocketAddr, to: SocketAddr, bytes: Bytes) {
        let packet = Packet { protocol, from, to, bytes, sent_at: Instant::now() };
        let mut state = self.state.lock();
        state.log.push(packet.clone());
        for delay in state.delays(&packet) {
            let key = (packet.sent_at + delay, state.log.len());
            state.in_flight.insert(key, packet.clone());
        }
        self.has_packet.notify_one();
    }

    async fn deliver(self: Arc<Self>) {
        loop {
            let next = self.state.lock().in_flight.keys().next().map(|key| key.0);
            match next {
                None => self.has_packet.notified().await,
                Some(due) if due > Instant::now() => {
                    drop(tokio::time::timeout_at(due, self.has_packet.notified()).await)
                }
                Some(_) => {
                    let (_, packet) = self.state.lock().in_flight.pop_first().unwrap();
                    let is_let_in = self.state.lock().lets_pass(packet.to, packet.from);
                    let endpoint =
                        self.state.lock().endpoints.get(&packet.to).filter(|_| is_let_in).cloned();
                    endpoint.into_iter().for_each(|receive| receive(packet.clone()));
                }
            }
        }
    }
}

impl State {
    pub(super) fn open(&mut self, ends: [SocketAddr; 2]) {
        self.connections.entry(ends).or_insert_with(|| SessionId(rand::random()));
    }

    /// As with ESP, a protected port has traffic only inside a set.
    fn lets_pass(&self, own: SocketAddr, other: SocketAddr) -> bool {
        !PROTECTED_PORTS.contains(&own.port())
            || self
                .sets
                .iter()
                .flat_map(SaSet::pairs)
                .any(|pair| (pair.local, pair.remote) == (own, other))
    }
    /// When each copy of a packet arrives. No message is lost twice, so that flows keep their
    /// timing, and a 18x is never lost, because nothing repeats it.
    fn delays(&mut self, packet: &Packet) -> Vec<Duration> {
        let Some(random) = self.faults.as_mut().filter(|_| packet.protocol == Protocol::Udp) else {
            return vec![DELAY];
        };
        let late = Duration::from_millis(random.random_range(2..300));
        let delays = match random.random_range(0..8) {
            0 if !packet.bytes.starts_with(b"SIP/2.0 18")
                && self.lost.insert(packet.bytes.clone()) =>
            {
                vec![]
            }
            1 => vec![DELAY, late],
            2 => vec![late],
            _ => return vec![DELAY],
        };
        self.fault_count += 1;
        delays
    }
}

pub(super) fn connection(a: SocketAddr, b: SocketAddr) -> [SocketAddr; 2] {
    [a.min(b), a.max(b)]
}

#[async_trait]
impl Transport for Wire {
    fn send(&self, flow: Flow, message: Bytes) -> io::Result<()> {
        if flow.protocol.is_reliable()
            && !self.state.lock().connections.contains_key(&connection(flow.local, flow.remote))
        {
            return Err(ErrorKind::NotConnected.into());
        }
        if self.state.lock().unroutable.contains(&flow.remote) {
            return Err(ErrorKind::NetworkUnreachable.into());
        }
        assert!(
            self.state.lock().lets_pass(flow.local, flow.remote),
            "{flow} is outside every set"
        );
        self.carry(flow.protocol, flow.local, flow.remote, message);
        Ok(())
    }

    fn session(&self, flow: Flow) -> Option<SessionId> {
        self.state.lock().connections.get(&connection(flow.local, flow.remote)).copied()
    }

    async fn connect(&self, flow: Flow, _server: Option<&str>) -> io::Result<()> {
        let ends = connection(flow.local, flow.remote);
        if self.state.lock().connections.contains_key(&ends) {
            return Ok(());
        }
        let manner = self.state.lock().tcp.get(&flow.remote).copied().unwrap_or(Tcp::Refuses);
        tokio::time::sleep(if manner == Tcp::Ignores { Duration::from_secs(8) } else { 2 * DELAY })
            .await;
        match manner {
            Tcp::Accepts => {
                self.state.lock().open(ends);
                Ok(())
            }
            Tcp::Refuses => Err(ErrorKind::ConnectionRefused.into()),
            Tcp::Ignores => Err(ErrorKind::TimedOut.into()),
        }
    }

    async fn closed(&self, flow: Flow) {
        while self.state.lock().connections.contains_key(&connection(flow.local, flow.remote)) {
            self.has_closed.notified().await;
        }
    }
}

impl SaBackend for Wire {
    fn install(&self, set: &SaSet) -> io::Result<()> {
        self.state.lock().sets.push(set.clone());
        Ok(())
    }

    fn remove(&self, set: &SaSet) {
        let mut state = self.state.lock();
        state.sets.retain(|other| other.local != set.local);
        for pair in set.pairs() {
            state.connections.remove(&connection(pair.local, pair.remote));
        }
        self.has_closed.notify_waiters();
    }

    fn serve(&self, _receiver: Weak<dyn Receiver>) {}
}

#[async_trait]
impl Resolver for Wire {
    async fn resolve(&self, uri: Uri<'_>) -> Result<Vec<Destination>, ResolveError> {
        tokio::time::sleep(2 * DELAY).await;
        let name = uri.host().ok_or(ResolveError::Unusable)?.to_string();
        self.state.lock().names.get(&name).cloned().ok_or(ResolveError::NotFound)
    }

    async fn translate(&self, number: &str, _suffix: &str) -> Result<Vec<UriBuf>, ResolveError> {
        Ok(self.state.lock().numbers.get(number).cloned().unwrap_or_default())
    }
}
