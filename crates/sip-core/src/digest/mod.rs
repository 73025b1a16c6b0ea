//! Digest authentication (RFC 2617, RFC 8760), which AKA (RFC 3310, RFC 4169) also uses.

mod challenge;

use std::borrow::Cow;
use std::fmt::{self, Write};

use md5::{Digest, Md5};
use serde::Deserialize;
use sha2::Sha256;
use subtle::ConstantTimeEq;

pub use self::challenge::{Challenge, ChallengeError, Credentials};
use crate::header::AuthParams;
use crate::{Method, Quoted};

/// The hash function of a digest.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[non_exhaustive]
pub enum HashFunction {
    /// MD5, which every client has.
    #[serde(rename = "MD5", alias = "md5")]
    Md5,
    /// SHA-256.
    #[serde(rename = "SHA-256", alias = "sha-256")]
    Sha256,
}

/// How AKA makes the password.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum AkaVersion {
    /// It is RES (RFC 3310).
    V1,
    /// It follows from RES and the session keys (RFC 4169).
    V2,
}

/// The `algorithm` of a challenge or of credentials.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Algorithm {
    /// `None` if the password is the user's own.
    pub aka: Option<AkaVersion>,
    /// The hash function.
    pub hash: HashFunction,
}

impl Algorithm {
    /// Reads a name such as `MD5` or `AKAv2-SHA-256`.
    pub fn parse(name: &str) -> Option<Self> {
        let versions = [None, Some(AkaVersion::V1), Some(AkaVersion::V2)];
        let mut all = versions.into_iter().flat_map(|aka| {
            [HashFunction::Md5, HashFunction::Sha256].map(|hash| Self { aka, hash })
        });
        all.find(|known| {
            let [prefix, hash] = known.parts();
            name.split_at_checked(prefix.len()).is_some_and(|(start, rest)| {
                start.eq_ignore_ascii_case(prefix) && rest.eq_ignore_ascii_case(hash)
            })
        })
    }

    /// The one that `params` name, if they name one that we know.
    pub fn of(params: &AuthParams<'_>) -> Option<Self> {
        Self::parse(&params.get("algorithm")?)
    }

    fn parts(self) -> [&'static str; 2] {
        let prefix = match self.aka {
            None => "",
            Some(AkaVersion::V1) => "AKAv1-",
            Some(AkaVersion::V2) => "AKAv2-",
        };
        [prefix, if self.hash == HashFunction::Md5 { "MD5" } else { "SHA-256" }]
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.parts().into_iter().try_for_each(|part| f.write_str(part))
    }
}

/// H(A1): the hash of user name, realm and password. It is as good as the password.
#[derive(Clone)]
pub struct Ha1(Hash);

impl Ha1 {
    /// Hashes a password. For AKA the password is RES, which is bytes and may hold a zero.
    pub fn new(function: HashFunction, username: &str, realm: &str, password: &[u8]) -> Self {
        Self(Hash::of(function, &[username.as_bytes(), realm.as_bytes(), password]))
    }

    /// One that an HSS has made, from its hex digits.
    pub fn from_digits(function: HashFunction, text: &str) -> Option<Self> {
        let mut own = Hash::of(function, &[]);
        let is_valid =
            text.len() == own.length && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        is_valid.then(|| {
            own.digits[..text.len()].copy_from_slice(text.to_ascii_lowercase().as_bytes())
        })?;
        Some(Self(own))
    }

    /// Its hex digits.
    pub fn expose(&self) -> &[u8] {
        self.0.digits()
    }
}

impl fmt::Debug for Ha1 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Ha1(<redacted>)")
    }
}

/// The answer to a challenge, read from Digest credentials.
pub struct Answer<'a> {
    nonce: Cow<'a, str>,
    uri: Cow<'a, str>,
    response: Cow<'a, str>,
    protection: Option<Protection<'a>>,
}

/// What `qop` brings with it.
struct Protection<'a> {
    qop: Cow<'a, str>,
    nonce_count: Cow<'a, str>,
    cnonce: Cow<'a, str>,
}

impl<'a> Answer<'a> {
    /// Reads the answer, if it is complete and its `qop` is absent, `auth` or `auth-int`.
    pub fn read(credentials: &AuthParams<'a>) -> Option<Self> {
        let protection = match credentials.get("qop") {
            None => None,
            Some(qop)
                if ["auth", "auth-int"].iter().any(|known| qop.eq_ignore_ascii_case(known)) =>
            {
                Some(Protection {
                    qop,
                    nonce_count: credentials.get("nc")?,
                    cnonce: credentials.get("cnonce")?,
                })
            }
            Some(_) => return None,
        };
        Some(Self {
            nonce: credentials.get("nonce")?,
            uri: credentials.get("uri")?,
            response: credentials.get("response")?,
            protection,
        })
    }

    /// The nonce that it answers.
    pub fn nonce(&self) -> &str {
        &self.nonce
    }

    /// `nc`, which only an answer with `qop` has.
    pub fn nonce_count(&self) -> Option<u32> {
        u32::from_str_radix(&self.protection.as_ref()?.nonce_count, 16).ok()
    }

    /// Whether `response` is right for this request, compared in constant time.
    pub fn is_right(&self, ha1: &Ha1, method: &Method, body: &[u8]) -> bool {
        let expected = self.digest(ha1, method.as_str(), body);
        expected.digits().ct_eq(self.response.to_ascii_lowercase().as_bytes()).into()
    }

    /// The Authentication-Info of a response without a body (RFC 2617 §3.2.3).
    pub fn authentication_info(&self, ha1: &Ha1) -> String {
        let rspauth = self.digest(ha1, "", &[]);
        let rspauth = str::from_utf8(rspauth.digits()).unwrap_or_default();
        let mut info = String::with_capacity(128);
        let _ = match (&self.protection, self.nonce_count()) {
            (Some(Protection { qop, cnonce, .. }), Some(count)) => {
                write!(
                    info,
                    "qop={qop}, rspauth=\"{rspauth}\", cnonce={}, nc={count:08x}",
                    Quoted(cnonce)
                )
            }
            _ => write!(info, "rspauth=\"{rspauth}\""),
        };
        info
    }

    fn digest(&self, Ha1(ha1): &Ha1, method: &str, body: &[u8]) -> Hash {
        let (method, uri, nonce) = (method.as_bytes(), self.uri.as_bytes(), self.nonce.as_bytes());
        let hash = |parts: &[&[u8]]| Hash::of(ha1.function, parts);
        let Some(Protection { qop, nonce_count, cnonce }) = &self.protection else {
            return hash(&[ha1.digits(), nonce, hash(&[method, uri]).digits()]);
        };
        let ha2 = if qop.eq_ignore_ascii_case("auth-int") {
            hash(&[method, uri, hash(&[body]).digits()])
        } else {
            hash(&[method, uri])
        };
        let [count, cnonce, qop] = [nonce_count, cnonce, qop].map(|part| part.as_bytes());
        hash(&[ha1.digits(), nonce, count, cnonce, qop, ha2.digits()])
    }
}

/// A hash in lower-case hexadecimal.
#[derive(Clone)]
struct Hash {
    function: HashFunction,
    digits: [u8; 64],
    length: usize,
}

impl Hash {
    /// Hashes `parts` joined by colons.
    fn of(function: HashFunction, parts: &[&[u8]]) -> Self {
        match function {
            HashFunction::Md5 => Self::with::<Md5>(function, parts),
            HashFunction::Sha256 => Self::with::<Sha256>(function, parts),
        }
    }

    fn with<D: Digest>(function: HashFunction, parts: &[&[u8]]) -> Self {
        let mut hasher = D::new();
        for (i, part) in parts.iter().enumerate() {
            if i > 0 {
                hasher.update(b":");
            }
            hasher.update(part);
        }
        let (hash, mut digits) = (hasher.finalize(), [0; 64]);
        let length = 2 * hash.len();
        hex::encode_to_slice(hash, &mut digits[..length]).expect("a byte has two digits");
        Self { function, digits, length }
    }

    fn digits(&self) -> &[u8] {
        &self.digits[..self.length]
    }
}
