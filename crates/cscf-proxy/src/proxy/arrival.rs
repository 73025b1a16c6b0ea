use std::net::{IpAddr, SocketAddr};

use security_assoc::Found;
use serde::{Deserialize, Serialize};
use sip_core::header::{Headers, VIA, Via};
use sip_core::{DEFAULT_PORT, Flow, ParseError, Protocol, SessionId};

use super::{Peer, Protection};
use crate::line;

/// How a request came, and so how its sender can be reached.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub(crate) struct Arrival {
    pub(crate) flow: Flow,
    /// Where the sender takes messages: its address, and the port in its Via. `None` behind a
    /// NAT and over TLS, where only the flow leads back.
    pub(crate) listening: Option<SocketAddr>,
    pub(crate) protection: Protection,
}

impl Arrival {
    /// Inside IPsec, `rport` is ignored and the set says where the UE listens (TS 24.229 §5.2.2.2).
    pub(super) fn inside(
        found: &Found,
        flow: Flow,
        headers: &mut Headers,
    ) -> Result<Self, ParseError> {
        let via = headers.top_via()?;
        if via.host.ip() != Some(flow.remote.ip()) || via.params.contains("received") {
            let stamped = format!(
                "{}{};received={}",
                via.head,
                via.params.without(&["received"]),
                flow.remote.ip()
            );
            headers.replace_first(VIA, stamped);
        }
        Ok(Self {
            flow,
            listening: Some(found.set.remote.server()),
            protection: Protection::Ipsec(found.id),
        })
    }

    /// Notes the source in the top Via (RFC 3261 §18.2.1, RFC 3581). What the sender wrote in
    /// `received`, `rport` or `maddr` is never followed, so no response goes to a third party.
    ///
    /// A UE whose Via is not its source is behind a NAT, whether or not it asks for `rport`
    /// (TS 24.229 §5.2.2.1).
    pub(super) fn stamp(
        flow: Flow,
        session: Option<SessionId>,
        headers: &mut Headers,
        may_be_ue: bool,
    ) -> Result<Self, ParseError> {
        let (via, source) = (headers.top_via()?, flow.remote);
        let is_elsewhere = via.host.ip() != Some(source.ip());
        let [rport, received] = via.params.pick(["rport", "received"]);
        let has_rport = rport.is_some() || is_elsewhere && may_be_ue;
        let port = via.port.unwrap_or(DEFAULT_PORT);
        let is_translated =
            has_rport && (is_elsewhere || port != source.port() && !flow.protocol.is_reliable());

        if is_elsewhere || has_rport || received.is_some() {
            headers.replace_first(VIA, stamped(&via, source, has_rport));
        }
        let mut listening = source;
        listening.set_port(port);
        let listening = (!is_translated && flow.protocol != Protocol::Tls).then_some(listening);
        Ok(Self { flow, listening, protection: session.map_or(Protection::None, Protection::Tls) })
    }

    /// How many seconds apart a sender behind a NAT is to send keep-alives (RFC 5626 §4.4).
    pub(crate) fn keep_alive(self) -> Option<u32> {
        self.listening.is_none().then_some(if self.flow.protocol.is_reliable() { 120 } else { 29 })
    }

    /// The way back (RFC 3261 §18.2.2).
    pub(crate) fn peer(self) -> Peer {
        let mut flow = self.flow;
        if !flow.protocol.is_reliable() {
            flow.remote = self.listening.unwrap_or(flow.remote);
        }
        Peer { protection: self.protection, ..Peer::new(flow, self.listening) }
    }
}

/// `via` with our `received` and `rport` in the place of the sender's. Nearly every request of a phone
/// needs it, and `write!` would take twice as long.
fn stamped(via: &Via<'_>, source: SocketAddr, has_rport: bool) -> String {
    let (mut text, mut digits) = (line::blank() + via.head, itoa::Buffer::new());
    let is_ours =
        |name: &str| ["received", "rport"].iter().any(|own| own.eq_ignore_ascii_case(name));
    for (name, value) in via.params.iter().filter(|(name, _)| !is_ours(name)) {
        text = text + ";" + name;
        if !value.is_empty() {
            text = text + "=" + value;
        }
    }
    if has_rport {
        text = text + ";rport=" + digits.format(source.port());
    }
    text += ";received=";
    let IpAddr::V4(ip) = source.ip() else { return text + &source.ip().to_string() };
    let [first, others @ ..] = ip.octets();
    text += digits.format(first);
    others.into_iter().fold(text, |text, octet| text + "." + digits.format(octet))
}
