use std::sync::Arc;

use ims_types::{PrivateUserIdentity, Profile, PublicUserIdentity, Timestamp, UserIdentities};
use serde::{Deserialize, Serialize};
use sip_core::{DEFAULT_PORT, Params, Uri, UriBuf};
use siphasher::sip::SipHasher13;

const FLOW_PARAM: &str = "flow";

/// One contact of one user, bound to an implicit registration set.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Binding {
    /// It stays the same over refreshes, and changes with the flow.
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
    /// Set if the binding is a flow of RFC 5626.
    pub(crate) reg_id: Option<u32>,
    pub(crate) scheme: Scheme,
    pub(crate) call_id: Box<str>,
    pub(crate) cseq: u32,
    /// When it ends.
    pub expires_at: Timestamp,
}

/// Names a binding.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct BindingId(pub(crate) u64);

/// How a user authenticated.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub(crate) enum Scheme {
    Aka,
    Digest,
}

impl Binding {
    /// The parameters of Contact.
    pub fn params(&self) -> Params<'_> {
        Params::new(&self.contact_params)
    }

    /// The device's `+sip.instance`, as written.
    pub fn instance(&self) -> Option<&str> {
        instance(self.params())
    }

    /// Whether `route` is the Service-Route of this binding, or a URI that is no binding's.
    pub fn fits_route(&self, route: Uri<'_>) -> bool {
        route
            .params()
            .get(FLOW_PARAM)
            .is_none_or(|flow| u64::from_str_radix(flow, 16) == Ok(self.flow()))
    }

    /// TS 24.229 §5.4.1.2.2F: it marks the originating case, and is unique to the flow.
    pub(crate) fn service_route(&self, server: Uri<'_>) -> String {
        let server = server.as_str().trim_start_matches("sip:");
        format!("<sip:orig@{server};lr;{FLOW_PARAM}={:x}>", self.flow())
    }

    fn flow(&self) -> u64 {
        SipHasher13::new().hash([self.private.as_str(), &self.path].join(" ").as_bytes())
    }

    pub(crate) fn user(&self) -> UserIdentities {
        UserIdentities::new(self.registered.clone(), Some(self.private.clone()))
    }

    pub(crate) fn covers(&self, identity: &PublicUserIdentity) -> bool {
        self.profile.entry(identity).is_some()
    }
}

pub(crate) fn instance(params: Params<'_>) -> Option<&str> {
    params.get("+sip.instance").filter(|instance| !instance.is_empty())
}

/// `q` in thousandths. A contact without a readable one has the highest.
pub(crate) fn preference(params: Params<'_>) -> u16 {
    let q = params.get("q").and_then(|q| q.parse::<f32>().ok()).filter(|q| (0.0..=1.0).contains(q));
    (q.unwrap_or(1.0) * 1000.0).round() as u16
}

pub(crate) fn is_same_address(a: Uri<'_>, b: Uri<'_>) -> bool {
    a.host() == b.host() && a.port().unwrap_or(DEFAULT_PORT) == b.port().unwrap_or(DEFAULT_PORT)
}
