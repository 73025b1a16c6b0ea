//! Where this node's roles are: which URIs mean them, and how they name themselves.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::net::{IpAddr, SocketAddr};

use sip_core::{Flow, Host, Protocol, Uri, UriBuf};
use sip_net::Destination;

use crate::settings::{NodeUri, RoleKind, Settings};

/// The URI parameter by which a role without a listener is reached through another's.
const ROLE_PARAM: &str = "role";

pub(crate) struct Sites {
    listeners: Vec<Listener>,
    sites: Vec<Site>,
    /// The listeners' addresses as they are written.
    texts: Vec<(SocketAddr, String)>,
    /// What follows the user part in the routes that we write, with the role that it names.
    own_routes: Vec<(String, RoleKind)>,
}

#[derive(Clone, Copy)]
struct Listener {
    role: RoleKind,
    address: SocketAddr,
    /// The same, as it is reached from outside the trust domain.
    public: SocketAddr,
    kind: Kind,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Kind {
    Plain,
    /// It has no authority to check a node's certificate by.
    TlsForUes,
    TlsForNodes,
    /// A port that only ESP may reach, and the protected server port that goes with it.
    Protected(u16),
}

struct Site {
    role: RoleKind,
    name: Option<String>,
    authority: String,
    record_route: String,
}

impl Sites {
    pub(crate) fn new(settings: &Settings) -> Self {
        let (listeners, (sites, own_routes)) = (listeners(settings), Default::default());
        let addresses = listeners.iter().flat_map(|own| [own.address, own.public]);
        let texts = addresses.map(|own| (own, host_port(own))).collect();
        let mut sites = Self { listeners, sites, texts, own_routes };
        for (role, _, name) in settings.roles() {
            let has_own = sites.has_listener(role);
            let listener = sites.facing_core(role, settings.trusted.first());
            let protocol = if listener.is_some_and(|own| own.kind != Kind::Plain) {
                Protocol::Tls
            } else {
                Protocol::Udp
            };
            let (address, transport) =
                (listener.map(|listener| listener.address), protocol.uri_param());

            let internal_name =
                || format!("{}.{}", role.as_str().replace('-', ""), internal_zone(settings));
            let name = name.map(ToString::to_string).or_else(|| (!has_own).then(internal_name));
            let authority = match (&name, address.filter(|_| has_own)) {
                (Some(name), Some(own)) if own.port() == protocol.default_port() => {
                    format!("{name}{transport}")
                }
                (Some(name), Some(own)) => format!("{name}:{}{transport}", own.port()),
                (None, Some(own)) => format!("{own}{transport}"),
                (name, None) => name.clone().unwrap_or_default(),
            };
            let record_route = match address {
                Some(borrowed) if !has_own => {
                    format!("{borrowed}{transport};lr;{ROLE_PARAM}={role}")
                }
                _ => format!("{authority};lr"),
            };
            sites.sites.push(Site { role, name, authority, record_route });
        }
        sites.own_routes = sites.usual_routes();
        sites
    }

    fn usual_routes(&self) -> Vec<(String, RoleKind)> {
        let of_sites = self.sites.iter().flat_map(|Site { authority, record_route, .. }| {
            [record_route.clone(), format!("{authority};lr"), authority.clone()]
        });
        let mut routes = Vec::from_iter(of_sites);
        routes.extend(self.texts.iter().map(|(_, text)| format!("{text};lr")));
        routes.extend(self.get(RoleKind::PCscf).map(|own| format!("{};lr;ob", own.authority)));
        routes.sort();
        routes.dedup();
        let role = |route: &str| self.role_named(Uri::parse(&format!("sip:{route}")).ok()?);
        routes.into_iter().filter_map(|route| role(&route).map(|role| (route, role))).collect()
    }

    /// The listener by which other nodes reach `role`: its own if it has any, one for TLS between
    /// nodes before the others, then the nearest to `node`.
    fn facing_core(&self, role: RoleKind, node: Option<IpAddr>) -> Option<Listener> {
        let has_own = self.has_listener(role);
        let rank = |own: &Listener| {
            // The IBCF's TLS is for peers, and its address is the last that another role should use.
            let is_border = own.role == RoleKind::Ibcf;
            let kind = [Kind::TlsForNodes, Kind::Plain, Kind::TlsForUes]
                .iter()
                .position(|&kind| kind == own.kind)?;
            Some((
                is_border,
                is_border && own.kind != Kind::Plain,
                kind,
                node.map(|node| distance(own.address.ip(), node)),
            ))
        };
        let usable = self.listeners.iter().filter(|own| own.role == role || !has_own);
        usable
            .filter_map(|own| Some((rank(own)?, *own)))
            .min_by_key(|&(rank, _)| rank)
            .map(|(_, own)| own)
    }

    fn has_listener(&self, role: RoleKind) -> bool {
        self.listeners.iter().any(|own| own.role == role)
    }

    fn at(&self, address: SocketAddr) -> Option<&Listener> {
        self.listeners.iter().find(|own| own.address == address)
    }

    /// The same as [`Self::sent_by`], for a peer outside the trust domain.
    pub(crate) fn public(&self, address: SocketAddr) -> SocketAddr {
        self.sent_by(self.at(address).map_or(address, |own| own.public))
    }

    /// An address as a URI or a Via has it.
    pub(crate) fn written(&self, address: SocketAddr) -> Cow<'_, str> {
        let known = self.texts.iter().find(|own| own.0 == address);
        known.map_or_else(|| host_port(address).into(), |own| own.1.as_str().into())
    }

    pub(crate) fn is_protected(&self, address: SocketAddr) -> bool {
        self.at(address).is_some_and(|own| matches!(own.kind, Kind::Protected(_)))
    }

    /// Where the answers go to what we send from `address`.
    pub(crate) fn sent_by(&self, mut address: SocketAddr) -> SocketAddr {
        if let Some(&Listener { kind: Kind::Protected(server_port), .. }) = self.at(address) {
            address.set_port(server_port);
        }
        address
    }

    /// Host, port and transport, as the rest of the core knows `role`.
    pub(crate) fn authority(&self, role: RoleKind) -> &str {
        self.get(role).map_or("", |site| &site.authority)
    }

    /// What follows the user part in the Record-Route of `role`. It leads there from any node.
    pub(crate) fn record_route(&self, role: RoleKind) -> &str {
        self.get(role).map_or("", |site| &site.record_route)
    }

    /// A URI that leads to `role` from any node, with `user` unless that is empty.
    pub(crate) fn contact(&self, role: RoleKind, user: &str) -> String {
        let at = if user.is_empty() { "" } else { "@" };
        format!("sip:{user}{at}{}", self.record_route(role).replace(";lr", ""))
    }

    /// The address of a listener that is nearest to `peer`, and of its family.
    pub(crate) fn nearest(&self, peer: IpAddr) -> Option<IpAddr> {
        let usable = self
            .listeners
            .iter()
            .map(|own| own.address.ip())
            .filter(|own| own.is_ipv4() == peer.is_ipv4());
        usable.min_by_key(|&own| distance(own, peer))
    }

    /// The URI of `role`, if this node has it.
    pub(crate) fn uri(&self, role: RoleKind) -> Option<UriBuf> {
        ["sip:", &self.get(role)?.authority].concat().parse().ok()
    }

    /// The same as [`Self::record_route`], for the peer at the other end of `flow`.
    pub(crate) fn face(&self, role: RoleKind, Flow { protocol, local, .. }: Flow) -> String {
        let (transport, owner, local) =
            (protocol.uri_param(), self.role_at(local), self.public(local));
        match self.get(role).and_then(|site| site.name.as_ref()) {
            _ if !self.has_listener(role) => format!("{local}{transport};lr;{ROLE_PARAM}={role}"),
            _ if owner != Some(role) => self.record_route(role).into(),
            Some(name) => format!("{name}:{}{transport};lr", local.port()),
            None => format!("{local}{transport};lr"),
        }
    }

    /// The nodes that are `configured`, else this node's own `role`.
    pub(crate) fn nodes(&self, role: RoleKind, configured: &[NodeUri]) -> Vec<UriBuf> {
        let own = self.uri(role).filter(|_| configured.is_empty());
        configured.iter().map(|node| node.0.clone()).chain(own).collect()
    }

    fn get(&self, role: RoleKind) -> Option<&Site> {
        self.sites.iter().find(|site| site.role == role)
    }

    pub(crate) fn role_at(&self, address: SocketAddr) -> Option<RoleKind> {
        self.at(address)
            .or_else(|| self.listeners.iter().find(|own| own.public == address))
            .map(|own| own.role)
    }

    /// The role of this node that `uri` names, as far as that shows without DNS.
    #[inline(never)]
    pub(crate) fn role_of(&self, uri: Uri<'_>) -> Option<RoleKind> {
        let user = uri.user().map_or(0, |user| user.len() + "@".len());
        let route = uri.as_str().strip_prefix("sip:").and_then(|rest| rest.get(user..));
        let own = self.own_routes.iter().find(|own| Some(&*own.0) == route);
        own.map(|own| own.1).or_else(|| self.role_named(uri))
    }

    fn role_named(&self, uri: Uri<'_>) -> Option<RoleKind> {
        match uri.host()? {
            Host::Ip(ip) => {
                let port =
                    uri.port().or_else(|| Some(Destination::literal(uri)?.address.port()))?;
                let owner = self.role_at((ip, port).into())?;
                Some(self.guest_of(uri).unwrap_or(owner))
            }
            host => {
                let listens_on = |role, port| {
                    self.listeners.iter().any(|own| {
                        own.role == role && [own.address.port(), own.public.port()].contains(&port)
                    })
                };
                let is_named = |site: &&Site| {
                    site.name.as_deref().map(Host::Name) == Some(host)
                        && uri.port().is_none_or(|port| listens_on(site.role, port))
                };
                self.sites.iter().find(is_named).map(|site| site.role)
            }
        }
    }

    /// The role without a listener whose Record-Route `uri` is.
    pub(crate) fn guest_of(&self, uri: Uri<'_>) -> Option<RoleKind> {
        let guest = uri.params().get(ROLE_PARAM)?;
        let role = self
            .sites
            .iter()
            .map(|site| site.role)
            .find(|role| guest.eq_ignore_ascii_case(role.as_str()))?;
        self.role_at(uri.socket_addr()?)?;
        (!self.has_listener(role)).then_some(role)
    }

    pub(crate) fn has_name(&self, host: Host<'_>) -> bool {
        self.sites.iter().any(|site| site.name.as_deref().map(Host::Name) == Some(host))
    }

    pub(crate) fn has_ip(&self, ip: IpAddr) -> bool {
        self.listeners.iter().any(|own| own.address.ip() == ip || own.public.ip() == ip)
    }

    /// The listener from which `role` sends to `peer`: its own before another's, then the nearest.
    pub(crate) fn source(
        &self,
        role: RoleKind,
        protocol: Protocol,
        peer: IpAddr,
    ) -> Option<SocketAddr> {
        let kind = if protocol == Protocol::Tls { Kind::TlsForNodes } else { Kind::Plain };
        let usable = self
            .listeners
            .iter()
            .filter(|own| own.kind == kind && own.address.is_ipv4() == peer.is_ipv4());
        let rank = |own: &&Listener| {
            let (_, is_apart, bits) = distance(own.address.ip(), peer);
            (is_apart, own.role != role, bits)
        };
        usable.min_by_key(rank).map(|own| own.address)
    }
}

fn host_port(address: SocketAddr) -> String {
    format!("{}:{}", Host::Ip(address.ip()), address.port())
}

fn listeners(settings: &Settings) -> Vec<Listener> {
    let listener = |role, address: SocketAddr, kind| {
        let advertised =
            settings.advertised(role).filter(|own| own.ip.is_ipv4() == address.is_ipv4());
        let public = match (advertised, kind) {
            // ESP is bound to the address that it is set up with.
            (None, _) | (_, Kind::Protected(_)) => address,
            (Some(own), _) => {
                (own.ip, own.port.filter(|_| kind == Kind::Plain).unwrap_or(address.port())).into()
            }
        };
        Listener { role, address, public, kind }
    };
    let mut all: Vec<_> =
        settings.listeners().map(|(role, address)| listener(role, address, Kind::Plain)).collect();
    for (role, tls) in settings.tls() {
        let kind = if tls.ca.is_some() { Kind::TlsForNodes } else { Kind::TlsForUes };
        all.extend(tls.addresses().map(|address| listener(role, address, kind)));
    }
    if let Some(ipsec) = settings.ipsec() {
        let kind = Kind::Protected(ipsec.ports.server);
        all.extend(ipsec.protected().map(|address| listener(RoleKind::PCscf, address, kind)));
    }
    all
}

/// Whether the families differ, whether only one is of loopback, and how few bits are common.
fn distance(a: IpAddr, b: IpAddr) -> (bool, bool, Reverse<u32>) {
    (a.is_ipv4() != b.is_ipv4(), a.is_loopback() != b.is_loopback(), Reverse(common_bits(a, b)))
}

/// A lab's domain can be an address, which no name can be put in front of.
pub(crate) fn internal_zone(settings: &Settings) -> &str {
    let domain = settings.domain.as_str();
    if matches!(Host::parse(domain), Some(Host::Name(_))) { domain } else { "invalid" }
}

fn common_bits(a: IpAddr, b: IpAddr) -> u32 {
    match (a, b) {
        (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
        (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
        _ => 0,
    }
}
