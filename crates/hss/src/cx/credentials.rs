//! SIP-Auth-Data-Item for each scheme (TS 29.228 §6.3, TS 29.229 §6.3.13).

use std::net::Ipv4Addr;

use diameter::avp::{ETSI, FRAMED_IP_ADDRESS, FRAMED_IPV6_PREFIX, THREE_GPP, framed};
use diameter::{Avp, Avps, names};
use ims_types::{Domain, PrivateUserIdentity, Secret};
use ipnet::IpNet;
use sip_core::digest::{Algorithm, Ha1, HashFunction};

use super::{SIP_AUTH_DATA_ITEM, SIP_AUTHENTICATION_SCHEME, SIP_AUTHORIZATION};
use crate::vector::DigestSecret;
use crate::{Access, AkaVector, Bundle, DigestVector, Vector};

pub(super) const AKA: &str = "Digest-AKAv1-MD5";
pub(super) const DIGEST: &str = "SIP Digest";
pub(super) const UNKNOWN: &str = "Unknown";

names! { THREE_GPP;
    SIP_AUTHENTICATE 609;
    SIP_ITEM_NUMBER 613;
    CONFIDENTIALITY_KEY 625;
    INTEGRITY_KEY 626;
    SIP_DIGEST_AUTHENTICATE 635 optional;
}
names! { 0;
    DIGEST_REALM 104;
    DIGEST_QOP 110;
    DIGEST_ALGORITHM 111;
    DIGEST_USERNAME 115;
    DIGEST_HA1 121;
}
names! { ETSI;
    LINE_IDENTIFIER 500 optional;
}

impl Bundle {
    pub(super) fn scheme(self) -> &'static str {
        match self {
            Self::Gprs => "Early-IMS-Security",
            Self::Nass => "NASS-Bundled",
        }
    }
}

impl Vector {
    pub(super) fn to_item(
        &self,
        number: u32,
        private: &PrivateUserIdentity,
        realm: &Domain,
    ) -> Avp {
        let Self::Aka(own) = self else {
            let hashed = |username: &str, hash| {
                let algorithm = Algorithm { aka: None, hash };
                let ha1 = self.ha1(algorithm, username, realm.as_str());
                [
                    DIGEST_REALM.bytes(realm.as_str()),
                    DIGEST_ALGORITHM.bytes(algorithm.to_string()),
                    DIGEST_QOP.bytes("auth"),
                    DIGEST_HA1.bytes(ha1.expose()),
                ]
            };
            // The standard has room for one hash. Those of the bare user name and of SHA-256 go
            // inside it, as groups that another vendor's S-CSCF passes over.
            let others = [
                (private.user(), HashFunction::Md5),
                (private.user(), HashFunction::Sha256),
                (private.as_str(), HashFunction::Sha256),
            ]
            .map(|(name, hash)| {
                SIP_DIGEST_AUTHENTICATE
                    .group(hashed(name, hash).into_iter().chain([DIGEST_USERNAME.bytes(name)]))
            });
            let all = hashed(private.as_str(), HashFunction::Md5).into_iter().chain(others);
            return SIP_AUTH_DATA_ITEM.group([
                SIP_AUTHENTICATION_SCHEME.bytes(DIGEST),
                SIP_DIGEST_AUTHENTICATE.group(all),
            ]);
        };
        SIP_AUTH_DATA_ITEM.group([
            SIP_ITEM_NUMBER.number(number),
            SIP_AUTHENTICATION_SCHEME.bytes(AKA),
            SIP_AUTHENTICATE.bytes([own.rand, own.autn].concat()),
            SIP_AUTHORIZATION.bytes(own.xres.expose()),
            CONFIDENTIALITY_KEY.bytes(own.ck.expose()),
            INTEGRITY_KEY.bytes(own.ik.expose()),
        ])
    }

    pub(super) fn of_item(item: &Avps, private: &PrivateUserIdentity) -> Option<Self> {
        let Some(digest) = item.group(SIP_DIGEST_AUTHENTICATE) else {
            let (rand, autn) = item.get(SIP_AUTHENTICATE)?.bytes().split_first_chunk()?;
            let key = |name| item.get(name)?.bytes().try_into().ok().map(Secret::new);
            let xres = Some(item.get(SIP_AUTHORIZATION)?.bytes())
                .filter(|own| (4..=16).contains(&own.len()))?;
            let (ck, ik) = (key(CONFIDENTIALITY_KEY)?, key(INTEGRITY_KEY)?);
            return Some(Self::Aka(AkaVector {
                rand: *rand,
                autn: autn.try_into().ok()?,
                xres: Secret::new(xres.into()),
                ck,
                ik,
            }));
        };
        let hashed = |group: &Avps| {
            let hash = group
                .text(DIGEST_ALGORITHM)
                .map_or(Some(HashFunction::Md5), |name| Some(Algorithm::parse(name)?.hash))?;
            let username = group.text(DIGEST_USERNAME).unwrap_or(private.as_str());
            Some((username.into(), hash, Ha1::from_digits(hash, group.text(DIGEST_HA1)?)?))
        };
        let others =
            digest.all(SIP_DIGEST_AUTHENTICATE).take(3).filter_map(|own| hashed(&own.group()?));
        Some(Self::Digest(DigestVector(DigestSecret::Hashes(
            [hashed(&digest)?].into_iter().chain(others).collect(),
        ))))
    }
}

impl Access {
    pub(super) fn to_item(&self) -> Avp {
        let data = match self {
            Self::Address(network) => vec![framed(network.addr(), network.prefix_len())],
            Self::Lines(lines) => lines.iter().map(|line| LINE_IDENTIFIER.bytes(line)).collect(),
        };
        SIP_AUTH_DATA_ITEM.group(
            [SIP_AUTHENTICATION_SCHEME.bytes(self.bundle().scheme())].into_iter().chain(data),
        )
    }

    pub(super) fn of_item(item: &Avps, bundle: Bundle) -> Option<Self> {
        item.text(SIP_AUTHENTICATION_SCHEME).filter(|scheme| *scheme == bundle.scheme())?;
        if bundle == Bundle::Nass {
            return Some(Self::Lines(
                item.all(LINE_IDENTIFIER).filter_map(|line| Some(line.text()?.into())).collect(),
            ));
        }
        if let Some(address) = item.number(FRAMED_IP_ADDRESS) {
            return Some(Self::Address(
                std::net::IpAddr::from(Ipv4Addr::from_bits(address)).into(),
            ));
        }
        let (&[_, length], prefix) = item.get(FRAMED_IPV6_PREFIX)?.bytes().split_first_chunk()?;
        let mut octets = [0; 16];
        octets.get_mut(..prefix.len())?.copy_from_slice(prefix);
        IpNet::new(octets.into(), length).ok().filter(|_| length > 0).map(Self::Address)
    }
}
