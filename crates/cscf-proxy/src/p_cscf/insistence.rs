//! What a REGISTER is told when it asks for less protection than it must have (RFC 3329 §2.3.2,
//! TS 24.229 §5.2.2.1). A UE that has agreed on IPsec or TLS cannot be talked down, by itself or
//! in its name.

use std::sync::Arc;

use ims_types::header::SECURITY_SERVER;
use ims_types::{Rejection, Timestamp, Trouble};
use security_assoc::{Mechanisms, TLS_MECHANISM};
use sip_core::StatusCode;
use sip_core::header::{REQUIRE, UNSUPPORTED};

use super::PCscf;
use super::association::{Association, State};
use super::mechanism::{Claim, SecAgree};
use super::screening::SEC_AGREE;

impl PCscf {
    /// For a REGISTER that will get no IPsec.
    pub(super) fn keep_ipsec(&self, claim: &Claim<'_>, now: Timestamp) -> Result<(), Rejection> {
        let Some(ipsec) = &self.ipsec else { return Ok(()) };
        let mut ues = self.at_source(claim, now).filter_map(|known| known.arrival.protection.ue());
        if ues.any(|ue| ipsec.sets.is_held(ue)) {
            let reason = "the UE is registered with IPsec, and this REGISTER would do without";
            return Err(self.talked_down(claim, reason));
        }
        Ok(())
    }

    /// For a REGISTER that will get no protection at all.
    pub(super) fn keep_tls(&self, claim: &Claim<'_>, now: Timestamp) -> Result<(), Rejection> {
        let has_agreed =
            |known: Arc<Association>| known.agreed.is_some() && known.state != State::Ended;
        let reason = if self.tls_agreement(claim, now).is_some() {
            "the answer to a challenge that chose TLS came without TLS"
        } else if self.has_tls && self.at_source(claim, now).any(has_agreed) {
            "the UE has agreed on TLS, and this REGISTER would do without"
        } else {
            return Ok(());
        };
        Err(self.talked_down(claim, reason))
    }

    /// A SIM needs IPsec, and has not agreed on it.
    pub(super) fn demand_ipsec(
        &self,
        sec_agree: SecAgree,
        clause: &'static str,
        reason: &'static str,
    ) -> Rejection {
        let refusal = |status| Rejection::new(status, clause, reason);
        match (&self.ipsec, sec_agree) {
            // §5.1.1.5.3: at this, a UE tries GPRS-IMS-Bundled.
            (None, SecAgree::Required) => {
                refusal(StatusCode::BAD_EXTENSION).with(UNSUPPORTED, SEC_AGREE)
            }
            (None, _) if !self.has_tls => {
                refusal(StatusCode::EXTENSION_REQUIRED).with(REQUIRE, SEC_AGREE)
            }
            _ => self.demand_agreement(sec_agree, clause, reason),
        }
    }

    fn talked_down(&self, claim: &Claim<'_>, reason: &'static str) -> Rejection {
        self.demand_agreement(claim.sec_agree, "TS 24.229 §5.2.2.1", reason)
            .marked(Trouble::WrongMechanism)
            .telling("the security mechanism must be agreed on")
    }

    fn demand_agreement(
        &self,
        sec_agree: SecAgree,
        clause: &'static str,
        reason: &'static str,
    ) -> Rejection {
        let algorithms = self.ipsec.as_ref().map_or(&[][..], |ipsec| &ipsec.settings.algorithms);
        let ours: Vec<_> = Mechanisms::list(algorithms)
            .chain(self.has_tls.then(|| TLS_MECHANISM.to_owned()))
            .collect();
        let status = match sec_agree {
            SecAgree::Absent => StatusCode::EXTENSION_REQUIRED,
            SecAgree::Supported | SecAgree::Required => StatusCode::SECURITY_AGREEMENT_REQUIRED,
        };
        Rejection::new(status, clause, reason)
            .with(REQUIRE, SEC_AGREE)
            .with(SECURITY_SERVER, ours.join(", "))
    }

    /// The registrations that the claimed user has at the address of this REGISTER.
    fn at_source(
        &self,
        claim: &Claim<'_>,
        now: Timestamp,
    ) -> impl Iterator<Item = Arc<Association>> {
        self.associations.of_identity(&claim.public, now).filter(|known| {
            known.arrival.flow.remote.ip() == claim.arrival.flow.remote.ip()
                && (!claim.is_private_named || known.private == claim.private)
        })
    }
}
