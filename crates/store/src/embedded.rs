use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};

use crate::folder::{self, Witness};
use crate::{Store, StoreError, Visitor, full_key};

/// The store is read once, at the start, so a cache would only hold memory.
const CACHE_SIZE: u64 = 1 << 20;
const WRITE_BUFFER_SIZE: u64 = 16 << 20;
/// The key of the number that the [`Witness`] has too. It is in no table.
const SYNCS: &str = "syncs";

/// A store in a folder. A write goes to the operating system at once, and to the disk with the
/// next [`Store::sync`].
pub struct EmbeddedStore {
    database: Database,
    pub(crate) records: Keyspace,
    has_unsynced: AtomicBool,
    witness: Witness,
    /// How many syncs there have been. It is held during each.
    syncs: tokio::sync::Mutex<u64>,
}

impl EmbeddedStore {
    /// Opens the store in `data_dir`, or creates it there, readable by its owner only.
    pub fn open(data_dir: &Path) -> Result<Self, StoreError> {
        let folder = data_dir.join("store");
        let unusable = |cause| folder::unusable(&folder, &cause);
        let failed = |error| match error {
            fjall::Error::Locked => StoreError::Locked(data_dir.to_owned()),
            fjall::Error::Io(cause) if cause.raw_os_error().is_some() => unusable(cause),
            _ => StoreError::Damaged("files"),
        };
        folder::prepare(&folder)?;
        let witness = Witness::open(&folder).map_err(unusable)?;
        let witnessed = witness.last();
        let database = Database::builder(&folder)
            .cache_size(CACHE_SIZE)
            .worker_threads(1)
            .open()
            .map_err(failed)?;
        let options = || KeyspaceCreateOptions::default().max_memtable_size(WRITE_BUFFER_SIZE);
        let records = database.keyspace("records", options).map_err(failed)?;
        let syncs = records.get(SYNCS).map_err(failed)?;
        let syncs = syncs.and_then(|own| own.first_chunk().copied()).map_or(0, u64::from_be_bytes);
        if syncs < witnessed {
            return Err(StoreError::Damaged("files"));
        }
        folder::restrict(&folder).map_err(unusable)?;
        Ok(Self { database, records, has_unsynced: false.into(), witness, syncs: syncs.into() })
    }

    pub(crate) fn written(&self, outcome: fjall::Result<()>) -> Result<(), StoreError> {
        self.has_unsynced.store(true, Ordering::Release);
        outcome.map_err(unavailable)
    }
}

#[async_trait]
impl Store for EmbeddedStore {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.records.get(full_key(table, key)).map_err(unavailable)?.map(|value| value.to_vec()))
    }

    async fn put(&self, table: &str, key: &[u8], value: Vec<u8>) -> Result<(), StoreError> {
        self.written(self.records.insert(full_key(table, key), value))
    }

    async fn put_all(
        &self,
        table: &str,
        mut values: Vec<(&[u8], Vec<u8>)>,
    ) -> Result<(), StoreError> {
        // The writes of a batch count as made at one moment, so it takes only the last of each key.
        values.reverse();
        values.sort_by_key(|own| own.0);
        values.dedup_by_key(|own| own.0);
        let mut batch = self.database.batch();
        values
            .into_iter()
            .for_each(|(key, value)| batch.insert(&self.records, full_key(table, key), value));
        self.written(batch.commit())
    }

    async fn remove(&self, table: &str, key: &[u8]) -> Result<(), StoreError> {
        self.written(self.records.remove(full_key(table, key)))
    }

    async fn scan(&self, table: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        let mut entries = self.records.prefix(full_key(table, b""));
        entries.try_for_each(|entry| visit(&entry.value().map_err(unavailable)?))
    }

    async fn sync(&self) -> Result<(), StoreError> {
        // A caller whose write another sync has taken on must wait for that one to end.
        let mut syncs = self.syncs.lock().await;
        if !self.has_unsynced.swap(false, Ordering::AcqRel) {
            return Ok(());
        }
        *syncs += 1;
        let (database, records, number) = (self.database.clone(), self.records.clone(), *syncs);
        let outcome = tokio::task::spawn_blocking(move || {
            records.insert(SYNCS, number.to_be_bytes())?;
            database.persist(PersistMode::SyncData)
        })
        .await;
        let outcome = outcome.unwrap_or_else(|cause| Err(std::io::Error::from(cause).into()));
        let outcome = outcome.and_then(|()| Ok(self.witness.note(number)?));
        if outcome.is_ok() { Ok(()) } else { self.written(outcome) }
    }
}

fn unavailable(error: fjall::Error) -> StoreError {
    StoreError::Unavailable(match error {
        fjall::Error::Io(cause) => cause.to_string(),
        fjall::Error::Poisoned => {
            "a write has failed, as on a full disk; mend that and restart".to_owned()
        }
        other => other.to_string(),
    })
}
