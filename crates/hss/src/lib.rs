//! What the CSCFs ask of an HSS (TS 29.228), an HSS that lives in the process, and Cx to and from others.

mod assignment;
mod cx;
mod directory;
mod embedded;
mod file;
mod import;
mod ledger;
mod milenage;
mod provisioning;
mod reload;
mod row;
mod sequence;
mod sharing;
mod subscriber;
mod vector;

use std::sync::Arc;

use async_trait::async_trait;
use ims_types::{
    PrivateUserIdentity, Profile, PublicUserIdentity, Rejection, Trouble, UserIdentities,
};
use sip_core::{StatusCode, UriBuf};

pub use self::cx::{CxClient, CxServer, Demands, Termination};
pub use self::embedded::{EmbeddedHss, EmbeddedOptions};
pub use self::file::{Layout, Remark, SubscriberFile};
pub use self::import::{Import, ImportError, Imported};
pub use self::ledger::Ledger;
pub use self::milenage::Milenage;
pub use self::provisioning::ProvisioningError;
pub use self::reload::Former;
pub use self::sequence::skip_sequence_numbers;
pub use self::subscriber::Subscriber;
pub use self::vector::{Access, AkaVector, Bundle, DigestVector, Resynchronisation, Vector};

/// The SIP URI by which the HSS knows an S-CSCF.
pub type ServerName = Arc<UriBuf>;

/// The procedures of the Cx interface.
#[async_trait]
pub trait Hss: Send + Sync {
    /// User registration status query (§6.1.1): may this user register, and where?
    async fn authorize(&self, user: &UserIdentities) -> Result<Location, HssError>;

    /// User location query (§6.1.4): which S-CSCF serves this identity?
    async fn locate(&self, identity: &PublicUserIdentity) -> Result<Location, HssError>;

    /// Authentication (§6.3): whom to challenge, and with what. `server` becomes the user's S-CSCF.
    async fn authenticate(
        &self,
        user: &UserIdentities,
        server: &ServerName,
        resynchronisation: Option<&Resynchronisation>,
    ) -> Result<(PrivateUserIdentity, Vector), HssError>;

    /// Authentication (§6.3) for a scheme without a challenge: from where the user may register.
    async fn access(
        &self,
        user: &UserIdentities,
        server: &ServerName,
        bundle: Bundle,
    ) -> Result<(PrivateUserIdentity, Access), HssError>;

    /// Registration notification (§6.1.2): `server` serves the user, and gets the profile.
    async fn assign(
        &self,
        user: &UserIdentities,
        server: &ServerName,
    ) -> Result<Arc<Profile>, HssError>;

    /// The present profile of a user whom `server` serves already. It needs no other node.
    async fn recall(
        &self,
        user: &UserIdentities,
        server: &ServerName,
    ) -> Result<Arc<Profile>, HssError> {
        self.assign(user, server).await
    }

    /// Registration notification (§6.1.2) for a user who is not registered, or for a public service
    /// identity: the profile by which `server` is to serve a request.
    async fn assign_unregistered(
        &self,
        _identity: &PublicUserIdentity,
        _server: &ServerName,
    ) -> Result<Arc<Profile>, HssError> {
        Ok(Arc::default())
    }

    /// De-registration notification (§6.1.2): `server` has no registration of the user left.
    async fn release(&self, user: &UserIdentities, server: &ServerName) -> Result<(), HssError>;

    /// Whether an identity that [`Self::locate`] calls unknown is in truth barred, as far as that
    /// can be told without asking anyone.
    fn is_barred(&self, _identity: &PublicUserIdentity) -> bool {
        false
    }

    /// The HSS's own copies of `private` and of its implicit set that holds `public`, if they are in
    /// this process. Whoever keeps these in the place of equal ones saves their memory.
    fn copies(
        &self,
        _private: &PrivateUserIdentity,
        _public: &PublicUserIdentity,
    ) -> Option<(PrivateUserIdentity, Arc<Profile>)> {
        None
    }

    /// Tells the HSS where the I-CSCF found the user's S-CSCF. Only an HSS that this S-CSCF
    /// cannot reach has a use for it.
    async fn note_server(&self, _user: &UserIdentities, _server: &ServerName) {}
}

/// Where a user is served.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Location {
    /// The user's S-CSCF. Without one, the I-CSCF chooses.
    pub server: Option<ServerName>,
    /// What the user needs of an S-CSCF, if anything.
    pub capabilities: Option<Arc<Capabilities>>,
    /// The wildcard under which the identity is known, if it is not a distinct one.
    pub wildcard: Option<PublicUserIdentity>,
}

/// Features of an S-CSCF, in numbers that the operator chooses (TS 29.228 §6.7).
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Capabilities {
    /// It must have all of these.
    pub mandatory: Vec<u32>,
    /// It should have as many of these as possible.
    pub optional: Vec<u32>,
}

/// Why the HSS says no.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum HssError {
    /// No subscriber has this identity.
    #[error("no subscriber has this identity")]
    UnknownUser,
    /// The public identity is not one of the private identity's.
    #[error("the public identity belongs to another private identity")]
    IdentitiesDoNotMatch,
    /// The subscriber may not authenticate in the way that was asked for.
    #[error("the subscriber is not provisioned for this security mechanism")]
    SchemeNotProvisioned,
    /// AUTS fails its check.
    #[error("AUTS is not from this subscriber's SIM")]
    BadResynchronisation,
    /// The user is not registered, and has no service for that case.
    #[error("the user is not registered")]
    NotRegistered,
    /// The HSS knows the user, and says no for this reason.
    #[error("{0}")]
    Refused(&'static str),
    /// The HSS cannot answer now.
    #[error("{0}")]
    Unavailable(String),
}

impl HssError {
    /// The answer to a REGISTER of `user`. An HSS that is away is a temporary failure, because a
    /// handset may stop trying after a 403.
    pub fn refusing(self, user: &UserIdentities) -> Rejection {
        const CLAUSE: &str = "TS 24.229 §5.3.1.3";
        let (trouble, reason) = match self {
            Self::UnknownUser => (Trouble::UnknownSubscriber, "no subscriber has this identity"),
            Self::IdentitiesDoNotMatch => (
                Trouble::WrongIdentity,
                "the public identity is not one of this private identity's",
            ),
            Self::SchemeNotProvisioned => (
                Trouble::RefusedByHss,
                "the subscriber has only an address or a line, and the REGISTER is not from that kind of access network",
            ),
            Self::BadResynchronisation => {
                (Trouble::ResynchronisationFailed, "AUTS is wrong; the SIM and HSS keys may differ")
            }
            Self::NotRegistered => {
                (Trouble::RefusedByHss, "the HSS has no registration of the user")
            }
            Self::Refused(reason) => (Trouble::RefusedByHss, reason),
            Self::Unavailable(_) => return self.into(),
        };
        let rejection = Rejection::unauthenticated(CLAUSE, reason).marked(trouble);
        match &user.private {
            Some(private) => rejection.because(format_args!("{private} as {}", user.public)),
            None => rejection.because(&user.public),
        }
    }
}

/// The answer to a request for a user.
impl From<HssError> for Rejection {
    fn from(error: HssError) -> Self {
        const CLAUSE: &str = "TS 24.229 §5.3.2";
        match error {
            HssError::Unavailable(cause) => {
                Self::new(StatusCode::TEMPORARILY_UNAVAILABLE, CLAUSE, "the HSS cannot answer")
                    .because(cause)
                    .marked(Trouble::HssDown)
            }
            HssError::NotRegistered => Self::new(
                StatusCode::TEMPORARILY_UNAVAILABLE,
                CLAUSE,
                "the callee is not registered",
            )
            .marked(Trouble::CalleeUnregistered),
            HssError::Refused(reason) => {
                Self::new(StatusCode::TEMPORARILY_UNAVAILABLE, CLAUSE, reason)
                    .marked(Trouble::RefusedByHss)
            }
            _ => Self::new(StatusCode::NOT_FOUND, CLAUSE, "no subscriber has this identity")
                .marked(Trouble::CalleeUnknown),
        }
    }
}

impl From<store::StoreError> for HssError {
    fn from(error: store::StoreError) -> Self {
        Self::Unavailable(error.to_string())
    }
}
