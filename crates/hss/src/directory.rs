//! The subscribers of the embedded HSS, by private and by public identity.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use foldhash::HashMap;
use ims_types::{PrivateUserIdentity, PublicUserIdentity, Wildcard};
use parking_lot::Mutex;
use store::Index;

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
    by_public: Index<Arc<Entry>>,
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

    pub(crate) fn owners<'a>(
        &'a self,
        public: &PublicUserIdentity,
    ) -> impl Iterator<Item = &'a Arc<Entry>> {
        self.by_public.get(public, |entry| entry.subscriber.profile_of(public).is_some())
    }

    pub(crate) fn has(&self, public: &PublicUserIdentity) -> bool {
        self.owners(public).next().is_some()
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
                    .map(|entry| &entry.subscriber)
                    .filter(|other| other.private_identity() != subscriber.private_identity())
                    .filter(|other| !leave(other.private_identity()))
            };
            others().count() >= MAX_SHARERS
                || others().any(|other| !(other.shares(identity) && subscriber.shares(identity)))
        })
    }

    /// The same as inserting each of `entries`. It builds its two indexes side by side.
    pub(crate) fn of(entries: &[Arc<Entry>]) -> Self {
        let keyed = |own: &Arc<Entry>| (own.subscriber.private_identity().clone(), own.clone());
        let mut directory = Self::default();
        let by_private: BTreeMap<_, _> = std::thread::scope(|scope| {
            scope.spawn(|| entries.iter().for_each(|entry| directory.index(entry)));
            entries.iter().map(keyed).collect()
        });
        if by_private.len() < entries.len() {
            let is_replaced = |own: &&Arc<Entry>| {
                !Arc::ptr_eq(own, &by_private[own.subscriber.private_identity()])
            };
            entries.iter().filter(is_replaced).for_each(|former| directory.unindex(former));
        }
        Self { by_private, ..directory }
    }

    /// Adds an entry, in place of any that has its private identity.
    pub(crate) fn insert(&mut self, entry: Arc<Entry>) {
        let private = entry.subscriber.private_identity().clone();
        if let Some(former) = self.by_private.insert(private, entry.clone()) {
            self.unindex(&former);
        }
        self.index(&entry);
    }

    fn index(&mut self, entry: &Arc<Entry>) {
        for identity in entry.subscriber.public_identities() {
            if identity.is_wildcard() && !self.has(identity) {
                self.ranges
                    .entry(fixed_start(identity).into())
                    .or_default()
                    .extend(Wildcard::new(identity));
            }
            self.by_public.insert(identity, entry.clone());
        }
    }

    pub(crate) fn remove(&mut self, private: &PrivateUserIdentity) {
        if let Some(entry) = self.by_private.remove(private) {
            self.unindex(&entry);
        }
    }

    fn unindex(&mut self, entry: &Arc<Entry>) {
        for identity in entry.subscriber.public_identities() {
            self.by_public.remove(identity, |owner| Arc::ptr_eq(owner, entry));
            if !self.has(identity)
                && let Some(ranges) = self.ranges.get_mut(fixed_start(identity))
            {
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
