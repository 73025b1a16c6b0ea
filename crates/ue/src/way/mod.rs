//! The way between a UE and its P-CSCF, and what protects it.

mod ports;
mod sets;

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use bytes::Bytes;
use security_assoc::Mode;
use sip_core::{Flow, Protocol, Request};

pub(crate) use self::ports::Ports;
use self::sets::Sets;
pub(crate) use self::sets::{Held, Proposal};
use crate::agent::Outputs;
use crate::{Output, Security, Settings};

/// RFC 3948 §4. It is also less than any NAT is known to keep a mapping for SIP.
const KEEP_ALIVE: Duration = Duration::from_secs(20);

pub(crate) struct Way {
    /// Our address and unprotected port.
    pub(crate) local: SocketAddr,
    /// The address and port that were discovered.
    pub(crate) p_cscf: SocketAddr,
    /// It differs from the settings after a fall-back to GPRS-IMS-Bundled.
    pub(crate) security: Security,
    transport: Protocol,
    /// Our address as the P-CSCF sees it, if a NAT changes it.
    pub(crate) public: Option<IpAddr>,
    pub(crate) sets: Sets,
    ports: Ports,
    /// The Security-Server that has chosen TLS.
    pub(crate) agreed_tls: Vec<String>,
    /// Whether a connection for a large request has failed.
    pub(crate) lacks_tcp: bool,
    /// §5.1.6.8.2: the Call-ID of an emergency call without a registration, which needs no protection.
    pub(crate) exempt_call: Option<Box<str>>,
    keep_alive_at: Option<Instant>,
}

impl Way {
    pub(crate) fn new(settings: &Settings, local: SocketAddr, ports: Ports) -> Self {
        Self {
            local,
            p_cscf: settings.proxies.first().copied().unwrap_or(local),
            security: settings.security,
            transport: settings.transport,
            public: None,
            sets: Sets::default(),
            ports,
            agreed_tls: Vec::new(),
            lacks_tcp: false,
            exempt_call: None,
            keep_alive_at: None,
        }
    }

    /// The flow of an initial REGISTER.
    pub(crate) fn first_flow(&self) -> Flow {
        let protocol = if self.security == Security::Tls { Protocol::Tls } else { self.transport };
        Flow::new(protocol, self.local, self.p_cscf)
    }

    /// The flow of a request. Until there is a protection, that is the first one.
    pub(crate) fn flow(&self) -> Flow {
        match (self.security, self.sets.in_use()) {
            (Security::AgreedTls(port), _) if !self.agreed_tls.is_empty() => {
                Flow::new(Protocol::Tls, self.local, (self.p_cscf.ip(), port).into())
            }
            (_, Some(held)) => self.flow_in(held),
            _ => self.first_flow(),
        }
    }

    /// TS 33.203 §7.1: from our client port to the P-CSCF's server port.
    pub(crate) fn flow_in(&self, held: &Held) -> Flow {
        Flow::new(self.transport, held.set.local.client(), held.set.remote.server())
    }

    /// Where a message goes that belongs with one over `flow`. Once the set of that has gone, the
    /// one in use stands in for it, and nothing that was protected is ever sent without.
    pub(crate) fn onward(&self, flow: Flow) -> Option<Flow> {
        let held = match self.sets.of(flow) {
            _ if !self.is_in_esp(flow) => return Some(flow),
            Some(_) if flow.protocol.is_reliable() => return Some(flow),
            held => held.or(self.sets.in_use())?,
        };
        Some(Flow::new(flow.protocol, held.set.local.client(), held.set.remote.server()))
    }

    /// Our address in the Via and Contact of what goes over `flow`.
    pub(crate) fn sent_by(&self, flow: Flow) -> SocketAddr {
        without_scope(self.sets.of(flow).map_or(self.local, |held| held.set.local.server()))
    }

    /// The Security-Verify of what goes over `flow`.
    pub(crate) fn verify(&self, flow: Flow) -> &[String] {
        match self.sets.of(flow) {
            Some(held) => &held.verify,
            None if flow.protocol == Protocol::Tls => &self.agreed_tls,
            None => &[],
        }
    }

    pub(crate) fn is_in_esp(&self, flow: Flow) -> bool {
        flow.local != self.local
    }

    /// Whether a large request may leave its flow for a connection. Behind a NAT, only a set
    /// would tell the P-CSCF whose connection that is.
    pub(crate) fn may_connect(&self, flow: Flow) -> bool {
        !self.lacks_tcp && (self.public.is_none() || self.is_in_esp(flow))
    }

    /// §5.1.2A: whether a message outside registration has come with the protection that is due.
    pub(crate) fn admits(&self, flow: Flow) -> bool {
        match self.security {
            Security::None => flow.remote.ip() == self.p_cscf.ip(),
            Security::Ipsec => self.sets.of(flow).is_some(),
            Security::Tls | Security::AgreedTls(_) => {
                flow.protocol == Protocol::Tls && flow == self.flow()
            }
        }
    }

    /// Says why `request` may not pass over `flow`, in either direction.
    pub(crate) fn check_request(&self, flow: Flow, request: &Request) -> Result<(), &'static str> {
        if flow.remote.ip() != self.p_cscf.ip() {
            return Err("it is not from the P-CSCF");
        }
        let is_exempt = self.exempt_call.as_deref() == Some(request.headers.call_id());
        match self.sets.temporary() {
            _ if !self.admits(flow) && !is_exempt => Err("it is not protected"),
            // It will come again, once the 200 that it has overtaken is here.
            Some(held) if held.carries(flow) && !flow.protocol.is_reliable() => {
                Err("its security associations are not yet established")
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn hear(&mut self, flow: Flow, now: Instant) {
        self.sets.hear(flow, now);
    }

    pub(crate) fn propose(&mut self) -> Option<Proposal> {
        self.sets.propose(&self.ports, self.local.port())
    }

    /// A registration stands, so a NAT must go on letting requests in, and its connection stay open.
    pub(crate) fn hold_open(&mut self, now: Instant) {
        let has_connection = self.security != Security::Ipsec && self.flow().protocol.is_reliable();
        self.keep_alive_at = (self.public.is_some() || has_connection).then(|| now + KEEP_ALIVE);
    }

    /// Deletes every set and session.
    pub(crate) fn clear(&mut self, outputs: &mut Outputs) {
        self.sets.clear(outputs);
        if self.flow().protocol.is_reliable() {
            outputs.push_back(Output::Close(self.flow()));
        }
        (self.public, self.keep_alive_at, self.lacks_tcp) = (None, None, false);
        self.agreed_tls.clear();
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant, outputs: &mut Outputs) {
        self.sets.expire(now, outputs);
        if self.keep_alive_at.is_some_and(|due| due <= now) {
            self.hold_open(now);
            outputs.extend(match self.sets.in_use() {
                Some(held) if held.set.mode == Mode::UdpTunnel => {
                    Some(Output::KeepAlive(held.set.clone().into()))
                }
                _ if self.security == Security::Ipsec => None,
                _ => Some(Output::Transmit(self.flow(), Bytes::from_static(b"\r\n\r\n"))),
            });
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.sets.deadline().into_iter().chain(self.keep_alive_at).min()
    }
}

/// The zone of a link-local address means nothing to the peer, and SIP has no place for it.
pub(crate) fn without_scope(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip(), address.port())
}
