//! The P-CSCF's reg event subscriptions, one for each private identity.

use std::sync::Arc;

use ims_types::Timestamp;
use reg_event::Subscriber;
use serde::{Deserialize, Serialize};
use store::{Agenda, Map, Record, Store, StoreError, Table};
use tokio::sync::{Mutex, MutexGuard};

use super::token::FlowId;
use crate::seal::Seal;

#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Watch {
    /// A hash of the private identity. The Call-ID starts with it.
    pub(super) key: Seal,
    pub(super) subscriber: Subscriber,
    /// A hash of the S-CSCF that served the user when it began.
    pub(super) server: Seal,
    /// The user's associations.
    pub(super) flows: Vec<FlowId>,
    pub(super) icid: Box<str>,
    pub(super) started_at: Timestamp,
    /// How many subscriptions in a row were lost as soon as they began.
    pub(super) false_starts: u8,
}

impl Record for Watch {
    const TABLE: &'static str = "watches";
    const VERSION: u8 = 1;
}

pub(super) struct Watches {
    table: Table<Watch>,
    by_key: Map<Seal, Box<Watch>>,
    pub(super) agenda: Agenda<Seal>,
    changing: Mutex<()>,
}

impl Watches {
    pub(super) async fn load(store: &Arc<dyn Store>) -> Result<Self, StoreError> {
        let (by_key, agenda, changing) = Default::default();
        let watches = Self { table: Table::new(store), by_key, agenda, changing };
        watches.table.scan(|watch| watches.index(watch)).await?;
        Ok(watches)
    }

    /// The right to change watches. It is taken before that of the associations, never after.
    pub(super) async fn turn(&self) -> MutexGuard<'_, ()> {
        self.changing.lock().await
    }

    pub(super) fn get(&self, key: Seal) -> Option<Watch> {
        self.by_key.get(&key).map(|watch| Watch::clone(&watch))
    }

    pub(super) fn of_call(&self, call_id: &str) -> Option<Watch> {
        self.get(Seal::parse(call_id.get(..Seal::DIGITS)?)?)
            .filter(|watch| watch.subscriber.call_id() == call_id)
    }

    /// Adds or replaces a watch. It holds in memory even if the store fails.
    pub(super) async fn put(&self, watch: Watch) -> Result<(), StoreError> {
        let stored = self.table.put(&watch.key.0.to_be_bytes(), &watch).await;
        self.index(watch);
        stored
    }

    pub(super) async fn remove(&self, key: Seal) -> Result<(), StoreError> {
        if let Some((_, watch)) = self.by_key.remove(&key) {
            self.agenda.reschedule(&key, Some(watch.subscriber.deadline()), None);
        }
        self.table.remove(&key.0.to_be_bytes()).await
    }

    pub(super) fn footprint(&self) -> usize {
        self.by_key.len() + self.agenda.count()
    }

    fn index(&self, watch: Watch) {
        let (key, deadline) = (watch.key, watch.subscriber.deadline());
        let former = self.by_key.insert(key, watch.into());
        self.agenda.reschedule(
            &key,
            former.map(|former| former.subscriber.deadline()),
            Some(deadline),
        );
    }
}
