//! A table for values that hold their own keys.

use std::hash::{BuildHasher, Hash};

use foldhash::quality::RandomState;
use hashbrown::HashTable;
use smallvec::SmallVec;

/// Each grows by itself, so that no growth holds up the node for long.
const SHARDS: usize = 64;

/// Values by a key, a few under each. It keeps a hash in the place of the key, and so takes 16 bytes
/// for a pointer where a map of lists takes 40. The keys are bound by the rule of [`Map`](crate::Map).
pub struct Index<V> {
    shards: Box<[HashTable<Slot<V>>; SHARDS]>,
    hasher: RandomState,
    insertions: u32,
}

struct Slot<V> {
    hash: u32,
    serial: u32,
    value: V,
}

impl<V> Default for Index<V> {
    fn default() -> Self {
        let shards = Box::new([const { HashTable::new() }; SHARDS]);
        Self { shards, hasher: RandomState::default(), insertions: 0 }
    }
}

impl<V> Index<V> {
    /// The values under `key`, the oldest first. `has_key` tells them from those of another key with
    /// the same hash.
    pub fn get(&self, key: impl Hash, has_key: impl Fn(&V) -> bool) -> impl Iterator<Item = &V> {
        self.candidates(self.place(key))
            .into_iter()
            .map(|slot| &slot.value)
            .filter(move |own| has_key(own))
    }

    /// Adds a value, beside any others under `key`.
    pub fn insert(&mut self, key: impl Hash, value: V) {
        let (shard, hash) = self.place(key);
        self.insertions = self.insertions.wrapping_add(1);
        let slot = Slot { hash, serial: self.insertions, value };
        self.shards[shard].insert_unique(spread(hash), slot, |own| spread(own.hash));
    }

    /// Removes one value under `key` that `is_it` picks.
    pub fn remove(&mut self, key: impl Hash, is_it: impl Fn(&V) -> bool) -> Option<V> {
        let (shard, hash) = self.place(key);
        let found = self.shards[shard]
            .find_entry(spread(hash), |own| own.hash == hash && is_it(&own.value));
        Some(found.ok()?.remove().0.value)
    }

    /// Every value, once for each of its keys, in no order.
    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.shards.iter().flatten().map(|slot| &slot.value)
    }

    /// How many those are.
    pub fn count(&self) -> usize {
        self.shards.iter().map(HashTable::len).sum()
    }

    fn candidates(&self, (shard, hash): (usize, u32)) -> SmallVec<[&Slot<V>; 2]> {
        let mut found = SmallVec::<[&Slot<V>; 2]>::new();
        let age = |slot: &Slot<V>| self.insertions.wrapping_sub(slot.serial);
        for slot in self.shards[shard].iter_hash(spread(hash)).filter(|own| own.hash == hash) {
            found.insert(found.partition_point(|own| age(own) > age(slot)), slot);
        }
        found
    }

    fn place(&self, key: impl Hash) -> (usize, u32) {
        let hash = self.hasher.hash_one(key);
        ((hash >> 32) as usize % SHARDS, hash as u32)
    }
}

/// The table reads both ends of a hash.
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
