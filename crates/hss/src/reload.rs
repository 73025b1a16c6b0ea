//! A new subscriber file for an HSS that is running.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use ims_types::PrivateUserIdentity;
use store::StoreError;

use crate::sequence::Counter;
use crate::subscriber::Origin;
use crate::{EmbeddedHss, EmbeddedOptions, ServerName, Subscriber};

/// A subscriber as it was before it was replaced or removed.
#[derive(Debug)]
#[non_exhaustive]
pub struct Former {
    /// The subscriber.
    pub subscriber: Subscriber,
    /// The S-CSCF that served it.
    pub server: Option<ServerName>,
}

impl EmbeddedHss {
    /// Serves `subscribers` in the place of those that it was opened with, as if it had been opened
    /// anew. Returns those whose registrations must follow.
    pub async fn reload(
        &self,
        mut subscribers: Vec<Subscriber>,
        options: EmbeddedOptions,
    ) -> Result<Vec<Former>, StoreError> {
        let _turn = self.provisioning.lock().await;
        let listed: HashSet<_> = subscribers.iter().map(Subscriber::private_identity).collect();
        let unlisted = |own: &&Subscriber| !listed.contains(own.private_identity());
        let (dropped, others): (Vec<_>, Vec<_>) = (self.directory.read().following(None))
            .map(|entry| &entry.subscriber)
            .filter(unlisted)
            .map(|own| (own.private_identity().clone(), own.origin))
            .partition(|own| own.1 == Origin::File);
        let dropped: Vec<_> = dropped.into_iter().map(|own| own.0).collect();
        let mut counters = Vec::new();
        for subscriber in &subscribers {
            counters.push(self.counter_of(subscriber).await?);
            tokio::task::coop::consume_budget().await;
        }
        self.sequence_numbers.sync().await?;
        self.publish(&mut subscribers, &dropped).await?;

        *self.options.write() = options.into();
        let mut formers = Vec::new();
        for private in &dropped {
            let stored = self.rows.get(private.as_str().as_bytes()).await?;
            formers.extend(match stored.and_then(|row| row.read(&self.options()).ok()) {
                Some(stored) => self.install(stored).await?,
                None => self.withdraw(private).await?,
            });
        }
        for (subscriber, counter) in subscribers.into_iter().zip(counters) {
            formers.extend(self.install_with(subscriber, counter));
            tokio::task::coop::consume_budget().await;
        }
        for private in others.iter().map(|own| &own.0).chain(&dropped) {
            if let Some(subscriber) = self.get(private) {
                formers.extend(self.admit(subscriber).await?);
            }
            tokio::task::coop::consume_budget().await;
        }
        self.has_left_rows.store(true, Ordering::Relaxed);
        self.has_news.store(true, Ordering::Relaxed);
        self.sequence_numbers.sync().await.map(|()| formers)
    }

    /// Serves a subscriber who is not in the file, unless that has given an identity to another.
    async fn admit(&self, subscriber: Subscriber) -> Result<Option<Former>, StoreError> {
        if self.directory.read().clash(&subscriber).is_none() {
            return self.install(subscriber).await;
        }
        let user = subscriber.private_identity();
        tracing::warn!(%user, "a stored subscriber is left out, because another has one of its identities");
        self.withdraw(user).await
    }

    /// Serves `subscriber`. Returns the one that it replaces, if they differ.
    pub(crate) async fn install(
        &self,
        subscriber: Subscriber,
    ) -> Result<Option<Former>, StoreError> {
        let counter = self.counter_of(&subscriber).await?;
        Ok(self.install_with(subscriber, counter))
    }

    /// The counter that it has, or else one that goes on from the store's.
    pub(crate) async fn counter_of(
        &self,
        subscriber: &Subscriber,
    ) -> Result<Arc<Counter>, StoreError> {
        let (private, numbers) = (subscriber.private_identity(), &self.sequence_numbers);
        if let Some(known) = self.directory.read().get(private) {
            return Ok(known.counter.clone());
        }
        let mark = numbers.mark(private).await?;
        numbers.resume(private, mark.as_ref(), subscriber.credentials.sqn()).await.map(Arc::new)
    }

    pub(crate) fn install_with(
        &self,
        subscriber: Subscriber,
        counter: Arc<Counter>,
    ) -> Option<Former> {
        let known = self.directory.read().get(subscriber.private_identity()).cloned();
        counter.raise(subscriber.credentials.sqn());
        let server = known.as_ref().and_then(|known| known.server.lock().clone());
        let entry = self.entry(subscriber, counter, server.clone());
        let changed = known.filter(|known| !known.subscriber.is_same(&entry.subscriber));
        self.directory.write().insert(entry);
        changed.map(|known| Former { subscriber: known.subscriber.clone(), server })
    }

    /// Stops serving a subscriber. Its SQN is remembered, in case it comes back.
    pub(crate) async fn withdraw(
        &self,
        private: &PrivateUserIdentity,
    ) -> Result<Option<Former>, StoreError> {
        let Some(entry) = self.directory.read().get(private).cloned() else { return Ok(None) };
        self.directory.write().remove(private);
        self.sequence_numbers.retire(private, &entry.counter).await?;
        let server = entry.server.lock().clone();
        Ok(Some(Former { subscriber: entry.subscriber.clone(), server }))
    }
}
