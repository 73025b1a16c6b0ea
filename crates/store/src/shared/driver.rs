//! The task that keeps a node's copy and Redis in step.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use redis::{Script, cmd};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};

use super::copy::{Copy, Entry, Field, Scope};
use super::link::{Fault, Link};
use super::{RedisOptions, Revision};
use crate::{FORMAT, StoreError};

/// How often an idle node asks for news.
const POLL: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_millis(200);
/// How long a node that starts waits for Redis.
const START_PATIENCE: Duration = Duration::from_secs(10);
/// Within this time, the running nodes notice a Redis that has come back empty.
const REFILL_DELAY: Duration = Duration::from_millis(1500);
/// The most writes in one script, and the most entries or records in one answer.
const BATCH: usize = 500;
const LOG_LENGTH: usize = 100_000;
const REVISION_DIGITS: usize = 16;

static BEGIN: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("begin.lua")));
static EXCHANGE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("exchange.lua")));

/// An entry as `XRANGE` gives it: its id, then the names and values of its four parts.
type Logged = (String, Vec<Vec<u8>>);

pub(super) struct Driver {
    link: Link,
    /// Of the log, the shared records, the node's own, the format, and when the log began.
    keys: [String; 5],
    copy: Arc<Copy>,
    errands: mpsc::Receiver<Errand>,
    /// The last entry of the log that the copy has. `None` until the first copy is whole.
    position: Option<Revision>,
    /// The fields of which the copy may have a later write than Redis.
    lost: Vec<(Scope, Field)>,
    /// Whether the log has shown another node putting a record back.
    has_seen_refill: bool,
}

/// A write, or without one a wait for the news. Dropping it tells its sender that Redis is away.
pub(super) struct Errand {
    pub(super) write: Option<Write>,
    pub(super) done: oneshot::Sender<Result<(), StoreError>>,
}

#[derive(Clone)]
pub(super) struct Write {
    pub(super) scope: Scope,
    pub(super) field: Field,
    pub(super) value: Option<Vec<u8>>,
    pub(super) condition: Condition,
    pub(super) note: Vec<u8>,
}

#[derive(Clone, Copy)]
pub(super) enum Condition {
    None,
    /// The record must still have this revision.
    Is(Revision),
    /// The write had this revision, and Redis must have none as late.
    Lost(Revision),
}

impl Write {
    pub(super) fn new(scope: Scope, field: Field, value: Option<Vec<u8>>) -> Self {
        Self { scope, field, value, condition: Condition::None, note: Vec::new() }
    }
}

impl Driver {
    pub(super) async fn connect(
        options: RedisOptions,
        copy: Arc<Copy>,
        errands: mpsc::Receiver<Errand>,
    ) -> Result<Self, StoreError> {
        // The braces keep all keys in one slot of a cluster, as a script needs.
        let keys = ["log", "shared", &format!("node:{}", options.node), "format", "began"]
            .map(|name| format!("{{cscfd:{}}}:{name}", options.namespace));
        let mut driver = Self {
            link: Link::new(options),
            keys,
            copy,
            errands,
            position: None,
            lost: Vec::new(),
            has_seen_refill: false,
        };
        let end = Instant::now() + START_PATIENCE;
        loop {
            match driver.join().await {
                Ok(()) => return Ok(driver),
                Err(Fault::Newer) => return Err(StoreError::Newer("records in Redis")),
                Err(fault @ Fault::Refused(_)) => return Err(StoreError::Start(fault.to_string())),
                Err(fault) if Instant::now() >= end => {
                    return Err(StoreError::Away(fault.to_string()));
                }
                Err(_) => sleep(RETRY).await,
            }
        }
    }

    /// Lets the running nodes refill a Redis that has been emptied, lest this one take it for new,
    /// draw other keys, and count SQNs from the start.
    async fn join(&mut self) -> Result<(), Fault> {
        let age_of_log = self.rejoin().await?;
        sleep(REFILL_DELAY.saturating_sub(age_of_log)).await;
        loop {
            sleep(POLL).await;
            self.exchange(&[]).await?;
            if !std::mem::take(&mut self.has_seen_refill) {
                return Ok(());
            }
        }
    }

    pub(super) async fn run(mut self) {
        loop {
            let mut errands = Vec::new();
            let _ = timeout(POLL, self.errands.recv_many(&mut errands, BATCH)).await;
            let Err(mut fault) = self.serve(&mut errands).await else { continue };
            loop {
                self.copy.contact.lock().outage = Some(fault.to_string());
                errands.clear();
                while self.errands.try_recv().is_ok() {}
                let Err(next) = self.rejoin().await else { break };
                fault = next;
                sleep(RETRY).await;
            }
            let mut contact = self.copy.contact.lock();
            (contact.outage, contact.has_rejoined) = (None, true);
        }
    }

    async fn serve(&mut self, errands: &mut Vec<Errand>) -> Result<(), Fault> {
        let writes: Vec<_> = errands.iter().filter_map(|own| own.write.as_ref()).collect();
        let made = self.exchange(&writes).await?;
        report(std::mem::take(errands), made);
        self.put_back().await
    }

    /// Takes in the news, makes `writes`, and says of each whether it was made.
    async fn exchange(&mut self, writes: &[&Write]) -> Result<Vec<bool>, Fault> {
        let ids = loop {
            let mut script = EXCHANGE.key(&self.keys[..3]);
            script.arg(self.position.unwrap_or_default().0).arg(BATCH).arg(LOG_LENGTH);
            for Write { scope, field, value, condition, note } in writes {
                let condition = match condition {
                    Condition::None => String::new(),
                    Condition::Is(revision) => format!("={}", revision.0),
                    Condition::Lost(revision) => format!("<{}", revision.0),
                };
                let value = value.as_deref().unwrap_or_default();
                script.arg(*scope as u8 + 2).arg(field).arg(condition).arg(value).arg(note);
            }
            let (news, ids): (Vec<Logged>, Vec<u64>) = self.link.invoke(&script).await?;
            if self.take_in(news).await? < BATCH {
                break ids;
            }
        };
        for (&write, &id) in writes.iter().zip(&ids) {
            let (Write { scope, field, value, note, condition }, revision) =
                (write.clone(), Revision(id));
            match (condition, id) {
                // A conflict that no news explains.
                (Condition::Is(expected), 0)
                    if self.copy.revision(scope, &field) == expected && expected.0 > 0 =>
                {
                    return Err(Fault::Away("it has lost records; it must not evict keys".into()));
                }
                (_, 0) => continue,
                (Condition::Lost(_), _) => {}
                _ => self.copy.apply(scope, Entry { revision, field, value, note }, true).await,
            }
            if scope == Scope::Shared {
                self.position = Some(revision);
            }
        }
        Ok(ids.iter().map(|&id| id > 0).collect())
    }

    /// Applies entries of the log, and says how many they were.
    async fn take_in(&mut self, news: Vec<Logged>) -> Result<usize, Fault> {
        let count = news.len();
        for (id, parts) in news {
            let [_, field, _, revision, _, value, _, note] =
                parts.try_into().map_err(|_| Fault::Foreign)?;
            let (revision, value) =
                (revision_of(&revision)?, Some(value).filter(|own| !own.is_empty()));
            self.weigh(Scope::Shared, Entry { revision, field, value, note }).await;
            self.position = Some(revision_of(id.as_bytes())?);
            self.has_seen_refill |= self.position != Some(revision);
        }
        Ok(count)
    }

    /// Of what Redis has and what the copy has, the later write holds, unless its table knows better.
    async fn weigh(&mut self, scope: Scope, entry: Entry) {
        match entry.revision.cmp(&self.copy.last_write(scope, &entry.field)) {
            Ordering::Greater => self.copy.apply(scope, entry, false).await,
            Ordering::Less if self.copy.is_outranked(scope, &entry) => {
                self.copy.apply(scope, entry, false).await
            }
            Ordering::Less => self.lost.push((scope, entry.field)),
            Ordering::Equal => {}
        }
    }

    /// Finds the master, takes what it has that is newer than the copy, and gives it what it has lost.
    /// Returns the age of its log.
    async fn rejoin(&mut self) -> Result<Duration, Fault> {
        self.link.open().await?;
        self.lost.clear();
        let mut begin = BEGIN.key(&self.keys[0]);
        begin.key(&self.keys[3..]).arg(FORMAT);
        let (format, now, began, first, last): (u32, u64, u64, Vec<u8>, Vec<u8>) =
            self.link.invoke(&begin).await?;
        if format != FORMAT {
            return Err(Fault::Newer);
        }
        self.copy.contact.lock().joined_at = Revision(now);
        let (first, last) = (revision_of(&first)?, revision_of(&last)?);
        // Without the log since our position, a record that has gone may as well have been removed.
        // But a log that began after our position is that of a Redis which has lost everything.
        let is_blind = self.position.is_none_or(|own| (Revision(began)..first).contains(&own));
        while let Some(Revision(position)) = self.position.filter(|_| !is_blind) {
            let mut range = cmd("XRANGE");
            range.arg(&self.keys[0]).arg(position + 1).arg(last.0).arg("COUNT").arg(BATCH);
            let news = self.link.query(&range).await?;
            if self.take_in(news).await? < BATCH {
                break;
            }
        }
        for field in self.compare(Scope::Shared).await? {
            // This removal is only a guess, so any write outdates it.
            let entry =
                Entry { revision: Revision::default(), field, value: None, note: Vec::new() };
            if is_blind {
                self.copy.apply(Scope::Shared, entry, false).await;
            } else {
                self.lost.push((Scope::Shared, entry.field));
            }
        }
        let absent = self.compare(Scope::Own).await?;
        self.lost.extend(absent.into_iter().map(|field| (Scope::Own, field)));
        self.position = Some(last);
        // It may have been removed during the scan.
        self.exchange(&[]).await?;
        self.put_back().await?;
        Ok(Duration::from_micros(now.saturating_sub(began)))
    }

    /// Weighs each record of Redis. Returns the fields that only the copy has.
    async fn compare(&mut self, scope: Scope) -> Result<HashSet<Field>, Fault> {
        let (mut absent, mut cursor) = (self.copy.fields(scope), 0_u64);
        loop {
            let mut scan = cmd("HSCAN");
            scan.arg(&self.keys[scope as usize + 1]).arg(cursor).arg("COUNT").arg(BATCH);
            let records: Vec<(Field, Vec<u8>)>;
            (cursor, records) = self.link.query(&scan).await?;
            for (field, record) in records {
                let (digits, value) =
                    record.split_at_checked(REVISION_DIGITS).ok_or(Fault::Foreign)?;
                absent.remove(&field);
                let (revision, value) = (revision_of(digits)?, Some(value.into()));
                self.weigh(scope, Entry { revision, field, value, note: Vec::new() }).await;
            }
            if cursor == 0 {
                return Ok(absent);
            }
        }
    }

    async fn put_back(&mut self) -> Result<(), Fault> {
        let mut count = 0;
        while !self.lost.is_empty() {
            let batch = self.lost.split_off(self.lost.len().saturating_sub(BATCH));
            let again = |(scope, field): (Scope, Field)| {
                let (value, revision) =
                    (self.copy.get(scope, &field), self.copy.last_write(scope, &field));
                Write { condition: Condition::Lost(revision), ..Write::new(scope, field, value) }
            };
            let writes: Vec<_> = batch.into_iter().map(again).collect();
            let made = self.exchange(&Vec::from_iter(&writes)).await?;
            count += made.into_iter().filter(|&made| made).count();
        }
        if count > 0 {
            tracing::warn!(count, "Redis had lost records, and this node has put them back");
        }
        Ok(())
    }
}

fn report(errands: Vec<Errand>, made: Vec<bool>) {
    let mut made = made.into_iter();
    for Errand { write, done } in errands {
        let is_done = write.is_none() || made.next() == Some(true);
        let _ = done.send(is_done.then_some(()).ok_or(StoreError::Conflict));
    }
}

fn revision_of(id: &[u8]) -> Result<Revision, Fault> {
    String::from_utf8_lossy(id)
        .trim_end_matches("-0")
        .parse()
        .map(Revision)
        .map_err(|_| Fault::Foreign)
}
