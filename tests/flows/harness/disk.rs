//! What one run of a node has of its store.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use store::{Change, Store, StoreError, Visitor};

pub(super) struct Disk {
    pub(super) records: Arc<dyn Store>,
    /// The disk is full, or the run has been killed.
    pub(super) refuses: AtomicBool,
    /// A write has to wait, as one to Redis does.
    pub(super) is_slow: AtomicBool,
    is_misled: AtomicBool,
}

impl Disk {
    pub(super) fn of(records: Arc<dyn Store>) -> Arc<Self> {
        Self { records, refuses: false.into(), is_slow: false.into(), is_misled: false.into() }
            .into()
    }

    fn writable(&self) -> Result<&dyn Store, StoreError> {
        let full = || StoreError::Unavailable("no space is left".into());
        (!self.refuses.load(Ordering::Relaxed)).then_some(&*self.records).ok_or_else(full)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        assert!(!*self.is_misled.get_mut() || std::thread::panicking(), "a key was not new");
    }
}

#[async_trait]
impl Store for Disk {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        self.records.get(table, key).await
    }

    async fn put(&self, table: &str, key: &[u8], value: Vec<u8>) -> Result<(), StoreError> {
        if self.is_slow.load(Ordering::Relaxed) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        self.writable()?.put(table, key, value).await
    }

    async fn remove(&self, table: &str, key: &[u8]) -> Result<(), StoreError> {
        self.writable()?.remove(table, key).await
    }

    /// A store that believed a false claim could bring the key's former value back.
    async fn stage_all(&self, table: &str, changes: &[Change<'_>]) -> Result<(), StoreError> {
        for &change in changes {
            if let Change::Create(key, _) = change {
                let is_new = self.records.get(table, key).await?.is_none();
                self.is_misled.fetch_or(!is_new, Ordering::Relaxed);
            }
            match change {
                Change::Create(key, value) | Change::Put(key, value) => {
                    self.put(table, key, value.into()).await?
                }
                Change::Remove(key) => self.remove(table, key).await?,
            }
        }
        Ok(())
    }

    async fn scan(&self, table: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        self.records.scan(table, visit).await
    }

    async fn sync(&self) -> Result<(), StoreError> {
        self.writable()?.sync().await
    }
}
