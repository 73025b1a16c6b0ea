//! Tables in memory that are told the time.

use std::collections::BTreeSet;
use std::hash::Hash;

use ims_types::Timestamp;
use parking_lot::Mutex;

use crate::Map;

/// Keys in the order in which they fall due. Its owner remembers each key's time.
pub struct Agenda<K>(Mutex<BTreeSet<(Timestamp, K)>>);

impl<K> Default for Agenda<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

/// For many keys it is far quicker than one at a time.
impl<K: Ord> FromIterator<(Timestamp, K)> for Agenda<K> {
    fn from_iter<T: IntoIterator<Item = (Timestamp, K)>>(entries: T) -> Self {
        Self(Mutex::new(entries.into_iter().collect()))
    }
}

impl<K: Clone + Ord> Agenda<K> {
    /// Moves `key` from one time to another. `None` is off the agenda.
    pub fn reschedule(&self, key: &K, from: Option<Timestamp>, to: Option<Timestamp>) {
        let mut entries = self.0.lock();
        if let Some(from) = from {
            entries.remove(&(from, key.clone()));
        }
        entries.extend(to.map(|to| (to, key.clone())));
    }

    /// Adds keys. For many it is far quicker than one at a time.
    pub fn add_all(&self, entries: Vec<(Timestamp, K)>) {
        self.0.lock().append(&mut entries.into_iter().collect());
    }

    /// Takes the key that is due soonest, if it is due by `now`.
    pub fn pop_due(&self, now: Timestamp) -> Option<K> {
        let mut entries = self.0.lock();
        entries.first().filter(|(due, _)| *due <= now)?;
        entries.pop_first().map(|(_, key)| key)
    }

    /// How many keys are on it.
    pub fn count(&self) -> usize {
        self.0.lock().len()
    }
}

/// A map of bounded size whose entries expire. When it is full, the entry that would expire
/// soonest makes room, so a flood shortens the life of entries and cannot shut anyone out.
pub struct Expiring<K, V> {
    entries: Map<K, (Timestamp, V)>,
    agenda: Agenda<K>,
    capacity: usize,
}

impl<K: Clone + Hash + Ord, V> Expiring<K, V> {
    /// An empty map that holds at most `capacity` entries.
    pub fn new(capacity: usize) -> Self {
        Self { entries: Map::default(), agenda: Agenda::default(), capacity }
    }

    /// Adds or replaces an entry.
    pub fn insert(&self, key: K, value: V, expires_at: Timestamp) {
        let former = self.entries.insert(key.clone(), (expires_at, value));
        self.agenda.reschedule(&key, former.map(|(time, _)| time), Some(expires_at));
        if self.count() > self.capacity {
            self.agenda
                .pop_due(Timestamp::default() + std::time::Duration::MAX)
                .map(|key| self.entries.remove(&key));
        }
    }

    /// Lets `visit` read or change the entry of `key`, unless it has expired.
    pub fn with<T>(&self, key: &K, now: Timestamp, visit: impl FnOnce(&mut V) -> T) -> Option<T> {
        let mut entry = self.entries.get_mut(key)?;
        (entry.0 > now).then(|| visit(&mut entry.1))
    }

    /// Removes the entry of `key`, and returns it unless it has expired.
    pub fn take(&self, key: &K, now: Timestamp) -> Option<V> {
        let (_, (expires_at, value)) = self.entries.remove(key)?;
        self.agenda.reschedule(key, Some(expires_at), None);
        (expires_at > now).then_some(value)
    }

    /// Removes the entries that `is_void` picks. It looks at every entry.
    pub fn remove_where(&self, is_void: impl Fn(&V) -> bool) {
        self.entries.retain(|key, (expires_at, value)| {
            let is_void = is_void(value);
            if is_void {
                self.agenda.reschedule(key, Some(*expires_at), None);
            }
            !is_void
        });
    }

    /// Removes what has expired, and hands it to `visit`.
    pub fn sweep(&self, now: Timestamp, mut visit: impl FnMut(V)) {
        while let Some(key) = self.agenda.pop_due(now) {
            if let Some((_, (_, value))) = self.entries.remove_if(&key, |_, entry| entry.0 <= now) {
                visit(value);
            }
        }
    }

    /// How many entries it holds, expired ones that are not yet swept included.
    pub fn count(&self) -> usize {
        self.agenda.count()
    }
}
