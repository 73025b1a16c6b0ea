//! When a message from the network is taken: at once, or in its turn in a round of its batch.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Instant;

use ims_types::Rejection;
use security_assoc::Found;
use sip_core::{Flow, Malformed, Message};

use super::admission::Delay;
use super::cohorts::Cohorts;
use super::frame::fetch_all;
use super::{Proxy, executor};
use crate::settings::RoleKind;

thread_local! {
    static WAITING: RefCell<Cohorts<Input>> = RefCell::default();
}

struct Input {
    proxy: Arc<Proxy>,
    flow: Flow,
    set: Option<Found>,
    role: RoleKind,
    message: Result<Message, Malformed>,
    /// How long it had waited when it was read, and when that was.
    delay: Delay,
    read_at: Instant,
}

impl Proxy {
    pub(crate) fn receive(self: &Arc<Self>, flow: Flow, message: Result<Message, Malformed>) {
        let Some(role) = self.sites.role_at(flow.local) else { return };
        let set = self.set_of(flow);
        if set.is_none() && self.sites.is_protected(flow.local) {
            let rejection =
                Rejection::silent("TS 33.203 §7.1", "no security association covers the message");
            return self.refusals.routine(&rejection, Some(flow));
        }
        if let Some((sets, ue)) = self.sets.as_ref().zip(set.as_ref().map(|set| set.id.ue)) {
            // A REGISTER may change what such a set admits, so the next message must not be looked at yet.
            if !sets.is_saved(ue) {
                return executor::run(|| self.take(flow, set.as_ref(), role, message));
            }
            let (sets, now) = (sets.clone(), self.clock.now());
            executor::run(|| executor::spawn(async move { drop(sets.stage(ue, now).await) }));
        }
        if !sip_net::is_in_batch() {
            return executor::run(|| self.flush_and_take(flow, set.as_ref(), role, message));
        }
        let (delay, read_at) = (self.load.delay(), self.clock.instant());
        Input { proxy: self.clone(), flow, set, role, message, delay, read_at }.queue();
    }

    /// No request may be taken again after a restart, so the progress of its `set` is written first, once
    /// for a round. No procedure waits for a store that is away. A response would find no
    /// transaction after a restart, so its write can go with the next.
    fn flush_and_take(
        self: &Arc<Self>,
        flow: Flow,
        set: Option<&Found>,
        role: RoleKind,
        message: Result<Message, Malformed>,
    ) {
        if set.is_some() && !matches!(message, Ok(Message::Response(_))) {
            self.spawn(async |proxy| drop(proxy.store.flush().await));
        }
        self.take(flow, set, role, message);
    }
}

impl Input {
    fn queue(self) {
        WAITING.with_borrow_mut(|waiting| {
            if waiting.is_empty() {
                let proxy = self.proxy.clone();
                sip_net::after_batch(move || Self::take_round(proxy));
            }
            waiting.push(self, |own| own.message.as_ref().ok());
        });
    }

    /// Takes a helping, and leaves the rest to another round if the node has the time for that.
    fn take_round(proxy: Arc<Proxy>) {
        let (lobby, own) = (proxy.load.lobby(), proxy.clone());
        Self::take_next(WAITING.with_borrow_mut(Cohorts::next_helping));
        let is_last = WAITING.with_borrow(Cohorts::is_empty) || lobby.is_occupied();
        if is_last || !sip_net::put_off(move || Self::take_round(own)) {
            Self::take_next(usize::MAX);
            lobby.top_up(proxy.clock);
        }
    }

    fn take_next(most: usize) {
        for input in std::iter::from_fn(|| WAITING.with_borrow_mut(Cohorts::pop)).take(most) {
            WAITING.with_borrow(Self::look_ahead);
            sip_net::contained(|| input.take());
        }
    }

    /// The work on a batch pushes its later messages out of the caches. The first piece of each leads to
    /// the others, and so is fetched a turn sooner.
    fn look_ahead(waiting: &Cohorts<Self>) {
        let mut next = waiting.iter().filter_map(|own| Some(own.message.as_ref().ok()?.headers()));
        next.next().inspect(|own| fetch_all(&own.places_in_memory()));
        next.next().inspect(|own| fetch_all(&own.places_in_memory()[..1]));
    }

    fn take(self) {
        let Self { proxy, flow, set, role, message, delay, read_at } = self;
        executor::run(|| {
            proxy.load.set_delay(delay.plus(proxy.clock.instant() - read_at));
            proxy.flush_and_take(flow, set.as_ref(), role, message);
        });
    }
}
