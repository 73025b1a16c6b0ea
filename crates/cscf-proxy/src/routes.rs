//! Where each role sends what it does not answer: the settings that can change while a node runs.
//! A request keeps the routes that it has begun with.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use parking_lot::RwLock;
use sip_core::UriBuf;
use sip_net::Destination;

use crate::i_cscf::Candidate;
use crate::ibcf::Peering;
use crate::settings::{self, Networks, NodeUri, Psap, RoleKind, Settings};
use crate::sites::Sites;

pub(crate) struct Routes {
    pub(crate) p_cscf: OfPCscf,
    /// The S-CSCFs that the I-CSCF chooses from.
    pub(crate) candidates: Vec<Candidate>,
    pub(crate) s_cscf: OfSCscf,
    pub(crate) e_cscf: OfECscf,
    /// It has no peer unless the node is an IBCF.
    pub(crate) ibcf: Peering,
}

#[derive(Default)]
pub(crate) struct OfPCscf {
    /// The exit points, then the entry points unless policy forbids going past the former.
    pub(crate) way_home: Vec<UriBuf>,
    pub(crate) finds_home_by_dns: bool,
    pub(crate) e_cscfs: Vec<UriBuf>,
}

#[derive(Default)]
pub(crate) struct OfSCscf {
    /// Where requests for users of the home domain go: the I-CSCFs, else this S-CSCF itself.
    pub(crate) home: Vec<UriBuf>,
    /// The IBCFs. Without any, a request goes straight to the other network.
    pub(crate) exit: Vec<UriBuf>,
    /// The servers that may subscribe to any user's reg event.
    pub(crate) application_servers: Vec<UriBuf>,
    /// Whether it serves every user of the home domain.
    pub(crate) is_sole: bool,
}

#[derive(Default)]
pub(crate) struct OfECscf {
    pub(crate) psaps: Vec<Psap>,
    pub(crate) lrf: Option<NodeUri>,
    pub(crate) exit: Vec<UriBuf>,
}

/// The trust domain. A change holds at once, for requests that are under way too.
pub(crate) struct Trusted(pub(crate) RwLock<Networks>);

impl Routes {
    /// What is known of the peers of `former` is kept.
    pub(crate) fn new(node: &Settings, sites: &Sites, former: Option<&Self>) -> Arc<Self> {
        let e_cscf = node.e_cscf.as_ref().map(|own| OfECscf {
            psaps: own.psap.clone(),
            lrf: own.lrf.clone(),
            exit: sites.nodes(RoleKind::Ibcf, &own.exit),
        });
        Arc::new(Self {
            p_cscf: node
                .p_cscf
                .as_ref()
                .map(|own| OfPCscf::new(own, node, sites))
                .unwrap_or_default(),
            candidates: node.i_cscf.iter().flat_map(|own| Candidate::all(own, sites)).collect(),
            s_cscf: node
                .s_cscf
                .as_ref()
                .map(|own| OfSCscf::new(own, node, sites))
                .unwrap_or_default(),
            e_cscf: e_cscf.unwrap_or_default(),
            ibcf: (node.ibcf.as_ref())
                .map(|own| Peering::new(own, sites, former.map(|former| &former.ibcf)))
                .unwrap_or_default(),
        })
    }

    /// Whether a peer of the IBCF or a PSAP is at `address`.
    pub(crate) fn has_peer_at(&self, address: SocketAddr) -> bool {
        self.ibcf.is_partner(address) || self.e_cscf.is_psap(address)
    }
}

impl OfPCscf {
    fn new(settings: &settings::PCscf, node: &Settings, sites: &Sites) -> Self {
        let mut way_home = uris(&settings.exit);
        let mut entry_points = sites.nodes(RoleKind::ICscf, &settings.home);
        let finds_home_by_dns = entry_points.is_empty() && way_home.is_empty();
        if entry_points.is_empty() {
            entry_points.extend(format!("sip:{}", node.domain).parse());
        }
        if way_home.is_empty() || settings.exit_is_optional {
            way_home.extend(entry_points);
        }
        Self {
            way_home,
            finds_home_by_dns,
            e_cscfs: sites.nodes(RoleKind::ECscf, &settings.e_cscfs),
        }
    }
}

impl OfSCscf {
    fn new(settings: &settings::SCscf, node: &Settings, sites: &Sites) -> Self {
        let home = sites.nodes(RoleKind::ICscf, &settings.home);
        Self {
            home: if home.is_empty() { sites.nodes(RoleKind::SCscf, &[]) } else { home },
            exit: sites.nodes(RoleKind::Ibcf, &settings.exit),
            application_servers: uris(&settings.application_servers),
            is_sole: settings.home.is_empty()
                && node.i_cscf.as_ref().is_none_or(|own| own.s_cscfs.is_empty()),
        }
    }
}

impl OfECscf {
    /// Whether a PSAP is configured at `address`.
    pub(crate) fn is_psap(&self, address: SocketAddr) -> bool {
        let mut psaps =
            self.psaps.iter().filter_map(|psap| Destination::literal(psap.uri.0.as_uri()));
        psaps.any(|psap| psap.address == address)
    }
}

impl Trusted {
    pub(crate) fn contains(&self, ip: IpAddr) -> bool {
        self.0.read().contains(ip)
    }
}

fn uris(nodes: &[NodeUri]) -> Vec<UriBuf> {
    nodes.iter().map(|node| node.0.clone()).collect()
}
