//! The S-CSCF as a user agent: for the built-in servers, and for MESSAGE (TS 24.229 §5.4.3.1).

use std::sync::Arc;

use ims_types::header::{P_ASSERTED_IDENTITY, P_CALLED_PARTY_ID};
use ims_types::{Profile, PublicUserIdentity, Rejection};
use registrar::Binding;
use sip_core::header::{ACCEPT, ALLOW, ROUTE};
use sip_core::{Method, Request, Response, StatusCode};

use super::chain::Chain;
use super::terminating::address_to;
use super::{SCscf, token};
use crate::application::{ApplicationServer, Home, Invocation, OnBehalf, Verdict};
use crate::calls::Leg;
use crate::proxy::{Hop, Hunt, Next, Outcome, Proxy};
use crate::settings::RoleKind;

impl SCscf {
    /// Whether `request` ends here.
    pub(super) fn is_addressed(&self, request: &Request, hop: &Hop<'_>) -> bool {
        let target = request.uri.as_uri();
        // In a lab whose domain is an address, users have that host too.
        let is_user = || {
            hop.proxy.domain.is_host_of(target)
                && !request.is_in_dialog()
                && !target.params().contains("role")
        };
        !request.headers.contains(ROUTE)
            && hop.proxy.sites.role_of(target) == Some(RoleKind::SCscf)
            && !is_user()
    }

    /// Answers such a request, or has the built-in server that it names do so.
    pub(super) async fn answer(&self, request: &Request, hop: &Hop<'_>) -> Outcome {
        let name = request.uri.as_uri().user();
        if let Some((_, server)) =
            self.built_in.iter().find(|(_, server)| Some(server.name()) == name)
            && let Some(outcome) =
                outcome_of(server.clone().serve(&Invocation::new(request, None, hop)).await)
        {
            return outcome;
        }
        if request.is_in_dialog() {
            return Err(Rejection::new(
                StatusCode::CALL_DOES_NOT_EXIST,
                "RFC 3261 §12.2.2",
                "the S-CSCF is not a party to such a dialog",
            ));
        }
        let refusal = |status, reason| Rejection::new(status, "RFC 3261 §8.2", reason);
        if name.is_some() {
            return Err(refusal(
                StatusCode::NOT_FOUND,
                "the Request-URI has the S-CSCF's host, and not the home domain",
            ));
        }
        if request.method != Method::MESSAGE {
            return Err(refusal(
                StatusCode::METHOD_NOT_ALLOWED,
                "the S-CSCF itself takes only MESSAGE",
            )
            .with(ALLOW, "MESSAGE, OPTIONS, REGISTER"));
        }
        if !request.headers.has_type("text/plain") {
            return Err(refusal(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "the S-CSCF itself takes only plain text",
            )
            .with(ACCEPT, "text/plain"));
        }
        let (from, text) = (
            request.headers.get(P_ASSERTED_IDENTITY).unwrap_or_default(),
            String::from_utf8_lossy(&request.body),
        );
        tracing::info!(
            "a message for the S-CSCF itself, from {:?}: {:?}",
            excerpt(from),
            excerpt(&text)
        );
        Ok(Some(Response::to(request, StatusCode::OK)))
    }

    /// `None` if the server leaves the request to those that follow.
    pub(super) async fn invoke_built_in(
        &self,
        server: &Arc<dyn ApplicationServer>,
        chain: &Chain,
        request: &Request,
        leg: Option<Leg>,
        hop: &Hop<'_>,
    ) -> Option<Outcome> {
        let mut request = request.clone();
        token::record_route(&mut request, leg, false, hop.proxy);
        let on_behalf = OnBehalf {
            case: chain.case,
            identity: &chain.served.identity,
            profile: &chain.served.profile,
            device: chain.device.as_ref(),
        };
        outcome_of(server.clone().serve(&Invocation::new(&request, Some(on_behalf), hop)).await)
    }

    /// Sends a request of the node's own: along its dialog, to one device, or as any other for its user.
    pub(crate) async fn send(
        &self,
        mut request: Request,
        device: Option<&Binding>,
        proxy: &Arc<Proxy>,
    ) -> Outcome {
        if let Some(device) = device {
            request.headers.set(P_CALLED_PARTY_ID, format_args!("<{}>", request.uri));
            address_to(device, &mut request);
        }
        let routes = proxy.routes();
        let (hunt, is_routed) =
            (Hunt::of(&routes.s_cscf.home), device.is_some() || request.is_in_dialog());
        proxy
            .send(
                RoleKind::SCscf,
                request,
                if is_routed { Next::RouteAnywhere } else { Next::Hunt(&hunt) },
            )
            .await
    }

    /// `None` if the user is not registered here, and may be at another S-CSCF.
    pub(crate) async fn devices(
        &self,
        identity: &PublicUserIdentity,
        proxy: &Proxy,
    ) -> Option<Vec<Arc<Binding>>> {
        let (now, is_sole) =
            (proxy.clock.now(), proxy.shared.is_some() || proxy.routes().s_cscf.is_sole);
        let mut bindings = self.registrar.lookup(identity, now).await.ok()?;
        if bindings.is_empty()
            && let Some(range) =
                self.hss.locate(identity).await.ok().and_then(|found| found.wildcard)
        {
            bindings = self.registrar.lookup(&range, now).await.ok()?;
        }
        Some(bindings).filter(|bindings| is_sole || !bindings.is_empty())
    }

    /// `None` also for a user of another S-CSCF, whom asking the HSS would take from it.
    pub(crate) async fn profile(
        &self,
        identity: &PublicUserIdentity,
        proxy: &Proxy,
    ) -> Option<Arc<Profile>> {
        if let Some(binding) = self.devices(identity, proxy).await?.first() {
            return Some(binding.profile.clone());
        }
        self.hss.assign_unregistered(identity, &self.name).await.ok()
    }

    pub(super) fn tend_built_in(&self, proxy: &Arc<Proxy>) {
        self.built_in.iter().for_each(|(_, server)| server.clone().tend(&Home::new(proxy)));
    }
}

fn excerpt(text: &str) -> &str {
    &text[..text.floor_char_boundary(256)]
}

fn outcome_of(verdict: Result<Verdict, Rejection>) -> Option<Outcome> {
    match verdict {
        Ok(Verdict::Pass) => None,
        Ok(Verdict::Answer(response)) => Some(Ok(Some(response))),
        Ok(Verdict::Done) => Some(Ok(None)),
        Err(rejection) => Some(Err(rejection)),
    }
}
