//! One registration, refresh or de-registration: its REGISTERs, from the first to the final
//! response (TS 24.229 §5.1.1.2, §5.1.1.4 to §5.1.1.6).

use ims_types::PublicUserIdentity;
use ims_types::header::{P_ACCESS_NETWORK_INFO, SECURITY_SERVER};
use security_assoc::{Mode, SaSet};
use sip_core::header::{
    AUTHORIZATION, CALL_ID, CONTACT, CSEQ, EXPIRES, FROM, MAX_FORWARDS, MIN_EXPIRES, SUPPORTED, TO,
    UNSUPPORTED, USER_AGENT, WARNING, delta_seconds,
};
use sip_core::{Flow, Method, Protocol, Request, Response, StatusCode};

use super::agreement;
use super::authentication::{Authentication, Fault, Judgement, challenge_in, introduction, judge};
use crate::agent::{Agent, METHODS, Outcome, new_call_id, token};

use crate::way::Proposal;
use crate::{Credentials, Event, Failure, Security, Step};

/// §5.1.1.5.12.
const MOST_INVALID_CHALLENGES: u8 = 2;
/// How often an attempt begins anew, with another Call-ID.
const MOST_RESTARTS: u8 = 2;
/// Whatever the network answers, an attempt ends.
const MOST_REQUESTS: u8 = 8;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Kind {
    /// Nothing is registered, so it starts without protection.
    Initial,
    Additional,
    Refresh,
    Removal,
}

/// What the REGISTERs of one identity share.
pub(super) struct Series {
    pub(super) identity: PublicUserIdentity,
    call_id: String,
    tag: String,
    cseq: u32,
    /// The seconds that it asks for.
    pub(super) expires: u32,
}

pub(super) struct Attempt {
    pub(super) kind: Kind,
    pub(super) identity: PublicUserIdentity,
    proposal: Option<Proposal>,
    /// The valid challenge that it is answering.
    pub(super) answering: Option<Authentication>,
    /// Whether its last REGISTER was the first to answer that.
    is_nonce_fresh: bool,
    /// The faults of the invalid challenges that have come in a row.
    faults: Vec<Fault>,
    restarts: u8,
    requests: u8,
}

/// All that an attempt works on.
pub(super) struct Scene<'a> {
    pub(super) agent: &'a mut Agent,
    pub(super) series: &'a mut Series,
    /// That of the last successful authentication.
    pub(super) last: &'a mut Option<Authentication>,
}

impl Series {
    pub(super) fn new(identity: PublicUserIdentity, expires: u32) -> Self {
        Self { identity, call_id: new_call_id(), tag: token(), cseq: 0, expires }
    }

    pub(super) fn begin_anew(&mut self) {
        *self = Self::new(self.identity.clone(), self.expires);
    }
}

impl Attempt {
    pub(super) fn new(kind: Kind, identity: PublicUserIdentity) -> Self {
        Self {
            kind,
            identity,
            proposal: None,
            answering: None,
            is_nonce_fresh: false,
            faults: Vec::new(),
            restarts: 0,
            requests: 0,
        }
    }

    /// Sends a REGISTER that offers new ports and SPIs, and answers no challenge.
    pub(super) fn ask(
        &mut self,
        scene: &mut Scene<'_>,
        refusal: Option<String>,
    ) -> Result<(), Failure> {
        let way = &mut scene.agent.way;
        way.sets.abandon(&mut scene.agent.outputs);
        (self.answering, self.is_nonce_fresh) = (None, false);
        if way.security == Security::Ipsec {
            let exhausted =
                || Failure::new(self.step(), "the UEs at this address have used up its ports");
            self.proposal = Some(way.propose().ok_or_else(exhausted)?);
        }
        self.send(scene, refusal)
    }

    /// Sends the next REGISTER that `outcome` calls for, if any, and says whether it has.
    pub(super) fn goes_on(
        &mut self,
        outcome: &Outcome,
        scene: &mut Scene<'_>,
    ) -> Result<bool, Failure> {
        let Ok(response) = &outcome.result else { return Err(self.failure(outcome, scene.agent)) };
        let (headers, way) = (&response.headers, &mut scene.agent.way);
        if !way.is_in_esp(outcome.flow) {
            let received = headers.top_via().ok().and_then(|via| via.params.get("received"));
            let received = received.and_then(|text| text.trim_matches(['[', ']']).parse().ok());
            way.public = received.filter(|&seen| seen != way.local.ip());
        }
        let minimum = headers.get(MIN_EXPIRES).and_then(delta_seconds);
        let step = self.step();
        let sent = match response.status() {
            status if status.is_success() => return Ok(false),
            StatusCode::UNAUTHORIZED => self.challenged(&outcome.request, response, scene),
            StatusCode::INTERVAL_TOO_BRIEF
                if self.kind != Kind::Removal && minimum > Some(scene.series.expires) =>
            {
                (scene.series.expires, self.is_nonce_fresh) = (minimum.unwrap_or_default(), false);
                self.send(scene, None)
            }
            // Annex K: another UE at this address has one of these ports.
            StatusCode::BAD_REQUEST
                if headers.get(WARNING).is_some_and(|warning| warning.starts_with("301 "))
                    && self.proposal.is_some() =>
            {
                if self.kind == Kind::Initial {
                    way.sets.give_up_server_port();
                }
                self.ask(scene, None)
            }
            StatusCode::BAD_EXTENSION
                if headers.has_token(UNSUPPORTED, "sec-agree")
                    && self.may_fall_back(scene.agent) =>
            {
                scene.agent.tell(Event::Setback(scene.agent.diagnose(step, outcome)));
                (scene.agent.way.security, self.proposal) = (Security::None, None);
                scene.agent.settings.credentials = Credentials::Address;
                scene.series.begin_anew();
                self.ask(scene, None)
            }
            _ => return Err(self.failure(outcome, scene.agent)),
        };
        sent.map(|()| true).map_err(|failure| failure.answered(response))
    }

    /// Checks that a 200 is the end of the authentication that the security calls for.
    pub(super) fn verify(
        &mut self,
        response: &Response,
        scene: &mut Scene<'_>,
    ) -> Result<(), Failure> {
        let needs_challenge = self.kind == Kind::Initial
            && matches!(scene.agent.way.security, Security::Ipsec | Security::AgreedTls(_));
        let proof =
            self.answering.as_mut().or(scene.last.as_mut()).map(|own| own.confirm(response));
        let cause = match (self.faults.last(), proof) {
            (Some(fault), _) => fault.cause(),
            (_, None) if needs_challenge => {
                "the network has accepted the REGISTER without a challenge, so nothing is protected; register without security"
            }
            (_, Some(false)) => {
                "rspauth is wrong, so the 200 is not from a registrar that knows the password"
            }
            _ => return Ok(()),
        };
        Err(Failure::new(Step::Authentication, cause).answered(response))
    }

    pub(super) fn step(&self) -> Step {
        match self.kind {
            Kind::Removal => Step::Deregistration,
            _ if self.answering.is_some() || !self.faults.is_empty() => Step::Authentication,
            Kind::Initial | Kind::Additional => Step::Registration,
            Kind::Refresh => Step::Reregistration,
        }
    }

    /// What the SIM has found is a better cause than any that the answer to that suggests.
    fn failure(&self, outcome: &Outcome, agent: &Agent) -> Failure {
        // An AUTS is routine, so only its refusal points to the SQN.
        let is_refused = outcome.status().is_some_and(|status| status.class() == 4);
        let Some(fault) = self.faults.last().filter(|&&fault| fault == Fault::Mac || is_refused)
        else {
            return agent.diagnose(self.step(), outcome);
        };
        let failure = Failure::new(self.step(), fault.cause());
        outcome.result.iter().fold(failure, Failure::answered)
    }

    /// §5.1.1.5.3. A bundled registration names the identity that shows the IMSI.
    fn may_fall_back(&self, agent: &Agent) -> bool {
        agent.settings.gprs_fallback
            && self.kind == Kind::Initial
            && agent.way.security == Security::Ipsec
            && agent.settings.identities.temporary() == Some(&self.identity)
    }

    /// §5.1.1.5.1, §5.1.1.5.3, §5.1.1.5.4 and §5.1.1.5.6.
    fn challenged(
        &mut self,
        request: &Request,
        response: &Response,
        scene: &mut Scene<'_>,
    ) -> Result<(), Failure> {
        let step =
            if self.kind == Kind::Removal { Step::Deregistration } else { Step::Authentication };
        let failure = |cause: &str| Failure::new(step, cause);
        let agent = &mut *scene.agent;
        let challenge = challenge_in(response, &agent.settings).map_err(|cause| failure(&cause))?;
        if self.is_nonce_fresh && challenge.algorithm().aka.is_none() && !challenge.is_stale() {
            return Err(failure(
                "the network challenges the response again; the password is probably wrong, or the username needs or must not have its @domain",
            ));
        }
        let offer = match agreement::choice_in(&response.headers, agent) {
            Ok(offer) => offer,
            Err(cause) if self.restarts == MOST_RESTARTS => return Err(failure(&cause)),
            Err(_) => {
                self.restarts += 1;
                scene.series.begin_anew();
                return self.ask(scene, None);
            }
        };
        agent.realm = challenge.realm().into();
        let judgement =
            judge(challenge, request, &mut agent.settings).map_err(|cause| failure(&cause))?;
        let (authentication, keys) = match judgement {
            Judgement::Valid(authentication, keys) => (*authentication, keys),
            Judgement::Invalid(fault, _) if self.faults.len() == MOST_INVALID_CHALLENGES.into() => {
                return Err(failure(fault.cause()));
            }
            Judgement::Invalid(fault, refusal) => {
                self.faults.push(fault);
                return self.ask(scene, Some(refusal));
            }
        };
        let (way, verify) =
            (&mut agent.way, response.headers.values(SECURITY_SERVER).map(Into::into));
        if let (Some(offer), Some(keys), Some(proposal)) = (offer, keys, self.proposal.clone()) {
            // TS 33.203 §M.7.1: inside a tunnel, we have the address that the P-CSCF sees.
            let ip = way.public.filter(|_| offer.mode == Mode::UdpTunnel).unwrap_or(way.local.ip());
            let set = SaSet::new(
                agent.settings.identities.private.clone(),
                proposal.end(ip),
                offer,
                keys,
            );
            way.sets.challenge((set, proposal), verify.collect(), agent.now, &mut agent.outputs);
        } else if matches!(way.security, Security::AgreedTls(_))
            && response.headers.contains(SECURITY_SERVER)
        {
            way.agreed_tls = verify.collect();
        }
        self.faults.clear();
        (self.answering, self.is_nonce_fresh) = (Some(authentication), true);
        self.send(scene, None)
    }

    fn send(&mut self, scene: &mut Scene<'_>, refusal: Option<String>) -> Result<(), Failure> {
        if self.requests == MOST_REQUESTS {
            let cause =
                format!("the network still asks for another REGISTER after {MOST_REQUESTS}");
            return Err(Failure::new(self.step(), cause));
        }
        self.requests += 1;
        let flow = self.flow(scene.agent)?;
        let mut request = self.request(flow, scene);
        let settings = &scene.agent.settings;
        let authorization = refusal.or_else(|| match (&mut self.answering, &mut *scene.last) {
            _ if matches!(settings.credentials, Credentials::Address) => None,
            (Some(authentication), _) => Some(authentication.answer(&request, settings)),
            (None, Some(authentication)) => Some(authentication.refresh(&request, settings)),
            (None, None) => Some(introduction(&request, settings)),
        });
        request.headers.set_lines(AUTHORIZATION, authorization);
        agreement::offer(self.proposal.as_ref(), &mut request.headers, flow, scene.agent);
        scene.agent.send_register(request, flow);
        Ok(())
    }

    fn flow(&self, Agent { way, .. }: &Agent) -> Result<Flow, Failure> {
        match (way.security, way.sets.temporary().or(way.sets.established())) {
            (Security::Ipsec, Some(held)) => Ok(way.flow_in(held)),
            (Security::Ipsec, None) if self.kind == Kind::Initial => Ok(way.first_flow()),
            (Security::Ipsec, None) => {
                Err(Failure::new(self.step(), "the security associations have ended"))
            }
            _ => Ok(way.flow()),
        }
    }

    fn request(&self, flow: Flow, Scene { agent, series, .. }: &mut Scene<'_>) -> Request {
        let home = format!("sip:{}", agent.settings.identities.domain);
        let mut request = Request::new(Method::REGISTER, home.parse().expect("a domain is a host"));
        let (headers, contact) =
            (&mut request.headers, agent.with_features(&agent.contact_uri(flow)));
        series.cseq += 1;
        headers.append(MAX_FORWARDS, Request::INITIAL_MAX_FORWARDS);
        headers.append(FROM, format_args!("<{}>;tag={}", series.identity, series.tag));
        headers.append(TO, format_args!("<{}>", series.identity));
        headers.append(CALL_ID, &series.call_id);
        headers.append(CSEQ, format_args!("{} REGISTER", series.cseq));
        headers.append(
            CONTACT,
            format_args!("{contact}{};methods=\"{METHODS}\"", agent.instance_param()),
        );
        headers.append(EXPIRES, if self.kind == Kind::Removal { 0 } else { series.expires });
        headers.append(SUPPORTED, if agent.settings.gruu { "path, gruu" } else { "path" });
        headers.append(USER_AGENT, concat!("cscfd/", env!("CARGO_PKG_VERSION")));
        // Where the user is must not be told in the clear if it can be told later.
        let is_exposed = !agent.way.is_in_esp(flow) && flow.protocol != Protocol::Tls;
        if !is_exposed || agent.way.security == Security::None {
            headers.set_lines(P_ACCESS_NETWORK_INFO, &agent.settings.access_network);
        }
        request
    }
}
