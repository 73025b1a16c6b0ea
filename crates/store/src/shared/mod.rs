//! State that several nodes share through Redis.
//!
//! Redis holds the records, and a log of the latest changes. Each node has a copy of all of them,
//! which follows that log. So a node reads from its own memory, goes on serving while Redis is
//! away, and can put back what a failover has lost. One task does all the talking: it sends the
//! writes that wait, and gets the news, in one atomic script.

mod address;
mod copy;
mod driver;
mod link;

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::FutureExt;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

pub use self::address::RedisAddress;
use self::copy::{Copy, Scope};
use self::driver::{Condition, Driver, Errand, Write};
use crate::{Store, StoreError, Visitor, full_key};

/// How many writes and lookups may wait for Redis.
const MAX_ERRANDS: usize = 65_536;

/// One node's store: the tables that it shares in Redis, and its own in a folder or in Redis too.
pub struct RedisStore {
    shared: Arc<Shared>,
    own: Option<Arc<dyn Store>>,
}

/// The settings of a [`RedisStore`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RedisOptions {
    /// Where Redis is.
    pub address: RedisAddress,
    /// Nodes with the same one share their state.
    pub namespace: String,
    /// Tells this node from the others, and stays the same when it restarts.
    pub node: String,
    /// Whose certificates are believed, if the address asks for TLS.
    pub tls: Option<Arc<tokio_rustls::rustls::ClientConfig>>,
}

/// The tables that a node shares with others.
pub struct Shared {
    node: String,
    copy: Arc<Copy>,
    errands: mpsc::Sender<Errand>,
    _driver: JoinSet<()>,
}

/// Names one write of a record. That of a record which does not exist is the default.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct Revision(u64);

/// A change to a shared record.
#[non_exhaustive]
pub struct News<'a, T> {
    /// The record's key.
    pub key: &'a [u8],
    /// What it is now, unless it has been removed.
    pub record: Option<T>,
    /// What its writer had to add. It is empty if that has been lost.
    pub note: &'a [u8],
    /// Whether this node has made the change, and its writer hears that it has succeeded.
    pub is_own: bool,
}

/// Hears of every change to a shared table, in the one order in which all nodes do.
#[async_trait]
pub trait Follower<T>: Send + Sync {
    /// Takes one change. No other comes until it returns, so it must not wait for the store.
    async fn follow(&self, news: News<'_, T>);

    /// Whether the record that Redis has is to hold against a later one that a failover has lost.
    fn prefers(&self, _kept: &T, _lost: &T) -> bool {
        false
    }
}

impl RedisOptions {
    /// These, without TLS.
    pub fn new(address: RedisAddress, namespace: String, node: String) -> Self {
        Self { address, namespace, node, tls: None }
    }
}

impl RedisStore {
    /// Connects, and copies all that Redis has. The node's own tables go to `own`, if it is given.
    pub async fn open(
        options: RedisOptions,
        own: Option<Arc<dyn Store>>,
    ) -> Result<Self, StoreError> {
        // Only a store that has been a node's whole state has keys.
        let has_run_alone = &mut |_: &[u8]| {
            Err(StoreError::Start("data_dir holds the state of a node without Redis, which store.url would hide; name a new data_dir, or none".into()))
        };
        if let Some(own) = &own {
            own.scan("keys", has_run_alone).await?;
        }
        let (copy, node) = (Arc::new(Copy::default()), options.node.clone());
        let (errands, queue) = mpsc::channel(MAX_ERRANDS);
        let mut driver = JoinSet::new();
        driver.spawn(Driver::connect(options, copy.clone(), queue).await?.run());
        Ok(Self { shared: Arc::new(Shared { node, copy, errands, _driver: driver }), own })
    }
}

impl Shared {
    /// The name of this node.
    pub fn node(&self) -> &str {
        &self.node
    }

    /// Fails while Redis is away.
    pub fn check(&self) -> Result<(), StoreError> {
        self.copy.contact.lock().outage.clone().map_or(Ok(()), |cause| Err(StoreError::Away(cause)))
    }

    /// Waits until every follower has heard of all that any node has written so far.
    pub async fn catch_up(&self) -> Result<(), StoreError> {
        self.run(None).await
    }

    /// For how long later writes of the record with `revision` may have been made and lost: the time
    /// from then until this node last connected. `None` if none can have been.
    pub fn doubt(&self, revision: Revision) -> Option<Duration> {
        let contact = self.copy.contact.lock();
        if revision == Revision::default() {
            return contact.has_rejoined.then_some(Duration::ZERO);
        }
        contact.joined_at.0.checked_sub(revision.0).map(Duration::from_micros)
    }

    pub(crate) fn revision(&self, table: &str, key: &[u8]) -> Revision {
        self.copy.revision(Scope::Shared, &full_key(table, key))
    }

    pub(crate) fn follow(&self, table: &'static str, follower: Box<copy::Listener>) {
        self.copy.follow(table, follower);
    }

    pub(crate) async fn swap(
        &self,
        (table, key): (&str, &[u8]),
        expected: Revision,
        value: Option<Vec<u8>>,
        note: Vec<u8>,
    ) -> Result<(), StoreError> {
        let write = Write::new(Scope::Shared, full_key(table, key), value);
        self.run(Some(Write { condition: Condition::Is(expected), note, ..write })).await
    }

    async fn write(
        &self,
        scope: Scope,
        (table, key): (&str, &[u8]),
        value: Option<Vec<u8>>,
    ) -> Result<(), StoreError> {
        self.run(Some(Write::new(scope, full_key(table, key), value))).await
    }

    async fn run(&self, write: Option<Write>) -> Result<(), StoreError> {
        self.check()?;
        let (done, outcome) = oneshot::channel();
        let crowded = || StoreError::Away("too much waits for it".into());
        self.errands.try_send(Errand { write, done }).map_err(|_| crowded())?;
        outcome.await.unwrap_or_else(|_| self.check().and(Err(crowded())))
    }
}

#[async_trait]
impl Store for Shared {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.copy.get(Scope::Shared, &full_key(table, key)))
    }

    async fn put(&self, table: &str, key: &[u8], value: Vec<u8>) -> Result<(), StoreError> {
        self.write(Scope::Shared, (table, key), Some(value)).await
    }

    async fn remove(&self, table: &str, key: &[u8]) -> Result<(), StoreError> {
        self.write(Scope::Shared, (table, key), None).await
    }

    async fn scan(&self, table: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        self.copy.scan(Scope::Shared, &full_key(table, b""), visit)
    }

    /// What survives a power cut is for Redis's own configuration to say.
    async fn sync(&self) -> Result<(), StoreError> {
        Ok(())
    }
}

#[async_trait]
impl Store for RedisStore {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        match &self.own {
            Some(own) => own.get(table, key).await,
            None => Ok(self.shared.copy.get(Scope::Own, &full_key(table, key))),
        }
    }

    async fn put(&self, table: &str, key: &[u8], value: Vec<u8>) -> Result<(), StoreError> {
        match &self.own {
            Some(own) => own.put(table, key, value).await,
            None => self.shared.write(Scope::Own, (table, key), Some(value)).await,
        }
    }

    async fn remove(&self, table: &str, key: &[u8]) -> Result<(), StoreError> {
        match &self.own {
            Some(own) => own.remove(table, key).await,
            None => self.shared.write(Scope::Own, (table, key), None).await,
        }
    }

    async fn scan(&self, table: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        match &self.own {
            Some(own) => own.scan(table, visit).await,
            None => self.shared.copy.scan(Scope::Own, &full_key(table, b""), visit),
        }
    }

    async fn sync(&self) -> Result<(), StoreError> {
        match &self.own {
            Some(own) => own.sync().await,
            None => Ok(()),
        }
    }

    fn shared(&self) -> Option<&Arc<Shared>> {
        Some(&self.shared)
    }
}

/// Decodes the news of one table for its follower.
pub(crate) struct Decoding<T>(pub(crate) Weak<dyn Follower<T>>);

#[async_trait]
impl<T: crate::Record> Follower<Vec<u8>> for Decoding<T> {
    async fn follow(&self, News { key, record, note, is_own }: News<'_, Vec<u8>>) {
        match (record.as_deref().map(crate::table::decode).transpose(), self.0.upgrade()) {
            // A panic costs this change, and not the task that talks to Redis.
            (Ok(record), Some(to)) => {
                let news = News { key, record, note, is_own };
                let _ = AssertUnwindSafe(to.follow(news)).catch_unwind().await;
            }
            (Err(error), _) => tracing::error!("a change by another node is passed over: {error}"),
            (_, None) => {}
        }
    }

    fn prefers(&self, kept: &Vec<u8>, lost: &Vec<u8>) -> bool {
        match (self.0.upgrade(), crate::table::decode(kept), crate::table::decode(lost)) {
            (Some(follower), Ok(kept), Ok(lost)) => follower.prefers(&kept, &lost),
            _ => false,
        }
    }
}
