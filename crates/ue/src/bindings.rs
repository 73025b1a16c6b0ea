//! What a UE stores of its registrations (TS 24.229 §5.1.1.2, §5.1.2.1).

use std::fmt;
use std::time::Instant;

use ims_types::PublicUserIdentity;
use security_assoc::{Algorithms, Mode};
use sip_core::{Uri, UriBuf};

use crate::identity::is_same;

/// Further identities of one registration are not stored.
pub(crate) const MAX_IDENTITIES: usize = 256;

/// What one REGISTER has brought about.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Registration {
    /// The identity in its To.
    pub identity: PublicUserIdentity,
    /// Whether that serves only to register.
    pub is_barred: bool,
    /// The identities that may be used, the default one first.
    pub identities: Vec<RegisteredIdentity>,
    /// The contact that they are bound to.
    pub contact: UriBuf,
    /// The seconds that were granted.
    pub expires: u32,
    /// When those are over.
    pub expires_at: Instant,
    /// The values of Service-Route.
    pub service_route: Vec<String>,
    /// How it was authenticated and is protected.
    pub mechanism: Mechanism,
}

/// A public identity with its GRUUs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RegisteredIdentity {
    /// As the network writes it.
    pub uri: UriBuf,
    /// The GRUU that shows it.
    pub public_gruu: Option<UriBuf>,
    /// The latest GRUU that hides it.
    pub temporary_gruu: Option<UriBuf>,
}

/// A security mechanism (TS 24.229 §4.2B).
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Mechanism {
    /// IMS AKA with IPsec.
    AkaWithIpsec(Algorithms, Mode),
    /// IMS AKA inside TLS.
    AkaWithTls,
    /// IMS AKA with no protection, which only a lab allows.
    Aka,
    /// SIP digest with TLS.
    DigestWithTls,
    /// SIP digest without TLS.
    Digest,
    /// NASS-IMS-Bundled.
    NassBundled,
    /// GPRS-IMS-Bundled.
    GprsBundled,
    /// The network has not asked for the credentials that the UE has.
    Unchallenged,
}

#[derive(Default)]
pub(crate) struct Bindings(pub(crate) Vec<Registration>);

impl Bindings {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn get(&self, identity: &PublicUserIdentity) -> Option<&Registration> {
        self.0.iter().find(|known| known.identity == *identity)
    }

    pub(crate) fn remove(&mut self, identity: &PublicUserIdentity) {
        self.0.retain(|known| known.identity != *identity);
    }

    /// Takes the 200 of a refresh in the place of the last. GRUUs that it does not name stay.
    pub(crate) fn store(&mut self, mut new: Registration) -> Registration {
        for entry in &mut new.identities {
            if let Some((_, known)) = self.find(Some(entry.uri.as_uri())) {
                entry.public_gruu = entry.public_gruu.take().or(known.public_gruu.clone());
                entry.temporary_gruu = entry.temporary_gruu.take().or(known.temporary_gruu.clone());
            }
        }
        match self.0.iter_mut().find(|known| known.identity == new.identity) {
            Some(known) => *known = new.clone(),
            None => self.0.push(new.clone()),
        }
        new
    }

    /// The identity that `uri` names, or else the default one, with its registration.
    pub(crate) fn find(
        &self,
        uri: Option<Uri<'_>>,
    ) -> Option<(&Registration, &RegisteredIdentity)> {
        let mut all = self
            .0
            .iter()
            .flat_map(|known| known.identities.iter().map(move |entry| (known, entry)));
        all.find(|(_, entry)| uri.is_none_or(|uri| is_same(entry.uri.as_uri(), uri)))
    }
}

impl RegisteredIdentity {
    pub(crate) fn new(uri: Uri<'_>) -> Self {
        Self { uri: uri.without_headers().into(), public_gruu: None, temporary_gruu: None }
    }

    /// Each GRUU that is given and is a URI replaces the stored one.
    pub(crate) fn take_gruus(&mut self, public: Option<&str>, temporary: Option<&str>) {
        for (stored, given) in
            [(&mut self.public_gruu, public), (&mut self.temporary_gruu, temporary)]
        {
            *stored = given.and_then(|text| text.parse().ok()).or(stored.take());
        }
    }
}

impl fmt::Display for Mechanism {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::AkaWithIpsec(algorithms, mode) => {
                let tunnel = if *mode == Mode::UdpTunnel { ", through a NAT" } else { "" };
                return write!(f, "IMS AKA with IPsec ({algorithms}{tunnel})");
            }
            Self::AkaWithTls => "IMS AKA with TLS",
            Self::Aka => "IMS AKA without IPsec",
            Self::DigestWithTls => "SIP digest with TLS",
            Self::Digest => "SIP digest",
            Self::NassBundled => "NASS-IMS-Bundled",
            Self::GprsBundled => "GPRS-IMS-Bundled",
            Self::Unchallenged => "no challenge",
        })
    }
}
