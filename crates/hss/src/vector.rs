use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use ims_types::Secret;
use ipnet::IpNet;
use md5::Md5;
use sha2::Sha256;
use sip_core::digest::{AkaVersion, Algorithm, Ha1, HashFunction};

/// What one challenge is made from, and its answer checked against.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Vector {
    /// IMS AKA.
    Aka(AkaVector),
    /// SIP digest.
    Digest(DigestVector),
}

/// An authentication vector (TS 33.102 §6.3.2).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AkaVector {
    /// The random challenge.
    pub rand: [u8; 16],
    /// The network's proof: SQN ⊕ AK, AMF and MAC.
    pub autn: [u8; 16],
    /// The expected response. It is bytes, and may hold a zero.
    pub xres: Secret<Box<[u8]>>,
    /// The cipher key.
    pub ck: Secret<[u8; 16]>,
    /// The integrity key.
    pub ik: Secret<[u8; 16]>,
}

/// The secret of a digest subscriber.
#[derive(Clone, Debug)]
pub struct DigestVector(pub(crate) DigestSecret);

#[derive(Clone, Debug)]
pub(crate) enum DigestSecret {
    Password(Secret<Arc<str>>),
    /// What an HSS on another node gives in its place, by user name.
    Hashes(Arc<[(Box<str>, HashFunction, Ha1)]>),
}

/// A SIM's report that our SQN is out of step (TS 33.102 §6.3.3).
#[derive(Clone, Debug)]
pub struct Resynchronisation {
    /// The challenge that it refused.
    pub rand: [u8; 16],
    /// Its own SQN, concealed and signed.
    pub auts: [u8; 14],
}

/// A scheme in which the access network has authenticated the user.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Bundle {
    /// GPRS-IMS-Bundled.
    Gprs,
    /// NASS-IMS-Bundled.
    Nass,
}

/// From where a user of a [`Bundle`] may register.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Access {
    /// The UE's address, or its IPv6 prefix.
    Address(IpNet),
    /// The identifiers of its lines.
    Lines(Vec<String>),
}

impl Access {
    pub(crate) fn bundle(&self) -> Bundle {
        match self {
            Self::Address(_) => Bundle::Gprs,
            Self::Lines(_) => Bundle::Nass,
        }
    }
}

impl Vector {
    /// H(A1) for `username` as the UE wrote it.
    pub fn ha1(&self, Algorithm { aka, hash }: Algorithm, username: &str, realm: &str) -> Ha1 {
        let ha1 = |password: &[u8]| Ha1::new(hash, username, realm, password);
        match (self, aka, hash) {
            (Self::Digest(DigestVector(DigestSecret::Password(password))), ..) => {
                ha1(password.expose().as_bytes())
            }
            (Self::Digest(DigestVector(DigestSecret::Hashes(all))), ..) => {
                let found =
                    all.iter().find(|(name, function, _)| (&**name, *function) == (username, hash));
                // No answer fits a password that nobody knows.
                found.map_or_else(|| ha1(&rand::random::<[u8; 32]>()), |own| own.2.clone())
            }
            (Self::Aka(vector), Some(AkaVersion::V2), HashFunction::Md5) => {
                ha1(vector.v2_password::<Hmac<Md5>>().as_bytes())
            }
            (Self::Aka(vector), Some(AkaVersion::V2), _) => {
                ha1(vector.v2_password::<Hmac<Sha256>>().as_bytes())
            }
            // RFC 3310 §3.4.
            (Self::Aka(vector), ..) => ha1(vector.xres.expose()),
        }
    }
}

impl AkaVector {
    /// RFC 4169 §2.1.
    fn v2_password<M: KeyInit + Mac>(&self) -> String {
        let key = [&self.xres.expose()[..], self.ik.expose(), self.ck.expose()].concat();
        let function = M::new_from_slice(&key).expect("HMAC takes any key");
        BASE64_STANDARD
            .encode(function.chain_update("http-digest-akav2-password").finalize().into_bytes())
    }
}
