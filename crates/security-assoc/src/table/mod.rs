//! The P-CSCF's SA table (TS 33.203 §7.1): the sets of all UEs, kept in step with a back end.

mod durable;
mod setup;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use ims_types::{PrivateUserIdentity, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sip_core::Flow;
use smallvec::SmallVec;
use store::Index;

pub use self::setup::{Draft, SetupError};
use crate::life::{Ended, Sets};
use crate::{SaBackend, SaSet, Spi, Stage};

/// The sets of all UEs. It is told the time.
pub struct SaTable {
    backend: Arc<dyn SaBackend>,
    ports: Ports,
    state: Mutex<State>,
    saved: Option<store::Table<durable::Saved>>,
}

/// The protected ports of a P-CSCF, which all UEs share.
#[derive(Clone, Debug)]
pub struct Ports {
    /// Where it receives.
    pub server: u16,
    /// From where it sends. Each set of one UE has another.
    pub clients: Vec<u16>,
}

/// Names one UE at one address, over all its sets.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct UeId(pub u64);

/// Names one set.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct SetId {
    /// Whose it is.
    pub ue: UeId,
    spi: Spi,
}

/// A set as it stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Found {
    /// Its name.
    pub id: SetId,
    /// The set.
    pub set: Arc<SaSet>,
    /// Where it is in its life.
    pub stage: Stage,
}

/// Hashes by which the answer to a challenge is checked.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Challenge {
    /// Of its nonce.
    pub nonce: u64,
    /// Of the Security-Client of the REGISTER that it answered.
    pub offers: u64,
}

#[derive(Default)]
struct State {
    ues: HashMap<UeId, Box<Ue>>,
    /// By our port and the UE's.
    by_ports: Index<UeId>,
    by_user: Index<UeId>,
    spis: HashSet<Spi>,
    deadlines: BTreeSet<(Timestamp, UeId)>,
    temporaries: BTreeSet<(Timestamp, UeId)>,
    /// Those who may have lost their last registration since [`SaTable::expire`] last ran.
    unheld: BTreeSet<UeId>,
    /// Those whose record in the store is out of date.
    stale: BTreeSet<UeId>,
}

struct Ue {
    user: PrivateUserIdentity,
    sets: Sets,
    challenge: Challenge,
    challenged_at: Timestamp,
    /// The registrations that use its sets.
    holders: SmallVec<[u64; 1]>,
    /// Whether it has a record in the store.
    is_saved: bool,
}

impl Ue {
    fn new(user: PrivateUserIdentity, challenge: Challenge, challenged_at: Timestamp) -> Self {
        let (sets, holders) = Default::default();
        Self { user, sets, challenge, challenged_at, holders, is_saved: false }
    }
}

impl Ports {
    /// Each of them.
    pub fn iter(&self) -> impl Iterator<Item = u16> {
        std::iter::once(self.server).chain(self.clients.iter().copied())
    }
}

impl SaTable {
    /// An empty table, which stores nothing.
    pub fn new(backend: Arc<dyn SaBackend>, ports: Ports) -> Self {
        Self { backend, ports, state: Mutex::default(), saved: None }
    }

    /// What carries the traffic of the protected ports.
    pub fn backend(&self) -> &dyn SaBackend {
        &*self.backend
    }

    /// The set that protects `flow`.
    pub fn find(&self, flow: Flow) -> Option<Found> {
        let state = self.state.lock();
        state.get(state.holder(flow.local, flow.remote)?)
    }

    /// The set `id`, while it lives.
    pub fn get(&self, id: SetId) -> Option<Found> {
        self.state.lock().get(id)
    }

    /// The set for a new request to `ue`.
    pub fn in_use(&self, ue: UeId, now: Timestamp) -> Option<Found> {
        let state = self.state.lock();
        state.get(SetId { ue, spi: state.ues.get(&ue)?.sets.in_use(now)?.spi() })
    }

    /// The challenge that the temporary set of `ue` is for.
    pub fn challenge(&self, ue: UeId) -> Option<Challenge> {
        let state = self.state.lock();
        state.ues.get(&ue).filter(|own| own.sets.temporary().is_some()).map(|own| own.challenge)
    }

    /// A message has come on the set `id`.
    pub fn hear(&self, id: SetId, now: Timestamp) {
        let mut state = self.state.lock();
        if state
            .ues
            .get(&id.ue)
            .is_some_and(|own| own.sets.iter().any(|(_, stage)| stage == Stage::Old))
        {
            self.keep(&mut state, id.ue, |sets| sets.hear(id.spi, now));
        }
    }

    /// A REGISTER that came on the set `id` has had a 200, and the UE needs a set `until` then.
    pub fn accept(&self, id: SetId, until: Timestamp) {
        let mut state = self.state.lock();
        self.change(&mut state, id.ue, |sets| sets.accept(id.spi, until));
        state.unheld.insert(id.ue);
    }

    /// The authentication of `ue` has failed, so its temporary set goes.
    pub fn fail(&self, ue: UeId, now: Timestamp) {
        self.keep(&mut self.state.lock(), ue, |sets| sets.fail(now));
    }

    /// Says whether the registration named `holder` uses the sets of `ue`. Sets that none uses
    /// last for one more transaction.
    pub fn hold(&self, ue: UeId, holder: u64, is_held: bool) {
        let state = &mut *self.state.lock();
        let Some(holders) = state.ues.get_mut(&ue).map(|own| &mut own.holders) else { return };
        holders.retain(|other| *other != holder);
        holders.extend(is_held.then_some(holder));
        if holders.is_empty() {
            state.unheld.insert(ue);
        }
    }

    /// Whether any registration uses the sets of `ue`.
    pub fn is_held(&self, ue: UeId) -> bool {
        self.state.lock().ues.get(&ue).is_some_and(|own| !own.holders.is_empty())
    }

    /// Removes the sets whose time is up.
    pub fn expire(&self, now: Timestamp) {
        let state = &mut *self.state.lock();
        while let Some(ue) = state.unheld.pop_first() {
            if state.ues.get(&ue).is_some_and(|own| own.holders.is_empty()) {
                self.keep(state, ue, |sets| sets.wind_down(now));
            }
        }
        while let Some(&(_, ue)) = state.deadlines.first().filter(|(due, _)| *due <= now) {
            self.change(state, ue, |sets| sets.expire(now));
        }
    }

    /// How many entries it holds.
    pub fn footprint(&self) -> usize {
        let State { ues, by_ports, by_user, spis, deadlines, temporaries, unheld, stale } =
            &*self.state.lock();
        ues.len()
            + by_ports.count()
            + by_user.count()
            + spis.len()
            + deadlines.len()
            + temporaries.len()
            + unheld.len()
            + stale.len()
    }

    fn keep(&self, state: &mut State, ue: UeId, change: impl FnOnce(&mut Sets)) {
        self.change(state, ue, |sets| {
            change(sets);
            Ended::new()
        });
    }

    /// The one way in which sets change, so that the indexes and the back end follow.
    fn change(&self, state: &mut State, id: UeId, change: impl FnOnce(&mut Sets) -> Ended) {
        let Some(ue) = state.ues.get_mut(&id) else { return };
        let times =
            |sets: &Sets| [sets.deadline(), sets.temporary().map(|(_, expires_at, _)| expires_at)];
        let before = times(&ue.sets);
        for set in change(&mut ue.sets) {
            self.backend.remove(&set);
            state.stale.extend(ue.is_saved.then_some(id));
            for pair in set.pairs() {
                state.by_ports.remove((pair.local, pair.remote), |own| *own == id);
                state.spis.remove(&pair.inbound);
            }
        }
        let after = times(&ue.sets);
        for (i, agenda) in [&mut state.deadlines, &mut state.temporaries].into_iter().enumerate() {
            before[i].map(|due| agenda.remove(&(due, id)));
            agenda.extend(after[i].map(|due| (due, id)));
        }
        if ue.sets.deadline().is_none() {
            state.forget(id);
        }
    }
}

impl State {
    fn get(&self, id: SetId) -> Option<Found> {
        let (set, stage) = self.ues.get(&id.ue)?.sets.get(id.spi)?;
        Some(Found { id, set: set.clone(), stage })
    }

    /// The set that has these two ports.
    fn holder(&self, local: SocketAddr, remote: SocketAddr) -> Option<SetId> {
        let has_them =
            |set: &SaSet| set.pairs().iter().any(|own| (own.local, own.remote) == (local, remote));
        self.by_ports.get((local, remote), |_| true).find_map(|&ue| {
            let (set, _) = self.ues.get(&ue)?.sets.iter().find(|(set, _)| has_them(set))?;
            Some(SetId { ue, spi: set.spi() })
        })
    }

    fn of_user<'a>(&'a self, user: &'a PrivateUserIdentity) -> impl Iterator<Item = UeId> + 'a {
        self.by_user.get(user, move |ue| self.ues[ue].user == *user).copied()
    }

    fn index(&mut self, ue: UeId, set: &SaSet) {
        for pair in set.pairs() {
            self.by_ports.insert((pair.local, pair.remote), ue);
            self.spis.insert(pair.inbound);
        }
    }

    fn forget(&mut self, id: UeId) {
        if let Some(ue) = self.ues.remove(&id) {
            self.by_user.remove(&ue.user, |own| *own == id);
        }
    }
}
