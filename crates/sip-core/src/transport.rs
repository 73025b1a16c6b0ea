use std::net::{IpAddr, SocketAddr};
use std::{fmt, io};

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Malformed, Message};

/// The port of a URI or Via that names none.
pub const DEFAULT_PORT: u16 = 5060;

/// What carries SIP.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, PartialEq, Serialize)]
#[non_exhaustive]
pub enum Protocol {
    /// UDP
    Udp,
    /// TCP
    Tcp,
    /// TLS over TCP
    Tls,
}

impl Protocol {
    /// Reads the name used in a Via or a `transport` parameter.
    pub fn parse(name: &str) -> Option<Self> {
        [Self::Udp, Self::Tcp, Self::Tls]
            .into_iter()
            .find(|known| name.eq_ignore_ascii_case(known.as_str()))
    }

    /// The name used in a Via.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        }
    }

    /// What a SIP URI needs in order to ask for it.
    pub fn uri_param(self) -> &'static str {
        match self {
            Self::Udp => "",
            Self::Tcp => ";transport=tcp",
            Self::Tls => ";transport=tls",
        }
    }

    /// The port of a URI that names none.
    pub fn default_port(self) -> u16 {
        if self == Self::Tls { DEFAULT_PORT + 1 } else { DEFAULT_PORT }
    }

    /// Whether it retransmits by itself.
    pub fn is_reliable(self) -> bool {
        self != Self::Udp
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// A path between one of our listeners and a peer (RFC 5626 §2.1).
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Flow {
    /// What carries it.
    pub protocol: Protocol,
    /// The listener. A connection that we open belongs to the listener whose address it uses.
    pub local: SocketAddr,
    /// The peer.
    pub remote: SocketAddr,
}

impl Flow {
    /// The flow between `local` and `remote`.
    pub fn new(protocol: Protocol, local: SocketAddr, remote: SocketAddr) -> Self {
        Self { protocol, local, remote }
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.remote, self.protocol)
    }
}

/// Tells a TLS session from a later one between the same addresses and ports.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, PartialEq, Serialize)]
pub struct SessionId(pub u64);

/// Input that a transport has thrown away before it became a message.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Discard {
    /// The clause that asks for it.
    pub clause: &'static str,
    /// Why, in one sentence that holds nothing from the input.
    pub cause: &'static str,
    /// Where it came from, and whatever else helps to find the fault.
    pub detail: String,
    /// How many packets it stands for.
    pub count: u64,
    /// What has failed.
    pub kind: DiscardKind,
    /// The address that it came from, if that is known.
    pub source: Option<IpAddr>,
    /// The private identity whose security association it claims to be in.
    pub user: Option<String>,
}

/// What has failed below SIP.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum DiscardKind {
    /// An ESP packet has not passed its checks.
    Esp,
    /// A packet has come without the ESP that it needs.
    Unprotected,
    /// A TLS handshake.
    Tls,
    /// Nothing that a phone's settings would mend.
    Other,
}

impl Discard {
    /// One packet or connection.
    pub fn new(clause: &'static str, cause: &'static str, detail: impl fmt::Display) -> Self {
        Self {
            clause,
            cause,
            detail: detail.to_string(),
            count: 1,
            kind: DiscardKind::Other,
            source: None,
            user: None,
        }
    }

    /// The same, of a known kind.
    #[must_use]
    pub fn of_kind(self, kind: DiscardKind) -> Self {
        Self { kind, ..self }
    }

    /// The same, from a known address.
    #[must_use]
    pub fn sent_by(self, source: IpAddr) -> Self {
        Self { source: Some(source), ..self }
    }
}

/// The way out: real sockets, or a simulated network.
#[async_trait]
pub trait Transport: Send + Sync {
    /// Sends or queues one message without waiting. A reliable flow that has no connection fails
    /// with [`io::ErrorKind::NotConnected`].
    fn send(&self, flow: Flow, message: Bytes) -> io::Result<()>;

    /// Makes sure that a reliable flow has a connection. Over TLS the peer must prove that it is
    /// `server`, or without that its address.
    async fn connect(&self, flow: Flow, server: Option<&str>) -> io::Result<()>;

    /// The TLS session that carries `flow` now.
    fn session(&self, _flow: Flow) -> Option<SessionId> {
        None
    }

    /// Whether the peer of that session has shown a certificate for a host name or an address.
    fn is_certified(&self, _flow: Flow, _name: &str) -> bool {
        false
    }

    /// Waits until a reliable flow has no connection.
    async fn closed(&self, flow: Flow);
}

/// The way in: what a [`Transport`] hands each message to.
pub trait Receiver: Send + Sync {
    /// Takes one message, or what is left of one that could not be read.
    fn receive(&self, flow: Flow, message: Result<Message, Malformed>);

    /// Hears how long the input that comes next has waited to be read.
    fn delayed(&self, _wait: std::time::Duration) {}

    /// Hears of input that will not come as a message.
    fn discarded(&self, _discard: Discard) {}

    /// Whether the connection of `flow` must stay open although it is idle.
    fn needs(&self, flow: Flow) -> bool;
}
