//! All associations: in the store by id, and in memory by identity and source too.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ims_types::{PrivateUserIdentity, PublicUserIdentity, Timestamp};
use security_assoc::SaTable;
use smallvec::SmallVec;
use store::{Agenda, Map, Record, Store, StoreError, Table};
use tokio::sync::{Mutex, MutexGuard};

use super::association::{Association, State};
use super::token::FlowId;
use crate::proxy::Arrival;

/// How long dialogs outlast a registration: a transaction's time, and a little more
/// (TS 24.229 §5.2.5.2).
const LINGER: Duration = Duration::from_secs(40);

/// One UE has at most this many implicit sets on a flow. More are several users.
pub(super) const MAX_SETS: usize = 16;
pub(super) const MAX_FORMER_IDS: usize = 8;

pub(super) type List = SmallVec<[Arc<Association>; 1]>;

pub(super) struct Associations {
    table: Table<Association>,
    /// The only index that also has those which have ended.
    by_id: Map<FlowId, Arc<Association>>,
    by_identity: Map<PublicUserIdentity, List>,
    /// Thousands of users can share one address and port, as they do under a load generator.
    by_source: Map<SocketAddr, BTreeSet<FlowId>>,
    agenda: Agenda<FlowId>,
    changing: Mutex<()>,
    /// They last as long as an association holds them.
    sets: Option<Arc<SaTable>>,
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
    pub(super) async fn load(
        store: &Arc<dyn Store>,
        sets: Option<Arc<SaTable>>,
    ) -> Result<Self, StoreError> {
        let (by_id, by_identity, by_source, agenda, changing) = Default::default();
        let associations = Self {
            table: Table::new(store),
            by_id,
            by_identity,
            by_source,
            agenda,
            changing,
            sets,
        };
        associations.table.scan(|association| associations.index(Arc::new(association))).await?;
        Ok(associations)
    }

    /// The registered association that has, or has taken over, `id`.
    pub(super) fn get(&self, id: FlowId, now: Timestamp) -> Option<Arc<Association>> {
        self.of_dialog(id).filter(|found| found.expires_at > now)
    }

    /// The same, or one that has lately ended.
    pub(super) fn of_dialog(&self, id: FlowId) -> Option<Arc<Association>> {
        self.by_id.get(&id).map(|found| found.clone())
    }

    pub(super) fn of_identity(
        &self,
        identity: &PublicUserIdentity,
        now: Timestamp,
    ) -> impl DoubleEndedIterator<Item = Arc<Association>> + use<> {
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

    /// Those of the first `limit` private identities that follow `after`, in their order.
    pub(super) fn following(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
        is_wanted: impl Fn(&Association) -> bool,
    ) -> Vec<Arc<Association>> {
        let mut first: BTreeMap<_, List> = BTreeMap::new();
        for found in self.by_id.iter().filter(|found| {
            found.id == *found.key() && Some(&found.private) > after && is_wanted(found)
        }) {
            if first.len() < limit
                || first.last_key_value().is_some_and(|(last, _)| found.private <= *last)
            {
                first.entry(found.private.clone()).or_default().push(found.clone());
            }
            if first.len() > limit {
                first.pop_last();
            }
        }
        first.into_values().flatten().collect()
    }

    pub(super) async fn turn(&self) -> Turn<'_> {
        Turn { associations: self, _guard: self.changing.lock().await }
    }

    /// Ends those that have run out, until it can return one that is gone for good.
    pub(super) async fn next_gone(&self, now: Timestamp) -> Option<Arc<Association>> {
        loop {
            let turn = self.turn().await;
            match self.own(self.agenda.pop_due(now)?) {
                Some(gone) if gone.state == State::Ended => {
                    self.unindex(&gone);
                    return Some(gone);
                }
                Some(expired) => turn.end(&expired, now).await,
                None => {}
            }
        }
    }

    /// With those that have ended in the last 40 seconds.
    pub(super) fn count(&self) -> usize {
        self.agenda.count()
    }

    pub(super) fn footprint(&self) -> usize {
        self.by_id.len() + self.by_identity.len() + self.by_source.len() + self.agenda.count()
    }

    fn own(&self, id: FlowId) -> Option<Arc<Association>> {
        self.of_dialog(id).filter(|found| found.id == id)
    }

    fn index(&self, association: Arc<Association>) {
        self.by_id.insert(association.id, association.clone());
        for &id in &association.former_ids {
            self.by_id.entry(id).or_insert_with(|| association.clone());
        }
        self.agenda.reschedule(&association.id, None, Some(due(&association)));
        if association.state == State::Ended {
            return;
        }
        self.hold_sets(&association, true);
        for identity in association.identities() {
            self.by_identity.entry(identity.clone()).or_default().push(association.clone());
        }
        for source in association.sources() {
            self.by_source.entry(source).or_default().insert(association.id);
        }
    }

    fn unindex(&self, association: &Association) {
        let own = association.id;
        for id in association.ids() {
            self.by_id.remove_if(&id, |_, found| found.id == own);
        }
        for identity in association.identities() {
            self.by_identity.remove_if_mut(identity, |_, list| {
                list.retain(|found| found.id != own);
                list.is_empty()
            });
        }
        for source in association.sources() {
            self.by_source.remove_if_mut(&source, |_, ids| ids.remove(&own) && ids.is_empty());
        }
        self.agenda.reschedule(&own, Some(due(association)), None);
        self.hold_sets(association, false);
    }

    fn hold_sets(&self, association: &Association, is_held: bool) {
        if let Some((sets, ue)) = self.sets.as_ref().zip(association.arrival.protection.ue()) {
            sets.hold(ue, association.id.number(), is_held);
        }
    }
}

fn due(association: &Association) -> Timestamp {
    association.expires_at + if association.state == State::Ended { LINGER } else { Duration::ZERO }
}

impl Turn<'_> {
    /// Adds or replaces an association, in the store first.
    pub(super) async fn put(&self, association: Association) -> Result<(), StoreError> {
        self.associations.table.put(&association.id.to_bytes(), &association).await?;
        self.put_in_memory(association);
        Ok(())
    }

    pub(super) fn put_in_memory(&self, association: Association) {
        if let Some(former) = self.associations.own(association.id) {
            self.associations.unindex(&former);
        }
        self.associations.index(Arc::new(association));
    }

    /// The registrar has ended it, so it ends here even if the store cannot be told. If the UE
    /// has another implicit set on the flow, its dialogs go on under that.
    pub(super) async fn end(&self, association: &Association, now: Timestamp) {
        self.remove(association).await;
        let Arrival { flow, listening, .. } = association.arrival;
        let neighbours =
            self.associations.of_source(listening.unwrap_or(flow.remote), MAX_SETS, now);
        let is_heir = |other: &&Arc<Association>| {
            other.private == association.private
                && other.is_on(&association.arrival)
                && !other.is_emergency()
        };
        if let Some(heir) = neighbours.iter().find(is_heir) {
            let mut heir = Association::clone(heir);
            heir.former_ids =
                association.ids().chain(heir.former_ids).take(MAX_FORMER_IDS).collect();
            if self.put(heir).await.is_ok() {
                return;
            }
        }
        self.put_in_memory(Association {
            state: State::Ended,
            expires_at: now,
            ..association.clone()
        });
    }

    /// Removes an association whose dialogs another takes over.
    pub(super) async fn remove(&self, association: &Association) {
        self.associations.unindex(association);
        if let Err(error) = self.associations.table.remove(&association.id.to_bytes()).await {
            tracing::warn!(user = %association.private, %error, "an ended flow stays in the store");
        }
    }
}
