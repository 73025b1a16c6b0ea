//! State that outlives a message: durable records behind [`Store`], and tables in memory whose
//! entries expire.

mod backup;
mod embedded;
mod expiring;
mod folder;
mod index;
mod journal;
mod memory;
mod merges;
mod priority;
mod segment;
mod shared;
mod table;
mod tree;
mod write_back;

use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
pub use backup::{Backup, Restoration};
pub use embedded::EmbeddedStore;
pub use expiring::{Agenda, Expiring};
use ims_types::Rejection;
pub use index::Index;
pub use memory::MemoryStore;
pub use shared::{Follower, News, RedisAddress, RedisOptions, RedisStore, Revision, Shared};
pub use table::{Record, Table, encode, secret_key};

/// The version of what is stored in Redis and in a backup. It rises whenever a release writes what the
/// one before it cannot read.
const FORMAT: u32 = 1;

/// A table in memory. Its hash is quick and secret, but not proof against long study: the keys that
/// are put in must be random, keyed hashes, or of users who have authenticated.
pub type Map<K, V> = dashmap::DashMap<K, V, foldhash::fast::RandomState>;

/// Durable bytes under keys, in named tables. [`Table`] gives them types.
#[async_trait]
pub trait Store: Send + Sync {
    /// The value under `key`.
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError>;

    /// Writes a value. Once this returns, the value survives the death of the process.
    async fn put(&self, table: &str, key: &[u8], value: Vec<u8>) -> Result<(), StoreError>;

    /// Writes values under their keys, in their order, and more cheaply than one at a time.
    async fn put_all(&self, table: &str, values: Vec<(&[u8], Vec<u8>)>) -> Result<(), StoreError> {
        let writes = values.into_iter().map(|(key, value)| self.put(table, key, value));
        futures_util::future::try_join_all(writes).await.map(drop)
    }

    /// Removes a value, if there is one.
    async fn remove(&self, table: &str, key: &[u8]) -> Result<(), StoreError>;

    /// Writes a value, or without one removes it. The change may wait in the process until the next
    /// other call, so that several share one system call.
    async fn stage(
        &self,
        table: &str,
        key: &[u8],
        value: Option<Vec<u8>>,
    ) -> Result<(), StoreError> {
        match value {
            Some(value) => self.put(table, key, value).await,
            None => self.remove(table, key).await,
        }
    }

    /// The same for several changes of one table.
    async fn stage_all(&self, table: &str, changes: &[Change<'_>]) -> Result<(), StoreError> {
        let stages = changes.iter().map(|change| match *change {
            Change::Create(key, value) | Change::Put(key, value) => {
                self.stage(table, key, Some(value.into()))
            }
            Change::Remove(key) => self.stage(table, key, None),
        });
        futures_util::future::join_all(stages).await.into_iter().collect()
    }

    /// Once this returns, all that was staged survives the death of the process.
    async fn flush(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Shows `visit` every value of `table`, until it fails.
    async fn scan(&self, table: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError>;

    /// Once this returns, all that was written survives a power cut too.
    async fn sync(&self) -> Result<(), StoreError>;

    /// Whether the next run of the node will have it.
    fn is_durable(&self) -> bool {
        true
    }

    /// Where the tables are that other nodes share, if any do.
    fn shared(&self) -> Option<&Arc<Shared>> {
        None
    }
}

fn full_key(table: &str, key: &[u8]) -> Vec<u8> {
    key_parts(table, key).concat()
}

fn key_parts<'a>(table: &'a str, key: &'a [u8]) -> [&'a [u8]; 3] {
    [table.as_bytes(), b"/", key]
}

/// What becomes of one key. The key comes first, and then its value.
#[derive(Clone, Copy)]
pub enum Change<'a> {
    /// It has had no value. If it is soon removed again, the store can forget both.
    Create(&'a [u8], &'a [u8]),
    /// It may have had one.
    Put(&'a [u8], &'a [u8]),
    /// It has none from now on.
    Remove(&'a [u8]),
}

/// Takes the values of a scan.
pub type Visitor<'a> = dyn FnMut(&[u8]) -> Result<(), StoreError> + Send + 'a;

/// Why state cannot be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// Another process has the folder open.
    #[error("{} is in use by another process; give each node a data_dir of its own", .0.display())]
    Locked(PathBuf),
    /// A later release wrote the record.
    #[error("the store's {0} were written by a newer release; run that release, or a later one")]
    Newer(&'static str),
    /// A record cannot be decoded.
    #[error(
        "the store's {0} are damaged; put a backup back with `cscfd restore`, or empty the store"
    )]
    Damaged(&'static str),
    /// The disk or the server failed.
    #[error("the store failed: {0}")]
    Unavailable(String),
    /// Redis cannot be reached, or takes no writes.
    #[error("Redis is away: {0}")]
    Away(String),
    /// Another node has changed a shared record since it was read.
    #[error("another node has changed the record")]
    Conflict,
    /// A file is no backup that can be restored.
    #[error("{0}")]
    Backup(String),
    /// Something else that a node needs in order to start, such as a port, is not to be had.
    #[error("{0}")]
    Start(String),
}

impl From<StoreError> for Rejection {
    fn from(error: StoreError) -> Self {
        let status = match error {
            StoreError::Away(_) => sip_core::StatusCode::SERVICE_UNAVAILABLE,
            _ => sip_core::StatusCode::SERVER_INTERNAL_ERROR,
        };
        Self::new(status, "RFC 3261 §10.3", "the node cannot save its state")
            .marked(ims_types::Trouble::StoreFailed)
            .because(error)
            .for_now()
    }
}
