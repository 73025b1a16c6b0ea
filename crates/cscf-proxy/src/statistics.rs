//! Counts of what a node has done since its start. Every label is from a fixed list.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use sip_core::{Method, StatusCode};

/// The methods that are counted apart.
const METHODS: [&str; 15] = [
    "REGISTER",
    "INVITE",
    "ACK",
    "BYE",
    "CANCEL",
    "MESSAGE",
    "SUBSCRIBE",
    "NOTIFY",
    "OPTIONS",
    "PRACK",
    "UPDATE",
    "INFO",
    "REFER",
    "PUBLISH",
    "other",
];
const CLASSES: [&str; 6] = ["2xx", "3xx", "challenge", "4xx", "5xx", "6xx"];
/// The upper bounds of a histogram's buckets, in microseconds.
const BOUNDS: [u64; 14] = [
    100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 100_000, 250_000, 1_000_000, 2_500_000,
    10_000_000, 32_000_000,
];

/// What a node has done since its start.
#[derive(Default)]
pub struct Statistics {
    of_methods: [OfMethod; METHODS.len()],
    /// From an INVITE that begins a call until it rings, is answered or fails.
    pub call_setup: Histogram,
    /// How long messages have waited in their sockets.
    pub queue_wait: Histogram,
    /// The calls that were answered, and those that were not.
    calls: [AtomicU64; 2],
}

/// The requests of one method.
#[derive(Default)]
pub struct OfMethod {
    requests: AtomicU64,
    responses: [AtomicU64; CLASSES.len()],
    /// From a request's arrival until its final response.
    pub duration: Histogram,
}

/// How durations are spread.
#[derive(Default)]
pub struct Histogram {
    counts: [AtomicU64; BOUNDS.len() + 1],
    microseconds: AtomicU64,
}

impl Statistics {
    /// Each method's name and figures.
    pub fn methods(&self) -> impl Iterator<Item = (&'static str, &OfMethod)> {
        METHODS.into_iter().zip(&self.of_methods)
    }

    /// How many calls were answered, and how many ended without an answer.
    pub fn calls(&self) -> [u64; 2] {
        self.calls.each_ref().map(read)
    }

    pub(crate) fn of(&self, method: &Method) -> &OfMethod {
        let place = METHODS.iter().position(|name| *name == method.as_str());
        &self.of_methods[place.unwrap_or(METHODS.len() - 1)]
    }

    /// Counts the final response to an INVITE that begins a call.
    pub(crate) fn count_call(&self, status: StatusCode) {
        if !is_challenge(status) {
            add(&self.calls[usize::from(!status.is_success())], 1);
        }
    }
}

impl OfMethod {
    /// How many have come, without their retransmissions.
    pub fn requests(&self) -> u64 {
        read(&self.requests)
    }

    /// How many final responses there have been of each class. 401 and 407 are the class `challenge`.
    pub fn responses(&self) -> impl Iterator<Item = (&'static str, u64)> {
        CLASSES.into_iter().zip(self.responses.iter().map(read))
    }

    pub(crate) fn count_request(&self) {
        add(&self.requests, 1);
    }

    pub(crate) fn count_response(&self, status: StatusCode) {
        let place = match usize::from(status.class()) {
            _ if is_challenge(status) => 2,
            class @ ..4 => class.saturating_sub(2),
            class => class.min(6) - 1,
        };
        add(&self.responses[place], 1);
    }
}

impl Histogram {
    /// Each bucket's upper bound in seconds, with how many fell into it. The last bound is infinite.
    pub fn buckets(&self) -> impl Iterator<Item = (f64, u64)> {
        let bounds = BOUNDS.into_iter().map(|bound| bound as f64 / 1e6).chain([f64::INFINITY]);
        bounds.zip(self.counts.iter().map(read))
    }

    /// All durations together.
    pub fn sum(&self) -> Duration {
        Duration::from_micros(read(&self.microseconds))
    }

    pub(crate) fn observe(&self, duration: Duration) {
        let microseconds = duration.as_micros() as u64;
        add(&self.counts[BOUNDS.partition_point(|&bound| bound < microseconds)], 1);
        add(&self.microseconds, microseconds);
    }
}

fn is_challenge(status: StatusCode) -> bool {
    matches!(status.as_u16(), 401 | 407)
}

fn read(count: &AtomicU64) -> u64 {
    count.load(Ordering::Relaxed)
}

fn add(count: &AtomicU64, more: u64) {
    count.fetch_add(more, Ordering::Relaxed);
}
