//! Carries out what the state machine asks, on tokio.

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use security_assoc::SaSet;
use sip_core::{Flow, Malformed, Message, Protocol, Receiver, StatusCode, Transport};
use sip_net::Sockets;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::access::Ipsec;
use super::media::{Media, MediaCount};
use super::{Observation, Observer};
use crate::{CallId, Event, Failure, Output, Settings, Step, Ue};

/// Events that the user has not taken. Past this an old one is dropped, if possible one that no
/// step waits for.
const MAX_EVENTS: usize = 256;
/// Messages that wait for one connection.
const MAX_QUEUED: usize = 64;
/// Of how many calls that have ended the packet counts are kept.
const MAX_COUNTS: usize = 64;
/// How long a request that is large for UDP waits for a connection.
const TCP_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Runner {
    this: Weak<Self>,
    pub(super) local: SocketAddr,
    sockets: Arc<Sockets>,
    ipsec: Option<Arc<Ipsec>>,
    pub(super) state: Mutex<State>,
    pub(super) has_events: Notify,
    has_new_deadline: Arc<Notify>,
}

pub(super) struct State {
    pub(super) ue: Ue,
    pub(super) events: VecDeque<Event>,
    pub(super) observer: Option<Observer>,
    pub(super) media: HashMap<CallId, Media>,
    pub(super) counts: VecDeque<(CallId, MediaCount)>,
    /// What waits for a connection that is being opened.
    queued: HashMap<Flow, Vec<Bytes>>,
    sets: Vec<SaSet>,
    /// That of our last REGISTER on a port that is shared.
    call_id: Option<Box<str>>,
    /// When the timer task wakes next.
    wakes_at: Option<Instant>,
    tasks: JoinSet<()>,
}

impl Runner {
    pub(super) fn start(
        settings: Settings,
        sockets: Arc<Sockets>,
        ipsec: Option<Arc<Ipsec>>,
    ) -> Arc<Self> {
        let local = sockets.addresses().next().expect("one address is bound");
        let ports = ipsec.as_ref().map(|ipsec| ipsec.ports.clone()).unwrap_or_default();
        let (ue, has_new_deadline) =
            (Ue::among(settings, local, ports, now()), Arc::new(Notify::new()));
        let (events, observer, media, counts, queued, sets, call_id, wakes_at, tasks) =
            Default::default();
        let state = Mutex::new(State {
            ue,
            events,
            observer,
            media,
            counts,
            queued,
            sets,
            call_id,
            wakes_at,
            tasks,
        });
        let has_events = Notify::new();
        let runner = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            local,
            sockets,
            ipsec,
            state,
            has_events,
            has_new_deadline,
        });
        runner.sockets.serve(runner.this.clone());
        runner.state.lock().spawn(keep_time(runner.this.clone(), runner.has_new_deadline.clone()));
        runner
    }

    /// Gives the state machine an input, and carries out all that it asks.
    pub(super) fn drive<T>(&self, input: impl FnOnce(&mut State, Instant) -> T) -> T {
        let state = &mut *self.state.lock();
        let result = input(state, now());
        while let Some(output) = state.ue.poll_output() {
            self.carry_out(output, state);
        }
        if state.ue.deadline().is_some_and(|due| state.wakes_at.is_none_or(|then| due < then)) {
            self.has_new_deadline.notify_one();
        }
        result
    }

    fn carry_out(&self, output: Output, state: &mut State) {
        match (output, &self.ipsec) {
            (Output::Transmit(flow, message), _) => self.transmit(flow, message, state),
            (Output::Close(flow), None) => {
                state.queued.remove(&flow);
                self.sockets.abort(flow);
            }
            (Output::Install(set), Some(ipsec)) => match ipsec.backend.install(&set) {
                Ok(()) => {
                    ipsec.by_ports.lock().extend(
                        set.pairs().map(|pair| ((pair.local, pair.remote), self.this.clone())),
                    );
                    state.sets.push(*set);
                }
                Err(cause) => {
                    self.announce(Event::Setback(Failure::new(Step::Authentication, cause)), state)
                }
            },
            (Output::Remove(set), Some(ipsec)) => {
                state.sets.retain(|known| known.local != set.local);
                ipsec.remove(&set);
            }
            (Output::KeepAlive(set), Some(ipsec)) => ipsec.backend.keep_alive(&set),
            (Output::Media(call, stream), _) => {
                state.media.get(&call).map(|media| media.stream.send_replace(Some(stream)));
            }
            (Output::Event(event), _) => self.announce(event, state),
            (
                Output::Close(_) | Output::Install(_) | Output::Remove(_) | Output::KeepAlive(_),
                _,
            ) => {}
        }
    }

    fn transmit(&self, flow: Flow, message: Bytes, state: &mut State) {
        let is_shared = self.ipsec.as_ref().filter(|_| flow.local == self.local);
        if (is_shared.is_some() || state.observer.is_some())
            && let Ok(parsed) = Message::parse(message.clone())
        {
            state.observe(Observation::Sent {
                flow,
                is_in_esp: flow.local != self.local,
                message: &parsed,
            });
            if let Some(ipsec) = is_shared {
                let (call_id, mut owners) = (parsed.headers().call_id(), ipsec.by_call_id.lock());
                state.call_id.replace(call_id.into()).map(|former| owners.remove(&former));
                owners.insert(call_id.into(), self.this.clone());
            }
        }
        if let Some(queue) = state.queued.get_mut(&flow) {
            return queue.extend((queue.len() < MAX_QUEUED).then_some(message));
        }
        match self.transport(flow).send(flow, message.clone()) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::NotConnected => {
                state.queued.insert(flow, vec![message]);
                let settings = state.ue.settings();
                let is_optional =
                    settings.transport == Protocol::Udp && flow.protocol == Protocol::Tcp;
                let connection =
                    Connection { runner: self.this.clone(), transport: self.transport(flow), flow };
                let (name, patience) =
                    (settings.tls_name.clone(), is_optional.then_some(TCP_PATIENCE));
                state.spawn(connection.keep(name, patience));
            }
            Err(error) => state.ue.handle_transport_error(flow, &error.to_string(), now()),
        }
    }

    /// A phone rings by itself, and follows a transfer.
    fn announce(&self, event: Event, state: &mut State) {
        state.observe(Observation::Event(&event));
        let ip = self.local.ip();
        let outcome = match event {
            Event::Incoming { call, .. } => {
                let ring = |ue: &mut Ue, port| {
                    ue.ring(call, port, now());
                    Ok(call)
                };
                state.with_media(ip, ring).inspect_err(|_| {
                    state.ue.reject(call, StatusCode::SERVER_INTERNAL_ERROR, now())
                })
            }
            Event::Referred(call, _) => {
                state.with_media(ip, |ue, port| ue.follow(call, port, now()))
            }
            Event::Ended(call, _) => {
                state
                    .counts
                    .extend(state.media.remove(&call).map(|media| (call, *media.count.borrow())));
                state.counts.drain(..state.counts.len().saturating_sub(MAX_COUNTS));
                Ok(call)
            }
            _ => Ok(CallId(0)),
        };
        state.events.push_back(event);
        if state.events.len() > MAX_EVENTS {
            let is_minor = |event: &Event| {
                matches!(
                    event,
                    Event::Message { .. }
                        | Event::Setback(_)
                        | Event::Notified(_)
                        | Event::Reregistered(_)
                )
            };
            let oldest = state.events.iter().take(MAX_EVENTS / 2).position(is_minor);
            state.events.remove(oldest.unwrap_or(0));
        }
        self.has_events.notify_waiters();
        if let Err(failure) = outcome {
            self.announce(Event::Setback(failure), state);
        }
    }

    fn transport(&self, flow: Flow) -> Arc<dyn Transport> {
        match &self.ipsec {
            Some(ipsec) if flow.local != self.local => ipsec.backend.clone(),
            _ => self.sockets.clone(),
        }
    }
}

impl Receiver for Runner {
    fn receive(&self, flow: Flow, message: Result<Message, Malformed>) {
        self.drive(|state, now| {
            let copy = state.observer.as_ref().map(|_| message.clone());
            let discarded = state.ue.handle_message(flow, message, now).err();
            if let Some(message) = copy {
                let (is_in_esp, message) =
                    (flow.local != self.local, message.as_ref().map_err(Malformed::error));
                state.observe(Observation::Received { flow, is_in_esp, message, discarded });
            }
        });
    }

    fn needs(&self, flow: Flow) -> bool {
        self.state.lock().ue.settings().proxies.iter().any(|proxy| proxy.ip() == flow.remote.ip())
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        let (state, Some(ipsec)) = (self.state.get_mut(), &self.ipsec) else { return };
        state.sets.iter().for_each(|set| ipsec.remove(set));
        state.call_id.take().map(|call_id| ipsec.by_call_id.lock().remove(&call_id));
    }
}

impl State {
    /// Opens an RTP port for the call that `start` returns.
    pub(super) fn with_media(
        &mut self,
        ip: IpAddr,
        start: impl FnOnce(&mut Ue, u16) -> Result<CallId, Failure>,
    ) -> Result<CallId, Failure> {
        let media = Media::open(ip).map_err(|cause| {
            Failure::new(Step::Media, format_args!("cannot open a port for RTP: {cause}"))
        })?;
        start(&mut self.ue, media.port).inspect(|&call| drop(self.media.insert(call, media)))
    }

    fn observe(&self, observation: Observation<'_>) {
        self.observer.iter().for_each(|observer| observer(&observation));
    }

    fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        while self.tasks.try_join_next().is_some() {}
        self.tasks.spawn(task);
    }
}

impl Ipsec {
    fn remove(&self, set: &SaSet) {
        self.backend.remove(set);
        set.pairs()
            .iter()
            .for_each(|pair| drop(self.by_ports.lock().remove(&(pair.local, pair.remote))));
    }
}

/// A connection that a phone opens.
struct Connection {
    runner: Weak<Runner>,
    transport: Arc<dyn Transport>,
    flow: Flow,
}

impl Connection {
    /// Opens it, sends what waits for it, and tells of its end.
    async fn keep(self, server: Option<String>, patience: Option<Duration>) {
        let Self { runner, transport, flow } = self;
        let attempt = tokio::time::timeout(
            patience.unwrap_or(Duration::MAX),
            transport.connect(flow, server.as_deref()),
        );
        let opened = attempt.await.map_err(io::Error::from).flatten();
        let flush = |state: &mut State, now| {
            let queued = state.queued.remove(&flow).unwrap_or_default();
            let sent = opened.and_then(|()| {
                queued.into_iter().try_for_each(|message| transport.send(flow, message))
            });
            sent.inspect_err(|cause| state.ue.handle_transport_error(flow, &cause.to_string(), now))
                .is_ok()
        };
        if runner.upgrade().is_some_and(|runner| runner.drive(flush)) {
            transport.closed(flow).await;
            // If it is we who have closed it, another may have taken its place.
            let is_replaced = |state: &State| {
                state.queued.contains_key(&flow) || transport.send(flow, Bytes::new()).is_ok()
            };
            if let Some(runner) = runner.upgrade() {
                runner.drive(|state, now| {
                    (!is_replaced(state)).then(|| state.ue.handle_closed(flow, now))
                });
            }
        }
    }
}

async fn keep_time(runner: Weak<Runner>, has_new_deadline: Arc<Notify>) {
    loop {
        let tick = |state: &mut State, now| {
            state.ue.handle_timeout(now);
            state.wakes_at = state.ue.deadline();
            state.wakes_at
        };
        match runner.upgrade().map(|runner| runner.drive(tick)) {
            Some(Some(due)) => {
                drop(tokio::time::timeout_at(due.into(), has_new_deadline.notified()).await)
            }
            Some(None) => has_new_deadline.notified().await,
            None => return,
        }
    }
}

fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}
