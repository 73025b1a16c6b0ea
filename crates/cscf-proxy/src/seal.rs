//! Tokens that only this node can make. The key is stored, so they outlive a restart.

use std::fmt;
use std::hash::Hasher;
use std::net::{IpAddr, SocketAddr};

use ims_types::Secret;
use serde::{Deserialize, Serialize};
use sip_core::Host;
use sip_core::header::NameAddr;
use siphasher::sip::SipHasher24;

pub(crate) struct Signer(pub(crate) Secret<[u8; 16]>);

/// A keyed hash of some facts. It is written as 16 hex digits.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub(crate) struct Seal(pub(crate) u64);

/// A seal in the making. The bytes that it hashes are the same in every release and on every
/// machine, which `std::hash::Hash` does not promise.
#[derive(Clone)]
pub(crate) struct Sealing(SipHasher24);

impl Signer {
    /// `purpose` keeps a seal made for one use from passing in another.
    pub(crate) fn seal(&self, purpose: &str) -> Sealing {
        Sealing(SipHasher24::new_with_key(self.0.expose())).text(purpose)
    }
}

impl Sealing {
    pub(crate) fn text(mut self, text: &str) -> Self {
        self.0.write(text.as_bytes());
        self.0.write_u8(0xff);
        self
    }

    pub(crate) fn number(mut self, number: u64) -> Self {
        // It hashes the bytes of its argument as they lie in memory.
        self.0.write_u64(number.to_le());
        self
    }

    pub(crate) fn address(mut self, address: SocketAddr) -> Self {
        self.0.write(&match address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
            IpAddr::V6(ip) => ip.octets(),
        });
        self.number(address.port().into())
    }

    /// A route set, by meaning: a UE may reorder the parameters of a URI, or change their case.
    pub(crate) fn route<'a>(self, hops: impl Iterator<Item = &'a str>) -> Self {
        hops.fold(self, |sealing, hop| {
            let Some(NameAddr { uri, .. }) = NameAddr::parse(hop) else { return sealing.text(hop) };
            let sealing =
                sealing.text(uri.user().unwrap_or_default()).number(uri.port().unwrap_or(0).into());
            let sealing = match uri.host() {
                Some(Host::Ip(ip)) => sealing.address((ip, 0).into()),
                Some(Host::Name(name)) => sealing.caseless(name),
                None => sealing,
            };
            let params = uri.params().iter().filter(|(name, _)| !name.eq_ignore_ascii_case("lr"));
            let params = params
                .map(|(name, value)| sealing.clone().caseless(name).caseless(value).finish().0);
            let sum = params.fold(0, u64::wrapping_add);
            sealing.number(sum)
        })
    }

    pub(crate) fn finish(self) -> Seal {
        Seal(self.0.finish())
    }

    fn caseless(self, text: &str) -> Self {
        if text.bytes().any(|byte| byte.is_ascii_uppercase()) {
            return self.text(&text.to_ascii_lowercase());
        }
        self.text(text)
    }
}

impl Seal {
    pub(crate) const DIGITS: usize = 16;

    pub(crate) fn parse(text: &str) -> Option<Self> {
        u64::from_str_radix(text, 16).ok().filter(|_| text.len() == Self::DIGITS).map(Self)
    }
}

impl fmt::Display for Seal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digit = |at| b"0123456789abcdef"[(self.0 >> (60 - 4 * at)) as usize & 0xf];
        let digits: [u8; Self::DIGITS] = std::array::from_fn(digit);
        f.write_str(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}
