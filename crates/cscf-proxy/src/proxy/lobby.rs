//! Where the new requests of phones wait while a node is behind.
//!
//! In the socket they would hold up the calls that are under way, whose messages would then be repeated.
//! Here they hold up nothing, so a burst or a slow spell of the machine fails no call. If it lasts, the
//! lobby closes, and they are served or [shed](super::admission) at once.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sip_core::{Flow, Request, UriBuf};

use super::admission::{CALM, OVERLOADED, unavailable};
use super::exchange::Exchange;
use super::{Proxy, executor};
use crate::clock::Clock;
use crate::settings::RoleKind;

/// A message that has waited so long shows that its thread is behind. At the highest rates, the socket
/// holds about twice that.
const BEHIND: Duration = Duration::from_millis(60);
/// A caller takes that for the network's usual delay.
const LONGEST_STAY: Duration = Duration::from_secs(2);
/// In bytes. A request takes [`OVERHEAD`] besides its text.
const CAPACITY: usize = 64 << 20;
const OVERHEAD: usize = 4096;
/// So many leave it in a row, and then the sockets have their turn. While those are behind, it rests.
const HELPING: usize = 32;
const REST: Duration = Duration::from_millis(10);

/// That of one thread.
#[derive(Default)]
pub(super) struct Lobby {
    room: Mutex<Room>,
    /// Whether a task is at work on it. It changes only while `room` is locked.
    is_occupied: AtomicBool,
}

#[derive(Default)]
struct Room {
    guests: VecDeque<Guest>,
    size: usize,
    /// It opens again once its thread has not been behind for a while.
    is_closed: bool,
    last_behind: Option<Instant>,
}

/// It has its transaction, which takes its copies and its CANCEL.
struct Guest {
    exchange: Exchange,
    role: RoleKind,
    route: Option<UriBuf>,
    since: Instant,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Turn {
    Serve,
    Rest,
    /// Each fares as it would if it came now.
    Clear,
}

impl Proxy {
    /// Whether `request` belongs in the lobby. That of another node never does, since that one may
    /// have others to turn to.
    pub(super) fn must_wait(&self, listener: RoleKind, flow: Flow, request: &Request) -> bool {
        let lobby = self.load.lobby();
        (self.load.wait() >= BEHIND || lobby.is_occupied.load(Ordering::Relaxed))
            && !lobby.room.lock().is_closed
            && listener == RoleKind::PCscf
            && !self.trusted.contains(flow.remote.ip())
            && self.is_new_work(flow, request)
            && self.may_answer(flow, request)
    }
}

impl Lobby {
    /// A message has waited so long in a socket of its thread.
    pub(super) fn note(&self, wait: Duration, now: impl FnOnce() -> Instant) {
        if wait >= BEHIND {
            let (mut room, now) = (self.room.lock(), now());
            room.is_closed &= room.was_behind_within(CALM, now);
            room.last_behind = Some(now);
        }
    }

    /// Keeps `exchange` until it is to be given to `role`.
    pub(super) fn hold(
        self: &Arc<Self>,
        exchange: Exchange,
        role: RoleKind,
        route: Option<UriBuf>,
    ) {
        // RFC 3261 §17.2.1: an INVITE's 100 may not wait. A stranger would get none.
        if exchange.arrival.is_some_and(|arrival| exchange.proxy.knows(arrival.flow)) {
            exchange.admit();
        }
        let clock = exchange.proxy.clock;
        let mut room = self.room.lock();
        room.add(Guest { exchange, role, route, since: clock.instant() });
        if !self.is_occupied.swap(true, Ordering::Relaxed) {
            tokio::spawn(self.clone().usher(clock));
        }
    }

    async fn usher(self: Arc<Self>, clock: Clock) {
        loop {
            let turn = self.room.lock().turn(clock.instant());
            if turn == Turn::Rest {
                tokio::time::sleep(REST).await;
                continue;
            }
            for _ in 0..HELPING {
                let Some(Guest { exchange, role, route, .. }) = self.next() else { return };
                // One that is cancelled costs as little, and is due its 487.
                let is_shed = turn == Turn::Clear
                    && exchange.proxy.load.is_shedding()
                    && !exchange.cancellation.is_set();
                executor::run(|| match is_shed {
                    true => exchange.refuse(&unavailable(OVERLOADED), role),
                    false => exchange.begin(role, route),
                });
            }
            tokio::task::yield_now().await;
        }
    }

    /// The one that has waited longest. With `None`, the task that asks is to end.
    fn next(&self) -> Option<Guest> {
        let mut room = self.room.lock();
        let guest = room.guests.pop_front().inspect(|guest| room.size -= guest.size());
        if guest.is_none() {
            room.guests = VecDeque::new();
            self.is_occupied.store(false, Ordering::Relaxed);
        }
        guest
    }
}

impl Room {
    fn add(&mut self, guest: Guest) {
        self.size += guest.size();
        self.is_closed |= self.size >= CAPACITY;
        self.guests.push_back(guest);
    }

    /// Closes it if the first has stayed too long, and says what is to be done with the next.
    fn turn(&mut self, now: Instant) -> Turn {
        self.is_closed |= self.guests.front().is_some_and(|own| now >= own.since + LONGEST_STAY);
        if self.is_closed {
            // Its sockets need not show that the thread is behind.
            self.last_behind = Some(now);
            return Turn::Clear;
        }
        if self.was_behind_within(REST, now) { Turn::Rest } else { Turn::Serve }
    }

    fn was_behind_within(&self, time: Duration, now: Instant) -> bool {
        self.last_behind.is_some_and(|last| now <= last + time)
    }
}

impl Guest {
    fn size(&self) -> usize {
        self.exchange.request.size() + OVERHEAD
    }
}
