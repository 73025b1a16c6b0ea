//! The S-CSCF (TS 24.229 §5.4): the registrar, and the proxy of each user whom it serves.

mod agent;
mod chain;
mod changes;
mod charging;
mod events;
mod identity;
mod isc;
mod originating;
mod preferences;
mod subscription;
mod subsequent;
mod terminating;
mod third_party;
mod token;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use async_trait::async_trait;
use hss::{Hss, ServerName};
use ims_types::Rejection;
use ims_types::service::{FilterCriteria, SharedSubscription};
use parking_lot::RwLock;
use reg_event::{Notifier, NotifierOptions, RegEvents};
use registrar::{HomeRegistrar, Registrar};
use sip_core::{Method, Request};
use store::{Expiring, StoreError};

use self::isc::Visit;
use crate::Services;
use crate::application::ApplicationServer;
use crate::calls::{Calls, Rules, Side};
use crate::proxy::{Hop, Outcome, Procedure, Proxy, boxed};
use crate::roles::Role;
use crate::seal::Seal;
use crate::settings::{self, RoleKind, Settings};
use crate::sites::Sites;

const MAX_VISITS: usize = 500_000;
/// Beside `orig` in a Route: the request is a UE's, whose own S-CSCF has not answered.
pub(crate) const FROM_UE: &str = "from-ue";

/// A server in this process, with its criteria.
type BuiltIn = (Vec<Arc<FilterCriteria>>, Arc<dyn ApplicationServer>);

pub(crate) struct SCscf {
    /// The URI by which the HSS knows it.
    name: ServerName,
    registrar: Arc<dyn Registrar>,
    reg_events: Box<dyn RegEvents>,
    hss: Arc<dyn Hss>,
    pub(crate) calls: Calls,
    challenges_requests: bool,
    pub(crate) shared_sets: RwLock<BTreeMap<u32, SharedSubscription>>,
    built_in: Vec<BuiltIn>,
    /// The requests that are at application servers, by their original dialog identifiers.
    visits: Expiring<Seal, Arc<Visit>>,
    /// The servers that a request has waited for in vain.
    silent_servers: Expiring<Seal, ()>,
    server_patience: Duration,
    /// Its high bits are drawn at the start, and its low ones count third-party REGISTERs.
    third_party_serial: AtomicU64,

    /// What follows the user part in our Record-Route.
    record_route: String,
    /// The home domain as a parameter's value, for `orig-ioi` and `term-ioi`.
    network: String,
}

impl SCscf {
    pub(crate) async fn open(
        settings: &settings::SCscf,
        node: &Settings,
        sites: &Sites,
        services: &Services,
    ) -> Result<Self, StoreError> {
        let own = sites.uri(RoleKind::SCscf).expect("a role that runs has a site");
        let (domain, name) = (&node.domain, Arc::new(own));
        let mut options = registrar::Options::new(domain.clone(), name.clone());
        (options.min_expires, options.max_expires) = (settings.min_expires, settings.max_expires);
        options.accepts_unmarked_aka = settings.accept_unmarked_aka;
        options.gruu_namespace = settings.gruu_namespace;
        options.digest_algorithms.clone_from(&settings.digest_algorithms);
        let registrar =
            Arc::new(HomeRegistrar::open(options, services.hss.clone(), &services.store).await?);

        let (record_route, network) =
            (sites.record_route(RoleKind::SCscf).to_owned(), domain.as_value());
        let options = NotifierOptions::new(
            sites.contact(RoleKind::SCscf, ""),
            network.clone(),
            settings.max_expires,
        );

        let rules = Rules {
            session_expires: settings.session_expires,
            probe_after: settings.session_expires,
            media: settings.media.clone(),
            charging: services.charging.clone(),
        };
        Ok(Self {
            name,
            reg_events: Box::new(
                Notifier::open(options, registrar.clone(), &services.store).await?,
            ),
            registrar,
            hss: services.hss.clone(),
            calls: Calls::open(RoleKind::SCscf, rules, &services.store, services.now).await?,
            shared_sets: services.shared_sets.clone().into(),
            built_in: services
                .application_servers
                .iter()
                .map(|server| (server.criteria(), server.clone()))
                .collect(),
            visits: Expiring::new(MAX_VISITS),
            silent_servers: Expiring::new(MAX_VISITS),
            server_patience: Duration::from_secs(settings.server_timeout.into()),
            third_party_serial: (u64::from(rand::random::<u32>()) << 30).into(),
            challenges_requests: settings.challenge_requests,

            record_route,
            network,
        })
    }

    /// §5.4.1. The exchange flushes the store before a 200 leaves.
    async fn register(&self, request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        let outcome =
            self.registrar.register_staged(&request, hop.now()).await.map(|(response, change)| {
                change.into_iter().for_each(|change| {
                    self.announce_later(change, (&request, &response), hop.proxy)
                });
                Some(response)
            });
        self.note_event(self.event_of(&request, Side::Caller, hop), "REGISTER", &outcome, hop);
        self.answered_by_us(&request.headers, outcome)
    }
}

#[async_trait]
impl Role for SCscf {
    fn serve<'a>(
        &'a self,
        request: Box<Request>,
        hop: &'a Hop<'a>,
    ) -> Result<Procedure<'a>, Rejection> {
        if request.method != Method::REGISTER && request.is_in_dialog() {
            return Ok(boxed(|| self.follow_dialog(request, hop)));
        }
        if let Some(id) = hop
            .route
            .and_then(isc::identifier)
            .filter(|_| ![Method::REGISTER, Method::ACK].contains(&request.method))
        {
            let visit = self.visit_of(id, &request.method, hop)?;
            return Ok(boxed(|| self.resume(request, visit, hop)));
        }
        hop.require_trust()?;
        // §5.4.3.1: the mark of our Service-Route, or the parameter that an AS uses.
        let is_originating = hop
            .route
            .is_some_and(|route| route.user() == Some("orig") || route.params().contains("orig"));
        match request.method.as_str() {
            "REGISTER" => Ok(boxed(|| self.register(request, hop))),
            "ACK" => Err(Rejection::silent("RFC 3261 §17.2.3", "the ACK belongs to no dialog")),
            "MESSAGE" if self.calls.note_taker().is_some() => {
                Ok(boxed(|| self.pass_message(request, is_originating, hop)))
            }
            _ if is_originating => Ok(boxed(|| self.originate(request, hop))),
            _ => Ok(boxed(|| self.terminate(request, hop))),
        }
    }

    async fn expire(&self, proxy: &Arc<Proxy>) {
        self.calls.expire(proxy);
        self.visits.sweep(proxy.clock.now(), drop);
        self.silent_servers.sweep(proxy.clock.now(), drop);
        self.tend_built_in(proxy);
        while let Some(change) = self.registrar.next_due(proxy.clock.now()).await {
            self.welcome(&change, proxy);
            self.announce(&change, None, proxy).await;
            tokio::task::coop::consume_budget().await;
        }
        while let Some(notification) = self.reg_events.next_due(proxy.clock.now()).await {
            subscription::deliver(notification, proxy);
        }
    }

    fn footprint(&self) -> usize {
        let of_servers: usize = self.built_in.iter().map(|(_, server)| server.footprint()).sum();
        self.registrar.footprint()
            + self.reg_events.footprint()
            + self.calls.footprint()
            + self.visits.count()
            + self.silent_servers.count()
            + of_servers
    }
}
