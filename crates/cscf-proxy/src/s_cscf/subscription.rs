//! TS 24.229 §5.4.2.1.1: who may subscribe to a user's reg event.

use std::sync::Arc;

use ims_types::header::P_ASSERTED_IDENTITY;
use ims_types::{PublicUserIdentity, Rejection};
use reg_event::{Notification, Watcher};
use registrar::Binding;
use sip_core::header::{CONTACT, NameAddr, RECORD_ROUTE};
use sip_core::{Method, Request, Response, StatusCode, Uri};

use super::SCscf;
use super::chain::services_of;
use super::identity::asserted_identities;
use crate::proxy::{Hop, Next, Outcome, Proxy};
use crate::settings::RoleKind;

const CLAUSE: &str = "TS 24.229 §5.4.2.1.1";

pub(super) fn is_for_reg_event(request: &Request) -> bool {
    request.method == Method::SUBSCRIBE && reg_event::is_reg_event(&request.headers)
}

impl SCscf {
    /// `caller` is the binding that the SUBSCRIBE came from, if it came along a Service-Route.
    pub(super) async fn subscribe(
        &self,
        request: &Request,
        resource: PublicUserIdentity,
        caller: Option<&Arc<Binding>>,
        hop: &Hop<'_>,
    ) -> Outcome {
        let subscribed = match self.watcher(request, &resource, caller, hop).await {
            Ok(watcher) => self.reg_events.subscribe(request, resource, watcher, hop.now()).await,
            Err(rejection) => Err(rejection),
        };
        self.granted(request, subscribed, hop)
    }

    pub(super) async fn refresh(&self, request: &Request, hop: &Hop<'_>) -> Outcome {
        self.granted(request, self.reg_events.refresh(request, hop.now()).await, hop)
    }

    fn granted(
        &self,
        request: &Request,
        granted: Result<(Response, Notification), Rejection>,
        hop: &Hop<'_>,
    ) -> Outcome {
        let outcome = granted.map(|(response, notification)| {
            deliver(notification, hop.proxy);
            Some(response)
        });
        self.answered_by_us(&request.headers, outcome)
    }

    async fn watcher(
        &self,
        request: &Request,
        resource: &PublicUserIdentity,
        caller: Option<&Arc<Binding>>,
        hop: &Hop<'_>,
    ) -> Result<Watcher, Rejection> {
        if request
            .headers
            .first_address(CONTACT)?
            .is_some_and(|own| registrar::is_for_emergency(own.uri))
        {
            return Err(Rejection::new(
                StatusCode::BAD_EVENT,
                "TS 24.229 §5.4.8.6",
                "an emergency registration has no reg event",
            ));
        }
        let bindings = self.registrar.lookup(resource, hop.now()).await?;
        if bindings.is_empty() {
            return Err(Rejection::new(
                StatusCode::TEMPORARILY_UNAVAILABLE,
                CLAUSE,
                "the identity has no registration to subscribe to",
            )
            .because(resource));
        }
        let forbidden = || {
            Rejection::new(
                StatusCode::FORBIDDEN,
                CLAUSE,
                "only the user, their P-CSCF and application servers may subscribe",
            )
        };
        if let Some(caller) = caller {
            let is_own = bindings.iter().any(|binding| binding.private == caller.private);
            return if is_own { Ok(Watcher::Ue(caller.clone())) } else { Err(forbidden()) };
        }

        let asserted: Vec<_> = request
            .headers
            .addresses(P_ASSERTED_IDENTITY)
            .flatten()
            .take(2)
            .map(|address| address.uri)
            .collect();
        let is_asserted = |node: Uri<'_>| {
            asserted.iter().any(|uri| {
                (uri.user(), uri.socket_addr(), uri.host())
                    == (node.user(), node.socket_addr(), node.host())
            })
        };
        let is_on_path = |binding: &&Arc<Binding>| {
            binding.path.split(", ").filter_map(NameAddr::parse).any(|node| is_asserted(node.uri))
        };
        if let Some(binding) = bindings.iter().find(is_on_path) {
            return Ok(Watcher::Proxy(binding.private.clone()));
        }
        let is_server = match &hop.routes().s_cscf.application_servers[..] {
            [] => is_from_a_node(request, &asserted, hop),
            listed => listed.iter().any(|server| is_asserted(server.as_uri())),
        };
        // Step 1: so may a server that the user's filter criteria name.
        let services =
            bindings.iter().filter_map(|binding| services_of(&binding.profile, resource));
        let mut criteria = services.flat_map(|services| self.criteria_of(&services));
        if is_server
            || is_from_a_node(request, &asserted, hop)
                && criteria.any(|criteria| is_asserted(criteria.server.as_uri()))
        {
            return Ok(Watcher::ApplicationServer);
        }
        // The user's own request, which another S-CSCF has served.
        for identity in asserted_identities(&request.headers) {
            let own = self.registrar.lookup(&identity, hop.now()).await?;
            let is_own = |own: &&Arc<Binding>| {
                own.profile.allows(&identity)
                    && bindings.iter().any(|binding| binding.private == own.private)
            };
            if let Some(own) = own.iter().find(is_own) {
                return Ok(Watcher::Proxy(own.private.clone()));
            }
        }
        Err(forbidden())
    }
}

/// Whether a node of the trust domain has made the request itself, and in no user's name.
fn is_from_a_node(request: &Request, asserted: &[Uri<'_>], hop: &Hop<'_>) -> bool {
    let is_user = |uri: &Uri<'_>| uri.host().is_none() || hop.proxy.domain.is_host_of(*uri);
    let headers = &request.headers;
    !asserted.is_empty()
        && !asserted.iter().any(is_user)
        && !headers.contains(RECORD_ROUTE)
        && headers.origin().is_some_and(|origin| hop.proxy.trusted.contains(origin))
}

/// Sends a NOTIFY once those before it have been answered.
pub(super) fn deliver(Notification { id, request, line, .. }: Notification, proxy: &Arc<Proxy>) {
    let Some(first) = line.join(request) else { return };
    proxy.spawn(async move |proxy| {
        let mut next = Some(first);
        while let (Some(request), Some(own)) = (next, &proxy.roles.s_cscf) {
            let response =
                proxy.send(RoleKind::SCscf, request, Next::RouteAnywhere).await.ok().flatten();
            let status = response.map(|response| response.status());
            next = line.advance(own.reg_events.delivered(id, status).await);
        }
    });
}
