//! All bindings: in the store by private identity, and in memory by public identity too.

use std::collections::BinaryHeap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use ims_types::{PrivateUserIdentity, PublicUserIdentity, Timestamp};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use store::{Agenda, Map, Record, Revision, Store, StoreError, Table};
use tokio::sync::{Mutex, MutexGuard};

use crate::gruu::SeriesId;
use crate::{Binding, Change, siblings};

const TURNS: usize = 256;

/// Nearly every user has one binding.
pub(crate) type List = SmallVec<[Arc<Binding>; 1]>;

pub(crate) struct Bindings {
    pub(crate) table: Table<Stored>,
    by_private: Map<PrivateUserIdentity, List>,
    by_public: Map<PublicUserIdentity, List>,
    by_series: Map<SeriesId, PrivateUserIdentity>,
    agenda: Agenda<PrivateUserIdentity>,
    turns: Box<[Mutex<()>]>,
    hasher: RandomState,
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
    revision: Revision,
    _guard: MutexGuard<'a, ()>,
}

impl Bindings {
    pub(crate) fn new(store: &Arc<dyn Store>) -> Self {
        Self {
            table: Table::new(store),
            by_private: Map::default(),
            by_public: Map::default(),
            by_series: Map::default(),
            agenda: Agenda::default(),
            turns: (0..TURNS).map(|_| Mutex::default()).collect(),
            hasher: RandomState::new(),
        }
    }

    pub(crate) async fn load(&self) -> Result<(), StoreError> {
        let index = |Stored(list): Stored| {
            if let Some(private) = list.first().map(|binding| binding.private.clone()) {
                self.index(&private, list);
            }
        };
        self.table.scan(index).await
    }

    pub(crate) fn of_private(
        &self,
        private: &PrivateUserIdentity,
        now: Timestamp,
    ) -> impl Iterator<Item = Arc<Binding>> + use<> {
        live(self.by_private.get(private).map(|list| list.clone()), now)
    }

    pub(crate) fn of_public(
        &self,
        public: &PublicUserIdentity,
        now: Timestamp,
    ) -> impl Iterator<Item = Arc<Binding>> + use<> {
        live(self.by_public.get(public).map(|list| list.clone()), now)
    }

    pub(crate) fn of_series(
        &self,
        id: SeriesId,
        now: Timestamp,
    ) -> impl Iterator<Item = Arc<Binding>> + use<> {
        let list = self
            .by_series
            .get(&id)
            .and_then(|private| self.by_private.get(&*private).map(|list| list.clone()));
        live(list, now).filter(move |binding| binding.series.is_some_and(|series| series.id == id))
    }

    /// The first `limit` users that follow `after` and have a binding which `is_wanted`, in order.
    pub(crate) fn following(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
        is_wanted: impl Fn(&Binding) -> bool,
    ) -> Vec<PrivateUserIdentity> {
        let mut first = BinaryHeap::new();
        for entry in self.by_private.iter().filter(|entry| Some(entry.key()) > after) {
            let has_place = first.len() < limit || Some(entry.key()) < first.peek();
            if has_place && entry.iter().any(|binding| is_wanted(binding)) {
                first.push(entry.key().clone());
                if first.len() > limit {
                    first.pop();
                }
            }
        }
        first.into_sorted_vec()
    }

    pub(crate) fn count(&self) -> usize {
        self.by_private.len()
    }

    pub(crate) fn users(&self) -> Vec<PrivateUserIdentity> {
        self.by_private.iter().map(|entry| entry.key().clone()).collect()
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
        self.by_private.len() + self.by_public.len() + self.by_series.len() + self.agenda.count()
    }

    pub(crate) async fn turn<'a>(&'a self, private: &'a PrivateUserIdentity) -> Turn<'a> {
        let _guard = self.turns[self.hasher.hash_one(private) as usize % TURNS].lock().await;
        let revision = self.table.revision(private.as_str().as_bytes());
        Turn { bindings: self, private, current: self.list(private), revision, _guard }
    }

    fn list(&self, private: &PrivateUserIdentity) -> List {
        self.by_private.get(private).map(|list| list.clone()).unwrap_or_default()
    }

    /// Each identity's list changes in one step, so a lookup never misses a refreshed binding.
    /// Returns the bindings that the user had.
    pub(crate) fn index(&self, private: &PrivateUserIdentity, new: List) -> List {
        let former = self.list(private);
        let old = &former[..];
        let identities = |binding: &Arc<Binding>| -> SmallVec<[_; 4]> {
            binding.profile.identities.iter().map(|entry| entry.identity.clone()).collect()
        };
        for identity in new.iter().chain(old).flat_map(identities) {
            let mut list = self.by_public.entry(identity.clone()).or_default();
            list.retain(|binding| binding.private != *private);
            list.extend(new.iter().filter(|binding| binding.covers(&identity)).cloned());
            if list.is_empty() {
                drop(list);
                self.by_public.remove_if(&identity, |_, list| list.is_empty());
            }
        }
        let series = |list: &[Arc<Binding>]| -> SmallVec<[_; 2]> {
            list.iter().filter_map(|binding| Some(binding.series?.id)).collect()
        };
        let kept = series(&new);
        for id in series(old).iter().filter(|id| !kept.contains(id)) {
            self.by_series.remove(id);
        }
        for id in kept {
            self.by_series.insert(id, private.clone());
        }
        let soonest = |list: &[Arc<Binding>]| list.iter().map(|binding| binding.expires_at).min();
        self.agenda.reschedule(private, soonest(old), soonest(&new));
        if new.is_empty() {
            self.by_private.remove(private);
        } else {
            self.by_private.insert(private.clone(), new);
        }
        former
    }
}

fn live(list: Option<List>, now: Timestamp) -> impl Iterator<Item = Arc<Binding>> {
    list.into_iter().flatten().filter(move |binding| binding.expires_at > now)
}

impl Turn<'_> {
    /// Replaces the user's bindings, in the store first.
    pub(crate) async fn commit(&self, new: &List, change: &Change) -> Result<(), StoreError> {
        let (table, key) = (&self.bindings.table, self.private.as_str().as_bytes());
        let record = (!new.is_empty()).then(|| Stored(new.clone()));
        table.swap(key, self.revision, record.as_ref(), || siblings::note_of(change)).await?;
        if table.shared().is_none() {
            self.commit_in_memory(new);
        }
        Ok(())
    }

    pub(crate) fn commit_in_memory(&self, new: &List) {
        self.bindings.index(self.private, new.clone());
    }
}
