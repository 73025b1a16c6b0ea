//! Which line of a file has each identity. It keeps hashes, so a row takes about 50 bytes.

use std::hash::{BuildHasher, Hash, RandomState};

use foldhash::HashMap;
use ims_types::{PrivateUserIdentity, PublicUserIdentity};

use super::Layout;
use crate::Subscriber;
use crate::directory::MAX_SHARERS;

/// 64 bits, in halves that need no padding beside a line's number.
type Key = [u32; 2];

pub(crate) struct Claims {
    lines: HashMap<Key, u32>,
    /// How many have each identity that may be shared.
    sharers: HashMap<Key, usize>,
    hasher: RandomState,
    /// In a log, a later row of a SIM replaces the earlier one.
    is_log: bool,
}

impl Claims {
    pub(crate) fn of(layout: Layout) -> Self {
        let (lines, sharers, hasher) = Default::default();
        Self { lines, sharers, hasher, is_log: layout == Layout::PySimLog }
    }

    /// Adds the subscriber of `line`, and says whether it replaces that of an earlier one.
    pub(crate) fn add(
        &mut self,
        subscriber: &Subscriber,
        line: usize,
        notes: &mut Vec<&str>,
    ) -> Result<bool, String> {
        let private = subscriber.private_identity();
        let earlier = self.line_of(private);
        match earlier {
            Some(_) if self.is_log => {
                notes.push("a card was programmed more than once, and its last row counts")
            }
            Some(first) => {
                return Err(format!("{private} is already on line {first}; remove one of the two"));
            }
            None => drop(self.lines.insert(self.key((true, private)), line as u32)),
        }
        if let Some((identity, first)) = self.join(subscriber).filter(|own| Some(own.1) != earlier)
        {
            return Err(format!(
                "{identity} is already on line {first}; remove one of the two, or list it under shared in up to {MAX_SHARERS} rows"
            ));
        }
        for identity in telling(subscriber) {
            let key = self.key((false, identity));
            if *self.lines.entry(key).or_insert(line as u32) == line as u32
                && subscriber.shares(identity)
            {
                self.sharers.insert(key, 1);
            }
        }
        Ok(earlier.is_some())
    }

    pub(crate) fn line_of(&self, private: &PrivateUserIdentity) -> Option<usize> {
        self.lines.get(&self.key((true, private))).map(|&line| line as usize)
    }

    /// Counts `subscriber` among the sharers of its identities. Returns one that it may not have with
    /// those who have it already, and the first line of that.
    pub(crate) fn join<'a>(
        &mut self,
        subscriber: &'a Subscriber,
    ) -> Option<(&'a PublicUserIdentity, usize)> {
        telling(subscriber).find_map(|identity| {
            let key = self.key((false, identity));
            let line = *self.lines.get(&key)?;
            let sharers = self
                .sharers
                .get_mut(&key)
                .filter(|count| subscriber.shares(identity) && **count < MAX_SHARERS);
            sharers.map(|count| *count += 1).is_none().then_some((identity, line as usize))
        })
    }

    fn key(&self, identity: impl Hash) -> Key {
        let hash = self.hasher.hash_one(identity);
        [hash as u32, (hash >> 32) as u32]
    }
}

/// A tel URI always comes with the SIP URI of its number, which then speaks for both.
fn telling(subscriber: &Subscriber) -> impl Iterator<Item = &PublicUserIdentity> {
    subscriber.public_identities().filter(|identity| !identity.is_tel())
}
