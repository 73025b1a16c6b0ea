use std::fmt;

use serde::{Deserialize, Serialize};
use sip_core::Quoted;

use crate::PublicUserIdentity;

/// What the HSS tells an S-CSCF about one implicit registration set (TS 29.228 annex B).
#[derive(Clone, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Profile {
    /// The identities that are registered together. The first that is not barred is the default.
    pub identities: Vec<ProfileEntry>,
}

/// A public identity with what the profile says about it. It displays as a `name-addr`.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ProfileEntry {
    /// The identity.
    pub identity: PublicUserIdentity,
    /// A barred identity can register, and nothing else.
    pub is_barred: bool,
    /// The name to assert with it.
    pub display_name: Option<Box<str>>,
}

impl Profile {
    /// The profile of these identities.
    pub fn new(identities: Vec<ProfileEntry>) -> Self {
        Self { identities }
    }

    /// The entry of `identity`, barred or not.
    pub fn entry(&self, identity: &PublicUserIdentity) -> Option<&ProfileEntry> {
        self.identities.iter().find(|entry| entry.identity == *identity)
    }

    /// The entries that are not barred, the default first.
    pub fn unbarred(&self) -> impl Iterator<Item = &ProfileEntry> {
        self.identities.iter().filter(|entry| !entry.is_barred)
    }

    /// The tel URI that goes with a SIP identity: the same number, else the first of the set.
    pub fn tel_alias(&self, identity: &PublicUserIdentity) -> Option<&ProfileEntry> {
        let numbers = || self.unbarred().filter(|entry| entry.identity.is_tel());
        numbers()
            .find(|entry| entry.identity.user() == identity.user())
            .or_else(|| numbers().next())
    }
}

impl ProfileEntry {
    /// An identity that is not barred and has no display name.
    pub fn new(identity: PublicUserIdentity) -> Self {
        Self { identity, is_barred: false, display_name: None }
    }
}

impl fmt::Display for ProfileEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = &self.display_name {
            write!(f, "{} ", Quoted(name))?;
        }
        write!(f, "<{}>", self.identity)
    }
}
