//! What every IMS role speaks of: identities, profiles, the 3GPP headers, and refusals.

mod charging;
mod domain;
pub mod header;
mod identity;
mod profile;
mod protection;
mod registrant;
mod rejection;
mod secret;
mod timestamp;
mod wildcard;

pub use charging::ChargingVector;
pub use domain::{Domain, InvalidDomain};
pub use identity::{PrivateUserIdentity, PublicUserIdentity, UserIdentities};
pub use profile::{Profile, ProfileEntry};
pub use protection::IntegrityProtected;
pub use registrant::Registrant;
pub use rejection::Rejection;
pub use secret::Secret;
pub use timestamp::Timestamp;
pub use wildcard::Wildcard;
