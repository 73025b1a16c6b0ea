//! The E-CSCF (TS 24.229 §5.11): takes each emergency call to a PSAP, and stays in its dialog.

mod dialog;
mod location;
mod selection;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use ims_types::header::{
    CELLULAR_NETWORK_INFO, GEOLOCATION, GEOLOCATION_ROUTING, P_ACCESS_NETWORK_INFO,
    P_ASSERTED_IDENTITY, P_CHARGING_FUNCTION_ADDRESSES, P_CHARGING_VECTOR,
};
use ims_types::{ChargingVector, Rejection};
use sip_core::header::{RECORD_ROUTE, ROUTE};
use sip_core::{Method, Request, Response, Scheme, StatusCode, multipart};
use store::StoreError;

use self::location::{Location, PIDF};
use self::selection::Choice;
use crate::calls::{Calls, Near, Opening, Rules, Side, Token};
use crate::proxy::{
    CancelReason, Cancellation, Hop, Hunt, Next, Outcome, Procedure, Proxy, Upstream, boxed,
    route_by,
};
use crate::roles::Role;
use crate::settings::{self, EmergencyService, RoleKind};

use crate::{Services, boundary, emergency, privacy};

const CLAUSE: &str = "TS 24.229 §5.11.2";
/// How long the last PSAP may stay silent. The UE must still hear that it is to try another way.
const LAST_PATIENCE: Duration = Duration::from_secs(12);
const CANCEL_PATIENCE: Duration = Duration::from_secs(1);
const PROBE_AFTER: u32 = 1800;

pub(crate) struct ECscf {
    settings: settings::ECscf,
    patience: Duration,

    pub(crate) calls: Calls,
    /// The home domain as a parameter's value, for the IOIs.
    network: String,
}

/// Notes whether a PSAP has sent more than a 100.
struct Progress<'a> {
    hop: &'a Hop<'a>,
    has_come: AtomicBool,
}

impl Upstream for Progress<'_> {
    fn relay(&self, response: Response) {
        self.has_come.store(true, Ordering::Relaxed);
        self.hop.relay(response);
    }
}

impl ECscf {
    pub(crate) async fn open(
        settings: &settings::ECscf,
        network: String,
        services: &Services,
    ) -> Result<Self, StoreError> {
        let rules = Rules {
            probe_after: PROBE_AFTER,
            charging: services.charging.clone(),
            ..Rules::default()
        };
        Ok(Self {
            settings: settings.clone(),
            patience: Duration::from_secs(settings.timeout.into()),
            calls: Calls::open(RoleKind::ECscf, rules, &services.store, services.now).await?,
            network,
        })
    }

    async fn take(
        &self,
        mut request: Box<Request>,
        service: EmergencyService,
        hop: &Hop<'_>,
    ) -> Outcome {
        let (proxy, location) = (hop.proxy, Location::of(&request));
        request.uri = service.to_uri();
        let headers = &mut request.headers;
        headers.remove(ROUTE);
        let received = ChargingVector::of(headers);
        let icid = received.map_or_else(ChargingVector::new_icid, |vector| vector.icid.into());
        let charging = received.map(|vector| vector.answered_by(&self.network).to_string());
        headers.set(P_CHARGING_VECTOR, ChargingVector::new(&icid, &self.network));
        let caller = headers
            .first_address(P_ASSERTED_IDENTITY)
            .ok()
            .flatten()
            .map(|own| own.uri.to_string());
        tracing::info!(
            caller,
            cell = location.cell.as_deref().map(|cell| &cell[..cell.floor_char_boundary(64)]),
            icid,
            "emergency {} for {service:.64}",
            request.method
        );

        let leg = self.calls.leg(None, Side::Caller, &request, &proxy.signer);
        let behind =
            request.is_record_routed().then(|| request.headers.values(RECORD_ROUTE).count() + 1);
        let opening = Opening {
            leg,
            near: Near::Nobody,
            claim: self.calls.claim(Side::Caller, &request, hop),
        };
        let number = proxy.emergency.number_of(&service);
        let setup = self.calls.set_up(Some(opening), &mut request, hop, |response| {
            let asserted = (!response.status().is_failure()).then(|| format!("<tel:{number}>"));
            response.headers.set_lines(P_ASSERTED_IDENTITY, asserted);
            response.headers.set_lines(P_CHARGING_VECTOR, &charging);
            behind
                .into_iter()
                .for_each(|behind| dialog::seal_target(&mut response.headers, leg, behind, proxy));
        })?;
        if behind.is_some() {
            Token::record_route(&mut request.headers, Some(leg), true, RoleKind::ECscf, proxy);
        }
        if let (None, Some(identity)) = (caller, &self.settings.anonymous_identity) {
            request.headers.set(P_ASSERTED_IDENTITY, format_args!("<{}>", identity.0));
        }
        let choices = Self::choices(&hop.routes().e_cscf.psaps, &service, &location);
        let outcome = setup.run(pin!(self.search(request, choices, &icid, &setup.hop()))).await;
        if let Ok(Some(refusal)) =
            outcome.as_ref().map(|last| last.as_ref().filter(|own| own.status().is_failure()))
        {
            tracing::warn!(icid, "an emergency call has ended with {}", refusal.status());
        }
        outcome
    }

    /// Offers the request to each PSAP in turn. A 480 has the P-CSCF send the UE another way.
    async fn search(
        &self,
        mut request: Box<Request>,
        configured: Vec<Choice>,
        icid: &str,
        hop: &Hop<'_>,
    ) -> Outcome {
        let mut choices = self.ask_lrf(&request, hop).await;
        choices.extend(configured);
        let is_private = self.withhold(&mut request);
        let unserved = |reason| Rejection::new(StatusCode::TEMPORARILY_UNAVAILABLE, CLAUSE, reason);
        let mut last = Err(unserved("no PSAP serves this kind of emergency at this place"));
        for (left, choice) in (0..choices.len()).rev().zip(&choices) {
            let mut request = request.clone();
            if let Some(reference) = choice.reference.as_ref().filter(|_| !is_private) {
                request.headers.set(P_ASSERTED_IDENTITY, format_args!("<{reference}>"));
            }
            tracing::info!(icid, psap = %choice.uri, "an emergency call is offered");
            let outcome = match left {
                0 => self.offer(request, choice, LAST_PATIENCE, hop).await,
                _ => self.offer_briefly(request, choice, hop).await,
            };
            let failure = match &outcome {
                _ if hop.is_cancelled() => return outcome,
                Ok(Some(response)) if matches!(response.status().class(), 3..=5) => {
                    format!("it answers {}", response.status())
                }
                Ok(_) => return outcome,
                Err(rejection) => rejection.to_string(),
            };
            tracing::warn!(icid, psap = %choice.uri, "a PSAP does not take an emergency call: {failure}");
            // The caller can act on a 4xx, such as 422 or 488.
            let is_telling = |response: &Response| {
                response.status().class() == 4 && response.status() != StatusCode::REQUEST_TIMEOUT
            };
            last = match outcome {
                Ok(Some(response)) if is_telling(&response) => Ok(Some(response)),
                _ => Err(unserved("no PSAP takes the emergency call").because(failure)),
            };
        }
        last
    }

    /// A PSAP that says only 100 is cancelled after twice the time that a silent one gets.
    async fn offer_briefly(
        &self,
        request: Box<Request>,
        choice: &Choice,
        hop: &Hop<'_>,
    ) -> Outcome {
        let (progress, stop) = (Progress { hop, has_come: false.into() }, Cancellation::default());
        let stalling = async {
            let waiting = async {
                tokio::time::sleep(2 * self.patience).await;
                if progress.has_come.load(Ordering::Relaxed) {
                    std::future::pending().await
                }
            };
            tokio::select! {
                reason = hop.cancellation() => {
                    stop.set(reason.clone());
                    std::future::pending().await
                }
                () = waiting => stop.set(CancelReason::default()),
            }
            tokio::time::sleep(CANCEL_PATIENCE).await;
            // It has answered after all.
            if progress.has_come.load(Ordering::Relaxed) {
                std::future::pending().await
            }
        };
        let watched = hop.through(&progress, Some(&stop));
        let outcome = tokio::select! {
            biased;
            outcome = self.offer(request, choice, self.patience, &watched) => Some(outcome),
            () = stalling => None,
        };
        let is_usable =
            |outcome: &Outcome| hop.is_cancelled() || !stop.is_set() || matches!(outcome, Ok(None));
        outcome.filter(is_usable).unwrap_or_else(|| {
            Err(Rejection::new(StatusCode::REQUEST_TIMEOUT, CLAUSE, "the PSAP does not ring"))
        })
    }

    /// Steps 2 to 4, 6 and 8. Being configured, a PSAP is told who calls and from where, whether
    /// or not it is in the trust domain.
    async fn offer(
        &self,
        mut request: Box<Request>,
        choice: &Choice,
        patience: Duration,
        hop: &Hop<'_>,
    ) -> Outcome {
        match choice.uri.as_uri().scheme() {
            Scheme::Tel => request.uri = choice.uri.clone(),
            _ => route_by(&mut request, &choice.uri),
        }
        let ours: Vec<_> = request.headers.values(RECORD_ROUTE).map(str::to_owned).collect();
        let edit = |response: &mut Response| {
            boundary::entering(&mut response.headers);
            boundary::restore_route(response, ours.len(), &ours);
            // For the record.
            response.headers.set(P_ASSERTED_IDENTITY, format_args!("<{}>", choice.uri));
        };
        if choice.is_beyond_border {
            emergency::mark(&mut request.headers);
            let hunt =
                Hunt { last_patience: Some(patience), ..Hunt::of(&hop.routes().e_cscf.exit) };
            return hop.forward(request, Next::Via(&hunt), edit).await;
        }
        request.headers.remove_all(&[P_CHARGING_VECTOR, P_CHARGING_FUNCTION_ADDRESSES]);
        hop.forward(request, Next::Within(Some(patience)), edit).await
    }

    /// §5.11.1: takes out who the caller is and where, if they ask for that and may.
    fn withhold(&self, Request { headers, body, .. }: &mut Request) -> bool {
        let is_private =
            self.settings.allow_privacy && privacy::asks_for(headers, &["id", "header", "user"]);
        if is_private {
            headers.remove_all(&[
                P_ASSERTED_IDENTITY,
                GEOLOCATION,
                GEOLOCATION_ROUTING,
                P_ACCESS_NETWORK_INFO,
                CELLULAR_NETWORK_INFO,
            ]);
            // A body that cannot be read has its SDP somewhere too.
            let _ = multipart::remove_type(PIDF, headers, body);
        }
        is_private
    }
}

#[async_trait]
impl Role for ECscf {
    fn serve<'a>(
        &'a self,
        request: Box<Request>,
        hop: &'a Hop<'a>,
    ) -> Result<Procedure<'a>, Rejection> {
        if request.is_in_dialog() {
            return Ok(boxed(|| self.follow_dialog(request, hop)));
        }
        hop.require_trust()?;
        let service = hop.proxy.emergency.service_of(request.uri.as_uri());
        let service = service.filter(|_| {
            [Method::INVITE, Method::MESSAGE, Method::OPTIONS].contains(&request.method)
        });
        let service = service.ok_or_else(|| {
            Rejection::new(StatusCode::FORBIDDEN, CLAUSE, "the E-CSCF takes only emergency calls")
        })?;
        Ok(boxed(|| self.take(request, service, hop)))
    }

    async fn expire(&self, proxy: &Arc<Proxy>) {
        self.calls.expire(proxy);
    }

    fn footprint(&self) -> usize {
        self.calls.footprint()
    }
}
