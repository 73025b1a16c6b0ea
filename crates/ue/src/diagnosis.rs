//! The likely cause behind an answer, or behind silence.

use sip_core::header::UNSUPPORTED;
use sip_core::{Protocol, Response};

use crate::agent::{Agent, Outcome, Silence};
use crate::failure::excerpt;
use crate::{Credentials, Failure, Fallback, Security, Step};

impl Agent {
    /// Why the request of `outcome`, which is part of `step`, has failed.
    pub(crate) fn diagnose(&self, step: Step, outcome: &Outcome) -> Failure {
        let response = match &outcome.result {
            Ok(response) => response,
            Err(silence) => {
                return Failure::new(step, self.explain_silence(step, silence, outcome));
            }
        };
        if let Some(fallback) = Fallback::asked_by(response) {
            return Failure::new(step, &fallback).answered(response).falling_back(fallback);
        }
        let particular = match step {
            Step::Registration
            | Step::Authentication
            | Step::Reregistration
            | Step::Deregistration => of_register(step, response, self),
            _ => of_request(step, response).map(str::to_owned),
        };
        Failure::new(step, particular.unwrap_or_else(|| of_any(response))).answered(response)
    }

    fn explain_silence(&self, step: Step, silence: &Silence, outcome: &Outcome) -> String {
        let (flow, method) = (outcome.flow, &outcome.request.method);
        let is_in_esp = self.way.is_in_esp(flow);
        match silence {
            Silence::Transport(cause) if flow.protocol == Protocol::Tls => format!(
                "no TLS with {}: {cause}; check that this is its TLS port, and that its certificate has this name and a trusted authority",
                flow.remote
            ),
            Silence::Transport(cause) => format!("cannot send {method} to {flow}: {cause}"),
            Silence::Garbled(fault) => {
                format!("what has come from {flow} is no SIP response that can be read: {fault}")
            }
            Silence::Closed => {
                format!("{flow} has closed the connection without an answer to the {method}")
            }
            Silence::Dropped(cause) => format!("the {method} is dropped, since {cause}"),
            Silence::Unfinished => {
                format!("the P-CSCF has the {method}, but no final answer came from beyond it")
            }
            Silence::Total if is_in_esp && step == Step::Authentication => format!(
                "no answer inside IPsec from {flow}; a firewall or NAT may drop ESP (IP protocol 50, or UDP port 4500) or its fragments"
            ),
            Silence::Total if is_in_esp => format!(
                "no answer to {method} inside IPsec from {flow}; the P-CSCF may have restarted, or lost the security associations"
            ),
            Silence::Total if self.bindings.is_empty() => format!(
                "no answer to {method} from {flow}; check that a P-CSCF listens there, and that no firewall drops the request or its fragments"
            ),
            Silence::Total => format!(
                "no answer to {method} from {flow}; the P-CSCF is down, or no longer knows this registration"
            ),
        }
    }
}

fn of_register(step: Step, response: &Response, agent: &Agent) -> Option<String> {
    let settings = &agent.settings;
    let (domain, private) = (&settings.identities.domain, settings.identities.username());
    let lacks_sec_agree = response.headers.has_token(UNSUPPORTED, "sec-agree");
    Some(match (response.status().as_u16(), step, &settings.credentials) {
        (305, ..) => "the P-CSCF takes no registration now, so another is needed".into(),
        (403 | 404, Step::Registration, _) if !agent.bindings.is_empty() => {
            "the additional identity is not one of this subscriber's, or is barred".into()
        }
        (407, ..) => "a proxy challenges the REGISTER itself, which no node of IMS does".into(),
        (403, Step::Authentication, Credentials::Sim(_)) => {
            "the network has refused the SIM's response, although the SIM accepted its challenge; the identity may be barred, or not this SIM's".into()
        }
        (403, Step::Authentication, _) => {
            "the network has refused the response; the password is probably wrong, or the username needs or must not have its @domain".into()
        }
        (403, Step::Registration, Credentials::Address) => {
            format!("{private} is unknown in {domain}, or is not provisioned with this address")
        }
        (403, Step::Registration, Credentials::Line) => {
            format!("{private} is unknown in {domain}, or is not provisioned with this line")
        }
        (403 | 404 | 604, Step::Registration, _) => format!(
            "the subscriber is unknown, or the network does not serve {domain}; check the identity, the domain and the length of its MNC"
        ),
        (420, ..) if lacks_sec_agree => {
            "the P-CSCF does not do sec-agree with what is offered; switch IPsec or TLS on there, or register without security".into()
        }
        (421 | 494, ..) if matches!(settings.security, Security::None | Security::Tls) => {
            "the P-CSCF demands a security agreement; register with IPsec".into()
        }
        (421 | 494, Step::Registration, _) => {
            "the P-CSCF accepts none of the mechanisms or algorithms that are offered".into()
        }
        (494, ..) => "the P-CSCF finds Security-Verify or Security-Client changed on the way".into(),
        (423, ..) => "the registrar finds the expiry too brief, but names no longer one that it takes".into(),
        (480, ..) => "the HSS does not answer, or no S-CSCF is available".into(),
        (408 | 504, ..) => "the P-CSCF gets no answer from the I-CSCF, the S-CSCF or the HSS".into(),
        (481, Step::Deregistration, _) => "the registrar no longer knows this contact".into(),
        (600, ..) => "no S-CSCF has the capabilities that the subscriber needs, or none can reach the HSS".into(),
        _ => return None,
    })
}

fn of_request(step: Step, response: &Response) -> Option<&'static str> {
    Some(match response.status().as_u16() {
        403 | 404 | 405 | 489 | 501 if step == Step::Subscription => {
            "the network does not offer the reg event, so it cannot tell of changes to the registration"
        }
        401 | 407 => "the network challenges the request, and does not accept the answer",
        403 => {
            "the network or the other party does not allow it; the identity may be barred, or no longer registered"
        }
        404 | 410 | 484 | 604 => "the network knows no such user or number",
        408 | 504 => "the other party, or a node on the way to it, does not answer",
        415 => "the other party does not take this type of content",
        430 | 480 => "the other party is not registered, cannot be reached or did not answer",
        481 => "the other party no longer knows the dialog",
        486 | 600 => "the other party is busy",
        487 => "the request was cancelled",
        488 | 606 => "the other party or the network does not accept G.711 over plain RTP",
        580 => "the resources for the media could not be reserved",
        603 => "the other party has declined",
        _ => return None,
    })
}

fn of_any(response: &Response) -> String {
    match response.status().as_u16() {
        300..400 => "the request is redirected, and a UE does not follow that by itself".into(),
        400 => "a node finds the request malformed".into(),
        405 | 501 => "the receiver does not implement the method".into(),
        413 | 513 => "the request is too large for a node".into(),
        416 => "a node does not route this kind of URI".into(),
        420 => format!(
            "a node lacks an extension that the request requires: {}",
            excerpt(response.headers.get(UNSUPPORTED).unwrap_or("it does not say which"))
        ),
        482 | 483 => "the request goes round in a loop; check the routes of the network".into(),
        503 => "the network is overloaded, or a node is out of service".into(),
        500..600 => "a node has met a fault of its own; its log should say which".into(),
        _ => "the request is refused; the log of the network should say why".into(),
    }
}
