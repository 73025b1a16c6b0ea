//! Addresses, networks and URIs as the configuration writes them.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use serde::Deserialize;
use sip_core::{Protocol, Scheme, Uri, UriBuf};

/// An address to listen on. It goes into Via and Path, so it is never a wildcard.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Listener(pub(crate) SocketAddr);

/// The same for TLS, whose usual port is another.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct TlsListener(pub(crate) SocketAddr);

impl TryFrom<String> for Listener {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        Self::read(&text, Protocol::Udp)
    }
}

impl TryFrom<String> for TlsListener {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        Listener::read(&text, Protocol::Tls).map(|listener| Self(listener.0))
    }
}

impl Listener {
    fn read(text: &str, protocol: Protocol) -> Result<Self, &'static str> {
        let address =
            text.parse().or_else(|_| format!("{text}:{}", protocol.default_port()).parse());
        let address: SocketAddr = address.ok().or_else(|| of_interface(text, protocol)).ok_or(
            r#"expected an address and a port, such as "192.0.2.1:5060" or "[::1]:5060", or an interface that has an address, such as "eth0:5060""#,
        )?;
        let ip = address.ip().to_canonical();
        if ip.is_unspecified() || ip.is_multicast() {
            return Err(
                "peers are told this address, so it cannot be a wildcard; list the host's own addresses, or name an interface such as eth0",
            );
        }
        if address.port() == 0 {
            return Err("peers are told this port, so it cannot be 0; choose one, such as 5060");
        }
        Ok(Self(if ip == address.ip() { address } else { (ip, address.port()).into() }))
    }
}

/// The first IPv4 address of the interface that `text` names, or else its first that is not link-local.
fn of_interface(text: &str, protocol: Protocol) -> Option<SocketAddr> {
    let (name, port) = text
        .rsplit_once(':')
        .map_or((text, Ok(protocol.default_port())), |own| (own.0, own.1.parse()));
    let own = nix::ifaddrs::getifaddrs()
        .ok()?
        .filter(|own| own.interface_name == name)
        .filter_map(|own| own.address);
    let ips = own.filter_map(|own| {
        let v6 = own.as_sockaddr_in6().map(|own| own.ip()).filter(|ip| !ip.is_unicast_link_local());
        own.as_sockaddr_in().map(|own| IpAddr::from(own.ip())).or(v6.map(IpAddr::from))
    });
    Some((ips.min_by_key(IpAddr::is_ipv6)?, port.ok()?).into())
}

/// The address in front of a NAT, and the port if that is mapped too.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
pub struct Advertised {
    /// It stands for each listener of its family.
    pub ip: IpAddr,
    /// It stands for that of UDP and TCP. The port of TLS stays as it is.
    pub port: Option<u16>,
}

impl TryFrom<String> for Advertised {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        let whole =
            text.parse().map(|own: SocketAddr| Self { ip: own.ip(), port: Some(own.port()) });
        let own = whole
            .or_else(|_| text.trim_matches(['[', ']']).parse().map(|ip| Self { ip, port: None }))
            .ok();
        own.filter(|own| !own.ip.is_unspecified() && !own.ip.is_multicast() && own.port != Some(0))
            .ok_or(r#"expected the address that others reach, such as "203.0.113.5" or "203.0.113.5:15060""#)
    }
}

/// The SIP URI of another node.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct NodeUri(pub(crate) UriBuf);

impl TryFrom<String> for NodeUri {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        let uri = Uri::parse(&text)
            .ok()
            .filter(|uri| matches!(uri.scheme(), Scheme::Sip | Scheme::Sips) && !uri.has_headers());
        let uri = uri.ok_or(
            r#"expected a SIP URI, such as "sip:192.0.2.1:5060" or "sip:icscf.example.org""#,
        )?;
        if uri.params().get("transport").is_some_and(|name| Protocol::parse(name).is_none()) {
            return Err("the transport must be udp, tcp or tls");
        }
        Ok(Self(uri.into()))
    }
}

impl NodeUri {
    /// Where the node is, if that shows without DNS.
    pub fn address(&self) -> Option<SocketAddr> {
        sip_net::Destination::literal(self.0.as_uri()).map(|own| own.address)
    }

    /// Whether the node is to be reached over TLS.
    pub fn needs_tls(&self) -> bool {
        let uri = self.0.as_uri();
        uri.scheme() == Scheme::Sips
            || uri.params().get("transport").and_then(Protocol::parse) == Some(Protocol::Tls)
    }
}

/// A list of addresses and networks.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Networks(Vec<Network>);

/// An address or a network.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Network(pub(crate) IpNet);

impl Network {
    /// Whether `ip` is in it.
    pub fn contains(self, ip: IpAddr) -> bool {
        self.0.contains(&ip)
    }
}

impl Networks {
    /// Whether `ip` is in one of them.
    pub fn contains(&self, ip: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(ip))
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn first(&self) -> Option<IpAddr> {
        self.0.first().map(|network| network.0.addr())
    }
}

impl TryFrom<String> for Network {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(
            |_| r#"expected an address or a network, such as "192.0.2.7" or "192.0.2.0/24""#,
        )
    }
}
