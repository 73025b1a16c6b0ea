//! The timers of transactions. None is ever taken back: whoever gets its key sees whether it still counts.

use std::collections::BTreeMap;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::clock::Clock;

/// A busy node has thousands on one tick, and its messages are not to wait for them all.
const KEYS_A_TURN: usize = 128;

pub(super) struct Wheel<K> {
    /// The keys to look at on each tick.
    ticks: Mutex<BTreeMap<Instant, Vec<K>>>,
    has_sooner_tick: Notify,
}

impl<K> Default for Wheel<K> {
    fn default() -> Self {
        Self { ticks: Mutex::default(), has_sooner_tick: Notify::new() }
    }
}

impl<K> Wheel<K> {
    pub(super) fn add(&self, key: K, tick: Instant) {
        let mut ticks = self.ticks.lock();
        if let Some(mut last) = ticks.last_entry().filter(|last| *last.key() == tick) {
            return last.get_mut().push(key);
        }
        if ticks.first_key_value().is_none_or(|(first, _)| tick < *first) {
            self.has_sooner_tick.notify_one();
        }
        ticks.entry(tick).or_default().push(key);
    }

    /// How many ticks have keys.
    pub(super) fn count(&self) -> usize {
        self.ticks.lock().len()
    }

    /// Gives each key to `fire` on its tick, and never returns.
    pub(super) async fn turn(&self, clock: Clock, fire: impl Fn(K)) {
        loop {
            while let Some(keys) = self.take_due(clock.instant()) {
                let mut keys = keys.into_iter();
                while keys.len() > 0 {
                    let some = keys.by_ref().take(KEYS_A_TURN);
                    Clock::at_once(|| some.for_each(|key| _ = sip_net::contained(|| fire(key))));
                    if keys.len() > 0 {
                        tokio::task::yield_now().await;
                    }
                }
            }
            let next = self.ticks.lock().keys().next().copied();
            let sooner = self.has_sooner_tick.notified();
            match next {
                Some(tick) => drop(tokio::time::timeout_at(tick.into(), sooner).await),
                None => sooner.await,
            }
        }
    }

    fn take_due(&self, now: Instant) -> Option<Vec<K>> {
        let mut ticks = self.ticks.lock();
        ticks.first_entry().filter(|first| *first.key() <= now).map(|first| first.remove())
    }
}
