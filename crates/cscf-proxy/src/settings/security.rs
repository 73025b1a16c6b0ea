//! The settings of the security mechanisms.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use security_assoc::{Algorithms, BackendKind, Ports};
use serde::Deserialize;

use super::{Network, TlsListener};

/// IMS AKA with IPsec, on each address of the P-CSCF.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Ipsec {
    /// Where ESP is done.
    pub backend: BackendKind,
    /// The protected port on which it receives.
    pub server_port: u16,
    /// The protected ports from which it sends.
    pub client_ports: Vec<u16>,
    /// What it accepts, the best first.
    pub algorithms: Vec<Algorithms>,
    /// Whether it takes UEs behind a NAT, which needs UDP port 4500.
    pub nat_traversal: bool,
}

/// The TLS of one role.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Tls {
    /// Where it takes TLS.
    pub listen: Vec<TlsListener>,
    /// Its certificate, then the intermediates.
    pub certificate: PathBuf,
    /// The private key.
    pub key: PathBuf,
    /// The authorities of other nodes. With them, the role uses TLS between nodes too.
    pub ca: Option<PathBuf>,
}

/// The kind of access network behind some addresses.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Access {
    /// The addresses.
    pub network: Network,
    /// What it is.
    #[serde(rename = "type")]
    pub kind: AccessKind,
    /// On a NASS, the line that each address is on.
    #[serde(default)]
    pub lines: HashMap<IpAddr, String>,
}

/// What an access network knows of its users.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum AccessKind {
    /// It gives each SIM an address, and lets it use no other.
    #[serde(rename = "3gpp")]
    Cellular,
    /// It knows which line each address is on.
    Nass,
    /// Nothing.
    Other,
}

impl Ipsec {
    /// The protected ports.
    pub fn ports(&self) -> Ports {
        Ports { server: self.server_port, clients: self.client_ports.clone() }
    }
}

impl Default for Ipsec {
    fn default() -> Self {
        Self {
            backend: BackendKind::Auto,
            server_port: 5100,
            client_ports: vec![5101, 5102, 5103],
            algorithms: Algorithms::ALL.into(),
            nat_traversal: true,
        }
    }
}

impl Tls {
    /// Where it takes TLS.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.listen.iter().map(|listener| listener.0)
    }
}
