//! Call transfer with REFER (RFC 3515, RFC 5589), as either party.

use percent_encoding::percent_decode_str;
use sip_core::header::{
    CONTENT_TYPE, EVENT, REFER_TO, REFERRED_BY, REPLACES, REQUIRE, SUBSCRIPTION_STATE,
};
use sip_core::{Method, Request, StatusCode, UriBuf};

use super::{Call, Phase};
use crate::agent::{Agent, Incoming, Outcome, Owner};
use crate::failure::excerpt;
use crate::{Event, Failure, Party, Step, Target};

/// What the other party has asked us to do.
pub(super) struct Referral {
    /// The CSeq of the REFER, which names its subscription.
    id: u32,
    target: UriBuf,
    referred_by: Option<String>,
    replaces: Option<String>,
    is_followed: bool,
}

impl Call {
    /// Asks the other party to call `target`.
    pub(crate) fn refer(&mut self, target: &UriBuf, agent: &mut Agent) -> Result<(), Failure> {
        if self.deadline.is_some() {
            return Err(Failure::new(
                Step::Transfer,
                "the call is not up, or is being transferred",
            ));
        }
        let mut refer = self.request(Method::REFER, Step::Transfer)?;
        self.persona.sign(&mut refer.headers);
        refer.headers.append(REFER_TO, format_args!("<{target}>"));
        if let Some((identity, _)) =
            self.persona.identity.as_ref().filter(|_| !self.persona.is_private())
        {
            refer.headers.append(REFERRED_BY, format_args!("<{identity}>"));
        }
        agent.send(refer, Owner::Call(self.id));
        self.deadline = agent.now.checked_add(agent.settings.ring_time);
        Ok(())
    }

    pub(super) fn take_refer_answer(&mut self, outcome: &Outcome, agent: &mut Agent) {
        if outcome.success().is_none() {
            self.fail_transfer(agent.diagnose(Step::Transfer, outcome), agent);
        }
    }

    pub(super) fn fail_transfer(&mut self, failure: Failure, agent: &mut Agent) {
        if self.deadline.take().is_some() {
            agent.tell(Event::Refused(self.id, failure));
        }
    }

    /// The other party tells how its call fares.
    pub(super) fn take_notify(&mut self, notify: &Incoming, agent: &mut Agent) {
        let Request { headers, body, .. } = &notify.request;
        if !headers.word(EVENT).is_some_and(|(package, _)| package.eq_ignore_ascii_case("refer")) {
            return agent.answer(notify, StatusCode::BAD_EVENT);
        }
        if !matches!(self.phase, Phase::Confirmed) || self.deadline.is_none() {
            return agent.refuse(
                notify,
                StatusCode::CALL_DOES_NOT_EXIST,
                "no REFER awaits its outcome",
            );
        }
        agent.answer(notify, StatusCode::OK);
        let fragment = String::from_utf8_lossy(body);
        let line = fragment
            .lines()
            .next()
            .and_then(|line| line.strip_prefix("SIP/2.0 "))
            .unwrap_or_default();
        let status = line.get(..3).and_then(|code| StatusCode::new(code.parse().ok()?));
        let is_last = headers
            .word(SUBSCRIPTION_STATE)
            .is_some_and(|(state, _)| state.eq_ignore_ascii_case("terminated"));
        let cause = match status {
            Some(status) if status.is_success() => {
                agent.tell(Event::Transferred(self.id));
                return self.hang_up(Ok(Party::Local), agent);
            }
            Some(status) if status.is_final() => {
                format!("the other party's call has got {}", excerpt(line))
            }
            _ if is_last => "the other party does not tell how its call has ended".into(),
            _ => return,
        };
        self.fail_transfer(Failure::new(Step::Transfer, cause), agent);
    }

    pub(super) fn take_refer(&mut self, refer: &Incoming, agent: &mut Agent) {
        let headers = &refer.request.headers;
        let targets: Vec<_> = headers.addresses(REFER_TO).collect();
        let [Ok(target)] = targets[..] else {
            return agent.refuse(
                refer,
                StatusCode::BAD_REQUEST,
                "a REFER needs exactly one Refer-To",
            );
        };
        let uri = agent.settings.identities.uri_of(target.uri.without_headers().as_str());
        // Nobody else is to make an emergency call in our name, or any request but an INVITE.
        let is_call = |uri: &UriBuf| {
            agent.settings.emergency_service(uri.as_uri()).is_none()
                && uri.as_uri().params().get("method").is_none_or(|method| method == "INVITE")
        };
        let Some(uri) = uri.filter(is_call).filter(|_| matches!(self.phase, Phase::Confirmed))
        else {
            return agent.refuse(
                refer,
                StatusCode::FORBIDDEN,
                "only a call that is up is transferred, and only to a user",
            );
        };
        if !agent.settings.follows_transfers {
            return agent.refuse(refer, StatusCode::DECLINE, "this UE is not to be transferred");
        }
        if self.referral.as_ref().is_some_and(|referral| referral.is_followed) {
            return agent.answer(refer, StatusCode::REQUEST_PENDING);
        }
        let embedded =
            target.uri.as_str()[target.uri.without_headers().as_str().len()..].split(['?', '&']);
        let replaces = embedded
            .filter_map(|header| header.split_once('='))
            .find(|(name, _)| name.eq_ignore_ascii_case("Replaces"));
        self.referral = Some(Referral {
            id: refer.cseq(),
            target: uri.clone(),
            referred_by: headers.get(REFERRED_BY).map(Into::into),
            replaces: replaces.map(|(_, value)| {
                percent_decode_str(value).decode_utf8_lossy().replace(char::is_control, "")
            }),
            is_followed: false,
        });
        let mut accepted = refer.response(StatusCode::ACCEPTED);
        self.persona.sign(&mut accepted.headers);
        agent.respond(refer, accepted);
        self.report(StatusCode::TRYING, agent);
        agent.tell(Event::Referred(self.id, uri));
    }

    /// Whom we have been asked to call.
    pub(crate) fn referred_target(&self) -> Option<Target> {
        let referral = self.referral.as_ref().filter(|referral| !referral.is_followed)?;
        Some(Target {
            address: referral.target.to_string(),
            identity: self.persona.identity.as_ref().map(|(identity, _)| identity.to_string()),
            is_private: self.persona.is_private(),
        })
    }

    /// Gives the INVITE that follows the referral what the REFER has for it.
    pub(crate) fn follow_with(&mut self, invite: &mut Request) {
        let Some(referral) = &mut self.referral else { return };
        referral.is_followed = true;
        invite.headers.set_lines(REFERRED_BY, &referral.referred_by);
        if let Some(replaces) = &referral.replaces {
            invite.headers.append(REPLACES, replaces);
            invite.headers.append(REQUIRE, "replaces");
        }
    }

    /// Tells the other party how the call that it has asked for stands.
    pub(crate) fn report(&mut self, status: StatusCode, agent: &mut Agent) {
        let Some(id) = self.referral.as_ref().map(|referral| referral.id) else { return };
        self.referral.take_if(|_| status.is_final());
        let Ok(mut notify) = self.request(Method::NOTIFY, Step::Transfer) else { return };
        let headers = &mut notify.headers;
        self.persona.sign(headers);
        headers.append(EVENT, format_args!("refer;id={id}"));
        match status.is_final() {
            true => headers.append(SUBSCRIPTION_STATE, "terminated;reason=noresource"),
            false => {
                let seconds = agent
                    .settings
                    .ring_time
                    .saturating_add(agent.settings.timers.timeout())
                    .as_secs();
                headers.append(SUBSCRIPTION_STATE, format_args!("active;expires={seconds}"));
            }
        }
        headers.append(CONTENT_TYPE, "message/sipfrag;version=2.0");
        notify.body = format!("SIP/2.0 {status} {}\r\n", status.reason()).into();
        agent.send(notify, Owner::Call(self.id));
    }
}
