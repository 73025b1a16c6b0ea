//! The calls that pass through a role, as far as it takes to check, record and release them
//! (TS 24.229 §5.2.8, §5.4.5).

mod call;
mod durable;
mod leg;
mod media;
mod passage;
mod release;
mod saved;
mod session_timer;
mod setup;
mod table;
mod token;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use charging::{CallRecord, Cause, Charging, Moment};
use ims_types::Timestamp;
use parking_lot::{Mutex, MutexGuard};
use store::{Agenda, Map};

pub(crate) use self::call::Near;
use self::call::{Call, Stage};
pub use self::leg::CallKey;
pub(crate) use self::leg::{Leg, Side};
pub(crate) use self::passage::Passage;
pub(crate) use self::setup::{Opening, record_of};
use self::table::Table;
pub(crate) use self::token::Token;
use crate::seal::Seal;
use crate::settings::{MediaPolicy, RoleKind};

/// So many that two workers seldom want the same.
const TABLES: usize = 32;
/// Past it, a new call gets 503.
const BUDGET: usize = 512 << 20;
/// A call in which nothing is sent for this long is forgotten.
const LONGEST_SILENCE: Duration = Duration::from_secs(24 * 3600);

/// How long a released call is remembered, so that what crosses the release is stopped.
const AFTERMATH: Duration = Duration::from_secs(40);
/// RFC 3261 §8.1.1.5 allows one more, which the network's BYE may need.
const HIGHEST_CSEQ: u32 = (1 << 31) - 2;

pub(crate) struct Calls {
    role: RoleKind,
    /// Tells the legs that are in the table, or have ended, from those before a restart.
    run: u32,
    rules: Rules,
    /// Those of one device are in one table.
    tables: [Mutex<Table>; TABLES],
    /// About how many bytes they hold.
    size: AtomicUsize,
    agenda: Agenda<CallKey>,
    /// How many callers' legs each INVITE under way has, so that its callee's makes no second record.
    recorded: Map<Seal, usize>,
    /// `None` if the store ends with the run.
    journal: Option<Arc<durable::Journal>>,
}

/// What the operator asks of calls.
#[derive(Default)]
pub(crate) struct Rules {
    /// The session interval to ask for, unless it is 0.
    pub(crate) session_expires: u32,
    /// After so many seconds without a request the parties are probed, unless they are 0.
    pub(crate) probe_after: u32,
    pub(crate) media: Option<MediaPolicy>,
    pub(crate) charging: Option<Arc<dyn Charging>>,
}

impl Calls {
    /// Whether a call is under way, or the store has not heard of the end of one.
    pub(crate) fn is_busy(&self) -> bool {
        self.journal.as_ref().is_some_and(|journal| journal.is_behind())
            || self.tables().any(|table| table.iter().any(|(_, call)| call.record.is_some()))
    }

    /// Up to `limit` of the calls that have not ended, in the order of their ids.
    pub(crate) fn list(&self, after: Option<CallKey>, limit: usize) -> Vec<(CallKey, CallRecord)> {
        let mut found = Vec::new();
        // The tables are in that order too.
        for table in self.tables() {
            if found.len() == limit {
                break;
            }
            let following = table.iter().filter(|(id, _)| Some(*id) > after);
            let mut records = Vec::from_iter(
                following.filter_map(|(id, call)| Some((id, call.record.as_deref()?))),
            );
            records.sort_unstable_by_key(|(id, _)| *id);
            records.truncate(limit - found.len());
            found.extend(records.into_iter().map(|(id, record)| (id, record.clone())));
        }
        found
    }

    /// How many have not ended.
    pub(crate) fn count(&self) -> usize {
        self.tables()
            .map(|table| table.iter().filter(|(_, call)| call.record.is_some()).count())
            .sum()
    }

    /// How many answered dialogs a call has, unless it has ended.
    pub(crate) fn dialogs(&self, id: CallKey) -> Option<usize> {
        self.table_of(id)
            .get(&id)
            .filter(|call| !call.has_ended())
            .map(|call| call.to_callees.len())
    }

    /// Tells those who take notes what has happened to a call.
    fn report(&self, call: &mut Call, moment: Moment<'_>, now: Timestamp) {
        if let (Some(record), Some(charging)) = (&mut call.record, &self.rules.charging) {
            charging.note(record, moment, now);
            record.context.reports += 1;
        }
    }

    /// Who takes notes of requests that are no calls.
    pub(crate) fn note_taker(&self) -> Option<&dyn Charging> {
        self.rules.charging.as_deref().filter(|own| own.takes_notes())
    }

    pub(crate) fn footprint(&self) -> usize {
        let calls: usize = self.tables().map(|table| table.iter().count()).sum();
        let journal = self.journal.as_ref().map_or(0, |journal| journal.footprint());
        calls
            + self.size.load(Ordering::Relaxed)
            + self.agenda.count()
            + self.recorded.len()
            + journal
    }

    fn table_of(&self, id: CallKey) -> MutexGuard<'_, Table> {
        self.table_of_owner(id.leg.owner)
    }

    /// An owner is a keyed hash or a random number, so its first bits spread the calls evenly.
    fn table_of_owner(&self, owner: u64) -> MutexGuard<'_, Table> {
        self.tables[(owner >> (u64::BITS - TABLES.ilog2())) as usize].lock()
    }

    fn tables(&self) -> impl Iterator<Item = MutexGuard<'_, Table>> {
        self.tables.iter().map(Mutex::lock)
    }

    fn visit(&self, mut visit: impl FnMut(CallKey, &mut Call)) {
        for mut table in self.tables() {
            for id in table.keys() {
                table.get_mut(&id).into_iter().for_each(|call| visit(id, call));
            }
        }
    }

    fn add(&self, table: &mut Table, id: CallKey, call: Box<Call>) {
        self.size.fetch_add(call.size, Ordering::Relaxed);
        table.insert(id, call);
    }

    /// How long a call may be silent before its parties are asked whether they are still there.
    /// One leg of it does that.
    fn probe_interval(&self, call: &Call) -> Option<Duration> {
        let seconds = self.rules.probe_after;
        (seconds > 0 && call.record.is_some()).then(|| Duration::from_secs(seconds.into()))
    }

    /// Notes a sign of life, and all that has changed with it.
    fn hear(&self, id: CallKey, call: &mut Call, now: Timestamp) {
        self.save(id, call);
        if !call.has_ended() {
            let silent_at = now + self.probe_interval(call).unwrap_or(LONGEST_SILENCE);
            // The leg that ends a session which has expired needs the others for its BYEs.
            let waits =
                |cause| cause == Cause::SessionExpired && self.probe_interval(call).is_none();
            let end =
                call.deadline.map(|(at, cause)| if waits(cause) { at + AFTERMATH } else { at });
            self.postpone(id, call, end.map_or(silent_at, |at| at.min(silent_at)));
        }
    }

    fn postpone(&self, id: CallKey, call: &mut Call, due: Timestamp) {
        self.agenda.reschedule(&id, call.due.replace(due), Some(due));
    }

    fn remove(&self, table: &mut Table, id: CallKey) {
        if let Some(mut call) = table.remove(&id) {
            call.stage = Stage::Over;
            self.save(id, &mut call);
            self.size.fetch_sub(call.size, Ordering::Relaxed);
            self.agenda.reschedule(&id, call.due, None);
        }
    }
}
