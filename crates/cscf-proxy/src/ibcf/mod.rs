//! The IBCF (TS 24.229 §5.10), with the BGCF: the border to other networks.

mod breakout;
mod crossing;
mod entry;
mod exit;
mod hiding;
mod partner;
mod screening;

use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use ims_types::{Domain, Rejection};
use sip_core::{Flow, Request, Uri, UriBuf};
use store::StoreError;

use self::crossing::Crossing;
use self::hiding::Hiding;
use self::partner::{Likeness, Partner};
use crate::Services;
use crate::anchor::Anchor;
use crate::calls::{Calls, Rules, Token};
use crate::proxy::{Hop, Procedure, Proxy, boxed};
use crate::roles::Role;
use crate::settings::{self, RoleKind, Settings};
use crate::sites::{Sites, internal_zone};

/// In the Route from our entry to our exit: the number of the peer whose request is in transit.
const TRANSIT: &str = "transit";
const PROBE_AFTER: u32 = 1800;

pub(crate) struct Ibcf {
    partners: Vec<Arc<Partner>>,
    peers_only: bool,
    probe_interval: u32,
    enum_trees: Vec<Domain>,
    home: Vec<UriBuf>,
    e_cscfs: Vec<UriBuf>,
    hiding: Hiding,
    anchor: Option<Anchor>,
    pub(crate) calls: Calls,
    /// Beside an S-CSCF, it keeps only those of calls in transit.
    keeps_records: bool,
}

impl Ibcf {
    pub(crate) async fn open(
        settings: &settings::Ibcf,
        node: &Settings,
        sites: &Sites,
        services: &Services,
    ) -> Result<Self, StoreError> {
        // The key that was drawn comes last, so that what it has hidden outlasts the first file of keys.
        let mut keys = services.hiding_keys.clone();
        keys.push(store::secret_key(&services.store, "hiding").await?);
        let rules = Rules {
            probe_after: PROBE_AFTER,
            charging: services.charging.clone(),
            ..Rules::default()
        };
        Ok(Self {
            partners: settings.peer.iter().map(|own| Partner::new(own).into()).collect(),
            peers_only: settings.peers_only,
            probe_interval: settings.probe_interval,
            enum_trees: settings.enum_trees.clone(),
            home: sites.nodes(RoleKind::ICscf, &settings.home),
            e_cscfs: sites.nodes(RoleKind::ECscf, &settings.e_cscfs),
            hiding: Hiding::new(&keys, settings.hide_topology, internal_zone(node)),
            anchor: settings.rtpengine.as_ref().map(|own| Anchor::new(Some(own), node, services)),
            calls: Calls::new(RoleKind::Ibcf, rules),
            keeps_records: node.s_cscf.is_none(),
        })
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
    fn partner_by(
        &self,
        likeness: impl Fn(&Partner) -> Option<Likeness>,
    ) -> Option<(&Partner, Likeness)> {
        let fitting = self.partners.iter().rev().filter_map(|own| Some((&**own, likeness(own)?)));
        fitting
            .max_by_key(|(own, likeness)| (*likeness, !own.settings.trusted, !own.settings.transit))
    }
}

#[async_trait]
impl Role for Ibcf {
    fn serve<'a>(
        &'a self,
        request: Box<Request>,
        hop: &'a Hop<'a>,
    ) -> Result<Procedure<'a>, Rejection> {
        let token = Token::parse(hop.route);
        if let Some(arrival) = hop.arrival {
            let found =
                self.partner_by(|own| own.is_source(arrival.flow, arrival.listening, hop.proxy));
            // In a lab, a node of ours can share its host with a peer.
            let is_inside =
                found.is_none_or(|(_, likeness)| likeness == Likeness::Host && hop.route.is_some());
            if !(is_inside && hop.is_trusted() && token.outside.is_none()) {
                let partner = found.map(|(partner, _)| partner);
                return Ok(boxed(|| {
                    Crossing { ibcf: self, hop, partner, flow: arrival.flow, is_transit: false }
                        .take(request, token)
                }));
            }
        }
        Ok(boxed(|| self.send_out(request, token, hop)))
    }

    fn knows(&self, flow: Flow, proxy: &Proxy) -> bool {
        self.partners.iter().any(|own| own.is_source(flow, None, proxy).is_some())
    }

    async fn expire(&self, proxy: &Arc<Proxy>) {
        self.calls.expire(proxy);
        self.anchor.iter().for_each(|anchor| anchor.expire(proxy.clock.now()));
        self.partners.iter().for_each(|partner| partner.tend(self.probe_interval, proxy));
    }

    fn footprint(&self) -> usize {
        self.calls.footprint() + self.anchor.as_ref().map_or(0, Anchor::footprint)
    }
}
