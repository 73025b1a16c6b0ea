//! Service profiles and their initial filter criteria (TS 29.228 annex B).

mod pattern;
mod read;
mod trigger;
mod write;

use std::sync::Arc;

use parking_lot::RwLock;
use sip_core::UriBuf;

pub use self::read::ProfileError;
use self::trigger::TriggerPoint;
pub use self::trigger::{RegistrationType, SessionCase, Situation};
use crate::{Profile, ProfileEntry, PublicUserIdentity, Wildcard};

/// The service profiles of one `IMSSubscription`.
#[derive(Clone, Debug, Default)]
pub struct Subscription {
    profiles: Vec<Arc<ServiceProfile>>,
}

/// A subscription that many users have, and that can be replaced for all of them at once.
#[derive(Clone, Debug, Default)]
pub struct SharedSubscription(Arc<RwLock<Subscription>>);

/// The services of some identities.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ServiceProfile {
    /// In the order of their priorities.
    pub criteria: Vec<Arc<FilterCriteria>>,
    /// The sets of criteria that the S-CSCF is to add, each with the line that names it.
    pub shared_sets: Vec<(u32, usize)>,
    /// The ICSIs that may be asserted. Without a list, any may.
    service_ids: Option<Vec<String>>,
    identities: Vec<Listed>,
}

#[derive(Clone, Debug)]
struct Listed {
    identity: PublicUserIdentity,
    range: Option<Wildcard>,
    /// Whether it is a public service identity, which no subscriber has.
    is_service: bool,
    /// The same identity, with what an HSS has said of it.
    entry: ProfileEntry,
}

/// When a request goes to an application server.
#[derive(Debug)]
#[non_exhaustive]
pub struct FilterCriteria {
    /// The lowest number comes first.
    pub priority: u32,
    /// Where the request goes.
    pub server: UriBuf,
    /// What happens if the server does not answer.
    pub default_handling: DefaultHandling,
    /// Text for the body of a third-party REGISTER.
    pub service_info: Option<String>,
    /// Whether that body has the user's REGISTER.
    pub includes_request: bool,
    /// Whether it has the 200 to that.
    pub includes_response: bool,
    /// Whether it is only for registered users, or only for the others.
    is_for_registered: Option<bool>,
    trigger: TriggerPoint,
    /// As it was read, for an HSS to send.
    xml: Box<str>,
}

/// What becomes of a request whose application server has failed.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum DefaultHandling {
    /// It goes on without that server.
    SessionContinued,
    /// It fails.
    SessionTerminated,
}

impl Subscription {
    /// Its service profiles.
    pub fn profiles(&self) -> impl Iterator<Item = &ServiceProfile> {
        self.profiles.iter().map(|profile| &**profile)
    }

    /// The identities of all of them, which an HSS sends as one implicit set.
    pub fn identities(&self) -> Vec<ProfileEntry> {
        let mut all: Vec<ProfileEntry> = Vec::new();
        for listed in self.profiles().flat_map(|profile| &profile.identities) {
            match all.iter_mut().find(|own| own.identity == listed.identity) {
                Some(twin) => twin.is_barred &= listed.entry.is_barred,
                None => all.push(listed.entry.clone()),
            }
        }
        all
    }

    /// Whether it has more than identities of users.
    pub fn has_services(&self) -> bool {
        self.profiles().any(|own| {
            !own.criteria.is_empty()
                || !own.shared_sets.is_empty()
                || own.service_ids.is_some()
                || own.identities.iter().any(|listed| listed.is_service)
        })
    }

    /// The criteria of all of them.
    pub fn criteria(&self) -> Vec<Arc<FilterCriteria>> {
        self.profiles().flat_map(|profile| profile.criteria.iter().cloned()).collect()
    }

    /// The same with the criteria that `common` gives a user added to each profile.
    #[must_use]
    pub fn joined_with(mut self, common: &Self) -> Self {
        let Some(common) = common.general() else { return self };
        for profile in self.profiles.iter_mut().map(Arc::make_mut) {
            profile.criteria.extend(common.criteria.iter().cloned());
            profile.criteria.sort_by_key(|criteria| criteria.priority);
            profile.shared_sets.extend(&common.shared_sets);
            profile.service_ids = profile.service_ids.take().or_else(|| common.service_ids.clone());
        }
        self
    }

    fn general(&self) -> Option<&Arc<ServiceProfile>> {
        let is_for_users = |profile: &&Arc<ServiceProfile>| {
            profile.identities.is_empty()
                || profile.identities.iter().any(|listed| !listed.is_service)
        };
        self.profiles.iter().find(is_for_users)
    }

    /// A distinct identity comes before any range that holds it (TS 23.003 §13.5).
    fn listing(&self, identity: &PublicUserIdentity) -> Option<(&Arc<ServiceProfile>, &Listed)> {
        let all = || {
            self.profiles
                .iter()
                .flat_map(|profile| profile.identities.iter().map(move |listed| (profile, listed)))
        };
        all().find(|(_, listed)| listed.identity == *identity).or_else(|| {
            all().find(|(_, listed)| {
                listed.range.as_ref().is_some_and(|range| range.matches(identity))
            })
        })
    }
}

impl SharedSubscription {
    /// Requests that are under way keep the criteria that they began with.
    pub fn replace(&self, subscription: Subscription) {
        *self.0.write() = subscription;
    }

    /// Gives this what `other` holds, and that what this held.
    pub fn swap(&self, other: &Self) {
        if self != other {
            std::mem::swap(&mut *self.0.write(), &mut *other.0.write());
        }
    }

    /// The profile that lists `identity`, else one that lists another of its implicit `set`, else
    /// the first that is not just for services.
    pub fn profile_of(
        &self,
        identity: &PublicUserIdentity,
        set: &Profile,
    ) -> Option<Arc<ServiceProfile>> {
        let subscription = self.0.read();
        let listing = |identity| {
            subscription
                .listing(identity)
                .filter(|(_, listed)| !listed.is_service || listed.identity == *identity)
        };
        let found = [identity]
            .into_iter()
            .chain(set.identities.iter().map(|entry| &entry.identity))
            .find_map(listing);
        found.map(|(profile, _)| profile).or_else(|| subscription.general()).cloned()
    }

    /// The criteria of all its profiles.
    pub fn criteria(&self) -> Vec<Arc<FilterCriteria>> {
        self.0.read().criteria()
    }

    /// The public service identity that `identity` is, or the wildcarded one that holds it.
    pub fn service_identity(&self, identity: &PublicUserIdentity) -> Option<PublicUserIdentity> {
        let subscription = self.0.read();
        let (_, listed) = subscription.listing(identity)?;
        listed.is_service.then(|| listed.identity.clone())
    }
}

impl PartialEq for SharedSubscription {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for SharedSubscription {}

impl ServiceProfile {
    /// Whether the service that `icsi` names is subscribed.
    pub fn has_service(&self, icsi: &str) -> bool {
        self.service_ids
            .as_ref()
            .is_none_or(|ids| ids.iter().any(|id| id.eq_ignore_ascii_case(icsi)))
    }
}

impl FilterCriteria {
    /// Whether the request goes to its server.
    pub fn matches(&self, situation: &Situation<'_>) -> bool {
        self.is_for_registered.is_none_or(|wanted| wanted == situation.is_registered)
            && self.trigger.matches(situation)
    }

    /// Whether one of its triggers asks for `case`.
    pub fn names(&self, case: SessionCase) -> bool {
        self.trigger.names(case)
    }
}
