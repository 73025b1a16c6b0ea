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
    table: Map<ClientKey, Box<Mailbox>>,
    alarms: Wheel<ClientKey>,
    clock: Clock,
}

#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub(super) struct ClientKey(pub(super) Branch, pub(super) Method);

struct Mailbox {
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
        let (own, mut _timers) = (shared.clone(), JoinSet::new());
        _timers.spawn(async move { own.alarms.turn(clock, |key| own.ring(&key)).await });
        Self { shared, _timers }
    }

    pub(super) fn open(&self, key: ClientKey, peer: Peer) {
        let mailbox = Mailbox { peer, responses: SmallVec::new(), waiter: None, alarm: None };
        self.shared.table.insert(key, mailbox.into());
    }

    pub(super) fn close(&self, key: &ClientKey) {
        self.shared.table.remove(key);
    }

    /// Delivers a response, if it has a transaction and `may_answer` for that one's peer. Else it gives it back.
    pub(super) fn deliver(
        &self,
        key: &ClientKey,
        response: Response,
        may_answer: impl FnOnce(Peer) -> bool,
    ) -> Result<(), Response> {
        let waiter = match self.shared.table.get_mut(key) {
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
        let Some(mut mailbox) = table.get_mut(key) else { return Poll::Pending };
        if !mailbox.responses.is_empty() {
            return Poll::Ready(Some(mailbox.responses.remove(0)));
        }
        let tick = clock.tick_of(deadline);
        if tick <= clock.instant() {
            return Poll::Ready(None);
        }
        mailbox.waiter = Some((context.waker().clone(), tick));
        if mailbox.alarm.is_none_or(|alarm| tick < alarm) {
            self.shared.set_alarm(key, &mut mailbox, tick);
        }
        Poll::Pending
    }

    pub(super) fn count(&self) -> usize {
        self.shared.table.len() + self.shared.alarms.count()
    }
}

impl Shared {
    fn set_alarm(&self, key: &ClientKey, mailbox: &mut Mailbox, mut tick: Instant) {
        let latest = self.clock.instant() + LONGEST_ALARM;
        if tick > latest {
            tick = self.clock.relaxed(latest);
        }
        mailbox.alarm = Some(tick);
        self.alarms.add(key.clone(), tick);
    }

    fn ring(&self, key: &ClientKey) {
        let (Some(mut mailbox), now) = (self.table.get_mut(key), self.clock.instant()) else {
            return;
        };
        if mailbox.alarm.take_if(|alarm| *alarm <= now).is_none() {
            return;
        }
        if let Some((waker, _)) = mailbox.waiter.take_if(|(_, tick)| *tick <= now) {
            drop(mailbox);
            waker.wake();
        } else if let Some((_, tick)) = mailbox.waiter {
            self.set_alarm(key, &mut mailbox, tick);
        }
    }
}
