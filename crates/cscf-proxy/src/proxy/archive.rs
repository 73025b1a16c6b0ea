//! What is kept of finished work until its time is up, in case a message comes again.
//!
//! A busy node has hundreds of thousands of such records, and reads hardly any. As objects of their
//! own they would scatter the heap, and each would be fetched from memory only to be freed. Here they are
//! written one after another, and go by the volume.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Instant;

use bytes::Bytes;
use hashbrown::HashTable;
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
    index: [HashTable<Card>; PARTS],
    row: Row<V>,
    /// The volume that is being filled for each tick.
    open: BTreeMap<Instant, Place>,
}

/// The volumes in the order in which they were begun. One that goes before an older one leaves a gap.
struct Row<V> {
    volumes: VecDeque<Option<Volume<V>>>,
    start: Place,
}

/// Counts on from volume to volume, [`RECORDS`] for each, and wraps around.
#[derive(Clone, Copy)]
struct Place(u32);

/// Every request looks in the index, so it is small. The record has the whole key.
struct Card {
    half_key: u32,
    place: Place,
}

struct Volume<V> {
    /// When it goes.
    tick: Instant,
    records: Vec<(Seal, V, Range<usize>)>,
    text: Vec<u8>,
    memory: Reservation,
}

impl<V> Default for Archive<V> {
    fn default() -> Self {
        // The second volume wraps around, so that tests do.
        let row = Row { volumes: VecDeque::new(), start: Place(u32::MAX - RECORDS as u32) };
        let index = [const { HashTable::new() }; PARTS];
        Self(Mutex::new(Shelves { index, row, open: BTreeMap::new() }))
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
        let Shelves { index, row, open } = &mut *self.0.lock();
        let last = open.get(&tick).copied();
        let volume = last.and_then(|start| Some((start, row.volume_mut(start)?)));
        let place = match volume.filter(|(_, volume)| volume.has_room_for(message)) {
            Some((start, volume)) => {
                volume.memory.absorb(memory);
                start.plus(volume.add(key, value, message))
            }
            None => {
                let (start, mut volume) = (row.end(), Volume::new(tick, memory));
                volume.add(key, value, message);
                row.volumes.push_back(Some(volume));
                open.insert(tick, start);
                start
            }
        };

        let (part, card) = (&mut index[part_of(key)], Card { half_key: half_of(key), place });
        if part.len() == part.capacity() {
            part.retain(|own| row.spans(own.place));
            part.shrink_to(4 * part.len(), Card::hash);
            part.reserve(part.len() / 2, Card::hash);
        }
        part.entry(card.hash(), |own| row.find(own, key).is_some(), Card::hash).insert(card);
        last.is_none()
    }

    /// The record of `key`, with its tick.
    pub(super) fn get(&self, key: Seal) -> Option<(V, Bytes, Instant)> {
        let Shelves { index, row, .. } = &*self.0.lock();
        let mut cards = index[part_of(key)].iter_hash(spread(half_of(key)));
        let (value, message, tick) = cards.find_map(|card| row.find(card, key))?;
        Some((value, Bytes::copy_from_slice(message), tick))
    }

    pub(super) fn expire(&self, now: Instant) {
        let Shelves { index, row, open } = &mut *self.0.lock();
        open.retain(|&tick, _| tick > now);
        row.volumes.iter_mut().for_each(|volume| drop(volume.take_if(|own| own.tick <= now)));
        while row.volumes.pop_front_if(|volume| volume.is_none()).is_some() {
            row.start = row.start.plus(RECORDS);
        }
        if row.volumes.is_empty() {
            index.fill_with(HashTable::new);
        }
    }

    pub(super) fn count(&self) -> usize {
        self.0.lock().row.volumes.iter().flatten().map(|volume| volume.records.len()).sum()
    }
}

impl<V: Copy> Row<V> {
    /// The record of `card` with its tick, if that is still there and has `key`.
    fn find(&self, card: &Card, key: Seal) -> Option<(V, &[u8], Instant)> {
        let offset = (card.half_key == half_of(key)).then(|| self.offset(card.place))?;
        let volume = self.volumes.get(offset / RECORDS)?.as_ref()?;
        let (_, value, message) =
            volume.records.get(offset % RECORDS).filter(|own| own.0 == key)?;
        Some((*value, &volume.text[message.clone()], volume.tick))
    }

    fn volume_mut(&mut self, place: Place) -> Option<&mut Volume<V>> {
        let number = self.offset(place) / RECORDS;
        self.volumes.get_mut(number)?.as_mut()
    }

    fn spans(&self, place: Place) -> bool {
        self.offset(place) < self.volumes.len() * RECORDS
    }

    fn end(&self) -> Place {
        self.start.plus(self.volumes.len() * RECORDS)
    }

    fn offset(&self, place: Place) -> usize {
        place.0.wrapping_sub(self.start.0) as usize
    }
}

impl Place {
    fn plus(self, records: usize) -> Self {
        Self(self.0.wrapping_add(records as u32))
    }
}

impl Card {
    fn hash(&self) -> u64 {
        spread(self.half_key)
    }
}

impl<V> Volume<V> {
    fn new(tick: Instant, memory: Reservation) -> Self {
        Self { tick, records: Vec::with_capacity(RECORDS), text: Vec::with_capacity(TEXT), memory }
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

fn half_of(key: Seal) -> u32 {
    (key.0 >> 32) as u32
}

/// The table reads both ends of a hash.
fn spread(half_key: u32) -> u64 {
    u64::from(half_key) << 32 | u64::from(half_key)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::super::budget::Budget;
    use super::*;

    /// All are in two parts of the index, so that those are cleared up. Each four have the same half.
    fn key_of(number: u64) -> Seal {
        Seal((number / 4) << 32 | (number % 4) << 5)
    }

    proptest! {
        #[test]
        fn it_has_what_a_map_would_have_and_gives_all_memory_back(
            steps in prop::collection::vec((0..200_u64, 0..3000_usize, 0..3_u64, 0..100_u8), 0..600),
        ) {
            let (archive, budget) = (Archive::default(), Budget::new(1000));
            let (mut map, mut ticks, mut now) = (BTreeMap::new(), Vec::new(), Instant::now());
            for (number, (key, length, life, dice)) in steps.into_iter().enumerate() {
                let (key, message) = (key_of(key), vec![number as u8; length]);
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
            for key in (0..200).map(key_of) {
                prop_assert_eq!(archive.get(key), map.remove(&key));
            }
            prop_assert_eq!([archive.count(), 1000 - budget.left()], [ticks.len(); 2]);
            archive.expire(now + Duration::from_secs(3));
            prop_assert_eq!((archive.count(), budget.left()), (0, 1000));
        }
    }
}
