//! One file of the journal, and its copy in memory.
//!
//! It is a row of changes: two bytes for the length of the key, four for that of the value, lowest
//! byte first, and then the two. A removal has the length `u32::MAX`. A change without a key ends a
//! write. Its value is the XXH3 of that write, seeded with the place in the journal where that begins.
//! After the last write comes [`STOP`], and then whatever the file has held before.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use hashbrown::HashTable;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

const REMOVAL: u32 = u32::MAX;
/// An end without a checksum. What follows was a part of some record, which a user could have
/// shaped like a write.
const STOP: [u8; 6] = [0; 6];

/// A key, and its value unless it is removed.
pub(crate) type Change<'a> = (&'a [u8], Option<&'a [u8]>);

#[derive(Default)]
pub(crate) struct Segment {
    /// Its place in the journal, which counts on from file to file.
    pub(crate) start: u64,
    bytes: Vec<u8>,
    /// Where the last write ends. What follows is staged.
    written: usize,
    /// Where the changes begin whose keys had no value. The file does not say that.
    creations: Vec<usize>,
    /// Few nodes read while they run, so only reading keeps it up to date.
    index: Mutex<Index>,
}

#[derive(Default)]
struct Index {
    /// The last change of each key, of those before `end`.
    places: HashTable<usize>,
    hasher: RandomState,
    end: usize,
}

impl Segment {
    /// Takes the `bytes` of a file up to the first write that is not whole.
    pub(crate) fn new(start: u64, bytes: Vec<u8>) -> Self {
        let (mut segment, mut at) = (Self { start, bytes, ..Self::default() }, 0);
        while let Some(((key, value), end)) = segment.change_at(at) {
            if key.is_empty() {
                if value != Some(&segment.checksum(at)) {
                    break;
                }
                segment.written = end;
            }
            at = end;
        }
        segment.discard_staged();
        segment
    }

    /// Its memory, for another.
    pub(crate) fn into_room(mut self) -> Vec<u8> {
        self.bytes.clear();
        self.bytes
    }

    /// How many bytes are written.
    pub(crate) fn size(&self) -> usize {
        self.written
    }

    /// The place in the journal that follows them.
    pub(crate) fn end(&self) -> u64 {
        self.start + self.written as u64
    }

    /// How many bytes are staged.
    pub(crate) fn staged(&self) -> usize {
        self.bytes.len() - self.written
    }

    /// Adds a change of the key that has these parts. `None` if either is too long.
    pub(crate) fn stage(&mut self, key: &[&[u8]], value: Option<&[u8]>) -> Option<()> {
        let key_length = u16::try_from(key.iter().map(|part| part.len()).sum::<usize>()).ok()?;
        let length = |own: &[u8]| u32::try_from(own.len()).ok().filter(|&own| own != REMOVAL);
        let length = value.map_or(Some(REMOVAL), length)?;
        self.bytes.extend(key_length.to_le_bytes());
        self.bytes.extend(length.to_le_bytes());
        key.iter().chain(&value).for_each(|part| self.bytes.extend_from_slice(part));
        Some(())
    }

    /// The same for a key that has no value.
    pub(crate) fn stage_new(&mut self, key: &[&[u8]], value: &[u8]) -> Option<()> {
        let at = self.bytes.len();
        self.stage(key, Some(value)).map(|()| self.creations.push(at))
    }

    /// Has `write` put what is staged at an offset of the file. If that fails, it is dropped.
    pub(crate) fn commit<E>(
        &mut self,
        write: impl FnOnce(&[u8], u64) -> Result<(), E>,
    ) -> Result<(), E> {
        self.stage(&[], Some(&self.checksum(self.bytes.len())));
        self.bytes.extend(STOP);
        let outcome = write(&self.bytes[self.written..], self.written as u64);
        if outcome.is_ok() {
            self.written = self.bytes.len() - STOP.len();
        }
        self.discard_staged();
        outcome
    }

    /// What is written, in its order.
    pub(crate) fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        self.changes_from(0).map(|(_, change)| change)
    }

    /// Changes with the same effect, which leave out each key that it creates and removes again. The
    /// database would carry such a removal through all its merges. It tells of each `step`.
    pub(crate) fn lasting_changes(&self, mut step: impl FnMut()) -> Vec<Change<'_>> {
        let (mut changes, mut created) = (Vec::new(), HashMap::default());
        let mut creations = self.creations.iter().peekable();
        for (at, (key, value)) in self.changes_from(0).inspect(|_| step()) {
            let is_created = creations.next_if_eq(&&at).is_some() || created.remove(key).is_some();
            match value {
                Some(_) if is_created => drop(created.insert(key, value)),
                None if is_created => {}
                _ => changes.push((key, value)),
            }
        }
        changes.extend(created);
        changes
    }

    /// The last change of `key` that is written.
    pub(crate) fn last_of(&self, key: &[u8]) -> Option<Change<'_>> {
        let Index { places, hasher, end } = &mut *self.index.lock();
        let key_at = |at: &usize| self.change_at(*at).map_or(&[][..], |(change, _)| change.0);
        for (at, (key, _)) in self.changes_from(std::mem::replace(end, self.written)) {
            let rehash = |own: &usize| hasher.hash_one(key_at(own));
            places.entry(hasher.hash_one(key), |own| key_at(own) == key, rehash).insert(at);
        }
        let at = places.find(hasher.hash_one(key), |own| key_at(own) == key)?;
        self.change_at(*at).map(|(change, _)| change)
    }

    fn changes_from(&self, mut next: usize) -> impl Iterator<Item = (usize, Change<'_>)> {
        let read = move || {
            let (change, end) = self.change_at(next).filter(|_| next < self.written)?;
            Some((std::mem::replace(&mut next, end), change))
        };
        std::iter::from_fn(read).filter(|(_, (key, _))| !key.is_empty())
    }

    /// The change that begins `at`, and where it ends.
    fn change_at(&self, at: usize) -> Option<(Change<'_>, usize)> {
        let (key_length, rest) = self.bytes.get(at..)?.split_first_chunk()?;
        let (length, rest) = rest.split_first_chunk()?;
        let (key, rest) = rest.split_at_checked(u16::from_le_bytes(*key_length).into())?;
        let (value, rest) = match u32::from_le_bytes(*length) {
            REMOVAL => (None, rest),
            length => rest.split_at_checked(length as usize).map(|own| (Some(own.0), own.1))?,
        };
        Some(((key, value), self.bytes.len() - rest.len()))
    }

    /// That of the bytes from the last write up to `end`.
    fn checksum(&self, end: usize) -> [u8; 8] {
        xxh3_64_with_seed(&self.bytes[self.written..end], self.end()).to_le_bytes()
    }

    fn discard_staged(&mut self) {
        self.bytes.truncate(self.written);
        while self.creations.pop_if(|at| *at >= self.written).is_some() {}
    }
}

/// The last of the `changes` of each key, in the order of the keys. It tells of each `step` of that work.
pub(crate) fn net<'a>(
    changes: impl Iterator<Item = Change<'a>>,
    mut step: impl FnMut(),
) -> Vec<Change<'a>> {
    let changes = changes.inspect(|_| step()).map(|change| (head(change.0), change));
    let mut changes = Vec::from_iter(changes);
    changes.reverse();
    changes.sort_by(|(head, one), (other_head, other)| {
        step();
        head.cmp(other_head).then_with(|| one.0.cmp(other.0))
    });
    changes.dedup_by(|(head, one), (other_head, other)| {
        step();
        head == other_head && one.0 == other.0
    });
    changes.into_iter().map(|(_, change)| change).collect()
}

/// The first 32 bytes of `key`. They settle nearly every comparison, and the keys lie far apart.
fn head(key: &[u8]) -> [u128; 2] {
    let mut words = [[0; 16]; 2];
    words.as_flattened_mut().iter_mut().zip(key).for_each(|(own, byte)| *own = *byte);
    words.map(u128::from_be_bytes)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::io::{Cursor, Write};

    use proptest::prelude::*;

    use super::*;

    fn write_to(file: &mut Vec<u8>, segment: &mut Segment) {
        let write = |bytes: &[u8], offset| {
            let mut file = Cursor::new(file);
            file.set_position(offset);
            file.write_all(bytes)
        };
        segment.commit(write).unwrap();
    }

    #[test]
    fn nothing_counts_that_the_file_has_held_before() {
        let mut file = Vec::new();
        for keys in [&b"ab"[..], b"a"] {
            let mut segment = Segment::default();
            for key in keys.chunks(1) {
                segment.stage(&[key], None);
                write_to(&mut file, &mut segment);
            }
            let read = Segment::new(0, file.clone());
            assert!(read.changes().map(|(key, _)| key).eq(keys.chunks(1)));
        }
    }

    proptest! {
        #[test]
        fn the_net_changes_are_those_that_a_map_is_left_with(
            keys in prop::collection::vec((prop::sample::select(vec![0, 15, 31, 32]), "[\\x00a]{0,3}"), 0..40),
        ) {
            let keys = Vec::from_iter(keys.iter().map(|(length, end)| "a".repeat(*length) + end));
            let values = Vec::from_iter(0..keys.len() as u8);
            let changes = || keys.iter().map(String::as_bytes).zip(values.chunks(1).map(Some));
            let map = BTreeMap::from_iter(changes());
            prop_assert_eq!(net(changes(), || ()), Vec::from_iter(map));
        }

        #[test]
        fn the_lasting_changes_have_the_effect_of_all_and_remove_only_what_was_there(
            steps in prop::collection::vec((0..6_u8, any::<Option<[u8; 1]>>(), any::<bool>()), 0..40),
        ) {
            let before = BTreeMap::from([(0, [0]), (1, [0])]);
            let (mut segment, mut map) = (Segment::default(), before.clone());
            for (key, value, is_written) in steps {
                match (value, map.contains_key(&key)) {
                    (Some(value), false) => segment.stage_new(&[&[key]], &value),
                    (Some(value), true) => segment.stage(&[&[key]], Some(&value)),
                    (None, true) => segment.stage(&[&[key]], None),
                    (None, false) => continue,
                };
                if segment.commit(|_, _| is_written.then_some(()).ok_or(())).is_ok() {
                    map.remove(&key);
                    map.extend(value.map(|value| (key, value)));
                }
            }
            let mut after = before;
            for (key, value) in net(segment.lasting_changes(|| ()).into_iter(), || ()) {
                match value {
                    Some(value) => drop(after.insert(key[0], [value[0]])),
                    None => prop_assert!(after.remove(&key[0]).is_some()),
                }
            }
            prop_assert_eq!(after, map);
        }

        #[test]
        fn a_file_that_is_cut_or_damaged_gives_the_writes_before_that(
            writes in prop::collection::vec(prop::collection::vec((1..4_u8, any::<Option<Vec<u8>>>()), 1..4), 1..6),
            place: prop::sample::Index,
            is_cut: bool,
        ) {
            let (mut segment, mut file, mut ends) = (Segment::new(7, Vec::new()), Vec::new(), Vec::new());
            for write in &writes {
                write.iter().for_each(|(key, value)| segment.stage(&[&[*key]], value.as_deref()).unwrap());
                write_to(&mut file, &mut segment);
                ends.push(segment.size());
            }
            prop_assert_eq!(Segment::new(8, file.clone()).size(), 0);
            let place = place.index(file.len());
            if is_cut { file.truncate(place) } else { file[place] ^= 0x10 }

            let whole = writes[..ends.partition_point(|&end| end <= place)].concat();
            let read = Segment::new(7, file);
            prop_assert_eq!(Vec::from_iter(read.changes().map(|(key, value)| (key[0], value.map(Vec::from)))), whole);
        }
    }
}
