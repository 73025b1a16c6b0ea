//! What every procedure of a UE works with: its transactions, its way to the P-CSCF, and what it
//! has registered.

mod challenge;
mod client;
mod persona;
mod server;

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::Instant;

use bytes::Bytes;
use sip_core::digest::Challenge;
use sip_core::{Flow, Malformed};

use self::client::Client;
pub(crate) use self::client::{Outcome, Owner, Silence, require_agreement};
pub(crate) use self::persona::{Persona, asserted_in};
pub(crate) use self::server::Incoming;
use self::server::{Key, Server};
use crate::bindings::Bindings;
use crate::way::{Ports, Way};
use crate::{Event, Output, Settings};

/// The methods that a UE takes (TS 24.229 table A.5).
pub(crate) const METHODS: &str = "INVITE,ACK,CANCEL,BYE,OPTIONS,PRACK,UPDATE,REFER,NOTIFY,MESSAGE";

pub(crate) type Outputs = VecDeque<Output>;

pub(crate) struct Agent {
    pub(crate) settings: Settings,
    pub(crate) now: Instant,
    pub(crate) way: Way,
    pub(crate) bindings: Bindings,
    pub(crate) outputs: Outputs,
    /// What has come of requests, and has yet to reach their owners.
    pub(crate) outcomes: VecDeque<Outcome>,
    clients: Vec<Client>,
    servers: HashMap<Key, Server>,
    /// §5.1.2A.1.1: the last challenge to a request, which every later one answers.
    proxy_challenge: Option<(sip_core::header::HeaderName, Challenge)>,
    /// That of the registrar's challenges.
    pub(crate) realm: String,
    /// The user part of our Contact. It tells nothing about the user.
    contact_user: String,
}

impl Agent {
    pub(crate) fn new(settings: Settings, local: SocketAddr, ports: Ports, now: Instant) -> Self {
        Self {
            way: Way::new(&settings, local, ports),
            settings,
            now,
            bindings: Bindings::default(),
            outputs: VecDeque::new(),
            outcomes: VecDeque::new(),
            clients: Vec::new(),
            servers: HashMap::new(),
            proxy_challenge: None,
            realm: String::new(),
            contact_user: token(),
        }
    }

    pub(crate) fn tell(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    /// Drops every transaction without a word to the network, and deletes every set and session.
    pub(crate) fn reset(&mut self, cause: &'static str) {
        self.fail_clients(|_| true, &Silence::Dropped(cause));
        self.clients.clear();
        self.servers.clear();
        // News of the contact that we leave behind must not be taken for news of the next.
        (self.proxy_challenge, self.contact_user) = (None, token());
        self.way.clear(&mut self.outputs);
    }

    /// A faulty request is answered. A faulty response is kept in mind, since it may be all that
    /// a request ever gets.
    pub(crate) fn take_malformed(&mut self, flow: Flow, malformed: Malformed) {
        if flow.remote.ip() != self.way.p_cscf.ip() {
            return;
        }
        let error = malformed.error();
        match malformed.into_answer() {
            Some(answer) if self.way.admits(flow) => self.send_stateless(flow, &answer),
            Some(_) => {}
            None => self.clients.iter_mut().for_each(|client| client.garbled = Some(error)),
        }
    }

    pub(crate) fn handle_timeout(&mut self) {
        self.way.handle_timeout(self.now, &mut self.outputs);
        self.time_clients();
        self.time_servers();
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let clients = self.clients.iter().filter_map(Client::deadline);
        let servers = self.servers.values().filter_map(Server::deadline);
        clients.chain(servers).chain(self.way.deadline()).min()
    }
}

fn transmit(way: &Way, outputs: &mut Outputs, flow: Flow, message: Option<Bytes>) {
    let addressed = way.onward(flow).zip(message);
    outputs.extend(addressed.map(|(flow, message)| Output::Transmit(flow, message)));
}

/// A tag, a branch or a client nonce that nobody can guess.
pub(crate) fn token() -> String {
    format!("{:016x}", rand::random::<u64>())
}

pub(crate) fn new_call_id() -> String {
    token() + &token()
}
