//! A scripted SIP element. Underneath the script it repeats what UDP may have lost, absorbs
//! copies, and acknowledges failures, so that one script serves with and without faults.

use std::cell::Cell;
use std::fmt::Debug;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sip_core::Protocol;
use tokio::sync::Notify;

use super::wire::{Packet, Wire, connection};
use super::{Network, P_CSCF, P_CSCF_V6, Sip, Tcp, param};

const T1: Duration = Duration::from_millis(500);
/// Longer than any transaction.
const LONGEST_WAIT: Duration = Duration::from_secs(45);
/// Longer than any fault can hold a message up.
const QUIET: Duration = Duration::from_secs(6);

pub(crate) struct Peer<'a> {
    pub(super) network: &'a Network,
    /// The source of its packets.
    pub(crate) address: SocketAddr,
    /// What it writes in Via. Behind a NAT it is not `address`.
    pub(crate) sent_by: String,
    pub(crate) protocol: Cell<Protocol>,
    pub(crate) next_hop: SocketAddr,
    mail: Arc<Mail>,
}

struct Mail {
    wire: Arc<Wire>,
    state: Mutex<State>,
    has_come: Notify,
}

#[derive(Default)]
struct State {
    unread: Vec<Sip>,
    received: Vec<(Sip, Packet)>,
    sent: Vec<Sip>,
    /// With IPsec, its protected client port and the P-CSCF's protected server port.
    protected: Option<(SocketAddr, SocketAddr)>,
}

/// The transport, the source and the destination.
type Way = (Protocol, SocketAddr, SocketAddr);

/// A status code, or the method of a request.
pub(crate) trait Expected: Copy + Debug {
    fn is(self, message: &Sip) -> bool;
}

impl Expected for u16 {
    fn is(self, message: &Sip) -> bool {
        message.status() == Some(self)
    }
}

impl Expected for &str {
    fn is(self, message: &Sip) -> bool {
        message.status().is_none() && message.method() == self
    }
}

impl<'a> Peer<'a> {
    pub(super) fn new(network: &'a Network, address: SocketAddr) -> Self {
        let mail = Arc::new(Mail {
            wire: network.wire.clone(),
            state: Mutex::default(),
            has_come: Notify::new(),
        });
        mail.listen(address);
        let next_hop = if address.is_ipv4() { P_CSCF } else { P_CSCF_V6 }.parse().unwrap();
        Self {
            network,
            address,
            sent_by: address.to_string(),
            protocol: Cell::new(Protocol::Udp),
            next_hop,
            mail,
        }
    }

    pub(crate) fn towards(mut self, next_hop: &str) -> Self {
        self.next_hop = next_hop.parse().unwrap();
        self
    }

    pub(crate) fn on_connection(&self, manner: Tcp) {
        for address in [self.address].into_iter().chain(self.sent_by.parse()) {
            self.network.wire.state.lock().tcp.insert(address, manner);
        }
    }

    /// Takes what comes to another port too.
    pub(crate) fn listens_on(&self, port: u16) {
        self.mail.listen((self.address.ip(), port).into());
    }

    /// Sends from `port` to the protected server port from now on, or unprotected again.
    pub(crate) fn sends_from(&self, port: Option<u16>) {
        port.into_iter().for_each(|port| self.listens_on(port));
        self.mail.state.lock().protected =
            port.map(|port| ((self.address.ip(), port).into(), (self.next_hop.ip(), 5100).into()));
    }

    /// The transport by which `message` came, its source port and its destination port.
    pub(crate) fn way_of(&self, message: &Sip) -> (Protocol, u16, u16) {
        let state = self.mail.state.lock();
        let (_, packet) = state.received.iter().find(|(received, _)| received == message).unwrap();
        (packet.protocol, packet.from.port(), packet.to.port())
    }

    fn way(&self) -> Way {
        let (from, to) = self.mail.state.lock().protected.unwrap_or((self.address, self.next_hop));
        (self.protocol.get(), from, to)
    }

    pub(crate) fn disconnects(&self) {
        self.network
            .wire
            .state
            .lock()
            .connections
            .retain(|ends, _| ends.iter().all(|end| end.ip() != self.address.ip()));
        self.network.wire.has_closed.notify_waiters();
    }

    /// A request from `from` to `uri` that starts something new.
    pub(crate) fn request_as(&self, from: &str, method: &str, uri: &str) -> Sip {
        let id = self.network.unique();
        Sip::new(format!("{method} {uri} SIP/2.0"))
            .plus("Max-Forwards", 70)
            .plus("From", format!("<{from}>;tag=from{id}"))
            .plus("To", format!("<{uri}>"))
            .plus("Call-ID", format!("call{id}"))
            .plus("CSeq", format!("1 {method}"))
            .plus("Contact", format!("<sip:{}>", self.sent_by))
    }

    /// Sends a request, with a new Via unless it has one, or a response. Returns it as sent.
    pub(crate) fn sends(&self, mut message: Sip) -> Sip {
        let mut way = self.way();
        if message.status().is_some() {
            let state = self.mail.state.lock();
            let request = state.received.iter().rfind(|(request, _)| is_answer(&message, request));
            way = request.map_or(way, |(_, packet)| state.way_back(packet));
        } else if message.get("Via").is_empty() {
            let via = format!(
                "SIP/2.0/{} {};branch=z9hG4bK{};rport",
                way.0,
                self.sent_by,
                self.network.unique()
            );
            message.lines.insert(0, ("Via".into(), via));
        }
        self.mail.state.lock().sent.push(message.clone());
        self.network.runtime.block_on(async {
            self.mail.transmit(way, message.to_bytes());
            tokio::spawn(self.mail.clone().repeat(way, message.clone()));
        });
        message
    }

    /// Sends bytes once, whatever they are.
    pub(crate) fn sends_raw(&self, bytes: impl Into<Vec<u8>>) {
        self.network.runtime.block_on(async { self.mail.transmit(self.way(), bytes.into()) });
    }

    pub(crate) fn answers(&self, request: &Sip, status: u16) -> Sip {
        self.sends(self.answer(request, status))
    }

    pub(crate) fn answer(&self, request: &Sip, status: u16) -> Sip {
        let tag = self.address.to_string().replace([':', '[', ']'], "-");
        request.answer_as(status, &tag).plus("Contact", format!("<sip:{}>", self.sent_by))
    }

    pub(crate) fn cancels(&self, invite: &Sip) {
        self.sends(companion(invite, "CANCEL"));
    }

    /// Waits for such a message. A 100 (Trying) never counts.
    #[track_caller]
    pub(crate) fn receives(&self, expected: impl Expected) -> Sip {
        match self.wait(LONGEST_WAIT, |message| expected.is(message)) {
            Some(message) => message,
            None => panic!(
                "{} expected {expected:?} and has {:#?}",
                self.address,
                self.mail.state.lock().unread
            ),
        }
    }

    /// Waits for the final response to `request`.
    #[track_caller]
    pub(crate) fn outcome_of(&self, request: &Sip) -> Sip {
        let is_final =
            |response: &Sip| response.status() >= Some(200) && is_answer(response, request);
        self.wait(LONGEST_WAIT, is_final).expect("no final response")
    }

    /// Sends a request, and checks its final response.
    #[track_caller]
    pub(crate) fn gets(&self, request: Sip, status: u16) -> Sip {
        let response = self.outcome_of(&self.sends(request));
        assert_eq!(response.status(), Some(status), "{response:?}");
        response
    }

    /// Such a request, if one has come.
    pub(crate) fn has(&self, method: &str) -> Option<Sip> {
        self.wait(Duration::ZERO, |message| method.is(message))
    }

    /// Answers with 200 each such request that has come, if any has.
    pub(crate) fn accepts_any(&self, method: &str) {
        while let Some(request) = self.has(method) {
            self.answers(&request, 200);
        }
    }

    /// Passes over requests that may or may not have come.
    pub(crate) fn forgets(&self, methods: &[&str]) {
        self.mail
            .state
            .lock()
            .unread
            .retain(|message| !methods.iter().any(|method| method.is(message)));
    }

    pub(crate) fn forgets_all(&self) {
        self.mail.state.lock().unread.clear();
    }

    #[track_caller]
    pub(crate) fn receives_nothing(&self) {
        assert_eq!(self.wait(QUIET, |_| true), None);
    }

    fn wait(&self, patience: Duration, is_wanted: impl Fn(&Sip) -> bool) -> Option<Sip> {
        let take = || {
            let unread = &mut self.mail.state.lock().unread;
            unread.iter().position(&is_wanted).map(|at| unread.remove(at))
        };
        let arrival = async {
            loop {
                match take() {
                    Some(message) => return message,
                    None => self.mail.has_come.notified().await,
                }
            }
        };
        self.network.runtime.block_on(async { tokio::time::timeout(patience, arrival).await.ok() })
    }
}

impl Drop for Peer<'_> {
    /// A flow must expect everything that it causes.
    fn drop(&mut self) {
        let state = self.mail.state.lock();
        assert!(
            state.unread.is_empty() || std::thread::panicking(),
            "{} has not read {:#?}",
            self.address,
            state.unread
        );
    }
}

impl State {
    fn way_back(&self, packet: &Packet) -> Way {
        let protected = self.protected.filter(|_| !packet.protocol.is_reliable());
        let (from, to) = protected.unwrap_or((packet.to, packet.from));
        (packet.protocol, from, to)
    }
}

impl Mail {
    fn listen(self: &Arc<Self>, address: SocketAddr) {
        let inbox = Arc::downgrade(self);
        let receive = move |packet| {
            inbox.upgrade().into_iter().for_each(|mail| mail.take(Packet::clone(&packet)))
        };
        self.wire.state.lock().endpoints.insert(address, Arc::new(receive));
    }

    fn transmit(&self, (protocol, from, to): Way, bytes: Vec<u8>) {
        if protocol.is_reliable() {
            self.wire.state.lock().open(connection(from, to));
        }
        self.wire.carry(protocol, from, to, bytes.into());
    }

    fn take(&self, packet: Packet) {
        let mut state = self.state.lock();
        let (message, way) = (Sip::parse(&packet.bytes), state.way_back(&packet));
        let is_copy = state.received.iter().any(|(earlier, _)| *earlier == message);
        let reply = match message.status() {
            Some(300..) if message.method() == "INVITE" => {
                let invite = state.sent.iter().find(|invite| is_answer(&message, invite));
                invite.map(|invite| companion(invite, "ACK").with("To", message.get("To")))
            }
            Some(200..) if is_copy => state.sent.iter().find(|ack| is_ack(ack, &message)).cloned(),
            None if is_copy => {
                state.sent.iter().rfind(|response| is_answer(response, &message)).cloned()
            }
            _ => None,
        };
        reply.into_iter().for_each(|reply| self.transmit(way, reply.to_bytes()));

        let is_failure_ack = state
            .sent
            .iter()
            .any(|response| response.status() >= Some(300) && is_ack(&message, response));
        let is_overtaken = |(last, _): &(Sip, _)| {
            last.status() >= Some(200)
                && ["Via", "CSeq"].iter().all(|name| last.get(name) == message.get(name))
        };
        let is_late_provisional =
            matches!(message.status(), Some(..200)) && state.received.iter().any(is_overtaken);
        if !is_copy && !is_failure_ack && !is_late_provisional && message.status() != Some(100) {
            state.unread.push(message.clone());
        }
        state.received.push((message, packet));
        self.has_come.notify_one();
    }

    /// Repeats a request until it is answered, and an INVITE's final response until its ACK.
    async fn repeat(self: Arc<Self>, way: Way, message: Sip) {
        let is_invite = message.method() == "INVITE";
        let ends_it = |(other, _): &(Sip, _)| match message.status() {
            None => {
                is_answer(other, &message)
                    && other.status() >= Some(if is_invite { 100 } else { 200 })
            }
            Some(_) => is_ack(other, &message),
        };
        let is_repeated = match message.status() {
            None => !way.0.is_reliable() && message.method() != "ACK",
            Some(status) => {
                is_invite && (status / 100 == 2 || status >= 300 && !way.0.is_reliable())
            }
        };
        for _ in 0..if is_repeated { 64 } else { 0 } {
            tokio::time::sleep(T1).await;
            if self.state.lock().received.iter().any(ends_it) {
                return;
            }
            self.transmit(way, message.to_bytes());
        }
    }
}

fn is_answer(response: &Sip, request: &Sip) -> bool {
    let branch = |message: &Sip| param(message.get("Via"), "branch").map(str::to_owned);
    response.status().is_some()
        && request.status().is_none()
        && response.method() == request.method()
        && branch(response) == branch(request)
}

fn is_ack(ack: &Sip, response: &Sip) -> bool {
    "ACK".is(ack)
        && ack.get("CSeq") == response.get("CSeq").replace("INVITE", "ACK")
        && ["Call-ID", "To"].iter().all(|name| ack.get(name) == response.get(name))
}

/// The CANCEL or the ACK that shares an INVITE's branch.
pub(crate) fn companion(invite: &Sip, method: &str) -> Sip {
    let mut request = Sip::new(invite.start.replacen("INVITE", method, 1));
    request.lines = invite.lines.clone();
    request.lines.retain(|(name, _)| {
        ["Via", "Route", "From", "To", "Call-ID", "Max-Forwards"].contains(&name.as_str())
    });
    request.plus("CSeq", invite.get("CSeq").replace("INVITE", method))
}
