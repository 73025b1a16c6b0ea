//! TS 24.229 §5.2.2.1 and §5.2.2.3: a REGISTER, on its way to the home network and back.

use std::time::Duration;

use ims_types::header::{P_CHARGING_VECTOR, P_VISITED_NETWORK_ID};
use ims_types::{
    ChargingVector, IntegrityProtected, PrivateUserIdentity, PublicUserIdentity, Registrant,
    Rejection, Timestamp, UserIdentities,
};
use registrar::{REG_AWAIT_AUTH, Scheme};
use sip_core::header::{
    AUTHORIZATION, AuthParams, FLOW_TIMER, Headers, PATH, PROXY_REQUIRE, REQUIRE, ROUTE,
    UNSUPPORTED, VIA, WWW_AUTHENTICATE,
};
use sip_core::{Request, Response, StatusCode, UriBuf};
use smallvec::SmallVec;

use super::PCscf;
use super::association::{Association, State};
use super::contact::Contact;
use super::screening::{self, SEC_AGREE};
use super::token::{FlowId, Token};
use crate::proxy::{Arrival, Hop, Hunt, Next, Outcome};

const CLAUSE: &str = "TS 24.229 §5.2.2.1";
/// The search ends before the UE's timer F, so that the 504 still finds its transaction.
const LONGEST_SEARCH: Duration = Duration::from_secs(30);
const LAST_PATIENCE: Duration = Duration::from_secs(20);
const MAX_CONTACTS: usize = 32;

/// What is kept of a REGISTER until its response comes.
pub(super) struct Attempt {
    pub(super) id: FlowId,
    pub(super) arrival: Arrival,
    pub(super) private: PrivateUserIdentity,
    pub(super) public: PublicUserIdentity,
    /// The contacts that it adds or refreshes.
    pub(super) contacts: SmallVec<[Contact; 1]>,
    pub(super) scheme: Scheme,
    requires_sec_agree: bool,
    pub(super) sent_at: Timestamp,
}

impl PCscf {
    pub(super) async fn register(
        &self,
        mut request: Box<Request>,
        arrival: &Arrival,
        hop: &Hop<'_>,
    ) -> Outcome {
        self.rate_limit.check(arrival.flow.remote.ip(), request.size(), hop.now())?;
        hop.admit();
        let attempt = self.mark(&mut request.headers, arrival, hop)?;
        if self.sheds_registrations && !attempt.contacts.is_empty() {
            return Err(Rejection::new(
                StatusCode::USE_PROXY,
                "TS 24.229 §5.2.2.7",
                "this P-CSCF takes no registrations; use another",
            ));
        }
        self.add_own_headers(&mut request.headers, attempt.id);

        let outcome = self.send_home(request, hop).await;
        let status = outcome
            .as_ref()
            .map_or_else(Rejection::status, |response| response.as_ref().map(Response::status));
        if matches!(status, Some(StatusCode::SERVER_INTERNAL_ERROR | StatusCode::SERVER_TIMEOUT)) {
            self.doubt(attempt.id, hop.now()).await;
        }
        let Some(mut response) = outcome? else { return Ok(None) };
        if response.status() == StatusCode::UNAUTHORIZED {
            self.note_challenge(&attempt, &response, hop.now())?;
        } else if response.status().is_success() {
            let id = attempt.id;
            if self.associate(attempt, &response.headers, hop.now()).await? {
                self.watch(id, hop.proxy).await?;
            }
            // RFC 5626 §5.4: it is the edge that knows how often its flow needs a keep-alive.
            if response.headers.has_token(REQUIRE, "outbound") {
                response.headers.set_lines(FLOW_TIMER, arrival.keep_alive());
            }
        }
        screening::response_to_ue(&mut response);
        Ok(Some(response))
    }

    /// Reads who registers, and replaces their `integrity-protected` with ours.
    fn mark(
        &self,
        headers: &mut Headers,
        arrival: &Arrival,
        hop: &Hop<'_>,
    ) -> Result<Attempt, Rejection> {
        let (domain, now) = (&hop.proxy.domain, hop.now());
        let Registrant { user, credentials, .. } = Registrant::of(headers, domain)?;
        let id = self.flow_id(&user, arrival, hop);
        let derived = || {
            PrivateUserIdentity::new(
                user.public.as_str().split_once(':').map_or("", |(_, rest)| rest),
                domain,
            )
        };
        let private = user
            .private
            .or_else(|| Some(self.associations.get(id, now)?.private.clone()))
            .or_else(derived)
            .ok_or(sip_core::ParseError::Invalid(sip_core::header::TO))?;

        let mark = credentials
            .as_ref()
            .and_then(|credentials| self.protection(id, &private, credentials, now));
        let marked = credentials.map(|mut credentials| {
            credentials.remove(IntegrityProtected::NAME);
            credentials.remove(IntegrityProtected::FORMER_NAME);
            if let Some(mark) = mark {
                credentials.push(IntegrityProtected::NAME, mark.quoted());
            }
            credentials.to_string()
        });
        // Only the credentials that we judged go on, so the S-CSCF cannot read others.
        let is_harmless = |line: &&str| {
            !AuthParams::is_digest(line) && !line.to_ascii_lowercase().contains("integrity-")
        };
        let lines: SmallVec<[_; 1]> = marked
            .into_iter()
            .chain(headers.lines(AUTHORIZATION).filter(is_harmless).map(str::to_owned))
            .collect();
        headers.set_lines(AUTHORIZATION, lines);

        Ok(Attempt {
            id,
            arrival: *arrival,
            private,
            public: user.public,
            contacts: Contact::all_in(headers, now)
                .filter(|contact| contact.expires_at != Some(now))
                .take(MAX_CONTACTS)
                .collect(),
            scheme: if mark == Some(IntegrityProtected::Yes) {
                Scheme::Aka
            } else {
                Scheme::Digest
            },
            requires_sec_agree: [REQUIRE, PROXY_REQUIRE]
                .into_iter()
                .any(|name| headers.has_token(name, SEC_AGREE)),
            sent_at: now,
        })
    }

    /// A refresh keeps its Path, under whichever alias it comes. Those who share an identity and
    /// a flow each get their own.
    fn flow_id(&self, user: &UserIdentities, arrival: &Arrival, hop: &Hop<'_>) -> FlowId {
        let is_theirs =
            |known: &Association| user.private.as_ref().is_none_or(|own| *own == known.private);
        let mut of_identity = self.associations.of_identity(&user.public, hop.now());
        if let Some(known) =
            of_identity.find(|known| known.arrival.flow == arrival.flow && is_theirs(known))
        {
            return known.id;
        }
        let id = FlowId::new(&hop.proxy.signer, arrival.flow, &user.public);
        match (self.associations.of_dialog(id), &user.private) {
            (Some(known), Some(private)) if !is_theirs(&known) => {
                id.of_sharer(&hop.proxy.signer, private)
            }
            _ => id,
        }
    }

    fn protection(
        &self,
        id: FlowId,
        private: &PrivateUserIdentity,
        credentials: &AuthParams<'_>,
        now: Timestamp,
    ) -> Option<IntegrityProtected> {
        let has_response = credentials.get("response").is_some();
        // Without IPsec, the one answer from the address and port that were challenged stands in
        // for the temporary security association.
        let is_challenged = self
            .aka_challenges
            .with(&id, now, |nonce| credentials.get("nonce").as_deref() == Some(&**nonce));
        if is_challenged == Some(true) && self.aka_challenges.take(&id, now).is_some() {
            return Some(if has_response {
                IntegrityProtected::Yes
            } else {
                IntegrityProtected::No
            });
        }
        if is_aka(credentials) {
            return Some(IntegrityProtected::No);
        }
        let is_its_own = |known: &Association| {
            known.id == id && known.private == *private && known.scheme == Scheme::Digest
        };
        match self.associations.get(id, now).filter(|known| is_its_own(known)) {
            Some(known) => {
                (known.state == State::Registered).then_some(IntegrityProtected::IpAssocYes)
            }
            None => has_response.then_some(IntegrityProtected::IpAssocPending),
        }
    }

    fn add_own_headers(&self, headers: &mut Headers, id: FlowId) {
        screening::from_ue(headers);
        headers.remove(ROUTE);
        // RFC 5626 §5.1: only the first hop can vouch for a flow.
        let outbound = if headers.values(VIA).nth(1).is_none() { ";ob" } else { "" };
        headers.append(
            PATH,
            format_args!("<sip:{}@{};lr{outbound}>", Token::Terminating(id), self.authority),
        );
        if !headers.has_token(REQUIRE, "path") {
            headers.append(REQUIRE, "path");
        }
        headers.append(P_VISITED_NETWORK_ID, &self.network);
        headers.append(
            P_CHARGING_VECTOR,
            ChargingVector::new(&ChargingVector::new_icid(), &self.network),
        );
    }

    /// Tries each exit or entry point: the next after silence, 3xx or 480.
    async fn send_home(&self, request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        if self.finds_home_by_dns {
            // Anything else would relay a stranger's REGISTER to a server of their choice.
            crate::i_cscf::require_home_domain(&request, hop)?;
        }
        let hunt = Self::hunt(&self.way_home);
        let none_left = || {
            Rejection::new(
                StatusCode::SERVER_TIMEOUT,
                CLAUSE,
                "no entry point of the home network takes the REGISTER",
            )
        };
        let search = hop.forward(request, Next::Hunt(&hunt), |_| {});
        match tokio::time::timeout(LONGEST_SEARCH, search)
            .await
            .map_err(|_| none_left().because("time is up"))?
        {
            Ok(Some(response))
                if (hunt.goes_on)(response.status())
                    || response.status() == StatusCode::REQUEST_TIMEOUT =>
            {
                Err(none_left().because(format_args!("the last answered {}", response.status())))
            }
            outcome => outcome.map_err(|silence| none_left().because(silence)),
        }
    }

    pub(super) fn hunt(nodes: &[UriBuf]) -> Hunt<'_> {
        let goes_on = |status: StatusCode| {
            status.class() == 3 || status == StatusCode::TEMPORARILY_UNAVAILABLE
        };
        Hunt { nodes, last_patience: Some(LAST_PATIENCE), goes_on }
    }

    async fn doubt(&self, id: FlowId, now: Timestamp) {
        let turn = self.associations.turn().await;
        if let Some(known) = self.associations.get(id, now) {
            turn.put_in_memory(Association { state: State::Doubted, ..Association::clone(&known) });
        }
    }

    fn note_challenge(
        &self,
        attempt: &Attempt,
        response: &Response,
        now: Timestamp,
    ) -> Result<(), Rejection> {
        let mut challenges = response.headers.lines(WWW_AUTHENTICATE).filter_map(AuthParams::parse);
        let Some(nonce) = challenges.find(is_aka).and_then(|challenge| challenge.get("nonce"))
        else {
            return Ok(());
        };
        if !self.aka_without_ipsec {
            let refusal = |status| {
                Rejection::new(
                    status,
                    "TS 24.229 §5.2.2.2",
                    "IMS AKA needs IPsec, and `aka_without_ipsec` is not set",
                )
                .telling("IMS AKA needs a security association")
            };
            return Err(if attempt.requires_sec_agree {
                refusal(StatusCode::BAD_EXTENSION).with(UNSUPPORTED, SEC_AGREE)
            } else {
                refusal(StatusCode::EXTENSION_REQUIRED).with(REQUIRE, SEC_AGREE)
            });
        }
        self.aka_challenges.insert(attempt.id, nonce.into(), now + REG_AWAIT_AUTH);
        Ok(())
    }
}

fn is_aka(params: &AuthParams<'_>) -> bool {
    params
        .get("algorithm")
        .is_some_and(|name| name.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("AKA")))
}
