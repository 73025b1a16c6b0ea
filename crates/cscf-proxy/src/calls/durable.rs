//! The answered calls of one role, in the store, so that the next run times, releases and records them.

use std::sync::Arc;

use charging::{CallRecord, Cause};
use foldhash::HashMap;
use futures_util::future::join_all;
use ims_types::{PublicUserIdentity, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sip_core::{Dialog, UriBuf};
use smallvec::SmallVec;
use store::{Record, Store, StoreError, Table};

use super::call::{Call, Near, Stage};
use super::setup::function_of;
use super::{CallKey, Calls, Rules};
use crate::line::line;
use crate::proxy;
use crate::settings::RoleKind;

/// Writes each change once the message that made it has been handled, or the batch of that message. No
/// message waits for it, so calls go on while the store is away.
pub(super) struct Journal {
    role: RoleKind,
    table: Table<Saved>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// `None` is a call that has ended.
    unwritten: HashMap<CallKey, Option<Saved>>,
    /// Those that the store may have, each with whether it surely has.
    written: HashMap<CallKey, bool>,
    /// A write is under way, or has failed in this second.
    is_busy: bool,
    has_failed: bool,
}

#[derive(Deserialize, Serialize)]
struct Saved {
    /// The role, a slash and the [`CallKey`].
    key: String,
    near: SavedNear,
    icid: Option<Box<str>>,
    to_caller: Dialog,
    to_callees: SmallVec<[Dialog; 1]>,
    caller_cseq: u32,
    deadline: Option<(Timestamp, Cause)>,
    record: Option<SavedRecord>,
    size: usize,
}

#[derive(Deserialize, Serialize)]
enum SavedNear {
    Nobody,
    Device(UriBuf, PublicUserIdentity),
    Route(String),
}

#[derive(Deserialize, Serialize)]
struct SavedRecord {
    caller: Option<Box<str>>,
    callee: Box<str>,
    answered_by: Option<Box<str>>,
    orig_ioi: Option<Box<str>>,
    term_ioi: Option<Box<str>>,
    started_at: Timestamp,
    answered_at: Option<Timestamp>,
    id: u64,
    is_terminating: bool,
    reports: u32,
}

impl Record for Saved {
    const TABLE: &'static str = "calls";
    const VERSION: u8 = 1;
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
        let (table, mut state) = (Table::new(store), State::default());
        let take_up = |saved: Saved| {
            let own = saved.key.split_once('/').filter(|(owner, _)| *owner == role.as_str());
            let Some(id) = own.and_then(|(_, id)| id.parse().ok()) else { return };
            let mut call = saved.into_call(role);
            calls.hear(id, &mut call, now);
            state.written.insert(id, true);
            calls.add(&mut calls.table_of(id), id, call);
        };
        table.scan(take_up).await?;
        calls.journal =
            store.is_durable().then(|| Journal { role, table, state: state.into() }.into());
        Ok(calls)
    }

    /// Has the store follow a change of a call.
    pub(super) fn save(&self, id: CallKey, call: &mut Call) {
        let (Some(journal), is_up) = (&self.journal, call.stage == Stage::Answered) else { return };
        if std::mem::replace(&mut call.is_saved, is_up) || is_up {
            journal.note(id, is_up.then(|| Saved::of(journal.key(id), call)));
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

    fn key(&self, id: CallKey) -> String {
        line(&format_args!("{}/{id}", self.role))
    }

    fn note(self: &Arc<Self>, id: CallKey, saved: Option<Saved>) {
        let mut state = self.state.lock();
        if saved.is_none() && !state.written.contains_key(&id) {
            state.unwritten.remove(&id);
            return;
        }
        state.unwritten.insert(id, saved);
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
            for (id, saved) in batch {
                match (&outcome, saved) {
                    (Ok(()), Some(_)) => drop(state.written.insert(id, true)),
                    (Ok(()), None) => drop(state.written.remove(&id)),
                    (Err(_), saved) => drop(state.unwritten.entry(id).or_insert(saved)),
                }
            }
            state.is_busy = state.has_failed || !state.unwritten.is_empty();
            if state.has_failed || !state.is_busy {
                return;
            }
        }
    }

    fn take_batch(&self) -> Vec<(CallKey, Option<Saved>)> {
        let State { unwritten, written, .. } = &mut *self.state.lock();
        let batch: Vec<_> = unwritten.drain().collect();
        batch.iter().for_each(|(id, _)| _ = written.entry(*id).or_default());
        batch
    }

    /// Both legs of a call change with one message, and share a write.
    async fn write_batch(&self, batch: &[(CallKey, Option<Saved>)]) -> Result<(), StoreError> {
        let stage = async |(id, saved): &(CallKey, Option<Saved>)| match saved {
            Some(saved) => self.table.stage(saved.key.as_bytes(), Some(saved)).await,
            None => self.table.stage(self.key(*id).as_bytes(), None).await,
        };
        join_all(batch.iter().map(stage)).await.into_iter().collect::<Result<(), _>>()?;
        self.table.flush().await
    }
}

impl Saved {
    fn of(key: String, call: &Call) -> Self {
        Self {
            key,
            near: match &call.near {
                Near::Device(contact, served) => SavedNear::Device(contact.clone(), served.clone()),
                Near::Route(route) => SavedNear::Route(route.clone()),
                Near::Nobody | Near::Peer { .. } => SavedNear::Nobody,
            },
            icid: call.icid.clone(),
            to_caller: call.to_caller.clone(),
            to_callees: call.to_callees.clone(),
            caller_cseq: call.caller_cseq,
            deadline: call.deadline,
            record: call.record.as_deref().map(|record| SavedRecord {
                caller: record.caller.clone(),
                callee: record.callee.clone(),
                answered_by: record.answered_by.clone(),
                orig_ioi: record.orig_ioi.clone(),
                term_ioi: record.term_ioi.clone(),
                started_at: record.started_at,
                answered_at: record.answered_at,
                id: record.context.id,
                is_terminating: record.context.is_terminating,
                reports: record.context.reports,
            }),
            size: call.size,
        }
    }

    fn into_call(self, role: RoleKind) -> Box<Call> {
        let record = self.record.map(|saved| {
            let mut record = Box::<CallRecord>::default();
            (record.icid, record.call_id) = (self.icid.clone(), self.to_caller.call_id().into());
            (record.caller, record.callee) = (saved.caller, saved.callee);
            (record.answered_by, record.emergency) = (saved.answered_by, role == RoleKind::ECscf);
            (record.orig_ioi, record.term_ioi) = (saved.orig_ioi, saved.term_ioi);
            (record.started_at, record.answered_at) = (saved.started_at, saved.answered_at);
            let context = &mut record.context;
            (context.id, context.function) = (saved.id, function_of(role));
            (context.is_terminating, context.reports) = (saved.is_terminating, saved.reports);
            record
        });
        Box::new(Call {
            near: match self.near {
                SavedNear::Device(contact, served) => Near::Device(contact, served),
                SavedNear::Route(route) => Near::Route(route),
                SavedNear::Nobody => Near::Nobody,
            },
            icid: self.icid,
            to_caller: self.to_caller,
            to_callees: self.to_callees,
            caller_cseq: self.caller_cseq,
            stage: Stage::Answered,
            stop: None,
            deadline: self.deadline,
            due: None,
            record,
            is_saved: true,
            size: self.size,
        })
    }
}
