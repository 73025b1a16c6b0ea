//! Sequence numbers that are never used twice, without a disk write for each.
//!
//! Each start of the HSS is a *generation*, and its number is on the disk before any vector is
//! made. A generation may use [`MARGIN`] numbers of each SIM beyond the stored mark, so the next
//! one starts that much higher. Only a SIM that uses up the margin needs a new mark.

use std::collections::HashMap;
use std::sync::Arc;

use ims_types::PrivateUserIdentity;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use store::{Record, Store, StoreError, Table};

use crate::HssError;

/// One step of SEQ: the low five bits are the SIM's index (TS 33.102 annex C.3.2).
const STEP: u64 = 32;
const MARGIN: u64 = 1024 * STEP;
/// SQN has 48 bits.
const LARGEST: u64 = (1 << 48) - 1;
/// A SIM that refuses us although we are this far ahead has met its limit Δ (annex C.2.1).
const TOO_FAR_AHEAD: u64 = 1 << 28;

pub(crate) struct SequenceNumbers {
    generation: u64,
    marks: Table<Mark>,
    /// Keeps the writes of marks in order.
    marking: tokio::sync::Mutex<()>,
}

/// The state of one SIM in this generation.
pub(crate) struct Counter(Mutex<Range>);

struct Range {
    last: u64,
    ceiling: u64,
}

/// In `generation`, no number above `sqn` + [`MARGIN`] was used.
#[derive(Deserialize, Serialize)]
pub(crate) struct Mark {
    private: PrivateUserIdentity,
    sqn: u64,
    generation: u64,
}

impl Record for Mark {
    const TABLE: &'static str = "sequence numbers";
    const VERSION: u8 = 1;
}

#[derive(Deserialize, Serialize)]
struct Generation(u64);

impl Record for Generation {
    const TABLE: &'static str = "generations";
    const VERSION: u8 = 1;
}

impl SequenceNumbers {
    /// Begins a generation, and returns with it the marks that are stored.
    pub(crate) async fn open(
        store: &Arc<dyn Store>,
    ) -> Result<(Self, HashMap<PrivateUserIdentity, Mark>), StoreError> {
        let (marks, mut stored) = (Table::new(store), HashMap::new());
        marks.scan(|mark: Mark| drop(stored.insert(mark.private.clone(), mark))).await?;
        let generations = Table::new(store);
        let generation = generations.get(b"").await?.map_or(0, |Generation(last)| last + 1);
        generations.put(b"", &Generation(generation)).await?;
        generations.sync().await?;
        Ok((Self { generation, marks, marking: Default::default() }, stored))
    }

    /// The counter of a SIM that has at least reached `provisioned`. Call [`Self::sync`] before
    /// it is used.
    pub(crate) async fn resume(
        &self,
        private: &PrivateUserIdentity,
        mark: Option<&Mark>,
        provisioned: u64,
    ) -> Result<Counter, StoreError> {
        let (sqn, generation) = mark.map_or((0, 0), |mark| (mark.sqn, mark.generation));
        let mut last = sqn + self.generation.saturating_sub(generation) * MARGIN;
        if provisioned > last {
            last = provisioned;
            self.write_mark(private, last).await?;
        }
        Ok(Counter(Mutex::new(Range { last, ceiling: last + MARGIN })))
    }

    pub(crate) async fn mark(
        &self,
        private: &PrivateUserIdentity,
    ) -> Result<Option<Mark>, StoreError> {
        self.marks.get(private.as_str().as_bytes()).await
    }

    /// Saves how far a counter has come, so that the SIM can be added again in this generation.
    pub(crate) async fn retire(
        &self,
        private: &PrivateUserIdentity,
        counter: &Counter,
    ) -> Result<(), StoreError> {
        let _turn = self.marking.lock().await;
        let Range { last, ceiling } = *counter.0.lock();
        let is_unused = last + MARGIN == ceiling;
        if is_unused { Ok(()) } else { self.write_mark(private, last).await }
    }

    pub(crate) async fn sync(&self) -> Result<(), StoreError> {
        self.marks.sync().await
    }

    pub(crate) async fn next(
        &self,
        private: &PrivateUserIdentity,
        counter: &Counter,
    ) -> Result<u64, HssError> {
        loop {
            if let Some(sqn) = counter.step() {
                let used_up = || HssError::Unavailable(format!("{private} has no SQN left"));
                return (sqn <= LARGEST).then_some(sqn).ok_or_else(used_up);
            }
            let _turn = self.marking.lock().await;
            let last = counter.0.lock().last;
            self.write_mark(private, last).await?;
            self.sync().await?;
            counter.0.lock().ceiling = last + MARGIN;
        }
    }

    async fn write_mark(&self, private: &PrivateUserIdentity, sqn: u64) -> Result<(), StoreError> {
        let mark = Mark { private: private.clone(), sqn, generation: self.generation };
        self.marks.put(private.as_str().as_bytes(), &mark).await
    }
}

impl Counter {
    /// Follows the SIM forwards. It goes back only when the SIM could never catch up otherwise
    /// (TS 33.102 §6.3.5), and the SIM has by its own signed word used nothing above `sim`.
    pub(crate) fn resynchronise(&self, sim: u64) {
        let mut range = self.0.lock();
        if sim > range.last {
            range.last = sim;
        } else if range.last - sim > TOO_FAR_AHEAD {
            *range = Range { last: sim, ceiling: sim };
        }
    }

    pub(crate) fn raise(&self, provisioned: u64) {
        let mut range = self.0.lock();
        range.last = range.last.max(provisioned);
    }

    fn step(&self) -> Option<u64> {
        let mut range = self.0.lock();
        range.last = Some(range.last + STEP).filter(|&next| next <= range.ceiling)?;
        Some(range.last)
    }
}
