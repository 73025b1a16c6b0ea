//! The P-CSCF (TS 24.229 §5.2): the UE's only neighbour, and the edge of the trust domain.

mod acceptance;
mod access;
mod association;
mod associations;
mod calls;
mod contact;
mod emergency;
mod insistence;
mod ipsec;
mod mechanism;
mod notification;
mod originating;
mod rate_limit;
mod registration;
mod screening;
mod subscription;
mod terminating;
mod tls;
mod token;
mod unprotected;
mod watches;

use std::sync::Arc;

use async_trait::async_trait;
use ims_types::{PrivateUserIdentity, Rejection, Timestamp};
use security_assoc::SaTable;
use sip_core::header::ROUTE;
use sip_core::{Flow, Method, Request, StatusCode, UriBuf};
use store::{Expiring, StoreError};

use self::associations::Associations;
use self::ipsec::Ipsec;
use self::rate_limit::RateLimit;
use self::tls::Agreement;
use self::token::{FlowId, Token};
use self::watches::Watches;
use crate::anchor::Anchor;
use crate::bearers::Bearers;
use crate::calls::{Calls, Rules};
use crate::proxy::{Hop, Procedure, Proxy, boxed};
use crate::roles::Role;
use crate::seal::Seal;
use crate::settings::{self, Access, RoleKind, Settings};
use crate::sites::Sites;
use crate::{Registration, Services};

const MAX_CHALLENGES: usize = 200_000;

pub(crate) struct PCscf {
    /// Host and port in the URIs that the core reaches us by.
    authority: String,
    /// The exit points, then the entry points unless policy forbids going past the former.
    way_home: Vec<UriBuf>,
    finds_home_by_dns: bool,
    /// This node's IBCF, by which the users of its trusted peers register.
    border: Vec<UriBuf>,
    e_cscfs: Vec<UriBuf>,
    /// Whether a UE that is not registered may make an emergency call, and how often it may try.
    serves_strangers: bool,
    strangers: RateLimit,
    anchor: Anchor,
    bearers: Option<Bearers>,
    /// Our network as a header's value, for P-Visited-Network-ID and the IOIs.
    network: String,
    ipsec: Option<Ipsec>,
    has_tls: bool,
    accesses: Vec<Access>,
    aka_without_ipsec: bool,
    sheds_registrations: bool,
    rate_limit: RateLimit,
    associations: Associations,
    watches: Watches,
    tracks_calls: bool,
    pub(crate) calls: Calls,
    /// The nonce of each AKA challenge that went out without IPsec and has had no answer.
    aka_challenges: Expiring<FlowId, Seal>,
    /// By the nonce of the challenge that chose TLS.
    tls_agreements: Expiring<Seal, Agreement>,
}

impl PCscf {
    pub(crate) async fn open(
        settings: &settings::PCscf,
        node: &Settings,
        sites: &Sites,
        services: &Services,
        sets: Option<&Arc<SaTable>>,
    ) -> Result<Self, StoreError> {
        let (domain, store) = (&node.domain, &services.store);
        let mut way_home: Vec<_> = settings.exit.iter().map(|node| node.0.clone()).collect();
        let mut entry_points = sites.nodes(RoleKind::ICscf, &settings.home);
        let finds_home_by_dns = entry_points.is_empty() && way_home.is_empty();
        if entry_points.is_empty() {
            entry_points.extend(format!("sip:{domain}").parse());
        }
        if way_home.is_empty() || settings.exit_is_optional {
            way_home.extend(entry_points);
        }
        Ok(Self {
            authority: sites.authority(RoleKind::PCscf).to_owned(),
            way_home,
            finds_home_by_dns,
            border: sites.nodes(RoleKind::Ibcf, &[]),
            e_cscfs: sites.nodes(RoleKind::ECscf, &settings.e_cscfs),
            serves_strangers: node.emergency().unauthenticated,
            strangers: RateLimit::new(settings.rate_limit_exempt.clone()),
            anchor: Anchor::new(settings.rtpengine.as_ref(), node, services),
            bearers: services.policy.clone().map(|own| Bearers::new(own, settings.without_bearer)),
            network: settings.network.as_ref().unwrap_or(domain).as_value(),
            ipsec: settings
                .ipsec
                .clone()
                .zip(sets.cloned())
                .map(|(settings, sets)| Ipsec { settings, sets }),
            has_tls: settings.tls.is_some(),
            accesses: settings.access.clone(),
            aka_without_ipsec: settings.aka_without_ipsec,
            sheds_registrations: settings.shed_registrations,
            rate_limit: RateLimit::new(settings.rate_limit_exempt.clone()),
            associations: Associations::load(store, sets.cloned()).await?,
            watches: Watches::load(store).await?,
            tracks_calls: node.s_cscf.is_none()
                || settings.media.is_some()
                || services.policy.is_some(),
            calls: Calls::new(
                RoleKind::PCscf,
                Rules { media: settings.media.clone(), ..Rules::default() },
            ),
            aka_challenges: Expiring::new(MAX_CHALLENGES),
            tls_agreements: Expiring::new(MAX_CHALLENGES),
        })
    }

    pub(crate) fn registrations(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
        now: Timestamp,
    ) -> Vec<Registration> {
        let associations = self.associations.following(after, limit, now);
        let contacts = associations.iter().flat_map(|association| {
            association.contacts.iter().map(move |contact| (association, contact))
        });
        let registrations = contacts.map(|(association, contact)| Registration {
            private: association.private.clone(),
            identities: Registration::identities_of(&association.profile),
            contact: contact.uri.clone(),
            expires_in: contact.expires_at.unwrap_or(association.expires_at).seconds_left(now),
            scheme: association.scheme,
            has_ipsec: association.arrival.protection.ue().is_some(),
            other_network: association.term_ioi.as_deref().map(Into::into),
            icid: None,
        });
        registrations.filter(|registration| registration.expires_in > 0).collect()
    }

    pub(crate) fn has_ipsec_for(&self, registration: &Registration, now: Timestamp) -> bool {
        let mut known = registration
            .identities
            .iter()
            .flat_map(|identity| self.associations.of_identity(identity, now));
        known.any(|known| {
            known.private == registration.private && known.arrival.protection.ue().is_some()
        })
    }

    async fn tend(&self, proxy: &Arc<Proxy>) -> Result<(), StoreError> {
        while let Some(gone) = self.associations.next_gone(proxy.clock.now()).await {
            gone.ids()
                .filter(|&id| self.associations.of_dialog(id).is_none())
                .for_each(|id| self.calls.forget_all(id.number()));
            self.unwatch(&gone, proxy).await?;
        }
        while self.tend_watch(proxy).await? {}
        Ok(())
    }
}

#[async_trait]
impl Role for PCscf {
    /// §5.2.6.2: the mark in the Path or Record-Route tells which way a request goes.
    fn serve<'a>(
        &'a self,
        mut request: Box<Request>,
        hop: &'a Hop<'a>,
    ) -> Result<Procedure<'a>, Rejection> {
        let mut token = hop.route.and_then(Token::parse);
        // Some softphones put their outbound proxy in front of a dialog's route.
        if let (None, Some(_), Ok(Some(next))) =
            (token, hop.route, request.headers.first_address(ROUTE))
            && let Some(dialog @ Token::Dialog(..)) = Token::parse(next.uri)
        {
            token = Some(dialog);
            request.headers.pop_first(ROUTE);
        }
        let is_for_us = || {
            request.method == Method::NOTIFY
                && hop.proxy.sites.role_of(request.uri.as_uri()) == Some(RoleKind::PCscf)
        };
        match (token, hop.arrival) {
            (_, Some(arrival)) if request.method == Method::REGISTER => {
                Ok(boxed(|| self.register(request, arrival, hop)))
            }
            (Some(Token::Terminating(flow)), _) if hop.is_trusted() => {
                Ok(boxed(|| self.terminate(request, flow, hop)))
            }
            (Some(Token::Emergency(lifeline, seal)), _)
                if hop.is_trusted()
                    && seal == lifeline.seal(&hop.proxy.signer, request.headers.call_id()) =>
            {
                Ok(boxed(|| self.reach_caller(request, lifeline, hop)))
            }
            (None, _) if is_for_us() && hop.is_trusted() => {
                Ok(boxed(|| async move { self.notified(&request, hop).await }))
            }
            // §5.2.10.1: whatever its Route, and whoever sends it.
            (_, Some(arrival))
                if !request.is_in_dialog()
                    && request.method != Method::ACK
                    && let Some(service) = hop.proxy.emergency.service_of(request.uri.as_uri()) =>
            {
                Ok(boxed(|| self.call_for_help(request, service, arrival, hop)))
            }
            (token, Some(arrival)) => Ok(boxed(|| self.originate(request, token, arrival, hop))),
            (_, None) => Err(Rejection::new(
                StatusCode::NOT_FOUND,
                "TS 24.229 §5.2.6.2",
                "the request names no flow of this P-CSCF",
            )),
        }
    }

    fn knows(&self, flow: Flow, _proxy: &Proxy) -> bool {
        self.associations.has_source(flow.remote)
    }

    async fn expire(&self, proxy: &Arc<Proxy>) {
        self.calls.expire(proxy);
        self.anchor.expire(proxy.clock.now());
        self.bearers.iter().for_each(|bearers| bearers.expire(proxy));
        self.aka_challenges.sweep(proxy.clock.now(), drop);
        self.tls_agreements.sweep(proxy.clock.now(), drop);
        if let Err(error) = self.tend(proxy).await {
            tracing::warn!(%error, "a reg event subscription is not in the store");
        }
    }

    fn footprint(&self) -> usize {
        self.associations.footprint()
            + self.watches.footprint()
            + self.calls.footprint()
            + self.anchor.footprint()
            + self.bearers.as_ref().map_or(0, Bearers::footprint)
            + self.aka_challenges.count()
            + self.tls_agreements.count()
    }
}

/// The body that tells a UE to try another way (§7.6). `action` is an element, or nothing.
fn alternative_service(kind: &str, reason: &str, action: &str) -> String {
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?><ims-3gpp version=\"1\"><alternative-service><type>{kind}</type>\
         <reason>{reason}</reason>{action}</alternative-service></ims-3gpp>"
    )
}
