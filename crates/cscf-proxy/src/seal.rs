//! Tokens that only this node can make. The key is stored, so they outlive a restart.

use std::fmt;
use std::hash::Hasher;
use std::net::{IpAddr, SocketAddr};

use ims_types::Secret;
use serde::{Deserialize, Serialize};
use sip_core::Host;
use sip_core::header::NameAddr;
use siphasher::sip::SipHasher24;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::digits::Hex;

pub(crate) struct Signer {
    key: Secret<[u8; 16]>,
    /// Where each gist starts. It follows from the key.
    seed: Secret<u64>,
}

/// A keyed hash of some facts. It is written as 16 hex digits.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub(crate) struct Seal(pub(crate) u64);

/// A seal in the making. For one that is stored or stands in a route, the bytes that it hashes must be
/// the same in every release and on every machine, which `std::hash::Hash` does not promise.
#[derive(Clone)]
pub(crate) struct Sealing(SipHasher24);

impl Signer {
    pub(crate) fn new(key: Secret<[u8; 16]>) -> Self {
        let seed = Secret::new(SipHasher24::new_with_key(key.expose()).hash(b"gist"));
        Self { key, seed }
    }

    /// `purpose` keeps a seal made for one use from passing in another.
    pub(crate) fn seal(&self, purpose: &str) -> Sealing {
        Sealing(SipHasher24::new_with_key(self.key.expose())).text(purpose)
    }

    /// A number to seal in the place of long `texts`, for a fifth of the work. Whoever writes two sets of
    /// them may find a way to give both one gist, so it serves only where that harms nobody else.
    pub(crate) fn gist<'a>(&self, texts: impl IntoIterator<Item = &'a str>) -> u64 {
        #[inline(never)]
        fn add(gist: u64, text: &str) -> u64 {
            xxh3_64_with_seed(text.as_bytes(), gist)
        }
        texts.into_iter().fold(*self.seed.expose(), add)
    }
}

impl Sealing {
    pub(crate) fn text(mut self, text: &str) -> Self {
        self.add_text(text);
        self
    }

    pub(crate) fn number(mut self, number: u64) -> Self {
        self.add_number(number);
        self
    }

    pub(crate) fn address(mut self, address: SocketAddr) -> Self {
        self.add_address(address);
        self
    }

    /// A route set, by meaning: a UE may reorder the parameters of a URI, or change their case.
    pub(crate) fn route<'a>(mut self, hops: impl Iterator<Item = &'a str>) -> Self {
        hops.for_each(|hop| self.add_hop(hop));
        self
    }

    #[inline(never)]
    pub(crate) fn finish(&self) -> Seal {
        Seal(self.0.finish())
    }
}

/// A copy of the hash function at each use would be a tenth of all the code that a call runs.
impl Sealing {
    #[inline(never)]
    fn add_text(&mut self, text: &str) {
        self.0.write(text.as_bytes());
        self.0.write_u8(0xff);
    }

    #[inline(never)]
    fn add_number(&mut self, number: u64) {
        // It hashes the bytes of its argument as they lie in memory.
        self.0.write_u64(number.to_le());
    }

    #[inline(never)]
    fn add_address(&mut self, address: SocketAddr) {
        let octets = match address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
            IpAddr::V6(ip) => ip.octets(),
        };
        octets.as_chunks().0.iter().for_each(|&half| self.add_number(u64::from_le_bytes(half)));
        self.add_number(address.port().into());
    }

    #[inline(never)]
    fn add_hop(&mut self, hop: &str) {
        let Some(NameAddr { uri, .. }) = NameAddr::parse(hop) else { return self.add_text(hop) };
        self.add_text(uri.user().unwrap_or_default());
        self.add_number(uri.port().unwrap_or(0).into());
        match uri.host() {
            Some(Host::Ip(ip)) => self.add_address((ip, 0).into()),
            Some(Host::Name(name)) => self.add_caseless(name),
            None => {}
        }
        let mut sum = 0_u64;
        for (name, value) in uri.params().iter().filter(|own| !own.0.eq_ignore_ascii_case("lr")) {
            let mut own = self.clone();
            own.add_caseless(name);
            own.add_caseless(value);
            sum = sum.wrapping_add(own.finish().0);
        }
        self.add_number(sum);
    }

    fn add_caseless(&mut self, text: &str) {
        if text.bytes().any(|byte| byte.is_ascii_uppercase()) {
            return self.add_text(&text.to_ascii_lowercase());
        }
        self.add_text(text)
    }
}

impl Seal {
    pub(crate) const DIGITS: usize = 16;

    pub(crate) fn parse(text: &str) -> Option<Self> {
        Hex::read::<{ Self::DIGITS }>(text).map(Self)
    }

    pub(crate) fn digits(self) -> Hex {
        Hex::of(self.0)
    }
}

impl fmt::Display for Seal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.digits().as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gist_depends_on_the_key_and_on_each_text_and_its_place() {
        let lists: [&[&str]; 7] =
            [&[], &[""], &["ab"], &["a", "b"], &["b", "a"], &["ab", ""], &["", "ab"]];
        let gists = [1, 2].map(|key| {
            lists.map(|texts| Signer::new(Secret::new([key; 16])).gist(texts.iter().copied()))
        });
        assert_eq!(std::collections::BTreeSet::from_iter(gists.as_flattened()).len(), 14);
    }

    /// The routes of calls that an earlier release has set up carry such seals.
    #[test]
    fn a_route_is_hashed_as_these_bytes() {
        let (key, hop) = ([7; 16], "<sip:u@192.0.2.1:5060;lr;Role=S>");
        let hash = |parts: &[&[u8]]| SipHasher24::new_with_key(&key).hash(&parts.concat());
        let address = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 192, 0, 2, 1];
        let start = [&b"test\xffu\xff"[..], &5060_u64.to_le_bytes(), &address, &[0; 8]].concat();
        let params = hash(&[&start, b"role\xffs\xff"]);
        let seal = Signer::new(Secret::new(key)).seal("test").route([hop].into_iter()).finish();
        assert_eq!(seal.0, hash(&[&start, &params.to_le_bytes()]));
    }
}
