//! Where a client transaction waits for its responses (RFC 3261 §17.1.3), or for its timer.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use sip_core::{Method, Response};
use smallvec::SmallVec;
use store::Map;
use tokio::task::JoinSet;

use super::Peer;
use super::wheel::Wheel;
use super::wire::Branch;
use crate::clock::Clock;

/// A mailbox is emptied as soon as it is filled, so this is never reached in practice.
const CAPACITY: usize = 16;
/// A longer wait takes several alarms, so that none outlasts its transaction by more.
const LONGEST_ALARM: Duration = Duration::from_secs(40);

pub(super) struct Mailboxes {
    shared: Arc<Shared>,
    /// It outlasts the node's own tasks, so that the procedures of a stopped node come to their end.
    _timers: JoinSet<()>,
}

struct Shared {
    table: Map<Address, Box<Mailbox>>,
    alarms: Wheel<Address>,
    clock: Clock,
}

pub(super) struct ClientKey(pub(super) Branch, pub(super) Method);

/// Only a CANCEL shares its branch. An alarm outlasts its transaction, so it must not hold a method,
/// which is as long as the sender likes.
#[derive(Clone, Copy, Eq, Hash, PartialEq)]
struct Address {
    branch: Branch,
    is_cancel: bool,
}

/// Lets go of the procedures that wait when the runtime ends, since they hold the node and the node them.
struct Timers(Arc<Shared>);

struct Mailbox {
    method: Method,
    peer: Peer,
    responses: SmallVec<[Response; 1]>,
    /// Who waits, and until which tick.
    waiter: Option<(Waker, Instant)>,
    /// The tick on which it is looked at next. That is no later than the waiter's.
    alarm: Option<Instant>,
}

impl Mailboxes {
    pub(super) fn new(clock: Clock) -> Self {
        let shared = Arc::new(Shared { table: Map::default(), alarms: Wheel::default(), clock });
        let (own, mut _timers) = (Timers(shared.clone()), JoinSet::new());
        _timers.spawn(async move { own.run().await });
        Self { shared, _timers }
    }

    pub(super) fn open(&self, key: &ClientKey, peer: Peer) {
        let (method, responses) = (key.1.clone(), SmallVec::new());
        let mailbox = Mailbox { method, peer, responses, waiter: None, alarm: None };
        self.shared.table.insert(key.address(), mailbox.into());
    }

    pub(super) fn close(&self, key: &ClientKey) {
        self.shared.table.remove(&key.address());
    }

    /// Delivers a response, if it has a transaction and `may_answer` for that one's peer. Else it gives it back.
    pub(super) fn deliver(
        &self,
        key: &ClientKey,
        response: Response,
        may_answer: impl FnOnce(Peer) -> bool,
    ) -> Result<(), Response> {
        let mailbox = self.shared.table.get_mut(&key.address()).filter(|own| own.method == key.1);
        let waiter = match mailbox {
            Some(mut mailbox) if mailbox.responses.len() < CAPACITY && may_answer(mailbox.peer) => {
                mailbox.responses.push(response);
                mailbox.waiter.take()
            }
            _ => return Err(response),
        };
        waiter.into_iter().for_each(|(waker, _)| waker.wake());
        Ok(())
    }

    /// The next response, or `None` from the tick of `deadline` on.
    pub(super) fn poll(
        &self,
        key: &ClientKey,
        deadline: Instant,
        context: &Context<'_>,
    ) -> Poll<Option<Response>> {
        let Shared { table, clock, .. } = &*self.shared;
        let Some(mut mailbox) = table.get_mut(&key.address()) else { return Poll::Pending };
        if !mailbox.responses.is_empty() {
            return Poll::Ready(Some(mailbox.responses.remove(0)));
        }
        let tick = clock.tick_of(deadline);
        if tick <= clock.instant() {
            return Poll::Ready(None);
        }
        mailbox.waiter = Some((context.waker().clone(), tick));
        if mailbox.alarm.is_none_or(|alarm| tick < alarm) {
            self.shared.set_alarm(key.address(), &mut mailbox, tick);
        }
        Poll::Pending
    }

    pub(super) fn count(&self) -> usize {
        self.shared.table.len() + self.shared.alarms.count()
    }
}

impl ClientKey {
    fn address(&self) -> Address {
        Address { branch: self.0, is_cancel: self.1 == Method::CANCEL }
    }
}

impl Timers {
    async fn run(self) {
        self.0.alarms.turn(self.0.clock, |address| self.0.ring(address)).await
    }
}

impl Drop for Timers {
    fn drop(&mut self) {
        // A procedure closes its mailbox as it is dropped, so no lock may be held by then.
        let waiters =
            Vec::from_iter(self.0.table.iter_mut().filter_map(|mut own| own.waiter.take()));
        waiters.into_iter().for_each(|(waker, _)| waker.wake());
    }
}

impl Shared {
    fn set_alarm(&self, address: Address, mailbox: &mut Mailbox, mut tick: Instant) {
        let latest = self.clock.instant() + LONGEST_ALARM;
        if tick > latest {
            tick = self.clock.relaxed(latest);
        }
        mailbox.alarm = Some(tick);
        self.alarms.add(address, tick);
    }

    fn ring(&self, address: Address) {
        let (Some(mut mailbox), now) = (self.table.get_mut(&address), self.clock.instant()) else {
            return;
        };
        if mailbox.alarm.take_if(|alarm| *alarm <= now).is_none() {
            return;
        }
        if let Some((waker, _)) = mailbox.waiter.take_if(|(_, tick)| *tick <= now) {
            drop(mailbox);
            waker.wake();
        } else if let Some((_, tick)) = mailbox.waiter {
            self.set_alarm(address, &mut mailbox, tick);
        }
    }
}
