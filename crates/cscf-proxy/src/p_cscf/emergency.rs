//! TS 24.229 §5.2.10: an emergency call, from whomever. Its dialog rests on no registration, so it
//! outlasts one that ends.

use std::sync::Arc;

use charging::Cause;
use ims_types::header::{P_ASSERTED_IDENTITY, P_CHARGING_FUNCTION_ADDRESSES, P_CHARGING_VECTOR};
use ims_types::{ChargingVector, IMS_XML, PublicUserIdentity, Rejection};
use sip_core::header::{CONTACT, Headers, RECORD_ROUTE, ROUTE};
use sip_core::{Method, Request, Response, Scheme, StatusCode};

use super::association::{Association, is_behind_nat};
use super::originating::{Source, assert_identities};
use super::token::{FlowId, Lifeline, Token};
use super::turning::Turning;
use super::{PCscf, screening};
use crate::anchor::Anchoring;
use crate::proxy::{Arrival, Hop, Hunt, Next, Outcome};
use crate::settings::EmergencyService;
use crate::settings::RoleKind;
use crate::{boundary, calls};

const CLAUSE: &str = "TS 24.229 §5.2.10.5";
/// For so long an emergency caller's connection is kept like that of a registered user.
const LONGEST_NEED: std::time::Duration = std::time::Duration::from_secs(3600);

impl PCscf {
    /// §5.2.10.2 to §5.2.10.4.
    pub(super) async fn call_for_help(
        &self,
        mut request: Box<Request>,
        service: EmergencyService,
        arrival: &Arrival,
        hop: &Hop<'_>,
    ) -> Outcome {
        let (proxy, source) =
            (hop.proxy, Source { is_emergency: true, ..Source::of(&request, arrival, hop) });
        let caller = self.sender(&request.headers, source);
        // Of several users at one source, the caller need not say which they are.
        let is_stranger = caller.as_ref().is_err_and(|refusal| refusal.status().is_none());
        if is_stranger {
            self.strangers.check(arrival.flow.remote.ip(), None, request.size(), hop.now())?;
        }
        let (caller, is_detected) = (caller.ok(), request.uri.as_uri().scheme() == Scheme::Urn);
        request.uri = service.to_uri();
        self.vouch(&mut request.headers, caller.as_ref(), hop);
        let mut record = (request.method == Method::INVITE)
            .then(|| calls::record_of(&request, RoleKind::PCscf, calls::Side::Caller, hop));
        let alternative =
            |reason, action| self.alternative_service(reason, action, &service, caller.as_deref());

        let refusal = if hop.routes().p_cscf.e_cscfs.is_empty() {
            alternative("this network has no E-CSCF", "")
        } else if is_stranger && !self.serves_strangers {
            alternative(
                "emergency calls need a registration here",
                "<action>emergency-registration</action>",
            )
        } else {
            hop.admit();
            if arrival.flow.protocol.is_reliable() {
                self.connections_in_need.insert(arrival.flow.remote, (), hop.now() + LONGEST_NEED);
            }
            let is_nat = caller.as_ref().map_or(is_behind_nat(arrival), |own| own.is_behind_nat());
            let lifeline =
                Lifeline { arrival: *arrival, is_anchored: self.needs_anchor(is_nat, arrival) };
            let failed = alternative("the emergency call cannot be served in this network", "");
            // A UE that does not know what it has dialled would not try another way by itself.
            let is_final =
                |status: StatusCode| !status.is_failure() || is_detected && !has_failed(status);
            match self.send_for_help(request, lifeline, hop).await {
                Ok(Some(response)) if !is_final(response.status()) && !hop.is_cancelled() => {
                    record = None;
                    failed.because(format_args!("the E-CSCF answers {}", response.status()))
                }
                Err(silence) if !hop.is_cancelled() => failed.because(silence),
                Err(cancelled) => cancelled,
                outcome => return outcome,
            }
        };
        // No E-CSCF has seen the call.
        if let Some((mut record, charging)) = record.zip(proxy.charging.as_ref()) {
            record.emergency = true;
            record.close(
                hop.now(),
                refusal.status().unwrap_or(StatusCode::REQUEST_TIMEOUT),
                if hop.is_cancelled() { Cause::Cancelled } else { Cause::Failed },
                Some(refusal.reason()),
            );
            charging.record(&record);
        }
        Err(refusal)
    }

    /// The emergency call that a request with `token` is in, if it is in one.
    pub(super) fn lifeline(
        token: Option<Token>,
        headers: &Headers,
        arrival: &Arrival,
        hop: &Hop<'_>,
    ) -> Option<Lifeline> {
        let (Some(Token::Dialog(id, seal)), signer) = (token, &hop.proxy.signer) else {
            return None;
        };
        let mut candidates = [false, true]
            .into_iter()
            .map(|is_anchored| Lifeline { arrival: *arrival, is_anchored });
        let lifeline = candidates.find(|own| FlowId::of_lifeline(signer, own) == id)?;
        (seal
            == id.dialog_seal(
                signer,
                headers.call_id(),
                headers.recipient_tag(),
                headers.values(ROUTE),
            ))
        .then_some(lifeline)
    }

    /// A request of the caller's inside the call.
    pub(super) async fn follow_lifeline(
        &self,
        mut request: Box<Request>,
        lifeline: Lifeline,
        hop: &Hop<'_>,
    ) -> Outcome {
        hop.admit();
        screening::from_ue(&mut request.headers);
        let next = if request.headers.contains(ROUTE) { Next::Route } else { Next::RouteInside };
        hop.forward_anchored(
            self.anchoring_of(&lifeline, false, hop),
            request,
            next,
            screening::response_to_ue,
        )
        .await
    }

    /// A request of the PSAP's inside the call.
    pub(super) async fn reach_caller(
        &self,
        mut request: Box<Request>,
        lifeline: Lifeline,
        hop: &Hop<'_>,
    ) -> Outcome {
        hop.admit();
        let peer = lifeline.arrival.peer();
        boundary::leaving(&mut request.headers);
        request.headers.remove(ROUTE);
        if request.uri.as_uri().params().contains("gr") {
            request.uri = format!("sip:{}", peer.listening.unwrap_or(peer.flow.remote)).parse()?;
        }
        let edit = |response: &mut Response| screening::from_ue(&mut response.headers);
        hop.forward_anchored(
            self.anchoring_of(&lifeline, true, hop),
            request,
            Next::Peer(&peer),
            edit,
        )
        .await
    }

    async fn send_for_help(
        &self,
        mut request: Box<Request>,
        lifeline: Lifeline,
        hop: &Hop<'_>,
    ) -> Outcome {
        let (signer, is_recorded) = (&hop.proxy.signer, request.is_record_routed());
        if is_recorded {
            let token =
                Token::Emergency(lifeline, lifeline.seal(signer, request.headers.call_id()));
            request
                .headers
                .prepend(RECORD_ROUTE, format_args!("<sip:{token}@{};lr>", self.authority));
        }
        let edit = |response: &mut Response| {
            screening::response_to_ue(response);
            if is_recorded {
                Turning::default().apply(
                    &mut response.headers,
                    FlowId::of_lifeline(signer, &lifeline),
                    &lifeline.arrival,
                    hop,
                );
            }
        };
        let hunt =
            Hunt { goes_on: has_failed, ..Hunt::for_registration(&hop.routes().p_cscf.e_cscfs) };
        hop.forward_anchored(
            self.anchoring_of(&lifeline, false, hop),
            request,
            Next::Via(&hunt),
            edit,
        )
        .await
    }

    /// A caller who is registered is asserted with a SIP URI and with a number.
    fn vouch(&self, headers: &mut Headers, caller: Option<&Arc<Association>>, hop: &Hop<'_>) {
        match caller {
            None => screening::from_ue(headers),
            Some(caller) => {
                assert_identities(headers, caller, &hop.proxy.domain);
                let asserted: Vec<_> = headers
                    .addresses(P_ASSERTED_IDENTITY)
                    .flatten()
                    .filter_map(|own| PublicUserIdentity::of(own.uri))
                    .collect();
                if let [lone] = &asserted[..] {
                    let alias = if lone.is_tel() {
                        caller.profile.sip_alias(lone)
                    } else {
                        caller.profile.tel_alias(lone)
                    };
                    alias.into_iter().for_each(|alias| headers.append(P_ASSERTED_IDENTITY, alias));
                }
                headers
                    .set_lines(P_CHARGING_FUNCTION_ADDRESSES, &caller.profile.charging_functions);
            }
        }
        headers.remove(ROUTE);
        headers
            .append(P_CHARGING_VECTOR, format_args!("icid-value={}", ChargingVector::new_icid()));
    }

    fn alternative_service(
        &self,
        reason: &'static str,
        action: &str,
        service: &EmergencyService,
        caller: Option<&Association>,
    ) -> Rejection {
        let own = caller.map_or_else(
            || format!("<sip:{};lr>", self.authority),
            |caller| self.facing_core(caller.id, true),
        );
        Rejection::new(StatusCode::ALTERNATIVE_SERVICE, CLAUSE, reason)
            .with(P_ASSERTED_IDENTITY, own)
            .with(CONTACT, format_args!("<{service}>"))
            .with_body(IMS_XML, super::alternative_service("emergency", reason, action))
    }

    fn anchoring_of(
        &self,
        lifeline: &Lifeline,
        is_outward: bool,
        hop: &Hop<'_>,
    ) -> Option<Anchoring<'_>> {
        let relay = self.anchor.settings.as_ref().filter(|_| lifeline.is_anchored);
        (relay.is_some() || self.bearers.is_some()).then(|| Anchoring {
            anchor: &self.anchor,
            relay,
            bearers: self.bearers(),
            call: None,
            icid: None,
            passage: FlowId::of_lifeline(&hop.proxy.signer, lifeline).number(),
            outer: lifeline.arrival.flow.remote.ip(),
            is_outward,
            is_emergency: true,
        })
    }
}

/// Whether another E-CSCF, or another network, is to be tried.
fn has_failed(status: StatusCode) -> bool {
    matches!(status.as_u16(), 300..400 | 408 | 480 | 500..600)
}
