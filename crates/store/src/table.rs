use std::marker::PhantomData;
use std::sync::{Arc, Weak};

use ims_types::Secret;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::shared::Decoding;
use crate::{Follower, Revision, Shared, Store, StoreError};

/// A type that is stored: one byte of version, then its fields in order, in postcard's encoding.
pub trait Record: Serialize + DeserializeOwned + Send + Sync {
    /// The name of its table, a plural.
    const TABLE: &'static str;

    /// The version of its layout. Any change of the fields needs a new one.
    const VERSION: u8;

    /// Whether nodes that share a store share this table. Otherwise each has its own.
    const IS_SHARED: bool = false;

    /// Reads a record of an earlier version.
    fn migrate(_version: u8, _bytes: &[u8]) -> Option<Self> {
        None
    }
}

/// The records of one type in a [`Store`].
pub struct Table<T> {
    store: Arc<dyn Store>,
    shared: Option<Arc<Shared>>,
    records: PhantomData<T>,
}

impl<T: Record> Table<T> {
    /// The table of `T` in `store`.
    pub fn new(store: &Arc<dyn Store>) -> Self {
        let shared = store.shared().filter(|_| T::IS_SHARED).cloned();
        let store = shared.clone().map_or_else(|| store.clone(), |shared| shared as _);
        Self { store, shared, records: PhantomData }
    }

    /// Where it is, if other nodes share it.
    pub fn shared(&self) -> Option<&Shared> {
        self.shared.as_deref()
    }

    /// Tells `follower` of each change from now on, if other nodes share the table.
    pub fn follow(&self, follower: Weak<dyn Follower<T>>)
    where
        T: 'static,
    {
        if let Some(shared) = &self.shared {
            shared.follow(T::TABLE, Box::new(Decoding(follower)));
        }
    }

    /// What to give [`Self::swap`]. Take it before reading the record.
    pub fn revision(&self, key: &[u8]) -> Revision {
        self.shared().map(|shared| shared.revision(T::TABLE, key)).unwrap_or_default()
    }

    /// Writes or removes a record, unless another node has done so since `expected`: then it fails
    /// with [`StoreError::Conflict`], and this node knows what that one has written. Followers get
    /// `note`. Writers at one node must take turns.
    pub async fn swap(
        &self,
        key: &[u8],
        expected: Revision,
        record: Option<&T>,
        note: impl FnOnce() -> Vec<u8>,
    ) -> Result<(), StoreError> {
        match (&self.shared, record.map(encode).transpose()?) {
            (Some(shared), value) => shared.swap((T::TABLE, key), expected, value, note()).await,
            (None, Some(value)) => self.store.put(T::TABLE, key, value).await,
            (None, None) => self.remove(key).await,
        }
    }

    /// The record under `key`.
    pub async fn get(&self, key: &[u8]) -> Result<Option<T>, StoreError> {
        self.store.get(T::TABLE, key).await?.map(|bytes| decode(&bytes)).transpose()
    }

    /// Writes a record.
    pub async fn put(&self, key: &[u8], record: &T) -> Result<(), StoreError> {
        self.store.put(T::TABLE, key, encode(record)?).await
    }

    /// Writes records, each under its key.
    pub async fn put_all<'a>(
        &self,
        records: impl Iterator<Item = (&'a [u8], &'a T)>,
    ) -> Result<(), StoreError>
    where
        T: 'a,
    {
        let values = records
            .map(|(key, record)| encode(record).map(|value| (key, value)))
            .collect::<Result<_, _>>()?;
        self.store.put_all(T::TABLE, values).await
    }

    /// Removes a record.
    pub async fn remove(&self, key: &[u8]) -> Result<(), StoreError> {
        self.store.remove(T::TABLE, key).await
    }

    /// See [`Store::stage`].
    pub async fn stage(&self, key: &[u8], record: Option<&T>) -> Result<(), StoreError> {
        self.store.stage(T::TABLE, key, record.map(encode).transpose()?).await
    }

    /// See [`Store::flush`].
    pub async fn flush(&self) -> Result<(), StoreError> {
        self.store.flush().await
    }

    /// Hands every record to `visit`.
    pub async fn scan(&self, mut visit: impl FnMut(T) + Send) -> Result<(), StoreError> {
        self.store.scan(T::TABLE, &mut |bytes| decode(bytes).map(&mut visit)).await
    }

    /// See [`Store::sync`].
    pub async fn sync(&self) -> Result<(), StoreError> {
        self.store.sync().await
    }
}

/// The value that a [`Table`] would give its store, for a writer who cannot keep the record until then.
pub fn encode<T: Record>(record: &T) -> Result<Vec<u8>, StoreError> {
    const USUAL_SIZE: usize = 1024;
    let mut bytes = Vec::with_capacity(USUAL_SIZE);
    bytes.push(T::VERSION);
    postcard::to_io(record, bytes).map_err(|_| StoreError::Damaged(T::TABLE))
}

pub(crate) fn decode<T: Record>(bytes: &[u8]) -> Result<T, StoreError> {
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
    const IS_SHARED: bool = true;
    const VERSION: u8 = 1;
}

/// The random key called `name`, which is drawn once in the life of the store.
pub async fn secret_key(
    store: &Arc<dyn Store>,
    name: &str,
) -> Result<Secret<[u8; 16]>, StoreError> {
    let keys = Table::new(store);
    loop {
        if let Some(Key(key)) = keys.get(name.as_bytes()).await? {
            return Ok(Secret::new(key));
        }
        let drawn = Key(rand::random());
        match keys.swap(name.as_bytes(), Revision::default(), Some(&drawn), Vec::new).await {
            Ok(()) | Err(StoreError::Conflict) => keys.sync().await?,
            Err(error) => return Err(error),
        }
    }
}
