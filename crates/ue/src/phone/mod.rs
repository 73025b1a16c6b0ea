//! A UE on real sockets.

mod access;
mod media;
mod runner;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ims_types::PublicUserIdentity;
use sip_core::{Flow, Message, ParseError, StatusCode};
use sip_net::Sockets;

pub use self::access::Access;
use self::access::Ipsec;
pub use self::media::MediaCount;
use self::runner::Runner;
use crate::{CallId, Event, Failure, MessageId, Party, Registration, Settings, Step, Target, Ue};

type Observer = Box<dyn Fn(&Observation<'_>) + Send>;

/// A [`Ue`] that runs by itself: it refreshes, rings, sends its tone and follows transfers.
/// Each `async` method waits for the event that ends its step, and leaves the others for
/// [`Self::event`]. When the last clone is dropped, the phone stops without de-registering.
#[derive(Clone)]
pub struct Phone(Arc<Runner>);

/// Something that a phone has done or met.
#[derive(Debug)]
#[non_exhaustive]
pub enum Observation<'a> {
    /// It sends a message, or a copy of one.
    #[non_exhaustive]
    Sent {
        /// Where to.
        flow: Flow,
        /// Whether IPsec protects it.
        is_in_esp: bool,
        /// The message.
        message: &'a Message,
    },
    /// A message has come.
    #[non_exhaustive]
    Received {
        /// From where.
        flow: Flow,
        /// Whether IPsec has protected it.
        is_in_esp: bool,
        /// The message, or why it is none.
        message: Result<&'a Message, ParseError>,
        /// Why it was not acted on.
        discarded: Option<&'static str>,
    },
    /// It tells its user something.
    Event(&'a Event),
}

impl Phone {
    fn start(settings: Settings, sockets: Arc<Sockets>, ipsec: Option<Arc<Ipsec>>) -> Self {
        Self(Runner::start(settings, sockets, ipsec))
    }

    /// Its address and unprotected port.
    pub fn address(&self) -> SocketAddr {
        self.0.local
    }

    /// Shows `observer` all that happens from now on, in order. It must not call the phone.
    pub fn observe(&self, observer: impl Fn(&Observation<'_>) + Send + 'static) {
        self.0.state.lock().observer = Some(Box::new(observer));
    }

    /// Lets `work` at the state machine, for what has no method here. It is given the time.
    pub fn with<T>(&self, work: impl FnOnce(&mut Ue, Instant) -> T) -> T {
        self.0.drive(|state, now| work(&mut state.ue, now))
    }

    /// The next event. Of those that nobody takes, the last 256 are kept.
    pub async fn event(&self) -> Event {
        self.until(|event| Some(event.clone())).await
    }

    /// The next event, if there is one already.
    pub fn try_event(&self) -> Option<Event> {
        self.0.state.lock().events.pop_front()
    }

    /// Waits for an event that `is_it`, and leaves it for others to take.
    pub async fn peek(&self, is_it: impl Fn(&Event) -> bool) {
        self.wait(|| self.0.state.lock().events.iter().any(&is_it).then_some(())).await;
    }

    /// Takes the first event that `select` makes something of.
    pub async fn until<T>(&self, mut select: impl FnMut(&Event) -> Option<T>) -> T {
        self.wait(|| self.take(&mut select)).await
    }

    /// Registers its own public identity.
    pub async fn register(&self) -> Result<Registration, Failure> {
        self.register_as(self.with(|ue, _| ue.settings().identities.public.clone())).await
    }

    /// Registers or refreshes `identity`. It returns at the first failure, even if the phone goes on trying.
    pub async fn register_as(&self, identity: PublicUserIdentity) -> Result<Registration, Failure> {
        let select = |event: &Event| match event {
            Event::Registered(own) | Event::Reregistered(own) if own.identity == identity => {
                Some(Ok(own.clone()))
            }
            Event::NotRegistered { identity: own, failure, .. } if *own == identity => {
                Some(Err(failure.clone()))
            }
            Event::Setback(failure) if matches!(failure.step, Step::Reregistration) => {
                Some(Err(failure.clone()))
            }
            _ => None,
        };
        self.ask(|ue, now| ue.register(identity.clone(), now), select).await
    }

    /// Ends its calls, and then each registration, the first one last.
    pub async fn deregister(&self) -> Result<(), Failure> {
        let (identities, was_registered) =
            self.with(|ue, _| (ue.identities(), !ue.registrations().is_empty()));
        let detached = |event: &Event| matches!(event, Event::Detached).then_some(());
        while self.take(detached).is_some() {}
        let mut verdict = Ok(());
        for identity in identities.iter().rev() {
            let select = |event: &Event| match event {
                Event::Deregistered(own) if own == identity => Some(Ok(())),
                Event::NotRegistered { identity: own, failure, .. } if own == identity => {
                    Some(Err(failure.clone()))
                }
                _ => None,
            };
            verdict = verdict.and(self.ask(|ue, now| ue.deregister(identity, now), select).await);
        }
        if was_registered && verdict.is_ok() {
            // The last NOTIFY takes far less, but a call without a registration can outlast this.
            let _ = tokio::time::timeout(Duration::from_secs(2), self.until(detached)).await;
        }
        verdict
    }

    /// Starts a call, and does not wait for it.
    pub fn dial(&self, target: impl Into<Target>) -> Result<CallId, Failure> {
        let ip = self.0.local.ip();
        self.0
            .drive(|state, now| state.with_media(ip, |ue, port| ue.call(&target.into(), port, now)))
    }

    /// Calls, and waits for the answer.
    pub async fn call(&self, target: impl Into<Target>) -> Result<CallId, Failure> {
        self.answered(self.dial(target)?).await
    }

    /// Waits for a call that still rings, and answers it.
    pub async fn answer(&self) -> Result<CallId, Failure> {
        loop {
            let call =
                self.until(|event| {
                    if let Event::Incoming { call, .. } = event { Some(*call) } else { None }
                })
                .await;
            if self.with(|ue, now| ue.answer(call, now)) {
                return self.answered(call).await;
            }
        }
    }

    /// The calls that ring or are up, those that it makes for a transfer among them.
    pub fn calls(&self) -> Vec<CallId> {
        self.0.state.lock().media.keys().copied().collect()
    }

    /// Refuses a call that rings.
    pub fn reject(&self, call: CallId, status: StatusCode) {
        self.with(|ue, now| ue.reject(call, status, now));
    }

    /// Waits until a call is up.
    pub async fn answered(&self, call: CallId) -> Result<CallId, Failure> {
        let select = |event: &Event| {
            matches!(event, Event::Answered { call: own, .. } if *own == call).then_some(Ok(call))
        };
        self.during(call, Step::Call, select).await
    }

    /// Waits until a call has ended, and tells how.
    pub async fn ended(&self, call: CallId) -> Result<Party, Failure> {
        self.until(|event| ending_of(call, event).cloned()).await
    }

    /// Ends a call, unless it has ended.
    pub async fn hang_up(&self, call: CallId) -> Result<Party, Failure> {
        match self.with(|ue, now| ue.hang_up(call, now)) {
            true => self.ended(call).await,
            false => {
                self.take(|event| ending_of(call, event).cloned()).unwrap_or(Ok(Party::Remote))
            }
        }
    }

    /// Ends every call, however each then ends.
    pub async fn hang_up_all(&self) {
        for call in self.calls() {
            self.with(|ue, now| ue.hang_up(call, now));
        }
        self.wait(|| self.0.state.lock().media.is_empty().then_some(())).await;
    }

    /// Puts a call on hold, or takes it off.
    pub async fn hold(&self, call: CallId, holds: bool) -> Result<(), Failure> {
        let select = |event: &Event| match event {
            Event::Held(own, Party::Local) if *own == call && holds => Some(Ok(())),
            Event::Resumed(own, Party::Local) if *own == call && !holds => Some(Ok(())),
            Event::Refused(own, failure) if *own == call => Some(Err(failure.clone())),
            _ => None,
        };
        self.with(|ue, now| ue.hold(call, holds, now))?;
        self.during(call, Step::Modification, select).await
    }

    /// Has the other party call `address`. Once that has answered, the phone hangs up.
    pub async fn transfer(&self, call: CallId, address: &str) -> Result<(), Failure> {
        let select = |event: &Event| match event {
            Event::Transferred(own) if *own == call => Some(Ok(())),
            Event::Refused(own, failure) if *own == call => Some(Err(failure.clone())),
            _ => None,
        };
        self.with(|ue, now| ue.transfer(call, address, now))?;
        self.during(call, Step::Transfer, select).await
    }

    /// Sends a text, and waits for its 2xx.
    pub async fn message(&self, target: impl Into<Target>, text: &str) -> Result<(), Failure> {
        self.sent(self.with(|ue, now| ue.message(&target.into(), text, now))?).await
    }

    /// Does the same inside a call.
    pub async fn message_in(&self, call: CallId, text: &str) -> Result<(), Failure> {
        self.sent(self.with(|ue, now| ue.message_in(call, text, now))?).await
    }

    /// The packets of a call, or of one of the last 64 that have ended.
    pub fn media(&self, call: CallId) -> MediaCount {
        let state = self.0.state.lock();
        let ended = || state.counts.iter().find(|(own, _)| *own == call).map(|&(_, count)| count);
        state.media.get(&call).map(|media| *media.count.borrow()).or_else(ended).unwrap_or_default()
    }

    /// Waits until so many `packets` have come in a call, for two seconds more than they take.
    pub async fn hears(&self, call: CallId, packets: u32) -> Result<MediaCount, Failure> {
        let count = self.0.state.lock().media.get(&call).map(|media| media.count.clone());
        if let Some(mut count) = count {
            let patience = Duration::from_millis(2000 + 20 * u64::from(packets));
            let _ = tokio::time::timeout(
                patience,
                count.wait_for(|count| count.received >= packets.into()),
            )
            .await;
        }
        self.media(call).prove(packets.into())
    }

    async fn sent(&self, id: MessageId) -> Result<(), Failure> {
        self.until(|event| {
            if let Event::Sent(own, verdict) = event
                && *own == id
            {
                Some(verdict.clone())
            } else {
                None
            }
        })
        .await
    }

    /// Gives an `order`, and waits for its outcome. What earlier ones have left does not count.
    async fn ask<T>(
        &self,
        order: impl FnOnce(&mut Ue, Instant),
        select: impl Fn(&Event) -> Option<T>,
    ) -> T {
        while self.take(&select).is_some() {}
        self.with(order);
        self.until(select).await
    }

    /// Waits for the outcome of `step`, which the end of `call` also is.
    async fn during<T>(
        &self,
        call: CallId,
        step: Step,
        select: impl Fn(&Event) -> Option<Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let cut_short = |how: &Result<Party, Failure>| {
            Err(how.clone().err().unwrap_or(Failure::new(step, "the call has ended before that")))
        };
        self.until(|event| select(event).or_else(|| ending_of(call, event).map(cut_short))).await
    }

    /// Asks `find` again after each event, until it finds something.
    async fn wait<T>(&self, mut find: impl FnMut() -> Option<T>) -> T {
        loop {
            let more = self.0.has_events.notified();
            if let Some(found) = find() {
                return found;
            }
            more.await;
        }
    }

    fn take<T>(&self, mut select: impl FnMut(&Event) -> Option<T>) -> Option<T> {
        let events = &mut self.0.state.lock().events;
        let (at, selected) =
            events.iter().enumerate().find_map(|(at, event)| Some((at, select(event)?)))?;
        events.remove(at);
        Some(selected)
    }
}

fn ending_of(call: CallId, event: &Event) -> Option<&Result<Party, Failure>> {
    if let Event::Ended(own, how) = event
        && *own == call
    {
        Some(how)
    } else {
        None
    }
}
