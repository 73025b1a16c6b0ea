//! What has happened to a user's bindings, for those who must act on it.

use std::sync::Arc;

use ims_types::{PrivateUserIdentity, PublicUserIdentity};
use serde::{Deserialize, Serialize};

use crate::Binding;

/// One change to the bindings of one private identity. It is in the store already.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Change {
    /// Whose bindings they are.
    pub private: PrivateUserIdentity,
    /// Those that were made, refreshed, shortened or given a new profile, as they are now.
    pub renewed: Vec<Arc<Binding>>,
    /// Those that ended, wholly or for some of their identities.
    pub ended: Vec<Ended>,
    /// Whether another S-CSCF on the same store has made it, and so tells the application servers.
    pub is_siblings: bool,
}

/// A binding that has ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Ended {
    /// The binding as it was.
    pub binding: Arc<Binding>,
    /// Why it ended.
    pub event: ContactEvent,
    /// What is left of it, if it has only lost identities.
    pub survivor: Option<Arc<Binding>>,
}

/// The last thing that happened to a contact (RFC 3680 §5.1).
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ContactEvent {
    /// A REGISTER made it.
    Registered,
    /// It was made along with another identity's.
    Created,
    /// A REGISTER refreshed it.
    Refreshed,
    /// The network cut its time.
    Shortened,
    /// It ran out.
    Expired,
    /// The network ended it, and the UE should register again.
    Deactivated,
    /// The network ended it, and the UE should register again later.
    Probation,
    /// The UE ended or replaced it.
    Unregistered,
    /// The network ended it, and the UE should not register again.
    Rejected,
}

impl Change {
    pub(crate) fn new(private: &PrivateUserIdentity) -> Self {
        Self {
            private: private.clone(),
            renewed: Vec::new(),
            ended: Vec::new(),
            is_siblings: false,
        }
    }

    pub(crate) fn end(&mut self, binding: &Arc<Binding>, event: ContactEvent) {
        self.ended.push(Ended { binding: binding.clone(), event, survivor: None });
    }

    /// TS 24.229 §5.4.8.7: nobody is told of an emergency registration.
    pub(crate) fn told(mut self) -> Self {
        self.renewed.retain(|binding| !binding.is_emergency());
        self.ended.retain(|ended| !ended.binding.is_emergency());
        self
    }

    /// Whether nothing has changed.
    pub fn is_empty(&self) -> bool {
        self.renewed.is_empty() && self.ended.is_empty()
    }

    /// Every binding that it touches.
    pub fn bindings(&self) -> impl Iterator<Item = &Arc<Binding>> {
        self.renewed.iter().chain(self.ended.iter().map(|ended| &ended.binding))
    }
}

impl Ended {
    /// Whether the binding had `identity`, and has it no more.
    pub fn has_lost(&self, identity: &PublicUserIdentity) -> bool {
        self.binding.profile.allows(identity)
            && self.survivor.as_ref().is_none_or(|survivor| !survivor.profile.allows(identity))
    }
}

impl ContactEvent {
    /// Every event.
    pub const ALL: &[Self] = &[
        Self::Registered,
        Self::Created,
        Self::Refreshed,
        Self::Shortened,
        Self::Expired,
        Self::Deactivated,
        Self::Probation,
        Self::Unregistered,
        Self::Rejected,
    ];

    /// Its name in a reg event document.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Registered => "registered",
            Self::Created => "created",
            Self::Refreshed => "refreshed",
            Self::Shortened => "shortened",
            Self::Expired => "expired",
            Self::Deactivated => "deactivated",
            Self::Probation => "probation",
            Self::Unregistered => "unregistered",
            Self::Rejected => "rejected",
        }
    }

    /// Whether the contact is gone after it.
    pub fn is_end(self) -> bool {
        !matches!(self, Self::Registered | Self::Created | Self::Refreshed | Self::Shortened)
    }
}
