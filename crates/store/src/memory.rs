use std::collections::HashMap;

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::{Store, StoreError, Visitor};

/// A store that lasts as long as the value does.
#[derive(Default)]
pub struct MemoryStore(Mutex<HashMap<String, Values>>);

type Values = HashMap<Box<[u8]>, Box<[u8]>>;

impl MemoryStore {
    /// The tables that hold anything, sorted, each with its number of values.
    pub fn census(&self) -> Vec<(String, usize)> {
        let tables = self.0.lock();
        let mut census: Vec<_> =
            tables.iter().map(|(name, values)| (name.clone(), values.len())).collect();
        census.retain(|(_, count)| *count > 0);
        census.sort();
        census
    }
}

#[async_trait]
impl Store for MemoryStore {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.0.lock().get(table).and_then(|values| values.get(key)).map(|value| value.to_vec()))
    }

    async fn put(&self, table: &str, key: &[u8], value: Vec<u8>) -> Result<(), StoreError> {
        self.0.lock().entry(table.to_owned()).or_default().insert(key.into(), value.into());
        Ok(())
    }

    async fn remove(&self, table: &str, key: &[u8]) -> Result<(), StoreError> {
        self.0.lock().get_mut(table).and_then(|values| values.remove(key));
        Ok(())
    }

    async fn scan(&self, table: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        self.0
            .lock()
            .get(table)
            .into_iter()
            .flat_map(Values::values)
            .try_for_each(|value| visit(value))
    }

    async fn sync(&self) -> Result<(), StoreError> {
        Ok(())
    }

    fn is_durable(&self) -> bool {
        false
    }
}
