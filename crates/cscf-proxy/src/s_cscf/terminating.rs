//! TS 24.229 §5.4.3.3: a request for a served user.

use ims_types::header::{P_CALLED_PARTY_ID, P_CHARGING_VECTOR, P_SERVED_USER, P_USER_DATABASE};
use ims_types::{PublicUserIdentity, Rejection};
use registrar::Binding;
use sip_core::header::ROUTE;
use sip_core::{Request, Response, StatusCode};

use super::{SCscf, add_alias};
use crate::proxy::{Fork, Hop, Next, Outcome};

const CLAUSE: &str = "TS 24.229 §5.4.3.3";

impl SCscf {
    pub(super) async fn terminate(&self, mut request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        if request.headers.contains(ROUTE) {
            self.record_route(&mut request, true, hop);
            return hop.forward(request, Next::RouteAnywhere, |_| {}).await;
        }
        let callee = crate::i_cscf::callee(request.uri.as_uri())?;
        let mut bindings = self.registrar.lookup(&callee, hop.now()).await?;
        bindings
            .retain(|binding| binding.profile.entry(&callee).is_some_and(|entry| !entry.is_barred));
        if bindings.is_empty() {
            return Err(self.absence(&callee).await);
        }

        self.record_route(&mut request, false, hop);
        let charging = self.pass_charging(&mut request.headers);
        request.headers.remove_all(&[P_SERVED_USER, P_USER_DATABASE]);
        request.headers.set(P_CALLED_PARTY_ID, format_args!("<{}>", request.uri));
        let charging = charging.as_deref();
        if let [only] = &bindings[..] {
            return ring(request, only, charging, hop).await;
        }
        let fork = Fork::new(hop);
        let hop = &fork.hop();
        let branches: Vec<_> =
            bindings.iter().map(|binding| ring(request.clone(), binding, charging, hop)).collect();
        fork.join(branches).await
    }

    /// Why `callee` has no contact. A barred identity looks like an unknown one.
    async fn absence(&self, callee: &PublicUserIdentity) -> Rejection {
        match self.hss.locate(callee).await {
            Ok(_) => Rejection::new(
                StatusCode::TEMPORARILY_UNAVAILABLE,
                CLAUSE,
                "the callee is not registered",
            )
            .because(callee),
            Err(error) => Rejection::from(error).about(callee),
        }
    }
}

/// Step 10: to one contact, along its Path.
async fn ring(
    mut request: Box<Request>,
    binding: &Binding,
    charging: Option<&str>,
    hop: &Hop<'_>,
) -> Outcome {
    request.uri = binding.contact.as_uri().without_headers().into();
    if !binding.path.is_empty() {
        request.headers.prepend(ROUTE, &binding.path);
    }
    let edit = |response: &mut Response| {
        // RFC 5626 §11.5: a 430 is for us alone.
        if response.status() == StatusCode::FLOW_FAILED {
            response.set_status(StatusCode::TEMPORARILY_UNAVAILABLE);
        }
        add_alias(&mut response.headers, &binding.profile, &hop.proxy.domain);
        response.headers.set_lines(P_CHARGING_VECTOR, charging);
    };
    hop.forward(request, Next::RouteAnywhere, edit).await
}
