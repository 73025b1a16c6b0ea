//! Where the new requests of phones wait while a node is behind.
//!
//! In the socket they would hold up the calls that are under way, whose messages would then be repeated.
//! Here they hold up nothing, so a burst or a slow spell of the machine fails no call. If it lasts, the
//! lobby turns strict: it keeps just enough for the node to be busy, and the rest is shed at the door.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sip_core::{Flow, Request, UriBuf};

use super::admission::{CALM, OVERLOADED, unavailable};
use super::exchange::Exchange;
use super::frame::fetch_all;
use super::{Proxy, executor};
use crate::clock::Clock;
use crate::settings::RoleKind;

/// A message that has waited so long shows that its thread is behind. At the highest rates, the socket
/// holds about twice that.
const BEHIND: Duration = Duration::from_millis(60);
/// A caller takes that for the network's usual delay.
const LONGEST_STAY: Duration = Duration::from_secs(2);
/// A strict lobby lets nobody in while it has a surplus and the first has stayed so long. That outlasts a
/// period of a container's CPU limit.
const STRICT_STAY: Duration = Duration::from_millis(150);
/// In bytes. A request takes [`OVERHEAD`] besides its text.
const CAPACITY: usize = 64 << 20;
const OVERHEAD: usize = 4096;
/// So many leave it in a row, and the next once the sockets have been read to their end. The responses to
/// these then find their state still in the caches.
const HELPING: usize = 32;
/// While the sockets are busy, it looks at them so often. While they are behind, it rests for longer.
const GLANCE: Duration = Duration::from_millis(1);
const REST: Duration = Duration::from_millis(10);

/// That of one thread.
#[derive(Default)]
pub(super) struct Lobby {
    room: Mutex<Room>,
    /// Whether a task is at work on it. It changes only while `room` is locked.
    is_occupied: AtomicBool,
    /// Whether a batch has taken a helping since that task last looked.
    has_topped_up: AtomicBool,
}

#[derive(Default)]
struct Room {
    guests: VecDeque<Guest>,
    size: usize,
    /// Until when it is strict. Each sign of overload puts that off.
    strict_until: Option<Instant>,
    last_behind: Option<Instant>,
    /// When the first has left since it was last empty. A stall before that says nothing of its pace.
    moving_since: Option<Instant>,
}

/// It has its transaction, which takes its copies and its CANCEL.
struct Guest {
    exchange: Exchange,
    role: RoleKind,
    route: Option<UriBuf>,
    since: Instant,
    /// How many were waiting then.
    ahead: usize,
    size: usize,
}

/// What the lobby makes of a request that comes.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Door {
    /// It is served or [shed](super::admission) at once.
    Past,
    Open,
    Shut,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Turn {
    /// As soon as the sockets have no queue.
    Serve,
    /// The same, whatever they have.
    Press,
    Rest,
    /// So many of the first have waited in vain.
    Shed(usize),
}

impl Proxy {
    /// The request of another node never waits, since that one may have others to turn to. But it is shed
    /// whenever that of a phone would be.
    pub(super) fn door(&self, listener: RoleKind, flow: Flow, request: &Request) -> Door {
        let lobby = self.load.lobby();
        let is_behind = self.load.wait() >= BEHIND || lobby.is_occupied();
        if !is_behind || !self.is_new_work(flow, request) {
            return Door::Past;
        }
        let door = lobby.room.lock().door(self.load.is_shedding(), self.clock.instant());
        let may_wait = || {
            listener == RoleKind::PCscf
                && !self.trusted.contains(flow.remote.ip())
                && self.may_answer(flow, request)
        };
        if door == Door::Open && !may_wait() { Door::Past } else { door }
    }
}

impl Lobby {
    pub(super) fn is_occupied(&self) -> bool {
        self.is_occupied.load(Ordering::Relaxed)
    }

    /// A message has waited so long in a socket of its thread.
    pub(super) fn note(&self, wait: Duration, now: impl FnOnce() -> Instant) {
        if wait >= BEHIND {
            let (mut room, now) = (self.room.lock(), now());
            room.last_behind = Some(now);
            if room.is_strict(now) {
                room.tighten(now);
            }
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
        let (clock, size) = (exchange.proxy.clock, exchange.request.size() + OVERHEAD);
        let mut room = self.room.lock();
        let (since, ahead) = (clock.instant(), room.guests.len());
        room.add(Guest { exchange, role, route, since, ahead, size });
        if !self.is_occupied.swap(true, Ordering::Relaxed) {
            tokio::spawn(self.clone().usher(clock));
        }
    }

    /// Adds a helping to a batch that has emptied its socket.
    pub(super) fn top_up(&self, clock: Clock) {
        if self.is_occupied()
            && !sip_net::has_queue()
            && !self.room.lock().must_rest(clock.instant())
        {
            self.has_topped_up.store(true, Ordering::Relaxed);
            self.release(HELPING, clock, Exchange::begin);
        }
    }

    /// Sees to those for whom no batch does, until none is left.
    async fn usher(self: Arc<Self>, clock: Clock) {
        while let Some(turn) = self.next_turn(clock.instant()) {
            match turn {
                Turn::Rest => tokio::time::sleep(REST).await,
                Turn::Serve
                    if self.has_topped_up.swap(false, Ordering::Relaxed)
                        || sip_net::has_queue() =>
                {
                    tokio::time::sleep(GLANCE).await
                }
                Turn::Serve | Turn::Press => self.release(HELPING, clock, Exchange::begin),
                // One that is cancelled costs as little, and is due its 487.
                Turn::Shed(count) => self.release(count, clock, |exchange, role, route| {
                    match exchange.cancellation.is_set() {
                        true => exchange.begin(role, route),
                        false => exchange.refuse(&unavailable(OVERLOADED), role),
                    }
                }),
            }
            tokio::task::yield_now().await;
        }
    }

    fn next_turn(&self, now: Instant) -> Option<Turn> {
        let mut room = self.room.lock();
        room.turn(now).or_else(|| {
            (room.guests, room.moving_since) = (VecDeque::new(), None);
            self.is_occupied.store(false, Ordering::Relaxed);
            None
        })
    }

    /// Gives up to `most` of those that have waited longest to `act`.
    fn release(&self, most: usize, clock: Clock, act: fn(Exchange, RoleKind, Option<UriBuf>)) {
        let guests = self.room.lock().take(most, clock.instant());
        fetch_all(&Vec::from_iter(guests.iter().flat_map(|guest| guest.exchange.pieces())));
        for Guest { exchange, role, route, .. } in guests {
            executor::run(|| act(exchange, role, route));
        }
    }
}

impl Room {
    fn door(&mut self, is_shedding: bool, now: Instant) -> Door {
        let has_enough = self.surplus() > 0 && now >= self.guests[0].since + STRICT_STAY;
        if self.size >= CAPACITY || self.is_strict(now) && (has_enough || is_shedding) {
            self.tighten(now);
            return Door::Shut;
        }
        let is_vain = self.guests.front().zip(self.moving_since).is_some_and(|(first, start)| {
            is_hopeless(self.guests.len(), first.ahead, now - first.since.max(start))
        });
        if is_vain { Door::Shut } else { Door::Open }
    }

    fn add(&mut self, guest: Guest) {
        self.size += guest.size;
        self.guests.push_back(guest);
    }

    fn take(&mut self, most: usize, now: Instant) -> Vec<Guest> {
        self.moving_since.get_or_insert(now);
        let guests = Vec::from_iter(self.guests.drain(..most.min(self.guests.len())));
        self.size -= guests.iter().map(|guest| guest.size).sum::<usize>();
        guests
    }

    /// What is to be done with the first, if there is one.
    fn turn(&mut self, now: Instant) -> Option<Turn> {
        let is_shedding = self.guests.front()?.exchange.proxy.load.is_shedding();
        let is_overdue = |guest: &&Guest| now >= guest.since + LONGEST_STAY;
        let overdue = self.guests.iter().take(HELPING).take_while(is_overdue).count();
        if overdue > 0 {
            self.tighten(now);
        }
        let sheds_surplus = is_shedding && self.is_strict(now) && self.surplus() > 0;
        Some(match overdue {
            0 if !self.must_rest(now) => Turn::Serve,
            0 if sheds_surplus => Turn::Shed(self.surplus().min(HELPING)),
            0 => Turn::Rest,
            // So few are no burden to a node that is not late enough to shed.
            _ if self.surplus() == 0 && !is_shedding => Turn::Press,
            _ => Turn::Shed(overdue),
        })
    }

    /// How many it has beyond the next helping. Without that in reserve, the node would idle between two
    /// spells of shedding.
    fn surplus(&self) -> usize {
        self.guests.len().saturating_sub(HELPING)
    }

    fn must_rest(&self, now: Instant) -> bool {
        self.last_behind.is_some_and(|last| now <= last + REST)
    }

    fn is_strict(&self, now: Instant) -> bool {
        self.strict_until.is_some_and(|end| now <= end)
    }

    fn tighten(&mut self, now: Instant) {
        self.strict_until = Some(now + CALM);
    }
}

/// Whether to join so many who are `waiting` would be in vain, since the last `served` have taken
/// so long a `time`. A refusal costs far less now than then. A shorter time may be that of a burst, and
/// less than a helping shows no pace.
fn is_hopeless(waiting: usize, served: usize, time: Duration) -> bool {
    time >= LONGEST_STAY / 2
        && served >= HELPING
        && time * waiting as u32 > LONGEST_STAY * served as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_hopeless_if_a_known_pace_makes_it_longer_than_two_seconds() {
        let second = Duration::from_secs(1);
        assert!(is_hopeless(2001, 1000, second) && is_hopeless(1400, 1000, second * 3 / 2));
        assert!(!is_hopeless(2000, 1000, second));
        assert!(!is_hopeless(9000, 1000, second / 2) && !is_hopeless(9000, 5, second));
    }
}
