//! TS 24.229 §5.2.2.4 and TS 33.203 annex O: SIP digest with TLS, agreed on or begun at once.

use ims_types::header::SECURITY_VERIFY;
use ims_types::{IntegrityProtected, PrivateUserIdentity, Rejection, Timestamp};
use registrar::{REG_AWAIT_AUTH, Scheme};
use security_assoc::TLS_MECHANISM;
use sip_core::StatusCode;
use sip_core::digest::AkaVersion;

use super::PCscf;
use super::association::State;
use super::associations::MAX_SETS;
use super::mechanism::{Choice, Claim, Credentials, Mechanism, SecAgree};
use crate::proxy::Hop;
use crate::seal::Seal;

const CLAUSE: &str = "TS 24.229 §5.2.2.4";

/// A challenge that has told a UE to use TLS.
#[derive(Clone)]
pub(super) struct Agreement {
    /// The hash of Security-Client.
    offers: Seal,
    /// Whom it challenged, if the REGISTER said.
    private: Option<PrivateUserIdentity>,
}

impl Claim<'_> {
    /// Step 1: a REGISTER that asks for TLS, and came without.
    pub(super) fn before_tls(&self, hop: &Hop<'_>) -> Choice {
        let mechanism = Mechanism::Tls {
            offers: Some(self.offers_hash(hop)),
            is_private_named: self.is_private_named,
        };
        self.choice(mechanism, Scheme::Digest, Credentials::Unanswered)
    }
}

impl PCscf {
    /// Steps 2 and 3. Accounts that have not used sec-agree may share a session.
    pub(super) fn over_tls(&self, claim: &Claim<'_>, hop: &Hop<'_>) -> Result<Choice, Rejection> {
        let (now, forbidden) =
            (hop.now(), |reason| Rejection::new(StatusCode::FORBIDDEN, CLAUSE, reason));
        let mut bound = self.associations.of_source(claim.arrival.flow.remote, MAX_SETS, now);
        bound.extend(self.associations.of_identity(&claim.public, now));
        bound.retain(|known| known.admits(claim.arrival));
        let own = bound.iter().find(|known| known.private == claim.private);
        let agreement = self.tls_agreement(claim, now);

        let is_taken = bound.iter().any(|other| {
            other.agreed.is_some() || other.identities().any(|identity| *identity == claim.public)
        });
        let challenged = agreement.as_ref().and_then(|agreement| agreement.private.as_ref());
        if own.is_none() && is_taken && claim.is_private_named
            || challenged.is_some_and(|challenged| *challenged != claim.private)
        {
            return Err(forbidden("the private identity is not that of the TLS session"));
        }
        let mut offers =
            own.and_then(|own| own.agreed).or(agreement.map(|agreement| agreement.offers));
        let is_agreed = offers.is_some() || claim.headers.contains(SECURITY_VERIFY);
        if is_agreed && own.is_none() && !claim.has("response") {
            return Err(forbidden(
                "the REGISTER on the new TLS session does not answer the challenge",
            ));
        }
        if is_agreed {
            claim.verify(TLS_MECHANISM, offers, CLAUSE, hop)?;
        }
        if claim.sec_agree == SecAgree::Required && claim.offers.has_tls() {
            offers = Some(claim.offers_hash(hop));
        }

        let marked = Credentials::Marked;
        let (scheme, credentials) = match (self.unprotected_aka(claim, now), own) {
            _ if claim.aka() == Some(AkaVersion::V2) => {
                (Scheme::AkaOverTls, marked(IntegrityProtected::TlsConnected))
            }
            (Some(mark), _) => (Scheme::Aka, marked(mark)),
            (None, Some(own)) if own.state == State::Registered => {
                (Scheme::DigestOverTls, marked(IntegrityProtected::TlsYes))
            }
            (None, None) if claim.has("response") => {
                (Scheme::DigestOverTls, marked(IntegrityProtected::TlsPending))
            }
            _ => (Scheme::DigestOverTls, Credentials::Unmarked),
        };
        Ok(claim.choice(
            Mechanism::Tls { offers, is_private_named: claim.is_private_named },
            scheme,
            credentials,
        ))
    }

    /// It is found by its nonce, so a stranger cannot tie anyone else to one.
    pub(super) fn agree_on_tls(
        &self,
        nonce: Seal,
        offers: Seal,
        private: Option<&PrivateUserIdentity>,
        now: Timestamp,
    ) {
        self.tls_agreements.insert(
            nonce,
            Agreement { offers, private: private.cloned() },
            now + REG_AWAIT_AUTH,
        );
    }

    /// The agreement whose challenge a REGISTER answers.
    pub(super) fn tls_agreement(&self, claim: &Claim<'_>, now: Timestamp) -> Option<Agreement> {
        self.tls_agreements.with(&claim.nonce?, now, |agreement| agreement.clone())
    }
}
