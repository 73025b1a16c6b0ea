//! TS 24.229 §5.2.2.1 and §5.2.2.3: a REGISTER and its response.

use std::time::Duration;

use ims_types::header::{P_ASSOCIATED_URI, P_CHARGING_VECTOR, P_VISITED_NETWORK_ID};
use ims_types::{
    ChargingVector, IntegrityProtected, Profile, ProfileEntry, PublicUserIdentity, Registrant,
    Rejection, Timestamp, UserIdentities,
};
use registrar::REG_AWAIT_AUTH;
use sip_core::header::{
    AUTHORIZATION, AuthParams, CONTACT, Headers, NameAddr, PATH, PROXY_REQUIRE, REQUIRE, ROUTE,
    SERVICE_ROUTE, UNSUPPORTED, WWW_AUTHENTICATE, delta_seconds,
};
use sip_core::{Request, Response, StatusCode, UriBuf};
use smallvec::SmallVec;

use super::PCscf;
use super::association::{Association, Contact};
use super::screening::{self, SEC_AGREE};
use super::token::{FlowId, Token};
use crate::proxy::{Arrival, Hop, Hunt, Next, Outcome};

const CLAUSE: &str = "TS 24.229 §5.2.2.1";
/// Both leave an I-CSCF time for its own search, and end before the UE's timer F.
const PATIENCE: Duration = Duration::from_secs(8);
const LAST_PATIENCE: Duration = Duration::from_secs(22);
const MAX_FORMER_IDS: usize = 3;
const MAX_CONTACTS: usize = 32;

/// What is kept of a REGISTER until its response comes.
struct Attempt {
    id: FlowId,
    arrival: Arrival,
    user: UserIdentities,
    /// The contacts that it adds or refreshes.
    contacts: SmallVec<[Contact; 1]>,
    requires_sec_agree: bool,
    sent_at: Timestamp,
}

impl PCscf {
    pub(super) async fn register(
        &self,
        mut request: Box<Request>,
        arrival: &Arrival,
        hop: &Hop<'_>,
    ) -> Outcome {
        self.rate_limit.check(arrival.flow.remote.ip(), hop.now())?;
        hop.admit();
        let attempt = self.mark(&mut request.headers, arrival, hop)?;
        let headers = &mut request.headers;
        screening::from_ue(headers);
        headers.remove(ROUTE);
        headers.append(
            PATH,
            format_args!("<sip:{}@{};lr;ob>", Token::Terminating(attempt.id), self.authority),
        );
        if !headers.has_token(REQUIRE, "path") {
            headers.append(REQUIRE, "path");
        }
        headers.append(P_VISITED_NETWORK_ID, &self.network);
        headers.append(
            P_CHARGING_VECTOR,
            ChargingVector::new(&ChargingVector::new_icid(), &self.network),
        );

        let Some(response) = self.send_home(request, hop).await? else { return Ok(None) };
        match response.status() {
            StatusCode::UNAUTHORIZED => self.note_challenge(&attempt, &response, hop.now())?,
            status if status.is_success() => {
                self.associate(attempt, &response.headers, hop.now()).await?
            }
            _ => {}
        }
        Ok(Some(response))
    }

    /// Reads who registers, and replaces their `integrity-protected` with ours.
    fn mark(
        &self,
        headers: &mut Headers,
        arrival: &Arrival,
        hop: &Hop<'_>,
    ) -> Result<Attempt, Rejection> {
        let Registrant { user, credentials, .. } = Registrant::of(headers, &hop.proxy.domain)?;
        let id = FlowId::new(&hop.proxy.signer, arrival.flow, &user.public);
        let marked = credentials.map(|mut credentials| {
            credentials.remove(IntegrityProtected::NAME);
            if let Some(mark) = self.protection(id, &user, &credentials, hop.now()) {
                credentials.push(IntegrityProtected::NAME, mark.quoted());
            }
            credentials.to_string()
        });
        // Only the credentials that we judged go on, so the S-CSCF cannot read others.
        let is_harmless = |line: &&str| {
            !AuthParams::is_digest(line)
                && !line.to_ascii_lowercase().contains(IntegrityProtected::NAME)
        };
        let lines: Vec<_> = marked
            .into_iter()
            .chain(headers.lines(AUTHORIZATION).filter(is_harmless).map(str::to_owned))
            .collect();
        headers.set_lines(AUTHORIZATION, lines);

        let contacts = listed(headers)
            .filter(|(_, expires)| *expires != Some(0))
            .map(|(contact, _)| contact)
            .take(MAX_CONTACTS)
            .collect();
        let requires_sec_agree =
            [REQUIRE, PROXY_REQUIRE].into_iter().any(|name| headers.has_token(name, SEC_AGREE));
        Ok(Attempt {
            id,
            arrival: *arrival,
            user,
            contacts,
            requires_sec_agree,
            sent_at: hop.now(),
        })
    }

    fn protection(
        &self,
        id: FlowId,
        user: &UserIdentities,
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
        let is_associated = self
            .associations
            .get(id, now)
            .is_some_and(|known| known.id == id && known.private == user.private);
        if is_associated {
            Some(IntegrityProtected::IpAssocYes)
        } else {
            has_response.then_some(IntegrityProtected::IpAssocPending)
        }
    }

    /// Tries each entry point of the home network: the next after silence, 3xx or 480.
    async fn send_home(&self, request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        let by_dns;
        let nodes = if self.home.is_empty() {
            // Anything else would relay a stranger's REGISTER to a server of their choice.
            crate::i_cscf::require_home_domain(&request, hop)?;
            by_dns = [format!("sip:{}", hop.proxy.domain).parse::<UriBuf>()?];
            &by_dns[..]
        } else {
            &self.home
        };
        let goes_on = |status: StatusCode| {
            status.class() == 3 || status == StatusCode::TEMPORARILY_UNAVAILABLE
        };
        let hunt = Hunt { nodes, patience: PATIENCE, last_patience: Some(LAST_PATIENCE), goes_on };
        let none_left = || {
            Rejection::new(
                StatusCode::SERVER_TIMEOUT,
                CLAUSE,
                "no entry point of the home network takes the REGISTER",
            )
        };
        match hop.forward(request, Next::Hunt(&hunt), screening::response_to_ue).await {
            Ok(Some(response)) if goes_on(response.status()) => {
                Err(none_left().because(format_args!("the last answered {}", response.status())))
            }
            outcome => outcome.map_err(|silence| none_left().because(silence)),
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

    /// Makes our associations agree with a 200, which lists all that the identity has registered.
    async fn associate(
        &self,
        attempt: Attempt,
        accepted: &Headers,
        now: Timestamp,
    ) -> Result<(), Rejection> {
        let listed: SmallVec<[_; 1]> = listed(accepted)
            .filter_map(|(contact, expires)| Some((contact, expires.filter(|&e| e > 0)?)))
            .collect();
        let expiry = |contact: &Contact| {
            listed.iter().find(|(known, _)| known.is(contact)).map(|&(_, expires)| expires)
        };
        let Attempt { id, arrival, user, mut contacts, sent_at, .. } = attempt;
        contacts.retain(|contact| expiry(contact).is_some());

        let turn = self.associations.turn().await;
        let is_ended = |known: &Association| {
            let lives = |contact| {
                expiry(contact).is_some() && !contacts.iter().any(|taken| taken.is(contact))
            };
            known.private == user.private
                && known.confirmed_at <= sent_at
                && !known.contacts.iter().any(lives)
        };
        let mut former_ids = Vec::new();
        for known in self.associations.of_identity(&user.public, now) {
            let is_renewed = known.id == id && !contacts.is_empty();
            if is_renewed || is_ended(&known) {
                former_ids.extend(
                    known.ids().filter(|&former| former != id && known.private == user.private),
                );
                if !is_renewed {
                    turn.remove(&known).await;
                }
            }
        }
        former_ids.truncate(MAX_FORMER_IDS);

        let Some(expires) = contacts.iter().filter_map(expiry).max() else { return Ok(()) };
        let association = Association {
            id,
            former_ids,
            arrival,
            profile: associated_identities(accepted, &user.public),
            private: user.private,
            registered: user.public,
            service_route: accepted.values(SERVICE_ROUTE).collect::<Vec<_>>().join(", ").into(),
            contacts,
            confirmed_at: now,
            expires_at: now.after_seconds(expires),
        };
        Ok(turn.put(association).await?)
    }
}

fn is_aka(params: &AuthParams<'_>) -> bool {
    params
        .get("algorithm")
        .is_some_and(|name| name.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("AKA")))
}

/// Each contact with its expiry, if the message states one.
fn listed(headers: &Headers) -> impl Iterator<Item = (Contact, Option<u32>)> {
    let common = headers.expires().ok().flatten();
    headers.addresses(CONTACT).flatten().map(move |contact| {
        (
            Contact::of(&contact),
            contact.params.text("expires").map_or(common, |text| delta_seconds(&text)),
        )
    })
}

/// A registrar that sends no P-Associated-URI has registered just the identity in To.
fn associated_identities(accepted: &Headers, registered: &PublicUserIdentity) -> Profile {
    let entry = |address: NameAddr<'_>| {
        let mut entry = ProfileEntry::new(PublicUserIdentity::of(address.uri)?);
        entry.display_name = address.display_name().map(Into::into);
        Some(entry)
    };
    let mut identities: Vec<_> =
        accepted.addresses(P_ASSOCIATED_URI).flatten().filter_map(entry).collect();
    if identities.is_empty() {
        identities.push(ProfileEntry::new(registered.clone()));
    }
    identities.shrink_to_fit();
    Profile::new(identities)
}
