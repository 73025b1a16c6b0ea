//! The answered calls of one role, in the store, so that the next run times, releases and records them.

use std::fmt::Write;
use std::sync::Arc;

use foldhash::HashMap;
use ims_types::Timestamp;
use parking_lot::Mutex;
use store::{Change, Record, Store, StoreError, Table};

use super::call::{Call, Stage};
use super::saved::Saved;
use super::{CallKey, Calls, Rules};
use crate::settings::RoleKind;
use crate::{line, proxy};

/// Writes each change once the message that made it has been handled, or its round of a batch. No
/// message waits for it, so calls go on while the store is away.
pub(super) struct Journal {
    store: Arc<dyn Store>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    unwritten: HashMap<CallKey, Update>,
    /// Those that the store may have, each with whether it surely has.
    written: HashMap<CallKey, bool>,
    /// A write is under way, or has failed in this second.
    is_busy: bool,
    has_failed: bool,
}

struct Update {
    key: String,
    /// A [`Saved`], or `None` for a call that has ended.
    value: Option<Vec<u8>>,
}

impl Calls {
    /// Takes up the calls that were up when the last run ended.
    pub(crate) async fn open(
        role: RoleKind,
        rules: Rules,
        store: &Arc<dyn Store>,
        now: Timestamp,
    ) -> Result<Self, StoreError> {
        let (tables, size, agenda, recorded) = Default::default();
        let mut calls = Self {
            role,
            run: rand::random(),
            rules,
            tables,
            size,
            agenda,
            recorded,
            journal: None,
        };
        let mut state = State::default();
        let take_up = |saved: Saved<'_>| {
            let own = saved.key.split_once('/').filter(|(owner, _)| *owner == role.as_str());
            let Some(id) = own.and_then(|(_, id)| id.parse().ok()) else { return };
            let mut call = saved.into_call(role);
            calls.hear(id, &mut call, now);
            state.written.insert(id, true);
            calls.add(&mut calls.table_of(id), id, call);
        };
        Table::new(store).scan(take_up).await?;
        let journal = || Journal { store: store.clone(), state: state.into() }.into();
        calls.journal = store.is_durable().then(journal);
        Ok(calls)
    }

    /// Has the store follow a change of a call.
    pub(super) fn save(&self, id: CallKey, call: &mut Call) {
        let (Some(journal), is_up) = (&self.journal, call.stage == Stage::Answered) else { return };
        if std::mem::replace(&mut call.is_saved, is_up) || is_up {
            let mut key = line::blank() + self.role.as_str() + "/";
            let _ = write!(key, "{id}");
            match is_up.then(|| store::encode(&Saved::of(&key, call))).transpose() {
                Ok(value) => journal.note(id, Update { key, value }),
                Err(error) => tracing::warn!(%error, "a call is not in the store"),
            }
        }
    }
}

impl Journal {
    /// To be called once a second.
    pub(super) fn retry(self: &Arc<Self>) {
        if std::mem::take(&mut self.state.lock().has_failed) {
            proxy::spawn(self.clone().write());
        }
    }

    pub(super) fn has(&self, id: CallKey) -> bool {
        self.state.lock().written.get(&id) == Some(&true)
    }

    pub(super) fn is_behind(&self) -> bool {
        self.state.lock().is_busy
    }

    pub(super) fn footprint(&self) -> usize {
        let state = self.state.lock();
        state.unwritten.len() + state.written.len()
    }

    fn note(self: &Arc<Self>, id: CallKey, change: Update) {
        let mut state = self.state.lock();
        if change.value.is_none() && !state.written.contains_key(&id) {
            state.unwritten.remove(&id);
            return;
        }
        state.unwritten.insert(id, change);
        if !std::mem::replace(&mut state.is_busy, true) {
            drop(state);
            proxy::spawn_after_batch(self.clone().write());
        }
    }

    async fn write(self: Arc<Self>) {
        loop {
            let batch = self.take_batch();
            let outcome = self.write_batch(&batch).await;
            let mut state = self.state.lock();
            state.has_failed = outcome.is_err();
            for (id, change, _) in batch {
                match (&outcome, &change.value) {
                    (Ok(()), Some(_)) => drop(state.written.insert(id, true)),
                    (Ok(()), None) => drop(state.written.remove(&id)),
                    (Err(_), _) => drop(state.unwritten.entry(id).or_insert(change)),
                }
            }
            state.is_busy = state.has_failed || !state.unwritten.is_empty();
            if state.has_failed || !state.is_busy {
                return;
            }
        }
    }

    /// Each change comes with whether the store surely lacks its call.
    fn take_batch(&self) -> Vec<(CallKey, Update, bool)> {
        let State { unwritten, written, .. } = &mut *self.state.lock();
        let noted = |(id, change)| {
            let is_new = !written.contains_key(&id);
            written.entry(id).or_default();
            (id, change, is_new)
        };
        unwritten.drain().map(noted).collect()
    }

    /// Both legs of a call change with one message, and share a write.
    async fn write_batch(&self, batch: &[(CallKey, Update, bool)]) -> Result<(), StoreError> {
        let changes =
            Vec::from_iter(batch.iter().map(|(_, Update { key, value }, is_new)| match value {
                Some(value) if *is_new => Change::Create(key.as_bytes(), value),
                Some(value) => Change::Put(key.as_bytes(), value),
                None => Change::Remove(key.as_bytes()),
            }));
        self.store.stage_all(Saved::TABLE, &changes).await?;
        self.store.flush().await
    }
}
