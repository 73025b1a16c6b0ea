use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use hss::Subscriber;
use sip_net::{BindError, Dns, SocketOptions, Sockets};
use store::{MemoryStore, StoreError};
use ue::{Access, Failure, Phone, Security, Settings, Step};

use crate::{Config, ConfigError, Core, Surroundings};

const MAX_CONNECTIONS: usize = 256;

/// The lab core in this process, on a free port of loopback. It needs no root. Drop it to stop it.
pub struct Lab {
    core: Core,
    address: SocketAddr,
    subscribers: Vec<Subscriber>,
}

/// Why the lab core has not started.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LabError {
    /// Loopback has no port for it.
    #[error(transparent)]
    Bind(#[from] BindError),
    /// Its configuration is faulty.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// Its state cannot be kept.
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Lab {
    /// Starts it. Needs a tokio runtime.
    pub async fn start() -> Result<Self, LabError> {
        let sockets =
            Sockets::bind(&[(Ipv4Addr::LOCALHOST, 0).into()], SocketOptions::new(MAX_CONNECTIONS))?;
        let address = sockets.addresses().next().expect("one address is bound");
        let config = Config::lab(&[("CSCFD_P_CSCF__LISTEN".into(), address.to_string())])?;
        let (subscribers, store) = (config.subscribers.clone(), Arc::new(MemoryStore::default()));
        let core =
            Core::start(config, Surroundings::new(sockets.clone(), Arc::new(Dns::new(&[])), store))
                .await?;
        sockets.serve(Arc::downgrade(core.node()) as _);
        Ok(Self { core, address, subscribers })
    }

    /// Where its P-CSCF listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its roles and its HSS.
    pub fn core(&self) -> &Core {
        &self.core
    }

    /// The UE of `alice`, `bob`, `001010000000001` or `001010000000002`.
    pub fn settings(&self, user: &str) -> Option<Settings> {
        let subscriber =
            self.subscribers.iter().find(|known| known.private_identity().user() == user)?;
        let mut settings = Settings::of_subscriber(subscriber, self.core.domain(), self.address)?;
        settings.security = Security::None;
        Some(settings)
    }

    /// The phone of one of those, registered.
    pub async fn phone(&self, user: &str) -> Result<Phone, Failure> {
        let settings = self
            .settings(user)
            .ok_or_else(|| Failure::new(Step::Start, "the lab has no such subscriber"))?;
        let phone = Access::at((self.address.ip(), 0).into()).phone(settings)?;
        phone.register().await?;
        Ok(phone)
    }
}
