//! What every IMS role speaks of: identities, profiles, the 3GPP headers, and refusals.

mod charging;
mod domain;
pub mod header;
mod identity;
mod number;
mod profile;
mod protection;
mod registrant;
mod rejection;
mod secret;
pub mod service;
mod timestamp;
mod trouble;
mod wildcard;
pub mod xml;

pub use charging::ChargingVector;
pub use domain::{Domain, InvalidDomain};
pub use identity::{PrivateUserIdentity, PublicUserIdentity, UserIdentities};
pub use number::{DialPlan, Digits, InvalidDigits, Readings};
pub use profile::{Profile, ProfileEntry};
pub use protection::IntegrityProtected;
pub use registrant::Registrant;
pub use rejection::Rejection;
pub use secret::{Secret, mask_uri_passwords, without_uri_passwords};
pub use timestamp::Timestamp;
pub use trouble::Trouble;
pub use wildcard::Wildcard;

/// The Content-Type of the XML body of TS 24.229 §7.6.
pub const IMS_XML: &str = "application/3gpp-ims+xml";
