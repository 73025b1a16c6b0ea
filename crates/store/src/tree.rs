//! The database, which gets the journal's changes a whole segment at a time.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fjall::compaction::Leveled;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode, Slice};

use crate::merges::Merges;
use crate::priority;
use crate::segment::{self, Change, Segment};

/// The key of the place in the journal up to which it has all changes. It is in no table.
pub(crate) const END: &[u8] = b"syncs";
/// The store is read once, at the start, so a cache would only hold memory.
const CACHE_SIZE: u64 = 1 << 20;
/// How many segments it gathers before it merges them into its older files, and their size.
const SEGMENTS_A_MERGE: u8 = 8;
const FILE_SIZE: u64 = 32 << 20;
/// With so many unmerged, a merge is urgent. With the most, the next segment waits.
const MANY_UNMERGED: usize = 12;
const MOST_UNMERGED: usize = 32;

#[derive(Clone)]
pub(crate) struct Tree {
    database: Database,
    records: Keyspace,
    merges: Arc<Merges>,
}

pub(crate) type Entry = fjall::Result<(Slice, Slice)>;

impl Tree {
    pub(crate) fn open(folder: &Path) -> fjall::Result<Self> {
        let merges = Arc::<Merges>::default();
        let builder = || {
            let merges = merges.clone();
            (Database::builder(folder).cache_size(CACHE_SIZE).worker_threads(1))
                .with_compaction_filter_factories(Arc::new(move |_| Some(merges.clone())))
        };
        // Its thread inherits the priority of the one that opens it.
        let open = || {
            priority::lower();
            // In a run that finds no journal of its own, it would rank new changes below the old.
            if folder.join("keyspaces").exists() && !has_own_journal(folder)? {
                drop(builder().open()?);
            }
            builder().open()
        };
        let outcome = std::thread::scope(|scope| scope.spawn(open).join());
        let database = outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        let merging = Leveled::default().with_l0_threshold(SEGMENTS_A_MERGE);
        let merging = Arc::new(merging.with_table_target_size(FILE_SIZE));
        let options = || KeyspaceCreateOptions::default().compaction_strategy(merging);
        Ok(Self { records: database.keyspace("records", options)?, database, merges })
    }

    /// See [`END`].
    pub(crate) fn end(&self) -> fjall::Result<u64> {
        let end = self.records.get(END)?;
        Ok(end.and_then(|own| own.first_chunk().copied()).map_or(0, u64::from_be_bytes))
    }

    /// Format 1 wrote to the database's own journal, whose end may not be on the disk.
    pub(crate) fn sync(&self) -> fjall::Result<()> {
        self.database.persist(PersistMode::SyncData)
    }

    pub(crate) fn get(&self, key: &[u8]) -> fjall::Result<Option<Slice>> {
        self.records.get(key)
    }

    /// The entries under `prefix` as they are now, in order.
    pub(crate) fn entries(&self, prefix: &[u8]) -> impl Iterator<Item = Entry> + Send + use<> {
        self.records.prefix(prefix).map(fjall::Guard::into_inner)
    }

    /// Adds all of `segment` or nothing, and tells of each `step`. Once this returns, that survives a power cut.
    pub(crate) fn take_in(&self, segment: &Segment, mut step: impl FnMut()) -> fjall::Result<()> {
        self.merges.set_urgent(self.records.l0_table_count() >= MANY_UNMERGED);
        // Only a new segment sets a merge off, so there may be none to wait for.
        while self.records.l0_table_count() >= MOST_UNMERGED
            && self.database.active_compactions() > 0
        {
            // It fails if the merge has.
            self.database.persist(PersistMode::Buffer)?;
            std::thread::sleep(Duration::from_millis(10));
        }
        let (end, mut file) = (segment.end().to_be_bytes(), self.records.start_ingestion()?);
        let changes = segment.lasting_changes(&mut step).into_iter().chain([(END, Some(&end[..]))]);
        for (key, value) in segment::net(changes, &mut step) {
            step();
            match value {
                Some(value) => file.write(key, value)?,
                None => file.write_tombstone(key)?,
            }
        }
        file.finish()
    }
}

fn has_own_journal(folder: &Path) -> std::io::Result<bool> {
    let is_one = |path: PathBuf| path.extension().is_some_and(|own| own == "jnl");
    Ok(std::fs::read_dir(folder)?.flatten().any(|entry| is_one(entry.path())))
}

/// What `entries` are after `changes`. Both are in the order of their keys.
pub(crate) fn changed<'a>(
    entries: impl Iterator<Item = Entry>,
    changes: impl Iterator<Item = Change<'a>>,
) -> impl Iterator<Item = Entry> {
    let (mut entries, mut changes) = (entries.peekable(), changes.peekable());
    std::iter::from_fn(move || {
        loop {
            let is_next = |change: &Change<'_>| match entries.peek() {
                Some(entry) => entry.as_ref().is_ok_and(|entry| *change.0 <= *entry.0),
                None => true,
            };
            let Some((key, value)) = changes.next_if(is_next) else { return entries.next() };
            entries.next_if(|entry| entry.as_ref().is_ok_and(|entry| *entry.0 == *key));
            if let Some(value) = value {
                return Some(Ok((key.into(), value.into())));
            }
        }
    })
}
