//! TS 24.229 §5.4.3.2: a request from a served user.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use ims_types::header::{
    P_ACCESS_NETWORK_INFO, P_ASSERTED_SERVICE, P_CHARGING_FUNCTION_ADDRESSES, P_CHARGING_VECTOR,
    P_PREFERRED_SERVICE, P_PROFILE_KEY, P_SERVED_USER, RELAYED_CHARGE,
};
use ims_types::service::SessionCase;
use ims_types::{PublicUserIdentity, Rejection, Trouble};
use registrar::Binding;
use sip_core::header::{CONTACT, FROM, Headers, ROUTE};
use sip_core::{Request, Response, Scheme, StatusCode};

use super::chain::{Chain, Served};
use super::identity::{add_alias, asserted_identities, is_gruu};
use super::{SCscf, subscription, token};
use crate::calls::{Leg, Near, Opening, Side};
use crate::privacy::{self, Veil};
use crate::proxy::{Hop, Hunt, Next, Outcome};

fn forbidden(reason: &'static str) -> Rejection {
    Rejection::new(StatusCode::FORBIDDEN, "TS 24.229 §5.4.3.2", reason)
}

impl SCscf {
    pub(super) async fn originate(&self, mut request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        let (caller, binding) = self.caller(&request.headers, hop).await?;
        let device = binding.as_ref().filter(|_| is_from_ue(hop));
        if let Some(device) = device
            .filter(|device| self.challenges_requests && device.scheme == registrar::Scheme::Digest)
            && let Some(challenge) =
                self.registrar.challenge(&mut request, device, hop.now()).await?
        {
            return Ok(Some(challenge));
        }
        let domain = &hop.proxy.domain;
        hop.proxy.numbers.normalise(&mut request.uri, domain).await;
        if subscription::is_for_reg_event(&request)
            && binding.is_some()
            && let Some(resource) =
                PublicUserIdentity::of(request.uri.as_uri()).filter(|_| is_for_home(&request, hop))
            && !self.registrar.lookup(&resource, hop.now()).await?.is_empty()
        {
            return Box::pin(self.subscribe(&request, resource, binding.as_ref(), hop)).await;
        }

        let headers = &mut request.headers;
        add_alias(headers, &caller.profile, domain);
        headers.set_lines(P_CHARGING_FUNCTION_ADDRESSES, &caller.profile.charging_functions);
        let charging = self.take_charging(headers);
        let leg = self.calls.leg(
            device.map(|device| device.id.0),
            Side::Caller,
            &request,
            &hop.proxy.signer,
        );
        let near = device.map_or(Near::Nobody, |device| {
            Near::Device(device.contact.clone(), caller.listed.clone())
        });
        let case = if binding.is_some() {
            SessionCase::Originating
        } else {
            SessionCase::OriginatingUnregistered
        };
        let mut chain = self.chain(caller, case, device.cloned());
        assert_service(&mut request.headers, &chain);

        let opening = Opening { leg, near, claim: self.calls.claim(Side::Caller, &request, hop) };
        let edit = |response: &mut Response| response.headers.set(P_CHARGING_VECTOR, &charging);
        let setup = self.calls.set_up(Some(opening), &mut request, hop, edit)?;
        let hop = &setup.hop();
        let onward = async {
            match self.run_chain(&mut chain, &request, Some(leg), hop).await {
                Some(outcome) => outcome,
                None => self.route_onward(request, Some(leg), hop).await,
            }
        };
        setup.run(pin!(onward)).await
    }

    /// Steps 7 to 15: the request has been through its application servers.
    pub(super) async fn route_onward(
        &self,
        mut request: Box<Request>,
        leg: Option<Leg>,
        hop: &Hop<'_>,
    ) -> Outcome {
        let headers = &mut request.headers;
        headers.remove_all(&[P_SERVED_USER, P_PROFILE_KEY, P_ACCESS_NETWORK_INFO, RELAYED_CHARGE]);
        self.pass_charging(headers);
        privacy::drop_credentials(headers, &hop.proxy.domain);
        let veil = Veil::of(&mut request)?;
        if !veil.is_open() {
            return Box::pin(self.route_veiled(request, leg, veil, hop)).await;
        }
        self.route(request, leg, hop).await
    }

    /// A call gets a leg that knows the caller's real name and address, for the way back.
    async fn route_veiled(
        &self,
        mut request: Box<Request>,
        leg: Option<Leg>,
        veil: Veil,
        hop: &Hop<'_>,
    ) -> Outcome {
        let signer = &hop.proxy.signer;
        if leg.is_some() {
            token::record_route(&mut request, leg, false, hop.proxy);
        }
        let mut leg = self.calls.leg(None, Side::Caller, &request, signer);
        leg.veil = veil;
        let from = request.headers.get(FROM).unwrap_or_default().to_owned();
        let opening = Opening { leg, near: Near::Nobody, claim: None };
        let setup = self.calls.set_up(Some(opening), &mut request, hop, |response| {
            response.headers.set(FROM, &from)
        })?;
        let is_needed = privacy::keeps_contact(&request.method);
        veil.cover_request(
            &mut request.headers,
            &if is_needed { String::new() } else { privacy::contact(&hop.proxy.sites) },
        );
        setup.run(pin!(self.route(request, Some(leg), &setup.hop()))).await
    }

    async fn route(&self, mut request: Box<Request>, leg: Option<Leg>, hop: &Hop<'_>) -> Outcome {
        let routes = &hop.routes().s_cscf;
        let (home, exit) = (Hunt::of(&routes.home), Hunt::of(&routes.exit));
        let next = match is_for_home(&request, hop) {
            true if self.is_foreign_number(&request, hop).await => Next::Via(&exit),
            true => Next::Hunt(&home),
            false if !routes.exit.is_empty() && Box::pin(leaves_network(&request, hop)).await => {
                Next::Via(&exit)
            }
            false => Next::RouteAnywhere,
        };
        token::record_route(&mut request, leg, matches!(next, Next::RouteAnywhere), hop.proxy);
        hop.forward(request, next, |_| {}).await
    }

    /// Step 10: whether the request is for a number that is not ours, and that an IBCF may lead to.
    async fn is_foreign_number(&self, request: &Request, hop: &Hop<'_>) -> bool {
        if hop.routes().s_cscf.exit.is_empty()
            || hop.proxy.roles.ibcf.is_some() && !hop.routes().ibcf.has_number_routes()
        {
            return false;
        }
        match PublicUserIdentity::of(request.uri.as_uri()).filter(PublicUserIdentity::is_tel) {
            Some(number) => !hop.proxy.numbers.is_known(&number).await,
            None => false,
        }
    }

    /// Steps 1 and 1A: the served user, and the binding that the request comes from. A server that
    /// acts for a user needs none.
    async fn caller(
        &self,
        headers: &Headers,
        hop: &Hop<'_>,
    ) -> Result<(Served, Option<Arc<Binding>>), Rejection> {
        let mut asserted = asserted_identities(headers).into_iter();
        let named =
            headers.first_address(P_SERVED_USER)?.and_then(|user| PublicUserIdentity::of(user.uri));
        let is_named = named.is_some();
        let identity = named
            .or_else(|| asserted.next())
            .ok_or_else(|| forbidden("the request asserts no identity"))?;
        hop.note(|entry| entry.caller = Some(identity.clone()));
        let unregistered = || {
            forbidden("the caller is not registered")
                .because(&identity)
                .marked(Trouble::CallerUnregistered)
        };
        let (listed, mut bindings) =
            self.bindings(&identity, hop).await.map_err(|_| unregistered())?;

        // One flow can carry several contacts. And a P-CSCF may still assert a number that has
        // since gone to someone else, so the Service-Route must be the binding's.
        let contact = headers.first_address(CONTACT).ok().flatten().map(|contact| contact.uri);
        if let (Some(contact), [_, _, ..]) = (contact, &bindings[..]) {
            bindings.sort_by_key(|binding| !binding.contact.as_uri().is_equivalent(contact));
        }
        let binding = Binding::by_route(&bindings, hop.route);
        let profile = match binding {
            Some(binding) if is_from_ue(hop) && !binding.may_send_from(|| headers.origin()) => {
                return Err(
                    forbidden("the request is not from the caller's address").because(&listed)
                );
            }
            Some(binding) => binding.profile.clone(),
            None if is_from_ue(hop) => return hop.proxy.require_news().and(Err(unregistered())),
            None => self
                .hss
                .assign_unregistered(&listed, &self.name)
                .await
                .map_err(|_| unregistered())?,
        };
        if !profile.allows(&listed) {
            return Err(forbidden("the caller's identity is barred")
                .because(&listed)
                .marked(Trouble::Barred));
        }
        if let Some(other) = asserted.next().filter(|other| !is_named && !profile.allows(other)) {
            let (listed, _) = self.bindings(&other, hop).await.map_err(|_| unregistered())?;
            profile
                .allows(&listed)
                .then_some(())
                .ok_or_else(|| forbidden("the second asserted identity is not the caller's"))?;
        }
        if let Some(gruu) = contact.filter(|contact| is_gruu(*contact, &hop.proxy.domain)) {
            let device = self
                .registrar
                .resolve(gruu, hop.now())
                .await
                .map(|device| device.bindings)
                .unwrap_or_default();
            if !device.iter().any(|device| binding.is_some_and(|own| own.private == device.private))
            {
                return Err(forbidden("Contact is not a valid GRUU of the caller"));
            }
        }
        Ok((
            Served { identity, listed, profile, is_registered: binding.is_some() },
            binding.cloned(),
        ))
    }
}

/// Whether the next hop is neither of this node nor of the trust domain, or is a peer.
async fn leaves_network(request: &Request, hop: &Hop<'_>) -> bool {
    let (proxy, route) = (hop.proxy, request.headers.first_address(ROUTE).ok().flatten());
    let next = route.map_or(request.uri.as_uri(), |route| route.uri);
    let border = &hop.routes().ibcf;
    if proxy.sites.role_of(next).is_some() || border.has_domain(next) {
        return proxy.sites.role_of(next).is_none();
    }
    let is_outside =
        |server: &SocketAddr| !proxy.trusted.contains(server.ip()) || border.is_partner(*server);
    // The IBCF may know a peer for a domain that DNS does not.
    let servers = proxy.addresses_of(next).await;
    servers.is_empty() || servers.iter().any(is_outside)
}

/// A UE comes along its Service-Route. An application server that acts for it does not.
fn is_from_ue(hop: &Hop<'_>) -> bool {
    hop.route.is_some_and(|route| {
        route.user() == Some("orig") || route.params().contains(super::FROM_UE)
    })
}

fn is_for_home(request: &Request, hop: &Hop<'_>) -> bool {
    let target = request.uri.as_uri();
    !request.headers.contains(ROUTE)
        && (target.scheme() != Scheme::Sip || hop.proxy.domain.is_host_of(target))
}

/// Steps 4B and 4C: the first preferred service that is subscribed is asserted (RFC 6050).
pub(super) fn assert_service(headers: &mut Headers, chain: &Chain) {
    let is_icsi = |name: &&str| {
        let is_urn = name
            .get(.."urn:urn-7:".len())
            .is_some_and(|start| start.eq_ignore_ascii_case("urn:urn-7:"));
        is_urn && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b":.-".contains(&byte))
    };
    let preferred =
        headers.values(P_PREFERRED_SERVICE).filter(is_icsi).find(|name| chain.has_service(name));
    if let Some(service) =
        preferred.filter(|_| !headers.contains(P_ASSERTED_SERVICE)).map(str::to_owned)
    {
        headers.append(P_ASSERTED_SERVICE, service);
    }
    headers.remove(P_PREFERRED_SERVICE);
}
