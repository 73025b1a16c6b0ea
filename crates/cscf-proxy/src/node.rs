use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use charging::Charging;
use futures_util::FutureExt;
use hss::Hss;
use ims_types::service::SharedSubscription;
use ims_types::{Secret, Timestamp};
use policy::{MediaRelay, Policy, Rtpengine};
use security_assoc::{SaBackend, SaTable};
use sip_core::{Discard, Flow, Malformed, Message, Receiver, Transport};
use sip_net::Resolver;
use store::{Store, StoreError};
use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;

use crate::application::ApplicationServer;
use crate::calls::Calls;
use crate::clock::Clock;
use crate::proxy::Proxy;
use crate::roles::Roles;
use crate::seal::Signer;
use crate::settings::Settings;
use crate::sites::Sites;

const HOUSEKEEPING: Duration = Duration::from_secs(1);

/// A running set of roles. Give it messages as a [`Receiver`]; drop it to stop it.
pub struct Node {
    pub(crate) proxy: Arc<Proxy>,
    is_store_failing: Arc<AtomicBool>,
    _tasks: JoinSet<()>,
}

/// What a node needs from its surroundings.
#[derive(Clone)]
#[non_exhaustive]
pub struct Services {
    /// Sends from the node's listeners.
    pub transport: Arc<dyn Transport>,
    /// Serves the protected ports. Without it, the P-CSCF offers no IPsec.
    pub ipsec: Option<Arc<dyn SaBackend>>,
    /// Finds other nodes.
    pub resolver: Arc<dyn Resolver>,
    /// Knows the subscribers.
    pub hss: Arc<dyn Hss>,
    /// Keeps registrations and keys.
    pub store: Arc<dyn Store>,
    /// Takes the record of each call.
    pub charging: Option<Arc<dyn Charging>>,
    /// Speaks to the media relays that the settings name.
    pub relay: Arc<dyn MediaRelay>,
    /// Gives the P-CSCF's calls their bearers.
    pub policy: Option<Arc<dyn Policy>>,
    /// The keys for topology hiding. The first encrypts, and all decrypt.
    pub hiding_keys: Vec<Secret<[u8; 16]>>,
    /// The sets of filter criteria that profiles name by number.
    pub shared_sets: BTreeMap<u32, SharedSubscription>,
    /// The S-CSCF's built-in application servers, in the order in which they are tried.
    pub application_servers: Vec<Arc<dyn ApplicationServer>>,
    /// The time at the start. From then on the node follows tokio's clock.
    pub now: Timestamp,
}

impl Services {
    /// These services, at the system's time.
    pub fn new(
        transport: Arc<dyn Transport>,
        resolver: Arc<dyn Resolver>,
        hss: Arc<dyn Hss>,
        store: Arc<dyn Store>,
    ) -> Self {
        Self {
            transport,
            ipsec: None,
            resolver,
            hss,
            store,
            charging: None,
            policy: None,
            relay: Arc::new(Rtpengine::default()),
            hiding_keys: Vec::new(),
            shared_sets: BTreeMap::new(),
            application_servers: Vec::new(),
            now: SystemTime::now().into(),
        }
    }
}

impl Node {
    /// Takes up the state in the store and starts the roles. Needs a tokio runtime.
    pub async fn start(settings: &Settings, services: Services) -> Result<Arc<Self>, StoreError> {
        let clock = Clock::starting_at(services.now);
        let signer = Signer::new(store::secret_key(&services.store, "routes").await?);
        let sites = Sites::new(settings);
        let mut sets = None;
        if let Some((backend, options)) = services.ipsec.clone().zip(settings.ipsec()) {
            sets = Some(
                SaTable::open(backend, options.ports, &services.store, services.now).await?.into(),
            );
        }
        let roles = Roles::open(settings, &sites, &services, sets.as_ref()).await?;
        let proxy = Arc::new(Proxy::new(settings, &services, sites, roles, sets, signer, clock));
        proxy
            .roles
            .p_cscf
            .iter()
            .filter_map(|own| own.bearers())
            .for_each(|own| own.listen(&proxy));
        let mut tasks = JoinSet::new();
        tasks.spawn(proxy.clone().run_timers());
        tasks.spawn(keep_house(proxy.clone()));
        let is_store_failing = Arc::new(AtomicBool::new(false));
        tasks.spawn(keep_synced(services.store, is_store_failing.clone()));
        Ok(Arc::new(Self { proxy, is_store_failing, _tasks: tasks }))
    }

    /// Whether it can take registrations.
    pub fn is_ready(&self) -> bool {
        !self.is_store_failing.load(Ordering::Relaxed)
            && !self.is_draining()
            && self.proxy.shared.as_ref().is_none_or(|shared| shared.check().is_ok())
    }

    /// Whether [`Self::drain`] has been called.
    pub fn is_draining(&self) -> bool {
        self.proxy.load.is_draining()
    }

    /// Refuses new work from now on, and waits for the end of what is under way: each request that
    /// has had no final response, and each call. After `patience` it releases the calls that still ring.
    pub async fn drain(&self, patience: Duration) {
        const GLANCE: Duration = Duration::from_millis(50);
        const CANCEL_PATIENCE: Duration = Duration::from_millis(500);
        let proxy = &self.proxy;
        let settle = async |waits_for_calls: bool| {
            while proxy.has_unanswered()
                || waits_for_calls && proxy.roles.calls().any(Calls::is_busy)
            {
                tokio::time::sleep(GLANCE).await;
            }
        };
        proxy.load.drain();
        if tokio::time::timeout(patience, settle(true)).await.is_err() {
            proxy.roles.calls().for_each(|calls| calls.release_ringing(proxy));
            let _ = tokio::time::timeout(CANCEL_PATIENCE, settle(false)).await;
        }
    }

    /// Takes from `settings` the trust domain, the peers, and where each role sends requests, and
    /// these sets of filter criteria. All else stays as it was at the start.
    pub fn reroute(&self, settings: &Settings, shared_sets: BTreeMap<u32, SharedSubscription>) {
        self.proxy.reroute(settings);
        if let Some(own) = &self.proxy.roles.s_cscf {
            *own.shared_sets.write() = shared_sets;
        }
    }

    /// Writes the record of each call that the next run will not know, as when it is dropped.
    pub fn close_records(&self) {
        self.proxy.roles.calls().for_each(|calls| calls.close_records(self.proxy.clock.now()));
    }

    /// How often each cause has refused or dropped a message.
    pub fn refusals(&self) -> Vec<(&'static str, u64)> {
        self.proxy.refusals.counts()
    }

    /// How many entries its tables hold. With no user registered it falls back to zero.
    pub fn footprint(&self) -> usize {
        self.proxy.footprint()
    }
}

impl Receiver for Node {
    fn receive(&self, flow: Flow, message: Result<Message, Malformed>) {
        self.proxy.receive(flow, message);
    }

    fn delayed(&self, wait: Duration) {
        self.proxy.statistics.queue_wait.observe(wait);
        self.proxy.load.note(wait, || self.proxy.clock.instant());
    }

    fn discarded(&self, discard: Discard) {
        self.proxy.refusals.discard(&discard);
        self.proxy.history.discarded(&discard, self.proxy.clock.now());
        self.proxy.tap.miss(&discard);
    }

    fn needs(&self, flow: Flow) -> bool {
        self.proxy.knows(flow)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.proxy.stop();
        self.close_records();
    }
}

async fn keep_house(proxy: Arc<Proxy>) {
    let mut seconds = every_second();
    loop {
        seconds.tick().await;
        // A panic costs the entry that was due, and not the expiry of all that come after it.
        let _ = AssertUnwindSafe(proxy.keep_house()).catch_unwind().await;
    }
}

async fn keep_synced(store: Arc<dyn Store>, is_failing: Arc<AtomicBool>) {
    let mut seconds = every_second();
    loop {
        seconds.tick().await;
        let outcome = store.sync().await.and(store.shared().map_or(Ok(()), |own| own.check()));
        match (is_failing.swap(outcome.is_err(), Ordering::Relaxed), outcome) {
            (false, Err(error)) => tracing::error!("{error}"),
            (true, Ok(())) => tracing::info!("the store works again"),
            _ => {}
        }
    }
}

fn every_second() -> tokio::time::Interval {
    let mut interval = tokio::time::interval(HOUSEKEEPING);
    interval.set_missed_tick_behavior(MissedTickBehavior::Skip);
    interval
}
