//! The stateful proxy of RFC 3261 §16, which every role runs on.
//!
//! A request from the network starts an [`Exchange`]. It is given to a role, which forwards it
//! to the next role by calling that, and so on, until one sends it out in a client transaction.

mod account;
mod admission;
mod answer;
mod archive;
mod arrival;
mod budget;
mod cancellation;
mod client;
mod cohorts;
mod exchange;
mod executor;
mod fork;
mod forward;
mod frame;
mod hop;
mod hunt;
mod ingress;
mod lobby;
mod mailbox;
mod peer;
mod reception;
mod server;
mod validation;
mod vigil;
mod wheel;
mod wire;

use std::net::SocketAddr;

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use charging::Charging;

use ims_types::{Domain, Rejection};
use parking_lot::RwLock;
use security_assoc::SaTable;
use sip_core::transaction::Timers;
use sip_core::{Flow, Response, Transport, Uri};
use sip_net::{Destination, Resolver};
use store::{Expiring, Shared, Store};

use self::admission::Load;
use self::answer::Answers;
pub(crate) use self::arrival::Arrival;
use self::budget::Budget;
pub(crate) use self::cancellation::{CancelReason, Cancellation};
pub(crate) use self::executor::{spawn, spawn_after_batch};
pub(crate) use self::fork::{Failures, Fork};
pub(crate) use self::forward::{Next, PATIENCE, Target, route_strictly, without_503};
pub(crate) use self::frame::{boxed, fetch, keep_on_trail};
pub(crate) use self::hop::{Hop, Upstream};
pub(crate) use self::hunt::{Hunt, route_by};
use self::mailbox::Mailboxes;
pub(crate) use self::peer::{Peer, Protection};
use self::server::Servers;
pub(crate) use self::vigil::Vigil;
use crate::Services;
use crate::clock::Clock;
use crate::emergency::EmergencyNumbers;
use crate::history::History;
use crate::numbers::Numbers;
use crate::refusals::Refusals;
use crate::roles::Roles;
use crate::routes::{Routes, Trusted};
use crate::seal::{Seal, Signer};
use crate::settings::Settings;
use crate::sites::Sites;
use crate::statistics::Statistics;
use crate::tap::Tap;

/// How a request ends at one hop: with its final response, or with `None` if that has been
/// relayed already or the request is an ACK. An error is the hop's own refusal, or the failure to
/// get any answer from the next.
pub(crate) type Outcome = Result<Option<Response>, Rejection>;

/// What one role does with one request.
pub(crate) type Procedure<'a> = Pin<Box<dyn Future<Output = Outcome> + Send + 'a>>;

pub(crate) struct Proxy {
    pub(crate) domain: Domain,
    pub(crate) sites: Sites,
    pub(crate) signer: Signer,
    pub(crate) clock: Clock,
    pub(crate) refusals: Refusals,
    pub(crate) history: History,
    pub(crate) statistics: Statistics,
    pub(crate) tap: Tap,
    pub(crate) trusted: Trusted,
    routes: RwLock<Arc<Routes>>,
    pub(crate) load: Load,
    pub(crate) store: Arc<dyn Store>,
    /// The store, if other nodes have it too. Any of their S-CSCFs can then serve any user.
    pub(crate) shared: Option<Arc<Shared>>,
    /// Those of them that have lately been silent.
    silent_nodes: Expiring<SocketAddr, ()>,
    pub(crate) roles: Roles,
    pub(crate) numbers: Numbers,
    pub(crate) emergency: EmergencyNumbers,
    pub(crate) charging: Option<Arc<dyn Charging>>,
    transport: Arc<dyn Transport>,
    /// The security associations of the protected ports.
    sets: Option<Arc<SaTable>>,
    pub(crate) resolver: Arc<dyn Resolver>,
    /// The names that servers are to prove over TLS, from their lookup until their connection.
    server_names: Expiring<Seal, Arc<str>>,
    timers: Timers,
    servers: Servers,
    mailboxes: Mailboxes,
    answers: Answers,
    budget: Budget,
    has_stopped: AtomicBool,
    /// Peers that lately ignored a connection, so that not every large request waits for one.
    without_tcp: Expiring<SocketAddr, ()>,
}

impl Proxy {
    pub(crate) fn new(
        settings: &Settings,
        services: &Services,
        sites: Sites,
        roles: Roles,
        sets: Option<Arc<SaTable>>,
        signer: Signer,
        clock: Clock,
    ) -> Self {
        Self {
            domain: settings.domain.clone(),
            routes: Routes::new(settings, &sites, None).into(),
            load: Load::default(),
            store: services.store.clone(),
            shared: services.store.shared().cloned(),
            silent_nodes: Expiring::new(1000),
            sites,
            signer,
            clock,
            refusals: Refusals::default(),
            history: History::default(),
            statistics: Statistics::default(),
            tap: Tap::default(),
            trusted: Trusted(settings.trusted.clone().into()),
            roles,
            numbers: Numbers { plan: settings.dial_plan(), hss: services.hss.clone() },
            emergency: EmergencyNumbers::new(settings.emergency()),
            charging: services.charging.clone(),
            transport: services.transport.clone(),
            sets,
            resolver: services.resolver.clone(),
            server_names: Expiring::new(10_000),
            timers: Timers::default(),
            servers: Servers::default(),
            mailboxes: Mailboxes::new(clock),
            budget: Budget::new(settings.transaction_memory),
            answers: Answers::default(),
            has_stopped: false.into(),
            without_tcp: Expiring::new(10_000),
        }
    }

    /// The routes for a request that begins now.
    pub(crate) fn routes(&self) -> Arc<Routes> {
        self.routes.read().clone()
    }

    /// Fails while a user may have registered at another node without our knowing.
    pub(crate) fn require_news(&self) -> Result<(), Rejection> {
        Ok(self.shared.iter().try_for_each(|shared| shared.check())?)
    }

    pub(crate) fn reroute(&self, settings: &Settings) {
        *self.routes.write() = Routes::new(settings, &self.sites, Some(&self.routes()));
        settings.trusted.clone_into(&mut self.trusted.0.write());
    }

    /// Whether `flow` is from the trust domain or from a registered user.
    pub(crate) fn knows(&self, flow: Flow) -> bool {
        if self.sites.is_protected(flow.local) {
            return self.set_of(flow).is_some();
        }
        self.trusted.contains(flow.remote.ip())
            || self.roles.iter().any(|role| role.knows(flow, self))
    }

    /// Whether every server of `uri` is in the trust domain.
    pub(crate) async fn is_inside(&self, uri: Uri<'_>) -> bool {
        let found = self.addresses_of(uri).await;
        !found.is_empty() && found.iter().all(|server| self.trusted.contains(server.ip()))
    }

    /// Whether the peer of `flow` has shown a certificate for `name`.
    pub(crate) fn is_certified(&self, flow: Flow, name: &str) -> bool {
        flow.protocol == sip_core::Protocol::Tls && self.transport.is_certified(flow, name)
    }

    pub(crate) async fn addresses_of(&self, uri: Uri<'_>) -> Vec<SocketAddr> {
        let found = match Destination::literal(uri) {
            Some(destination) => vec![destination],
            None => self.resolver.resolve(uri).await.unwrap_or_default(),
        };
        found.iter().map(|server| server.address).collect()
    }

    /// To be called once a second.
    pub(crate) async fn keep_house(self: &Arc<Self>) {
        self.refusals.next_second();
        self.without_tcp.sweep(self.clock.now(), drop);
        for role in self.roles.iter().collect::<Vec<_>>() {
            role.expire(self).await;
        }
        self.silent_nodes.sweep(self.clock.now(), drop);
        self.server_names.sweep(self.clock.now(), drop);
        if let Some(sets) = &self.sets {
            sets.expire(self.clock.now());
            // They are tried again in a second, and the store's failure has a line of its own.
            let _ = sets.save_stale(self.clock.now()).await;
        }
    }

    pub(crate) fn footprint(&self) -> usize {
        let of_roles: usize = self.roles.iter().map(|role| role.footprint()).sum();
        let is_budget_whole = self.budget.left() == self.budget.capacity;
        of_roles
            + self.servers.count()
            + self.mailboxes.count()
            + self.answers.count()
            + self.without_tcp.count()
            + self.silent_nodes.count()
            + self.server_names.count()
            + self.sets.as_ref().map_or(0, |sets| sets.footprint())
            + usize::from(!is_budget_whole)
    }

    /// Sends nothing from now on. Procedures that are under way end at their timers.
    pub(crate) fn stop(&self) {
        self.has_stopped.store(true, Ordering::Relaxed);
    }

    fn has_stopped(&self) -> bool {
        self.has_stopped.load(Ordering::Relaxed)
    }
}
