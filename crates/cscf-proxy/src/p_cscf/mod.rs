//! The P-CSCF (TS 24.229 §5.2): the UE's only neighbour, and the edge of the trust domain.

mod association;
mod associations;
mod originating;
mod rate_limit;
mod registration;
mod screening;
mod terminating;
mod token;

use std::sync::Arc;

use async_trait::async_trait;
use ims_types::{Domain, Rejection};
use sip_core::{Flow, Method, Request, StatusCode, UriBuf};
use store::{Expiring, Store, StoreError};

use self::associations::Associations;
use self::rate_limit::RateLimit;
use self::token::{FlowId, Token};
use crate::proxy::{Hop, Outcome, Proxy, Role};
use crate::settings::{self, RoleKind};
use crate::sites::Sites;

const MAX_AKA_CHALLENGES: usize = 200_000;

pub(crate) struct PCscf {
    /// Host and port in the URIs that the core reaches us by.
    authority: String,
    /// The entry points that are known without asking DNS for the home domain.
    home: Vec<UriBuf>,
    /// The home domain as a header's value, for P-Visited-Network-ID and `orig-ioi`.
    network: String,
    aka_without_ipsec: bool,
    rate_limit: RateLimit,
    associations: Associations,
    /// The nonce of the AKA challenge that went out on each flow and has had no answer.
    aka_challenges: Expiring<FlowId, Box<str>>,
}

impl PCscf {
    pub(crate) async fn open(
        settings: &settings::PCscf,
        domain: &Domain,
        sites: &Sites,
        store: &Arc<dyn Store>,
    ) -> Result<Self, StoreError> {
        Ok(Self {
            authority: sites.authority(RoleKind::PCscf).to_owned(),
            home: sites.entry_points(&settings.home),
            network: domain.as_value(),
            aka_without_ipsec: settings.aka_without_ipsec,
            rate_limit: RateLimit::new(settings.rate_limit_exempt.clone()),
            associations: Associations::load(store).await?,
            aka_challenges: Expiring::new(MAX_AKA_CHALLENGES),
        })
    }
}

#[async_trait]
impl Role for PCscf {
    /// §5.2.6.2: the mark in the Path or Record-Route tells which way a request goes.
    async fn serve(&self, request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        match (hop.route.and_then(Token::parse), hop.arrival) {
            (_, Some(arrival)) if request.method == Method::REGISTER => {
                Box::pin(self.register(request, arrival, hop)).await
            }
            (Some(Token::Terminating(flow)), _) if hop.is_trusted() => {
                self.terminate(request, flow, hop).await
            }
            (token, Some(arrival)) => self.originate(request, token, arrival, hop).await,
            (_, None) => Err(Rejection::new(
                StatusCode::NOT_FOUND,
                "TS 24.229 §5.2.6.2",
                "the request names no flow of this P-CSCF",
            )),
        }
    }

    fn knows(&self, flow: Flow) -> bool {
        self.associations.has_source(flow.remote)
    }

    async fn expire(&self, proxy: &Arc<Proxy>) {
        self.aka_challenges.sweep(proxy.clock.now(), drop);
        self.associations.expire(proxy.clock.now()).await;
    }

    fn footprint(&self) -> usize {
        self.associations.footprint() + self.aka_challenges.count()
    }
}
