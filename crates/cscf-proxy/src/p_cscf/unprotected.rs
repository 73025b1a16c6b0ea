//! The mechanisms without protection: digest (TS 24.229 §5.2.2.3), the two bundles (§5.2.2.5,
//! §5.2.2.6), and AKA for test tools.

use ims_types::{IntegrityProtected, Rejection, Timestamp, Trouble};
use registrar::{REG_AWAIT_AUTH, Scheme};

use super::PCscf;
use super::access::Attachment;
use super::association::State;
use super::mechanism::{Choice, Claim, Credentials, Mechanism};
use super::registration::Attempt;

use crate::seal::Seal;

impl PCscf {
    /// §5.2.2.1 step 2.
    pub(super) fn unprotected(&self, claim: &Claim<'_>, now: Timestamp) -> Choice {
        let own = self
            .associations
            .get(claim.id, now)
            .filter(|known| known.id == claim.id && known.private == claim.private);
        let kept = own.as_ref().map(|own| own.scheme);
        let attachment = self.attachment(claim);

        let is_gprs = kept.map_or(claim.credentials.is_none(), |kept| kept == Scheme::GprsBundled);
        if attachment == Attachment::Cellular && is_gprs {
            return claim.choice(Mechanism::GprsBundled, Scheme::GprsBundled, Credentials::Removed);
        }
        if let Some(mark) = self.unprotected_aka(claim, now) {
            return claim.choice(Mechanism::Digest, Scheme::Aka, Credentials::Marked(mark));
        }
        let credentials = match own.filter(|own| own.scheme == Scheme::Digest) {
            Some(own) if own.state == State::Registered => {
                Credentials::Marked(IntegrityProtected::IpAssocYes)
            }
            None if claim.has("response") => {
                Credentials::Marked(IntegrityProtected::IpAssocPending)
            }
            _ => Credentials::Unmarked,
        };
        let mut choice = claim.choice(Mechanism::Digest, Scheme::Digest, credentials);
        if let Some(line) = attachment.line().filter(|_| kept != Some(Scheme::Digest)) {
            choice.access = Some(line);
            choice.scheme =
                if claim.has("response") { Scheme::Digest } else { Scheme::NassBundled };
        }
        choice
    }

    /// The mark of an AKA REGISTER that has no security association. With `aka_without_ipsec`, the
    /// one answer from the address and port that were challenged stands in for that.
    pub(super) fn unprotected_aka(
        &self,
        claim: &Claim<'_>,
        now: Timestamp,
    ) -> Option<IntegrityProtected> {
        let is_challenged =
            self.aka_challenges.with(&claim.id, now, |nonce| claim.nonce == Some(*nonce));
        if is_challenged == Some(true) && self.aka_challenges.take(&claim.id, now).is_some() {
            return Some(if claim.has("response") {
                IntegrityProtected::Yes
            } else {
                IntegrityProtected::No
            });
        }
        claim.aka().map(|_| IntegrityProtected::No)
    }

    /// An AKA challenge is about to go to a UE that will set up no security association.
    pub(super) fn note_unprotected_aka(
        &self,
        attempt: &Attempt,
        nonce: Option<Seal>,
        now: Timestamp,
    ) -> Result<(), Rejection> {
        const CLAUSE: &str = "TS 24.229 §5.2.2.2";
        if let Some(nonce) = nonce.filter(|_| self.aka_without_ipsec) {
            self.aka_challenges.insert(attempt.id, nonce, now + REG_AWAIT_AUTH);
            return Ok(());
        }
        if let Some(refusal) = &attempt.choice.no_ipsec {
            return Err(refusal.clone());
        }
        let reason = match (&attempt.choice.mechanism, &self.ipsec) {
            (Mechanism::GprsBundled, _) => {
                let reason = "the UE tries GPRS-IMS-Bundled, and its subscriber has no `ip`";
                return Err(Rejection::unauthenticated("TS 24.229 §5.4.1.2.1E", reason)
                    .because(&attempt.private));
            }
            (_, Some(_)) => {
                "IMS AKA needs IPsec, and the UE does not ask for it with Security-Client and sec-agree; for a test tool, set `aka_without_ipsec`"
            }
            (_, None) => {
                "IMS AKA needs IPsec; add [p-cscf.ipsec], or for a test tool set `aka_without_ipsec`"
            }
        };
        Err(self
            .demand_ipsec(attempt.choice.sec_agree, CLAUSE, reason)
            .marked(Trouble::WrongMechanism)
            .telling("IMS AKA needs a security association"))
    }
}
