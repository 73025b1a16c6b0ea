//! A new configuration for a core that is running.

use std::collections::BTreeMap;

use crate::{Config, Core, Profiles};

/// The keys that a reload puts into force.
const LIVE_KEYS: [&str; 25] = [
    "trusted",
    "p-cscf.home",
    "p-cscf.exit",
    "p-cscf.exit_is_optional",
    "p-cscf.e_cscfs",
    "i-cscf.s_cscfs",
    "s-cscf.home",
    "s-cscf.exit",
    "s-cscf.application_servers",
    "s-cscf.shared_criteria",
    "e-cscf.psap",
    "e-cscf.lrf",
    "e-cscf.exit",
    "ibcf.peer",
    "ibcf.peers_only",
    "ibcf.probe_interval",
    "ibcf.enum",
    "ibcf.home",
    "ibcf.e_cscfs",
    "hss.subscribers",
    "hss.profile",
    "hss.profiles",
    "hss.avoid_zero_byte_res",
    "hss.ccf",
    "hss.ecf",
];
/// The other keys mean nothing without these.
const FOUNDING_KEYS: [&str; 3] = ["domain", "roles", "store.url"];

/// What a core keeps of its configuration, in order to take another.
pub(crate) struct Running {
    /// A hash of the value that each key had at the start.
    pub(crate) keys: BTreeMap<String, u64>,
    pub(crate) profiles: Profiles,
}

/// What a reload has done.
#[derive(Debug)]
#[non_exhaustive]
pub struct Reloaded {
    /// How many subscribers have been replaced or removed.
    pub changed_subscribers: usize,
    /// The keys that differ from the start, and that take a restart.
    pub pending_keys: Vec<String>,
}

/// Why a configuration is not in force.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReloadError {
    /// Nothing has changed.
    #[error("`{0}` has changed, which takes a restart")]
    Founding(String),
    /// The routes and profiles are as they were. Some subscribers may be the new ones already.
    #[error(transparent)]
    Store(#[from] store::StoreError),
}

impl Core {
    /// Puts the routes, peers, profiles and subscribers of `config` into force. Registrations and
    /// calls go on, unless their subscriber has gone.
    pub async fn reload(&self, mut config: Config) -> Result<Reloaded, ReloadError> {
        let mut running = self.running.lock().await;
        let (old, new) = (&running.keys, &config.keys);
        let mut pending_keys: Vec<_> = (old.keys().chain(new.keys()))
            .filter(|key| old.get(*key) != new.get(*key) && !LIVE_KEYS.contains(&key.as_str()))
            .cloned()
            .collect();
        pending_keys.sort();
        pending_keys.dedup();
        if let Some(key) = pending_keys.iter().find(|key| FOUNDING_KEYS.contains(&key.as_str())) {
            return Err(ReloadError::Founding(key.clone()));
        }

        let handovers = config.profiles.succeed(&running.profiles);
        config.profiles.provide(&mut config.hss);
        let formers = self.hss().reload(config.subscribers, config.hss).await?;
        handovers.iter().for_each(|(place, new)| place.swap(new));
        self.node().reroute(&config.settings, config.profiles.sets());
        running.profiles = config.profiles;

        let changed_subscribers = formers.len();
        for hss::Former { subscriber, server, .. } in formers {
            // One that fails is tried again until it works.
            let _ = self.follow(Some(subscriber), server).await;
            tokio::task::coop::consume_budget().await;
        }
        Ok(Reloaded { changed_subscribers, pending_keys })
    }
}
