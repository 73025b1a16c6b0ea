//! The UE's sets of security associations, and their lifetimes (TS 24.229 §5.1.1.5.1).

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use security_assoc::{End, SaSet, Spi};
use sip_core::Flow;

use super::ports::{Lease, Ports};
use crate::Output;
use crate::agent::Outputs;

/// Table 7.7.1: the lifetime of a temporary set.
const REG_AWAIT_AUTH: Duration = Duration::from_secs(240);
/// By how much a set outlasts its registration.
const MARGIN: Duration = Duration::from_secs(30);
/// 64·T1. After this, no transaction that began on a set is left, not even one whose request has
/// yet to get through to us.
const TRANSACTION: Duration = Duration::from_secs(32);

#[derive(Default)]
pub(crate) struct Sets {
    /// It stays the same over all sets (TS 33.203 §7.4).
    server_port: Option<Arc<Lease>>,
    temporary: Option<Held>,
    established: Option<Held>,
    old: Option<Held>,
}

/// Our end of a set that is yet to be, as Security-Client offers it.
#[derive(Clone)]
pub(crate) struct Proposal {
    /// The client's, then the server's.
    ports: [Arc<Lease>; 2],
    spis: [Spi; 2],
}

pub(crate) struct Held {
    pub(crate) set: SaSet,
    /// The Security-Server that it was made from.
    pub(crate) verify: Vec<String>,
    expires_at: Instant,
    _proposal: Proposal,
}

impl Proposal {
    pub(crate) fn end(&self, ip: IpAddr) -> End {
        let ([client, server], [client_spi, server_spi]) = (&self.ports, self.spis);
        End { ip, client_port: client.port, server_port: server.port, client_spi, server_spi }
    }
}

impl Sets {
    /// A new client port and new SPIs, unless no port is left.
    pub(super) fn propose(&mut self, ports: &Ports, unprotected: u16) -> Option<Proposal> {
        self.server_port = self.server_port.take().or_else(|| ports.lease(unprotected));
        let ports = [ports.lease(unprotected)?, self.server_port.clone()?];
        // Each holds the client port, so no other set at this address can have it.
        let spi = |side: u32| {
            Spi(rand::random_range(1..1 << 14) << 17 | side << 16 | u32::from(ports[0].port))
        };
        Some(Proposal { spis: [spi(0), spi(1)], ports })
    }

    /// The next proposal has another server port too.
    pub(crate) fn give_up_server_port(&mut self) {
        self.server_port = None;
    }

    /// A valid challenge makes `set` the temporary one.
    pub(crate) fn challenge(
        &mut self,
        (set, proposal): (SaSet, Proposal),
        verify: Vec<String>,
        now: Instant,
        outputs: &mut Outputs,
    ) {
        self.abandon(outputs);
        // A P-CSCF that uses its client port again has given up the set that had it.
        let flows = set.pairs().map(|pair| (pair.local, pair.remote));
        self.end_where(|held| flows.iter().any(|&ends| held.has(ends)), outputs);
        outputs.push_back(Output::Install(set.clone().into()));
        self.temporary =
            Some(Held { set, verify, expires_at: now + REG_AWAIT_AUTH, _proposal: proposal });
    }

    /// A 200 has registered an identity `until` then.
    pub(crate) fn accept(&mut self, until: Instant, outputs: &mut Outputs) {
        let former = self.established.as_ref().map(|held| held.expires_at);
        if let Some(new) = self.temporary.take() {
            if self.established.is_some() {
                remove(std::mem::replace(&mut self.old, self.established.take()), outputs);
            }
            self.established = Some(new);
        }
        if let Some(held) = &mut self.established {
            held.expires_at = former.unwrap_or(until).max(until + MARGIN);
        }
    }

    /// The authentication that the temporary set is for has not succeeded.
    pub(crate) fn abandon(&mut self, outputs: &mut Outputs) {
        remove(self.temporary.take(), outputs);
    }

    /// A message has come over `flow`. The first on the established set ends the old one.
    pub(super) fn hear(&mut self, flow: Flow, now: Instant) {
        if self.established.as_ref().is_some_and(|held| held.carries(flow)) {
            self.old.iter_mut().for_each(|old| old.cut(now + TRANSACTION));
        }
    }

    /// The registration is over. Its set lasts for the transactions that tell of it.
    pub(crate) fn wind_down(&mut self, now: Instant, outputs: &mut Outputs) {
        self.abandon(outputs);
        if let Some(mut held) = self.established.take() {
            held.cut(now + TRANSACTION);
            remove(self.old.replace(held), outputs);
        }
    }

    pub(super) fn clear(&mut self, outputs: &mut Outputs) {
        self.end_where(|_| true, outputs);
    }

    pub(super) fn expire(&mut self, now: Instant, outputs: &mut Outputs) {
        self.end_where(|held| held.expires_at <= now, outputs);
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.all().map(|held| held.expires_at).min()
    }

    pub(crate) fn temporary(&self) -> Option<&Held> {
        self.temporary.as_ref()
    }

    pub(crate) fn established(&self) -> Option<&Held> {
        self.established.as_ref()
    }

    /// The set for a new request other than REGISTER.
    pub(super) fn in_use(&self) -> Option<&Held> {
        self.established.as_ref().or(self.old.as_ref())
    }

    pub(super) fn of(&self, flow: Flow) -> Option<&Held> {
        self.all().find(|held| held.carries(flow))
    }

    fn all(&self) -> impl Iterator<Item = &Held> {
        [&self.temporary, &self.established, &self.old].into_iter().flatten()
    }

    fn end_where(&mut self, is_over: impl Fn(&Held) -> bool, outputs: &mut Outputs) {
        for slot in [&mut self.temporary, &mut self.established, &mut self.old] {
            remove(slot.take_if(|held| is_over(held)), outputs);
        }
    }
}

impl Held {
    pub(super) fn carries(&self, flow: Flow) -> bool {
        self.has((flow.local, flow.remote))
    }

    fn has(&self, ends: (std::net::SocketAddr, std::net::SocketAddr)) -> bool {
        self.set.pairs().iter().any(|pair| (pair.local, pair.remote) == ends)
    }

    fn cut(&mut self, latest: Instant) {
        self.expires_at = self.expires_at.min(latest);
    }
}

fn remove(held: Option<Held>, outputs: &mut Outputs) {
    outputs.extend(held.map(|held| Output::Remove(held.set.into())));
}
