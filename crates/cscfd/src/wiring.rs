use std::sync::Arc;
use std::time::SystemTime;

use app_server::{Echo, ServiceCentre};
use charging::Charging;
use cscf_proxy::{Node, Services};
use hss::{
    EmbeddedHss, Former, Import, ImportError, Imported, ProvisioningError, ServerName, Subscriber,
};
use ims_types::{Domain, PrivateUserIdentity, Rejection, Timestamp};
use policy::{MediaRelay, Policy, Rtpengine};
use security_assoc::SaBackend;
use sip_core::Transport;
use sip_net::Resolver;
use store::{Shared, Store, StoreError};
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinSet;

use crate::Config;
use crate::consequences::{Changed, Consequences};
use crate::neighbours::{Neighbours, PeerKind, PeerState};
use crate::reload::Running;

/// The roles and the HSS of one configuration, running. Drop it to stop it.
pub struct Core {
    node: Arc<Node>,
    hss: Arc<EmbeddedHss>,
    consequences: Arc<Consequences>,
    /// The changes whose consequences are still to be drawn.
    pending: mpsc::UnboundedSender<Changed>,
    neighbours: Neighbours,
    domain: Domain,
    shared: Option<Arc<Shared>>,
    /// Where Redis is, without a password.
    redis: Option<String>,
    pub(crate) running: Mutex<Running>,
    _tasks: JoinSet<()>,
}

/// Why a subscriber was not added, replaced or removed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SubscriberError {
    /// The HSS refused, and nothing has changed.
    #[error(transparent)]
    Hss(#[from] ProvisioningError),
    /// The HSS has the change, but the user's registrations do not.
    #[error("the subscriber has changed, but not yet its registrations: {0}")]
    Registrar(#[from] Rejection),
    /// The node has no HSS of its own.
    #[error("this node's subscribers are at the HSS in `hss.peers`; provision them there")]
    External,
}

/// What a core runs on.
#[non_exhaustive]
pub struct Surroundings {
    /// Sends from the configured listeners.
    pub transport: Arc<dyn Transport>,
    /// Serves the protected ports, if the P-CSCF has IPsec.
    pub ipsec: Option<Arc<dyn SaBackend>>,
    /// Finds other nodes.
    pub resolver: Arc<dyn Resolver>,
    /// Keeps state.
    pub store: Arc<dyn Store>,
    /// Takes call records.
    pub charging: Option<Arc<dyn Charging>>,
    /// Speaks to media relays.
    pub relay: Arc<dyn MediaRelay>,
    /// Grants bearers, unless the configuration names who does.
    pub policy: Option<Arc<dyn Policy>>,
    /// The time at the start.
    pub now: Timestamp,
}

impl Surroundings {
    /// These, at the system's time.
    pub fn new(
        transport: Arc<dyn Transport>,
        resolver: Arc<dyn Resolver>,
        store: Arc<dyn Store>,
    ) -> Self {
        Self {
            transport,
            ipsec: None,
            resolver,
            store,
            charging: None,
            policy: None,
            relay: Arc::new(Rtpengine::default()),
            now: SystemTime::now().into(),
        }
    }
}

impl Core {
    /// Takes up the stored state and starts. Needs a tokio runtime.
    pub async fn start(config: Config, surroundings: Surroundings) -> Result<Self, StoreError> {
        let Surroundings { transport, ipsec, resolver, store, charging, relay, policy, now } =
            surroundings;
        let hss = Arc::new(EmbeddedHss::open(&store, config.subscribers, config.hss).await?);
        let ((pending, changes), shared) = (mpsc::unbounded_channel(), store.shared().cloned());
        let observer = pending.clone();
        hss.share(move |Former { subscriber, server, .. }| {
            drop(observer.send((subscriber, server)))
        })
        .await?;
        let mut services = Services::new(transport, resolver, hss.clone(), store);
        (services.ipsec, services.charging, services.now) = (ipsec, charging, now);
        (services.relay, services.hiding_keys) = (relay, config.hiding_keys);
        services.shared_sets = config.profiles.sets();
        let mut centre = None;
        if config.sms.enabled && config.settings.s_cscf.is_some() {
            let own = Arc::new(ServiceCentre::open(&config.sms, &services.store, now).await?);
            services.application_servers.push(centre.insert(own).clone());
        }
        if config.echo.enabled {
            services.application_servers.push(Arc::new(Echo::new(config.echo)));
        }
        services.policy = policy;
        let neighbours =
            Neighbours::start(config.peers, &config.settings, &hss, &mut services).await?;
        let node = Node::start(&config.settings, services).await?;
        neighbours.serve(&node);
        let mut _tasks = JoinSet::new();
        let cx_server = neighbours.cx_server.clone();
        let consequences = Arc::new(Consequences {
            node: Arc::downgrade(&node),
            hss: hss.clone(),
            centre,
            cx_server,
        });
        _tasks.spawn(consequences.clone().pursue(changes));
        if shared.is_some() {
            _tasks.spawn(Consequences::review(hss.clone()));
        }
        let running = Running { keys: config.keys, profiles: config.profiles }.into();
        Ok(Self {
            node,
            hss,
            consequences,
            pending,
            neighbours,
            domain: config.settings.domain,
            shared,
            redis: config.redis.map(|own| own.address.to_string()),
            running,
            _tasks,
        })
    }

    /// Why it is not ready, a sentence each.
    pub fn faults(&self) -> Vec<&'static str> {
        let own = match &self.shared {
            _ if self.node.is_draining() => "the node is stopping",
            Some(shared) if shared.check().is_err() => "Redis is away",
            _ => "the store is failing",
        };
        (!self.node.is_ready()).then_some(own).into_iter().chain(self.neighbours.faults()).collect()
    }

    /// The nodes that it depends on, and whether each is there.
    pub fn peers(&self) -> Vec<PeerState> {
        let redis = self.redis.clone().zip(self.shared.as_ref());
        let redis = redis.map(|(name, own)| PeerState {
            kind: PeerKind::Redis,
            name,
            is_up: own.check().is_ok(),
        });
        let networks = self.node.peers().into_iter();
        let networks = networks.map(|(uri, is_up)| PeerState {
            kind: PeerKind::Sip,
            name: uri.to_string(),
            is_up,
        });
        self.neighbours.states().into_iter().chain(redis).chain(networks).collect()
    }

    /// Starts or ends the tracing of Diameter. That of SIP is [`Node::trace`].
    pub fn trace_diameter(&self, tracer: Option<diameter::Tracer>) {
        self.neighbours.diameter.trace(tracer);
    }

    /// Closes the records of the calls that the next run will not know, and sees that all are in the store.
    pub async fn close_records(&self) {
        self.node.close_records();
        if let Some((rf, _)) = &self.neighbours.rf {
            rf.flush().await;
        }
    }

    /// Waits until it knows all that other nodes on its store have done so far, unless Redis is away.
    pub async fn catch_up(&self) {
        if let Some(shared) = &self.shared {
            let _ = shared.catch_up().await;
        }
    }

    /// The home domain.
    pub fn domain(&self) -> &Domain {
        &self.domain
    }

    /// The embedded HSS. Change it through the methods here, so that registrations follow.
    pub fn hss(&self) -> &EmbeddedHss {
        &self.hss
    }

    /// Adds the subscriber that `columns` describe, with the names of the subscriber file.
    pub async fn add_subscriber(
        &self,
        columns: Vec<(String, String)>,
    ) -> Result<Subscriber, SubscriberError> {
        Ok(self.own_hss()?.add(columns).await?)
    }

    /// Replaces a subscriber. Its registrations gain and lose identities at once.
    pub async fn replace_subscriber(
        &self,
        private: &PrivateUserIdentity,
        columns: Vec<(String, String)>,
    ) -> Result<Subscriber, SubscriberError> {
        let (former, server) = (self.hss.get(private), self.hss.server_of(private));
        let subscriber = self.own_hss()?.replace(private, columns).await?;
        self.follow(former, server).await?;
        Ok(subscriber)
    }

    /// Removes a subscriber, and ends its registrations and calls.
    pub async fn remove_subscriber(
        &self,
        private: &PrivateUserIdentity,
    ) -> Result<(), SubscriberError> {
        let (former, server) = (self.hss.get(private), self.hss.server_of(private));
        self.own_hss()?.remove(private).await?;
        Ok(self.follow(former, server).await?)
    }

    /// Adds or replaces the subscribers of a file, all or none. Registrations follow in a moment.
    /// It fails at once if the node has no HSS of its own.
    pub async fn import_subscribers(
        &self,
        import: &Import,
    ) -> Result<Result<Imported, ImportError>, SubscriberError> {
        let observer =
            |Former { subscriber, server, .. }| drop(self.pending.send((subscriber, server)));
        Ok(self.own_hss()?.import(import, observer).await)
    }

    fn own_hss(&self) -> Result<&EmbeddedHss, SubscriberError> {
        (!self.neighbours.has_hss()).then_some(&*self.hss).ok_or(SubscriberError::External)
    }

    pub(crate) async fn follow(
        &self,
        former: Option<Subscriber>,
        server: Option<ServerName>,
    ) -> Result<(), Rejection> {
        let Some(mut changed) = former.map(|former| (former, server)) else { return Ok(()) };
        let outcome = self.consequences.draw(&mut changed).await;
        outcome.inspect_err(|_| drop(self.pending.send(changed)))
    }

    /// The roles, which the transport is to hand its messages to.
    pub fn node(&self) -> &Arc<Node> {
        &self.node
    }
}
