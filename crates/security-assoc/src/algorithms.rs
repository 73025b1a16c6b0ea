use std::fmt;

use serde::Deserialize;

/// An integrity algorithm with an encryption algorithm (TS 33.203 annex H). It is written
/// `alg/ealg`, such as `hmac-sha-1-96/aes-cbc`.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(try_from = "String")]
pub struct Algorithms(pub(crate) Suite);

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Suite {
    AesGcm,
    AesGmac,
    Hmac(Hash, Cipher),
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Hash {
    Sha1,
    Md5,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Cipher {
    Null,
    AesCbc,
    TripleDesCbc,
}

impl Algorithms {
    /// Every pair, the best first. The last four have been withdrawn, but handsets need them.
    pub const ALL: [Self; 8] = [
        Self(Suite::AesGcm),
        Self(Suite::Hmac(Hash::Sha1, Cipher::AesCbc)),
        Self(Suite::AesGmac),
        Self(Suite::Hmac(Hash::Sha1, Cipher::Null)),
        Self(Suite::Hmac(Hash::Md5, Cipher::AesCbc)),
        Self(Suite::Hmac(Hash::Sha1, Cipher::TripleDesCbc)),
        Self(Suite::Hmac(Hash::Md5, Cipher::TripleDesCbc)),
        Self(Suite::Hmac(Hash::Md5, Cipher::Null)),
    ];

    /// The pair that these values of `alg` and `ealg` name.
    pub fn named(alg: &str, ealg: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|known| {
            alg.eq_ignore_ascii_case(known.alg()) && ealg.eq_ignore_ascii_case(known.ealg())
        })
    }

    /// The value of `alg`.
    pub fn alg(self) -> &'static str {
        match self.0 {
            Suite::AesGcm => "null",
            Suite::AesGmac => "aes-gmac",
            Suite::Hmac(Hash::Sha1, _) => "hmac-sha-1-96",
            Suite::Hmac(Hash::Md5, _) => "hmac-md5-96",
        }
    }

    /// The value of `ealg`.
    pub fn ealg(self) -> &'static str {
        match self.0 {
            Suite::AesGcm => "aes-gcm",
            Suite::AesGmac | Suite::Hmac(_, Cipher::Null) => "null",
            Suite::Hmac(_, Cipher::AesCbc) => "aes-cbc",
            Suite::Hmac(_, Cipher::TripleDesCbc) => "des-ede3-cbc",
        }
    }
}

impl TryFrom<String> for Algorithms {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.split_once('/')
            .and_then(|(alg, ealg)| Self::named(alg.trim(), ealg.trim()))
            .ok_or_else(|| {
                format!(
                    "expected alg/ealg, which is one of {}",
                    Self::ALL.map(|known| known.to_string()).join(", ")
                )
            })
    }
}

impl fmt::Display for Algorithms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.alg(), self.ealg())
    }
}
