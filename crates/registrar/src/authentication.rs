//! Decides whether a REGISTER is believed, challenged or refused (TS 24.229 §5.4.1.2).

use std::sync::Arc;

use hss::{Hss, Resynchronisation};
use ims_types::{IntegrityProtected, PrivateUserIdentity, Rejection, Timestamp};
use sip_core::digest::Answer;
use sip_core::header::{AuthParams, WWW_AUTHENTICATE};
use sip_core::{Response, StatusCode};
use store::Expiring;

use crate::binding::Scheme;
use crate::challenge::{Authenticated, Challenge, NonceKey};
use crate::register::Register;
use crate::{Binding, ContactEvent, Options};

const MAX_CHALLENGES: usize = 200_000;

/// Challenges are found by their nonce, not by their user, so that a stranger who asks for a
/// challenge in someone's name cannot spoil the one that they are answering.
pub(crate) struct Challenges(pub(crate) Expiring<NonceKey, Box<Challenge>>);

impl Default for Challenges {
    fn default() -> Self {
        Self(Expiring::new(MAX_CHALLENGES))
    }
}

impl Challenges {
    pub(crate) fn keep(&self, challenge: Box<Challenge>) {
        let (key, expires_at) = (challenge.key, challenge.expires_at);
        self.0.insert(key, challenge, expires_at);
    }

    /// Voids the challenges of `private`, whose secret may have changed.
    pub(crate) fn forget(&self, private: &PrivateUserIdentity) {
        self.0.remove_where(|challenge| challenge.private == *private);
    }

    /// Makes the next REGISTER of `private` need a new challenge.
    pub(crate) fn forget_answered(&self, private: &PrivateUserIdentity) {
        self.0.remove_where(|challenge| challenge.private == *private && challenge.nonce_count > 0);
    }
}

pub(crate) enum Verdict {
    Believed(Authenticated),
    Challenged(Response),
}

/// The authentication of one REGISTER.
pub(crate) struct Authentication<'a> {
    pub(crate) challenges: &'a Challenges,
    pub(crate) hss: &'a dyn Hss,
    pub(crate) options: &'a Options,
    pub(crate) register: &'a Register<'a>,
    pub(crate) now: Timestamp,
}

impl Authentication<'_> {
    /// `registered` gives the bindings of the private identity that the REGISTER names.
    pub(crate) async fn decide(
        &self,
        registered: impl FnOnce() -> Vec<Arc<Binding>>,
    ) -> Result<Verdict, Rejection> {
        if let Some(verdict) = self.without_challenge().await? {
            return Ok(verdict);
        }
        let Some(credentials) = &self.register.credentials else { return self.challenge().await };
        let pending =
            Challenge::key_in(credentials).and_then(|key| self.challenges.0.take(&key, self.now));
        match pending {
            Some(challenge) if challenge.is_aka() => {
                self.answer_to_aka(challenge, credentials).await
            }
            Some(challenge) => self.answer_to_digest(challenge, credentials).await,
            None if self.register.mark == Some(IntegrityProtected::Yes) => {
                self.protected(&registered(), credentials).await
            }
            None => self.challenge().await,
        }
    }

    async fn answer_to_aka(
        &self,
        challenge: Box<Challenge>,
        credentials: &AuthParams<'_>,
    ) -> Result<Verdict, Rejection> {
        if let Some(auts) = credentials.get("auts") {
            let mut next =
                self.fetch(Some(&challenge.resynchronisation(self.register, &auts)?)).await?;
            next.resynchronisations = challenge.resynchronisations + 1;
            next.algorithm = challenge.algorithm;
            return self.send(next);
        }
        // §5.4.1.2.1: a response counts only inside the security association. The lack of one,
        // by which a SIM rejects our MAC, comes outside it.
        let rejects_mac =
            credentials.get("response").is_none() && self.register.call_id() == &*challenge.call_id;
        let is_protected = self.register.mark == Some(IntegrityProtected::Yes)
            || self.register.mark.is_none() && self.options.accepts_unmarked_aka
            || challenge.is_over_tls(self.register);
        if !is_protected && !rejects_mac {
            if self.register.mark.is_none() {
                tracing::info!(user = %challenge.private, "an AKA response is ignored, as its P-CSCF has added no integrity-protected; see `accept_unmarked_aka`");
            }
            self.challenges.keep(challenge);
            return self.challenge().await;
        }
        let authenticated = challenge.authenticate(self.register, credentials, self.options)?;
        // After a 423 the UE answers the same challenge again, inside the same associations.
        if self.register.additions().any(|offer| offer.expires < self.options.min_expires) {
            self.challenges.keep(challenge);
        }
        Ok(Verdict::Believed(authenticated))
    }

    async fn answer_to_digest(
        &self,
        mut challenge: Box<Challenge>,
        credentials: &AuthParams<'_>,
    ) -> Result<Verdict, Rejection> {
        // §5.4.1.2.1: a response in a REGISTER that is marked as unprotected is ignored.
        let answer = Answer::read(credentials)
            .filter(|_| self.register.mark != Some(IntegrityProtected::No));
        let Some(answer) = answer else { return self.challenge().await };
        // Without qop there is no count, and the nonce serves once.
        let count = answer.nonce_count().unwrap_or(u32::MAX);
        let has_moved_on = self.register.call_id() != &*challenge.call_id
            || self.register.user.public != challenge.public;
        if count <= challenge.nonce_count || challenge.nonce_count > 0 && has_moved_on {
            return self.challenge().await;
        }
        // A REGISTER without credentials left it to the HSS to guess the private identity.
        if self.register.user.private.as_ref() != Some(&challenge.private) {
            let Challenge { private, vector, .. } = self.fetch(None).await?;
            (challenge.private, challenge.vector) = (private, vector);
        }
        let authenticated = challenge.authenticate(self.register, credentials, self.options)?;
        challenge.nonce_count = count;
        self.challenges.keep(challenge);
        Ok(Verdict::Believed(authenticated))
    }

    /// §5.4.1.2.2: a REGISTER inside a security association, with no challenge under way.
    async fn protected(
        &self,
        registered: &[Arc<Binding>],
        credentials: &AuthParams<'_>,
    ) -> Result<Verdict, Rejection> {
        const CLAUSE: &str = "TS 24.229 §5.4.1.2.2";
        if registered.is_empty() {
            let reason = "the REGISTER is marked as protected, but its user is not registered here";
            return Err(Rejection::new(
                StatusCode::SERVER_INTERNAL_ERROR,
                "TS 24.229 §5.4.1.2.3A",
                reason,
            ));
        }
        let is_new = |contact| {
            !registered.iter().any(|binding| binding.contact.as_uri().is_equivalent(contact))
        };
        if self
            .register
            .additions()
            .any(|offer| offer.reg_id.is_none() && is_new(offer.contact.uri))
        {
            return Err(Rejection::new(
                StatusCode::FORBIDDEN,
                CLAUSE,
                "a new contact needs an initial registration",
            ));
        }
        // §5.4.1.6: the network has asked for a new authentication. A UE that leaves needs none.
        if self.register.additions().next().is_some()
            && registered.iter().any(|binding| binding.event == ContactEvent::Shortened)
        {
            return self.challenge().await;
        }
        // The mark vouches for the flow that authenticated, and for no other. A refresh repeats
        // the last nonce or has none: with any other, it answers a challenge that we have lost.
        let nonce = Challenge::key_in(credentials);
        let is_refresh = credentials.get("nonce").is_none()
            || registered.iter().any(|binding| binding.nonce == nonce);
        match registered.iter().find(|binding| {
            is_refresh && binding.scheme == Scheme::Aka && *binding.path == self.register.path
        }) {
            Some(binding) => Ok(Verdict::Believed(Authenticated {
                nonce: binding.nonce,
                is_fresh: false,
                ..Authenticated::new(binding.private.clone(), Scheme::Aka)
            })),
            None => self.challenge().await,
        }
    }

    pub(crate) async fn challenge(&self) -> Result<Verdict, Rejection> {
        self.send(self.fetch(None).await?)
    }

    async fn fetch(
        &self,
        resynchronisation: Option<&Resynchronisation>,
    ) -> Result<Challenge, Rejection> {
        let user = &self.register.user;
        let fetched = self.hss.authenticate(user, &self.options.server, resynchronisation).await;
        let (private, vector) = fetched.map_err(|error| error.refusing(user))?;
        let Register { request, credentials, .. } = self.register;
        Ok(Challenge::new(
            user.public.clone(),
            private,
            vector,
            request,
            credentials.as_ref(),
            self.now,
        ))
    }

    fn send(&self, challenge: Challenge) -> Result<Verdict, Rejection> {
        let (register, options) = (self.register, self.options);
        // §5.4.1.2.3B: the right password on a nonce that is no longer good gets `stale`. That
        // tells a guesser when they are right, so a wrong one is a refusal like any other.
        let is_right =
            register.credentials.as_ref().filter(|_| !challenge.is_aka()).and_then(|credentials| {
                Answer::read(credentials).map(|answer| {
                    challenge.check(&answer, register.request, credentials, options).is_some()
                })
            });
        let (response, private) = (
            challenge.response(register, options, is_right == Some(true)),
            challenge.private.clone(),
        );
        self.challenges.keep(challenge.into());
        if is_right == Some(false) {
            let refusal = Rejection::new(
                StatusCode::UNAUTHORIZED,
                "TS 24.229 §5.4.1.2.3B",
                "wrong response to a nonce that is not current",
            );
            let refusal = refusal
                .because(private)
                .marked(ims_types::Trouble::WrongPassword)
                .telling("authentication failed");
            return Err(response
                .headers
                .lines(WWW_AUTHENTICATE)
                .fold(refusal, |refusal, offer| refusal.with(WWW_AUTHENTICATE, offer)));
        }
        Ok(Verdict::Challenged(response))
    }
}
