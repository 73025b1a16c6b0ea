use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use charging::RecordFile;
use cscfd::{Config, Core, Profiles, Surroundings};
use ims_types::Domain;

use sip_net::{Dns, SocketOptions, Sockets};
use store::{EmbeddedStore, MemoryStore, Store};
use tokio::signal::unix::{Signal, SignalKind, signal};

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
    // Those who renew a certificate or rotate a log send it by habit. Only profiles need it.
    let has_files =
        !config.tls.is_empty() || config.records.is_some() || !config.profiles.is_empty();
    let mut tasks = JoinSet::new();
    if has_files {
        tasks.spawn(reload_at(signal(SignalKind::hangup())?, config.profiles.clone()));
    }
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
    if let Some(path) = &config.records {
        surroundings.charging = Some(Arc::new(RecordFile::open(path)?));
    }
    let core = Arc::new(Core::start(config, surroundings).await?);
    sockets.serve(Arc::downgrade(core.node()) as _);
    ipsec.iter().for_each(|backend| backend.serve(Arc::downgrade(core.node()) as _));

    if let Some((listener, token)) = http {
        let token = token.map_or_else(|| Token::kept_in(&data_dir), |given| Ok(Token(given)))?;
        tracing::info!("HTTP listens on {}", listener.local_addr()?);
        tasks.spawn(admin::serve(listener, admin::router(core.clone(), token)));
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
    tasks.shutdown().await;
    core.close_records().await;
    drop(core);
    ipsec.iter().for_each(|backend| backend.close());
    store.sync().await?;
    tracing::info!("stopped");
    Ok(())
}

async fn reload_at(mut hangups: Signal, profiles: Profiles) {
    while hangups.recv().await.is_some() {
        let profiles = profiles.clone();
        // Compiling their expressions must not hold up calls.
        match tokio::task::spawn_blocking(move || (!profiles.is_empty()).then(|| profiles.reload()))
            .await
        {
            Ok(Some(Ok(()))) => tracing::info!("the profiles are reloaded"),
            Ok(Some(Err(error))) => tracing::error!("the profiles stay as they were: {error}"),
            Ok(None) | Err(_) => {}
        }
    }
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
  echo test       call echo, or 3246

As a line of baresip's accounts file:

  <sip:alice@{domain}>;auth_pass=alice;outbound=\"sip:{proxy}\"

Or let cscfd be the phone:

  cscfd ue register --proxy {proxy} --user alice --password alice

Two SIMs for IMS AKA are in config/lab-subscribers.csv. Ctrl-C stops the core."
    )
}
