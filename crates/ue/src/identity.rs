//! Who a UE is (TS 24.229 §5.1.1.1A, TS 23.003 §13), and whom it addresses.

use std::fmt;
use std::str::FromStr;

use ims_types::{Domain, PrivateUserIdentity, PublicUserIdentity};
use sip_core::{Scheme, Uri, UriBuf};

/// An international mobile subscriber identity.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Imsi(Box<str>);

/// Text that is no IMSI.
#[derive(Debug, thiserror::Error)]
#[error("an IMSI is 14 or 15 digits, with its leading zeros")]
#[non_exhaustive]
pub struct InvalidImsi;

/// What an ISIM holds, or what stands in for that.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Identities {
    /// The home network.
    pub domain: Domain,
    /// Whom the network authenticates.
    pub private: PrivateUserIdentity,
    /// The identity that is registered first.
    pub public: PublicUserIdentity,
    /// The private identity as credentials spell it. A plain registrar knows a bare name.
    username: Box<str>,
    /// The public identity that shows the IMSI.
    temporary: Option<PublicUserIdentity>,
}

/// Whom a call or a message is for, and as whom it is sent.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Target {
    /// A URI, a number with its `+`, or a user of the home domain.
    pub address: String,
    /// A registered identity, for P-Preferred-Identity. Without it the default one serves.
    pub identity: Option<String>,
    /// Whether our identity is withheld (RFC 3323).
    pub is_private: bool,
}

impl Imsi {
    /// TS 23.003 §13.2. Only the card knows whether its MNC has two digits or three.
    pub fn home_domain(&self, has_long_mnc: bool) -> Domain {
        let (mcc, mnc) = (&self.0[..3], &self.0[3..if has_long_mnc { 6 } else { 5 }]);
        format!("ims.mnc{mnc:0>3}.mcc{mcc}.3gppnetwork.org").parse().expect("digits are labels")
    }
}

impl FromStr for Imsi {
    type Err = InvalidImsi;

    fn from_str(text: &str) -> Result<Self, InvalidImsi> {
        let is_valid = matches!(text.len(), 14 | 15) && text.bytes().all(|b| b.is_ascii_digit());
        is_valid.then(|| Self(text.into())).ok_or(InvalidImsi)
    }
}

impl fmt::Display for Imsi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Identities {
    /// Those of an ISIM.
    pub fn of_isim(
        domain: Domain,
        private: PrivateUserIdentity,
        public: PublicUserIdentity,
    ) -> Self {
        Self { domain, username: private.as_str().into(), private, public, temporary: None }
    }

    /// Those that a UE without an ISIM derives. `None` if they would be too long.
    pub fn of_imsi(imsi: &Imsi, domain: Domain) -> Option<Self> {
        let private = PrivateUserIdentity::new(&imsi.0, &domain)?;
        let temporary = PublicUserIdentity::sip(&imsi.0, &domain)?;
        Some(Self {
            temporary: Some(temporary.clone()),
            ..Self::of_isim(domain, private, temporary)
        })
    }

    /// Those of `name` or `name@realm`, which is the digest username just as it is given.
    pub fn of_user(username: &str, domain: Domain) -> Option<Self> {
        let private = PrivateUserIdentity::new(username, &domain)?;
        let public = PublicUserIdentity::sip(private.user(), &domain)?;
        Some(Self { username: username.into(), ..Self::of_isim(domain, private, public) })
    }

    /// The URI that `address` means: itself, the tel URI of a number with its `+`, or a user.
    pub fn uri_of(&self, address: &str) -> Option<UriBuf> {
        let is_sendable = |uri: &Uri<'_>| {
            matches!(uri.scheme(), Scheme::Sip | Scheme::Tel | Scheme::Urn) && !uri.has_headers()
        };
        let uri = match address.trim().trim_start_matches('<').trim_end_matches('>') {
            user if user.split([':', '@']).next() == Some(user) => PublicUserIdentity::number(user)
                .or_else(|| PublicUserIdentity::sip(user, &self.domain))?
                .to_string(),
            bare if bare.split('@').next().is_some_and(|user| !user.contains(':')) => {
                format!("sip:{bare}")
            }
            uri => uri.to_owned(),
        };
        Uri::parse(&uri).ok().filter(is_sendable).map(Into::into)
    }

    pub(crate) fn username(&self) -> &str {
        &self.username
    }

    pub(crate) fn temporary(&self) -> Option<&PublicUserIdentity> {
        self.temporary.as_ref()
    }
}

impl From<&str> for Target {
    fn from(address: &str) -> Self {
        Self { address: address.into(), identity: None, is_private: false }
    }
}

/// Whether two URIs name one public identity.
pub(crate) fn is_same(one: Uri<'_>, other: Uri<'_>) -> bool {
    let of = |uri| PublicUserIdentity::of_sip(uri).or_else(|| PublicUserIdentity::of(uri));
    one.is_equivalent(other) || of(one).is_some_and(|identity| Some(identity) == of(other))
}

/// Whether `uri` names `identity`.
pub(crate) fn names(uri: Uri<'_>, identity: &PublicUserIdentity) -> bool {
    Uri::parse(identity.as_str()).is_ok_and(|own| is_same(own, uri))
}
