use std::sync::Arc;
use std::time::SystemTime;

use cscf_proxy::{Node, Services};
use hss::EmbeddedHss;
use ims_types::Timestamp;
use sip_core::Transport;
use sip_net::Resolver;
use store::{Store, StoreError};

use crate::Config;

/// The roles and the HSS of one configuration, running. Drop it to stop it.
pub struct Core {
    node: Arc<Node>,
}

/// What a core runs on.
#[non_exhaustive]
pub struct Surroundings {
    /// Sends from the configured listeners.
    pub transport: Arc<dyn Transport>,
    /// Finds other nodes.
    pub resolver: Arc<dyn Resolver>,
    /// Keeps state.
    pub store: Arc<dyn Store>,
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
        Self { transport, resolver, store, now: SystemTime::now().into() }
    }
}

impl Core {
    /// Takes up the stored state and starts. Needs a tokio runtime.
    pub async fn start(config: Config, surroundings: Surroundings) -> Result<Self, StoreError> {
        let Surroundings { transport, resolver, store, now } = surroundings;
        let hss = Arc::new(EmbeddedHss::open(&store, config.subscribers, config.hss).await?);
        let mut services = Services::new(transport, resolver, hss, store);
        services.now = now;
        Ok(Self { node: Node::start(&config.settings, services).await? })
    }

    /// The roles, which the transport is to hand its messages to.
    pub fn node(&self) -> &Arc<Node> {
        &self.node
    }
}
