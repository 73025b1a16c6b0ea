//! A node's copy of what it has in Redis.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::{Follower, News, Revision};
use crate::{StoreError, Visitor};

/// How many removals are remembered, in case a failover loses them.
const MAX_REMOVALS: usize = 50_000;

pub(crate) type Listener = dyn Follower<Vec<u8>>;
/// A table's name, a slash, and a key.
pub(super) type Field = Vec<u8>;
type Value = Box<[u8]>;

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Scope {
    Shared,
    /// No other node reads it, so its changes are not in the log.
    Own,
}

#[derive(Default)]
pub(super) struct Copy {
    scopes: [RwLock<Records>; 2],
    followers: Mutex<HashMap<&'static [u8], Arc<Listener>>>,
    pub(super) contact: Mutex<Contact>,
}

/// How the node stands with Redis.
#[derive(Default)]
pub(super) struct Contact {
    /// Why Redis is away, while it is.
    pub(super) outage: Option<String>,
    /// The time, as a revision, at which the node has last connected.
    pub(super) joined_at: Revision,
    pub(super) has_rejoined: bool,
}

#[derive(Default)]
struct Records {
    /// The last write of each field. A removal has no value.
    last: BTreeMap<Field, (Revision, Option<Value>)>,
    removals: VecDeque<(Field, Revision)>,
}

/// One write, as Redis has taken it.
pub(super) struct Entry {
    pub(super) revision: Revision,
    pub(super) field: Field,
    pub(super) value: Option<Vec<u8>>,
    pub(super) note: Vec<u8>,
}

impl Copy {
    pub(super) fn get(&self, scope: Scope, field: &[u8]) -> Option<Vec<u8>> {
        self.of(scope).read().last.get(field)?.1.as_deref().map(Into::into)
    }

    /// That of the record, if there is one.
    pub(super) fn revision(&self, scope: Scope, field: &[u8]) -> Revision {
        let records = self.of(scope).read();
        records.last.get(field).filter(|own| own.1.is_some()).map(|own| own.0).unwrap_or_default()
    }

    /// That of the last write, be it a removal.
    pub(super) fn last_write(&self, scope: Scope, field: &[u8]) -> Revision {
        self.of(scope).read().last.get(field).map(|own| own.0).unwrap_or_default()
    }

    pub(super) fn scan(
        &self,
        scope: Scope,
        prefix: &[u8],
        visit: &mut Visitor<'_>,
    ) -> Result<(), StoreError> {
        let records = self.of(scope).read();
        let following = records.last.range(prefix.to_vec()..);
        let table = following.take_while(|(field, _)| field.starts_with(prefix));
        table.filter_map(|(_, (_, value))| value.as_deref()).try_for_each(visit)
    }

    /// Those that have a record.
    pub(super) fn fields(&self, scope: Scope) -> HashSet<Field> {
        let records = self.of(scope).read();
        records.last.iter().filter(|(_, own)| own.1.is_some()).map(|own| own.0.clone()).collect()
    }

    pub(super) fn follow(&self, table: &'static str, follower: Box<Listener>) {
        self.followers.lock().insert(table.as_bytes(), follower.into());
    }

    /// Whether `older` is to hold, although the copy has a later write.
    pub(super) fn is_outranked(&self, scope: Scope, older: &Entry) -> bool {
        let follower = self.follower(scope, parts_of(&older.field).0);
        (follower.zip(older.value.as_ref()).zip(self.get(scope, &older.field)))
            .is_some_and(|((follower, older), later)| follower.prefers(older, &later))
    }

    /// The follower goes first. So whoever reads a revision and then the follower's memory may get a
    /// conflict that was not needed, but cannot overwrite what they have not seen.
    pub(super) async fn apply(&self, scope: Scope, entry: Entry, is_own: bool) {
        let Entry { revision, field, value, note } = entry;
        let (table, key) = parts_of(&field);
        if let Some(follower) = self.follower(scope, table) {
            follower.follow(News { key, record: value.clone(), note: &note, is_own }).await;
        }
        let Records { last, removals } = &mut *self.of(scope).write();
        removals.extend(value.is_none().then(|| (field.clone(), revision)));
        last.insert(field, (revision, value.map(Into::into)));
        if removals.len() > MAX_REMOVALS
            && let Some((field, removed_at)) = removals.pop_front()
            && last.get(&field).is_some_and(|own| own.0 == removed_at)
        {
            last.remove(&field);
        }
    }

    fn follower(&self, scope: Scope, table: &[u8]) -> Option<Arc<Listener>> {
        self.followers.lock().get(table).filter(|_| scope == Scope::Shared).cloned()
    }

    fn of(&self, scope: Scope) -> &RwLock<Records> {
        &self.scopes[scope as usize]
    }
}

/// The table's name and the key.
fn parts_of(field: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = field.splitn(2, |&byte| byte == b'/');
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}
