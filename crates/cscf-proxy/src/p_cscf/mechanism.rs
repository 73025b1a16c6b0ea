//! TS 24.229 §5.2.2.1: which security mechanism a REGISTER falls under.

use ims_types::header::{SECURITY_CLIENT, SECURITY_SERVER, SECURITY_VERIFY};
use ims_types::{
    IntegrityProtected, PrivateUserIdentity, PublicUserIdentity, Registrant, Rejection, Trouble,
    UserIdentities,
};
use registrar::Scheme;
use security_assoc::{Mechanisms, TLS_MECHANISM};
use sip_core::digest::{AkaVersion, Algorithm};
use sip_core::header::{
    AuthParams, Headers, PROXY_REQUIRE, REQUIRE, SUPPORTED, TO, WWW_AUTHENTICATE,
};
use sip_core::{ParseError, Response, StatusCode};

use super::association::Association;
use super::contact::Contact;
use super::registration::Attempt;
use super::screening::{self, SEC_AGREE};
use super::token::FlowId;
use super::{PCscf, ipsec};
use crate::proxy::{Arrival, Hop, Outcome, Protection};
use crate::seal::{Seal, Signer};

/// What a REGISTER says of its sender, none of which is proved yet.
pub(super) struct Claim<'a> {
    pub(super) id: FlowId,
    pub(super) arrival: &'a Arrival,
    pub(super) headers: &'a Headers,
    pub(super) public: PublicUserIdentity,
    /// That of Authorization, else that of the flow's association, else one derived from To.
    pub(super) private: PrivateUserIdentity,
    pub(super) is_private_named: bool,
    /// An emergency registration stands beside the other, with a flow and sets of its own.
    pub(super) is_emergency: bool,
    pub(super) credentials: Option<AuthParams<'a>>,
    /// The hash of the nonce in the credentials.
    pub(super) nonce: Option<Seal>,
    /// The contacts that it adds or refreshes.
    pub(super) contacts: &'a [Contact],
    /// Security-Client.
    pub(super) offers: Mechanisms<'a>,
    pub(super) sec_agree: SecAgree,
}

/// What a UE says of the option tag `sec-agree`.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum SecAgree {
    Absent,
    Supported,
    Required,
}

/// How a REGISTER is treated.
pub(super) struct Choice {
    pub(super) mechanism: Mechanism,
    /// What a 200 to it would mean.
    pub(super) scheme: Scheme,
    pub(super) credentials: Credentials,
    /// The P-Access-Network-Info that we vouch for.
    pub(super) access: Option<String>,
    pub(super) sec_agree: SecAgree,
    /// Why the UE has not got the IPsec that it asks for. If it has a SIM, this is its answer.
    pub(super) no_ipsec: Option<Rejection>,
}

pub(super) enum Mechanism {
    /// §5.2.2.2.
    Ipsec(ipsec::Step),
    /// §5.2.2.4, with the hash of Security-Client if sec-agree is in use.
    Tls { offers: Option<Seal>, is_private_named: bool },
    /// §5.2.2.3 and §5.2.2.5.
    Digest,
    /// §5.2.2.6.
    GprsBundled,
}

/// What becomes of Authorization.
#[derive(Clone, Copy)]
pub(super) enum Credentials {
    Marked(IntegrityProtected),
    Unmarked,
    /// Its response must not count, and the mechanism has no mark that says so.
    Unanswered,
    Removed,
}

/// What the P-CSCF needs of a 401.
pub(super) struct Challenge<'a> {
    pub(super) params: AuthParams<'a>,
    pub(super) nonce: Seal,
    pub(super) is_aka: bool,
}

impl PCscf {
    pub(super) fn claim<'a>(
        &self,
        headers: &'a Headers,
        contacts: &'a [Contact],
        arrival: &'a Arrival,
        hop: &Hop<'_>,
    ) -> Result<Claim<'a>, Rejection> {
        let (domain, signer) = (&hop.proxy.domain, &hop.proxy.signer);
        let Registrant { user, credentials, .. } = Registrant::of(headers, domain)?;
        let is_emergency = contacts.iter().any(Contact::is_emergency);
        let id = self.flow_id(&user, is_emergency, arrival, hop);
        let is_private_named = user.private.is_some();
        let known = || Some(self.associations.get(id, hop.now())?.private.clone());
        let derived = || PrivateUserIdentity::new(user.public.as_str().split_once(':')?.1, domain);
        let private =
            user.private.or_else(known).or_else(derived).ok_or(ParseError::Invalid(TO))?;
        let sec_agree = match [REQUIRE, PROXY_REQUIRE, SUPPORTED]
            .map(|name| headers.has_token(name, SEC_AGREE))
        {
            [false, false, false] => SecAgree::Absent,
            [false, false, true] => SecAgree::Supported,
            _ => SecAgree::Required,
        };
        let (nonce, offers) = (
            credentials.as_ref().and_then(|own| nonce_in(own, signer)),
            Mechanisms::read(headers.values(SECURITY_CLIENT)),
        );
        Ok(Claim {
            id,
            arrival,
            headers,
            public: user.public,
            private,
            is_private_named,
            is_emergency,
            credentials,
            nonce,
            contacts,
            offers,
            sec_agree,
        })
    }

    /// What protects a REGISTER keeps its mechanism. For one that nothing protects, we take the
    /// first of IPsec and TLS that the UE asks for, and else go by its access network.
    pub(super) fn choose(&self, claim: &Claim<'_>, hop: &Hop<'_>) -> Result<Choice, Rejection> {
        let is_asking = claim.sec_agree == SecAgree::Required;
        let asks_for_tls = is_asking && self.has_tls && claim.offers.has_tls();
        let no_ipsec = match (claim.arrival.protection, &self.ipsec) {
            (Protection::Ipsec(set), Some(ipsec)) => return ipsec.protected(claim, set, hop),
            (Protection::Tls(_), _) => {
                self.keep_ipsec(claim, hop.now())?;
                return self.over_tls(claim, hop);
            }
            (_, Some(ipsec)) if is_asking && claim.offers.has_ipsec() => {
                match ipsec.initial(claim, asks_for_tls, hop) {
                    Ok(choice) => return Ok(choice),
                    Err(refusal) if !asks_for_tls && claim.credentials.is_some() => {
                        return Err(refusal);
                    }
                    Err(refusal) => Some(refusal),
                }
            }
            _ => None,
        };
        self.keep_ipsec(claim, hop.now())?;
        let choice = if asks_for_tls {
            claim.before_tls(hop)
        } else {
            self.keep_tls(claim, hop.now())?;
            self.unprotected(claim, hop.now())
        };
        Ok(Choice { no_ipsec, ..choice })
    }

    /// The response to a REGISTER is a 401.
    pub(super) fn challenged(
        &self,
        attempt: &Attempt,
        mut response: Response,
        hop: &Hop<'_>,
    ) -> Outcome {
        let challenge = Challenge::of(&response.headers, &hop.proxy.signer);
        let (nonce, is_aka) =
            challenge.as_ref().map_or((None, false), |own| (Some(own.nonce), own.is_aka));
        let mut agreed = None;
        match (&attempt.choice.mechanism, &self.ipsec) {
            (Mechanism::Ipsec(step), Some(ipsec)) if is_aka || !step.may_fall_to_tls => {
                let user = self.associations.shared_identity(attempt);
                let setup = ipsec.plan(attempt, &user, step, challenge.as_ref(), hop.now())?;
                return ipsec.set_up(setup, response, hop);
            }
            (Mechanism::Ipsec(step), _) => agreed = Some((step.offers, true)),
            (&Mechanism::Tls { offers, is_private_named }, _)
                if !is_aka || attempt.choice.scheme == Scheme::AkaOverTls =>
            {
                agreed = offers.map(|offers| (offers, is_private_named));
            }
            _ if is_aka => self.note_unprotected_aka(attempt, nonce, hop.now())?,
            _ => {}
        }
        screening::response_to_ue(&mut response);
        if let Some((nonce, (offers, is_private_named))) = nonce.zip(agreed) {
            self.agree_on_tls(
                nonce,
                offers,
                is_private_named.then_some(&attempt.private),
                hop.now(),
            );
            response.headers.append(SECURITY_SERVER, TLS_MECHANISM);
        }
        Ok(Some(response))
    }

    /// A refresh keeps its Path, under whichever alias it comes. Those who share an identity and
    /// a flow each get their own.
    fn flow_id(
        &self,
        user: &UserIdentities,
        is_emergency: bool,
        arrival: &Arrival,
        hop: &Hop<'_>,
    ) -> FlowId {
        let is_theirs =
            |known: &Association| user.private.as_ref().is_none_or(|own| *own == known.private);
        let (signer, mut of_identity) =
            (&hop.proxy.signer, self.associations.of_identity(&user.public, hop.now()));
        if let Some(known) = of_identity.find(|known| {
            known.is_on(arrival) && is_theirs(known) && known.is_emergency() == is_emergency
        }) {
            return known.id;
        }
        let id = match arrival.protection.ue() {
            Some(ue) => FlowId::inside(signer, ue, &user.public),
            None => FlowId::new(signer, arrival.flow, &user.public),
        };
        let id = if is_emergency { id.of_emergency(signer) } else { id };
        match (self.associations.of_dialog(id), &user.private) {
            (Some(known), Some(private)) if !is_theirs(&known) => id.of_sharer(signer, private),
            _ => id,
        }
    }
}

impl Claim<'_> {
    pub(super) fn choice(
        &self,
        mechanism: Mechanism,
        scheme: Scheme,
        credentials: Credentials,
    ) -> Choice {
        // Without credentials and without this, the S-CSCF would go by the address (§5.4.1.1).
        let access = (self.credentials.is_none() && scheme != Scheme::GprsBundled)
            .then(|| super::access::OTHER.to_owned());
        Choice { mechanism, scheme, credentials, access, sec_agree: self.sec_agree, no_ipsec: None }
    }

    pub(super) fn has(&self, param: &str) -> bool {
        self.credentials.as_ref().is_some_and(|credentials| credentials.get(param).is_some())
    }

    pub(super) fn aka(&self) -> Option<AkaVersion> {
        Algorithm::of(self.credentials.as_ref()?)?.aka
    }

    pub(super) fn offers_hash(&self, hop: &Hop<'_>) -> Seal {
        hop.proxy.signer.seal("offers").text(&self.offers.meaning()).finish()
    }

    /// RFC 3329 §2.3.1: nobody has changed what we `sent`, nor the `offers` that we answered.
    pub(super) fn verify(
        &self,
        sent: &str,
        offers: Option<Seal>,
        clause: &'static str,
        hop: &Hop<'_>,
    ) -> Result<(), Rejection> {
        let refusal = |reason| {
            Rejection::new(StatusCode::SECURITY_AGREEMENT_REQUIRED, clause, reason)
                .with(SECURITY_SERVER, sent)
                .marked(Trouble::AgreementAltered)
        };
        let echo = || Mechanisms::read(self.headers.values(SECURITY_VERIFY)).meaning();
        if !self.headers.values(SECURITY_VERIFY).eq([sent])
            && echo() != Mechanisms::read([sent]).meaning()
        {
            return Err(refusal("Security-Verify is not the Security-Server that was sent")
                .because(format_args!("it has [{}] for [{sent}]", echo())));
        }
        if offers.is_some_and(|offers| offers != self.offers_hash(hop)) {
            return Err(refusal("Security-Client is not the one that was challenged"));
        }
        Ok(())
    }
}

impl Mechanism {
    pub(super) fn agreed_tls(&self) -> Option<Seal> {
        if let Self::Tls { offers, .. } = *self { offers } else { None }
    }
}

impl<'a> Challenge<'a> {
    /// The first of AKA, else the first.
    fn of(headers: &'a Headers, signer: &Signer) -> Option<Self> {
        let read = |line| {
            let params = AuthParams::parse(line)?;
            let is_aka = params.get("algorithm").is_some_and(|name| {
                name.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("AKA"))
            });
            Some(Self { nonce: nonce_in(&params, signer)?, is_aka, params })
        };
        headers.lines(WWW_AUTHENTICATE).filter_map(read).min_by_key(|challenge| !challenge.is_aka)
    }
}

fn nonce_in(params: &AuthParams<'_>, signer: &Signer) -> Option<Seal> {
    Some(signer.seal("nonce").text(&params.get("nonce")?).finish())
}
