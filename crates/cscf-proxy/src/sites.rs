//! Where this node's roles are: which URIs mean them, and how they name themselves.

use std::cmp::Reverse;
use std::net::{IpAddr, SocketAddr};

use sip_core::{DEFAULT_PORT, Host, Uri, UriBuf};

use crate::settings::{NodeUri, RoleKind, Settings};

/// The URI parameter by which a role without a listener is reached through another's.
const ROLE_PARAM: &str = "role";

pub(crate) struct Sites {
    listeners: Vec<(RoleKind, SocketAddr)>,
    sites: Vec<Site>,
}

struct Site {
    role: RoleKind,
    name: Option<String>,
    authority: String,
    record_route: String,
}

impl Sites {
    pub(crate) fn new(settings: &Settings) -> Self {
        let mut sites = Self { listeners: settings.listeners().collect(), sites: Vec::new() };
        for (role, listen, name) in settings.roles() {
            let facing_core = settings.trusted.first().and_then(|peer| sites.source(role, peer));
            let facing_core = facing_core
                .filter(|&address| listen.is_empty() || sites.role_at(address) == Some(role));
            let address = facing_core
                .or(listen.first().map(|own| own.0))
                .or(sites.listeners.first().map(|any| any.1));

            let internal_name =
                || format!("{}.{}", role.as_str().replace('-', ""), internal_zone(settings));
            let name =
                name.map(ToString::to_string).or_else(|| listen.is_empty().then(internal_name));
            let authority = match (&name, address.filter(|_| !listen.is_empty())) {
                (Some(name), Some(own)) if own.port() != DEFAULT_PORT => {
                    format!("{name}:{}", own.port())
                }
                (None, Some(own)) => own.to_string(),
                (name, _) => name.clone().unwrap_or_default(),
            };
            let record_route = match address {
                Some(borrowed) if listen.is_empty() => format!("{borrowed};lr;{ROLE_PARAM}={role}"),
                _ => format!("{authority};lr"),
            };
            sites.sites.push(Site { role, name, authority, record_route });
        }
        sites
    }

    /// Host and port, as the rest of the core knows `role`.
    pub(crate) fn authority(&self, role: RoleKind) -> &str {
        self.get(role).map_or("", |site| &site.authority)
    }

    /// What follows the user part in the Record-Route of `role`. It leads there from any node.
    pub(crate) fn record_route(&self, role: RoleKind) -> &str {
        self.get(role).map_or("", |site| &site.record_route)
    }

    /// The URI of `role`, if this node has it.
    pub(crate) fn uri(&self, role: RoleKind) -> Option<UriBuf> {
        format!("sip:{}", self.get(role)?.authority).parse().ok()
    }

    /// The entry points that are `configured`, else this node's I-CSCF.
    pub(crate) fn entry_points(&self, configured: &[NodeUri]) -> Vec<UriBuf> {
        let own = self.uri(RoleKind::ICscf).filter(|_| configured.is_empty());
        configured.iter().map(|node| node.0.clone()).chain(own).collect()
    }

    fn get(&self, role: RoleKind) -> Option<&Site> {
        self.sites.iter().find(|site| site.role == role)
    }

    pub(crate) fn role_at(&self, address: SocketAddr) -> Option<RoleKind> {
        self.listeners.iter().find(|(_, own)| *own == address).map(|&(role, _)| role)
    }

    /// The role of this node that `uri` names, as far as that shows without DNS.
    pub(crate) fn role_of(&self, uri: Uri<'_>) -> Option<RoleKind> {
        match uri.host()? {
            Host::Ip(ip) => {
                let owner = self.role_at((ip, uri.port().unwrap_or(DEFAULT_PORT)).into())?;
                Some(self.guest_of(uri).unwrap_or(owner))
            }
            host => {
                let listens_on = |role, port| {
                    self.listeners.iter().any(|own| own.0 == role && own.1.port() == port)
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
        self.listeners.iter().all(|(owner, _)| *owner != role).then_some(role)
    }

    pub(crate) fn has_ip(&self, ip: IpAddr) -> bool {
        self.listeners.iter().any(|(_, own)| own.ip() == ip)
    }

    /// The listener from which `role` sends to `peer`: its own before another's, then the nearest.
    pub(crate) fn source(&self, role: RoleKind, peer: IpAddr) -> Option<SocketAddr> {
        let usable = self.listeners.iter().filter(|(_, own)| own.is_ipv4() == peer.is_ipv4());
        let rank = |&&(owner, own): &&(RoleKind, SocketAddr)| {
            (
                own.ip().is_loopback() != peer.is_loopback(),
                owner != role,
                Reverse(common_bits(own.ip(), peer)),
            )
        };
        usable.min_by_key(rank).map(|&(_, own)| own)
    }
}

/// A lab's domain can be an address, which no name can be put in front of.
fn internal_zone(settings: &Settings) -> &str {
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
