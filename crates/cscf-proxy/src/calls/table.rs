//! Calls by their keys, and by the device that they are of.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::CallKey;
use super::call::Call;
use crate::proxy::keep_on_trail;

const FEW: usize = 8;

#[derive(Default)]
pub(super) struct Table(HashMap<u64, OfOwner>);

/// A phone has a call or two, and a PBX thousands.
enum OfOwner {
    Few(SmallVec<[(CallKey, Box<Call>); 2]>),
    Many(BTreeMap<CallKey, Box<Call>>),
}

impl Table {
    pub(super) fn get(&self, id: &CallKey) -> Option<&Call> {
        match self.0.get(&id.leg.owner)? {
            OfOwner::Few(calls) => calls.iter().find(|own| own.0 == *id).map(|own| &*own.1),
            OfOwner::Many(calls) => calls.get(id).map(Box::as_ref),
        }
    }

    pub(super) fn get_mut(&mut self, id: &CallKey) -> Option<&mut Call> {
        match self.0.get_mut(&id.leg.owner)? {
            OfOwner::Few(calls) => calls.iter_mut().find(|own| own.0 == *id).map(|own| &mut *own.1),
            OfOwner::Many(calls) => calls.get_mut(id).map(Box::as_mut),
        }
    }

    /// It must not have `id` yet.
    pub(super) fn insert(&mut self, id: CallKey, call: Box<Call>) {
        let own = self.0.entry(id.leg.owner).or_insert_with(|| OfOwner::Few(SmallVec::new()));
        keep_on_trail(own);
        match own {
            OfOwner::Few(calls) if calls.len() < FEW => calls.push((id, call)),
            OfOwner::Few(calls) => {
                *own = OfOwner::Many(calls.drain(..).chain([(id, call)]).collect())
            }
            OfOwner::Many(calls) => drop(calls.insert(id, call)),
        }
    }

    pub(super) fn remove(&mut self, id: &CallKey) -> Option<Box<Call>> {
        let Entry::Occupied(mut entry) = self.0.entry(id.leg.owner) else { return None };
        let (call, left) = match entry.get_mut() {
            OfOwner::Few(calls) => {
                (calls.swap_remove(calls.iter().position(|own| own.0 == *id)?).1, calls.len())
            }
            OfOwner::Many(calls) => (calls.remove(id)?, calls.len()),
        };
        if left == 0 {
            entry.remove();
        }
        Some(call)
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
        let (few, many) = match self {
            Self::Few(calls) => (&calls[..], None),
            Self::Many(calls) => (&[][..], Some(calls)),
        };
        let few = few.iter().map(|(id, call)| (id, call));
        few.chain(many.into_iter().flatten()).map(|(id, call)| (*id, &**call))
    }
}
