use std::sync::Arc;

use ims_types::Secret;
use sip_core::digest::Ha1;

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
pub struct DigestVector(pub(crate) Secret<Arc<str>>);

/// A SIM's report that our SQN is out of step (TS 33.102 §6.3.3).
#[derive(Clone, Debug)]
pub struct Resynchronisation {
    /// The challenge that it refused.
    pub rand: [u8; 16],
    /// Its own SQN, concealed and signed.
    pub auts: [u8; 14],
}

impl Vector {
    /// H(A1) for `username` as the UE wrote it. With AKA the password is RES (RFC 3310 §3.4).
    pub fn ha1(&self, username: &str, realm: &str) -> Ha1 {
        Ha1::new(
            username,
            realm,
            match self {
                Self::Aka(vector) => vector.xres.expose(),
                Self::Digest(DigestVector(password)) => password.expose().as_bytes(),
            },
        )
    }
}
