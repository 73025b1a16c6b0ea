use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use cscfd::{Config, Core, Surroundings};
use ims_types::Domain;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use sip_net::{Dns, Sockets};
use store::{EmbeddedStore, MemoryStore, Store};
use tokio::signal::unix::{SignalKind, signal};

use tokio::task::JoinSet;

use super::{Failure, load, print};
use crate::admin::{self, Token};

const MAX_CONNECTIONS: u64 = 200_000;
/// Descriptors that are kept for the store, DNS and the listeners.
const OTHER_DESCRIPTORS: u64 = 256;

pub(crate) fn run(path: Option<&Path>) -> Result<(), Failure> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(path))
}

async fn serve(path: Option<&Path>) -> Result<(), Failure> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let config = load(path)?;
    let listeners: Vec<_> = config.settings.listeners().collect();
    let (domain, subscribers) = (config.settings.domain.clone(), config.subscribers.len());

    let addresses: Vec<_> = listeners.iter().map(|&(_, address)| address).collect();
    let sockets = Sockets::bind(&addresses, connection_limit())?;
    let http = match &config.admin {
        Some(settings) => Some((admin::bind(settings.listen).await?, settings.token.clone())),
        None => None,
    };
    let (store, data_dir) = (open_store(&config)?, config.data_dir.clone().unwrap_or_default());
    let surroundings =
        Surroundings::new(sockets.clone(), Arc::new(Dns::new(&config.dns)), store.clone());
    let core = Arc::new(Core::start(config, surroundings).await?);
    sockets.serve(Arc::downgrade(core.node()) as _);
    let mut servers = JoinSet::new();
    if let Some((listener, token)) = http {
        let token = token.map_or_else(|| Token::kept_in(&data_dir), |given| Ok(Token(given)))?;
        tracing::info!("HTTP listens on {}", listener.local_addr()?);
        servers.spawn(admin::serve(listener, admin::router(core.clone(), token)));
    }

    for (role, address) in listeners {
        tracing::info!("the {role} listens on {address}, UDP and TCP");
    }
    tracing::info!(%domain, subscribers, "ready");
    if let (None, Some(proxy)) = (path, addresses.first()) {
        print(lab_guide(&domain, *proxy));
    }

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    for (cause, count) in core.node().refusals() {
        tracing::info!(count, "refused or dropped since the start: {cause}");
    }
    servers.shutdown().await;
    drop(core);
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
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    let wanted = hard.min(MAX_CONNECTIONS + OTHER_DESCRIPTORS).max(soft);
    let granted = setrlimit(Resource::RLIMIT_NOFILE, wanted, hard).map_or(soft, |()| wanted);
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

Two SIMs for IMS AKA are in config/lab-subscribers.csv. Ctrl-C stops the core."
    )
}
