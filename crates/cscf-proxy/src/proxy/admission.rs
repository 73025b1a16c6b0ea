//! Which requests are refused at the door: when the node is behind, short of memory, or stopping.
//!
//! The measure of load is how long a message has waited in its socket. So it needs no tuning, and
//! holds on any machine and under any limit on the CPU.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use ims_types::header::PRIORITY;
use ims_types::{Rejection, Trouble};
use parking_lot::Mutex;
use sip_core::header::{AUTHORIZATION, AuthParams, CONTACT, ROUTE, VIA};
use sip_core::{Flow, Method, Request, StatusCode};

use super::Proxy;
use super::lobby::{Door, Lobby};
use crate::emergency::{self, CALL_BACK};

/// Longer than a container's CPU limit holds a process up, and short enough that a request and its
/// response pass within T1.
const LATE: Duration = Duration::from_millis(150);
const VERY_LATE: Duration = Duration::from_millis(300);
/// A burst or a pause is no overload. It takes so many late messages, over so long.
const FEWEST_LATE: u32 = 100;
const SHORTEST_SPELL: Duration = Duration::from_millis(500);
/// A spell is over when no message has been late for so long.
pub(super) const CALM: Duration = Duration::from_secs(1);

const CLAUSE: &str = "RFC 3261 §21.5.4";
pub(super) const OVERLOADED: &str = "the node is overloaded";
pub(super) const OUT_OF_ROOM: &str = "too many transactions are open";

/// As many as there can be workers.
const LANES: usize = 256;

pub(crate) struct Load {
    lanes: Box<[Lane]>,
    spell: Mutex<Option<Spell>>,
    is_draining: AtomicBool,
}

/// What is known of the message that one thread works on. Another's socket may have no backlog.
#[derive(Default)]
#[repr(align(64))]
struct Lane {
    /// The requests that are below this [`Claim`] are shed.
    bar: AtomicU8,
    /// How many microseconds it has waited.
    wait: AtomicU64,
    lobby: Arc<Lobby>,
}

/// A copy of that.
#[derive(Clone, Copy)]
pub(super) struct Delay {
    bar: u8,
    wait: u64,
}

struct Spell {
    first: Instant,
    last: Instant,
    count: u32,
}

/// How good a claim a request has to be served.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
enum Claim {
    New,
    /// New here, but another node has worked on it.
    Relayed,
    /// The answer to a challenge, or a request that this core has admitted at an earlier hop.
    Begun,
    InDialog,
    /// For an emergency, or one that ends what holds memory.
    Vital,
}

pub(super) fn unavailable(reason: &'static str) -> Rejection {
    Rejection::new(StatusCode::SERVICE_UNAVAILABLE, CLAUSE, reason)
        .for_now()
        .marked(Trouble::Overloaded)
}

impl Delay {
    pub(super) fn plus(self, more: Duration) -> Self {
        Self { wait: self.wait.saturating_add(more.as_micros() as u64), ..self }
    }
}

impl Default for Load {
    fn default() -> Self {
        let (spell, is_draining) = Default::default();
        Self { lanes: (0..LANES).map(|_| Lane::default()).collect(), spell, is_draining }
    }
}

impl Load {
    /// Notes how long the message that comes next has waited.
    pub(crate) fn note(&self, wait: Duration, now: impl Fn() -> Instant) {
        let bar = match wait {
            _ if wait < LATE || !self.is_lasting(now()) => Claim::New,
            _ if wait < VERY_LATE => Claim::Relayed,
            _ => Claim::InDialog,
        };
        self.set_delay(Delay { bar: bar as u8, wait: wait.as_micros() as u64 });
        self.lobby().note(wait, now);
    }

    /// What has been noted last, for a message that is taken later.
    pub(super) fn delay(&self) -> Delay {
        let Lane { bar, wait, .. } = self.lane();
        Delay { bar: bar.load(Ordering::Relaxed), wait: wait.load(Ordering::Relaxed) }
    }

    pub(super) fn set_delay(&self, Delay { bar, wait }: Delay) {
        self.lane().bar.store(bar, Ordering::Relaxed);
        self.lane().wait.store(wait, Ordering::Relaxed);
    }

    pub(super) fn wait(&self) -> Duration {
        Duration::from_micros(self.lane().wait.load(Ordering::Relaxed))
    }

    /// Whether this thread is so late that it refuses new work.
    pub(super) fn is_shedding(&self) -> bool {
        self.delay().bar > Claim::New as u8
    }

    /// That of this thread.
    pub(super) fn lobby(&self) -> &Arc<Lobby> {
        &self.lane().lobby
    }

    pub(crate) fn drain(&self) {
        self.is_draining.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.is_draining.load(Ordering::Relaxed)
    }

    fn lane(&self) -> &Lane {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static OWN: usize = THREADS.fetch_add(1, Ordering::Relaxed) % LANES;
        }
        &self.lanes[OWN.with(|own| *own)]
    }

    fn is_lasting(&self, now: Instant) -> bool {
        let mut spell = self.spell.lock();
        spell.take_if(|spell| now > spell.last + CALM);
        let spell = spell.get_or_insert(Spell { first: now, last: now, count: 0 });
        (spell.last, spell.count) = (now, spell.count.saturating_add(1));
        spell.count > FEWEST_LATE && now >= spell.first + SHORTEST_SPELL
    }
}

impl Proxy {
    /// Whether transactions have taken half of their memory.
    pub(super) fn is_short_of_room(&self) -> bool {
        self.budget.left() < self.budget.capacity / 2
    }

    /// Whether they have taken enough for their memory to cost time.
    pub(super) fn is_busy(&self) -> bool {
        self.budget.left() < self.budget.capacity - self.budget.capacity / 128
    }

    /// A request for which the lobby's `door` is open is not refused for the node's lateness.
    pub(super) fn admit(&self, flow: Flow, request: &Request, door: Door) -> Result<(), Rejection> {
        let bar = match door {
            Door::Past => self.load.delay().bar,
            Door::Open => Claim::New as u8,
            Door::Shut => Claim::Relayed as u8,
        };
        let room = self.budget.left();
        if bar == Claim::New as u8 && room > self.budget.capacity / 4 && !self.load.is_draining() {
            return Ok(());
        }
        let (claim, is_register) = (self.claim(flow, request), request.method == Method::REGISTER);
        // Anybody can send a REGISTER, so a flood of them must leave room for calls.
        let kept = match claim {
            Claim::New | Claim::Relayed if is_register => self.budget.capacity / 4,
            Claim::InDialog => self.budget.capacity / 16,
            _ => self.budget.capacity / 8,
        };
        let reason = match claim {
            Claim::Vital => return Ok(()),
            _ if (claim as u8) < bar => OVERLOADED,
            _ if room <= kept => OUT_OF_ROOM,
            Claim::New | Claim::Relayed if self.load.is_draining() => "the node is stopping",
            _ => return Ok(()),
        };
        Err(if self.may_answer(flow, request) {
            unavailable(reason)
        } else {
            Rejection::silent(CLAUSE, reason).marked(Trouble::Overloaded)
        })
    }

    /// Whether the sender may hear from us before any role has judged it.
    pub(super) fn may_answer(&self, flow: Flow, request: &Request) -> bool {
        let is_anybodys = [Method::REGISTER, Method::OPTIONS].contains(&request.method);
        is_anybodys || flow.protocol.is_reliable() || self.knows(flow)
    }

    pub(super) fn is_new_work(&self, flow: Flow, request: &Request) -> bool {
        self.claim(flow, request) == Claim::New
    }

    /// A sender can feign a better claim, and then meets the checks that such a request has to pass.
    fn claim(&self, flow: Flow, request: &Request) -> Claim {
        let (headers, is_trusted) = (&request.headers, self.trusted.contains(flow.remote.ip()));
        let address = |name| headers.first_address(name).ok().flatten().map(|own| own.uri);
        let (is_vital, is_begun) = match request.method.as_str() {
            "ACK" | "BYE" | "CANCEL" => return Claim::Vital,
            "REGISTER" => (
                address(CONTACT).is_some_and(registrar::is_for_emergency),
                (headers.get(AUTHORIZATION).and_then(AuthParams::parse))
                    .is_some_and(|credentials| credentials.get("nonce").is_some()),
            ),
            _ if request.is_in_dialog() => return Claim::InDialog,
            _ => (
                self.emergency.service_of(request.uri.as_uri()).is_some()
                    || (emergency::is_marked(headers) || headers.has_token(PRIORITY, CALL_BACK))
                        && (is_trusted || self.routes().has_peer_at(flow.remote)),
                is_trusted
                    && address(ROUTE).and_then(|own| own.user()).is_some_and(|own| own != "orig"),
            ),
        };
        match () {
            () if is_vital => Claim::Vital,
            () if is_begun => Claim::Begun,
            () if is_trusted && headers.values(VIA).nth(1).is_some() => Claim::Relayed,
            () => Claim::New,
        }
    }
}
