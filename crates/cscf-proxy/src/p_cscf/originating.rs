//! TS 24.229 §5.2.6.3: a request from a UE.

use std::sync::Arc;

use ims_types::header::{P_ASSERTED_IDENTITY, P_CHARGING_VECTOR, P_PREFERRED_IDENTITY};
use ims_types::{ChargingVector, ProfileEntry, PublicUserIdentity, Rejection, Timestamp};
use sip_core::header::{FROM, HeaderName, Headers, RECORD_ROUTE, ROUTE};
use sip_core::{Request, Response, StatusCode};
use smallvec::SmallVec;

use super::association::Association;
use super::associations::List;
use super::token::{FlowId, Token};
use super::{PCscf, screening};
use crate::proxy::{Arrival, Hop, Next, Outcome};

/// One UE has at most this many implicit sets on a flow. More are several users.
const MAX_SETS: usize = 16;

impl PCscf {
    pub(super) async fn originate(
        &self,
        mut request: Box<Request>,
        token: Option<Token>,
        arrival: &Arrival,
        hop: &Hop<'_>,
    ) -> Outcome {
        let id = if request.is_in_dialog() {
            self.prepare_subsequent(&mut request.headers, token, arrival, hop)?
        } else {
            self.prepare_initial(&mut request.headers, arrival, hop)?
        };
        hop.admit();
        let is_recorded = request.is_record_routed();
        if is_recorded {
            request.headers.prepend(RECORD_ROUTE, self.facing_core(id));
        }
        let edit = |response: &mut Response| {
            screening::response_to_ue(response);
            if is_recorded {
                turn_record_route(&mut response.headers, id, arrival, hop);
            }
        };
        hop.forward(request, Next::Route, edit).await
    }

    /// §5.2.6.3.3 and §5.2.6.3.7.
    fn prepare_initial(
        &self,
        headers: &mut Headers,
        arrival: &Arrival,
        hop: &Hop<'_>,
    ) -> Result<FlowId, Rejection> {
        let sender = self.sender(headers, arrival, hop.now())?;
        if sender.service_route.is_empty() {
            return Err(Rejection::new(
                StatusCode::FORBIDDEN,
                "TS 24.229 §5.2.6.3.3",
                "the registrar gave no Service-Route",
            ));
        }
        let asserted = asserted_identities(headers, &sender);
        screening::from_ue(headers);
        headers.set_lines(P_ASSERTED_IDENTITY, asserted);
        headers.set(ROUTE, &sender.service_route);
        headers.append(
            P_CHARGING_VECTOR,
            ChargingVector::new(&ChargingVector::new_icid(), &self.network),
        );
        Ok(sender.id)
    }

    /// §5.2.6.3.5 and §5.2.6.3.9. Our Record-Route entry carries the proof that the sender is in
    /// this dialog, and that the rest of Route is the dialog's.
    fn prepare_subsequent(
        &self,
        headers: &mut Headers,
        token: Option<Token>,
        arrival: &Arrival,
        hop: &Hop<'_>,
    ) -> Result<FlowId, Rejection> {
        if let Some(Token::Dialog(id, seal)) = token
            && self.associations.get(id, hop.now()).is_some_and(|party| party.admits(arrival))
            && seal == id.dialog_seal(&hop.proxy.signer, headers.call_id(), headers.values(ROUTE))
        {
            screening::from_ue(headers);
            return Ok(id);
        }
        self.tenants(arrival, hop.now())?;
        Err(Rejection::new(
            StatusCode::FORBIDDEN,
            "TS 24.229 §5.2.6.3.9",
            "the sender is not in a dialog with this Call-ID and Route",
        ))
    }

    /// Of the users at the request's source, the one that P-Preferred-Identity names, else the one
    /// that From names, else the only one.
    fn sender(
        &self,
        headers: &Headers,
        arrival: &Arrival,
        now: Timestamp,
    ) -> Result<Arc<Association>, Rejection> {
        let claimed =
            identities_in(headers, P_PREFERRED_IDENTITY).chain(identities_in(headers, FROM));
        if let Some(named) = claimed
            .flat_map(|identity| self.associations.of_identity(&identity, now))
            .find(|known| known.admits(arrival))
        {
            return Ok(named);
        }
        let tenants = self.tenants(arrival, now)?;
        let is_one_user = tenants.len() <= MAX_SETS
            && tenants.iter().all(|known| known.private == tenants[0].private);
        tenants.into_iter().next().filter(|_| is_one_user).ok_or_else(|| {
            let reason = "several users share the source, and neither P-Preferred-Identity nor From names one";
            Rejection::new(StatusCode::FORBIDDEN, "TS 24.229 §5.2.6.3.1", reason)
        })
    }

    /// Some of the associations that admit `arrival`. With none, the source is a stranger.
    fn tenants(&self, arrival: &Arrival, now: Timestamp) -> Result<List, Rejection> {
        let sources = std::iter::once(arrival.flow.remote).chain(arrival.listening);
        let admitting = |source| {
            let mut tenants = self.associations.of_source(source, MAX_SETS + 1, now);
            tenants.retain(|known| known.admits(arrival));
            Some(tenants).filter(|tenants| !tenants.is_empty())
        };
        let stranger =
            || Rejection::silent("TS 24.229 §5.2.6.3.2A", "the source has not registered");
        sources.filter_map(admitting).next().ok_or_else(stranger)
    }

    pub(super) fn facing_core(&self, id: FlowId) -> String {
        format!("<sip:{}@{};lr>", Token::Terminating(id), self.authority)
    }
}

/// §5.2.6.3.1: those of the preferred identities that are registered, at most a SIP and a tel URI,
/// else the default identity.
fn asserted_identities<'a>(
    headers: &Headers,
    sender: &'a Association,
) -> SmallVec<[&'a ProfileEntry; 2]> {
    let mut asserted: SmallVec<[&ProfileEntry; 2]> = SmallVec::new();
    for entry in identities_in(headers, P_PREFERRED_IDENTITY)
        .filter_map(|identity| sender.profile.entry(&identity))
    {
        if asserted.iter().all(|other| other.identity.is_tel() != entry.identity.is_tel()) {
            asserted.push(entry);
        }
    }
    if asserted.is_empty() {
        asserted.extend(sender.default_identity());
    }
    asserted
}

fn identities_in(headers: &Headers, name: HeaderName) -> impl Iterator<Item = PublicUserIdentity> {
    const MOST_READ: usize = 4;
    headers
        .addresses(name)
        .take(MOST_READ)
        .flatten()
        .filter_map(|address| PublicUserIdentity::of(address.uri))
}

/// §5.2.6.3.4: our entry is the last, and must face the UE. Its seal covers those above it, in
/// the order in which the UE will put them in Route.
fn turn_record_route(headers: &mut Headers, id: FlowId, arrival: &Arrival, hop: &Hop<'_>) {
    let mut entries: SmallVec<[_; 6]> = headers.values(RECORD_ROUTE).collect();
    if entries.pop().is_some() {
        let seal =
            id.dialog_seal(&hop.proxy.signer, headers.call_id(), entries.iter().rev().copied());
        let ours = Token::Dialog(id, seal).facing_ue(arrival.flow);
        let line = entries.into_iter().chain([ours.as_str()]).collect::<Vec<_>>().join(", ");
        headers.set(RECORD_ROUTE, line);
    }
}
