use std::path::Path;
use std::sync::{OnceLock, mpsc};

use async_trait::async_trait;
use parking_lot::{Mutex, MutexGuard};

use crate::folder::{self, Witness};
use crate::journal::{self, Journal};
use crate::segment::{self, Segment};
use crate::tree::{self, Entry, Tree};
use crate::{Change, Store, StoreError, Visitor, full_key, key_parts};

const FOLDER: &str = "store";
/// In bytes.
const MOST_STAGED: usize = 64 << 10;
/// How many values of a scan are handed from the thread that reads to that which decodes at once.
const SCAN_BATCH: usize = 1024;

/// A store in a folder. A write goes to the operating system at once, and to the disk with the
/// next [`Store::sync`].
pub struct EmbeddedStore {
    journal: Mutex<Journal>,
    tree: Tree,
    /// Why it takes no more writes. What has failed once may have left a hole in the journal.
    failure: OnceLock<String>,
    witness: Witness,
    /// The place in the journal that the last sync has reached. It is held during each.
    synced: tokio::sync::Mutex<u64>,
}

impl EmbeddedStore {
    /// Whether `data_dir` has one.
    pub fn is_in(data_dir: &Path) -> bool {
        data_dir.join(FOLDER).is_dir()
    }

    /// Opens the store in `data_dir`, or creates it there, readable by its owner only.
    pub fn open(data_dir: &Path) -> Result<Self, StoreError> {
        let folder = data_dir.join(FOLDER);
        let unusable = |cause| folder::unusable(&folder, &cause);
        let failed = |error| match error {
            fjall::Error::Locked => StoreError::Locked(data_dir.to_owned()),
            fjall::Error::Io(cause) | fjall::Error::Storage(fjall::LsmError::Io(cause))
                if cause.raw_os_error().is_some() =>
            {
                unusable(cause)
            }
            _ => StoreError::Damaged("files"),
        };
        let is_older = folder::prepare(&folder)? < folder::FORMAT;
        let tree = Tree::open(&folder).map_err(failed)?;
        let witness = Witness::open(&folder).map_err(unusable)?;
        let segments = journal::read(&folder, tree.end().map_err(failed)?).map_err(unusable)?;
        let synced = witness.last();
        if segments.iter().all(|segment| segment.end() < synced) {
            return Err(StoreError::Damaged("files"));
        }
        if is_older {
            tree.sync().map_err(failed)?;
            folder::note_format(&folder).map_err(unusable)?;
        }
        let journal = Journal::resume(&folder, tree.clone(), segments).map_err(failed)?.into();
        folder::restrict(&folder).map_err(unusable)?;
        Ok(Self { journal, tree, failure: OnceLock::new(), witness, synced: synced.into() })
    }

    /// Adds a change of the key that has these parts to the next write.
    pub(crate) fn change(&self, key: &[&[u8]], value: Option<&[u8]>) -> Result<(), StoreError> {
        self.add(|segment| segment.stage(key, value))
    }

    fn add(&self, stage: impl FnOnce(&mut Segment) -> Option<()>) -> Result<(), StoreError> {
        let mut journal = self.writable()?;
        let too_long = || StoreError::Unavailable("a record or its key is too long".into());
        stage(&mut journal.open).ok_or_else(too_long)?;
        if journal.open.staged() >= MOST_STAGED { self.write(&mut journal) } else { Ok(()) }
    }

    /// Gives `read` the entries under `prefix`, in order and as they are now. Writes may go on meanwhile.
    pub(crate) fn with_entries<T>(
        &self,
        prefix: &[u8],
        read: impl FnOnce(&mut (dyn Iterator<Item = Entry> + Send)) -> T,
    ) -> Result<T, StoreError> {
        let journal = self.readable()?;
        let (entries, recent) = (self.tree.entries(prefix), journal.copy(prefix));
        drop(journal);
        Ok(read(&mut tree::changed(entries, segment::net(recent.changes(), || ()).into_iter())))
    }

    fn writable(&self) -> Result<MutexGuard<'_, Journal>, StoreError> {
        let advice = |cause| format!("a write has failed ({cause}); mend that and restart");
        let journal = self.journal.lock();
        self.failure.get().map_or(Ok(journal), |cause| Err(StoreError::Unavailable(advice(cause))))
    }

    /// The journal, with nothing staged. A store that has failed can still be read.
    fn readable(&self) -> Result<MutexGuard<'_, Journal>, StoreError> {
        let mut journal = self.journal.lock();
        if self.failure.get().is_none() {
            self.write(&mut journal)?;
        }
        Ok(journal)
    }

    fn write(&self, journal: &mut Journal) -> Result<(), StoreError> {
        if journal.open.staged() > 0 {
            journal.write().map_err(|cause| self.fail(cause.into()))?;
        }
        // What is written stands, so it is the next write that fails.
        let _ = journal.tend().map_err(|error| self.fail(error));
        Ok(())
    }

    fn fail(&self, error: fjall::Error) -> StoreError {
        StoreError::Unavailable(self.failure.get_or_init(|| describe(error)).clone())
    }
}

#[async_trait]
impl Store for EmbeddedStore {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        let key = full_key(table, key);
        if let Some((_, value)) = self.readable()?.last_of(&key) {
            return Ok(value.map(Vec::from));
        }
        Ok(self.tree.get(&key).map_err(unavailable)?.map(|value| value.to_vec()))
    }

    async fn put(&self, table: &str, key: &[u8], value: Vec<u8>) -> Result<(), StoreError> {
        self.change(&key_parts(table, key), Some(&value))?;
        self.write(&mut *self.writable()?)
    }

    async fn put_all(&self, table: &str, values: Vec<(&[u8], Vec<u8>)>) -> Result<(), StoreError> {
        values
            .iter()
            .try_for_each(|(key, value)| self.change(&key_parts(table, key), Some(value)))?;
        self.write(&mut *self.writable()?)
    }

    async fn remove(&self, table: &str, key: &[u8]) -> Result<(), StoreError> {
        self.change(&key_parts(table, key), None)?;
        self.write(&mut *self.writable()?)
    }

    async fn stage(
        &self,
        table: &str,
        key: &[u8],
        value: Option<Vec<u8>>,
    ) -> Result<(), StoreError> {
        self.change(&key_parts(table, key), value.as_deref())
    }

    async fn stage_all(&self, table: &str, changes: &[Change<'_>]) -> Result<(), StoreError> {
        changes.iter().try_for_each(|change| match *change {
            Change::Create(key, value) => {
                self.add(|segment| segment.stage_new(&key_parts(table, key), value))
            }
            Change::Put(key, value) => self.change(&key_parts(table, key), Some(value)),
            Change::Remove(key) => self.change(&key_parts(table, key), None),
        })
    }

    /// Another caller's write may have taken the staged ones along, and failed.
    async fn flush(&self) -> Result<(), StoreError> {
        self.write(&mut *self.writable()?)
    }

    async fn scan(&self, table: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        self.with_entries(&full_key(table, b""), |entries| {
            let (batches, taken) = mpsc::sync_channel(4);
            let read = move || {
                let mut values = entries.map(|entry| entry.map(|own| own.1));
                let next = || Some(Vec::from_iter(values.by_ref().take(SCAN_BATCH)));
                std::iter::from_fn(next)
                    .take_while(|own| !own.is_empty())
                    .try_for_each(|own| batches.send(own).ok())
            };
            std::thread::scope(|scope| {
                scope.spawn(read);
                taken.into_iter().flatten().try_for_each(|own| visit(&own.map_err(unavailable)?))
            })
        })?
    }

    async fn sync(&self) -> Result<(), StoreError> {
        // A caller whose write another sync has taken on must wait for that one to end.
        let mut synced = self.synced.lock().await;
        let (end, sync) = {
            let mut journal = self.writable()?;
            self.write(&mut journal)?;
            if journal.open.end() == *synced {
                return Ok(());
            }
            (journal.open.end(), journal.sync())
        };
        let outcome = tokio::task::spawn_blocking(sync).await;
        outcome.unwrap_or_else(|cause| Err(cause.into())).map_err(|own| self.fail(own.into()))?;
        let former = self.journal.lock().note_synced(end);
        if !former.is_empty() {
            tokio::task::spawn_blocking(move || drop(former));
        }
        // The journal is whole, so this is only tried again.
        self.witness.note(end).map_err(|cause| unavailable(cause.into()))?;
        *synced = end;
        Ok(())
    }
}

impl Drop for EmbeddedStore {
    fn drop(&mut self) {
        drop(self.readable());
    }
}

fn unavailable(error: fjall::Error) -> StoreError {
    StoreError::Unavailable(describe(error))
}

fn describe(error: fjall::Error) -> String {
    match error {
        fjall::Error::Io(cause) | fjall::Error::Storage(fjall::LsmError::Io(cause)) => {
            cause.to_string()
        }
        fjall::Error::Poisoned => {
            "the database cannot write its files, as on a full disk".to_owned()
        }
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests;
