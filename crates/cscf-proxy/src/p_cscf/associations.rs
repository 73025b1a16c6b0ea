//! All associations: in the store by id, and in memory by identity and source too.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::net::SocketAddr;
use std::sync::Arc;

use dashmap::DashMap;
use ims_types::{PublicUserIdentity, Timestamp};
use smallvec::SmallVec;
use store::{Agenda, Record, Store, StoreError, Table};
use tokio::sync::{Mutex, MutexGuard};

use super::association::Association;
use super::token::FlowId;

pub(super) type List = SmallVec<[Arc<Association>; 1]>;

pub(super) struct Associations {
    table: Table<Association>,
    by_id: DashMap<FlowId, Arc<Association>>,
    by_identity: DashMap<PublicUserIdentity, List>,
    /// Thousands of users can share one address and port, as they do under a load generator.
    by_source: DashMap<SocketAddr, BTreeSet<FlowId>>,
    agenda: Agenda<FlowId>,
    changing: Mutex<()>,
}

/// The right to change associations.
pub(super) struct Turn<'a> {
    associations: &'a Associations,
    _guard: MutexGuard<'a, ()>,
}

impl Record for Association {
    const TABLE: &'static str = "flows";
    const VERSION: u8 = 1;
}

impl Associations {
    pub(super) async fn load(store: &Arc<dyn Store>) -> Result<Self, StoreError> {
        let associations = Self {
            table: Table::new(store),
            by_id: DashMap::new(),
            by_identity: DashMap::new(),
            by_source: DashMap::new(),
            agenda: Agenda::default(),
            changing: Mutex::default(),
        };
        associations.table.scan(|association| associations.index(Arc::new(association))).await?;
        Ok(associations)
    }

    /// The association that has, or has taken over, `id`.
    pub(super) fn get(&self, id: FlowId, now: Timestamp) -> Option<Arc<Association>> {
        self.by_id.get(&id).map(|found| found.clone()).filter(|found| found.expires_at > now)
    }

    pub(super) fn of_identity(
        &self,
        identity: &PublicUserIdentity,
        now: Timestamp,
    ) -> impl Iterator<Item = Arc<Association>> + use<> {
        let list = self.by_identity.get(identity).map(|list| list.clone());
        list.into_iter().flatten().filter(move |found| found.expires_at > now)
    }

    /// Up to `limit` of the associations at `source`.
    pub(super) fn of_source(&self, source: SocketAddr, limit: usize, now: Timestamp) -> List {
        let ids: SmallVec<[_; 2]> = self
            .by_source
            .get(&source)
            .iter()
            .flat_map(|ids| ids.iter().take(limit).copied())
            .collect();
        ids.into_iter().filter_map(|id| self.get(id, now)).collect()
    }

    pub(super) fn has_source(&self, source: SocketAddr) -> bool {
        self.by_source.contains_key(&source)
    }

    pub(super) async fn turn(&self) -> Turn<'_> {
        Turn { associations: self, _guard: self.changing.lock().await }
    }

    pub(super) async fn expire(&self, now: Timestamp) {
        while let Some(id) = self.agenda.pop_due(now) {
            let turn = self.turn().await;
            if let Some(expired) = self.own(id).filter(|found| found.expires_at <= now) {
                turn.remove(&expired).await;
            }
            drop(turn);
            tokio::task::coop::consume_budget().await;
        }
    }

    pub(super) fn footprint(&self) -> usize {
        self.by_id.len() + self.by_identity.len() + self.by_source.len() + self.agenda.count()
    }

    fn own(&self, id: FlowId) -> Option<Arc<Association>> {
        self.by_id.get(&id).map(|found| found.clone()).filter(|found| found.id == id)
    }

    fn index(&self, association: Arc<Association>) {
        self.by_id.insert(association.id, association.clone());
        for &id in &association.former_ids {
            self.by_id.entry(id).or_insert_with(|| association.clone());
        }
        for identity in association.identities() {
            self.by_identity.entry(identity.clone()).or_default().push(association.clone());
        }
        for source in association.sources() {
            self.by_source.entry(source).or_default().insert(association.id);
        }
        self.agenda.reschedule(&association.id, None, Some(association.expires_at));
    }

    fn unindex(&self, association: &Association) {
        let own = association.id;
        for id in association.ids() {
            self.by_id.remove_if(&id, |_, found| found.id == own);
        }
        for identity in association.identities() {
            shrink(&self.by_identity, identity, |list| {
                list.retain(|found| found.id != own);
                list.is_empty()
            });
        }
        for source in association.sources() {
            shrink(&self.by_source, &source, |ids| ids.remove(&own) && ids.is_empty());
        }
        self.agenda.reschedule(&own, Some(association.expires_at), None);
    }
}

/// Lets `take_from` change an entry, and removes the entry if that has emptied it.
fn shrink<K: Eq + Hash, V>(map: &DashMap<K, V>, key: &K, take_from: impl FnOnce(&mut V) -> bool) {
    map.remove_if_mut(key, |_, value| take_from(value));
}

impl Turn<'_> {
    /// Adds or replaces an association, in the store first.
    pub(super) async fn put(&self, association: Association) -> Result<(), StoreError> {
        let associations = self.associations;
        associations.table.put(&association.id.to_bytes(), &association).await?;
        if let Some(former) = associations.own(association.id) {
            associations.unindex(&former);
        }
        associations.index(Arc::new(association));
        Ok(())
    }

    /// The registrar has ended it, so it ends here even if the store cannot be told.
    pub(super) async fn remove(&self, association: &Association) {
        self.associations.unindex(association);
        if let Err(error) = self.associations.table.remove(&association.id.to_bytes()).await {
            tracing::warn!(user = %association.registered, %error, "an ended flow stays in the store");
        }
    }
}
