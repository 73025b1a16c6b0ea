//! A neighbour, what protects the way to it, and the flows that lead there now.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use security_assoc::{Found, SetId, UeId};
use serde::{Deserialize, Serialize};
use sip_core::{Flow, Host, Protocol, SessionId, Uri};

use super::Proxy;
use crate::seal::Seal;

/// Longer than a transaction with all its attempts and its CANCEL.
const NAME_MEMORY: Duration = Duration::from_secs(600);

/// A neighbour on the network.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Peer {
    pub(crate) flow: Flow,
    /// Where a connection to it can be opened, if anywhere.
    pub(crate) listening: Option<SocketAddr>,
    pub(crate) protection: Protection,
    /// Whether even a small request is to try TCP before UDP.
    pub(super) prefers_tcp: bool,
    /// Whether it is known as one user agent, which does not fork the INVITE that it gets.
    pub(crate) is_phone: bool,
}

/// What a message comes inside, or has to leave inside.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub(crate) enum Protection {
    None,
    /// A TLS session that the peer has opened.
    Tls(SessionId),
    /// A set of security associations. Once it has gone, the UE's set in use stands in for it.
    Ipsec(SetId),
    /// TLS to a server that proves a name, known by its hash, or else its address.
    Certified(Option<Seal>),
}

pub(super) struct Ways {
    pub(super) flow: Flow,
    /// The TCP connection that may be opened.
    pub(super) connection: Option<Flow>,
}

impl Peer {
    pub(super) fn new(flow: Flow, listening: Option<SocketAddr>) -> Self {
        Self { flow, listening, protection: Protection::None, prefers_tcp: false, is_phone: false }
    }

    /// TS 33.203 §7.1: a request goes from our client port to the UE's server port. The set
    /// carries both transports, so a UE that registered `over` TCP can still be reached by UDP.
    pub(crate) fn inside(found: &Found, over: Protocol) -> Self {
        let flow = Flow::new(Protocol::Udp, found.set.local.client(), found.set.remote.server());
        Self {
            protection: Protection::Ipsec(found.id),
            prefers_tcp: over.is_reliable(),
            ..Self::new(flow, Some(flow.remote))
        }
    }

    /// The same peer, for a request that must not change its transport.
    pub(super) fn on_this_flow(self) -> Self {
        Self {
            listening: self.flow.protocol.is_reliable().then_some(self.flow.remote),
            prefers_tcp: false,
            ..self
        }
    }
}

impl Protection {
    pub(crate) fn ue(self) -> Option<UeId> {
        if let Self::Ipsec(set) = self { Some(set.ue) } else { None }
    }

    /// Whether both are of one peer. A UE stays the same when its sets change.
    pub(crate) fn is(self, other: Self) -> bool {
        self == other || self.ue().is_some() && self.ue() == other.ue()
    }
}

impl Proxy {
    pub(super) fn ways(&self, peer: Peer) -> io::Result<Ways> {
        let Peer { flow, listening, .. } = peer;
        match peer.protection {
            Protection::None => Ok(Ways {
                flow,
                connection: listening.map(|remote| Flow::new(Protocol::Tcp, flow.local, remote)),
            }),
            Protection::Tls(session) if self.session(flow) != Some(session) => {
                Err(io::Error::new(ErrorKind::ConnectionReset, "the TLS session has ended"))
            }
            Protection::Tls(_) | Protection::Certified(_) => Ok(Ways { flow, connection: None }),
            Protection::Ipsec(id) => {
                let found = self
                    .sets
                    .as_ref()
                    .and_then(|sets| sets.get(id).or_else(|| sets.in_use(id.ue, self.clock.now())));
                let Found { id: current, set, .. } = found.ok_or_else(|| {
                    io::Error::new(ErrorKind::NotFound, "the security associations have ended")
                })?;
                let outward =
                    |protocol| Flow::new(protocol, set.local.client(), set.remote.server());
                let flow = if flow.protocol.is_reliable() && current == id {
                    flow
                } else {
                    outward(flow.protocol)
                };
                Ok(Ways { flow, connection: listening.map(|_| outward(Protocol::Tcp)) })
            }
        }
    }

    /// The set that protects `flow`.
    pub(super) fn set_of(&self, flow: Flow) -> Option<Found> {
        self.sets.as_ref().filter(|_| self.sites.is_protected(flow.local))?.find(flow)
    }

    pub(super) fn session(&self, flow: Flow) -> Option<SessionId> {
        (flow.protocol == Protocol::Tls).then(|| self.transport.session(flow))?
    }

    /// RFC 5922 §7.3: the server is to prove the host of the URI, whatever DNS has made of it.
    pub(super) fn certified(&self, uri: Uri<'_>) -> Protection {
        let Some(Host::Name(name)) = uri.host() else { return Protection::Certified(None) };
        let key = self.signer.seal("server name").text(name).finish();
        self.server_names.insert(key, name.into(), self.clock.now() + NAME_MEMORY);
        Protection::Certified(Some(key))
    }

    pub(super) fn server_name(&self, key: Option<Seal>) -> io::Result<Option<Arc<str>>> {
        let name = |key| {
            self.server_names
                .with(&key, self.clock.now(), |name| name.clone())
                .ok_or(ErrorKind::TimedOut)
        };
        Ok(key.map(name).transpose()?)
    }
}
