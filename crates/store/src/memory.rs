use std::collections::BTreeMap;

use async_trait::async_trait;
use dashmap::DashMap;

use crate::{Store, StoreError, Visitor};

/// A store that lasts as long as the value does.
#[derive(Default)]
pub struct MemoryStore(DashMap<String, Values>);

type Values = DashMap<Box<[u8]>, Box<[u8]>>;

impl MemoryStore {
    /// The tables that hold anything, sorted, each with its number of values.
    pub fn census(&self) -> Vec<(String, usize)> {
        let tables = self.0.iter().map(|table| (table.key().clone(), table.len()));
        BTreeMap::from_iter(tables.filter(|(_, count)| *count > 0)).into_iter().collect()
    }
}

#[async_trait]
impl Store for MemoryStore {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.0.get(table).and_then(|values| Some(values.get(key)?.to_vec())))
    }

    async fn put(&self, table: &str, key: &[u8], value: Vec<u8>) -> Result<(), StoreError> {
        let new = || self.0.entry(table.to_owned()).or_default().downgrade();
        self.0.get(table).unwrap_or_else(new).insert(key.into(), value.into());
        Ok(())
    }

    async fn remove(&self, table: &str, key: &[u8]) -> Result<(), StoreError> {
        self.0.get(table).and_then(|values| values.remove(key));
        Ok(())
    }

    async fn scan(&self, table: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        let Some(values) = self.0.get(table) else { return Ok(()) };
        values.iter().try_for_each(|entry| visit(entry.value()))
    }

    async fn sync(&self) -> Result<(), StoreError> {
        Ok(())
    }

    fn is_durable(&self) -> bool {
        false
    }
}
