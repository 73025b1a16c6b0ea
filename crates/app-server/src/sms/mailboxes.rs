//! Which letters wait for whom, and when each is to be tried. One procedure at a time has a mailbox.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ims_types::{ChargingVector, Profile, PublicUserIdentity, Timestamp};
use parking_lot::Mutex;
use sip_core::Request;
use store::Agenda;
use tokio::sync::Notify;

use super::letter::{Content, Letter};

const MAX_LETTERS: usize = 200_000;
const MAX_FOR_RECIPIENT: usize = 1000;
const MAX_OF_ACCOUNT: usize = 2000;
/// So that one sender cannot fill another's mailbox.
const MAX_OF_ACCOUNT_FOR_RECIPIENT: usize = 500;
/// After so many, a message that a handset takes and never reports on has reached it, a report that
/// it refuses is given up, and a letter that gets no answer makes way for those behind it.
const MAX_ATTEMPTS: u8 = 3;
const FIRST_RETRY: Duration = Duration::from_secs(30);
const LONGEST_RETRY: Duration = Duration::from_secs(3600);
/// TR1N of TS 24.011 §10.
const REPORT_PATIENCE: Duration = Duration::from_secs(40);
/// How long the parts of a text wait for the rest, before a softphone gets what there is.
const PARTS_PATIENCE: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(super) struct Mailboxes {
    state: Mutex<State>,
    agenda: Agenda<PublicUserIdentity>,
}

#[derive(Default)]
struct State {
    boxes: HashMap<PublicUserIdentity, Mailbox>,
    /// Letters that are on their way to the store count too.
    by_account: HashMap<PublicUserIdentity, usize>,
    count: usize,
    last_serial: u64,
}

#[derive(Default)]
struct Mailbox {
    slots: Vec<Slot>,
    /// Its place on the agenda. It has none while a procedure has it.
    due: Option<Timestamp>,
    /// Whether there has been a reason to try again since the last attempt began.
    is_woken: bool,
    reported: Arc<Notify>,
    /// The ICID and the body of the text that is on its way.
    sending: Option<(String, Bytes)>,
}

struct Slot {
    letter: Arc<Letter>,
    due: Timestamp,
    failures: u32,
    /// How often a handset has taken it with a 200 and sent no report.
    unreported: u8,
    /// How often a registered device has not answered it.
    timeouts: u8,
    hold: Hold,
}

/// What a letter waits for.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Hold {
    Recipient,
    /// The report on the RP-DATA with this reference.
    Report(u8),
    /// The recipient has refused it.
    Change,
}

/// Which letters to try at once.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Urge {
    /// Those that could not be brought to the recipient.
    Waiting,
    /// Also those that it has refused, or has not reported on.
    All,
}

impl Mailboxes {
    pub(super) fn holding(mut letters: Vec<Letter>, due: Timestamp) -> Self {
        let mailboxes = Self::default();
        letters.sort_by_key(|letter| letter.serial);
        for letter in letters {
            let mut state = mailboxes.state.lock();
            state.last_serial = letter.serial;
            state.charge(&letter.account, 1);
            mailboxes.insert(&mut state, letter, due);
        }
        mailboxes
    }

    /// Makes room for letters, and returns the first of their serials. A report always gets room:
    /// it takes that of its message.
    pub(super) fn reserve(
        &self,
        mailbox: &PublicUserIdentity,
        account: &PublicUserIdentity,
        contents: &[Content],
    ) -> Option<u64> {
        let (mut state, count) = (self.state.lock(), contents.len());
        let slots = state.boxes.get(mailbox).map_or(&[][..], |own| &own.slots);
        let of_account = slots.iter().filter(|slot| slot.letter.account == *account).count();
        let has_room = state.count + count <= MAX_LETTERS
            && slots.len() + count <= MAX_FOR_RECIPIENT
            && of_account + count <= MAX_OF_ACCOUNT_FOR_RECIPIENT
            && state.by_account.get(account).unwrap_or(&0) + count <= MAX_OF_ACCOUNT;
        (has_room || matches!(contents, [Content::Report(..)])).then(|| {
            state.charge(account, count as isize);
            state.last_serial += count as u64;
            state.last_serial + 1 - count as u64
        })
    }

    /// Gives back room that was not used.
    pub(super) fn release(&self, account: &PublicUserIdentity, count: usize) {
        self.state.lock().charge(account, -(count as isize));
    }

    /// Adds letters that are in the store.
    pub(super) fn post(&self, letters: Vec<Letter>, now: Timestamp) {
        let mut state = self.state.lock();
        letters.into_iter().for_each(|letter| self.insert(&mut state, letter, now));
    }

    fn insert(&self, state: &mut State, letter: Letter, due: Timestamp) {
        let recipient = letter.recipient.mailbox.clone();
        let mailbox = state
            .boxes
            .entry(recipient.clone())
            .or_insert_with(|| Mailbox { due: Some(due), ..Mailbox::default() });
        mailbox.slots.push(Slot {
            letter: letter.into(),
            due,
            failures: 0,
            unreported: 0,
            timeouts: 0,
            hold: Hold::Recipient,
        });
        self.urge(&recipient, mailbox, Urge::Waiting, due);
    }

    pub(super) fn wake(&self, profile: &Profile, urge: Urge, due: Timestamp) {
        let mut state = self.state.lock();
        for entry in &profile.identities {
            if let Some(mailbox) = state.boxes.get_mut(&entry.identity) {
                self.urge(&entry.identity, mailbox, urge, due);
            }
        }
    }

    fn urge(
        &self,
        recipient: &PublicUserIdentity,
        mailbox: &mut Mailbox,
        urge: Urge,
        due: Timestamp,
    ) {
        mailbox
            .slots
            .iter_mut()
            .filter(|slot| urge == Urge::All || slot.hold == Hold::Recipient)
            .for_each(|slot| slot.due = slot.due.min(due));
        if urge == Urge::All {
            mailbox.slots.iter_mut().for_each(|slot| slot.failures = 0);
        }
        mailbox.is_woken = true;
        if let Some(former) = mailbox.due {
            self.agenda.reschedule(
                recipient,
                Some(former),
                Some(*mailbox.due.insert(former.min(due))),
            );
        }
    }

    /// A mailbox that is due. It is the caller's until [`Self::next`] finds nothing in it.
    pub(super) fn claim_due(&self, now: Timestamp) -> Option<PublicUserIdentity> {
        let mut state = self.state.lock();
        let recipient = self.agenda.pop_due(now)?;
        state.boxes.get_mut(&recipient)?.due = None;
        Some(recipient)
    }

    /// The first letter that is due or has expired, and whether it has been tried often enough.
    pub(super) fn next(
        &self,
        recipient: &PublicUserIdentity,
        now: Timestamp,
    ) -> Option<(Arc<Letter>, bool)> {
        let mut state = self.state.lock();
        let mailbox = state.boxes.get_mut(recipient)?;
        mailbox.is_woken = false;
        let due = |slot: &Slot| slot.due.min(slot.letter.expires_at);
        if let Some(slot) = mailbox.slots.iter().find(|slot| due(slot) <= now) {
            let is_unwanted = matches!(slot.letter.content, Content::Report(..))
                && slot.hold == Hold::Change
                && slot.failures >= MAX_ATTEMPTS.into();
            return Some((slot.letter.clone(), is_unwanted || slot.unreported >= MAX_ATTEMPTS));
        }
        mailbox.due = mailbox.slots.iter().map(due).min();
        self.agenda.reschedule(recipient, None, mailbox.due);
        if mailbox.slots.is_empty() {
            state.boxes.remove(recipient);
        }
        None
    }

    /// The letters that make one text with `letter`, in order. `None` if it is no text, or if parts
    /// may still come.
    pub(super) fn text_of(&self, letter: &Arc<Letter>, now: Timestamp) -> Option<Vec<Arc<Letter>>> {
        let message = letter.readable()?;
        let Some(own) = message.data.part() else { return Some(vec![letter.clone()]) };
        let (state, mut parts) = (self.state.lock(), vec![None; own.total.into()]);
        for other in [letter].into_iter().chain(
            state.boxes.get(&letter.recipient.mailbox)?.slots.iter().map(|slot| &slot.letter),
        ) {
            let sibling = other.readable().filter(|sibling| {
                other.account == letter.account && sibling.sender == message.sender
            });
            if let Some(part) = sibling
                .and_then(|sibling| sibling.data.part())
                .filter(|part| (part.reference, part.total) == (own.reference, own.total))
            {
                parts[usize::from(part.number - 1)].get_or_insert_with(|| other.clone());
            }
        }
        let is_ready =
            parts.iter().all(Option::is_some) || letter.accepted_at + PARTS_PATIENCE <= now;
        is_ready.then(|| parts.into_iter().flatten().collect())
    }

    /// Notes that `letter` goes out as the RP-DATA `reference`. Returns what tells of a report.
    pub(super) fn await_report(
        &self,
        letter: &Letter,
        reference: u8,
        now: Timestamp,
    ) -> Arc<Notify> {
        let mut state = self.state.lock();
        let Some(mailbox) = state.boxes.get_mut(&letter.recipient.mailbox) else {
            return Arc::default();
        };
        for slot in &mut mailbox.slots {
            if slot.letter.serial == letter.serial {
                (slot.hold, slot.due, slot.unreported) =
                    (Hold::Report(reference), now + REPORT_PATIENCE, slot.unreported + 1);
            } else if slot.hold == Hold::Report(reference) {
                slot.hold = Hold::Change;
            }
        }
        mailbox.reported.clone()
    }

    /// The letter that one of `reporters` has been sent as the RP-DATA `reference`.
    pub(super) fn reported(
        &self,
        mut reporters: impl Iterator<Item = PublicUserIdentity>,
        reference: u8,
    ) -> Option<Arc<Letter>> {
        let state = self.state.lock();
        reporters.find_map(|reporter| {
            let mailbox = state.boxes.get(&reporter)?;
            let slot = mailbox.slots.iter().find(|slot| slot.hold == Hold::Report(reference))?;
            mailbox.reported.notify_one();
            Some(slot.letter.clone())
        })
    }

    /// Puts off a letter that was refused, or that no device of the recipient can take yet.
    pub(super) fn defer(&self, letter: &Letter, is_refused: bool, now: Timestamp) {
        let mut state = self.state.lock();
        let Some(Mailbox { slots, is_woken, .. }) = state.boxes.get_mut(&letter.recipient.mailbox)
        else {
            return;
        };
        if let Some(slot) = slots.iter_mut().find(|slot| slot.letter.serial == letter.serial) {
            slot.fail(if is_refused { Hold::Change } else { Hold::Recipient }, now);
            if *is_woken && !is_refused {
                slot.due = now;
            }
        }
    }

    /// Puts off `letter` and all that is due or waits behind it, because the recipient is not there.
    /// If they are registered and `is_silent`, the fault may be the letter's.
    pub(super) fn defer_all(&self, letter: &Letter, is_silent: bool, now: Timestamp) {
        let mut state = self.state.lock();
        let Some(Mailbox { slots, is_woken, .. }) = state.boxes.get_mut(&letter.recipient.mailbox)
        else {
            return;
        };
        let Some(first) = slots.iter_mut().find(|slot| slot.letter.serial == letter.serial) else {
            return;
        };
        first.timeouts = first.timeouts.saturating_add(is_silent.into());
        if is_silent && first.timeouts >= MAX_ATTEMPTS {
            return first.fail(Hold::Change, now);
        }
        first.fail(Hold::Recipient, now);
        let due = if *is_woken { now } else { first.due };
        for slot in slots.iter_mut().filter(|slot| slot.due <= now || slot.hold == Hold::Recipient)
        {
            (slot.hold, slot.due) = (Hold::Recipient, due);
        }
    }

    /// Notes the text that is on its way from a mailbox, or that none is.
    pub(super) fn sends(&self, mailbox: &PublicUserIdentity, text: Option<&Request>) {
        if let Some(mailbox) = self.state.lock().boxes.get_mut(mailbox) {
            mailbox.sending = text.map(|text| (icid_of(text).to_owned(), text.body.clone()));
        }
    }

    /// Whether `text` is that one, after whatever an application server has done to its headers.
    pub(super) fn is_sending(&self, mailbox: &PublicUserIdentity, text: &Request) -> bool {
        let state = self.state.lock();
        let sending = state.boxes.get(mailbox).and_then(|own| own.sending.as_ref());
        sending.is_some_and(|(icid, body)| icid == icid_of(text) || *body == text.body)
    }

    /// The letters that wait for `identity` or in its mailbox.
    pub(super) fn letters_for(&self, identity: &PublicUserIdentity) -> Vec<Arc<Letter>> {
        let state = self.state.lock();
        let slots = state.boxes.get(identity).into_iter().flat_map(|own| &own.slots);
        slots.map(|slot| slot.letter.clone()).collect()
    }

    /// Says whether it was still there.
    pub(super) fn remove(&self, letter: &Letter, now: Timestamp) -> bool {
        let mut state = self.state.lock();
        let Some(mailbox) = state.boxes.get_mut(&letter.recipient.mailbox) else { return false };
        let Some(at) = mailbox.slots.iter().position(|slot| slot.letter.serial == letter.serial)
        else {
            return false;
        };
        mailbox.slots.remove(at);
        if mailbox.slots.is_empty() {
            self.urge(&letter.recipient.mailbox, mailbox, Urge::Waiting, now);
        }
        state.charge(&letter.account, -1);
        true
    }

    pub(super) fn has_mail(&self, recipient: &PublicUserIdentity) -> bool {
        let state = self.state.lock();
        state.boxes.get(recipient).is_some_and(|own| {
            own.slots
                .iter()
                .any(|slot| slot.hold == Hold::Recipient && slot.letter.readable().is_some())
        })
    }

    pub(super) fn footprint(&self) -> usize {
        let state = self.state.lock();
        state.boxes.len() + state.by_account.len() + state.count + self.agenda.count()
    }
}

fn icid_of(request: &Request) -> &str {
    ChargingVector::of(&request.headers).map_or("", |vector| vector.icid)
}

impl State {
    fn charge(&mut self, account: &PublicUserIdentity, change: isize) {
        self.count = self.count.saturating_add_signed(change);
        let own = self.by_account.remove(account).unwrap_or(0).saturating_add_signed(change);
        if own > 0 {
            self.by_account.insert(account.clone(), own);
        }
    }
}

impl Slot {
    fn fail(&mut self, hold: Hold, now: Timestamp) {
        self.due = now + LONGEST_RETRY.min(FIRST_RETRY * (1 << self.failures.min(8)));
        (self.hold, self.failures, self.unreported) = (hold, self.failures.saturating_add(1), 0);
    }
}
