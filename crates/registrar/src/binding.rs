use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use ims_types::{PrivateUserIdentity, Profile, PublicUserIdentity, Timestamp, UserIdentities};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use sip_core::{DEFAULT_PORT, Params, Uri, UriBuf};
use siphasher::sip::SipHasher13;

use crate::ContactEvent;
use crate::challenge::NonceKey;
use crate::gruu::Series;

const FLOW_PARAM: &str = "flow";

/// One contact of one user, bound to an implicit registration set.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Binding {
    /// It stays the same over refreshes.
    pub id: BindingId,
    /// Who authenticated.
    pub private: PrivateUserIdentity,
    /// The identity in To.
    pub registered: PublicUserIdentity,
    /// The implicit set.
    pub profile: Arc<Profile>,
    /// Where the device is.
    pub contact: UriBuf,
    /// The Path, as one value of Route. It is empty if no proxy was in between.
    pub path: Box<str>,
    /// The parameters of Contact, apart from `expires`.
    pub(crate) contact_params: Box<str>,
    /// The display name in Contact.
    pub display_name: Option<Box<str>>,
    /// Set if the binding is a flow of RFC 5626.
    pub reg_id: Option<u32>,
    pub(crate) series: Option<Series>,
    /// How the user authenticated.
    pub scheme: Scheme,
    pub(crate) nonce: Option<NonceKey>,
    /// With GPRS-IMS-Bundled, where the UE is.
    pub(crate) address: Option<IpNet>,
    /// The Call-ID of the last REGISTER.
    pub call_id: Box<str>,
    /// Its CSeq.
    pub cseq: u32,
    /// Its ICID.
    pub icid: Option<Box<str>>,
    /// The network of its P-CSCF, unless that is the home network.
    pub visited_network: Option<Box<str>>,
    /// What last happened to it.
    pub event: ContactEvent,
    /// When it was made.
    pub registered_at: Timestamp,
    /// When the last REGISTER came.
    pub refreshed_at: Timestamp,
    /// When it ends.
    pub expires_at: Timestamp,
}

/// Names a binding.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct BindingId(pub u64);

/// How a user authenticated.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub enum Scheme {
    /// IMS AKA.
    Aka,
    /// SIP digest.
    Digest,
    /// SIP digest over TLS.
    DigestOverTls,
    /// AKAv2 over TLS.
    AkaOverTls,
    /// GPRS-IMS-Bundled: by its address.
    GprsBundled,
    /// NASS-IMS-Bundled: by its line.
    NassBundled,
    /// A node of the trust domain has vouched for the user.
    Vouched,
}

impl Scheme {
    /// Whether it is by a password.
    pub fn is_digest(self) -> bool {
        matches!(self, Self::Digest | Self::DigestOverTls)
    }
}

impl Binding {
    /// The parameters of Contact.
    pub fn params(&self) -> Params<'_> {
        Params::new(&self.contact_params)
    }

    /// Whether an emergency registration has made it.
    pub fn is_emergency(&self) -> bool {
        is_for_emergency(self.contact.as_uri())
    }

    /// Its `q` in thousandths.
    pub fn preference(&self) -> u16 {
        preference(self.params())
    }

    /// The device's `+sip.instance`, as written.
    pub fn instance(&self) -> Option<&str> {
        instance(self.params())
    }

    /// Of `bindings`, the one whose Service-Route is `route`, else another of the same user's. A
    /// URI that is no binding's Service-Route fits any.
    pub fn by_route<'a>(
        bindings: &'a [Arc<Self>],
        route: Option<Uri<'_>>,
    ) -> Option<&'a Arc<Self>> {
        let Some(written) = route.and_then(|route| route.params().get(FLOW_PARAM)) else {
            return bindings.first();
        };
        let (user, path) = written.split_once('-')?;
        let is = |digits, text| u64::from_str_radix(digits, 16) == Ok(short_hash(text));
        let of_user = || bindings.iter().filter(|binding| is(user, binding.private.as_str()));
        of_user().find(|binding| is(path, &binding.path)).or_else(|| of_user().next())
    }

    /// TS 24.229 §5.4.3.2: whether a request that was made at `origin` can be this binding's.
    pub fn may_send_from(&self, origin: impl FnOnce() -> Option<IpAddr>) -> bool {
        self.address.is_none_or(|own| origin().is_some_and(|origin| own.contains(&origin)))
    }

    /// Whether both are of one device. Two flows of RFC 5626 are if they have the same instance.
    pub fn is_same_device(&self, other: &Self) -> bool {
        let is_flow = self.reg_id.is_some() && other.reg_id.is_some();
        self.private == other.private
            && (self.id == other.id || is_flow && self.instance() == other.instance())
    }

    /// TS 24.229 §5.4.1.2.2F: it marks the originating case, and is unique to the flow.
    pub(crate) fn service_route(&self, server: Uri<'_>) -> impl fmt::Display {
        let server = server.as_str().trim_start_matches("sip:");
        let (user, path) = (short_hash(self.private.as_str()), short_hash(&self.path));
        fmt::from_fn(move |f| write!(f, "<sip:orig@{server};lr;{FLOW_PARAM}={user:x}-{path:x}>"))
    }

    /// Lets go of its own copies of what the HSS holds too, and says whether that holds any.
    pub(crate) fn share_with(&mut self, hss: &dyn hss::Hss) -> bool {
        let Some((private, profile)) = hss.copies(&self.private, &self.registered) else {
            return false;
        };
        self.private = private;
        if let Some(entry) = profile.entry(&self.registered) {
            self.registered = entry.identity.clone();
        }
        if profile.identities == self.profile.identities
            && profile.charging_functions == self.profile.charging_functions
        {
            self.profile = profile;
        }
        true
    }

    pub(crate) fn user(&self) -> UserIdentities {
        UserIdentities::new(self.registered.clone(), Some(self.private.clone()))
    }

    pub(crate) fn covers(&self, identity: &PublicUserIdentity) -> bool {
        self.profile.entry(identity).is_some()
    }
}

/// Whether a contact has the mark of an emergency registration (TS 24.229 §7.2A.13).
pub fn is_for_emergency(contact: Uri<'_>) -> bool {
    contact.params().contains("sos")
}

fn short_hash(text: &str) -> u64 {
    SipHasher13::new().hash(text.as_bytes()) >> 24
}

pub(crate) fn instance(params: Params<'_>) -> Option<&str> {
    params.get("+sip.instance").filter(|instance| !instance.is_empty())
}

/// `q` in thousandths. A contact without a readable one has the highest.
pub(crate) fn preference(params: Params<'_>) -> u16 {
    let q = params.get("q").and_then(|q| q.parse::<f32>().ok()).filter(|q| (0.0..=1.0).contains(q));
    q.map_or(1000, |q| (q * 1000.0).round() as u16)
}

pub(crate) fn is_same_address(a: Uri<'_>, b: Uri<'_>) -> bool {
    a.host() == b.host() && a.port().unwrap_or(DEFAULT_PORT) == b.port().unwrap_or(DEFAULT_PORT)
}
