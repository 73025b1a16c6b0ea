//! A peer of the IBCF: how it is known, whether it is up, and what it may do.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ims_types::{Rejection, Timestamp};
use parking_lot::Mutex;
use sip_core::header::{CALL_ID, CSEQ, FROM, HeaderName, MAX_FORWARDS, RETRY_AFTER, TO};
use sip_core::{Flow, Host, Method, Request, StatusCode, Uri};
use sip_net::Destination;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::proxy::{Next, PATIENCE, Proxy};
use crate::settings::{self, RoleKind};

/// How often the name of a peer that is not probed is looked up again.
const LOOKUP_INTERVAL: u32 = 30;

pub(super) struct Partner {
    pub(super) settings: settings::Partner,
    pub(super) removed: Vec<HeaderName>,
    calls: Option<Arc<Semaphore>>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    addresses: Vec<SocketAddr>,
    is_down: bool,
    /// When it is next looked up and probed. `None` until the first time.
    due: Option<Timestamp>,
    /// The end of the current second, and the requests in it: those that enter, those that leave.
    window: (Timestamp, [u32; 2]),
}

/// How well an address fits a peer.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub(super) enum Likeness {
    Host,
    /// By its port too, or by its certificate.
    Exact,
}

impl Partner {
    /// `former` is what it was before the settings changed. Its calls go on counting unless
    /// `max_calls` is another.
    pub(super) fn new(settings: &settings::Partner, former: Option<&Self>) -> Self {
        let literal = Destination::literal(settings.uri.0.as_uri()).map(|own| own.address);
        let removed = settings.remove_headers.iter().map(|name| lasting(&name.0));
        let counted = former.filter(|own| own.settings.max_calls == settings.max_calls);
        let new = || State { addresses: literal.into_iter().collect(), ..State::default() };
        Self {
            settings: settings.clone(),
            removed: removed.collect(),
            calls: (counted.and_then(|own| own.calls.clone()))
                .or_else(|| settings.max_calls.map(|most| Semaphore::new(most as usize).into())),
            state: former.map_or_else(|| Arc::new(new().into()), |own| own.state.clone()),
        }
    }

    pub(super) fn uri(&self) -> Uri<'_> {
        self.settings.uri.0.as_uri()
    }

    /// Stands for it in a leg. It is never 0.
    pub(super) fn tag(&self, proxy: &Proxy) -> u16 {
        proxy.signer.seal("peer").text(self.uri().as_str()).finish().0 as u16 | 1
    }

    /// Whether it is what has sent over `flow`, and takes answers at `listening`.
    pub(super) fn is_source(
        &self,
        flow: Flow,
        listening: Option<SocketAddr>,
        proxy: &Proxy,
    ) -> Option<Likeness> {
        if !self.settings.uri.needs_tls() {
            return self.is_at(flow.remote).max(listening.and_then(|own| self.is_at(own)));
        }
        let name = match self.uri().host()? {
            Host::Ip(ip) => ip.to_string(),
            Host::Name(name) => name.into(),
        };
        proxy.is_certified(flow, &name).then_some(Likeness::Exact)
    }

    pub(super) fn is_at(&self, address: SocketAddr) -> Option<Likeness> {
        let known = &self.state.lock().addresses;
        let is_host = self.settings.addresses.contains(address.ip())
            || known.iter().any(|own| own.ip() == address.ip());
        known.contains(&address).then_some(Likeness::Exact).or(is_host.then_some(Likeness::Host))
    }

    pub(super) fn has_domain(&self, uri: Uri<'_>) -> bool {
        self.settings.domains.iter().any(|domain| domain.is_host_of(uri))
    }

    /// The length of its longest prefix of a global number.
    pub(super) fn prefix_of(&self, number: &str) -> Option<usize> {
        let prefixes = self.settings.prefixes.iter().map(|prefix| prefix.as_str());
        prefixes
            .filter(|prefix| number.trim_start_matches('+').starts_with(prefix))
            .map(str::len)
            .max()
    }

    /// Counts a request outside a dialog against its limits. A call keeps its place while it has
    /// the result.
    pub(super) fn admit(
        &self,
        method: &Method,
        is_leaving: bool,
        now: Timestamp,
    ) -> Result<Option<OwnedSemaphorePermit>, Rejection> {
        let refusal = |reason, seconds: u32| {
            Rejection::new(StatusCode::SERVICE_UNAVAILABLE, "RFC 3261 §21.5.4", reason)
                .because(self.uri())
                .with(RETRY_AFTER, seconds)
        };
        let window = &mut self.state.lock().window;
        if window.0 <= now {
            *window = (now + Duration::from_secs(1), [0; 2]);
        }
        let count = &mut window.1[usize::from(is_leaving)];
        if self.settings.max_rate.is_some_and(|most| *count >= most) {
            return Err(refusal("the peer has reached its `max_rate`", 1));
        }
        *count += 1;
        let place = self
            .calls
            .clone()
            .filter(|_| *method == Method::INVITE)
            .map(Semaphore::try_acquire_owned);
        place.transpose().map_err(|_| refusal("the peer has reached its `max_calls`", 5))
    }

    pub(super) fn is_down(&self) -> bool {
        self.state.lock().is_down
    }

    pub(super) fn note(&self, is_up: bool) {
        match (std::mem::replace(&mut self.state.lock().is_down, !is_up), is_up) {
            (false, false) => {
                tracing::warn!(peer = %self.uri(), "a peer does not answer, and is tried last")
            }
            (true, true) => tracing::info!(peer = %self.uri(), "a peer answers again"),
            _ => {}
        }
    }

    /// Looks its name up and probes it, if that is due. The first probe waits one interval, so
    /// that two networks can be started in any order.
    pub(super) fn tend(self: &Arc<Self>, probe_interval: u32, proxy: &Arc<Proxy>) {
        let (mut state, now) = (self.state.lock(), proxy.clock.now());
        if state.due > Some(now) {
            return;
        }
        let interval = if probe_interval == 0 { LOOKUP_INTERVAL } else { probe_interval };
        let (is_probed, own) = (
            state.due.replace(now.after_seconds(interval)).is_some() && probe_interval > 0,
            self.clone(),
        );
        drop(state);
        proxy.spawn(async move |proxy| {
            // While DNS is away, it stays where it was.
            if let Some(found) =
                Some(proxy.addresses_of(own.uri()).await).filter(|found| !found.is_empty())
            {
                own.state.lock().addresses = found;
            }
            if is_probed {
                let answer = proxy
                    .send(RoleKind::Ibcf, own.probe(&proxy), Next::Within(Some(PATIENCE)))
                    .await;
                own.note(
                    answer
                        .ok()
                        .flatten()
                        .is_some_and(|answer| answer.status() != StatusCode::SERVICE_UNAVAILABLE),
                );
            }
        });
    }

    fn probe(&self, proxy: &Proxy) -> Request {
        let mut request = Request::new(Method::OPTIONS, self.uri().into());
        let headers = &mut request.headers;
        headers.append(MAX_FORWARDS, Request::INITIAL_MAX_FORWARDS);
        headers.append(
            FROM,
            format_args!("<sip:ibcf@{}>;tag={:x}", proxy.domain, rand::random::<u64>()),
        );
        headers.append(TO, format_args!("<{}>", self.uri()));
        headers.append(CALL_ID, format_args!("{:032x}", rand::random::<u128>()));
        headers.append(CSEQ, "1 OPTIONS");
        request
    }
}

/// A header's name must live as long as the program, so each is kept once.
fn lasting(name: &str) -> HeaderName {
    static NAMES: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
    let mut names = NAMES.lock();
    let kept = names.get(name).copied().unwrap_or_else(|| name.to_owned().leak());
    names.insert(kept);
    HeaderName::new(kept)
}
