//! The subscribers of the embedded HSS, by private and by public identity.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use foldhash::HashMap;
use ims_types::{PrivateUserIdentity, PublicUserIdentity, Wildcard};
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::sequence::Counter;
use crate::{ServerName, Subscriber};

/// Every sharer's contacts stand in each one's 200 and reg event document.
pub(crate) const MAX_SHARERS: usize = 16;

pub(crate) struct Entry {
    pub(crate) subscriber: Subscriber,
    /// It outlives the entry when a subscriber is replaced.
    pub(crate) counter: Arc<Counter>,
    pub(crate) server: Mutex<Option<ServerName>>,
}

#[derive(Default)]
pub(crate) struct Directory {
    by_private: BTreeMap<PrivateUserIdentity, Arc<Entry>>,
    by_public: HashMap<PublicUserIdentity, SmallVec<[Arc<Entry>; 1]>>,
    /// Wildcards by the text before their expression.
    ranges: HashMap<Box<str>, Vec<Wildcard>>,
}

impl Directory {
    pub(crate) fn get(&self, private: &PrivateUserIdentity) -> Option<&Arc<Entry>> {
        self.by_private.get(private)
    }

    pub(crate) fn count(&self) -> usize {
        self.by_private.len()
    }

    pub(crate) fn owners(&self, public: &PublicUserIdentity) -> &[Arc<Entry>] {
        self.by_public.get(public).map_or(&[], |owners| owners)
    }

    /// The wildcard that holds `identity`, of those the one with the longest fixed start.
    pub(crate) fn range_of(&self, identity: &PublicUserIdentity) -> Option<&Wildcard> {
        let text = identity.as_str();
        let starts = (0..=text.len())
            .rev()
            .filter(|_| !self.ranges.is_empty())
            .filter_map(|end| text.get(..end));
        starts
            .filter_map(|start| self.ranges.get(start))
            .flatten()
            .find(|range| range.matches(identity))
    }

    /// The subscribers that follow `after`, in the order of their private identities.
    pub(crate) fn following(
        &self,
        after: Option<&PrivateUserIdentity>,
    ) -> impl Iterator<Item = &Arc<Entry>> {
        self.by_private
            .range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
            .map(|(_, entry)| entry)
    }

    /// An identity of `subscriber` that others have, and that it may not have with them.
    pub(crate) fn clash<'a>(&self, subscriber: &'a Subscriber) -> Option<&'a PublicUserIdentity> {
        self.clash_without(subscriber, |_| false)
    }

    /// The same, as if those who `leave` had left.
    pub(crate) fn clash_without<'a>(
        &self,
        subscriber: &'a Subscriber,
        leave: impl Fn(&PrivateUserIdentity) -> bool,
    ) -> Option<&'a PublicUserIdentity> {
        subscriber.public_identities().find(|identity| {
            let others = || {
                self.owners(identity)
                    .iter()
                    .map(|entry| &entry.subscriber)
                    .filter(|other| other.private_identity() != subscriber.private_identity())
                    .filter(|other| !leave(other.private_identity()))
            };
            others().count() >= MAX_SHARERS
                || others().any(|other| !(other.shares(identity) && subscriber.shares(identity)))
        })
    }

    /// Adds an entry, in place of any that has its private identity.
    pub(crate) fn insert(&mut self, entry: Arc<Entry>) {
        self.remove(entry.subscriber.private_identity());
        for identity in entry.subscriber.public_identities() {
            let owners = self.by_public.entry(identity.clone()).or_default();
            if owners.is_empty() && identity.is_wildcard() {
                self.ranges
                    .entry(fixed_start(identity).into())
                    .or_default()
                    .extend(Wildcard::new(identity));
            }
            owners.push(entry.clone());
        }
        self.by_private.insert(entry.subscriber.private_identity().clone(), entry);
    }

    pub(crate) fn remove(&mut self, private: &PrivateUserIdentity) {
        let Some(entry) = self.by_private.remove(private) else { return };
        for identity in entry.subscriber.public_identities() {
            let Some(owners) = self.by_public.get_mut(identity) else { continue };
            owners.retain(|owner| !Arc::ptr_eq(owner, &entry));
            if !owners.is_empty() {
                continue;
            }
            self.by_public.remove(identity);
            if let Some(ranges) = self.ranges.get_mut(fixed_start(identity)) {
                ranges.retain(|range| range.identity() != identity);
                if ranges.is_empty() {
                    self.ranges.remove(fixed_start(identity));
                }
            }
        }
    }
}

fn fixed_start(wildcard: &PublicUserIdentity) -> &str {
    wildcard.as_str().split('!').next().unwrap_or_default()
}
