//! All bindings: in the store by private identity, and in memory by public identity too.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use hss::Hss;
use ims_types::{PrivateUserIdentity, PublicUserIdentity, Timestamp};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use store::{Agenda, Index, Record, Revision, Store, StoreError, Table};
use tokio::sync::{Mutex, MutexGuard};

use crate::gruu::SeriesId;
use crate::{Binding, Change, siblings};

const TURNS: usize = 256;

/// Nearly every user has one binding.
pub(crate) type List = SmallVec<[Arc<Binding>; 1]>;

pub(crate) struct Bindings {
    pub(crate) table: Table<Stored>,
    indexes: RwLock<Indexes>,
    agenda: Agenda<PrivateUserIdentity>,
    turns: Box<[Mutex<()>]>,
    hasher: RandomState,
}

#[derive(Default)]
struct Indexes {
    by_private: Index<Arc<Binding>>,
    by_public: Index<Arc<Binding>>,
    by_series: Index<Arc<Binding>>,
    users: usize,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Stored(pub(crate) List);

impl Record for Stored {
    const TABLE: &'static str = "bindings";
    const VERSION: u8 = 1;
    const IS_SHARED: bool = true;
}

/// The right to change one user's bindings. Overlapping REGISTERs get it in the order they came.
pub(crate) struct Turn<'a> {
    bindings: &'a Bindings,
    private: &'a PrivateUserIdentity,
    pub(crate) current: List,
    /// Whether someone else sees to it that the store is flushed.
    pub(crate) is_staged: bool,
    revision: Revision,
    _guard: MutexGuard<'a, ()>,
}

impl Bindings {
    pub(crate) fn new(store: &Arc<dyn Store>) -> Self {
        Self {
            table: Table::new(store),
            indexes: RwLock::default(),
            agenda: Agenda::default(),
            turns: (0..TURNS).map(|_| Mutex::default()).collect(),
            hasher: RandomState::new(),
        }
    }

    /// Returns the users that it has found, but for those whose bindings are all `is_current`. That is
    /// asked at once, while the HSS's entry is in the processor's cache.
    pub(crate) async fn load(
        &self,
        hss: &dyn Hss,
        is_current: impl Fn(&Binding) -> bool + Sync,
    ) -> Result<Vec<PrivateUserIdentity>, StoreError> {
        let (mut users, mut dues) = (Vec::new(), Vec::new());
        let index = |Stored(mut list): Stored| {
            let mut is_settled = true;
            for binding in list.iter_mut().map(Arc::make_mut) {
                is_settled &= binding.share_with(hss) && is_current(binding);
            }
            let Some(private) = list.first().map(|binding| binding.private.clone()) else { return };
            users.extend((!is_settled).then(|| private.clone()));
            // Another node's news may overtake the scan, and has to find the agenda in step.
            if self.table.shared().is_some() {
                return drop(self.index(&private, list));
            }
            let mut indexes = self.indexes.write();
            list.iter().for_each(|binding| indexes.insert(binding));
            indexes.users += 1;
            dues.extend(soonest(&list).map(|due| (due, private)));
        };
        self.table.scan(index).await?;
        self.agenda.add_all(dues);
        Ok(users)
    }

    pub(crate) fn of_private(
        &self,
        private: &PrivateUserIdentity,
        now: Timestamp,
    ) -> impl Iterator<Item = Arc<Binding>> + use<> {
        live(self.indexes.read().of_private(private), now)
    }

    pub(crate) fn of_public(
        &self,
        public: &PublicUserIdentity,
        now: Timestamp,
    ) -> impl Iterator<Item = Arc<Binding>> + use<> {
        live(
            self.indexes.read().by_public.get(public, |own| own.covers(public)).cloned().collect(),
            now,
        )
    }

    pub(crate) fn of_series(
        &self,
        id: SeriesId,
        now: Timestamp,
    ) -> impl Iterator<Item = Arc<Binding>> + use<> {
        let is_of_it = |own: &Arc<Binding>| own.series.is_some_and(|series| series.id == id);
        live(self.indexes.read().by_series.get(id, is_of_it).cloned().collect(), now)
    }

    /// The first `limit` users that follow `after` and have a binding which `is_wanted`, in order.
    pub(crate) fn following(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
        is_wanted: impl Fn(&Binding) -> bool,
    ) -> Vec<PrivateUserIdentity> {
        let mut first = BTreeSet::new();
        for binding in self.indexes.read().by_private.values() {
            let user = Some(&binding.private);
            if user > after && (first.len() < limit || user < first.last()) && is_wanted(binding) {
                first.insert(binding.private.clone());
                if first.len() > limit {
                    first.pop_last();
                }
            }
        }
        first.into_iter().collect()
    }

    pub(crate) fn count(&self) -> usize {
        self.indexes.read().users
    }

    /// A user who has a binding that has run out.
    pub(crate) fn pop_due(&self, now: Timestamp) -> Option<PrivateUserIdentity> {
        self.agenda.pop_due(now)
    }

    /// Makes a user due once more.
    pub(crate) fn remind(&self, private: &PrivateUserIdentity, at: Timestamp) {
        self.agenda.reschedule(private, None, Some(at));
    }

    pub(crate) fn footprint(&self) -> usize {
        let Indexes { by_private, by_public, by_series, users } = &*self.indexes.read();
        by_private.count() + by_public.count() + by_series.count() + users + self.agenda.count()
    }

    pub(crate) async fn turn<'a>(&'a self, private: &'a PrivateUserIdentity) -> Turn<'a> {
        let _guard = self.turns[self.hasher.hash_one(private) as usize % TURNS].lock().await;
        let revision = self.table.revision(private.as_str().as_bytes());
        let current = self.indexes.read().of_private(private);
        Turn { bindings: self, private, current, is_staged: false, revision, _guard }
    }

    /// It is one step, so a lookup never misses a refreshed binding. Returns those that the user had.
    pub(crate) fn index(&self, private: &PrivateUserIdentity, new: List) -> List {
        let mut indexes = self.indexes.write();
        let old = indexes.of_private(private);
        old.iter().for_each(|binding| indexes.remove(binding));
        new.iter().for_each(|binding| indexes.insert(binding));
        indexes.users = indexes.users + usize::from(!new.is_empty()) - usize::from(!old.is_empty());

        let shared = new.first().map_or(private, |binding| &binding.private);
        self.agenda.reschedule(shared, soonest(&old), soonest(&new));
        old
    }
}

impl Indexes {
    fn of_private(&self, private: &PrivateUserIdentity) -> List {
        self.by_private.get(private, |own| own.private == *private).cloned().collect()
    }

    fn insert(&mut self, binding: &Arc<Binding>) {
        self.by_private.insert(&binding.private, binding.clone());
        identities(binding).for_each(|identity| self.by_public.insert(identity, binding.clone()));
        if let Some(series) = binding.series {
            self.by_series.insert(series.id, binding.clone());
        }
    }

    fn remove(&mut self, binding: &Arc<Binding>) {
        let is_it = |own: &_| Arc::ptr_eq(own, binding);
        self.by_private.remove(&binding.private, is_it);
        identities(binding).for_each(|identity| drop(self.by_public.remove(identity, is_it)));
        if let Some(series) = binding.series {
            self.by_series.remove(series.id, is_it);
        }
    }
}

/// Each once, though a profile may list a number in two spellings.
fn identities(binding: &Binding) -> impl Iterator<Item = &PublicUserIdentity> {
    let entries = &binding.profile.identities;
    let all = entries.iter().map(|entry| &entry.identity).enumerate();
    all.filter(|&(at, own)| entries[..at].iter().all(|entry| entry.identity != *own))
        .map(|own| own.1)
}

fn soonest(list: &List) -> Option<Timestamp> {
    list.iter().map(|binding| binding.expires_at).min()
}

fn live(list: List, now: Timestamp) -> impl Iterator<Item = Arc<Binding>> {
    list.into_iter().filter(move |binding| binding.expires_at > now)
}

impl Turn<'_> {
    /// Replaces the user's bindings, in the store first.
    pub(crate) async fn commit(&self, new: &List, change: &Change) -> Result<(), StoreError> {
        let (table, key) = (&self.bindings.table, self.private.as_str().as_bytes());
        let record = (!new.is_empty()).then(|| Stored(new.clone()));
        if self.is_staged && table.shared().is_none() {
            table.stage(key, record.as_ref()).await?;
        } else {
            table.swap(key, self.revision, record.as_ref(), || siblings::note_of(change)).await?;
        }
        if table.shared().is_none() {
            self.commit_in_memory(new);
        }
        Ok(())
    }

    pub(crate) fn commit_in_memory(&self, new: &List) {
        self.bindings.index(self.private, new.clone());
    }
}
