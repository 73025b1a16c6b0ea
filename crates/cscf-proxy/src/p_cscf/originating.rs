//! TS 24.229 §5.2.6.3: a request from a UE.

use std::pin::pin;
use std::sync::Arc;

use ims_types::header::{
    P_ASSERTED_IDENTITY, P_CHARGING_FUNCTION_ADDRESSES, P_CHARGING_VECTOR, P_PREFERRED_IDENTITY,
    P_PROFILE_KEY,
};
use ims_types::{
    ChargingVector, Domain, IMS_XML, ProfileEntry, PublicUserIdentity, Rejection, Timestamp,
    Trouble,
};
use sip_core::header::{CONTACT, FROM, HeaderName, Headers, NameAddr, RECORD_ROUTE, ROUTE};
use sip_core::{Method, Request, Response, StatusCode, UriBuf};
use smallvec::SmallVec;

use super::association::Association;
use super::associations::{List, MAX_SETS};
use super::token::{FlowId, Token};
use super::turning::Turning;
use super::{PCscf, screening};
use crate::calls::Side;
use crate::proxy::{Arrival, Hop, Hunt, Next, Outcome, Vigil};
use crate::s_cscf::FROM_UE;
use crate::{anchor, bearers, boundary};

/// A UE that knows its path's MTU changes to TCP 200 bytes below it (RFC 3261 §18.1.1).
const SMALLEST_FOR_TCP: usize = 1080;
/// How many values of one header are read as identities.
const MOST_IDENTITIES: usize = 4;

/// Tells the associations from which a request can have come.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub(super) arrival: &'a Arrival,
    /// Whether an emergency registration counts.
    pub(super) is_emergency: bool,
    /// Whether a UE has a reason to send it over a connection of its own.
    pub(super) may_connect: bool,
    pub(super) now: Timestamp,
    pub(super) domain: &'a Domain,
}

impl PCscf {
    pub(super) async fn originate(
        &self,
        mut request: Box<Request>,
        token: Option<Token>,
        arrival: &Arrival,
        hop: &Hop<'_>,
    ) -> Outcome {
        let is_in_dialog = request.is_in_dialog();
        let source = Source::of(&request, arrival, hop);
        let id = if is_in_dialog {
            self.prepare_subsequent(&mut request.headers, token, source, hop)
        } else {
            self.prepare_initial(&mut request.headers, source)
        };
        if let Some(lifeline) =
            id.is_err().then(|| Self::lifeline(token, &request.headers, arrival, hop)).flatten()
        {
            return Box::pin(self.follow_lifeline(request, lifeline, hop)).await;
        }
        let id = id.map_err(|rejection| self.explain(rejection, &request.headers, source))?;
        if ![Method::ACK, Method::BYE].contains(&request.method) {
            self.rate_limit.check(
                arrival.flow.remote.ip(),
                Some(id.number()),
                request.size(),
                hop.now(),
            )?;
        }
        hop.admit();
        boundary::strip_target(&mut request);

        let is_recorded = request.is_record_routed();
        let passage = self.follow(id, true, &mut request, hop)?;
        let turning = Turning::default();
        let edit = |response: &mut Response| {
            passage.iter().for_each(|passage| passage.note(response, hop));
            screening::response_to_ue(response);
            if is_recorded {
                turning.apply(&mut response.headers, id, arrival, hop);
            }
        };
        let setup = self.calls.set_up(
            self.opening(id, Side::Caller, &request, hop),
            &mut request,
            hop,
            edit,
        )?;
        if is_recorded {
            let is_outbound = request
                .headers
                .first_address(CONTACT)
                .is_ok_and(|own| own.is_some_and(|own| own.uri.params().contains("ob")));
            request.headers.prepend(RECORD_ROUTE, self.facing_core(id, is_outbound));
        }
        // With no route left, the Request-URI decides, and that is the UE's to write.
        let stand_ins =
            if is_in_dialog { Vec::new() } else { self.stand_ins(id, &mut request.headers, hop) };
        let hunt = Hunt::of(&stand_ins);
        let next = match request.headers.contains(ROUTE) {
            true => Next::Route,
            false if stand_ins.is_empty() => Next::RouteInside,
            false => Next::Via(&hunt),
        };
        let (vigil, onward) = (Vigil::default(), setup.hop());
        let call = setup.call().or(passage.as_ref().map(|passage| passage.id));
        let sent = async {
            vigil
                .over(&onward)
                .forward_anchored(self.anchoring(id, call, false), request, next, |_| {})
                .await
                .map_err(|failure| {
                    let is_dead = !is_in_dialog
                        && !vigil.is_heard()
                        && !onward.is_cancelled()
                        && ![anchor::CLAUSE, bearers::CLAUSE].contains(&failure.clause());
                    if is_dead { self.restoration(id, &failure) } else { failure }
                })
        };
        let outcome = setup.run(pin!(sent)).await;
        passage.iter().for_each(|passage| passage.conclude(&outcome, hop));
        outcome
    }

    /// On a shared store any S-CSCF of this network serves the user. This takes the Service-Route out
    /// of a request, and gives it back with the I-CSCFs behind it, which can find another.
    fn stand_ins(&self, id: FlowId, headers: &mut Headers, hop: &Hop<'_>) -> Vec<UriBuf> {
        let is_at_home =
            || self.associations.get(id, hop.now()).is_some_and(|own| own.term_ioi.is_none());
        if hop.proxy.shared.is_none() || headers.values(ROUTE).count() != 1 || !is_at_home() {
            return Vec::new();
        }
        let own = headers.first_address(ROUTE).ok().flatten().map(|own| UriBuf::from(own.uri));
        let Some(own) = own.filter(|own| hop.proxy.sites.role_of(own.as_uri()).is_none()) else {
            return Vec::new();
        };
        headers.remove(ROUTE);
        let entry_points = hop.routes().p_cscf.way_home.iter();
        let others = entry_points.filter_map(|node| format!("{node};orig;{FROM_UE}").parse().ok());
        std::iter::once(own).chain(others).collect()
    }

    /// §5.2.6.3.2A: has the UE register anew, so that the I-CSCF can give it another S-CSCF.
    fn restoration(&self, id: FlowId, failure: &Rejection) -> Rejection {
        const REASON: &str = "the user's S-CSCF does not answer";
        let body = super::alternative_service(
            "restoration",
            REASON,
            "<action>initial-registration</action>",
        );
        let rejection = Rejection::new(StatusCode::SERVER_TIMEOUT, "TS 24.229 §5.2.6.3.2A", REASON);
        rejection
            .because(failure)
            .marked(Trouble::NextHopSilent)
            .with(P_ASSERTED_IDENTITY, self.facing_core(id, true))
            .with_body(IMS_XML, body)
    }

    /// §5.2.6.3.3 and §5.2.6.3.7.
    fn prepare_initial(
        &self,
        headers: &mut Headers,
        source: Source<'_>,
    ) -> Result<FlowId, Rejection> {
        let sender = self.sender(headers, source)?;
        if sender.service_route.is_empty() {
            return Err(Rejection::new(
                StatusCode::FORBIDDEN,
                "TS 24.229 §5.2.6.3.3",
                "the registrar gave no Service-Route",
            ));
        }
        assert_identities(headers, &sender, source.domain);
        headers.set(ROUTE, &sender.service_route);
        headers.append(
            P_CHARGING_VECTOR,
            ChargingVector::new(&ChargingVector::new_icid(), &self.network),
        );
        headers.set_lines(P_CHARGING_FUNCTION_ADDRESSES, &sender.profile.charging_functions);
        Ok(sender.id)
    }

    /// §5.2.6.3.5 and §5.2.6.3.9. Our Record-Route entry carries the proof that the sender is in
    /// this dialog, and that the rest of Route is the dialog's.
    fn prepare_subsequent(
        &self,
        headers: &mut Headers,
        token: Option<Token>,
        source: Source<'_>,
        hop: &Hop<'_>,
    ) -> Result<FlowId, Rejection> {
        if let Some(Token::Dialog(id, seal)) = token
            && self.associations.of_dialog(id).is_some_and(|party| source.is(&party))
            && seal
                == id.dialog_seal(
                    &hop.proxy.signer,
                    headers.call_id(),
                    headers.recipient_tag(),
                    headers.values(ROUTE),
                )
        {
            screening::from_ue(headers);
            return Ok(id);
        }
        self.tenants(source)?;
        Err(Rejection::new(
            StatusCode::FORBIDDEN,
            "TS 24.229 §5.2.6.3.9",
            "the sender is not in a dialog with this Call-ID and Route",
        ))
    }

    /// Of the users at the request's source, the one that P-Preferred-Identity names, else the one
    /// that From names, else the only one.
    pub(super) fn sender(
        &self,
        headers: &Headers,
        source: Source<'_>,
    ) -> Result<Arc<Association>, Rejection> {
        let owner = |identity: &PublicUserIdentity| {
            self.associations.of_identity(identity, source.now).rfind(|known| source.is(known))
        };
        if let Some(named) =
            identities_in(headers, P_PREFERRED_IDENTITY).find_map(|own| owner(&own))
        {
            return Ok(named);
        }
        // One of a range, or a number in its local form.
        let unlisted = |address: NameAddr<'_>| {
            self.tenants(source)
                .ok()?
                .into_iter()
                .find(|known| known.assertion(address.uri, source.domain).is_some())
        };
        if let Some(named) = headers
            .addresses(P_PREFERRED_IDENTITY)
            .take(MOST_IDENTITIES)
            .flatten()
            .find_map(unlisted)
            .or_else(|| owner(&identities_in(headers, FROM).next()?))
        {
            return Ok(named);
        }
        let tenants = self.tenants(source)?;
        let is_one_user = tenants.len() <= MAX_SETS
            && tenants.iter().all(|known| known.private == tenants[0].private);
        tenants.into_iter().min_by_key(|known| (!known.is_emergency(), known.confirmed_at)).filter(|_| is_one_user).ok_or_else(|| {
            let reason = "several users share the source, and neither P-Preferred-Identity nor From names one";
            Rejection::new(StatusCode::FORBIDDEN, "TS 24.229 §5.2.6.3.1", reason)
        })
    }

    /// Some of the associations at `source`. With none, it is a stranger.
    fn tenants(&self, source: Source<'_>) -> Result<List, Rejection> {
        let at = |address| {
            let mut tenants = self.associations.of_source(address, MAX_SETS + 1, source.now);
            tenants.retain(|known| source.is(known));
            Some(tenants).filter(|tenants| !tenants.is_empty())
        };
        let stranger = || {
            Rejection::silent("TS 24.229 §5.2.6.3.2A", "the source has not registered")
                .marked(Trouble::CallerUnregistered)
        };
        std::iter::once(source.arrival.flow.remote)
            .chain(source.arrival.listening)
            .find_map(at)
            .ok_or_else(stranger)
    }

    /// Tells a stranger from a UE that has sent outside its protection. Neither gets an answer.
    fn explain(&self, rejection: Rejection, headers: &Headers, source: Source<'_>) -> Rejection {
        if rejection.status().is_none()
            && self.tenants(Source { is_emergency: true, ..source }).is_ok()
        {
            return Rejection::new(
                StatusCode::FORBIDDEN,
                "TS 24.229 §5.2.10.3",
                "an emergency registration serves only emergency calls",
            );
        }
        let is_bypassed = |known: Arc<Association>| {
            known.arrival.flow.remote.ip() == source.arrival.flow.remote.ip()
                && !known.arrival.protection.is(source.arrival.protection)
        };
        let mut claimed = identities_in(headers, FROM)
            .flat_map(|identity| self.associations.of_identity(&identity, source.now));
        if rejection.status().is_none() && claimed.any(is_bypassed) {
            return Rejection::silent(
                "TS 33.203 §7.1",
                "the request came outside the user's security associations or TLS session",
            )
            .marked(Trouble::CallerUnregistered);
        }
        rejection
    }

    /// Our entry for the flow `id`, in Path or Record-Route. `is_outbound` is of RFC 5626 §5.
    pub(super) fn facing_core(&self, id: FlowId, is_outbound: bool) -> String {
        Token::Terminating(id).at(&self.authority) + if is_outbound { ";lr;ob>" } else { ";lr>" }
    }
}

impl<'a> Source<'a> {
    pub(super) fn of(request: &Request, arrival: &'a Arrival, hop: &Hop<'a>) -> Self {
        Self {
            arrival,
            is_emergency: request.is_in_dialog(),
            may_connect: request.is_in_dialog() || request.size() >= SMALLEST_FOR_TCP,
            now: hop.now(),
            domain: &hop.proxy.domain,
        }
    }

    fn is(self, association: &Association) -> bool {
        (association.admits(self.arrival)
            || self.may_connect && association.may_have_connected(self.arrival))
            && (self.is_emergency || !association.is_emergency())
    }
}

/// §5.2.6.3.1: those of the preferred identities that are registered, at most a SIP and a tel URI,
/// else the default identity. They take the place of all that a UE may not send.
pub(super) fn assert_identities(headers: &mut Headers, sender: &Association, domain: &Domain) {
    let preferred = headers.addresses(P_PREFERRED_IDENTITY).take(MOST_IDENTITIES).flatten();
    let registered: SmallVec<[_; 2]> =
        preferred.filter_map(|address| sender.assertion(address.uri, domain)).collect();
    screening::from_ue(headers);
    let is_tel = |entry: &ProfileEntry| entry.uri().starts_with("tel:");
    let mut asserted: SmallVec<[ProfileEntry; 2]> = SmallVec::new();
    for (entry, range) in registered {
        if let (Some(range), true) = (range, asserted.is_empty()) {
            headers.append(P_PROFILE_KEY, format_args!("<{range}>"));
        }
        if asserted.iter().all(|other| is_tel(other) != is_tel(&entry)) {
            asserted.push(entry);
        }
    }
    if asserted.is_empty() {
        asserted.extend(sender.default_identity().cloned());
    }
    headers.set_lines(P_ASSERTED_IDENTITY, asserted);
}

fn identities_in(headers: &Headers, name: HeaderName) -> impl Iterator<Item = PublicUserIdentity> {
    headers
        .addresses(name)
        .take(MOST_IDENTITIES)
        .flatten()
        .filter_map(|address| PublicUserIdentity::of(address.uri))
}
