//! All associations: in the store by id, and in memory by identity and source too.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::quality::FixedState;
use hss::Hss;
use ims_types::{PrivateUserIdentity, PublicUserIdentity, Timestamp};
use parking_lot::RwLock;
use security_assoc::SaTable;
use smallvec::SmallVec;
use store::{Agenda, Index, Record, Store, StoreError, Table};
use tokio::runtime::Handle;
use tokio::sync::{Mutex, MutexGuard};

use super::association::{Association, State};
use super::registration::Attempt;
use super::token::FlowId;
use crate::proxy::{Arrival, fetch};

/// How long dialogs outlast a registration: a transaction's time, and a little more
/// (TS 24.229 §5.2.5.2).
const LINGER: Duration = Duration::from_secs(40);

/// One UE has at most this many implicit sets on a flow. More are several users.
pub(super) const MAX_SETS: usize = 16;
pub(super) const MAX_FORMER_IDS: usize = 8;
const TURNS: usize = 16;

pub(super) type List = SmallVec<[Arc<Association>; 1]>;

pub(super) struct Associations {
    table: Table<Association>,
    indexes: RwLock<Indexes>,
    agenda: Agenda<FlowId>,
    /// The rights to change them. Users share each by a hash.
    turns: [Mutex<()>; TURNS],
    /// They last as long as an association holds them.
    sets: Option<Arc<SaTable>>,
    hss: Arc<dyn Hss>,
}

#[derive(Default)]
struct Indexes {
    /// The only one that also has those which have ended.
    by_id: Index<Arc<Association>>,
    by_identity: Index<Arc<Association>>,
    /// By a hash of the source. Thousands can share one address and port, as under a load generator.
    by_source: BTreeSet<(u64, FlowId)>,
    hasher: foldhash::quality::RandomState,
}

/// The right to change associations.
pub(super) struct Turn<'a> {
    associations: &'a Associations,
    _guards: SmallVec<[MutexGuard<'a, ()>; 1]>,
}

impl Record for Association {
    const TABLE: &'static str = "flows";
    const VERSION: u8 = 1;
}

impl Associations {
    pub(super) async fn load(
        store: &Arc<dyn Store>,
        sets: Option<Arc<SaTable>>,
        hss: Arc<dyn Hss>,
    ) -> Result<Self, StoreError> {
        let (indexes, agenda, turns) = Default::default();
        let empty = Self { table: Table::new(store), indexes, agenda, turns, sets, hss };
        let runtime = Handle::current();
        let loading = tokio::task::spawn_blocking(move || runtime.block_on(empty.fill()));
        loading.await.map_err(|cause| StoreError::Unavailable(cause.to_string()))?
    }

    /// The records come in no useful order, so the trees are built at the end.
    async fn fill(mut self) -> Result<Self, StoreError> {
        let (mut indexes, mut sources, mut dues) = (Indexes::default(), Vec::new(), Vec::new());
        let take_up = |mut association: Association| {
            association.share_with(&*self.hss);
            self.hold_sets(&association, true);
            sources.extend(
                association.sources().map(|own| (indexes.hasher.hash_one(own), association.id)),
            );
            dues.push((due(&association), association.id));
            indexes.insert(&association.into());
        };
        self.table.scan(take_up).await?;
        indexes.by_source = sources.into_iter().collect();
        (self.indexes, self.agenda) = (indexes.into(), dues.into_iter().collect());
        Ok(self)
    }

    /// The private identity of `attempt`, as an HSS in this process holds it, if one does.
    pub(super) fn shared_identity(&self, attempt: &Attempt) -> PrivateUserIdentity {
        let copies = self.hss.copies(&attempt.private, &attempt.public);
        copies.map_or_else(|| attempt.private.clone(), |(private, _)| private)
    }

    /// The registered association that has, or has taken over, `id`.
    pub(super) fn get(&self, id: FlowId, now: Timestamp) -> Option<Arc<Association>> {
        self.of_dialog(id).filter(|found| found.expires_at > now)
    }

    /// The same, or one that has lately ended.
    pub(super) fn of_dialog(&self, id: FlowId) -> Option<Arc<Association>> {
        self.indexes.read().of_id(id).cloned()
    }

    pub(super) fn of_identity(
        &self,
        identity: &PublicUserIdentity,
        now: Timestamp,
    ) -> impl DoubleEndedIterator<Item = Arc<Association>> + use<> {
        let is_it = |own: &Arc<Association>| {
            fetch::<Association>(own);
            fetch(&*own.service_route);
            own.expires_at > now && own.identities().any(|own| own == identity)
        };
        self.indexes.read().by_identity.get(identity, is_it).cloned().collect::<List>().into_iter()
    }

    /// Up to `limit` of the associations at `source`.
    pub(super) fn of_source(&self, source: SocketAddr, limit: usize, now: Timestamp) -> List {
        let indexes = self.indexes.read();
        let found = indexes.at(source).take(limit).filter_map(|id| indexes.of_id(id));
        found
            .filter(|own| own.expires_at > now && own.sources().any(|own| own == source))
            .cloned()
            .collect()
    }

    pub(super) fn has_source(&self, source: SocketAddr) -> bool {
        self.indexes.read().at(source).next().is_some()
    }

    /// Those of the first `limit` private identities that follow `after`, in their order.
    pub(super) fn following(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
        is_wanted: impl Fn(&Association) -> bool,
    ) -> Vec<Arc<Association>> {
        let mut first: BTreeMap<_, List> = BTreeMap::new();
        let indexes = self.indexes.read();
        for found in
            indexes.by_id.values().filter(|found| Some(&found.private) > after && is_wanted(found))
        {
            if first.len() < limit
                || first.last_key_value().is_some_and(|(last, _)| found.private <= *last)
            {
                let list = first.entry(found.private.clone()).or_default();
                // It is there under each of its former ids too.
                if list.iter().all(|own| own.id != found.id) {
                    list.push(found.clone());
                }
            }
            if first.len() > limit {
                first.pop_last();
            }
        }
        first.into_values().flatten().collect()
    }

    /// The right to change anyone's.
    pub(super) async fn turn(&self) -> Turn<'_> {
        let mut _guards = SmallVec::with_capacity(TURNS);
        for turn in &self.turns {
            _guards.push(turn.lock().await);
        }
        Turn { associations: self, _guards }
    }

    /// The right to change those of `user`.
    pub(super) async fn turn_of(&self, user: &PrivateUserIdentity) -> Turn<'_> {
        let turn = &self.turns[FixedState::default().hash_one(user) as usize % TURNS];
        Turn { associations: self, _guards: [turn.lock().await].into() }
    }

    /// Ends those that have run out, until it can return one that is gone for good.
    pub(super) async fn next_gone(&self, now: Timestamp) -> Option<Arc<Association>> {
        loop {
            let turn = self.turn().await;
            match self.own(self.agenda.pop_due(now)?) {
                Some(gone) if gone.has_ended() => {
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
        let Indexes { by_id, by_identity, by_source, .. } = &*self.indexes.read();
        by_id.count() + by_identity.count() + by_source.len() + self.agenda.count()
    }

    fn own(&self, id: FlowId) -> Option<Arc<Association>> {
        self.of_dialog(id).filter(|found| found.id == id)
    }

    /// Takes the place of any with its id in one step, so that no lookup misses both.
    fn index(&self, mut association: Association) {
        association.share_with(&*self.hss);
        let (new, mut indexes) = (Arc::new(association), self.indexes.write());
        let former = indexes.of_id(new.id).filter(|own| own.id == new.id).cloned();
        let superseded =
            new.former_ids.iter().filter_map(|&id| indexes.of_id(id).filter(|own| own.id == id));
        let superseded: List =
            superseded.filter(|own| own.state == State::Superseded).cloned().collect();
        former.iter().chain(&superseded).for_each(|former| indexes.remove(former));
        indexes.insert(&new);
        for source in new.sources().filter(|_| !new.has_ended()) {
            let hash = indexes.hasher.hash_one(source);
            indexes.by_source.insert((hash, new.id));
        }
        drop(indexes);
        superseded.iter().for_each(|own| self.agenda.reschedule(&own.id, Some(due(own)), None));
        self.agenda.reschedule(&new.id, former.as_deref().map(due), Some(due(&new)));
        let ue = |own: &Association| own.arrival.protection.ue().filter(|_| !own.has_ended());
        if let Some(former) = former.filter(|former| ue(former) != ue(&new)) {
            self.hold_sets(&former, false);
        }
        if !new.has_ended() {
            self.hold_sets(&new, true);
        }
    }

    fn unindex(&self, association: &Association) {
        self.indexes.write().remove(association);
        self.agenda.reschedule(&association.id, Some(due(association)), None);
        self.hold_sets(association, false);
    }

    fn hold_sets(&self, association: &Association, is_held: bool) {
        if let Some((sets, ue)) = self.sets.as_ref().zip(association.arrival.protection.ue()) {
            sets.hold(ue, association.id.number(), is_held);
        }
    }
}

impl Indexes {
    fn of_id(&self, id: FlowId) -> Option<&Arc<Association>> {
        self.by_id.get(id, move |own| own.ids().any(|own| own == id)).next()
    }

    fn at(&self, source: SocketAddr) -> impl Iterator<Item = FlowId> {
        let hash = self.hasher.hash_one(source);
        self.by_source
            .range((hash, FlowId::LOWEST)..)
            .take_while(move |own| own.0 == hash)
            .map(|own| own.1)
    }

    /// All but its sources.
    fn insert(&mut self, association: &Arc<Association>) {
        // Its own id outranks another's claim to it as a former one.
        self.by_id.remove(association.id, |other| other.former_ids.contains(&association.id));
        self.by_id.insert(association.id, association.clone());
        for &id in &association.former_ids {
            if self.of_id(id).is_none() {
                self.by_id.insert(id, association.clone());
            }
        }
        for identity in association.identities().filter(|_| !association.has_ended()) {
            self.by_identity.insert(identity, association.clone());
        }
    }

    fn remove(&mut self, association: &Association) {
        let is_it = |found: &Arc<Association>| found.id == association.id;
        association.ids().for_each(|id| drop(self.by_id.remove(id, is_it)));
        association
            .identities()
            .for_each(|identity| drop(self.by_identity.remove(identity, is_it)));
        for source in association.sources() {
            self.by_source.remove(&(self.hasher.hash_one(source), association.id));
        }
    }
}

fn due(association: &Association) -> Timestamp {
    association.expires_at + if association.has_ended() { LINGER } else { Duration::ZERO }
}

impl Turn<'_> {
    /// Adds or replaces an association, in the store first.
    pub(super) async fn put(&self, association: Association) -> Result<(), StoreError> {
        self.associations.table.put(&association.id.to_bytes(), &association).await?;
        self.put_in_memory(association);
        Ok(())
    }

    /// The same for a REGISTER, whose 200 waits until the store is flushed.
    pub(super) async fn stage(&self, association: Association) -> Result<(), StoreError> {
        self.associations.table.stage(&association.id.to_bytes(), Some(&association)).await?;
        self.put_in_memory(association);
        Ok(())
    }

    pub(super) fn put_in_memory(&self, association: Association) {
        self.associations.index(association);
    }

    /// The registrar has ended it, so it ends here even if the store cannot be told. If the UE
    /// has another implicit set on the flow, its dialogs go on under that.
    pub(super) async fn end(&self, association: &Association, now: Timestamp) {
        self.supersede(association, now).await;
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

    /// Ends an association whose dialogs another takes over. Until then they still find this one.
    pub(super) async fn supersede(&self, association: &Association, now: Timestamp) {
        self.put_in_memory(Association {
            state: State::Superseded,
            expires_at: now,
            ..association.clone()
        });
        if let Err(error) = self.associations.table.remove(&association.id.to_bytes()).await {
            tracing::warn!(user = %association.private, %error, "an ended flow stays in the store");
        }
    }
}
