use std::fmt;
use std::net::{IpAddr, SocketAddr};

use ims_types::PrivateUserIdentity;
use serde::{Deserialize, Serialize};

use crate::{Algorithms, Offer, SessionKeys};

/// The port of ESP inside UDP (RFC 3948).
pub(crate) const ENCAPSULATION_PORT: u16 = 4500;

/// A set of security associations: two pairs, which UDP and TCP share (TS 24.229 §3.1).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SaSet {
    /// Whose keys these are.
    pub user: PrivateUserIdentity,
    /// Our end.
    pub local: End,
    /// The peer's end. Behind a NAT, its address is the public one.
    pub remote: End,
    /// What protects each packet.
    pub algorithms: Algorithms,
    /// How ESP is carried.
    pub mode: Mode,
    /// The keys of the authentication that made it.
    pub keys: SessionKeys,
}

/// The protected ports of one side, each with the SPI of what comes to it.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct End {
    /// Its address.
    pub ip: IpAddr,
    /// `port-c`, from which it sends.
    pub client_port: u16,
    /// `port-s`, on which it receives.
    pub server_port: u16,
    /// `spi-c`
    pub client_spi: Spi,
    /// `spi-s`
    pub server_spi: Spi,
}

/// The two associations between one port of ours and one of the peer's.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Pair {
    /// Our port.
    pub local: SocketAddr,
    /// The peer's port.
    pub remote: SocketAddr,
    /// The SPI of what we receive.
    pub inbound: Spi,
    /// The SPI of what we send.
    pub outbound: Spi,
}

/// How far the traffic of a set has come, for each of its pairs.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Progress {
    /// The highest sequence number that has come.
    pub received: [u32; 2],
    /// The last that has left.
    pub sent: [u32; 2],
    /// In a tunnel, the port that the NAT has given the peer.
    pub outer_port: u16,
}

impl Default for Progress {
    fn default() -> Self {
        Self { received: [0; 2], sent: [0; 2], outer_port: ENCAPSULATION_PORT }
    }
}

/// A security parameter index.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct Spi(pub u32);

/// The value of `mod`.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Mode {
    /// ESP straight on IP.
    Transport,
    /// A tunnel inside UDP, which passes a NAT (TS 33.203 annex M).
    UdpTunnel,
}

impl SaSet {
    /// The set between our end and the one that the peer has offered.
    pub fn new(user: PrivateUserIdentity, local: End, peer: Offer, keys: SessionKeys) -> Self {
        let Offer { algorithms, mode, end: remote } = peer;
        Self { user, local, remote, algorithms, mode, keys }
    }
    /// The pair at our server port, then that at our client port.
    pub fn pairs(&self) -> [Pair; 2] {
        let Self { local, remote, .. } = self;
        [
            Pair {
                local: local.server(),
                remote: remote.client(),
                inbound: local.server_spi,
                outbound: remote.client_spi,
            },
            Pair {
                local: local.client(),
                remote: remote.server(),
                inbound: local.client_spi,
                outbound: remote.server_spi,
            },
        ]
    }

    /// What names it among our sets.
    pub(crate) fn spi(&self) -> Spi {
        self.local.server_spi
    }
}

impl End {
    /// Its protected client port.
    pub fn client(&self) -> SocketAddr {
        (self.ip, self.client_port).into()
    }

    /// Its protected server port.
    pub fn server(&self) -> SocketAddr {
        (self.ip, self.server_port).into()
    }
}

impl Mode {
    /// Its name in a header.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Transport => "trans",
            Self::UdpTunnel => "UDP-enc-tun",
        }
    }
}

impl Spi {
    /// RFC 4303 reserves the lowest. Some handsets read an SPI as a signed number.
    pub(crate) fn random() -> Self {
        Self(rand::random_range(1 << 16..1 << 31))
    }
}

impl fmt::Display for Spi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
