//! TS 24.229 §5.4.3.2: a request from a served user.

use std::sync::Arc;

use ims_types::header::{
    P_ACCESS_NETWORK_INFO, P_CHARGING_FUNCTION_ADDRESSES, P_CHARGING_VECTOR, P_PROFILE_KEY,
    P_SERVED_USER,
};
use ims_types::{PublicUserIdentity, Rejection};
use registrar::Binding;
use sip_core::header::{CONTACT, Headers, ROUTE};
use sip_core::{Request, Response, Scheme, StatusCode};

use super::calls::Setup;
use super::identity::{add_alias, asserted_identities, is_gruu};
use super::token::{Leg, Side};
use super::{SCscf, changes, subscription};
use crate::proxy::{Hop, Hunt, Next, Outcome};

fn forbidden(reason: &'static str) -> Rejection {
    Rejection::new(StatusCode::FORBIDDEN, "TS 24.229 §5.4.3.2", reason)
}

impl SCscf {
    pub(super) async fn originate(&self, mut request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        let (served, caller) = self.caller(&request.headers, hop).await?;
        if self.challenges_requests
            && caller.scheme == registrar::Scheme::Digest
            && is_from_ue(hop)
            && let Some(challenge) =
                self.registrar.challenge(&mut request, &caller, hop.now()).await?
        {
            return Ok(Some(challenge));
        }
        let (target, domain, signer) = (request.uri.as_uri(), &hop.proxy.domain, &hop.proxy.signer);
        let is_for_home = !request.headers.contains(ROUTE)
            && (target.scheme() != Scheme::Sip || domain.is_host_of(target));
        if subscription::is_for_reg_event(&request)
            && let Some(resource) = PublicUserIdentity::of(target).filter(|_| is_for_home)
            && !self.registrar.lookup(&resource, hop.now()).await?.is_empty()
        {
            return Box::pin(self.subscribe(&request, resource, Some(&caller), hop)).await;
        }

        let headers = &mut request.headers;
        add_alias(headers, &caller.profile, domain);
        headers.remove_all(&[P_SERVED_USER, P_PROFILE_KEY, P_ACCESS_NETWORK_INFO]);
        headers.set_lines(P_CHARGING_FUNCTION_ADDRESSES, &caller.profile.charging_functions);
        let charging = self.pass_charging(headers);
        let leg = Leg::new(caller.id, Side::Caller, headers, signer);
        let setup = self.calls.set_up(leg, &served, &request, hop)?;
        self.record_route(&mut request, Some(leg), !is_for_home, signer);

        let hunt = Hunt { nodes: &self.home, last_patience: None, goes_on: |_| false };
        let next = if is_for_home { Next::Hunt(&hunt) } else { Next::RouteAnywhere };
        forward_leg(request, next, setup, hop, |response| {
            response.headers.set_lines(P_CHARGING_VECTOR, &charging)
        })
        .await
    }

    /// Steps 1 and 1A: the binding that the request comes from, and the served identity as its
    /// profile lists it.
    async fn caller(
        &self,
        headers: &Headers,
        hop: &Hop<'_>,
    ) -> Result<(PublicUserIdentity, Arc<Binding>), Rejection> {
        let mut asserted = asserted_identities(headers).into_iter();
        let named =
            headers.first_address(P_SERVED_USER)?.and_then(|user| PublicUserIdentity::of(user.uri));
        let is_named = named.is_some();
        let identity = named
            .or_else(|| asserted.next())
            .ok_or_else(|| forbidden("the request asserts no identity"))?;
        let unregistered = || forbidden("the caller is not registered").because(&identity);
        let (served, mut bindings) =
            self.bindings(&identity, hop.now()).await.map_err(|_| unregistered())?;

        // One flow can carry several contacts. And a P-CSCF may still assert a number that has
        // since gone to someone else, so the Service-Route must be the binding's.
        let contact = headers.first_address(CONTACT).ok().flatten().map(|contact| contact.uri);
        if let (Some(contact), [_, _, ..]) = (contact, &bindings[..]) {
            bindings.sort_by_key(|binding| !binding.contact.as_uri().is_equivalent(contact));
        }
        let caller = Binding::by_route(&bindings, hop.route).ok_or_else(unregistered)?;
        if is_from_ue(hop) && !caller.may_send_from(|| headers.origin()) {
            return Err(forbidden("the request is not from the caller's address").because(&served));
        }
        if !caller.profile.allows(&served) {
            return Err(forbidden("the caller's identity is barred").because(&served));
        }
        if let Some(other) =
            asserted.next().filter(|other| !is_named && !caller.profile.allows(other))
        {
            let (listed, _) = self.bindings(&other, hop.now()).await.map_err(|_| unregistered())?;
            caller
                .profile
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
            if !device.iter().any(|binding| binding.private == caller.private) {
                return Err(forbidden("Contact is not a valid GRUU of the caller"));
            }
        }
        Ok((served, caller.clone()))
    }
}

/// A UE comes along its Service-Route. An application server that acts for it does not.
fn is_from_ue(hop: &Hop<'_>) -> bool {
    hop.route.is_some_and(|route| route.user() == Some("orig"))
}

/// Forwards an initial request. If it sets up a call, the network can release that at any moment.
pub(super) async fn forward_leg(
    request: Box<Request>,
    next: Next<'_>,
    setup: Option<Setup<'_>>,
    hop: &Hop<'_>,
    edit: impl Fn(&mut Response) + Send + Sync,
) -> Outcome {
    let edit = |response: &mut Response| {
        if let Some(setup) = setup.as_ref().filter(|_| response.status().is_success()) {
            changes::send_all(setup.answered(response, &hop.proxy.signer), hop.proxy);
        }
        edit(response);
    };
    match hop.forward_until(setup.as_ref().map(|setup| &*setup.stop), request, next, edit).await {
        Ok(Some(_)) | Err(_) if setup.as_ref().is_some_and(Setup::is_released) => {
            Err(Rejection::new(
                StatusCode::TEMPORARILY_UNAVAILABLE,
                "TS 24.229 §5.4.5.1.1",
                "the registration ended while the call was being set up",
            ))
        }
        outcome => outcome,
    }
}
