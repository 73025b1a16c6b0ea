use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use cscfd::{Config, Core, Surroundings};
use ims_types::Timestamp;
use security_assoc::SaSet;
use sip_core::Protocol;
use sip_net::Destination;

use store::{MemoryStore, Store};
use tempfile::TempDir;
use tokio::runtime::Runtime;
use tokio::time::Instant;

use super::disk::Disk;
use super::edge::Relay;
use super::operator::Records;
use super::pcrf::Pcrf;
use super::wire::Wire;
use super::{Peer, Phone, Sip};

pub(crate) const DOMAIN: &str = "ims.example.org";
pub(crate) const P_CSCF: &str = "10.0.0.1:5060";
pub(crate) const P_CSCF_V6: &str = "[fd00::1]:5060";
pub(crate) const I_CSCF: &str = "10.0.0.2:5060";
pub(crate) const S_CSCF: &str = "10.0.0.3:5060";
pub(crate) const IMSI: &str = "001010000000001";
/// It has the same keys, and an address too.
pub(crate) const OTHER_IMSI: &str = "001010000000009";

/// Each password is the user's name and `-secret`. The SIM has the keys of TS 35.208 test set 1.
pub(crate) const SUBSCRIBERS: &str = "\
user,password,msisdn,imsi,k,opc,identities,shared,separate,display_name,capabilities,optional_capabilities,ip,line_id
alice,alice-secret,15550101
bob,bob-secret,15550102
carol,carol-secret
,,15550104,001010000000001,465b5ce8b199b49faa5f0a2ee238a6bc,cd63cb71954a9f4e48a5994e37a02baf
desk,desk-secret,,,,,front,+15550200,night,\"Desk <\"\"1\"\"> & Co\"
hall,hall-secret,,,,,,+15550200
pbx,pbx-secret,,,,,+1555![0-9]{4}!
picky,picky-secret,,,,,,,,,1,2 3
,,15550105,001010000000005,,,,,,,,,100.64.0.5
six,,,,,,,,,,,,2001:db8:0:6::/64
wired,,,,,,,,,,,,,line 7
both,both-secret,,,,,,,,,,,100.64.0.8,line 8
,,15550109,001010000000009,465b5ce8b199b49faa5f0a2ee238a6bc,cd63cb71954a9f4e48a5994e37a02baf,,,,,,,100.64.0.9
";

/// Settings as the environment would override them, without the `CSCFD_`. A name with a dot is that
/// of a file, which is put beside the configuration.
pub(crate) type Overrides<'a> = &'a [(&'a str, &'a str)];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Topology {
    OneNode,
    Split,
    /// One role, whose neighbours the test plays.
    Only(&'static str),
}

pub(crate) struct Network {
    pub(crate) topology: Topology,
    pub(super) wire: Arc<Wire>,
    seed: Option<u64>,
    pub(super) overrides: Vec<(String, String)>,
    folder: TempDir,
    pub(super) nodes: RefCell<Vec<Node>>,
    pub(super) records: Arc<Records>,
    pub(super) relay: Arc<Relay>,
    pub(crate) pcrf: Arc<Pcrf>,
    started: Instant,
    serial: Cell<u32>,
    pub(super) runtime: Runtime,
}

pub(super) struct Node {
    pub(super) config: PathBuf,
    /// What its disk holds, unless the flow has given it another store.
    memory: Arc<MemoryStore>,
    disk: Arc<Disk>,
    pub(super) core: Option<Core>,
}

/// Runs `flow` on both topologies, with and without faults.
pub(crate) fn each_network(flow: impl Fn(&Network)) {
    each_network_with(&[], flow);
}

pub(crate) fn each_network_with(overrides: Overrides<'_>, flow: impl Fn(&Network)) {
    for topology in [Topology::OneNode, Topology::Split] {
        for seed in [None, Some(1), Some(2), Some(3)] {
            Network::new(topology, seed, overrides).run(&flow);
        }
    }
}

/// Runs `flow` on both topologies without faults, for flows that count or time datagrams.
pub(crate) fn each_clean_network(flow: impl Fn(&Network)) {
    for topology in [Topology::OneNode, Topology::Split] {
        Network::new(topology, None, &[]).run(&flow);
    }
}

/// The same, with settings, and with a listener for every role.
pub(crate) fn each_open_network(overrides: Overrides<'_>, flow: impl Fn(&Network)) {
    let overrides = [&[("I_CSCF__LISTEN", I_CSCF), ("S_CSCF__LISTEN", S_CSCF)], overrides].concat();
    for topology in [Topology::OneNode, Topology::Split] {
        Network::new(topology, None, &overrides).run(&flow);
    }
}

/// Runs `flow` against one role.
pub(crate) fn only(role: &'static str, overrides: Overrides<'_>, flow: impl Fn(&Network)) {
    Network::new(Topology::Only(role), None, overrides).run(&flow);
}

impl Network {
    pub(crate) fn new(topology: Topology, seed: Option<u64>, overrides: Overrides<'_>) -> Self {
        Self::of(topology, topology.configurations(), seed, overrides)
    }

    pub(super) fn of(
        topology: Topology,
        configurations: Vec<String>,
        seed: Option<u64>,
        overrides: Overrides<'_>,
    ) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap();
        let (wire, started) = runtime.block_on(async { (Wire::new(seed), Instant::now()) });
        let folder = tempfile::tempdir().unwrap();
        let identity = rcgen::generate_simple_self_signed([DOMAIN.to_owned()]).unwrap();
        std::fs::write(
            folder.path().join("node.pem"),
            identity.cert.pem() + &identity.signing_key.serialize_pem(),
        )
        .unwrap();
        let write = |(i, text)| {
            let config = folder.path().join(format!("{i}.toml"));
            std::fs::write(&config, text).unwrap();
            let memory = Arc::<MemoryStore>::default();
            Node { config, disk: Disk::of(memory.clone()), memory, core: None }
        };
        let nodes = RefCell::new(configurations.into_iter().enumerate().map(write).collect());
        let (files, overrides): (Vec<_>, Vec<_>) =
            overrides.iter().partition(|(key, _)| key.contains('.'));
        let overrides = overrides
            .iter()
            .map(|(key, value)| (format!("CSCFD_{key}"), value.to_string()))
            .collect();
        let network = Self {
            topology,
            wire,
            seed,
            overrides,
            folder,
            nodes,
            records: Arc::default(),
            relay: Arc::default(),
            pcrf: Arc::default(),
            started,
            serial: Cell::new(0),
            runtime,
        };
        files.iter().for_each(|(name, text)| network.write(name, text));
        network.restart_with(SUBSCRIBERS);
        network
    }

    /// Runs `flow`, lets everything expire, and checks that nothing is left.
    pub(crate) fn run(self, flow: impl Fn(&Self)) {
        flow(&self);
        let is_empty = |node: &Node| {
            let lasting = ["assignments", "generations", "keys", "sequence numbers", "subscribers"];
            node.core.as_ref().unwrap().node().footprint() == 0
                && node.memory.census().iter().all(|(table, _)| lasting.contains(&table.as_str()))
        };
        let has_emptied = (0..25).any(|_| {
            self.runtime.block_on(tokio::time::advance(Duration::from_secs(300)));
            self.advance(2);
            self.nodes.borrow().iter().all(is_empty)
        });
        assert!(has_emptied && self.sets().is_empty(), "state is left behind");
    }

    /// Puts a file beside the configuration.
    pub(crate) fn write(&self, name: &str, text: &str) {
        std::fs::write(self.folder.path().join(name), text).unwrap();
    }

    /// Makes ENUM give these URIs for `number`.
    pub(crate) fn number(&self, number: &str, uris: &[&str]) {
        self.wire
            .state
            .lock()
            .numbers
            .insert(number.into(), uris.iter().map(|uri| uri.parse().unwrap()).collect());
    }

    /// Kills every node, and starts it again on its store.
    pub(crate) fn restart_with(&self, subscribers: &str) {
        self.write("subscribers.csv", subscribers);
        let count = self.nodes.borrow().len();
        (0..count).for_each(|number| self.restart(number));
    }

    /// Starts the first node again, on `records`.
    pub(crate) fn restart_on(&self, records: Arc<dyn Store>) {
        self.nodes.borrow_mut()[0].disk = Disk::of(records);
        self.restart(0);
    }

    /// Makes every write fail, or work again.
    pub(crate) fn fill_disks(&self, are_full: bool) {
        self.nodes
            .borrow()
            .iter()
            .for_each(|node| node.disk.refuses.store(are_full, Ordering::Relaxed));
    }

    pub(crate) fn slow_disks_down(&self) {
        self.nodes
            .borrow()
            .iter()
            .for_each(|node| node.disk.is_slow.store(true, Ordering::Relaxed));
    }

    /// Kills the node with this number, or the last, and starts it again on its store.
    pub(crate) fn restart(&self, number: usize) {
        let mut nodes = self.nodes.borrow_mut();
        let node = nodes.iter_mut().take(number + 1).next_back().unwrap();
        node.disk.refuses.store(true, Ordering::Relaxed);
        node.core = None;
        node.disk = Disk::of(node.disk.records.clone());
        let config = Config::load(&node.config, &self.overrides).unwrap();
        let mut listeners: Vec<_> =
            config.settings.listeners().map(|(_, address)| address).collect();
        listeners.extend(config.tls.iter().map(|&(address, _)| address));
        listeners.extend(config.settings.ipsec().iter().flat_map(|ipsec| ipsec.protected()));
        self.wire
            .state
            .lock()
            .connections
            .retain(|ends, _| !ends.iter().any(|end| listeners.contains(end)));
        self.wire.state.lock().sets.retain(|set| !listeners.contains(&set.local.server()));
        let mut surroundings =
            Surroundings::new(self.wire.clone(), self.wire.clone(), node.disk.clone());
        surroundings.ipsec = Some(self.wire.clone());
        surroundings.charging = Some(self.records.clone());
        surroundings.relay = self.relay.clone();
        let has_pcrf = config.settings.p_cscf.is_some()
            && std::fs::read_to_string(&node.config).unwrap().contains("without_bearer");
        surroundings.policy = has_pcrf.then(|| self.pcrf.clone() as _);
        surroundings.now = Timestamp::default().after_seconds(1_800_000_000) + self.elapsed();
        let core = self.runtime.block_on(Core::start(config, surroundings)).unwrap();
        for address in listeners {
            self.wire.attach_node(address, Arc::downgrade(core.node()) as _);
        }
        node.core = Some(core);
    }

    /// A phone of `user` at an address of its own, not yet registered.
    pub(crate) fn phone(&self, user: &str) -> Phone<'_> {
        self.phone_at(user, &format!("192.0.2.{}:5062", self.unique() % 250 + 1))
    }

    pub(crate) fn phone_at(&self, user: &str, address: &str) -> Phone<'_> {
        Phone::new(self.peer(address), user)
    }

    /// A phone of `user` that is registered for an hour.
    pub(crate) fn register(&self, user: &str) -> Phone<'_> {
        let phone = self.phone(user);
        phone.registers();
        phone
    }

    /// A peer at `address`. It sends its requests to the P-CSCF unless it is told otherwise.
    pub(crate) fn peer(&self, address: &str) -> Peer<'_> {
        Peer::new(self, address.parse().unwrap())
    }

    /// Makes DNS give these servers for `name`.
    pub(crate) fn name(&self, name: &str, servers: &[&str]) {
        let servers =
            servers.iter().map(|address| Destination::new(Protocol::Udp, address.parse().unwrap()));
        self.wire.state.lock().names.insert(name.into(), servers.collect());
    }

    pub(crate) fn advance(&self, seconds: u64) {
        self.pass(Duration::from_secs(seconds));
    }

    pub(crate) fn pass(&self, time: Duration) {
        self.runtime.block_on(async { tokio::time::sleep(time).await });
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.runtime.block_on(async { self.started.elapsed() })
    }

    /// Every copy that was sent to `address`, with its transport and its time in milliseconds.
    pub(crate) fn sent_to(&self, address: SocketAddr) -> Vec<(Sip, Protocol, u128)> {
        let state = self.wire.state.lock();
        let packets = state.log.iter().filter(|packet| packet.to == address);
        packets
            .map(|packet| {
                (
                    Sip::parse(&packet.bytes),
                    packet.protocol,
                    (packet.sent_at - self.started).as_millis(),
                )
            })
            .collect()
    }

    /// The sets of security associations that are installed, the oldest first.
    pub(crate) fn sets(&self) -> Vec<SaSet> {
        self.wire.state.lock().sets.clone()
    }

    /// From now on, a node that sends to `address` gets an error.
    pub(crate) fn lose_route_to(&self, address: SocketAddr) {
        self.wire.state.lock().unroutable.insert(address);
    }

    /// How many datagrams the network has lost, repeated or held back.
    pub(crate) fn fault_count(&self) -> usize {
        self.wire.state.lock().fault_count
    }

    /// How often the nodes have refused or dropped a message for a cause that holds `words`.
    pub(crate) fn refusals(&self, words: &str) -> u64 {
        let nodes = self.nodes.borrow();
        let counts = nodes.iter().flat_map(|node| node.core.as_ref().unwrap().node().refusals());
        counts.filter(|(cause, _)| cause.contains(words)).map(|(_, count)| count).sum()
    }

    pub(super) fn unique(&self) -> u32 {
        self.serial.replace(self.serial.get() + 1)
    }
}

impl Topology {
    fn configurations(self) -> Vec<String> {
        let node = |roles: &str, tables: &str| {
            format!(
                "domain = '{DOMAIN}'\nroles = [{roles}]\ntrusted = ['10.0.0.0/24']\nhss.subscribers = 'subscribers.csv'\n{tables}"
            )
        };
        let p_cscf =
            format!("[p-cscf]\nlisten = ['{P_CSCF}', '{P_CSCF_V6}']\naka_without_ipsec = true\n");
        match self {
            Self::OneNode => vec![node("'p-cscf', 'i-cscf', 's-cscf'", &p_cscf)],
            Self::Split => ["p-cscf", "i-cscf", "s-cscf"]
                .into_iter()
                .flat_map(|role| Self::Only(role).configurations())
                .collect(),
            Self::Only("p-cscf") => {
                vec![node("'p-cscf'", &format!("{p_cscf}home = ['sip:{I_CSCF}']"))]
            }
            Self::Only("i-cscf") => vec![node(
                "'i-cscf'",
                &format!("[i-cscf]\nlisten = ['{I_CSCF}']\ns_cscfs = [{{ uri = 'sip:{S_CSCF}' }}]"),
            )],
            Self::Only(_) => vec![node(
                "'s-cscf'",
                &format!("[s-cscf]\nlisten = ['{S_CSCF}']\nhome = ['sip:{I_CSCF}']"),
            )],
        }
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for packet in self.wire.state.lock().log.iter().rev().take(120).rev() {
                let (time, text) =
                    (packet.sent_at - self.started, String::from_utf8_lossy(&packet.bytes));
                println!(
                    "{time:.3?} {} -> {} {}\n{text:.1800}",
                    packet.from, packet.to, packet.protocol
                );
            }
            println!("on {:?} with faults {:?}", self.topology, self.seed);
        }
    }
}
