use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use cscfd::{Config, Core, Surroundings};
use ims_types::Domain;

use sip_net::{Dns, SocketOptions, Sockets};
use store::{EmbeddedStore, MemoryStore, Store};
use tokio::signal::unix::{SignalKind, signal};

use tokio::task::JoinSet;

use super::{
    Failure, Interrupts, block_on, describe_listeners, load, print, raise_descriptor_limit,
};
use crate::admin::{self, Token};

const MAX_CONNECTIONS: u64 = 200_000;
/// Descriptors that are kept for the store, DNS and the listeners.
const OTHER_DESCRIPTORS: u64 = 256;

pub(crate) fn run(path: Option<&Path>) -> Result<(), Failure> {
    block_on(serve(path))
}

async fn serve(path: Option<&Path>) -> Result<(), Failure> {
    let mut interrupts = Interrupts::listen()?;
    let config = load(path)?;

    let (domain, subscribers) = (config.settings.domain.clone(), config.subscribers.len());

    let addresses: Vec<_> = config.settings.listeners().map(|(_, address)| address).collect();
    let mut protected = config.settings.ipsec();
    let mut options =
        SocketOptions::new(connection_limit() / if protected.is_some() { 2 } else { 1 });
    protected.iter_mut().for_each(|protected| protected.max_connections = options.max_connections);
    options.tls.clone_from(&config.tls);
    // Those who renew a certificate send it by habit. The files are followed without it.
    let _hangup = (!config.tls.is_empty()).then(|| signal(SignalKind::hangup())).transpose()?;
    let sockets = Sockets::bind(&addresses, options)?;
    let descriptions = describe_listeners(&config.settings);
    let http = match &config.admin {
        Some(settings) => Some((admin::bind(settings.listen).await?, settings.token.clone())),
        None => None,
    };
    let (store, data_dir) = (open_store(&config)?, config.data_dir.clone().unwrap_or_default());
    let ipsec = protected.as_ref().map(security_assoc::open_backend).transpose()?;
    let mut surroundings =
        Surroundings::new(sockets.clone(), Arc::new(Dns::new(&config.dns)), store.clone());
    surroundings.ipsec.clone_from(&ipsec);
    let core = Arc::new(Core::start(config, surroundings).await?);
    sockets.serve(Arc::downgrade(core.node()) as _);
    ipsec.iter().for_each(|backend| backend.serve(Arc::downgrade(core.node()) as _));
    let mut servers = JoinSet::new();
    if let Some((listener, token)) = http {
        let token = token.map_or_else(|| Token::kept_in(&data_dir), |given| Ok(Token(given)))?;
        tracing::info!("HTTP listens on {}", listener.local_addr()?);
        servers.spawn(admin::serve(listener, admin::router(core.clone(), token)));
    }

    for (role, address, transports) in descriptions {
        tracing::info!("the {role} listens on {address}, {transports}");
    }
    tracing::info!(%domain, subscribers, "ready");
    if let (None, Some(proxy)) = (path, addresses.first()) {
        print(lab_guide(&domain, *proxy));
    }

    interrupts.next().await;
    for (cause, count) in core.node().refusals() {
        tracing::info!(count, "refused or dropped since the start: {cause}");
    }
    servers.shutdown().await;
    drop(core);
    ipsec.iter().for_each(|backend| backend.close());
    store.sync().await?;
    tracing::info!("stopped");
    Ok(())
}

fn open_store(config: &Config) -> Result<Arc<dyn Store>, Failure> {
    Ok(match &config.data_dir {
        Some(folder) => Arc::new(EmbeddedStore::open(folder)?),
        None => Arc::new(MemoryStore::default()),
    })
}

/// Asks for as many descriptors as the system allows, and returns how many can be connections.
fn connection_limit() -> usize {
    let granted = raise_descriptor_limit(MAX_CONNECTIONS + OTHER_DESCRIPTORS);
    granted.saturating_sub(OTHER_DESCRIPTORS).clamp(16, MAX_CONNECTIONS) as usize
}

fn lab_guide(domain: &Domain, proxy: SocketAddr) -> String {
    format!(
        "\
The lab core is running. Point a softphone at it:

  outbound proxy  sip:{proxy} (UDP or TCP)
  domain          {domain}
  user alice      password alice, number +15550101
  user bob        password bob, number +15550102

As a line of baresip's accounts file:

  <sip:alice@{domain}>;auth_pass=alice;outbound=\"sip:{proxy}\"

Or let cscfd be the phone:

  cscfd ue register --proxy {proxy} --user alice --password alice

Two SIMs for IMS AKA are in config/lab-subscribers.csv. Ctrl-C stops the core."
    )
}
