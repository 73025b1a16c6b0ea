//! TS 24.229 §5.4.3.2: a request from a served user.

use std::time::Duration;

use ims_types::header::{P_ACCESS_NETWORK_INFO, P_CHARGING_VECTOR, P_SERVED_USER};
use ims_types::{PublicUserIdentity, Rejection};
use sip_core::header::ROUTE;
use sip_core::{Request, Response, Scheme, StatusCode};

use super::{SCscf, add_alias, asserted_identities};
use crate::proxy::{Hop, Hunt, Next, Outcome};

const PATIENCE: Duration = Duration::from_secs(4);

impl SCscf {
    pub(super) async fn originate(&self, mut request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        let forbidden =
            |reason| Rejection::new(StatusCode::FORBIDDEN, "TS 24.229 §5.4.3.2", reason);
        let headers = &mut request.headers;
        let named =
            headers.first_address(P_SERVED_USER)?.and_then(|user| PublicUserIdentity::of(user.uri));
        let served = named.or_else(|| asserted_identities(headers).into_iter().next());
        let served = served.ok_or_else(|| forbidden("the request asserts no identity"))?;
        let bindings = self.registrar.lookup(&served, hop.now()).await?;
        // A P-CSCF may still assert a number that has since gone to someone else.
        let caller =
            bindings.iter().find(|binding| hop.route.is_none_or(|route| binding.fits_route(route)));
        let profile = &caller
            .ok_or_else(|| forbidden("the caller is not registered").because(&served))?
            .profile;
        if profile.entry(&served).is_none_or(|entry| entry.is_barred) {
            return Err(forbidden("the caller's identity is barred").because(&served));
        }

        add_alias(headers, profile, &hop.proxy.domain);
        headers.remove_all(&[P_SERVED_USER, P_ACCESS_NETWORK_INFO]);
        let charging = self.pass_charging(headers);
        let target = request.uri.as_uri();
        let is_for_home = !request.headers.contains(ROUTE)
            && (target.scheme() != Scheme::Sip || hop.proxy.domain.is_host_of(target));
        self.record_route(&mut request, !is_for_home, hop);

        let hunt =
            Hunt { nodes: &self.home, patience: PATIENCE, last_patience: None, goes_on: |_| false };
        let next = if is_for_home { Next::Hunt(&hunt) } else { Next::RouteAnywhere };
        hop.forward(request, next, |response: &mut Response| {
            response.headers.set_lines(P_CHARGING_VECTOR, &charging)
        })
        .await
    }
}
