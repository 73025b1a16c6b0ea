//! TS 24.229 §5.4.3.3: a request for a served user.

use std::pin::pin;
use std::sync::Arc;

use ims_types::header::{
    P_ASSERTED_SERVICE, P_CALLED_PARTY_ID, P_CHARGING_FUNCTION_ADDRESSES, P_CHARGING_VECTOR,
    P_PROFILE_KEY, P_SERVED_USER, P_USER_DATABASE, PRIORITY, RELAYED_CHARGE,
};
use ims_types::service::SessionCase;
use ims_types::{PublicUserIdentity, Rejection, Trouble};
use registrar::Binding;
use sip_core::header::ROUTE;
use sip_core::{Request, Response, StatusCode, Uri, UriBuf};

use super::chain::Served;
use super::identity::{add_alias, is_gruu};
use super::preferences::{self, Device};
use super::{SCscf, subscription, token};
use crate::calls::{Leg, Near, Opening, Side};

use crate::emergency::CALL_BACK;
use crate::proxy::{Failures, Fork, Hop, Next, Outcome, keep_on_trail};

const CLAUSE: &str = "TS 24.229 §5.4.3.3";

/// Whom a request is for, and where they are.
pub(super) struct Callee {
    pub(super) served: Served,
    bindings: Vec<Arc<Binding>>,
    /// What stands for a GRUU towards servers and in P-Called-Party-ID.
    pub(super) public_gruu: Option<UriBuf>,
}

impl SCscf {
    pub(super) async fn terminate(&self, mut request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        if request.headers.contains(ROUTE) {
            token::record_route(&mut request, None, true, hop.proxy);
            return Box::pin(hop.forward(request, Next::RouteAnywhere, |_| {})).await;
        }
        if self.is_addressed(&request, hop) {
            return Box::pin(self.answer(&request, hop)).await;
        }
        if hop.arrival.is_some() {
            Box::pin(hop.proxy.numbers.normalise(&mut request.uri, &hop.proxy.domain)).await;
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
        let callee = self.callee(request.uri.as_uri(), hop).await?;
        // RFC 7090: it goes to the device that called for help, and no service stands in its way.
        let is_call_back = callee.served.profile.is_for_emergency || is_from_psap(&request, hop);

        let case = if callee.served.is_registered {
            SessionCase::TerminatingRegistered
        } else {
            SessionCase::TerminatingUnregistered
        };
        let mut chain = self.chain(callee.served.clone(), case, None);
        if let Some(public) = &callee.public_gruu {
            chain.gruu =
                Some((public.clone(), std::mem::replace(&mut request.uri, public.clone())));
        }
        let headers = &mut request.headers;
        headers.retain_values(P_ASSERTED_SERVICE, |service| chain.has_service(service));
        let charging = self.take_charging(headers);

        // A call from elsewhere gets a leg that sees all of it, whoever answers.
        let opening = self.calls.claim(Side::Callee, &request, hop).map(|claim| Opening {
            leg: self.calls.leg(None, Side::Callee, &request, &hop.proxy.signer),
            near: Near::Nobody,
            claim: Some(claim),
        });
        let leg = opening.as_ref().map(|opening| opening.leg);
        let edit = |response: &mut Response| response.headers.set(P_CHARGING_VECTOR, &charging);
        let setup = self.calls.set_up(opening, &mut request, hop, edit)?;
        let hop = &setup.hop();
        let onward = async {
            if is_call_back {
                return Box::pin(self.call_back(request, &callee, leg, hop)).await;
            }
            match self.run_chain(&mut chain, &request, leg, hop).await {
                Some(outcome) => outcome,
                None => self.deliver(request, &callee, leg, hop).await,
            }
        };
        setup
            .run(pin!(onward))
            .await
            .map_err(|rejection| rejection.with(P_CHARGING_VECTOR, &charging))
    }

    /// To the emergency binding, and if its bearer has gone, to the others.
    async fn call_back(
        &self,
        request: Box<Request>,
        callee: &Callee,
        leg: Option<Leg>,
        hop: &Hop<'_>,
    ) -> Outcome {
        let bindings = self.registrar.lookup_emergency(&callee.served.listed, hop.now()).await?;
        if !bindings.is_empty() {
            let in_need = Callee { served: callee.served.clone(), bindings, public_gruu: None };
            let outcome = self.deliver(request.clone(), &in_need, leg, hop).await;
            let is_away = |last: &Option<Response>| {
                last.as_ref().is_some_and(|own| matches!(own.status().as_u16(), 408 | 480))
            };
            if hop.is_cancelled()
                || callee.bindings.is_empty()
                || outcome.as_ref().is_ok_and(|last| !is_away(last))
            {
                return outcome;
            }
        }
        self.deliver(request, callee, leg, hop).await
    }

    /// Steps 1 and 8: the contacts of an identity, or those of the one device that a GRUU names.
    pub(super) async fn callee(&self, target: Uri<'_>, hop: &Hop<'_>) -> Result<Callee, Rejection> {
        let mut public_gruu = None;
        let (identity, (listed, mut bindings)) = if is_gruu(target, &hop.proxy.domain) {
            let device = self.registrar.resolve(target, hop.now()).await?;
            let gruus = device
                .bindings
                .first()
                .and_then(|binding| self.registrar.gruus(binding, &device.identity));
            public_gruu = gruus.and_then(|gruus| gruus.public.parse().ok());
            (device.identity.clone(), (device.identity, device.bindings))
        } else {
            let identity = crate::i_cscf::callee(target)?;
            let found = self.bindings(&identity, hop).await?;
            (identity, found)
        };
        hop.note(|entry| entry.callee = Some(identity.clone()));
        if bindings.is_empty() {
            hop.proxy.require_news()?;
        }
        bindings.sort_by_key(|binding| !binding.profile.allows(&listed));
        let profile = match bindings.first() {
            Some(binding) => binding.profile.clone(),
            None => self
                .hss
                .assign_unregistered(&listed, &self.name)
                .await
                .map_err(|error| Rejection::from(error).about(&listed))?,
        };
        if profile.entry(&listed).is_some_and(|entry| entry.is_barred) {
            return Err(crate::i_cscf::barred(&listed));
        }
        bindings.retain(|binding| binding.profile.allows(&listed));
        Ok(Callee {
            served: Served { identity, listed, profile, is_registered: !bindings.is_empty() },
            bindings,
            public_gruu,
        })
    }

    /// Steps 7 to 14: the request has been through its application servers.
    pub(super) async fn deliver(
        &self,
        mut request: Box<Request>,
        callee: &Callee,
        leg: Option<Leg>,
        hop: &Hop<'_>,
    ) -> Outcome {
        let (served, is_routed) = (&callee.served.listed, request.headers.contains(ROUTE));
        self.pass_charging(&mut request.headers);
        request.headers.remove_all(&[
            P_SERVED_USER,
            P_USER_DATABASE,
            P_PROFILE_KEY,
            RELAYED_CHARGE,
        ]);
        if leg.is_some() || is_routed {
            token::record_route(&mut request, leg, is_routed, hop.proxy);
        }
        if is_routed {
            return Box::pin(hop.forward(request, Next::RouteAnywhere, |_| {})).await;
        }
        let called = callee.public_gruu.as_ref().unwrap_or(&request.uri);
        request.headers.set(P_CALLED_PARTY_ID, format_args!("<{called}>"));

        match &callee.bindings[..] {
            [] => Err(Rejection::new(
                StatusCode::TEMPORARILY_UNAVAILABLE,
                CLAUSE,
                "the callee is not registered",
            )
            .because(served)
            .marked(Trouble::CalleeUnregistered)),
            [only] if !preferences::are_explicit(&request.headers) => {
                self.send_to(request, served, only, hop).await
            }
            bindings => Box::pin(self.search(request, served, bindings, hop)).await,
        }
    }

    /// Steps 9 and 10a: the devices of one rank ring together, and the ranks in turn.
    async fn search(
        &self,
        request: Box<Request>,
        served: &PublicUserIdentity,
        bindings: &[Arc<Binding>],
        hop: &Hop<'_>,
    ) -> Outcome {
        let (ranks, mut failures) = (preferences::rank(&request, bindings)?, Failures::default());
        for (left, devices) in (0..ranks.len()).rev().zip(&ranks) {
            let fork = Fork::new(hop);
            let hop = &fork.hop();
            let branches =
                devices.iter().map(|device| self.ring(request.clone(), served, device, hop));
            if let Some(outcome) = fork.join(branches.collect(), left == 0, &mut failures).await {
                return outcome;
            }
        }
        let reason = "no device of the callee meets the caller's preferences";
        Err(Rejection::new(StatusCode::TEMPORARILY_UNAVAILABLE, "RFC 3841 §7.2.4", reason)
            .because(served))
    }

    /// Tries the flows of one device in turn, for as long as they fail as flows (RFC 5626 §7).
    async fn ring(
        &self,
        request: Box<Request>,
        served: &PublicUserIdentity,
        flows: &Device<'_>,
        hop: &Hop<'_>,
    ) -> Outcome {
        let mut outcome = Ok(None);
        for flow in flows {
            outcome = self.send_along(request.clone(), served, flow, hop).await;
            let status = outcome.as_ref().map_or(Some(StatusCode::FLOW_FAILED), |response| {
                response.as_ref().map(Response::status)
            });
            if hop.is_cancelled()
                || !matches!(status, Some(StatusCode::FLOW_FAILED | StatusCode::REQUEST_TIMEOUT))
            {
                break;
            }
        }
        outcome.map(without_430)
    }

    pub(super) async fn send_to(
        &self,
        request: Box<Request>,
        served: &PublicUserIdentity,
        binding: &Arc<Binding>,
        hop: &Hop<'_>,
    ) -> Outcome {
        self.send_along(request, served, binding, hop).await.map(without_430)
    }

    /// Step 10: to one contact, along its Path.
    async fn send_along(
        &self,
        mut request: Box<Request>,
        served: &PublicUserIdentity,
        binding: &Arc<Binding>,
        hop: &Hop<'_>,
    ) -> Outcome {
        let leg = self.calls.leg(Some(binding.id.0), Side::Callee, &request, &hop.proxy.signer);
        let opening = Opening {
            leg,
            near: Near::Device(binding.contact.clone(), served.clone()),
            claim: None,
        };
        let setup = self.calls.set_up(Some(opening), &mut request, hop, |response| {
            add_alias(&mut response.headers, &binding.profile, &hop.proxy.domain)
        })?;
        token::record_route(&mut request, Some(leg), false, hop.proxy);
        address_to(binding, &mut request);
        keep_on_trail(&**binding);
        keep_on_trail(&*binding.profile);
        keep_on_trail(&binding.profile.identities[..]);
        setup.run(pin!(setup.hop().forward(request, Next::RouteAnywhere, |_| {}))).await
    }
}

/// By its mark, which only the trust domain can set, or by its source.
fn is_from_psap(request: &Request, hop: &Hop<'_>) -> bool {
    let source =
        hop.first_arrival().map(|arrival| arrival.listening.unwrap_or(arrival.flow.remote));
    request.headers.has_token(PRIORITY, CALL_BACK)
        || source.is_some_and(|source| hop.routes().e_cscf.is_psap(source))
}

/// Makes a request one for the contact of `binding`.
pub(super) fn address_to(binding: &Binding, request: &mut Request) {
    request.uri = binding.contact.as_uri().without_headers().into();
    if !binding.path.is_empty() {
        request.headers.prepend(ROUTE, &binding.path);
    }
    let functions =
        binding.profile.charging_functions.as_ref().filter(|_| binding.visited_network.is_none());
    request.headers.set_lines(P_CHARGING_FUNCTION_ADDRESSES, functions);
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
