//! The settings of the border to other networks, and of the media relay.

use std::net::SocketAddr;
use std::path::PathBuf;

use ims_types::{Digits, Domain};
use serde::Deserialize;
use sip_core::Method;

use super::{Advertised, Listener, Networks, NodeUri, Tls};

/// The settings of an IBCF.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Ibcf {
    /// Where it takes UDP and TCP, from peers and from the core.
    pub listen: Vec<Listener>,
    /// The host name by which others reach it, in place of its address.
    pub name: Option<Domain>,
    /// Where peers reach it, if a NAT or a port mapping is in front of it.
    pub advertise: Option<Advertised>,
    /// The I-CSCFs, in the order in which to try them.
    pub home: Vec<NodeUri>,
    /// The E-CSCFs for the emergency calls of trusted peers, likewise.
    pub e_cscfs: Vec<NodeUri>,
    /// Whether what is behind it is encrypted in all that leaves.
    pub hide_topology: bool,
    /// The file of keys for that, if not one that the node draws.
    pub hiding_keys: Option<PathBuf>,
    /// The other networks and the gateways.
    pub peer: Vec<Partner>,
    /// Whether requests leave only for those.
    pub peers_only: bool,
    /// The ENUM trees in which a number is looked up, in order.
    #[serde(rename = "enum")]
    pub enum_trees: Vec<Domain>,
    /// The seconds between two OPTIONS to a peer. With 0, none are sent.
    pub probe_interval: u32,
    /// What anchors the media of calls that cross it.
    pub rtpengine: Option<Relay>,
    /// TLS, if it is on.
    pub tls: Option<Tls>,
}

/// Another network, or a gateway.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Partner {
    /// Where it takes requests. Over TLS it is known by a certificate for this host, else by address.
    pub uri: NodeUri,
    /// Further addresses that it sends from.
    #[serde(default)]
    pub addresses: Networks,
    /// The domains that it leads to.
    #[serde(default)]
    pub domains: Vec<Domain>,
    /// The starts of the global numbers that it leads to.
    #[serde(default)]
    pub prefixes: Vec<Digits>,
    /// Whether asserted identities and charging headers cross, and users may roam.
    #[serde(default)]
    pub trusted: bool,
    /// Whether it may reach other peers through us.
    #[serde(default)]
    pub transit: bool,
    /// Whether it gets a number as a SIP URI at its own host, and not as a tel URI.
    #[serde(default)]
    pub sip_numbers: bool,
    /// The headers that cross in neither direction.
    #[serde(default)]
    pub remove_headers: Vec<ScreenedHeader>,
    /// How many calls it may have at once.
    pub max_calls: Option<u32>,
    /// How many requests outside dialogs it may send in a second, and be sent.
    pub max_rate: Option<u32>,
}

/// The name of a header that calls and registrations can do without.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct ScreenedHeader(pub(crate) String);

/// An rtpengine, and how it is used.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Relay {
    /// Its `listen-ng`.
    pub address: SocketAddr,
    /// What becomes of a call while it is down.
    #[serde(default)]
    pub when_down: WhenDown,
    /// The names of its interfaces towards the core and away from it, if it has several.
    pub interfaces: Option<[String; 2]>,
    /// At a P-CSCF: whether UEs that need no relay get it too.
    #[serde(default)]
    pub always: bool,
}

/// What becomes of a call whose media cannot be anchored, or get no bearer.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum WhenDown {
    /// It goes on with its SDP unchanged.
    #[default]
    Pass,
    /// It is refused, unless it is an emergency call.
    Fail,
}

impl Default for Ibcf {
    fn default() -> Self {
        Self {
            listen: Vec::new(),
            name: None,
            advertise: None,
            home: Vec::new(),
            e_cscfs: Vec::new(),
            hide_topology: true,
            hiding_keys: None,
            peer: Vec::new(),
            peers_only: false,
            enum_trees: Vec::new(),
            probe_interval: 30,
            rtpengine: None,
            tls: None,
        }
    }
}

impl TryFrom<String> for ScreenedHeader {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, &'static str> {
        /// RFC 3261 §8.1.1 and TS 24.229 §5.10.6.2.
        const NEEDED: [&str; 15] = [
            "Authorization",
            "Call-ID",
            "Contact",
            "Content-Length",
            "Content-Type",
            "CSeq",
            "From",
            "Max-Forwards",
            "Path",
            "Record-Route",
            "Route",
            "Service-Route",
            "To",
            "Via",
            "WWW-Authenticate",
        ];
        let name = sip_core::header::long_form(&name);
        // Both are tokens.
        Method::parse(name).ok_or(r#"expected the name of a header, such as "User-Agent""#)?;
        if NEEDED.iter().any(|needed| needed.eq_ignore_ascii_case(name)) {
            return Err("calls or registrations need this header; leave it out of the list");
        }
        Ok(Self(name.into()))
    }
}
