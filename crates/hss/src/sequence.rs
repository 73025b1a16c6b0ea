//! Sequence numbers that are never used twice, without a disk write for each.
//!
//! Each start of the HSS is a *generation*, and its number is on the disk before any vector is
//! made. A generation may use [`MARGIN`] numbers of each SIM beyond the stored mark, so the next
//! one starts that much higher. Only a SIM that uses up the margin needs a new mark.
//!
//! Nodes that share a store reserve nothing, since a SIM wants its numbers in order. There the mark
//! is the last number that was used, and each vector moves it.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use foldhash::fast::FixedState;
use ims_types::PrivateUserIdentity;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use store::{Follower, News, Record, Store, StoreError, Table};

use crate::HssError;

/// One step of SEQ: the low five bits are the SIM's index (TS 33.102 annex C.3.2).
const STEP: u64 = 32;
const MARGIN: u64 = 1024 * STEP;
/// What is skipped beyond all that is reckoned to have been used.
const SPARE: u64 = 64;
const TURNS: usize = 256;
/// SQN has 48 bits.
const LARGEST: u64 = (1 << 48) - 1;
/// A SIM that refuses us although we are this far ahead has met its limit Δ (annex C.2.1).
const TOO_FAR_AHEAD: u64 = 1 << 28;

pub(crate) struct SequenceNumbers {
    generation: u64,
    marks: Table<Mark>,
    /// Keeps the writes of marks in order.
    marking: tokio::sync::Mutex<()>,
    /// On a shared store, the vectors of one SIM take turns here, and compete only with other nodes.
    turns: Box<[tokio::sync::Mutex<()>]>,
    _highest: Arc<Highest>,
}

/// Keeps a node that comes back from an old master from lowering a mark.
struct Highest;

#[async_trait]
impl Follower<Mark> for Highest {
    async fn follow(&self, _news: News<'_, Mark>) {}

    fn prefers(&self, kept: &Mark, lost: &Mark) -> bool {
        kept.sqn > lost.sqn
    }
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
    const IS_SHARED: bool = true;
    const VERSION: u8 = 1;
}

#[derive(Deserialize, Serialize)]
struct Generation(u64);

impl Record for Generation {
    const TABLE: &'static str = "generations";
    const VERSION: u8 = 1;
}

/// Moves every SQN in `store` past all that can have been used in the `time` since it was copied:
/// one generation for each second, and a few more. A SIM that finds this too far resynchronises.
pub async fn skip_sequence_numbers(
    store: &Arc<dyn Store>,
    time: Duration,
) -> Result<(), StoreError> {
    let generations = Table::new(store);
    let last = generations.get(b"").await?.map_or(0, |Generation(last)| last);
    generations.put(b"", &Generation(last + time.as_secs() + SPARE)).await
}

impl SequenceNumbers {
    /// Begins a generation, and returns with it the marks that are stored.
    pub(crate) async fn open(
        store: &Arc<dyn Store>,
    ) -> Result<(Self, HashMap<PrivateUserIdentity, Mark>), StoreError> {
        let marks = Table::new(store);
        let stored = all_in(&marks).await?;
        let generations = Table::new(store);
        let generation = generations.get(b"").await?.map_or(0, |Generation(last)| last + 1);
        generations.put(b"", &Generation(generation)).await?;
        generations.sync().await?;
        let turns = (0..TURNS).map(|_| Default::default()).collect();
        let _highest = Arc::new(Highest);
        marks.follow(Arc::downgrade(&_highest) as _);
        Ok((Self { generation, marks, marking: Default::default(), turns, _highest }, stored))
    }

    /// The counter of a SIM that has at least reached `provisioned`. Call [`Self::sync`] before
    /// it is used.
    pub(crate) async fn resume(
        &self,
        private: &PrivateUserIdentity,
        mark: Option<&Mark>,
        provisioned: u64,
    ) -> Result<Counter, StoreError> {
        if self.marks.shared().is_some() {
            return Ok(Counter(Mutex::new(Range { last: provisioned, ceiling: LARGEST })));
        }
        let (sqn, generation) = mark.map_or((0, 0), |mark| (mark.sqn, mark.generation));
        let mut last = sqn + self.generation.saturating_sub(generation) * MARGIN;
        if provisioned > last {
            last = provisioned;
            self.write_mark(private, last).await?;
        }
        Ok(Counter(Mutex::new(Range { last, ceiling: last + MARGIN })))
    }

    /// For many SIMs, this is far quicker than asking for each one's.
    pub(crate) async fn marks(&self) -> Result<HashMap<PrivateUserIdentity, Mark>, StoreError> {
        all_in(&self.marks).await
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
        if is_unused || self.marks.shared().is_some() {
            Ok(())
        } else {
            self.write_mark(private, last).await
        }
    }

    pub(crate) async fn sync(&self) -> Result<(), StoreError> {
        self.marks.sync().await
    }

    /// `reported` is the SIM's own number, if it has sent AUTS.
    pub(crate) async fn next(
        &self,
        private: &PrivateUserIdentity,
        counter: &Counter,
        reported: Option<u64>,
    ) -> Result<u64, HssError> {
        let sqn = match self.marks.shared() {
            Some(_) => Box::pin(self.next_shared(private, counter, reported)).await?,
            None => self.next_reserved(private, counter, reported).await?,
        };
        let used_up = || HssError::Unavailable(format!("{private} has no SQN left"));
        (sqn <= LARGEST).then_some(sqn).ok_or_else(used_up)
    }

    async fn next_shared(
        &self,
        private: &PrivateUserIdentity,
        counter: &Counter,
        reported: Option<u64>,
    ) -> Result<u64, StoreError> {
        const MOST_ATTEMPTS: usize = 64;
        let key = private.as_str().as_bytes();
        let _turn = self.turns[FixedState::default().hash_one(key) as usize % TURNS].lock().await;
        for _ in 0..MOST_ATTEMPTS {
            let expected = self.marks.revision(key);
            counter.raise(self.marks.get(key).await?.map_or(0, |mark| mark.sqn));
            reported.into_iter().for_each(|sim| counter.resynchronise(sim));
            // Redis may have lost later marks, in a failover or to a backup. So the first vector after
            // a connection skips some numbers, and one more for each second of the mark's age.
            let doubt = self.marks.shared().and_then(|shared| shared.doubt(expected));
            let skipped =
                doubt.map_or(0, |age| SPARE + if reported.is_some() { 0 } else { age.as_secs() });
            let sqn = counter.0.lock().last + (1 + skipped) * STEP;
            let mark = Mark { private: private.clone(), sqn, generation: 0 };
            match self.marks.swap(key, expected, Some(&mark), Vec::new).await {
                Err(StoreError::Conflict) => {}
                outcome => return outcome.map(|()| counter.raise(sqn)).map(|()| sqn),
            }
        }
        Err(StoreError::Conflict)
    }

    async fn next_reserved(
        &self,
        private: &PrivateUserIdentity,
        counter: &Counter,
        reported: Option<u64>,
    ) -> Result<u64, StoreError> {
        reported.into_iter().for_each(|sim| counter.resynchronise(sim));
        loop {
            if let Some(sqn) = counter.step() {
                return Ok(sqn);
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

async fn all_in(marks: &Table<Mark>) -> Result<HashMap<PrivateUserIdentity, Mark>, StoreError> {
    let mut all = HashMap::new();
    marks.scan(|mark| drop(all.insert(mark.private.clone(), mark))).await.map(|()| all)
}

impl Counter {
    /// Follows the SIM forwards. It goes back only when the SIM could never catch up otherwise
    /// (TS 33.102 §6.3.5), and the SIM has by its own signed word used nothing above `sim`.
    fn resynchronise(&self, sim: u64) {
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
