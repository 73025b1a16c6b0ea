//! State that outlives a message: durable records behind [`Store`], and tables in memory whose
//! entries expire.

mod embedded;
mod expiring;
mod memory;
mod table;

use std::path::PathBuf;

use async_trait::async_trait;
pub use embedded::EmbeddedStore;
pub use expiring::{Agenda, Expiring};
use ims_types::Rejection;
pub use memory::MemoryStore;
pub use table::{Record, Table, secret_key};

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

    /// Removes a value, if there is one.
    async fn remove(&self, table: &str, key: &[u8]) -> Result<(), StoreError>;

    /// Shows `visit` every value of `table`, until it fails.
    async fn scan(&self, table: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError>;

    /// Once this returns, all that was written survives a power cut too.
    async fn sync(&self) -> Result<(), StoreError>;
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
    #[error("the store's {0} are damaged; restore data_dir from a backup, or empty it")]
    Damaged(&'static str),
    /// The disk or the server failed.
    #[error("the store failed: {0}")]
    Unavailable(String),
    /// Something else that a node needs in order to start, such as a port, is not to be had.
    #[error("{0}")]
    Start(String),
}

impl From<StoreError> for Rejection {
    fn from(error: StoreError) -> Self {
        let status = sip_core::StatusCode::SERVER_INTERNAL_ERROR;
        Self::new(status, "RFC 3261 §10.3", "the node cannot save its state")
            .because(error)
            .with(sip_core::header::RETRY_AFTER, 30)
    }
}
