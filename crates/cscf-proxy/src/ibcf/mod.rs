//! The IBCF (TS 24.229 §5.10), with the BGCF: the border to other networks.

mod breakout;
mod crossing;
mod entry;
mod exit;
mod hiding;
mod partner;
mod peering;
mod screening;
use std::sync::Arc;

use async_trait::async_trait;
use ims_types::Rejection;
use sip_core::{Flow, Request};
use store::StoreError;

use self::crossing::Crossing;
use self::hiding::Hiding;
use self::partner::Likeness;
pub(crate) use self::peering::Peering;
use crate::Services;
use crate::anchor::Anchor;
use crate::calls::{Calls, Rules, Token};
use crate::proxy::{Hop, Procedure, Proxy, boxed};
use crate::roles::Role;
use crate::settings::{self, RoleKind, Settings};
use crate::sites::internal_zone;

/// In the Route from our entry to our exit: the number of the peer whose request is in transit.
const TRANSIT: &str = "transit";
const PROBE_AFTER: u32 = 1800;

pub(crate) struct Ibcf {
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
            hiding: Hiding::new(&keys, settings.hide_topology, internal_zone(node)),
            anchor: settings.rtpengine.as_ref().map(|own| Anchor::new(Some(own), node, services)),
            calls: Calls::open(RoleKind::Ibcf, rules, &services.store, services.now).await?,
            keeps_records: node.s_cscf.is_none(),
        })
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
            let found = hop
                .routes()
                .ibcf
                .partner_by(|own| own.is_source(arrival.flow, arrival.listening, hop.proxy));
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
        proxy.routes().ibcf.partners.iter().any(|own| own.is_source(flow, None, proxy).is_some())
    }

    async fn expire(&self, proxy: &Arc<Proxy>) {
        self.calls.expire(proxy);
        self.anchor.iter().for_each(|anchor| anchor.expire(proxy.clock.now()));
        let Peering { partners, probe_interval, .. } = &proxy.routes().ibcf;
        partners.iter().for_each(|partner| partner.tend(*probe_interval, proxy));
    }

    fn footprint(&self) -> usize {
        self.calls.footprint() + self.anchor.as_ref().map_or(0, Anchor::footprint)
    }
}
