//! Calls by their keys, and by the device that they are of.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;

use foldhash::HashMap;

use super::CallKey;
use super::call::Call;

#[derive(Default)]
pub(super) struct Table(HashMap<u64, OfOwner>);

/// A phone has one call, and a PBX thousands.
enum OfOwner {
    One(CallKey, Box<Call>),
    Several(BTreeMap<CallKey, Box<Call>>),
}

impl Table {
    pub(super) fn get(&self, id: &CallKey) -> Option<&Call> {
        match self.0.get(&id.leg.owner)? {
            OfOwner::One(own, call) => (own == id).then_some(call),
            OfOwner::Several(calls) => calls.get(id).map(Box::as_ref),
        }
    }

    pub(super) fn get_mut(&mut self, id: &CallKey) -> Option<&mut Call> {
        match self.0.get_mut(&id.leg.owner)? {
            OfOwner::One(own, call) => (own == id).then_some(call),
            OfOwner::Several(calls) => calls.get_mut(id).map(Box::as_mut),
        }
    }

    pub(super) fn insert(&mut self, id: CallKey, call: Box<Call>) {
        let calls = match self.0.remove(&id.leg.owner) {
            None => OfOwner::One(id, call),
            Some(OfOwner::One(other_id, other)) => {
                OfOwner::Several([(other_id, other), (id, call)].into())
            }
            Some(OfOwner::Several(mut calls)) => {
                calls.insert(id, call);
                OfOwner::Several(calls)
            }
        };
        self.0.insert(id.leg.owner, calls);
    }

    pub(super) fn remove(&mut self, id: &CallKey) -> Option<Box<Call>> {
        let Entry::Occupied(mut entry) = self.0.entry(id.leg.owner) else { return None };
        match entry.get_mut() {
            OfOwner::Several(calls) if calls.len() > 1 => calls.remove(id),
            OfOwner::Several(calls) if !calls.contains_key(id) => None,
            OfOwner::One(own, _) if own != id => None,
            _ => match entry.remove() {
                OfOwner::One(_, call) => Some(call),
                OfOwner::Several(mut calls) => calls.remove(id),
            },
        }
    }

    /// In no order.
    pub(super) fn iter(&self) -> impl Iterator<Item = (CallKey, &Call)> {
        self.0.values().flat_map(OfOwner::iter)
    }

    /// The keys of the calls of one device.
    pub(super) fn keys_of(&self, owner: u64) -> Vec<CallKey> {
        self.0.get(&owner).into_iter().flat_map(OfOwner::iter).map(|(id, _)| id).collect()
    }

    pub(super) fn keys(&self) -> Vec<CallKey> {
        self.iter().map(|(id, _)| id).collect()
    }
}

impl OfOwner {
    fn iter(&self) -> impl Iterator<Item = (CallKey, &Call)> {
        let (one, several) = match self {
            Self::One(id, call) => (Some((id, call)), None),
            Self::Several(calls) => (None, Some(calls)),
        };
        one.into_iter().chain(several.into_iter().flatten()).map(|(id, call)| (*id, &**call))
    }
}
