//! One UE, a clock, and the wire between it and whatever a test makes the network say.

use std::collections::{HashSet, VecDeque};
use std::net::SocketAddr;
use std::ops::Deref;
use std::time::{Duration, Instant};

use bytes::Bytes;
use scripted::Sip;
use security_assoc::SaSet;
use sip_core::{Flow, Message, Protocol};
use ue::{Event, Failure, Output, Settings, Stream, Ue};

use crate::script::UE;

pub(crate) struct Network {
    pub(crate) ue: Ue,
    pub(crate) now: Instant,
    /// The sets that are installed, the oldest first.
    pub(crate) sets: Vec<SaSet>,
    pub(crate) stream: Option<Stream>,
    pub(crate) closed: Vec<Flow>,
    /// When each message that was sent before was sent again.
    pub(crate) copies: Vec<(Instant, Sip)>,
    pub(crate) keep_alives: usize,
    pub(crate) sqn: u64,
    /// That of the last request.
    pub(crate) flow: Flow,
    sent: VecDeque<Sent>,
    seen: HashSet<Bytes>,
    events: VecDeque<Event>,
}

/// A message, and the flow that it took.
#[derive(Clone, Debug)]
pub(crate) struct Sent {
    pub(crate) flow: Flow,
    pub(crate) sip: Sip,
}

/// Takes the first event that fits a pattern, and drops those before it.
macro_rules! told {
    ($network:expr, $pattern:pat $(if $guard:expr)?) => { $crate::network::told!($network, $pattern $(if $guard)? => ()) };
    ($network:expr, $pattern:pat $(if $guard:expr)? => $value:expr) => {
        $network.event(|event| match event { $pattern $(if $guard)? => Some($value), _ => None })
    };
}
pub(crate) use told;

impl Network {
    pub(crate) fn new(settings: Settings) -> Self {
        let (now, local) = (Instant::now(), UE.parse().unwrap());
        Self {
            flow: Flow::new(Protocol::Udp, local, settings.proxies[0]),
            ue: Ue::new(settings, local, now),
            now,
            sets: Vec::new(),
            stream: None,
            closed: Vec::new(),
            copies: Vec::new(),
            keep_alives: 0,
            sqn: 0,
            sent: VecDeque::new(),
            seen: HashSet::new(),
            events: VecDeque::new(),
        }
    }

    /// The user, or the UE's owner, does something.
    pub(crate) fn user<T>(&mut self, act: impl FnOnce(&mut Ue, Instant) -> T) -> T {
        let result = act(&mut self.ue, self.now);
        while let Some(output) = self.ue.poll_output() {
            match output {
                Output::Transmit(_, bytes) if bytes == "\r\n\r\n" => self.keep_alives += 1,
                Output::Transmit(flow, bytes) => {
                    let is_inside = self
                        .sets
                        .iter()
                        .flat_map(SaSet::pairs)
                        .any(|pair| (pair.local, pair.remote) == (flow.local, flow.remote));
                    assert!(is_inside || flow.local.port() == 5062, "{flow:?} is in no set");
                    match self.seen.insert(bytes.clone()) {
                        true => self.sent.push_back(Sent { flow, sip: Sip::parse(&bytes) }),
                        false => self.copies.push((self.now, Sip::parse(&bytes))),
                    }
                }
                Output::Install(set) => self.sets.push(*set),
                Output::Remove(set) => self.sets.retain(|known| known.local != set.local),
                Output::KeepAlive(_) => self.keep_alives += 1,
                Output::Close(flow) => self.closed.push(flow),
                Output::Media(_, stream) => self.stream = Some(stream),
                Output::Event(event) => self.events.push_back(event),
                _ => unreachable!(),
            }
        }
        result
    }

    /// The next new message, whose method or status must be `what`.
    #[track_caller]
    pub(crate) fn gets(&mut self, what: &str) -> Sent {
        let sent = self.next().unwrap_or_else(|| panic!("no {what} has come: {:#?}", self.events));
        assert!(
            sent.start.trim_start_matches("SIP/2.0 ").starts_with(what),
            "{what} expected: {sent:?}"
        );
        sent
    }

    pub(crate) fn next(&mut self) -> Option<Sent> {
        self.sent
            .pop_front()
            .inspect(|sent| self.flow = if sent.status().is_none() { sent.flow } else { self.flow })
    }

    /// The same after exactly so many `seconds` of silence.
    #[track_caller]
    pub(crate) fn gets_after(&mut self, seconds: f64, what: &str) -> Sent {
        self.waits(seconds - 0.002);
        self.gets_nothing();
        self.waits(0.002);
        self.gets(what)
    }

    #[track_caller]
    pub(crate) fn gets_nothing(&self) {
        assert!(self.sent.is_empty(), "{:#?}", self.sent);
    }

    pub(crate) fn waits(&mut self, seconds: f64) {
        let end = self.now + Duration::from_millis((seconds * 1000.0).round() as u64);
        while let Some(due) = self.ue.deadline().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            self.user(Ue::handle_timeout);
            assert!(self.ue.deadline().is_none_or(|next| next > self.now), "a timer stays due");
        }
        self.now = end;
    }

    /// Says why the UE has discarded it, if it has.
    pub(crate) fn sends_over(&mut self, flow: Flow, message: &Sip) -> Option<&'static str> {
        self.user(|ue, now| {
            ue.handle_message(flow, Message::parse(message.to_bytes().into()), now).err()
        })
    }

    /// Sends `response` the way that `request` has come.
    #[track_caller]
    pub(crate) fn replies(&mut self, request: &Sent, response: Sip) {
        let inside = self.sets.iter().find(|set| set.local.client() == request.flow.local);
        let flow =
            inside.filter(|_| request.flow.protocol == Protocol::Udp).map_or(request.flow, inward);
        assert_eq!(self.sends_over(flow, &response), None);
    }

    /// Sends a request with a Via of its own, inside the latest set if there is one.
    #[track_caller]
    pub(crate) fn sends(&mut self, request: Sip) -> Sip {
        let request = with_via(request);
        assert_eq!(self.sends_over(self.sets.last().map_or(self.flow, inward), &request), None);
        request
    }

    /// Does the same, and takes its response.
    #[track_caller]
    pub(crate) fn asks(&mut self, request: Sip, status: &str) -> Sent {
        self.sends(request);
        self.gets(status)
    }

    #[track_caller]
    pub(crate) fn event<T>(&mut self, mut select: impl FnMut(Event) -> Option<T>) -> T {
        let all = format!("{:#?}", self.events);
        std::iter::from_fn(|| self.events.pop_front())
            .find_map(&mut select)
            .unwrap_or_else(|| panic!("not among {all}"))
    }

    pub(crate) fn take_events(&mut self) -> Vec<Event> {
        self.events.drain(..).collect()
    }

    /// The failure of a registration that is not tried again.
    #[track_caller]
    pub(crate) fn failure(&mut self) -> Failure {
        told!(self, Event::NotRegistered { failure, retry_in: None, .. } => failure)
    }
}

impl Deref for Sent {
    type Target = Sip;

    fn deref(&self) -> &Sip {
        &self.sip
    }
}

/// From the P-CSCF's client port to the UE's server port.
pub(crate) fn inward(set: &SaSet) -> Flow {
    Flow::new(Protocol::Udp, set.local.server(), set.remote.client())
}

pub(crate) fn with_via(request: Sip) -> Sip {
    let via = format!("SIP/2.0/UDP 192.0.2.1:5100;branch=z9hG4bK{}", rand::random::<u64>());
    if request.get("Via").is_empty() { request.plus("Via", via) } else { request }
}

pub(crate) fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}
