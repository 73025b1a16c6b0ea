use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};

use crate::{Store, StoreError, Visitor};

/// The store is read once, at the start, so a cache would only hold memory.
const CACHE_SIZE: u64 = 1 << 20;
const WRITE_BUFFER_SIZE: u64 = 16 << 20;

/// A store in a folder. A write goes to the operating system at once, and to the disk with the
/// next [`Store::sync`].
pub struct EmbeddedStore {
    database: Database,
    records: Keyspace,
    has_unsynced: AtomicBool,
    syncing: tokio::sync::Mutex<()>,
}

impl EmbeddedStore {
    /// Opens the store in `data_dir`, or creates it there, readable by its owner only.
    pub fn open(data_dir: &Path) -> Result<Self, StoreError> {
        let folder = data_dir.join("store");
        let unusable = |cause: &dyn std::fmt::Display| {
            StoreError::Unavailable(format!("{}: {cause}", folder.display()))
        };
        let failed = |error| match error {
            fjall::Error::Locked => StoreError::Locked(data_dir.to_owned()),
            fjall::Error::Io(cause) => unusable(&cause),
            _ => StoreError::Damaged("files"),
        };
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder)
            .map_err(|cause| unusable(&cause))?;
        let database = Database::builder(&folder)
            .cache_size(CACHE_SIZE)
            .worker_threads(1)
            .open()
            .map_err(failed)?;
        let options = || KeyspaceCreateOptions::default().max_memtable_size(WRITE_BUFFER_SIZE);
        let records = database.keyspace("records", options).map_err(failed)?;
        Ok(Self { database, records, has_unsynced: false.into(), syncing: Default::default() })
    }

    fn written(&self, outcome: fjall::Result<()>) -> Result<(), StoreError> {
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

    async fn remove(&self, table: &str, key: &[u8]) -> Result<(), StoreError> {
        self.written(self.records.remove(full_key(table, key)))
    }

    async fn scan(&self, table: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        let mut entries = self.records.prefix(full_key(table, b""));
        entries.try_for_each(|entry| visit(&entry.value().map_err(unavailable)?))
    }

    async fn sync(&self) -> Result<(), StoreError> {
        // A caller whose write another sync has taken on must wait for that one to end.
        let _turn = self.syncing.lock().await;
        if !self.has_unsynced.swap(false, Ordering::AcqRel) {
            return Ok(());
        }
        let database = self.database.clone();
        let outcome =
            tokio::task::spawn_blocking(move || database.persist(PersistMode::SyncData)).await;
        let outcome = outcome.unwrap_or_else(|cause| Err(std::io::Error::from(cause).into()));
        if outcome.is_ok() { Ok(()) } else { self.written(outcome) }
    }
}

fn full_key(table: &str, key: &[u8]) -> Vec<u8> {
    [table.as_bytes(), b"/", key].concat()
}

fn unavailable(error: fjall::Error) -> StoreError {
    StoreError::Unavailable(match error {
        fjall::Error::Io(cause) => cause.to_string(),
        fjall::Error::Poisoned => "an earlier write failed; mend the disk and restart".to_owned(),
        other => other.to_string(),
    })
}
