use std::sync::Arc;
use std::time::SystemTime;

use app_server::{Echo, ServiceCentre};
use charging::Charging;
use cscf_proxy::{Node, Services};
use hss::{EmbeddedHss, Hss, ProvisioningError, ServerName, Subscriber};
use ims_types::{Domain, PrivateUserIdentity, Rejection, Timestamp};
use policy::{MediaRelay, Policy, Rtpengine};
use security_assoc::SaBackend;
use sip_core::Transport;
use sip_net::Resolver;
use store::{Store, StoreError};

use crate::Config;
use crate::neighbours::Neighbours;

/// The roles and the HSS of one configuration, running. Drop it to stop it.
pub struct Core {
    node: Arc<Node>,
    hss: Arc<EmbeddedHss>,
    centre: Option<Arc<ServiceCentre>>,
    neighbours: Neighbours,
    domain: Domain,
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
        let mut services = Services::new(transport, resolver, hss.clone(), store);
        (services.ipsec, services.charging, services.now) = (ipsec, charging, now);
        (services.relay, services.hiding_keys) = (relay, config.hiding_keys);
        services.shared_sets = config
            .profiles
            .shared_sets
            .into_iter()
            .map(|(id, source)| (id, source.current))
            .collect();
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
        Ok(Self { node, hss, centre, neighbours, domain: config.settings.domain })
    }

    /// Why it is not ready, a sentence each.
    pub fn faults(&self) -> Vec<&'static str> {
        (!self.node.is_ready())
            .then_some("the store is failing")
            .into_iter()
            .chain(self.neighbours.faults())
            .collect()
    }

    /// Closes the records of the calls that are up, and sees that all are in the store.
    pub async fn close_records(&self) {
        self.node.close_records();
        if let Some((rf, _)) = &self.neighbours.rf {
            rf.flush().await;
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
        self.follow(private, former, server).await?;
        Ok(subscriber)
    }

    /// Removes a subscriber, and ends its registrations and calls.
    pub async fn remove_subscriber(
        &self,
        private: &PrivateUserIdentity,
    ) -> Result<(), SubscriberError> {
        let (former, server) = (self.hss.get(private), self.hss.server_of(private));
        self.own_hss()?.remove(private).await?;
        Ok(self.follow(private, former, server).await?)
    }

    fn own_hss(&self) -> Result<&EmbeddedHss, SubscriberError> {
        (!self.neighbours.has_hss()).then_some(&*self.hss).ok_or(SubscriberError::External)
    }

    async fn follow(
        &self,
        private: &PrivateUserIdentity,
        former: Option<Subscriber>,
        server: Option<ServerName>,
    ) -> Result<(), Rejection> {
        if let (Some(cx), Some(former), Some(server)) =
            (&self.neighbours.cx_server, &former, &server)
        {
            cx.announce(former, server).await;
        }
        self.node.subscriber_changed(private).await?;
        let Some((centre, former)) = self.centre.as_ref().zip(former) else { return Ok(()) };
        for identity in former.public_identities().cloned().collect::<Vec<_>>() {
            if !self.hss.locate(&identity).await.is_ok_and(|found| found.wildcard.is_none()) {
                centre.discard(&identity).await?;
            }
        }
        Ok(())
    }

    /// The roles, which the transport is to hand its messages to.
    pub fn node(&self) -> &Arc<Node> {
        &self.node
    }
}
