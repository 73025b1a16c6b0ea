//! The P-CSCF (TS 24.229 §5.2): the UE's only neighbour, and the edge of the trust domain.

mod acceptance;
mod access;
mod association;
mod associations;
mod calls;
mod contact;
mod emergency;
mod guessing;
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
mod turning;
mod unprotected;
mod watches;

use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use ims_types::{PrivateUserIdentity, PublicUserIdentity, Rejection, Timestamp};
use security_assoc::SaTable;
use sip_core::header::ROUTE;
use sip_core::{Flow, Method, Request, StatusCode, UriBuf};
use store::{Expiring, StoreError};

use self::associations::Associations;
use self::guessing::Guessing;
use self::ipsec::Ipsec;
use self::rate_limit::RateLimit;
use self::tls::Agreement;
use self::token::{FlowId, Token};
use self::watches::Watches;
use crate::anchor::Anchor;
use crate::bearers::Bearers;
use crate::calls::{Calls, Rules};
use crate::operation::Wanted;
use crate::proxy::{Hop, Procedure, Proxy, boxed};
use crate::roles::Role;
use crate::seal::Seal;
use crate::settings::{self, Access, RoleKind, Settings};
use crate::sites::Sites;
use crate::{Names, Registration, Services};

const MAX_CHALLENGES: usize = 200_000;
const MAX_CONNECTIONS_IN_NEED: usize = 4096;

pub(crate) struct PCscf {
    /// Host and port in the URIs that the core reaches us by.
    authority: String,

    /// This node's IBCF, by which the users of its trusted peers register.
    border: Vec<UriBuf>,

    /// Whether a UE that is not registered may make an emergency call, and how often it may try.
    serves_strangers: bool,
    strangers: RateLimit,
    connections_in_need: Expiring<SocketAddr, ()>,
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
    guessing: Guessing,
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
        let rules = Rules { media: settings.media.clone(), ..Rules::default() };
        Ok(Self {
            authority: sites.authority(RoleKind::PCscf).to_owned(),

            border: sites.nodes(RoleKind::Ibcf, &[]),

            serves_strangers: node.emergency().unauthenticated,
            strangers: RateLimit::for_emergencies(settings),
            connections_in_need: Expiring::new(MAX_CONNECTIONS_IN_NEED),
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
            rate_limit: RateLimit::new(settings),
            guessing: Guessing::new(settings),
            associations: Associations::load(store, sets.cloned(), services.hss.clone()).await?,
            watches: Watches::load(store).await?,
            tracks_calls: node.s_cscf.is_none()
                || settings.media.is_some()
                || services.policy.is_some(),
            calls: Calls::open(RoleKind::PCscf, rules, store, services.now).await?,
            aka_challenges: Expiring::new(MAX_CHALLENGES),
            tls_agreements: Expiring::new(MAX_CHALLENGES),
        })
    }

    pub(crate) fn registrations(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
        is_wanted: Wanted<'_>,
        now: Timestamp,
    ) -> Vec<Registration> {
        let associations = self.associations.following(after, limit, |own| {
            let mut contacts = own.contacts.iter().filter(|_| own.expires_at > now);
            contacts.any(|contact| {
                Registration::is_wanted(is_wanted, &own.private, &own.profile, &contact.uri)
            })
        });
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

    pub(crate) fn flows(&self) -> usize {
        self.associations.count()
    }

    pub(crate) fn find_aliases(
        &self,
        identity: &PublicUserIdentity,
        names: &mut Names,
        now: Timestamp,
    ) {
        for known in self.associations.of_identity(identity, now) {
            names.add(known.private.as_str());
            known.identities().for_each(|own| names.add(own.as_str()));
        }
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
        if let (None, Some(_)) = (token, hop.route)
            && let Ok(Some(next)) = request.headers.first_address(ROUTE)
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
                hop.note(|entry| entry.reach_callee(&request.headers));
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

    fn knows(&self, flow: Flow, proxy: &Proxy) -> bool {
        self.associations.has_source(flow.remote)
            || flow.protocol.is_reliable()
                && self.connections_in_need.with(&flow.remote, proxy.clock.now(), |()| ()).is_some()
    }

    async fn expire(&self, proxy: &Arc<Proxy>) {
        self.calls.expire(proxy);
        self.anchor.expire(proxy.clock.now());
        self.bearers.iter().for_each(|bearers| bearers.expire(proxy));
        self.connections_in_need.sweep(proxy.clock.now(), drop);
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
            + self.connections_in_need.count()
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
