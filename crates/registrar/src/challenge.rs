//! One challenge, from the 401 to the check of its answer.

use std::fmt::Write;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hss::{Resynchronisation, Vector};
use ims_types::{
    IntegrityProtected, PrivateUserIdentity, PublicUserIdentity, Rejection, Timestamp, Trouble,
    UserIdentities,
};
use ipnet::IpNet;
use sip_core::digest::{AkaVersion, Algorithm, Answer, Ha1, HashFunction};
use sip_core::header::{AuthParams, REQUIRE, WWW_AUTHENTICATE};
use sip_core::{Request, Response, StatusCode};

use crate::Options;
use crate::binding::Scheme;
use crate::register::Register;

/// How long a challenge waits for its answer (TS 24.229 table 7.7.1).
pub const REG_AWAIT_AUTH: Duration = Duration::from_secs(240);

const USUAL_LINE: usize = 256;

/// The random part of a nonce. With AKA it is RAND.
pub(crate) type NonceKey = [u8; 16];

#[derive(Clone)]
pub(crate) struct Challenge {
    pub(crate) key: NonceKey,
    pub(crate) private: PrivateUserIdentity,
    pub(crate) public: PublicUserIdentity,
    pub(crate) call_id: Box<str>,
    pub(crate) vector: Vector,
    /// The one that the REGISTER named if it suits the vector, else AKAv1-MD5 or MD5.
    pub(crate) algorithm: Algorithm,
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
    /// The address that has stood in for a challenge.
    pub(crate) address: Option<IpNet>,
    /// False if the security association of an earlier authentication vouches for the user.
    pub(crate) is_fresh: bool,
    pub(crate) info: Option<String>,
}

impl Authenticated {
    pub(crate) fn new(private: PrivateUserIdentity, scheme: Scheme) -> Self {
        Self { private, scheme, nonce: None, address: None, is_fresh: true, info: None }
    }
}

impl Challenge {
    pub(crate) fn new(
        public: PublicUserIdentity,
        private: PrivateUserIdentity,
        vector: Vector,
        request: &Request,
        credentials: Option<&AuthParams<'_>>,
        now: Timestamp,
    ) -> Self {
        let key = if let Vector::Aka(vector) = &vector { vector.rand } else { rand::random() };
        let call_id = request.headers.call_id().into();
        let aka = matches!(vector, Vector::Aka(_)).then_some(AkaVersion::V1);
        let named = credentials
            .and_then(Algorithm::of)
            .filter(|named| named.aka.is_some() == aka.is_some());
        Self {
            algorithm: named.unwrap_or(Algorithm { aka, hash: HashFunction::Md5 }),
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

    pub(crate) fn user(self) -> UserIdentities {
        UserIdentities::new(self.public, Some(self.private))
    }

    pub(crate) fn is_aka(&self) -> bool {
        self.algorithm.aka.is_some()
    }

    /// TS 24.229 §5.4.1.1 step 2A: AKAv2 binds the answer to the keys, so TLS can stand in for IPsec.
    pub(crate) fn is_over_tls(&self, register: &Register<'_>) -> bool {
        register.mark == Some(IntegrityProtected::TlsConnected)
            && self.algorithm.aka == Some(AkaVersion::V2)
    }

    /// TS 24.229 §5.4.1.2.1A and §5.4.1.2.1B.
    pub(crate) fn response(
        &self,
        register: &Register<'_>,
        options: &Options,
        is_stale: bool,
    ) -> Response {
        let mut response = Response::to(register.request, StatusCode::UNAUTHORIZED);

        let tail = match &self.vector {
            Vector::Aka(_) if self.is_over_tls(register) => String::new(),
            Vector::Aka(vector) => {
                let [ck, ik] = [&vector.ck, &vector.ik].map(|key| hex::encode(key.expose()));
                [", ck=\"", &ck, "\", ik=\"", &ik, "\""].concat()
            }
            _ if is_stale => ", stale=true".to_owned(),
            _ => String::new(),
        };
        response.headers.set_lines(WWW_AUTHENTICATE, self.offers(options, &tail));
        if register.has_outbound_path {
            response.headers.append(REQUIRE, "outbound");
        }
        response
    }

    /// One line for each algorithm, with `tail` at its end.
    pub(crate) fn offers(&self, options: &Options, tail: &str) -> impl Iterator<Item = String> {
        let (realm, nonce) = (&options.domain, self.nonce());
        self.offered(options).map(move |algorithm| {
            let mut line = String::with_capacity(USUAL_LINE);
            let _ = write!(line, "Digest realm=\"{realm}\", nonce=\"{nonce}\", algorithm={algorithm}, qop=\"auth,auth-int\"{tail}");
            line
        })
    }

    /// TS 24.229 §5.4.1.2.2 and §5.4.1.2.2A: a REGISTER while reg-await-auth is running.
    pub(crate) fn authenticate(
        &self,
        register: &Register<'_>,
        credentials: &AuthParams<'_>,
        options: &Options,
    ) -> Result<Authenticated, Rejection> {
        self.expects(register)?;
        let Some(answer) =
            Answer::read(credentials).filter(|answer| answer.nonce() == self.nonce())
        else {
            return Err(if self.is_aka() && credentials.get("response").is_none() {
                self.refusal(
                    "the SIM rejected the challenge; its K or OPc differs from the subscriber's",
                )
                .marked(Trouble::MacRejected)
            } else {
                self.refusal("the answer to the challenge is incomplete")
            });
        };
        if self.chosen(credentials, options).is_none() {
            return Err(self.refusal("the algorithm is not that of the challenge"));
        }
        let Some(ha1) = self.check(&answer, register.request, credentials, options) else {
            return Err(if self.is_aka() {
                self.refusal("wrong response; the SIM and HSS keys may differ")
                    .marked(Trouble::WrongResponse)
            } else {
                self.refusal("wrong response; the password may differ")
                    .marked(Trouble::WrongPassword)
            });
        };
        let scheme = match register.mark {
            _ if self.is_over_tls(register) => Scheme::AkaOverTls,
            _ if self.is_aka() => Scheme::Aka,
            Some(IntegrityProtected::TlsPending | IntegrityProtected::TlsYes) => {
                Scheme::DigestOverTls
            }
            _ => Scheme::Digest,
        };
        Ok(Authenticated {
            nonce: self.is_aka().then_some(self.key),
            info: (!self.is_aka()).then(|| answer.authentication_info(&ha1)),
            ..Authenticated::new(self.private.clone(), scheme)
        })
    }

    /// H(A1), if the answer shows that the UE knows the secret.
    pub(crate) fn check(
        &self,
        answer: &Answer<'_>,
        request: &Request,
        credentials: &AuthParams<'_>,
        options: &Options,
    ) -> Option<Ha1> {
        let algorithm = self.chosen(credentials, options)?;
        let ha1 =
            self.vector.ha1(algorithm, &credentials.get("username")?, options.domain.as_str());

        answer.is_right(&ha1, &request.method, &request.body).then_some(ha1)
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
            return Err(self
                .refusal("the SIM refuses every SQN, even after resynchronisation")
                .marked(Trouble::ResynchronisationFailed));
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

    /// RFC 8760 §2.3.
    fn offered(&self, options: &Options) -> impl Iterator<Item = Algorithm> {
        let listed = if self.is_aka() { &[] } else { &options.digest_algorithms[..] };
        listed
            .iter()
            .map(|&hash| Algorithm { aka: None, hash })
            .chain(listed.is_empty().then_some(self.algorithm))
    }

    /// The algorithm of an answer, if it was offered or is better than MD5 that was.
    fn chosen(&self, credentials: &AuthParams<'_>, options: &Options) -> Option<Algorithm> {
        let md5 = Algorithm { aka: None, hash: HashFunction::Md5 };
        let unnamed = if self.is_aka() { self.algorithm } else { md5 };
        let chosen =
            credentials.get("algorithm").map_or(Some(unnamed), |name| Algorithm::parse(&name))?;
        self.offered(options)
            .any(|offered| offered == chosen || offered == md5 && chosen.aka.is_none())
            .then_some(chosen)
    }

    fn refusal(&self, reason: &'static str) -> Rejection {
        let clause =
            if self.is_aka() { "TS 24.229 §5.4.1.2.3A" } else { "TS 24.229 §5.4.1.2.3B" };
        Rejection::unauthenticated(clause, reason).because(&self.private)
    }
}
