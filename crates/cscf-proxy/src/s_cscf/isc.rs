//! A request on its way to an application server, and back from it (TS 24.229 §5.4.3.2 to §5.4.3.4).

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use ims_types::header::{
    P_ASSERTED_IDENTITY, P_ASSERTED_SERVICE, P_CHARGING_FUNCTION_ADDRESSES, P_CHARGING_VECTOR,
    P_PROFILE_KEY, P_SERVED_USER,
};
use ims_types::service::{DefaultHandling, FilterCriteria, SessionCase};
use ims_types::{ChargingVector, PublicUserIdentity, Rejection, Trouble};
use parking_lot::Mutex;
use sip_core::header::{EVENT, HeaderName, Headers, PRIVACY, RECORD_ROUTE, ROUTE};
use sip_core::{Method, Request, Response, StatusCode, Uri};

use super::chain::Chain;
use super::identity::is_gruu;
use super::originating::assert_service;
use super::{SCscf, token};

use crate::boundary;
use crate::calls::{Leg, Near, Opening, Side};
use crate::proxy::{Hop, Next, Outcome, Vigil};
use crate::seal::Seal;
use crate::settings::RoleKind;

const CLAUSE: &str = "TS 24.229 §5.4.3.2";
const IDENTIFIER: &str = "odi-";
/// No request stays at a server for longer.
const LONGEST_VISIT: Duration = Duration::from_secs(24 * 3600);
/// A B2BUA may answer first, and send its own request within this time.
const LINGER: Duration = Duration::from_secs(32);
/// What a server outside the trust domain cannot vouch for, so that it is put back.
const VOUCHED: [HeaderName; 5] =
    [EVENT, P_ASSERTED_IDENTITY, P_ASSERTED_SERVICE, P_CHARGING_VECTOR, ROUTE];
/// How many requests such a server may make of one, and how many answers to them are remembered.
const MAX_RETURNS: usize = 16;

/// A request that is at a server. Its original dialog identifier leads here.
pub(super) struct Visit {
    /// With that server done.
    chain: Chain,
    method: Method,
    vouched: [Vec<String>; 5],
    privacy: Option<String>,
    vigil: Vigil,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    returns: usize,
    /// Whether the server has answered.
    is_over: bool,
    /// Who has answered behind a server outside the trust domain.
    answers: Vec<Answer>,
}

struct Answer {
    tag: String,
    identities: Vec<String>,
    privacy: Option<String>,
}

impl Visit {
    fn note_answer(&self, headers: &Headers) {
        let (answers, tag) =
            (&mut self.state.lock().answers, headers.recipient_tag().unwrap_or_default());
        answers.retain(|known| known.tag != tag);
        answers.truncate(MAX_RETURNS);
        answers.push(Answer {
            tag: tag.into(),
            identities: headers.lines(P_ASSERTED_IDENTITY).map(Into::into).collect(),
            privacy: headers.get(PRIVACY).map(Into::into),
        });
    }

    fn restore_answer(&self, headers: &mut Headers) {
        let state = self.state.lock();
        if let Some(answer) =
            state.answers.iter().find(|known| Some(&*known.tag) == headers.recipient_tag())
        {
            headers.set_lines(P_ASSERTED_IDENTITY, &answer.identities);
            answer.privacy.iter().for_each(|asked| headers.set(PRIVACY, asked));
        }
    }
}

/// The original dialog identifier in a Route entry of ours.
pub(super) fn identifier(route: Uri<'_>) -> Option<Seal> {
    Seal::parse(route.user()?.strip_prefix(IDENTIFIER)?)
}

impl SCscf {
    /// Sends a request to the server of `criteria`. `None` if it is to go on without that.
    pub(super) async fn invoke(
        &self,
        criteria: &FilterCriteria,
        chain: &Chain,
        request: &Request,
        leg: Option<Leg>,
        hop: &Hop<'_>,
    ) -> Option<Outcome> {
        let server = &criteria.server;
        let icid = ChargingVector::of(&request.headers).map_or("", |vector| vector.icid);
        // A server that is dead is waited for once, however many criteria of this request name it.
        let key = hop
            .proxy
            .signer
            .seal("silent server")
            .text(icid)
            .text(request.headers.call_id())
            .text(server.as_uri().as_str())
            .finish();
        let silent = || {
            Rejection::new(
                StatusCode::REQUEST_TIMEOUT,
                CLAUSE,
                "the application server does not answer",
            )
            .marked(Trouble::ApplicationServerFailed)
        };
        let failure = if self.silent_servers.with(&key, hop.now(), |()| ()).is_some() {
            Err(silent().because(server))
        } else {
            match self.visit(criteria, chain, request, leg, hop).await {
                Ok(outcome) => return Some(outcome),
                Err(Failure::Refused(response)) => Ok(Some(response)),
                Err(Failure::Silent(cause)) => {
                    self.silent_servers.insert(key, (), hop.now() + LINGER);
                    Err(cause.map_or_else(
                        || silent().because(server),
                        |cause| silent().because(format_args!("{server}: {cause}")),
                    ))
                }
            }
        };
        let described = |reason| {
            let described =
                Rejection::silent(CLAUSE, reason).marked(Trouble::ApplicationServerFailed);
            match &failure {
                Ok(response) => described.because(format_args!(
                    "{server} answered {}",
                    response.as_ref().map_or(0, |own| own.status().as_u16())
                )),
                Err(rejection) => described.because(rejection),
            }
        };
        if criteria.default_handling == DefaultHandling::SessionTerminated {
            let cause = described("an application server has failed");
            hop.note(|entry| entry.blame(Some(RoleKind::SCscf), &cause));
            return Some(failure);
        }
        hop.setback(&described(
            "an application server has failed, and the request goes on without it",
        ));
        None
    }

    async fn visit(
        &self,
        criteria: &FilterCriteria,
        chain: &Chain,
        request: &Request,
        leg: Option<Leg>,
        hop: &Hop<'_>,
    ) -> Result<Outcome, Failure> {
        let (id, mut request) = (Seal(rand::random()), Box::new(request.clone()));
        let vouched = VOUCHED.map(|name| request.headers.lines(name).map(Into::into).collect());
        let visit = Arc::new(Visit {
            chain: chain.clone(),
            method: request.method.clone(),
            vouched,
            privacy: request.headers.get(PRIVACY).map(Into::into),
            vigil: Vigil::lasting(self.server_patience),
            state: Mutex::default(),
        });
        self.visits.insert(id, visit.clone(), hop.now() + LONGEST_VISIT);
        token::record_route(&mut request, leg, true, hop.proxy);
        self.address_to_server(&mut request, criteria, chain, id);

        let watched = visit.vigil.over(hop);
        let outcome = tokio::select! {
            biased;
            outcome = watched.forward(request, Next::RouteAnywhere, |response| visit.restore_answer(&mut response.headers)) => Some(outcome),
            () = visit.vigil.expiry(hop) => None,
        };
        // From now on a server that has failed cannot send the request back, to go on twice.
        self.visits.take(&id, hop.now());
        let has_failed = !visit.vigil.is_heard() && !hop.is_cancelled();
        let is_failure =
            |status: StatusCode| status == StatusCode::REQUEST_TIMEOUT || status.class() == 5;
        match outcome {
            None if hop.is_cancelled() => Ok(Err(hop.cancelled())),
            None => Err(Failure::Silent(None)),
            Some(Err(cause)) if has_failed => Err(Failure::Silent(Some(cause))),
            Some(Ok(Some(response))) if has_failed && is_failure(response.status()) => {
                Err(Failure::Refused(response))
            }
            Some(outcome) => {
                if outcome
                    .as_ref()
                    .is_ok_and(|last| last.as_ref().is_none_or(|own| own.status().is_success()))
                {
                    visit.state.lock().is_over = true;
                    self.visits.insert(id, visit.clone(), hop.now() + LINGER);
                }
                Ok(outcome)
            }
        }
    }

    /// §5.4.3.2 step 5, §5.4.3.3 step 4.
    fn address_to_server(
        &self,
        request: &mut Request,
        criteria: &FilterCriteria,
        Chain { served, case, .. }: &Chain,
        id: Seal,
    ) {
        let (headers, server) = (&mut request.headers, &criteria.server);
        headers.prepend(ROUTE, format_args!("<sip:{IDENTIFIER}{id}@{}>", self.record_route));
        headers.prepend(
            ROUTE,
            format_args!(
                "<{server}{}>",
                if server.as_uri().params().contains("lr") { "" } else { ";lr" }
            ),
        );
        let session_case = match case {
            SessionCase::OriginatingDiverted => "orig-cdiv",
            case if case.is_terminating() => "sescase=term",
            _ => "sescase=orig",
        };
        let state = if served.is_registered { "reg" } else { "unreg" };
        headers.set(
            P_SERVED_USER,
            format_args!("<{}>;{session_case};regstate={state}", served.identity),
        );
        headers.set_lines(
            P_PROFILE_KEY,
            served.listed.is_wildcard().then(|| format!("<{}>", served.listed)),
        );
        if !headers.contains(P_CHARGING_FUNCTION_ADDRESSES) {
            headers.set_lines(P_CHARGING_FUNCTION_ADDRESSES, &served.profile.charging_functions);
        }
        self.pass_charging_to_server(headers);
    }

    /// Takes a request that a server has sent back, as a proxy or as a B2BUA.
    pub(super) fn visit_of(
        &self,
        id: Seal,
        method: &Method,
        hop: &Hop<'_>,
    ) -> Result<Arc<Visit>, Rejection> {
        let Some(visit) = self.visits.with(&id, hop.now(), |visit| visit.clone()) else {
            hop.require_trust()?;
            let reason = "the original dialog identifier is unknown, or its server was given up";
            return Err(Rejection::new(
                StatusCode::CALL_DOES_NOT_EXIST,
                "TS 24.229 §5.4.3.4",
                reason,
            ));
        };
        if *method != visit.method || visit.state.lock().returns >= MAX_RETURNS {
            hop.require_trust()?;
        }
        visit.state.lock().returns += 1;
        hop.admit();
        visit.vigil.hear();
        Ok(visit)
    }

    pub(super) async fn resume(
        &self,
        mut request: Box<Request>,
        visit: Arc<Visit>,
        hop: &Hop<'_>,
    ) -> Outcome {
        let outside = hop.arrival.filter(|_| !hop.is_trusted());
        let signer = &hop.proxy.signer;
        if outside.is_some() {
            boundary::entering(&mut request.headers);
            visit.privacy.iter().for_each(|asked| request.headers.set(PRIVACY, asked));
            token::record_route(&mut request, None, false, hop.proxy);
        }
        let behind =
            request.is_record_routed().then(|| request.headers.values(RECORD_ROUTE).count());
        for (name, lines) in VOUCHED.into_iter().zip(&visit.vouched) {
            if outside.is_some() || name == P_CHARGING_VECTOR && !request.headers.contains(name) {
                request.headers.set_lines(name, lines);
            }
        }
        hop.proxy.numbers.normalise(&mut request.uri, &hop.proxy.domain).await;
        let mut chain = visit.chain.clone();
        if chain.case.is_terminating()
            && !self.is_still_for(&chain, request.uri.as_uri(), hop).await
        {
            chain.divert();
        }
        if !chain.case.is_terminating() {
            assert_service(&mut request.headers, &chain);
        }

        // An INVITE that comes after the first is a call of its own.
        let charging = self.take_charging(&mut request.headers);
        let mut claim = self.calls.claim(Side::Caller, &request, hop);
        let is_another = |state: &State| state.is_over || state.returns > 1;
        let opening = claim.take_if(|_| is_another(&visit.state.lock())).map(|claim| Opening {
            leg: self.calls.leg(None, Side::Caller, &request, signer),
            near: Near::Nobody,
            claim: Some(claim),
        });
        let leg = opening.as_ref().map(|opening| opening.leg);
        let setup = self.calls.set_up(opening, &mut request, hop, |response| {
            response.headers.set(P_CHARGING_VECTOR, &charging);
            if outside.is_some() {
                behind.iter().for_each(|&behind| {
                    token::seal_onward(&mut response.headers, behind, hop.proxy)
                });
                visit.note_answer(&response.headers);
                boundary::response_leaving(response);
            }
        })?;
        let hop = &setup.hop();
        let onward = async {
            if let Some(outcome) = self.run_chain(&mut chain, &request, leg, hop).await {
                return outcome;
            }
            if !chain.case.is_terminating() {
                return self.route_onward(request, leg, hop).await;
            }
            // §5.4.3.3 step 3B.
            let gruu = chain.gruu.as_ref().filter(|(public, _)| {
                public.as_uri().is_equivalent(request.uri.as_uri())
                    && request.uri.as_uri().params().contains("gr")
            });
            let target = gruu.map_or(&request.uri, |(_, called)| called);
            let callee = self.callee(target.as_uri(), hop).await?;
            self.deliver(request, &callee, leg, hop).await
        };
        setup.run(pin!(onward)).await
    }

    /// §5.4.3.3 step 3: whether `target` is the served user, an alias, or a GRUU of either.
    async fn is_still_for(
        &self,
        Chain { served, .. }: &Chain,
        target: Uri<'_>,
        hop: &Hop<'_>,
    ) -> bool {
        let identity = if is_gruu(target, &hop.proxy.domain) {
            self.registrar.resolve(target, hop.now()).await.ok().map(|device| device.identity)
        } else {
            PublicUserIdentity::of(target)
        };
        identity
            .is_some_and(|identity| identity == served.identity || served.profile.allows(&identity))
    }
}

/// How a server has failed before it gave any sign of life.
enum Failure {
    /// With 408 or a 5xx.
    Refused(Response),
    Silent(Option<Rejection>),
}
