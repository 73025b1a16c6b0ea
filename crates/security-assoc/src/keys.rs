//! From the keys of AKA to those of ESP (TS 33.203 annex I).

use hmac::{Hmac, KeyInit, Mac};
use ims_types::Secret;
use sha2::Sha256;
use smallvec::SmallVec;

use crate::Algorithms;
use crate::algorithms::{Cipher, Hash, Suite};

/// CK and IK.
#[derive(Clone, Debug)]
pub struct SessionKeys {
    ck: Secret<[u8; 16]>,
    ik: Secret<[u8; 16]>,
}

type Key = Secret<SmallVec<[u8; 24]>>;

/// The keys that all four associations of a set use.
pub(crate) struct EspKeys {
    /// For GCM and GMAC, the key and then the salt.
    pub(crate) cipher: Key,
    pub(crate) hmac: Key,
}

impl SessionKeys {
    /// The cipher key and the integrity key of one vector.
    pub fn new(ck: [u8; 16], ik: [u8; 16]) -> Self {
        Self { ck: Secret::new(ck), ik: Secret::new(ik) }
    }

    /// CK and IK, for the store.
    pub(crate) fn expose(&self) -> [[u8; 16]; 2] {
        [*self.ck.expose(), *self.ik.expose()]
    }

    pub(crate) fn expand(&self, algorithms: Algorithms) -> EspKeys {
        let (ck, ik) = (&self.ck.expose()[..], &self.ik.expose()[..]);
        let key = |parts: &[&[u8]]| {
            let mut key = SmallVec::new();
            parts.iter().for_each(|part| key.extend_from_slice(part));
            Secret::new(key)
        };
        let cipher = match algorithms.0 {
            Suite::AesGcm => key(&[ck, &self.salt(0x59, "AES_GCM_SALT")]),
            Suite::AesGmac => key(&[ik, &self.salt(0x58, "AES_GMAC_SALT")]),
            Suite::Hmac(_, Cipher::Null) => key(&[]),
            Suite::Hmac(_, Cipher::AesCbc) => key(&[ck]),
            Suite::Hmac(_, Cipher::TripleDesCbc) => key(&[ck, &ck[..8]]),
        };
        let hmac = match algorithms.0 {
            Suite::Hmac(Hash::Sha1, _) => key(&[ik, &[0; 4]]),
            Suite::Hmac(Hash::Md5, _) => key(&[ik]),
            Suite::AesGcm | Suite::AesGmac => key(&[]),
        };
        EspKeys { cipher, hmac }
    }

    /// The last 32 bits of the function of TS 33.220 annex B.
    fn salt(&self, code: u8, label: &str) -> [u8; 4] {
        let key = self.expose();
        let mut function =
            Hmac::<Sha256>::new_from_slice(key.as_flattened()).expect("HMAC takes any key");
        for part in [&[code], label.as_bytes(), &(label.len() as u16).to_be_bytes()] {
            function.update(part);
        }
        let [.., a, b, c, d] = <[u8; 32]>::from(function.finalize().into_bytes());
        [a, b, c, d]
    }
}
