//! Subscribers that nodes share. Each node lists the rows of its file when it starts or reloads, and
//! all serve the same: a subscriber's row from the API if it has one, else that which was listed last.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use futures_util::future::try_join_all;
use ims_types::PrivateUserIdentity;
use serde::{Deserialize, Serialize};
use store::{Follower, News, Record, StoreError};

use crate::directory::Directory;
use crate::provisioning::StoredRow;
use crate::subscriber::Origin;
use crate::{EmbeddedHss, Former, Subscriber};

/// How many rows are on their way to the store at once.
const BATCH: usize = 500;
/// How often a review strikes out the rows that clash, before it gives up on the rest.
const ROUNDS: usize = 16;

pub(crate) type Observer = Box<dyn Fn(Former) + Send + Sync>;

/// A row of the subscriber file of `node`.
#[derive(Deserialize, Serialize)]
pub(crate) struct Listed {
    node: String,
    private: PrivateUserIdentity,
    pub(crate) row: StoredRow,
}

impl Record for Listed {
    const TABLE: &'static str = "listed subscribers";
    const VERSION: u8 = 1;
    const IS_SHARED: bool = true;
}

impl EmbeddedHss {
    /// Serves the subscribers of the other nodes on its store too, from now on. `observer` hears of
    /// each that one of them replaces or removes.
    pub async fn share(
        self: &Arc<Self>,
        observer: impl Fn(Former) + Send + Sync + 'static,
    ) -> Result<(), StoreError> {
        if self.rows.shared().is_none() || self.observer.set(Box::new(observer)).is_err() {
            return Ok(());
        }
        self.rows.follow(Arc::downgrade(self) as _);
        self.listed.follow(Arc::downgrade(self) as _);
        self.has_left_rows.store(true, Ordering::Relaxed);
        self.review().await
    }

    /// Goes through all shared rows, if one has been left because it clashed with a subscriber or
    /// named a profile that this node lacks. That may have passed, as when a number changes hands.
    pub async fn review(&self) -> Result<(), StoreError> {
        let take = |flag: &AtomicBool| flag.swap(false, Ordering::Relaxed);
        if self.rows.shared().is_none() || !(take(&self.has_news) && take(&self.has_left_rows)) {
            return Ok(());
        }
        let mut clashing = Vec::new();
        let (mut rows, mut seen, mut left) = (Vec::new(), HashSet::new(), None);
        self.rows.scan(|row| rows.push((row, Origin::Api))).await?;
        self.listed.scan(|listed| rows.push((listed.row, Origin::Sibling))).await?;
        for (row, origin) in rows {
            match row.read(&self.options()) {
                Ok(subscriber) if !seen.insert(subscriber.private_identity().clone()) => {}
                Ok(subscriber) if self.clashes(&subscriber) => clashing.push((subscriber, origin)),
                Ok(subscriber) => self.take_shared(subscriber, origin).await?,
                Err(error) => left = Some(error),
            }
        }
        let movable = self.movable(&clashing).await?;
        for (subscriber, origin) in clashing {
            if movable.contains(subscriber.private_identity()) {
                self.take_shared(subscriber, origin).await?;
            } else {
                left =
                    Some(format!("an identity of {} is another's", subscriber.private_identity()));
            }
        }
        if let Some(cause) = left {
            self.has_left_rows.store(true, Ordering::Relaxed);
            tracing::warn!("a shared subscriber is left out or as it was: {cause}");
        }
        Ok(())
    }

    /// Those of `rows` that fit if they are all taken at once, as when two swap their numbers.
    async fn movable(
        &self,
        rows: &[(Subscriber, Origin)],
    ) -> Result<HashSet<PrivateUserIdentity>, StoreError> {
        let mut movable: HashSet<_> =
            rows.iter().map(|own| own.0.private_identity().clone()).collect();
        for _ in 0..ROUNDS {
            let (mut moved, count) = (Directory::default(), movable.len());
            for (row, _) in rows {
                let private = row.private_identity();
                let fits = movable.contains(private)
                    && moved.clash(row).is_none()
                    && self
                        .directory
                        .read()
                        .clash_without(row, |own| movable.contains(own))
                        .is_none();
                if fits {
                    moved.insert(self.entry(row.clone(), self.counter_of(row).await?, None));
                } else {
                    movable.remove(private);
                }
            }
            if movable.len() == count {
                return Ok(movable);
            }
        }
        Ok(HashSet::new())
    }

    /// Whether the store has a row of `private` that this node does not serve.
    pub(crate) async fn has_left_out(
        &self,
        private: &PrivateUserIdentity,
    ) -> Result<bool, StoreError> {
        if self.rows.shared().is_none() || self.directory.read().get(private).is_some() {
            return Ok(false);
        }
        let key = private.as_str().as_bytes();
        Ok(self.rows.get(key).await?.is_some() || self.listed.get(key).await?.is_some())
    }

    /// Gives the other nodes the rows of `subscribers`, and takes back those that we have listed
    /// before, have just `dropped`, or whose identities we give to another.
    pub(crate) async fn publish(
        &self,
        subscribers: &mut [Subscriber],
        dropped: &[PrivateUserIdentity],
    ) -> Result<(), StoreError> {
        let Some(node) = self.listed.shared().map(|own| own.node()) else { return Ok(()) };
        let mut stale: HashSet<_> = dropped.iter().cloned().collect();
        self.listed.scan(|own| stale.extend((own.node == node).then_some(own.private))).await?;
        stale.extend(self.displaced(subscribers).await?);
        for own in subscribers.iter() {
            stale.remove(own.private_identity());
        }
        for batch in Vec::from_iter(stale).chunks(BATCH) {
            try_join_all(batch.iter().map(|own| self.listed.remove(own.as_str().as_bytes())))
                .await?;
        }
        for batch in subscribers.chunks_mut(BATCH) {
            let mut writes = Vec::new();
            for own in batch {
                let (node, private) = (node.to_owned(), own.private_identity().clone());
                writes.extend(
                    own.row.take().map(|row| self.list(Listed { node, private, row: *row })),
                );
            }
            try_join_all(writes).await?;
        }
        Ok(())
    }

    /// The listed subscribers who have an identity that `file` gives to another. One from the API is
    /// in no file, and would be lost for good, so that is refused.
    async fn displaced(&self, file: &[Subscriber]) -> Result<Vec<PrivateUserIdentity>, StoreError> {
        let in_file: HashSet<_> = file.iter().map(Subscriber::private_identity).collect();
        let owners: HashMap<_, _> = (file.iter())
            .flat_map(|own| own.public_identities().map(move |identity| (identity, own)))
            .collect();
        let options = self.options();
        let taken_from = |row: StoredRow| {
            let other = row.read(&options).ok()?;
            let is_taken = |identity: &&_| {
                (owners.get(identity))
                    .is_some_and(|own| !(own.shares(identity) && other.shares(identity)))
            };
            let identity = other.public_identities().find(is_taken)?.clone();
            let private = other.private_identity();
            (!in_file.contains(private)).then(|| (identity, private.clone()))
        };
        let (mut added, mut listed) = (None, Vec::new());
        self.rows.scan(|row| added = added.take().or_else(|| taken_from(row))).await?;
        if let Some((identity, private)) = added {
            return Err(StoreError::Start(format!(
                "the subscriber file gives {identity} to another than {private}, who has it by the API; change one of them"
            )));
        }
        self.listed
            .scan(|Listed { private, row, .. }| {
                listed.extend((!in_file.contains(&private)).then(|| taken_from(row)).flatten())
            })
            .await?;
        Ok(listed.into_iter().map(|own| own.1).collect())
    }

    /// As on a single node, the file overrides what the API has made of one of its subscribers.
    async fn list(&self, listed: Listed) -> Result<(), StoreError> {
        let key = listed.private.as_str().as_bytes();
        if self.listed.get(key).await?.is_none_or(|known| known.row != listed.row) {
            self.listed.put(key, &listed).await?;
        }
        if self.rows.get(key).await?.is_some() {
            self.rows.remove(key).await?;
        }
        Ok(())
    }

    /// Such a row leaves its subscriber as it was, since its end here would end its registrations at
    /// every node.
    fn clashes(&self, subscriber: &Subscriber) -> bool {
        self.directory.read().clash(subscriber).is_some()
    }

    async fn take_shared(
        &self,
        mut subscriber: Subscriber,
        origin: Origin,
    ) -> Result<(), StoreError> {
        let known = self.get(subscriber.private_identity());
        let is_in_file = known.is_some_and(|known| known.origin == Origin::File);
        subscriber.origin = if is_in_file { Origin::File } else { origin };
        self.tell(self.install(subscriber).await?);
        Ok(())
    }

    async fn take_news(&self, key: &[u8], added: Option<StoredRow>, listed: Option<Listed>) {
        let listed = listed.map(|own| (own.row, Origin::Sibling));
        let Some((row, origin)) = added.map(|row| (row, Origin::Api)).or(listed) else {
            if let Some(private) =
                PrivateUserIdentity::new(&String::from_utf8_lossy(key), &self.domain)
            {
                self.tell(self.withdraw(&private).await.ok().flatten());
            }
            return;
        };
        let is_taken = match row.read(&self.options()) {
            Ok(own) => !self.clashes(&own) && self.take_shared(own, origin).await.is_ok(),
            Err(_) => false,
        };
        self.has_left_rows.fetch_or(!is_taken, Ordering::Relaxed);
    }

    fn tell(&self, former: Option<Former>) {
        if let Some((former, observer)) = former.zip(self.observer.get()) {
            observer(former);
        }
    }
}

#[async_trait]
impl Follower<StoredRow> for EmbeddedHss {
    async fn follow(&self, News { key, record, is_own, .. }: News<'_, StoredRow>) {
        if !is_own && let Ok(listed) = self.listed.get(key).await {
            self.take_news(key, record, listed).await;
        }
        self.has_news.store(true, Ordering::Relaxed);
    }
}

#[async_trait]
impl Follower<Listed> for EmbeddedHss {
    async fn follow(&self, News { key, record, is_own, .. }: News<'_, Listed>) {
        if !is_own && let Ok(added) = self.rows.get(key).await {
            self.take_news(key, added, record).await;
        }
        self.has_news.store(true, Ordering::Relaxed);
    }
}
