//! TS 24.229 §5.2.2.1: a REGISTER, on its way to the home network and back.

use std::time::Duration;

use ims_types::header::{
    FEATURE_CAPS, P_ACCESS_NETWORK_INFO, P_CHARGING_VECTOR, P_VISITED_NETWORK_ID,
};
use ims_types::{
    ChargingVector, IntegrityProtected, PrivateUserIdentity, PublicUserIdentity, Rejection,
    Timestamp,
};
use sip_core::header::{
    AUTHORIZATION, AuthParams, CONTACT, FLOW_TIMER, Headers, PATH, REQUIRE, ROUTE, VIA,
};
use sip_core::{Request, Response, StatusCode, Uri, UriBuf};
use smallvec::SmallVec;

use super::association::{Association, State};
use super::contact::Contact;
use super::mechanism::{Choice, Claim, Credentials, Mechanism};
use super::token::FlowId;
use super::{PCscf, screening};
use crate::proxy::{Arrival, Hop, Hunt, Next, Outcome, boxed};
use crate::routes::Routes;

const CLAUSE: &str = "TS 24.229 §5.2.2.1";
/// The search ends before the UE's timer F, so that the 504 still finds its transaction.
const LONGEST_SEARCH: Duration = Duration::from_secs(30);

const MAX_CONTACTS: usize = 32;

/// What is kept of a REGISTER until its response comes.
pub(super) struct Attempt {
    pub(super) id: FlowId,
    pub(super) arrival: Arrival,
    pub(super) private: PrivateUserIdentity,
    pub(super) public: PublicUserIdentity,
    /// The contacts that it adds or refreshes.
    pub(super) contacts: SmallVec<[Contact; 1]>,
    pub(super) choice: Choice,
    pub(super) sent_at: Timestamp,
    has_response: bool,
}

impl PCscf {
    pub(super) async fn register(
        &self,
        mut request: Box<Request>,
        arrival: &Arrival,
        hop: &Hop<'_>,
    ) -> Outcome {
        // Anybody can write that, so a closer look would keep nobody out.
        let is_emergency = request.headers.get(CONTACT).is_some_and(|own| own.contains(";sos"));
        let (limit, ue) = (
            if is_emergency { &self.strangers } else { &self.rate_limit },
            arrival.protection.ue(),
        );
        limit.check(arrival.flow.remote.ip(), ue.map(|ue| ue.0), request.size(), hop.now())?;
        hop.admit();
        let attempt = self.mark(&mut request.headers, arrival, hop)?;
        if self.sheds_registrations && !attempt.contacts.is_empty() {
            return Err(Rejection::new(
                StatusCode::USE_PROXY,
                "TS 24.229 §5.2.2.7",
                "this P-CSCF takes no registrations; use another",
            ));
        }
        self.add_own_headers(&mut request.headers, &attempt);

        let mut guess = None;
        if self.may_be_guess(&attempt, hop.now()) {
            guess = Some(self.guessing.turn(arrival.flow.remote, &attempt.private, hop).await?);
        }
        let outcome = self.send_home(request, hop).await;
        if let Some(guess) = guess {
            guess.settle(outcome.iter().flatten().next(), hop.now());
        }
        let status = outcome
            .as_ref()
            .map_or_else(Rejection::status, |response| response.as_ref().map(Response::status));
        if matches!(status, Some(StatusCode::SERVER_INTERNAL_ERROR | StatusCode::SERVER_TIMEOUT)) {
            self.doubt(attempt.id, hop.now()).await;
        }
        if let (Mechanism::Ipsec(step), Some(ipsec)) = (&attempt.choice.mechanism, &self.ipsec) {
            ipsec.answered(step, status, hop.now());
        }
        match outcome? {
            Some(response) if response.status() == StatusCode::UNAUTHORIZED => {
                self.challenged(&attempt, response, hop)
            }
            Some(response) if response.status().is_success() => {
                boxed(|| self.accepted(attempt, response, hop)).await
            }
            mut other => {
                other.iter_mut().for_each(screening::response_to_ue);
                Ok(other)
            }
        }
    }

    /// Whether a REGISTER answers a challenge, from a flow on which its user has not proved itself.
    fn may_be_guess(&self, attempt: &Attempt, now: Timestamp) -> bool {
        attempt.arrival.protection.ue().is_none()
            && attempt.has_response
            && !self.associations.get(attempt.id, now).is_some_and(|known| {
                known.private == attempt.private && known.is_on(&attempt.arrival)
            })
    }

    async fn accepted(&self, attempt: Attempt, mut response: Response, hop: &Hop<'_>) -> Outcome {
        let (id, arrival) = (attempt.id, attempt.arrival);
        let expires_at = self.associate(attempt, &response.headers, hop.now()).await?;
        if let Some(ipsec) = &self.ipsec {
            ipsec.accepted(&arrival, expires_at.unwrap_or(hop.now()), hop.now()).await?;
        }
        if expires_at.is_some() {
            self.watch(id, hop.proxy).await?;
        }
        // RFC 5626 §5.4: it is the edge that knows how often its flow needs a keep-alive.
        if response.headers.has_token(REQUIRE, "outbound") {
            response.headers.set_lines(FLOW_TIMER, arrival.keep_alive());
        }
        response.headers.retain_values(FEATURE_CAPS, |caps| !caps.contains(screening::THIG_PATH));
        screening::response_to_ue(&mut response);
        Ok(Some(response))
    }

    /// Reads who registers and how, and replaces their `integrity-protected` with ours.
    fn mark(
        &self,
        headers: &mut Headers,
        arrival: &Arrival,
        hop: &Hop<'_>,
    ) -> Result<Attempt, Rejection> {
        let now = hop.now();
        let additions =
            Contact::all_in(headers, now).filter(|contact| contact.expires_at != Some(now));
        let contacts: SmallVec<_> = additions.take(MAX_CONTACTS).collect();
        let claim = self.claim(headers, &contacts, arrival, hop)?;
        let choice = self.choose(&claim, hop)?;
        let has_response = claim.has("response");
        let Claim { id, private, public, credentials, .. } = claim;

        let marked = credentials.and_then(|credentials| marked(credentials, choice.credentials));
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
            public,
            contacts,
            choice,
            sent_at: now,
            has_response,
        })
    }

    fn add_own_headers(&self, headers: &mut Headers, attempt: &Attempt) {
        screening::from_ue(headers);
        if let Some(access) = &attempt.choice.access {
            headers.append(P_ACCESS_NETWORK_INFO, access);
        }
        headers.remove(ROUTE);
        // RFC 5626 §5.1: only the first hop can vouch for a flow.
        let is_first_hop = headers.values(VIA).nth(1).is_none();
        headers.append(PATH, self.facing_core(attempt.id, is_first_hop));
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
        let (border, routes) =
            (self.border_to(request.uri.as_uri(), hop.routes()), &hop.routes().p_cscf);
        if routes.finds_home_by_dns && border.is_none() {
            // Anything else would relay a stranger's REGISTER to a server of their choice.
            crate::i_cscf::require_home_domain(&request, hop)?;
        }
        let hunt = Hunt::for_registration(border.unwrap_or(&routes.way_home));
        let search =
            tokio::time::timeout(LONGEST_SEARCH, hop.forward(request, Next::Hunt(&hunt), |_| {}));
        hunt.concluded(
            search.await.unwrap_or_else(|_| Err(Rejection::silent(CLAUSE, "time is up"))),
            CLAUSE,
        )
    }

    /// This node's IBCF, if `uri` is of a network whose users may roam here.
    pub(super) fn border_to(&self, uri: Uri<'_>, routes: &Routes) -> Option<&[UriBuf]> {
        routes.ibcf.has_roaming_with(uri).then_some(&self.border)
    }

    async fn doubt(&self, id: FlowId, now: Timestamp) {
        let turn = self.associations.turn().await;
        if let Some(known) = self.associations.get(id, now) {
            turn.put_in_memory(Association { state: State::Doubted, ..Association::clone(&known) });
        }
    }
}

fn marked(mut credentials: AuthParams<'_>, treatment: Credentials) -> Option<String> {
    credentials.remove(IntegrityProtected::NAME);
    credentials.remove(IntegrityProtected::FORMER_NAME);
    match treatment {
        Credentials::Marked(mark) => credentials.push(IntegrityProtected::NAME, mark.quoted()),
        Credentials::Unmarked => {}
        Credentials::Unanswered => {
            credentials.remove("response");
            credentials.push("response", r#""""#);
        }
        Credentials::Removed => return None,
    }
    Some(credentials.to_line())
}
