//! Shows a tracer the messages of a node's connections, without their keys.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;

use crate::avp::{Avps, THREE_GPP};
use crate::capabilities::Peer;
use crate::{Message, Node};

/// By code and vendor: Digest-HA1, SIP-Authorization, which holds XRES, CK and IK (TS 29.229 §6.3).
const SECRETS: [(u32, u32); 4] = [(121, 0), (610, THREE_GPP), (625, THREE_GPP), (626, THREE_GPP)];
/// SIP-Auth-Data-Item, SIP-Digest-Authenticate and Failed-AVP, which may hold those.
const HOLDERS: [(u32, u32); 3] = [(612, THREE_GPP), (635, THREE_GPP), (279, 0)];
const DEEPEST: u8 = 4;

/// Is shown each message after the capabilities. It must not wait.
pub type Tracer = Arc<dyn Fn(Sighting<'_>) + Send + Sync>;

/// A message on a connection.
#[non_exhaustive]
pub struct Sighting<'a> {
    /// The message, with zeros for its keys.
    pub message: Message,
    /// Whether it is a request.
    pub is_request: bool,
    /// Whether this node sends it.
    pub is_outgoing: bool,
    /// The peer's Origin-Host.
    pub host: &'a str,
    /// Our end of the connection.
    pub local: SocketAddr,
    /// The peer's.
    pub remote: SocketAddr,
}

impl Node {
    /// Starts or ends tracing.
    pub fn trace(&self, tracer: Option<Tracer>) {
        *self.tracer.lock() = tracer;
    }

    /// Each peer that this node connects to, and whether it is connected.
    pub fn peers(&self) -> Vec<(crate::Endpoint, bool)> {
        let links = self.links.lock();
        links
            .iter()
            .map(|link| (link.endpoint.clone(), link.connection.borrow().is_some()))
            .collect()
    }

    pub(crate) fn show(&self, peer: &Peer, is_outgoing: bool, message: impl FnOnce() -> Message) {
        let Some((tracer, [local, remote])) = self.tracer.lock().clone().zip(peer.ends) else {
            return;
        };
        let mut message = message();
        message.avps = masked(message.avps, DEEPEST);
        let (is_request, host) = (message.is_request(), &*peer.host);
        tracer(Sighting { message, is_request, is_outgoing, host, local, remote });
    }
}

fn masked(avps: Avps, depth: u8) -> Avps {
    let mask = |avp: crate::Avp| {
        let is_holder = HOLDERS.contains(&avp.id());
        match avp.group().filter(|_| is_holder && depth > 0) {
            Some(members) => avp.with_data(masked(members, depth - 1).to_bytes().into()),
            None if is_holder || SECRETS.contains(&avp.id()) => {
                avp.with_data(Bytes::from(vec![0; avp.bytes().len()]))
            }
            None => avp,
        }
    };
    avps.into_iter().map(mask).collect()
}
