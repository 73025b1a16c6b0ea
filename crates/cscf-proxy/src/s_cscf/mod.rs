//! The S-CSCF (TS 24.229 §5.4): the registrar, and the proxy of each user whom it serves.

mod calls;
mod changes;
mod identity;
mod originating;
mod subscription;
mod subsequent;
mod terminating;
mod token;

use std::sync::Arc;

use async_trait::async_trait;
use hss::Hss;
use ims_types::header::P_CHARGING_VECTOR;
use ims_types::{ChargingVector, Domain, Rejection};
use reg_event::{Notifier, NotifierOptions, RegEvents};
use registrar::{HomeRegistrar, Registrar};
use sip_core::header::Headers;
use sip_core::{Method, Request, UriBuf};
use store::StoreError;

use self::calls::Calls;
use crate::Services;
use crate::proxy::{Hop, Outcome, Procedure, Proxy, boxed};
use crate::roles::Role;
use crate::settings::{self, RoleKind};
use crate::sites::Sites;

pub(crate) struct SCscf {
    registrar: Arc<dyn Registrar>,
    reg_events: Box<dyn RegEvents>,
    hss: Arc<dyn Hss>,
    calls: Calls,
    challenges_requests: bool,
    /// Where requests for users of the home domain go: the I-CSCFs, else this S-CSCF itself.
    home: Vec<UriBuf>,
    /// The servers that may subscribe to any user's reg event.
    application_servers: Vec<UriBuf>,
    /// What follows the user part in our Record-Route.
    record_route: String,
    /// The home domain as a parameter's value, for `orig-ioi` and `term-ioi`.
    network: String,
}

impl SCscf {
    pub(crate) async fn open(
        settings: &settings::SCscf,
        domain: &Domain,
        sites: &Sites,
        services: &Services,
    ) -> Result<Self, StoreError> {
        let own = sites.uri(RoleKind::SCscf).expect("a role that runs has a site");
        let mut options = registrar::Options::new(domain.clone(), Arc::new(own.clone()));
        (options.min_expires, options.max_expires) = (settings.min_expires, settings.max_expires);
        options.gruu_namespace = settings.gruu_namespace;
        options.digest_algorithms.clone_from(&settings.digest_algorithms);
        let registrar =
            Arc::new(HomeRegistrar::open(options, services.hss.clone(), &services.store).await?);

        let (record_route, network) =
            (sites.record_route(RoleKind::SCscf).to_owned(), domain.as_value());
        let options = NotifierOptions::new(
            format!("sip:{}", record_route.replace(";lr", "")),
            network.clone(),
            settings.max_expires,
        );
        let home = sites.entry_points(&settings.home);
        Ok(Self {
            reg_events: Box::new(
                Notifier::open(options, registrar.clone(), &services.store).await?,
            ),
            registrar,
            hss: services.hss.clone(),
            calls: Calls::default(),
            challenges_requests: settings.challenge_requests,
            home: if home.is_empty() { vec![own] } else { home },
            application_servers: settings
                .application_servers
                .iter()
                .map(|server| server.0.clone())
                .collect(),
            record_route,
            network,
        })
    }

    /// §5.4.1.
    async fn register(&self, request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        let outcome =
            self.registrar.register(&request, hop.now()).await.map(|(response, change)| {
                change.into_iter().for_each(|change| self.announce_later(change, hop.proxy));
                Some(response)
            });
        self.answered_by_us(&request.headers, outcome)
    }

    /// Each of our own responses tells the sender which network gave it.
    fn answered_by_us(&self, request: &Headers, mut outcome: Outcome) -> Outcome {
        let Some(charging) =
            ChargingVector::of(request).map(|vector| vector.answered_by(&self.network))
        else {
            return outcome;
        };
        outcome
            .iter_mut()
            .flatten()
            .for_each(|response| response.headers.append(P_CHARGING_VECTOR, charging));
        outcome.map_err(|rejection| rejection.with(P_CHARGING_VECTOR, charging))
    }

    /// Puts our network in `orig-ioi` (§5.4.3.2 step 7, §5.4.3.3 step 7), and returns the vector
    /// for the responses.
    fn pass_charging(&self, headers: &mut Headers) -> Option<String> {
        let received = ChargingVector::of(headers)?;
        let (answer, onward) = (
            received.answered_by(&self.network).to_string(),
            ChargingVector::new(received.icid, &self.network).to_string(),
        );
        headers.set(P_CHARGING_VECTOR, onward);
        Some(answer)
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
        hop.require_trust()?;
        // §5.4.3.1: the mark of our Service-Route, or the parameter that an AS uses.
        let is_originating = hop
            .route
            .is_some_and(|route| route.user() == Some("orig") || route.params().contains("orig"));
        match request.method.as_str() {
            "REGISTER" => Ok(boxed(|| self.register(request, hop))),
            "ACK" => Err(Rejection::silent("RFC 3261 §17.2.3", "the ACK belongs to no dialog")),
            _ if is_originating => Ok(boxed(|| self.originate(request, hop))),
            _ => Ok(boxed(|| self.terminate(request, hop))),
        }
    }

    async fn expire(&self, proxy: &Arc<Proxy>) {
        self.calls.expire(proxy.clock.now());
        while let Some(change) = self.registrar.next_due(proxy.clock.now()).await {
            self.announce(&change, proxy).await;
        }
        while let Some(notification) = self.reg_events.next_due(proxy.clock.now()).await {
            subscription::deliver(notification, proxy);
        }
    }

    fn footprint(&self) -> usize {
        self.registrar.footprint() + self.reg_events.footprint() + self.calls.footprint()
    }
}
