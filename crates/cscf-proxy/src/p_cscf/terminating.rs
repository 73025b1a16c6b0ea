//! TS 24.229 §5.2.6.4: a request for a UE.

use std::pin::pin;

use ims_types::header::{P_ASSERTED_IDENTITY, P_CALLED_PARTY_ID, P_CHARGING_VECTOR, P_EARLY_MEDIA};
use ims_types::{ChargingVector, Domain, ProfileEntry, Rejection, Trouble};
use sip_core::header::{Headers, RECORD_ROUTE, ROUTE};
use sip_core::{Method, Request, Response, StatusCode};

use smallvec::SmallVec;

use super::association::Association;
use super::token::{FlowId, Token};
use super::{PCscf, screening};
use crate::anchor::Anchoring;
use crate::boundary;
use crate::calls::Side;
use crate::proxy::{Hop, Next, Outcome, Peer, keep_on_trail};

impl PCscf {
    pub(super) async fn terminate(
        &self,
        mut request: Box<Request>,
        id: FlowId,
        hop: &Hop<'_>,
    ) -> Outcome {
        hop.admit();
        let is_initial = !request.is_in_dialog();
        // Only the S-CSCF that chose this flow can make use of a 430 (RFC 5626 §11.5).
        let gone =
            if is_initial { StatusCode::FLOW_FAILED } else { StatusCode::TEMPORARILY_UNAVAILABLE };
        let flow_failed = |reason| Rejection::new(gone, "RFC 5626 §5.3", reason);
        let callee = if is_initial {
            self.associations.get(id, hop.now())
        } else {
            self.associations.of_dialog(id)
        }
        .ok_or_else(|| {
            flow_failed("the UE is no longer registered over this flow")
                .marked(Trouble::CalleeUnregistered)
        })?;
        let peer = self.way_to(&callee, &request.method, hop).ok_or_else(|| {
            flow_failed("the UE's security associations have ended")
                .marked(Trouble::CalleeUnregistered)
        })?;

        let passage = self.follow(id, false, &mut request, hop)?;
        let opening = self.opening(id, Side::Callee, &request, hop);
        let setup = self.calls.set_up(opening, &mut request, hop, |response| {
            passage.iter().for_each(|passage| passage.note(response, hop))
        })?;
        let is_recorded = request.is_record_routed();
        let headers = &mut request.headers;
        let asserted =
            is_initial.then(|| called_identity(headers, &callee, &hop.proxy.domain)).flatten();
        let charging =
            ChargingVector::of(headers).map(|vector| vector.answered_by(&self.network).to_line());
        let icid = self.bearers().and_then(|_| Some(ChargingVector::of(headers)?.icid.to_owned()));
        let record_route = is_recorded.then(|| self.record_route(headers, id, peer.flow, hop));
        boundary::leaving(headers);
        headers.remove(ROUTE);
        let texts = [
            charging.as_deref(),
            record_route.as_deref(),
            asserted.as_ref().map(ProfileEntry::uri),
        ];
        texts.into_iter().flatten().for_each(keep_on_trail);
        keep_on_trail(&*callee);

        // §5.2.6.4.4: the UE's word counts for neither its identity nor the route.
        let edit = |response: &mut Response| {
            let is_failure = response.status().is_failure();
            let headers = &mut response.headers;
            screening::from_ue(headers);
            headers.remove(P_EARLY_MEDIA);
            headers.set_lines(P_CHARGING_VECTOR, &charging);
            if !is_failure {
                headers.set_lines(P_ASSERTED_IDENTITY, &asserted);
                headers.set_lines(RECORD_ROUTE, &record_route);
            }
        };
        let call = setup.call().or(passage.as_ref().map(|passage| passage.id));
        let plan =
            self.anchoring(id, call, true).map(|plan| Anchoring { icid: icid.as_deref(), ..plan });
        let sent = async {
            setup.hop().forward_anchored(plan, request, Next::Peer(&peer), edit).await.map_err(
                |failure| match failure.status() {
                    Some(StatusCode::SERVER_INTERNAL_ERROR) => {
                        flow_failed("the flow to the UE has failed")
                            .because(failure)
                            .marked(Trouble::CalleeSilent)
                    }
                    _ => failure,
                },
            )
        };
        let outcome = setup.run(pin!(sent)).await;
        passage.iter().for_each(|passage| passage.conclude(&outcome, hop));
        outcome
    }

    fn way_to(&self, callee: &Association, method: &Method, hop: &Hop<'_>) -> Option<Peer> {
        let mut peer = match callee.arrival.protection.ue() {
            Some(ue) => Peer::inside(
                &self.ipsec.as_ref()?.sets.in_use(ue, hop.now())?,
                callee.arrival.flow.protocol,
            ),
            None => callee.peer(),
        };
        // §4.1: a UE with a range of identities is a network of its own.
        peer.is_phone = *method == Method::INVITE
            && !callee.profile.unbarred().any(|entry| entry.identity.is_wildcard());
        Some(peer)
    }

    /// Adds the entry that faces the UE, and returns the Record-Route that the core is to see.
    fn record_route(
        &self,
        headers: &mut Headers,
        id: FlowId,
        flow: sip_core::Flow,
        hop: &Hop<'_>,
    ) -> String {
        let ours = self.facing_core(id, false);
        let entries: SmallVec<[_; 6]> =
            std::iter::once(ours.as_str()).chain(headers.values(RECORD_ROUTE)).collect();
        let for_core = entries.join(", ");
        let far_tag = headers.sender_tag();
        let seal = id.dialog_seal(
            &hop.proxy.signer,
            headers.call_id(),
            far_tag,
            entries.into_iter().skip(1),
        );
        headers.prepend(RECORD_ROUTE, Token::Dialog(id, seal).facing_ue(flow, &hop.proxy.sites));
        for_core
    }
}

/// The identity that was called, else the default one.
fn called_identity(
    headers: &Headers,
    callee: &Association,
    domain: &Domain,
) -> Option<ProfileEntry> {
    let called = headers.first_address(P_CALLED_PARTY_ID).ok().flatten();
    called
        .and_then(|called| Some(callee.assertion(called.uri, domain)?.0))
        .or_else(|| callee.default_identity().cloned())
}
