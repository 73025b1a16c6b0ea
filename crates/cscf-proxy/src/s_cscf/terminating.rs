//! TS 24.229 §5.4.3.3: a request for a served user.

use std::cmp::Reverse;
use std::sync::Arc;

use ims_types::header::{
    P_CALLED_PARTY_ID, P_CHARGING_FUNCTION_ADDRESSES, P_CHARGING_VECTOR, P_PROFILE_KEY,
    P_SERVED_USER, P_USER_DATABASE,
};
use ims_types::{PublicUserIdentity, Rejection};
use registrar::Binding;
use sip_core::header::ROUTE;
use sip_core::{Request, Response, StatusCode, Uri};

use super::identity::{add_alias, is_gruu};
use super::originating::forward_leg;
use super::token::{Leg, Side};
use super::{SCscf, subscription};
use crate::proxy::{Fork, Hop, Next, Outcome};

/// Whom a request is for, and where they are.
struct Callee {
    /// The identity as the profiles list it.
    served: PublicUserIdentity,
    bindings: Vec<Arc<Binding>>,
    /// For P-Called-Party-ID.
    called: String,
}

impl SCscf {
    pub(super) async fn terminate(&self, mut request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        if request.headers.contains(ROUTE) {
            self.record_route(&mut request, None, true, &hop.proxy.signer);
            return Box::pin(hop.forward(request, Next::RouteAnywhere, |_| {})).await;
        }
        if subscription::is_for_reg_event(&request) {
            return Box::pin(self.subscribe(
                &request,
                crate::i_cscf::callee(request.uri.as_uri())?,
                None,
                hop,
            ))
            .await;
        }
        let Callee { served, mut bindings, called } =
            self.callee(request.uri.as_uri(), hop).await?;
        let charging = self.pass_charging(&mut request.headers);
        request.headers.remove_all(&[P_SERVED_USER, P_USER_DATABASE, P_PROFILE_KEY]);
        request.headers.set(P_CALLED_PARTY_ID, format_args!("<{called}>"));

        // RFC 5626 §7: each device is rung once, by its latest flow first.
        bindings.sort_by_key(|binding| {
            (
                binding.private.clone(),
                binding.instance().map(str::to_owned),
                Reverse(binding.refreshed_at),
            )
        });
        let (devices, charging) =
            (|| bindings.chunk_by(|a, b| a.is_same_device(b)), charging.as_deref());
        if devices().nth(1).is_none() {
            return self.ring(request, &served, &bindings, charging, hop).await;
        }
        let fork = Fork::new(hop);
        let hop = &fork.hop();
        Box::pin(
            fork.join(
                devices()
                    .map(|flows| self.ring(request.clone(), &served, flows, charging, hop))
                    .collect(),
            ),
        )
        .await
    }

    /// Step 8: the contacts of an identity, or those of the one device that a GRUU names.
    async fn callee(&self, target: Uri<'_>, hop: &Hop<'_>) -> Result<Callee, Rejection> {
        let mut called = target.as_str().to_owned();
        let (served, mut bindings) = if is_gruu(target, &hop.proxy.domain) {
            let device = self.registrar.resolve(target, hop.now()).await?;
            if let Some(gruus) = device
                .bindings
                .first()
                .and_then(|binding| self.registrar.gruus(binding, &device.identity))
            {
                called = gruus.public;
            }
            (device.identity, device.bindings)
        } else {
            self.bindings(&crate::i_cscf::callee(target)?, hop.now()).await?
        };
        let was_listed = !bindings.is_empty();
        bindings.retain(|binding| binding.profile.allows(&served));
        match (bindings.is_empty(), was_listed) {
            (false, _) => Ok(Callee { served, bindings, called }),
            (true, true) => Err(Rejection::from(hss::HssError::UnknownUser)
                .because(format_args!("{served} is barred"))),
            (true, false) => Err(Rejection::new(
                StatusCode::TEMPORARILY_UNAVAILABLE,
                "TS 24.229 §5.4.3.3",
                "the callee is not registered",
            )
            .because(served)),
        }
    }

    /// Tries the flows of one device in turn, for as long as they fail as flows.
    async fn ring(
        &self,
        request: Box<Request>,
        served: &PublicUserIdentity,
        flows: &[Arc<Binding>],
        charging: Option<&str>,
        hop: &Hop<'_>,
    ) -> Outcome {
        let Some((last, others)) = flows.split_last() else { return Ok(None) };
        for flow in others {
            let outcome =
                Box::pin(self.send_to(request.clone(), served, flow, charging, hop)).await;
            let status = outcome.as_ref().map_or(Some(StatusCode::FLOW_FAILED), |response| {
                response.as_ref().map(Response::status)
            });
            if hop.is_cancelled()
                || !matches!(status, Some(StatusCode::FLOW_FAILED | StatusCode::REQUEST_TIMEOUT))
            {
                return outcome.map(without_430);
            }
        }
        self.send_to(request, served, last, charging, hop).await.map(without_430)
    }

    /// Step 10: to one contact, along its Path.
    async fn send_to(
        &self,
        mut request: Box<Request>,
        served: &PublicUserIdentity,
        binding: &Binding,
        charging: Option<&str>,
        hop: &Hop<'_>,
    ) -> Outcome {
        let leg = Leg::new(binding.id, Side::Callee, &request.headers, &hop.proxy.signer);
        let setup = self.calls.set_up(leg, served, &request, hop)?;
        self.record_route(&mut request, Some(leg), false, &hop.proxy.signer);
        request.uri = binding.contact.as_uri().without_headers().into();
        if !binding.path.is_empty() {
            request.headers.prepend(ROUTE, &binding.path);
        }
        let functions = binding
            .profile
            .charging_functions
            .as_ref()
            .filter(|_| binding.visited_network.is_none());
        request.headers.set_lines(P_CHARGING_FUNCTION_ADDRESSES, functions);
        let edit = |response: &mut Response| {
            add_alias(&mut response.headers, &binding.profile, &hop.proxy.domain);
            response.headers.set_lines(P_CHARGING_VECTOR, charging);
        };
        forward_leg(request, Next::RouteAnywhere, setup, hop, edit).await
    }
}

/// RFC 5626 §11.5: a 430 is for us alone.
fn without_430(mut last: Option<Response>) -> Option<Response> {
    if let Some(response) =
        last.as_mut().filter(|response| response.status() == StatusCode::FLOW_FAILED)
    {
        response.set_status(StatusCode::TEMPORARILY_UNAVAILABLE);
    }
    last
}
