use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{OnceLock, mpsc};

use async_trait::async_trait;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};
use parking_lot::Mutex;

use crate::folder::{self, Witness};
use crate::{Store, StoreError, Visitor, full_key};

const FOLDER: &str = "store";
/// The store is read once, at the start, so a cache would only hold memory.
const CACHE_SIZE: u64 = 1 << 20;
const WRITE_BUFFER_SIZE: u64 = 16 << 20;
/// It leaves a thread a quarter of a core that another wants all of. With less, writers would wait for it.
const NICENESS: i32 = 5;
const MOST_STAGED: usize = 256;
/// The key of the number that the [`Witness`] has too. It is in no table.
const SYNCS: &str = "syncs";
/// How many values of a scan are handed from the thread that reads to that which decodes at once.
const SCAN_BATCH: usize = 1024;

/// A store in a folder. A write goes to the operating system at once, and to the disk with the
/// next [`Store::sync`].
pub struct EmbeddedStore {
    folder: PathBuf,
    database: Database,
    pub(crate) records: Keyspace,
    /// It is held until they are written, so that the writes keep their order.
    staged: Mutex<Vec<Change>>,
    /// Why it takes no more writes. What has failed once may have left a hole in the journal.
    failure: OnceLock<String>,
    has_unsynced: AtomicBool,
    witness: Witness,
    /// How many syncs there have been. It is held during each.
    syncs: tokio::sync::Mutex<u64>,
}

/// A key, and its value unless it is removed.
type Change = (Vec<u8>, Option<Vec<u8>>);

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
            fjall::Error::Io(cause) if cause.raw_os_error().is_some() => unusable(cause),
            _ => StoreError::Damaged("files"),
        };
        folder::prepare(&folder)?;
        let witness = Witness::open(&folder).map_err(unusable)?;
        let witnessed = witness.last();
        let open = || Database::builder(&folder).cache_size(CACHE_SIZE).worker_threads(1).open();
        let database = with_low_priority(open).map_err(failed)?;
        let options = || KeyspaceCreateOptions::default().max_memtable_size(WRITE_BUFFER_SIZE);
        let records = database.keyspace("records", options).map_err(failed)?;
        let syncs = records.get(SYNCS).map_err(failed)?;
        let syncs = syncs.and_then(|own| own.first_chunk().copied()).map_or(0, u64::from_be_bytes);
        if syncs < witnessed {
            return Err(StoreError::Damaged("files"));
        }
        folder::restrict(&folder).map_err(unusable)?;
        let (staged, failure, has_unsynced) = Default::default();
        let syncs = syncs.into();
        Ok(Self { folder, database, records, staged, failure, has_unsynced, witness, syncs })
    }

    pub(crate) fn written(&self, outcome: fjall::Result<()>) -> Result<(), StoreError> {
        self.has_unsynced.store(true, Ordering::Release);
        outcome.map_err(|error| {
            let cause = describe(error);
            let _ = self.failure.set(cause.clone());
            StoreError::Unavailable(cause)
        })
    }

    fn check(&self) -> Result<(), StoreError> {
        let advice = |cause| format!("a write has failed ({cause}); mend that and restart");
        self.failure.get().map_or(Ok(()), |cause| Err(StoreError::Unavailable(advice(cause))))
    }

    /// Writes what is staged and then `changes`, all or none, in one system call.
    fn write(&self, changes: &mut dyn Iterator<Item = Change>) -> Result<(), StoreError> {
        let mut staged = self.staged.lock();
        staged.extend(changes);
        if staged.is_empty() {
            return Ok(());
        }
        self.check().inspect_err(|_| staged.clear())?;
        if let [(key, value)] = &staged[..] {
            let outcome = match value {
                Some(value) => self.records.insert(key, value),
                None => self.records.remove(key),
            };
            staged.clear();
            return self.written(outcome);
        }
        // The writes of a batch count as made at one moment, so it takes only the last of each key.
        staged.reverse();
        staged.sort_by(|a, b| a.0.cmp(&b.0));
        staged.dedup_by(|a, b| a.0 == b.0);
        let mut batch = self.database.batch();
        for (key, value) in staged.drain(..) {
            match value {
                Some(value) => batch.insert(&self.records, key, value),
                None => batch.remove(&self.records, key),
            }
        }
        self.written(batch.commit())
    }

    fn write_staged(&self) -> Result<(), StoreError> {
        self.write(&mut std::iter::empty())
    }
}

#[async_trait]
impl Store for EmbeddedStore {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        self.write_staged()?;
        Ok(self.records.get(full_key(table, key)).map_err(unavailable)?.map(|value| value.to_vec()))
    }

    async fn put(&self, table: &str, key: &[u8], value: Vec<u8>) -> Result<(), StoreError> {
        self.write(&mut std::iter::once((full_key(table, key), Some(value))))
    }

    async fn put_all(&self, table: &str, values: Vec<(&[u8], Vec<u8>)>) -> Result<(), StoreError> {
        self.write(&mut values.into_iter().map(|(key, value)| (full_key(table, key), Some(value))))
    }

    async fn remove(&self, table: &str, key: &[u8]) -> Result<(), StoreError> {
        self.write(&mut std::iter::once((full_key(table, key), None)))
    }

    async fn stage(
        &self,
        table: &str,
        key: &[u8],
        value: Option<Vec<u8>>,
    ) -> Result<(), StoreError> {
        self.check()?;
        let mut staged = self.staged.lock();
        staged.push((full_key(table, key), value));
        let is_full = staged.len() >= MOST_STAGED;
        drop(staged);
        if is_full { self.write_staged() } else { Ok(()) }
    }

    /// Another caller's write may have taken the staged ones along, and failed.
    async fn flush(&self) -> Result<(), StoreError> {
        self.write_staged().and_then(|()| self.check())
    }

    async fn scan(&self, table: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        self.write_staged()?;
        let (batches, taken) = mpsc::sync_channel(4);
        let read = move || {
            let mut values = self.records.prefix(full_key(table, b"")).map(|entry| entry.value());
            let next = || Some(Vec::from_iter(values.by_ref().take(SCAN_BATCH)));
            std::iter::from_fn(next)
                .take_while(|own| !own.is_empty())
                .try_for_each(|own| batches.send(own).ok())
        };
        std::thread::scope(|scope| {
            scope.spawn(read);
            taken.into_iter().flatten().try_for_each(|value| visit(&value.map_err(unavailable)?))
        })
    }

    async fn sync(&self) -> Result<(), StoreError> {
        // A caller whose write another sync has taken on must wait for that one to end.
        let mut syncs = self.syncs.lock().await;
        self.flush().await?;
        if !self.has_unsynced.swap(false, Ordering::AcqRel) {
            return Ok(());
        }
        *syncs += 1;
        let (database, records, number) = (self.database.clone(), self.records.clone(), *syncs);
        let folder = self.folder.clone();
        let outcome = tokio::task::spawn_blocking(move || {
            records.insert(SYNCS, number.to_be_bytes())?;
            // The database's own sync keeps every writer waiting until the disk has answered.
            match folder::journal(&folder) {
                Some(journal) => Ok(journal.sync_data()?),
                None => database.persist(PersistMode::SyncData),
            }
        })
        .await;
        let outcome = outcome.unwrap_or_else(|cause| Err(std::io::Error::from(cause).into()));
        outcome.or_else(|error| self.written(Err(error)))?;
        // The journal is whole, so this is only tried again.
        let noted = self.witness.note(number);
        self.has_unsynced.fetch_or(noted.is_err(), Ordering::Release);
        noted.map_err(|cause| unavailable(cause.into()))
    }
}

impl Drop for EmbeddedStore {
    fn drop(&mut self) {
        let _ = self.write_staged();
    }
}

/// The threads that `start` starts give way to others. The database's own sorts its files for tens
/// of milliseconds at a time, and no message should share a core with that on equal terms.
fn with_low_priority<T: Send>(start: impl FnOnce() -> T + Send) -> T {
    let lowered = || {
        // On Linux this is for one thread, and for those that it starts.
        let _ = rustix::process::nice(NICENESS);
        start()
    };
    let outcome = std::thread::scope(|scope| scope.spawn(lowered).join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn unavailable(error: fjall::Error) -> StoreError {
    StoreError::Unavailable(describe(error))
}

fn describe(error: fjall::Error) -> String {
    match error {
        fjall::Error::Io(cause) => cause.to_string(),
        fjall::Error::Poisoned => {
            "the database cannot write its files, as on a full disk".to_owned()
        }
        other => other.to_string(),
    }
}
