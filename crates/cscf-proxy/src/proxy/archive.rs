//! What is kept of finished work until its time is up, in case a message comes again.
//!
//! A busy node has hundreds of thousands of such records, and reads hardly any. As objects of their
//! own they would scatter the heap, and each would be fetched from memory only to be freed. Here they are
//! written one after another, and go by the volume.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Instant;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;

use super::budget::Reservation;
use super::fetch;
use crate::seal::Seal;

/// Each part of the index is cleared up and grows by itself, so that neither holds up the node.
const PARTS: usize = 64;
/// What a volume holds: so many records, and so many bytes of their messages.
const RECORDS: usize = 128;
const TEXT: usize = 64 << 10;
const USUAL_MESSAGE: usize = 1024;

/// Records by a key that is random or a keyed hash. Each is a `V` and a message.
pub(super) struct Archive<V>(Mutex<Shelves<V>>);

struct Shelves<V> {
    /// It also has keys whose time is up, until their room is needed.
    index: [HashMap<Seal, Place>; PARTS],
    /// By the tick on which they go.
    volumes: BTreeMap<Instant, Vec<Volume<V>>>,
}

#[derive(Clone, Copy)]
struct Place {
    tick: Instant,
    volume: u32,
    record: u32,
}

struct Volume<V> {
    records: Vec<(Seal, V, Range<usize>)>,
    text: Vec<u8>,
    memory: Reservation,
}

impl<V> Default for Archive<V> {
    fn default() -> Self {
        let index = std::array::from_fn(|_| HashMap::default());
        Self(Mutex::new(Shelves { index, volumes: BTreeMap::new() }))
    }
}

impl<V: Copy> Archive<V> {
    /// Keeps a record and its `memory` until `tick`, in the place of any other with its key. It returns
    /// true for the first of that tick, on which [`Self::expire`] is then due.
    #[must_use]
    pub(super) fn put(
        &self,
        key: Seal,
        (value, message): (V, &[u8]),
        memory: Reservation,
        tick: Instant,
    ) -> bool {
        let Shelves { index, volumes } = &mut *self.0.lock();
        let oldest = volumes.first_key_value().map_or(tick, |(&oldest, _)| oldest);
        let row = volumes.entry(tick).or_default();
        let is_first = row.is_empty();
        match row.last_mut().filter(|last| last.has_room_for(message)) {
            Some(last) => last.memory.absorb(memory),
            None => row.push(Volume::new(memory)),
        }
        let volume = row.len() - 1;
        let record = row[volume].add(key, value, message);

        let part = &mut index[part_of(key)];
        if part.len() == part.capacity() {
            part.retain(|_, place| place.tick >= oldest);
            part.shrink_to(4 * part.len());
            part.reserve(part.len() / 2);
        }
        part.insert(key, Place { tick, volume: volume as u32, record: record as u32 });
        is_first
    }

    /// The record of `key`, with its tick.
    pub(super) fn get(&self, key: Seal) -> Option<(V, Bytes, Instant)> {
        let Shelves { index, volumes } = &*self.0.lock();
        let Place { tick, volume, record } = *index[part_of(key)].get(&key)?;
        let volume = volumes.get(&tick)?.get(volume as usize)?;
        let (_, value, message) = volume.records.get(record as usize).filter(|own| own.0 == key)?;
        Some((*value, Bytes::copy_from_slice(&volume.text[message.clone()]), tick))
    }

    pub(super) fn expire(&self, now: Instant) {
        let Shelves { index, volumes } = &mut *self.0.lock();
        volumes.retain(|&tick, _| tick > now);
        if volumes.is_empty() {
            index.fill_with(HashMap::default);
        }
    }

    pub(super) fn count(&self) -> usize {
        self.0.lock().volumes.values().flatten().map(|volume| volume.records.len()).sum()
    }
}

impl<V> Volume<V> {
    fn new(memory: Reservation) -> Self {
        Self { records: Vec::with_capacity(RECORDS), text: Vec::with_capacity(TEXT), memory }
    }

    fn has_room_for(&self, message: &[u8]) -> bool {
        self.records.len() < RECORDS && self.text.len() + message.len() <= TEXT
    }

    /// Returns the number of the record.
    fn add(&mut self, key: Seal, value: V, message: &[u8]) -> usize {
        let start = self.text.len();
        self.text.extend_from_slice(message);
        self.records.push((key, value, start..self.text.len()));
        self.text.spare_capacity_mut().get(..USUAL_MESSAGE).into_iter().for_each(fetch);
        self.records.spare_capacity_mut().first().into_iter().for_each(fetch);
        self.records.len() - 1
    }
}

fn part_of(key: Seal) -> usize {
    key.0 as usize % PARTS
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::super::budget::Budget;
    use super::*;

    proptest! {
        #[test]
        fn it_has_what_a_map_would_have_and_gives_all_memory_back(
            steps in prop::collection::vec((0..200_u64, 0..3000_usize, 0..3_u64, 0..100_u8), 0..600),
        ) {
            let (archive, budget) = (Archive::default(), Budget::new(1000));
            let (mut map, mut ticks, mut now) = (BTreeMap::new(), Vec::new(), Instant::now());
            for (number, (key, length, life, dice)) in steps.into_iter().enumerate() {
                // All in two parts of the index, so that those are cleared up.
                let (key, message) = (Seal(key * 32), vec![number as u8; length]);
                let tick = now + Duration::from_secs(1 + life);
                let is_first = archive.put(key, (number, &message), budget.reserve(1).unwrap(), tick);
                prop_assert_eq!(is_first, !ticks.contains(&tick));
                map.insert(key, (number, Bytes::from(message), tick));
                ticks.push(tick);
                if dice == 0 {
                    now += Duration::from_secs(1);
                    archive.expire(now);
                    map.retain(|_, own| own.2 > now);
                    ticks.retain(|&tick| tick > now);
                }
            }
            for key in (0..200).map(|key| Seal(key * 32)) {
                prop_assert_eq!(archive.get(key), map.remove(&key));
            }
            prop_assert_eq!([archive.count(), 1000 - budget.left()], [ticks.len(); 2]);
            archive.expire(now + Duration::from_secs(3));
            prop_assert_eq!((archive.count(), budget.left()), (0, 1000));
        }
    }
}
