//! The sets of registered UEs, in the store.
//!
//! A record is written again for each message from its UE, so that no request which was served before a
//! restart is taken again after it. What we have sent is not counted as closely: the outbound
//! numbers jump past all that can have been used.

use std::io;
use std::sync::Arc;

use ims_types::{PrivateUserIdentity, Timestamp};
use serde::{Deserialize, Serialize};
use store::{Record, Store, StoreError, Table};

use super::{Challenge, Ports, SaTable, Ue, UeId};
use crate::life::{Held, Sets};
use crate::{End, Mode, Offer, Progress, SaBackend, SaSet, SessionKeys};

/// The jump is this, and one more for every 4 ms since the record was written. So it is further at
/// each restart, also from a backup, without a write for each set.
const JUMP: u32 = 1 << 16;
const MILLISECONDS_A_PACKET: u128 = 4;

#[derive(Deserialize, Serialize)]
pub(super) struct Saved {
    id: UeId,
    user: PrivateUserIdentity,
    saved_at: Timestamp,
    established: SavedSet,
    /// With whether it is still in use.
    old: Option<(SavedSet, bool)>,
}

#[derive(Deserialize, Serialize)]
struct SavedSet {
    local: End,
    remote: End,
    algorithms: String,
    is_tunnel: bool,
    keys: [[u8; 16]; 2],
    expires_at: Timestamp,
    progress: Progress,
}

impl Record for Saved {
    const TABLE: &'static str = "sa sets";
    const VERSION: u8 = 1;
}

impl SaTable {
    /// Installs the sets that `store` has. Those that nothing [holds](Self::hold) by the first
    /// [`Self::expire`] wind down.
    pub async fn open(
        backend: Arc<dyn SaBackend>,
        ports: Ports,
        store: &Arc<dyn Store>,
        now: Timestamp,
    ) -> Result<Self, StoreError> {
        let saved = store.is_durable().then(|| Table::new(store));
        let table = Self { saved, ..Self::new(backend, ports) };
        let (mut lost, mut cause) = (0, None);
        let restore = |saved: Saved| {
            let id = saved.id;
            if let Err(error) = table.restore(saved, now) {
                (lost, cause) = (lost + 1, Some(error));
                table.state.lock().stale.insert(id);
            }
        };
        Table::new(store).scan(restore).await?;
        if let Some(cause) = cause {
            tracing::warn!(count = lost, %cause, "sets of security associations cannot be installed again, so their UEs must register anew");
        }
        Ok(table)
    }

    /// Whether `ue` has a record, which is to be [saved](Self::save) before a request is acted on.
    pub fn is_saved(&self, ue: UeId) -> bool {
        self.state.lock().ues.get(&ue).is_some_and(|own| own.is_saved)
    }

    /// Makes the store agree with the sets that `ue` is registered with.
    pub async fn save(&self, ue: UeId, now: Timestamp) -> Result<(), StoreError> {
        self.write(ue, now, false).await
    }

    /// The same, but the write may wait for the store's next, as with [`Store::stage`].
    pub async fn stage(&self, ue: UeId, now: Timestamp) -> Result<(), StoreError> {
        self.write(ue, now, true).await
    }

    async fn write(&self, ue: UeId, now: Timestamp, may_wait: bool) -> Result<(), StoreError> {
        let (Some(table), key) = (&self.saved, ue.0.to_be_bytes()) else { return Ok(()) };
        let outcome = match self.snapshot(ue, now) {
            Ok(saved) if may_wait => table.stage(&key, saved.as_ref()).await,
            Ok(Some(saved)) => table.put(&key, &saved).await,
            Ok(None) => table.remove(&key).await,
            Err(cause) => Err(StoreError::Unavailable(format!("ESP's counters: {cause}"))),
        };
        self.state.lock().stale.extend(outcome.is_err().then_some(ue));
        outcome
    }

    /// Saves each UE that has lost a set, or whose record could not be written.
    pub async fn save_stale(&self, now: Timestamp) -> Result<(), StoreError> {
        loop {
            let Some(ue) = self.state.lock().stale.pop_first() else { return Ok(()) };
            self.save(ue, now).await?;
        }
    }

    fn snapshot(&self, id: UeId, now: Timestamp) -> io::Result<Option<Saved>> {
        let mut state = self.state.lock();
        let Some(ue) = state.ues.get_mut(&id) else { return Ok(None) };
        let registered = ue.sets.registered();
        ue.is_saved = registered.is_some();
        let Some((established, old)) = registered else { return Ok(None) };
        let save = |Held { set, expires_at }: &Held| {
            Ok::<_, io::Error>(SavedSet {
                local: set.local,
                remote: set.remote,
                algorithms: set.algorithms.to_string(),
                is_tunnel: set.mode == Mode::UdpTunnel,
                keys: set.keys.expose(),
                expires_at: *expires_at,
                progress: self.backend.progress(set)?,
            })
        };
        Ok(Some(Saved {
            id,
            user: ue.user.clone(),
            saved_at: now,
            established: save(established)?,
            old: old.map(|(held, is_in_use)| save(held).map(|set| (set, is_in_use))).transpose()?,
        }))
    }

    fn restore(&self, saved: Saved, now: Timestamp) -> io::Result<()> {
        let Saved { id, user, saved_at, established, old } = saved;
        let since = now.remaining(saved_at).as_millis() / MILLISECONDS_A_PACKET;
        let jump = JUMP.saturating_add(since.try_into().unwrap_or(u32::MAX));
        let established = self.resume(established, &user, jump)?;
        let old =
            old.and_then(|(set, is_in_use)| Some((self.resume(set, &user, jump).ok()?, is_in_use)));
        let (state, sets) = (&mut *self.state.lock(), Sets::of_registered(established, old));
        sets.iter().for_each(|(set, _)| state.index(id, set));
        state.by_user.insert(&user, id);
        let ue = Ue::new(user, Challenge { nonce: 0, offers: 0 }, saved_at);
        state.ues.insert(id, Ue { is_saved: true, ..ue }.into());
        state.unheld.insert(id);
        self.keep(state, id, |own| *own = sets);
        Ok(())
    }

    fn resume(&self, saved: SavedSet, user: &PrivateUserIdentity, jump: u32) -> io::Result<Held> {
        let SavedSet {
            local,
            remote,
            algorithms,
            is_tunnel,
            keys: [ck, ik],
            expires_at,
            mut progress,
        } = saved;
        if local.server_port != self.ports.server
            || !self.ports.clients.contains(&local.client_port)
        {
            return Err(io::Error::other("the protected ports have changed"));
        }
        for number in &mut progress.sent {
            let used_up = || io::Error::other("its sequence numbers are used up");
            *number = number.checked_add(jump).ok_or_else(used_up)?;
        }
        let algorithms = algorithms.try_into().map_err(io::Error::other)?;
        let mode = if is_tunnel { Mode::UdpTunnel } else { Mode::Transport };
        let (offer, keys) = (Offer { algorithms, mode, end: remote }, SessionKeys::new(ck, ik));
        let set = Arc::new(SaSet::new(user.clone(), local, offer, keys));
        self.backend.install_shared(&set, Some(progress)).map(|()| Held { set, expires_at })
    }
}
