//! The S-CSCF (TS 24.229 §5.4): the registrar, and the proxy of each user whom it serves.

mod originating;
mod terminating;

use std::sync::Arc;

use async_trait::async_trait;
use hss::Hss;
use ims_types::header::{P_ASSERTED_IDENTITY, P_CHARGING_VECTOR};
use ims_types::{ChargingVector, Domain, Profile, PublicUserIdentity, Rejection};
use registrar::{HomeRegistrar, Registrar};
use sip_core::header::{Headers, RECORD_ROUTE, ROUTE};
use sip_core::{Method, Request, UriBuf};
use smallvec::SmallVec;
use store::StoreError;

use crate::proxy::{Hop, Next, Outcome, Proxy, Role};
use crate::seal::Seal;
use crate::settings::{self, RoleKind};
use crate::sites::Sites;
use crate::{Services, boundary};

pub(crate) struct SCscf {
    registrar: Box<dyn Registrar>,
    hss: Arc<dyn Hss>,
    /// Where requests for users of the home domain go: the I-CSCFs, else this S-CSCF itself.
    home: Vec<UriBuf>,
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
        let home = sites.entry_points(&settings.home);
        Ok(Self {
            registrar: Box::new(
                HomeRegistrar::open(options, services.hss.clone(), &services.store).await?,
            ),
            hss: services.hss.clone(),
            home: if home.is_empty() { vec![own] } else { home },
            record_route: sites.record_route(RoleKind::SCscf).to_owned(),
            network: domain.as_value(),
        })
    }

    /// §5.4.1. Every response tells the P-CSCF which network gave it.
    async fn register(&self, request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        let mut outcome = self.registrar.register(&request, hop.now()).await;
        if let Some(charging) =
            ChargingVector::of(&request.headers).map(|vector| vector.answered_by(&self.network))
        {
            outcome = outcome.map_err(|rejection| rejection.with(P_CHARGING_VECTOR, charging));
            outcome
                .iter_mut()
                .for_each(|response| response.headers.append(P_CHARGING_VECTOR, charging));
        }
        outcome.map(Some)
    }

    /// A request inside a dialog follows its Route. From outside the trust domain it needs the
    /// seal that our Record-Route had when the dialog left for there.
    async fn follow_dialog(&self, mut request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        let seal = hop.route.and_then(|route| Seal::parse(route.user()?));
        let is_from_outside =
            !hop.is_trusted() && seal == Some(outside_seal(&request.headers, ROUTE, hop));
        if is_from_outside {
            hop.admit();
            boundary::entering(&mut request.headers);
        } else {
            hop.require_trust()?;
        }
        self.record_route(&mut request, seal.is_some() && !is_from_outside, hop);
        let edit = |response: &mut sip_core::Response| {
            if is_from_outside {
                boundary::leaving(&mut response.headers);
            }
        };
        hop.forward(request, Next::RouteAnywhere, edit).await
    }

    fn record_route(&self, request: &mut Request, may_leave: bool, hop: &Hop<'_>) {
        if request.is_record_routed() {
            let user = if may_leave {
                format!("{}@", outside_seal(&request.headers, RECORD_ROUTE, hop))
            } else {
                String::new()
            };
            request
                .headers
                .prepend(RECORD_ROUTE, format_args!("<sip:{user}{}>", self.record_route));
        }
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
    async fn serve(&self, request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        if request.method != Method::REGISTER && request.is_in_dialog() {
            return self.follow_dialog(request, hop).await;
        }
        hop.require_trust()?;
        // §5.4.3.1: the mark of our Service-Route, or the parameter that an AS uses.
        let is_originating = hop
            .route
            .is_some_and(|route| route.user() == Some("orig") || route.params().contains("orig"));
        match request.method.as_str() {
            "REGISTER" => self.register(request, hop).await,
            "ACK" => Err(Rejection::silent("RFC 3261 §17.2.3", "the ACK belongs to no dialog")),
            _ if is_originating => self.originate(request, hop).await,
            _ => self.terminate(request, hop).await,
        }
    }

    async fn expire(&self, proxy: &Arc<Proxy>) {
        self.registrar.expire(proxy.clock.now()).await;
    }

    fn footprint(&self) -> usize {
        self.registrar.footprint()
    }
}

/// Lets a peer outside the trust domain send along the entries of `onward`, in one dialog.
fn outside_seal(headers: &Headers, onward: sip_core::header::HeaderName, hop: &Hop<'_>) -> Seal {
    hop.proxy.signer.seal("outside").text(headers.call_id()).route(headers.values(onward)).finish()
}

fn asserted_identities(headers: &Headers) -> SmallVec<[PublicUserIdentity; 2]> {
    headers
        .addresses(P_ASSERTED_IDENTITY)
        .flatten()
        .filter_map(|address| PublicUserIdentity::of(address.uri))
        .take(2)
        .collect()
}

/// §5.4.3.2 step 9: a lone SIP identity gets its tel alias, and a lone tel one its SIP form.
fn add_alias(headers: &mut Headers, profile: &Profile, domain: &Domain) {
    let [lone] = &asserted_identities(headers)[..] else { return };
    let is_tel = headers
        .first_address(P_ASSERTED_IDENTITY)
        .ok()
        .flatten()
        .is_some_and(|first| first.uri.host().is_none());
    if is_tel {
        headers
            .append(P_ASSERTED_IDENTITY, format_args!("<sip:{}@{domain};user=phone>", lone.user()));
    } else if let Some(alias) = profile.tel_alias(lone) {
        headers.append(P_ASSERTED_IDENTITY, alias);
    }
}
