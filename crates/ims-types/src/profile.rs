use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sip_core::Quoted;

use crate::service::SharedSubscription;
use crate::{PublicUserIdentity, Wildcard};

/// What the HSS tells an S-CSCF about one implicit registration set (TS 29.228 annex B).
#[derive(Clone, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Profile {
    /// The identities that are registered together. The first that is not barred is the default.
    pub identities: Vec<ProfileEntry>,
    /// The value of P-Charging-Function-Addresses.
    pub charging_functions: Option<Arc<str>>,
    /// Its filter criteria and services. They are not stored: the HSS is asked at each start.
    #[serde(skip)]
    pub services: Option<SharedSubscription>,
    /// Whether these are emergency identities (TS 24.229 §4.2). It is not stored either.
    #[serde(skip)]
    pub is_for_emergency: bool,
}

/// A public identity with what the profile says about it. It displays as a `name-addr`.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ProfileEntry {
    /// The identity, or the name of a [`Wildcard`].
    pub identity: PublicUserIdentity,
    /// A barred identity can register, and nothing else.
    pub is_barred: bool,
    /// The name to assert with it.
    pub display_name: Option<Arc<str>>,
    /// The URI as the home network writes it, if that is not the canonical spelling.
    pub written: Option<Arc<str>>,
}

impl Profile {
    /// The profile of these identities.
    pub fn new(identities: Vec<ProfileEntry>) -> Self {
        Self { identities, ..Self::default() }
    }

    /// The entry of `identity`, barred or not.
    pub fn entry(&self, identity: &PublicUserIdentity) -> Option<&ProfileEntry> {
        self.identities.iter().find(|entry| entry.identity == *identity)
    }

    /// Whether it has `identity`, and that is not barred.
    pub fn allows(&self, identity: &PublicUserIdentity) -> bool {
        self.entry(identity).is_some_and(|entry| !entry.is_barred)
    }

    /// The entries that are not barred.
    pub fn unbarred(&self) -> impl Iterator<Item = &ProfileEntry> {
        self.identities.iter().filter(|entry| !entry.is_barred)
    }

    /// The entries that are neither barred nor wildcards, the default first.
    pub fn distinct(&self) -> impl Iterator<Item = &ProfileEntry> {
        self.unbarred().filter(|entry| !entry.identity.is_wildcard())
    }

    /// The entry of a wildcard whose range holds `identity`.
    pub fn range_of(&self, identity: &PublicUserIdentity) -> Option<&ProfileEntry> {
        let holds = |entry: &&ProfileEntry| {
            Wildcard::new(&entry.identity).is_some_and(|range| range.matches(identity))
        };
        self.unbarred().filter(|entry| entry.identity.is_wildcard()).find(holds)
    }

    /// The tel URI that goes with a SIP identity: the same number, else the first of the set.
    pub fn tel_alias(&self, identity: &PublicUserIdentity) -> Option<&ProfileEntry> {
        self.entry(identity)?;
        self.alias(identity, true)
    }

    /// The SIP URI that goes with a tel identity: the same number, else the first of the set.
    pub fn sip_alias(&self, identity: &PublicUserIdentity) -> Option<&ProfileEntry> {
        self.alias(identity, false)
    }

    fn alias(&self, identity: &PublicUserIdentity, is_tel: bool) -> Option<&ProfileEntry> {
        let kind = || self.distinct().filter(|entry| entry.identity.is_tel() == is_tel);
        kind().find(|entry| entry.identity.user() == identity.user()).or_else(|| kind().next())
    }
}

impl ProfileEntry {
    /// An identity that is not barred and has no display name.
    pub fn new(identity: PublicUserIdentity) -> Self {
        Self { identity, is_barred: false, display_name: None, written: None }
    }

    /// The URI to assert.
    pub fn uri(&self) -> &str {
        self.written.as_deref().unwrap_or(self.identity.as_str())
    }
}

impl fmt::Display for ProfileEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = &self.display_name {
            write!(f, "{} ", Quoted(name))?;
        }
        write!(f, "<{}>", self.uri())
    }
}
