//! TS 24.229 §5.2.2.2 and TS 33.203 §7: IMS AKA with IPsec.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use ims_types::header::SECURITY_SERVER;
use ims_types::{IntegrityProtected, PrivateUserIdentity, Rejection, Timestamp, Trouble};
use registrar::{REG_AWAIT_AUTH, Scheme};
use security_assoc::{
    Draft, Found, Mechanisms, Mode, Offer, SaTable, SessionKeys, SetId, SetupError, Stage, UeId,
};
use sip_core::header::{RETRY_AFTER, WARNING};
use sip_core::{Response, StatusCode};
use store::StoreError;

use super::mechanism::{Challenge, Choice, Claim, Credentials, Mechanism};
use super::registration::Attempt;
use super::screening;
use crate::proxy::{Arrival, Hop, Outcome, Protection};
use crate::seal::Seal;
use crate::settings;

const CLAUSE: &str = "TS 24.229 §5.2.2.2";
/// By how much a set outlasts its registration.
const MARGIN: Duration = Duration::from_secs(30);

pub(super) struct Ipsec {
    pub(super) settings: settings::Ipsec,
    pub(super) sets: Arc<SaTable>,
}

/// What is kept of a REGISTER under this mechanism.
pub(super) struct Step {
    ue: UeId,
    /// The set that it came on.
    on: Option<(SetId, Stage)>,
    /// What a challenge would set up. A REGISTER that adds no contact need not offer anything.
    offer: Option<Offer>,
    /// The hash of Security-Client.
    pub(super) offers: Seal,
    /// Whether it is about the challenge that the temporary set is for.
    is_reply: bool,
    /// Whether the UE asks for TLS too, which serves if it turns out to have no SIM.
    pub(super) may_fall_to_tls: bool,
}

/// A temporary set that a 401 is about to announce.
pub(super) struct Setup {
    draft: Draft,
    challenge: security_assoc::Challenge,
    replaces_its_carrier: bool,
}

impl Ipsec {
    /// A REGISTER that came unprotected.
    pub(super) fn initial(
        &self,
        claim: &Claim<'_>,
        may_fall_to_tls: bool,
        hop: &Hop<'_>,
    ) -> Result<Choice, Rejection> {
        let flow = claim.arrival.flow;
        let mode = match foreign_via(claim) {
            None => Mode::Transport,
            Some(_) if self.settings.nat_traversal && claim.offers.has_mode(Mode::UdpTunnel) => {
                Mode::UdpTunnel
            }
            Some(via) => {
                let reason = if self.settings.nat_traversal {
                    "a NAT is in the way of ESP, and the UE does not offer UDP-enc-tun; remove the NAT between the packet core and the P-CSCF"
                } else {
                    "a NAT is in the way of ESP, and `nat_traversal` is off"
                };
                let detail = format_args!("Via has {via}, and the source is {}", flow.remote.ip());
                return Err(Rejection::silent("TS 33.203 §M.7.2", reason)
                    .because(detail)
                    .marked(Trouble::Nat));
            }
        };
        // Each flow of RFC 5626 has sets of its own (TS 33.203 §6.1).
        let reg_id = claim.contacts.first().and_then(|contact| contact.reg_id).unwrap_or(0);
        let reg_id = u64::from(reg_id) | u64::from(claim.is_emergency) << 32;
        let addresses = hop
            .proxy
            .signer
            .seal("ue")
            .address((flow.local.ip(), 0).into())
            .address((flow.remote.ip(), 0).into());
        let ue = UeId(addresses.text(claim.private.as_str()).number(reg_id).finish().0);

        let step = Step {
            offer: Some(self.offer(claim, mode)?),
            may_fall_to_tls,
            ..self.step(claim, ue, None, hop)
        };
        Ok(claim.choice(
            Mechanism::Ipsec(step),
            Scheme::Aka,
            Credentials::Marked(IntegrityProtected::No),
        ))
    }

    /// A REGISTER that came on the set `id`.
    pub(super) fn protected(
        &self,
        claim: &Claim<'_>,
        id: SetId,
        hop: &Hop<'_>,
    ) -> Result<Choice, Rejection> {
        let found = self
            .sets
            .get(id)
            .ok_or_else(|| Rejection::silent(CLAUSE, "the security associations have ended"))?;
        let mut step = self.step(claim, id.ue, Some((id, found.stage)), hop);
        if let Err(refusal) = self.check(claim, &found, hop) {
            if found.stage == Stage::Temporary {
                self.sets.fail(id.ue, hop.now());
            }
            return Err(refusal);
        }
        let is_answer = step.is_reply && claim.has("response") && !claim.has("auts");
        if is_answer && found.stage != Stage::Temporary {
            return Err(Rejection::silent(
                "TS 33.203 §7.4.2a",
                "the answer to a challenge came on an earlier set of security associations",
            ));
        }
        step.offer = match self.offer(claim, found.set.mode) {
            Err(_) if claim.contacts.is_empty() => None,
            offer => Some(offer?),
        };
        let is_proved = is_answer || found.stage == Stage::Established && self.sets.is_held(id.ue);
        let mark = if is_proved { IntegrityProtected::Yes } else { IntegrityProtected::No };
        Ok(claim.choice(Mechanism::Ipsec(step), Scheme::Aka, Credentials::Marked(mark)))
    }

    /// TS 33.203 §7.3.1: a failure ends the temporary set. A 423 does not, as the UE tries again.
    pub(super) fn answered(&self, step: &Step, status: Option<StatusCode>, now: Timestamp) {
        let goes_on = status.is_some_and(|status| {
            status.is_success()
                || [StatusCode::UNAUTHORIZED, StatusCode::INTERVAL_TOO_BRIEF].contains(&status)
        });
        if !goes_on && (step.is_reply || matches!(step.on, Some((_, Stage::Temporary)))) {
            self.sets.fail(step.ue, now);
        }
    }

    /// A 200 has registered the UE until `expires_at`. The store is flushed before it leaves.
    pub(super) async fn accepted(
        &self,
        arrival: &Arrival,
        expires_at: Timestamp,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let Protection::Ipsec(on) = arrival.protection else { return Ok(()) };
        self.sets.accept(on, expires_at + MARGIN);
        self.sets.stage(on.ue, now).await
    }

    /// Steps 1 and 2 for a 401.
    pub(super) fn plan(
        &self,
        attempt: &Attempt,
        user: &PrivateUserIdentity,
        step: &Step,
        challenge: Option<&Challenge<'_>>,
        now: Timestamp,
    ) -> Result<Setup, Rejection> {
        let Some(challenge) = challenge.filter(|challenge| challenge.is_aka) else {
            return Err(Rejection::unauthenticated(
                CLAUSE,
                "the UE asks for IPsec, but its subscriber has a password and no SIM",
            )
            .marked(Trouble::WrongMechanism)
            .because(user));
        };
        let key = |name| hex::decode(&*challenge.params.get(name)?).ok()?.try_into().ok();
        let Some((ck, ik)) = key("ck").zip(key("ik")) else {
            return Err(Rejection::new(
                StatusCode::SERVER_INTERNAL_ERROR,
                CLAUSE,
                "the S-CSCF's challenge lacks ck or ik",
            )
            .because(user));
        };
        let offer = step.offer.ok_or_else(|| self.refusal("the REGISTER is challenged, and has no Security-Client for new security associations"))?;
        let draft = self.sets.draft(
            (step.ue, user),
            step.on.map(|(on, _)| on),
            attempt.arrival.flow.local.ip(),
            offer,
            SessionKeys::new(ck, ik),
            now,
        );
        Ok(Setup {
            draft: draft.map_err(no_set)?,
            challenge: security_assoc::Challenge {
                nonce: challenge.nonce.0,
                offers: step.offers.0,
            },
            replaces_its_carrier: matches!(step.on, Some((_, Stage::Temporary))),
        })
    }

    /// Steps 3 to 5. The 401 goes back as the REGISTER came, so if that was on the temporary set
    /// it has to leave before the new one is made.
    pub(super) fn set_up(&self, setup: Setup, mut response: Response, hop: &Hop<'_>) -> Outcome {
        screening::response_to_ue(&mut response);
        response.headers.append(SECURITY_SERVER, setup.draft.offer());
        let mut response = Some(response);
        if let Some(first) = response.take_if(|_| setup.replaces_its_carrier) {
            hop.relay(first);
        }
        self.sets
            .install(setup.draft, setup.challenge, hop.now() + REG_AWAIT_AUTH)
            .map_err(no_set)?;
        Ok(response)
    }

    fn step(&self, claim: &Claim<'_>, ue: UeId, on: Option<(SetId, Stage)>, hop: &Hop<'_>) -> Step {
        let is_reply = self
            .sets
            .challenge(ue)
            .is_some_and(|challenge| claim.nonce == Some(Seal(challenge.nonce)));
        Step {
            ue,
            on,
            offer: None,
            offers: claim.offers_hash(hop),
            is_reply,
            may_fall_to_tls: false,
        }
    }

    /// Step 3 for a protected REGISTER, and rule 2 of TS 33.203 §7.1.
    fn check(&self, claim: &Claim<'_>, found: &Found, hop: &Hop<'_>) -> Result<(), Rejection> {
        if !claim.is_private_named || claim.private != found.set.user {
            let refusal = Rejection::new(
                StatusCode::FORBIDDEN,
                CLAUSE,
                "Authorization does not name the private identity of the security associations",
            );
            return Err(refusal.because(format_args!("they are those of {}", found.set.user)));
        }
        if let Some(via) = foreign_via(claim) {
            return Err(Rejection::new(
                StatusCode::FORBIDDEN,
                "TS 33.203 §7.1",
                "the Via of a protected REGISTER is not its source",
            )
            .because(via));
        }
        match self.sets.challenge(found.id.ue).filter(|_| found.stage == Stage::Temporary) {
            Some(challenge) => claim.verify(
                &found.set.offer().to_string(),
                Some(Seal(challenge.offers)),
                CLAUSE,
                hop,
            ),
            None => Ok(()),
        }
    }

    fn offer(&self, claim: &Claim<'_>, mode: Mode) -> Result<Offer, Rejection> {
        let (ours, ip) = (&self.settings.algorithms, claim.arrival.flow.remote.ip());
        if !claim.offers.has_ipsec() {
            return Err(self.refusal("a protected REGISTER has no Security-Client with ipsec-3gpp"));
        }
        claim.offers.choose(ours, mode, ip).ok_or_else(|| {
            let ours: Vec<_> = ours.iter().map(ToString::to_string).collect();
            let lists = format_args!(
                "we accept {}; the UE offers {}",
                ours.join(", "),
                claim.offers.describe(mode, ip)
            );
            self.refusal("the UE offers no pair of IPsec algorithms that we accept")
                .because(lists)
                .marked(Trouble::NoCommonAlgorithm)
        })
    }

    /// RFC 3329 §2.3.1.
    fn refusal(&self, reason: &'static str) -> Rejection {
        let ours: Vec<_> = Mechanisms::list(&self.settings.algorithms).collect();
        Rejection::new(StatusCode::SECURITY_AGREEMENT_REQUIRED, "TS 33.203 §7.3.2.1", reason)
            .with(SECURITY_SERVER, ours.join(", "))
    }
}

/// The address in Via, if it is not the source. A name is taken to be.
fn foreign_via(claim: &Claim<'_>) -> Option<std::net::IpAddr> {
    claim.headers.top_via().ok()?.host.ip().filter(|&via| via != claim.arrival.flow.remote.ip())
}

fn no_set(error: SetupError) -> Rejection {
    const CLAUSE: &str = "TS 33.203 §7.1";
    // TS 24.229 annex K: at this warning a UE chooses other ports.
    let taken = |reason| {
        Rejection::new(StatusCode::BAD_REQUEST, CLAUSE, reason)
            .with(WARNING, r#"301 p-cscf "incompatible network address format""#)
    };
    match &error {
        SetupError::PortInUse(port) => taken(
            "the UE's address and protected port are those of another set of security associations",
        )
        .because(format_args!("port {port}")),
        SetupError::Backend(cause) if cause.kind() == ErrorKind::AlreadyExists => {
            taken("the UE's address and SPI are those of another security association")
        }
        SetupError::Busy => Rejection::new(
            StatusCode::SERVER_INTERNAL_ERROR,
            CLAUSE,
            "the UE is authenticating again inside its security associations",
        )
        .with(RETRY_AFTER, 32),
        SetupError::TooMany => Rejection::new(
            StatusCode::FORBIDDEN,
            CLAUSE,
            "the user has three sets of security associations in use",
        ),
        _ => Rejection::new(
            StatusCode::SERVER_INTERNAL_ERROR,
            CLAUSE,
            "the security associations cannot be installed",
        )
        .because(error),
    }
}
