//! Digest authentication with MD5 (RFC 2617), which AKAv1 (RFC 3310) also uses.

use std::borrow::Cow;
use std::fmt;

use md5::{Digest, Md5};
use subtle::ConstantTimeEq;

use crate::header::AuthParams;
use crate::{Method, Quoted};

/// H(A1): the hash of user name, realm and password. It is as good as the password.
#[derive(Clone)]
pub struct Ha1(Hash);

impl Ha1 {
    /// Hashes a password. For AKA the password is RES, which is bytes and may hold a zero.
    pub fn new(username: &str, realm: &str, password: &[u8]) -> Self {
        Self(Hash::of(&[username.as_bytes(), realm.as_bytes(), password]))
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
        expected.0[..].ct_eq(self.response.to_ascii_lowercase().as_bytes()).into()
    }

    /// The Authentication-Info of a response without a body (RFC 2617 §3.2.3).
    pub fn authentication_info(&self, ha1: &Ha1) -> String {
        let rspauth = self.digest(ha1, "", &[]);
        let rspauth = String::from_utf8_lossy(&rspauth.0);
        match (&self.protection, self.nonce_count()) {
            (Some(Protection { qop, cnonce, .. }), Some(count)) => {
                format!(
                    "qop={qop}, rspauth=\"{rspauth}\", cnonce={}, nc={count:08x}",
                    Quoted(cnonce)
                )
            }
            _ => format!("rspauth=\"{rspauth}\""),
        }
    }

    fn digest(&self, Ha1(ha1): &Ha1, method: &str, body: &[u8]) -> Hash {
        let (method, uri, nonce) = (method.as_bytes(), self.uri.as_bytes(), self.nonce.as_bytes());
        let Some(Protection { qop, nonce_count, cnonce }) = &self.protection else {
            return Hash::of(&[&ha1.0, nonce, &Hash::of(&[method, uri]).0]);
        };
        let ha2 = if qop.eq_ignore_ascii_case("auth-int") {
            Hash::of(&[method, uri, &Hash::of(&[body]).0])
        } else {
            Hash::of(&[method, uri])
        };
        Hash::of(&[
            &ha1.0,
            nonce,
            nonce_count.as_bytes(),
            cnonce.as_bytes(),
            qop.as_bytes(),
            &ha2.0,
        ])
    }
}

/// An MD5 hash in lower-case hexadecimal.
#[derive(Clone)]
struct Hash([u8; 32]);

impl Hash {
    /// Hashes `parts` joined by colons.
    fn of(parts: &[&[u8]]) -> Self {
        let mut md5 = Md5::new();
        for (i, part) in parts.iter().enumerate() {
            if i > 0 {
                md5.update(b":");
            }
            md5.update(part);
        }
        let mut digits = [0; 32];
        hex::encode_to_slice(md5.finalize(), &mut digits).expect("MD5 has 16 bytes");
        Self(digits)
    }
}
