//! GRUUs: URIs that lead to one device of a user (RFC 5627, TS 24.229 §5.4.7A).

use std::sync::Arc;

use aes::Aes128;
use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use ims_types::{Domain, PublicUserIdentity, Secret};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use sip_core::Uri;
use siphasher::sip::SipHasher13;
use uuid::Uuid;

use crate::Binding;

const TEMPORARY_PREFIX: &str = "tgruu.";
/// What the value of a URI parameter must escape. The colons of a URN stay.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b':').remove(b'-').remove(b'.').remove(b'_');

/// The pair of GRUUs of one identity and one device.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Gruus {
    /// It names the user, and is the same at every registration.
    pub public: String,
    /// The latest of those that name nobody, and end with the registration.
    pub temporary: String,
    /// The CSeq of the REGISTER that got the first temporary GRUU which is still valid.
    pub first_cseq: u32,
}

/// The device that a GRUU leads to.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GruuTarget {
    /// The identity.
    pub identity: PublicUserIdentity,
    /// The device's bindings. For a public GRUU there may be none.
    pub bindings: Vec<Arc<Binding>>,
}

/// The temporary GRUUs that a device has been given since its Call-ID last changed.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub(crate) struct Series {
    pub(crate) id: SeriesId,
    pub(crate) first_cseq: u32,
    /// The number of the latest in the series.
    pub(crate) serial: u32,
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, PartialEq, Serialize)]
pub(crate) struct SeriesId(pub(crate) u64);

/// A temporary GRUU is one AES block that holds its series, a hash of its identity and its
/// serial. Nothing is stored for it, and only a series that exists makes it valid.
pub(crate) struct Mint {
    cipher: Aes128,
    namespace: Uuid,
    domain: Domain,
}

impl Mint {
    pub(crate) fn new(key: &Secret<[u8; 16]>, namespace: Uuid, domain: Domain) -> Self {
        Self { cipher: Aes128::new(key.expose().into()), namespace, domain }
    }

    /// A tel or barred identity has the GRUUs of its SIP alias or of the default identity.
    pub(crate) fn gruus(&self, binding: &Binding, identity: &PublicUserIdentity) -> Option<Gruus> {
        let (series, profile) = (binding.series?, &binding.profile);
        let is_own = !identity.is_tel() && profile.allows(identity);
        let identity = if is_own { identity } else { &profile.sip_alias(identity)?.identity };

        let plain = u128::from(series.id.0) << 64
            | u128::from(fingerprint(identity)) << 32
            | u128::from(series.serial);
        let mut block = plain.to_be_bytes().into();
        self.cipher.encrypt_block(&mut block);
        Some(Gruus {
            public: format!(
                "{identity};gr={}",
                utf8_percent_encode(&self.device(binding)?, ESCAPED)
            ),
            temporary: format!("sip:{TEMPORARY_PREFIX}{}@{};gr", hex::encode(block), self.domain),
            first_cseq: series.first_cseq,
        })
    }

    /// Whether the `gr` of a public GRUU names the device of `binding`.
    pub(crate) fn is_device(&self, gr: &str, binding: &Binding) -> bool {
        self.device(binding).is_some_and(|device| {
            device.eq_ignore_ascii_case(&percent_decode_str(gr).decode_utf8_lossy())
        })
    }

    /// The series of a temporary GRUU, and a test for its identity.
    pub(crate) fn open(
        &self,
        uri: Uri<'_>,
    ) -> Option<(SeriesId, impl Fn(&PublicUserIdentity) -> bool + use<>)> {
        let mut block = [0; 16];
        hex::decode_to_slice(uri.user()?.strip_prefix(TEMPORARY_PREFIX)?, &mut block).ok()?;
        let mut block = block.into();
        self.cipher.decrypt_block(&mut block);
        let plain = u128::from_be_bytes(block.into());
        Some((SeriesId((plain >> 64) as u64), move |identity: &PublicUserIdentity| {
            fingerprint(identity) == (plain >> 32) as u32
        }))
    }

    /// The instance, or for a handset a UUID from which its serial number cannot be had.
    fn device(&self, binding: &Binding) -> Option<String> {
        let instance = binding.instance()?.trim_matches(['"', '<', '>']);
        let lower = instance.to_ascii_lowercase();
        let Some(serial) = ["imei", "meid"].iter().find_map(|kind| lower.split_once(kind)) else {
            return Some(instance.to_owned());
        };
        // TAC and SNR of an IMEI, or manufacturer code and serial number of an MEID.
        let name: String = instance[instance.len() - serial.1.len()..]
            .chars()
            .filter(char::is_ascii_hexdigit)
            .take(14)
            .collect();
        Some(Uuid::new_v5(&self.namespace, name.as_bytes()).urn().to_string())
    }
}

fn fingerprint(identity: &PublicUserIdentity) -> u32 {
    SipHasher13::new().hash(identity.as_str().as_bytes()) as u32
}
