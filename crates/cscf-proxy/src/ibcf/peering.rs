//! The IBCF's peers, and its ways into the core.

use std::net::SocketAddr;
use std::sync::Arc;

use ims_types::Domain;
use sip_core::{Uri, UriBuf};

use super::partner::{Likeness, Partner};
use crate::settings::{self, RoleKind};
use crate::sites::Sites;

#[derive(Default)]
pub(crate) struct Peering {
    pub(super) partners: Vec<Arc<Partner>>,
    pub(super) peers_only: bool,
    pub(super) probe_interval: u32,
    pub(super) enum_trees: Vec<Domain>,
    pub(super) home: Vec<UriBuf>,
    pub(super) e_cscfs: Vec<UriBuf>,
}

impl Peering {
    pub(crate) fn new(settings: &settings::Ibcf, sites: &Sites, former: Option<&Self>) -> Self {
        let mut known: Vec<_> = former.iter().flat_map(|own| &own.partners).collect();
        let partner = |own: &settings::Partner| {
            let at = known.iter().position(|known| known.uri().is_equivalent(own.uri.0.as_uri()));
            Arc::new(Partner::new(own, at.map(|at| &**known.remove(at))))
        };
        Self {
            partners: settings.peer.iter().map(partner).collect(),
            peers_only: settings.peers_only,
            probe_interval: settings.probe_interval,
            enum_trees: settings.enum_trees.clone(),
            home: sites.nodes(RoleKind::ICscf, &settings.home),
            e_cscfs: sites.nodes(RoleKind::ECscf, &settings.e_cscfs),
        }
    }

    /// Each peer, and whether it answers.
    pub(crate) fn states(&self) -> Vec<(UriBuf, bool)> {
        self.partners.iter().map(|own| (own.uri().into(), !own.is_down())).collect()
    }

    /// Whether a peer is at `address`.
    pub(crate) fn is_partner(&self, address: SocketAddr) -> bool {
        self.partners.iter().any(|own| own.is_at(address).is_some())
    }

    /// Whether a peer leads to the host of `uri`.
    pub(crate) fn has_domain(&self, uri: Uri<'_>) -> bool {
        self.partners.iter().any(|own| own.has_domain(uri))
    }

    /// The peer that fits best. Of those that fit alike, the one that may do least.
    pub(super) fn partner_by(
        &self,
        likeness: impl Fn(&Partner) -> Option<Likeness>,
    ) -> Option<(&Partner, Likeness)> {
        let fitting = self.partners.iter().rev().filter_map(|own| Some((&**own, likeness(own)?)));
        fitting
            .max_by_key(|(own, likeness)| (*likeness, !own.settings.trusted, !own.settings.transit))
    }
}
