//! What has lately become of each user's registrations, calls and messages, in bounded memory.
//!
//! Entries lie on shelves, by their user and source. A full shelf loses the oldest entry of its
//! commonest kind. So a phone that keeps retrying, a flood of unknown users and a busy hour of
//! successes each push out only their like.

mod attempt;
mod entry;
mod names;

use std::hash::{BuildHasher, Hash, RandomState};
use std::net::IpAddr;
use std::sync::LazyLock;

use ims_types::{Rejection, Timestamp, Trouble};
use memchr::memmem::Finder;
use parking_lot::Mutex;
use sip_core::header::{AUTHORIZATION, Headers};
use sip_core::{Discard, DiscardKind, Flow, Method, Request};

pub use self::attempt::{Attempt, AttemptKind, AttemptOutcome};
pub(crate) use self::entry::{Entry, Progress};
pub use self::names::Names;
use crate::settings::RoleKind;

const SHELVES: usize = 2048;
const SHELF_SIZE: usize = 16;

pub(crate) struct History {
    shelves: Box<[Mutex<Shelf>]>,
    hasher: RandomState,
}

#[derive(Default)]
struct Shelf {
    /// In no order.
    entries: Vec<Entry>,
    /// The class and the serial of each, so that choosing among them takes no look at them all.
    labels: [(u8, u32); SHELF_SIZE],
    /// How many tickets it has given out.
    serial: u32,
}

/// Finds an entry again, unless it has been pushed out.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    shelf: u16,
    place: u8,
    serial: u32,
}

impl Default for History {
    fn default() -> Self {
        Self {
            shelves: (0..SHELVES).map(|_| Mutex::default()).collect(),
            hasher: RandomState::new(),
        }
    }
}

impl History {
    /// Begins the entry of a request that has come, if it is of a kind that gets one.
    pub(crate) fn open(&self, request: &Request, source: Flow, now: Timestamp) -> Option<Ticket> {
        let kind = AttemptKind::of(&request.method, &request.headers)?;
        Some(self.begin(kind, &request.headers, request.uri.as_uri().as_str(), source, now))
    }

    pub(crate) fn update(&self, ticket: Ticket, change: impl FnOnce(&mut Entry)) {
        let mut shelf = self.shelves[usize::from(ticket.shelf)].lock();
        let (Shelf { entries, labels, .. }, place) = (&mut *shelf, usize::from(ticket.place));
        if let Some(entry) = entries.get_mut(place).filter(|_| labels[place].1 == ticket.serial) {
            change(entry);
            labels[place].0 = entry.class();
        }
    }

    /// A request that no role has seen. Of a malformed one only some `headers` may be left.
    pub(crate) fn refused(
        &self,
        (method, headers): (&Method, &Headers),
        rejection: &Rejection,
        (role, source): (RoleKind, Flow),
        now: Timestamp,
    ) {
        if let Some(kind) = AttemptKind::of(method, headers) {
            let target = headers.to().map_or("", |to| to.uri.as_str());
            self.update(self.begin(kind, headers, target, source, now), |entry| {
                entry.blame(Some(role), rejection);
                entry.end(rejection.status(), headers);
            });
        }
    }

    /// A packet or a connection that has failed below SIP.
    pub(crate) fn discarded(&self, discard: &Discard, now: Timestamp) {
        let trouble = match discard.kind {
            DiscardKind::Esp => Trouble::EspFailed,
            DiscardKind::Unprotected => Trouble::Unprotected,
            DiscardKind::Tls => Trouble::TlsFailed,
            _ => return,
        };
        let rejection = Rejection::silent(discard.clause, discard.cause).because(&discard.detail);
        let user = discard.user.as_deref().unwrap_or_default();
        let entry = Entry::of_event(AttemptKind::Packet, user, &rejection.marked(trouble), now);
        self.add((user, discard.source), entry.from(discard.source));
    }

    /// A registration that its UE has not ended itself.
    pub(crate) fn ended(&self, user: &str, cause: &Rejection, now: Timestamp) {
        self.add(
            (user, None::<IpAddr>),
            Entry::of_event(AttemptKind::Deregistration, user, cause, now),
        );
    }

    /// Up to `limit` of the attempts of `names`, or without those of all failures. The latest is first.
    pub(crate) fn attempts(
        &self,
        names: Option<&Names>,
        limit: usize,
        now: Timestamp,
    ) -> Vec<Attempt> {
        let (mut own, mut packets) = (Vec::new(), Vec::new());
        for shelf in &self.shelves {
            for entry in &shelf.lock().entries {
                if entry.kind == AttemptKind::Packet {
                    packets.push(entry.clone());
                } else if names.map_or(entry.may_have_failed(), |names| entry.concerns(names)) {
                    own.push(entry.clone());
                }
            }
            // Only the latest can be wanted. Some of them will be merged.
            for found in
                [&mut own, &mut packets].into_iter().filter(|found| found.len() > 16 * limit)
            {
                found.sort_by_key(|entry| std::cmp::Reverse(entry.at));
                found.truncate(8 * limit);
            }
        }
        let mut attempts = attempt::tell(own, packets, names, now);
        attempts.retain(|attempt| names.is_some() || attempt.outcome == AttemptOutcome::Failed);
        attempts.truncate(limit);
        attempts
    }

    fn begin(
        &self,
        kind: AttemptKind,
        headers: &Headers,
        target: &str,
        source: Flow,
        now: Timestamp,
    ) -> Ticket {
        let user = if kind.is_register() { headers.to() } else { headers.from() };
        let (user, call_id) = (user.map_or("", |user| user.uri.as_str()), headers.call_id());
        let number = self.shelf_of((user, Some(source.remote.ip())));
        let mut shelf = self.shelves[number].lock();
        // A phone that starts over has left its challenge unanswered, and that entry stays as it is.
        let is_answer = kind.is_register() && headers.get(AUTHORIZATION).is_some_and(has_nonce);
        let challenged = shelf
            .entries
            .iter()
            .enumerate()
            .filter(|&(place, _)| is_answer && shelf.labels[place].0 >= Entry::CHALLENGED)
            .filter(|(_, own)| own.awaits(user, call_id, now));
        let place = match challenged.max_by_key(|(_, own)| own.at) {
            Some((place, _)) => {
                shelf.entries[place].resume(source, now);
                place
            }
            None => shelf.put(Entry::new(kind, [user, target, call_id], source, now)),
        };
        Ticket { shelf: number as u16, place: place as u8, serial: shelf.stamp(place) }
    }

    fn add(&self, key: impl Hash, entry: Entry) {
        let mut shelf = self.shelves[self.shelf_of(key)].lock();
        let place = shelf.put(entry);
        shelf.stamp(place);
    }

    fn shelf_of(&self, key: impl Hash) -> usize {
        self.hasher.hash_one(key) as usize % SHELVES
    }
}

/// Whether credentials have a nonce, and no empty one.
fn has_nonce(credentials: &str) -> bool {
    static NONCE: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("nonce="));
    let mut values = NONCE.find_iter(credentials.as_bytes()).peekable();
    values.peek().is_some() && values.all(|at| !credentials[at..].starts_with("nonce=\"\""))
}

impl Shelf {
    /// Returns the place that it has got.
    fn put(&mut self, entry: Entry) -> usize {
        if self.entries.len() < SHELF_SIZE {
            self.entries.push(entry);
            return self.entries.len() - 1;
        }
        let mut counts = [0_u8; 256];
        self.labels.iter().for_each(|&(class, _)| counts[usize::from(class)] += 1);
        let rank = |(class, serial)| (counts[usize::from(class)], self.serial.wrapping_sub(serial));
        let place = (0..SHELF_SIZE).max_by_key(|&place| rank(self.labels[place])).unwrap_or(0);
        self.entries[place] = entry;
        place
    }

    fn stamp(&mut self, place: usize) -> u32 {
        self.serial = self.serial.wrapping_add(1);
        self.entries[place].serial = self.serial;
        self.labels[place] = (self.entries[place].class(), self.serial);
        self.serial
    }
}

#[cfg(test)]
mod tests {
    use sip_core::{Message, Protocol, StatusCode};

    use super::*;

    fn refuse(history: &History, user: &str, trouble: Trouble) {
        let text = format!(
            "REGISTER sip:h SIP/2.0\r\nVia: SIP/2.0/UDP u;branch=z9hG4bK1\r\nFrom: <sip:{user}@h>;tag=1\r\n\
             To: <sip:{user}@h>\r\nCall-ID: c\r\nCSeq: 1 REGISTER\r\n\r\n"
        );
        let (message, address) =
            (Message::parse(text.into()).unwrap(), ([192, 0, 2, 1], 5060).into());
        let rejection = Rejection::new(StatusCode::FORBIDDEN, "", "no").marked(trouble);
        let place = (RoleKind::PCscf, Flow::new(Protocol::Udp, address, address));
        history.refused(
            (&Method::REGISTER, message.headers()),
            &rejection,
            place,
            Timestamp::default(),
        );
    }

    #[test]
    fn a_flood_of_strangers_fills_a_fixed_room_and_leaves_other_failures() {
        let history = History::default();
        refuse(&history, "alice", Trouble::MacRejected);
        (0..3 * SHELVES * SHELF_SIZE)
            .for_each(|i| refuse(&history, &format!("u{i}"), Trouble::UnknownSubscriber));

        let held: usize = history.shelves.iter().map(|shelf| shelf.lock().entries.len()).sum();
        assert_eq!(held, SHELVES * SHELF_SIZE);
        let names = Names::new("alice", &"h".parse().unwrap());
        let found = history.attempts(Some(&names), 10, Timestamp::default());
        assert_eq!(
            found.iter().map(|own| own.trouble).collect::<Vec<_>>(),
            [Some(Trouble::MacRejected)]
        );
    }
}
