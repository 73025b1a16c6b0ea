use std::marker::PhantomData;
use std::sync::Arc;

use ims_types::Secret;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Store, StoreError};

/// A type that is stored: one byte of version, then its fields in order, in postcard's encoding.
pub trait Record: Serialize + DeserializeOwned + Send + Sync {
    /// The name of its table, a plural.
    const TABLE: &'static str;

    /// The version of its layout. Any change of the fields needs a new one.
    const VERSION: u8;

    /// Reads a record of an earlier version.
    fn migrate(_version: u8, _bytes: &[u8]) -> Option<Self> {
        None
    }
}

/// The records of one type in a [`Store`].
pub struct Table<T>(Arc<dyn Store>, PhantomData<T>);

impl<T: Record> Table<T> {
    /// The table of `T` in `store`.
    pub fn new(store: &Arc<dyn Store>) -> Self {
        Self(store.clone(), PhantomData)
    }

    /// The record under `key`.
    pub async fn get(&self, key: &[u8]) -> Result<Option<T>, StoreError> {
        self.0.get(T::TABLE, key).await?.map(|bytes| decode(&bytes)).transpose()
    }

    /// Writes a record.
    pub async fn put(&self, key: &[u8], record: &T) -> Result<(), StoreError> {
        const USUAL_SIZE: usize = 512;
        let mut bytes = Vec::with_capacity(USUAL_SIZE);
        bytes.push(T::VERSION);
        let bytes = postcard::to_io(record, bytes).map_err(|_| StoreError::Damaged(T::TABLE))?;
        self.0.put(T::TABLE, key, bytes).await
    }

    /// Removes a record.
    pub async fn remove(&self, key: &[u8]) -> Result<(), StoreError> {
        self.0.remove(T::TABLE, key).await
    }

    /// Hands every record to `visit`.
    pub async fn scan(&self, mut visit: impl FnMut(T) + Send) -> Result<(), StoreError> {
        self.0.scan(T::TABLE, &mut |bytes| decode(bytes).map(&mut visit)).await
    }

    /// See [`Store::sync`].
    pub async fn sync(&self) -> Result<(), StoreError> {
        self.0.sync().await
    }
}

fn decode<T: Record>(bytes: &[u8]) -> Result<T, StoreError> {
    let record = match bytes.split_first() {
        Some((&version, _)) if version > T::VERSION => return Err(StoreError::Newer(T::TABLE)),
        Some((&version, fields)) if version < T::VERSION => T::migrate(version, fields),
        Some((_, fields)) => postcard::from_bytes(fields).ok(),
        None => None,
    };
    record.ok_or(StoreError::Damaged(T::TABLE))
}

#[derive(Deserialize, Serialize)]
struct Key([u8; 16]);

impl Record for Key {
    const TABLE: &'static str = "keys";
    const VERSION: u8 = 1;
}

/// The random key called `name`, which is drawn once in the life of the store.
pub async fn secret_key(
    store: &Arc<dyn Store>,
    name: &str,
) -> Result<Secret<[u8; 16]>, StoreError> {
    let keys = Table::new(store);
    if let Some(Key(key)) = keys.get(name.as_bytes()).await? {
        return Ok(Secret::new(key));
    }
    let key = Key(rand::random());
    keys.put(name.as_bytes(), &key).await?;
    keys.sync().await?;
    Ok(Secret::new(key.0))
}
