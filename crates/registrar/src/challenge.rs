//! One challenge, from the 401 to the check of its answer.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hss::{Resynchronisation, Vector};
use ims_types::{Domain, PrivateUserIdentity, PublicUserIdentity, Rejection, Timestamp};
use sip_core::digest::Answer;
use sip_core::header::{AuthParams, REQUIRE, WWW_AUTHENTICATE};
use sip_core::{Response, StatusCode};

use crate::binding::Scheme;
use crate::register::Register;

/// How long a challenge waits for its answer (TS 24.229 table 7.7.1).
pub const REG_AWAIT_AUTH: Duration = Duration::from_secs(240);

/// The random part of a nonce. With AKA it is RAND.
pub(crate) type NonceKey = [u8; 16];

#[derive(Clone)]
pub(crate) struct Challenge {
    pub(crate) key: NonceKey,
    pub(crate) private: PrivateUserIdentity,
    pub(crate) public: PublicUserIdentity,
    pub(crate) call_id: Box<str>,
    pub(crate) vector: Vector,
    /// The highest `nc` that was accepted. A digest nonce serves for refreshes while it lives.
    pub(crate) nonce_count: u32,
    /// How many challenges in a row the SIM has refused before this one.
    pub(crate) resynchronisations: u8,
    pub(crate) expires_at: Timestamp,
}

/// A user who has proved who they are.
pub(crate) struct Authenticated {
    pub(crate) private: PrivateUserIdentity,
    pub(crate) scheme: Scheme,
    /// The AKA challenge that the user last answered.
    pub(crate) nonce: Option<NonceKey>,
    /// False if the security association vouches for the user, and no challenge was answered.
    pub(crate) has_answered: bool,
    pub(crate) info: Option<String>,
}

impl Challenge {
    pub(crate) fn new(
        register: &Register<'_>,
        private: PrivateUserIdentity,
        vector: Vector,
        now: Timestamp,
    ) -> Self {
        let key = if let Vector::Aka(vector) = &vector { vector.rand } else { rand::random() };
        let (public, call_id) = (register.user.public.clone(), register.call_id().into());
        Self {
            key,
            private,
            public,
            call_id,
            vector,
            nonce_count: 0,
            resynchronisations: 0,
            expires_at: now + REG_AWAIT_AUTH,
        }
    }

    /// The key of the challenge that `credentials` refer to.
    pub(crate) fn key_in(credentials: &AuthParams<'_>) -> Option<NonceKey> {
        let mut nonce = [0; 48];
        let length =
            BASE64_STANDARD.decode_slice(credentials.get("nonce")?.as_bytes(), &mut nonce).ok()?;
        nonce[..length].first_chunk().copied()
    }

    pub(crate) fn scheme(&self) -> Scheme {
        if matches!(self.vector, Vector::Aka(_)) { Scheme::Aka } else { Scheme::Digest }
    }

    /// TS 24.229 §5.4.1.2.1A and §5.4.1.2.1B.
    pub(crate) fn response(
        &self,
        register: &Register<'_>,
        realm: &Domain,
        is_stale: bool,
    ) -> Response {
        let mut response = Response::to(register.request, StatusCode::UNAUTHORIZED);
        let (nonce, algorithm) = (self.nonce(), self.algorithm());
        let tail = match &self.vector {
            Vector::Aka(vector) => {
                format!(
                    ", ck=\"{}\", ik=\"{}\"",
                    hex::encode(vector.ck.expose()),
                    hex::encode(vector.ik.expose())
                )
            }
            _ if is_stale => ", stale=true".to_owned(),
            _ => String::new(),
        };
        response.headers.append(
            WWW_AUTHENTICATE,
            format_args!("Digest realm=\"{realm}\", nonce=\"{nonce}\", algorithm={algorithm}, qop=\"auth,auth-int\"{tail}"),
        );
        if register.has_outbound_path {
            response.headers.append(REQUIRE, "outbound");
        }
        response
    }

    /// TS 24.229 §5.4.1.2.2 and §5.4.1.2.2A: a REGISTER while reg-await-auth is running.
    pub(crate) fn authenticate(
        &self,
        register: &Register<'_>,
        credentials: &AuthParams<'_>,
        realm: &Domain,
    ) -> Result<Authenticated, Rejection> {
        self.expects(register)?;
        let Some(answer) =
            Answer::read(credentials).filter(|answer| answer.nonce() == self.nonce())
        else {
            return Err(self.refusal(match self.scheme() {
                Scheme::Aka if credentials.get("response").is_none() => {
                    "the SIM rejected the challenge; its K or OPc differs from the subscriber's"
                }
                _ => "the answer to the challenge is incomplete",
            }));
        };
        if credentials
            .get("algorithm")
            .is_some_and(|named| !named.eq_ignore_ascii_case(self.algorithm()))
        {
            return Err(self.refusal("the algorithm is not that of the challenge"));
        }
        let Some(info) = self.check(&answer, register, credentials, realm) else {
            return Err(self.refusal(match self.scheme() {
                Scheme::Aka => "wrong response; the SIM and HSS keys may differ",
                Scheme::Digest => "wrong response; the password may differ",
            }));
        };
        let info = (self.scheme() == Scheme::Digest).then_some(info);
        Ok(Authenticated {
            private: self.private.clone(),
            scheme: self.scheme(),
            nonce: (self.scheme() == Scheme::Aka).then_some(self.key),
            has_answered: true,
            info,
        })
    }

    /// Authentication-Info, if the answer shows that the UE knows the secret.
    pub(crate) fn check(
        &self,
        answer: &Answer<'_>,
        register: &Register<'_>,
        credentials: &AuthParams<'_>,
        realm: &Domain,
    ) -> Option<String> {
        let ha1 = self.vector.ha1(&credentials.get("username")?, realm.as_str());
        let request = register.request;
        answer
            .is_right(&ha1, &request.method, &request.body)
            .then(|| answer.authentication_info(&ha1))
    }

    /// TS 24.229 §5.4.1.2.3A: the SIM found our SQN out of range.
    pub(crate) fn resynchronisation(
        &self,
        register: &Register<'_>,
        auts: &str,
    ) -> Result<Resynchronisation, Rejection> {
        const MOST_IN_A_ROW: u8 = 2;
        self.expects(register)?;
        if self.resynchronisations >= MOST_IN_A_ROW {
            return Err(self.refusal("the SIM refuses every SQN, even after resynchronisation"));
        }
        let auts = BASE64_STANDARD.decode(auts).ok().and_then(|auts| auts.try_into().ok());
        Ok(Resynchronisation {
            rand: self.key,
            auts: auts.ok_or_else(|| self.refusal("auts is not 14 bytes in base64"))?,
        })
    }

    fn expects(&self, register: &Register<'_>) -> Result<(), Rejection> {
        if register.call_id() != &*self.call_id {
            return Err(self.refusal("the Call-ID is not the one that was challenged"));
        }
        if register.user.private.as_ref() != Some(&self.private)
            || register.user.public != self.public
        {
            return Err(self.refusal("the identities are not those that were challenged"));
        }
        Ok(())
    }

    fn nonce(&self) -> String {
        match &self.vector {
            Vector::Aka(vector) => {
                BASE64_STANDARD.encode([vector.rand, vector.autn].as_flattened())
            }
            _ => BASE64_STANDARD.encode(self.key),
        }
    }

    fn algorithm(&self) -> &'static str {
        match self.scheme() {
            Scheme::Aka => "AKAv1-MD5",
            Scheme::Digest => "MD5",
        }
    }

    fn refusal(&self, reason: &'static str) -> Rejection {
        let clause = match self.scheme() {
            Scheme::Aka => "TS 24.229 §5.4.1.2.3A",
            Scheme::Digest => "TS 24.229 §5.4.1.2.3B",
        };
        Rejection::unauthenticated(clause, reason).because(&self.private)
    }
}
