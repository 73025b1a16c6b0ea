use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use charging::RecordFile;
use cscfd::{Config, Core, ReloadError, Surroundings};
use hss::ImportError;
use ims_types::Domain;

use sip_net::{Dns, SocketOptions, Sockets};
use store::{EmbeddedStore, MemoryStore, RedisStore, Store, StoreError};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};

use tokio::task::{JoinHandle, JoinSet};

use super::{
    Failure, Interrupts, backup, describe_listeners, huge_pages, keep_files_private, load, outline,
    print, raise_descriptor_limit,
};
use crate::admin::{self, Token};
use crate::spool::Spool;

const MAX_CONNECTIONS: u64 = 200_000;
/// Descriptors that are kept for the store, DNS and the listeners.
const OTHER_DESCRIPTORS: u64 = 256;

/// How long a busy thread may let its input gather, once the configuration is read.
type Batch = Arc<OnceLock<Duration>>;

type Reopening = (PathBuf, JoinHandle<Result<EmbeddedStore, StoreError>>);

pub(crate) fn run(path: Option<&Path>) -> Result<(), Failure> {
    let batch = Batch::default();
    runtime(&batch)?.block_on(serve(path, &batch))
}

async fn serve(path: Option<&Path>, batch: &Batch) -> Result<(), Failure> {
    let mut interrupts = Interrupts::listen()?;
    // The lab core has no file, and ends with its terminal.
    let hangups = path.map(|_| signal(SignalKind::hangup())).transpose()?;
    keep_files_private();
    let reopening = reopen_store(path);
    let (config, mut tasks) = (load(path)?, JoinSet::new());
    let whereabouts = outline(path)?;
    let store = tokio::select! {
        store = open_store(&config, reopening, &mut tasks) => store,
        () = interrupts.next() => return Ok(()),
    };

    let domain = config.settings.domain.clone();

    let addresses: Vec<_> = config.settings.listeners().map(|(_, address)| address).collect();
    let mut protected = config.settings.ipsec();
    let mut options =
        SocketOptions::new(connection_limit() / if protected.is_some() { 2 } else { 1 });
    protected.iter_mut().for_each(|protected| protected.max_connections = options.max_connections);
    options.tls.clone_from(&config.tls);
    let workers = (1..config.workers).map(|number| start_worker(number, batch));
    options.workers = workers.collect::<Result<_, _>>()?;
    batch.get_or_init(|| config.batch);

    let (store, sockets) = match (store, Sockets::bind(&addresses, options)) {
        // As when a node is started twice.
        (Err(store), Err(port)) => {
            return Err(std::io::Error::other(format!("{store}\n{port}")).into());
        }
        (store, sockets) => (store?, sockets?),
    };
    let descriptions = describe_listeners(&config.settings);
    let facts = admin::status::Facts::new(&config, &descriptions);
    let http = match &config.admin {
        Some(settings) => Some((admin::bind(settings.listen).await?, settings.token.clone())),
        None => None,
    };
    let (patience, data_dir) = (config.drain, config.data_dir.clone().unwrap_or_default());
    let ipsec = protected.as_ref().map(security_assoc::open_backend).transpose()?;
    let mut surroundings =
        Surroundings::new(sockets.clone(), Arc::new(Dns::new(&config.dns)), store.clone());
    surroundings.ipsec.clone_from(&ipsec);
    if let Some(path) = &config.records {
        surroundings.charging = Some(Arc::new(RecordFile::open(path)?));
    }
    let core = Arc::new(Core::start(config, surroundings).await?);
    let resume = async |import: &_| {
        core.import_subscribers(import).await.unwrap_or(Err(ImportError::Faults(Vec::new())))
    };
    Spool::recover(whereabouts.data_dir.as_deref(), resume).await?;
    sockets.serve(Arc::downgrade(core.node()) as _);
    ipsec.iter().for_each(|backend| backend.serve(Arc::downgrade(core.node()) as _));

    let interface = admin::Interface::new(&core, facts, whereabouts.data_dir.clone());
    if let Some((listener, token)) = http {
        let token = token.map_or_else(|| Token::kept_in(&data_dir), |given| Ok(Token(given)))?;
        tracing::info!(
            "HTTP listens on {0}, with the console at http://{0}/",
            listener.local_addr()?
        );
        tasks.spawn(admin::serve(listener, interface.router(Some(token))));
    }

    match admin::control::bind(&whereabouts) {
        Ok(listener) => {
            drop(tasks.spawn(admin::control::serve(listener, whereabouts, interface.router(None))))
        }
        Err(cause) => tracing::warn!(%cause, "commands can reach this node only over HTTP"),
    }
    drop(interface);
    tasks.spawn(huge_pages::forgo_while_small(core.clone()));

    if let Some((hangups, path)) = hangups.zip(path) {
        tasks.spawn(reload_at(hangups, path.into(), core.clone()));
    }

    for (role, address, transports) in descriptions {
        tracing::info!("the {role} listens on {address}, {transports}");
    }
    tracing::info!(%domain, subscribers = core.hss().count(), "ready");
    if let (None, Some(proxy)) = (path, addresses.first()) {
        print(lab_guide(&domain, *proxy));
    }

    interrupts.next().await;
    tracing::info!(
        "draining for up to {} s; another signal stops the node at once",
        patience.as_secs()
    );
    tokio::select! {
        () = core.node().drain(patience) => {}
        () = interrupts.next() => {}
    }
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

async fn reload_at(mut hangups: Signal, path: PathBuf, core: Arc<Core>) {
    let unchanged = |error: &dyn std::fmt::Display| {
        tracing::error!("the configuration stays as it was: {error}");
    };
    while hangups.recv().await.is_some() {
        let path = path.clone();
        // Reading the files must not hold up calls.
        let Ok(loaded) = tokio::task::spawn_blocking(move || load(Some(&path))).await else {
            continue;
        };
        let Ok(config) = loaded.inspect_err(|error| unchanged(error)) else { continue };
        let subscribers = config.subscribers.len();
        match core.reload(config).await {
            Ok(done) => {
                for key in done.pending_keys {
                    tracing::warn!("`{key}` has changed, which takes a restart");
                }
                let changed = done.changed_subscribers;
                tracing::info!(
                    subscribers,
                    changed,
                    "the routes, the peers, the subscribers and the profiles are reloaded"
                );
            }
            Err(error @ ReloadError::Founding(_)) => unchanged(&error),
            Err(error) => tracing::error!("the reload has not been finished; repeat it: {error}"),
        }
    }
}

/// A store that is there already is opened while the subscriber file is read, since each can take seconds.
fn reopen_store(path: Option<&Path>) -> Option<Reopening> {
    let folder = outline(path).ok()?.data_dir.filter(|own| EmbeddedStore::is_in(own))?;
    let own = folder.clone();
    Some((folder, tokio::task::spawn_blocking(move || EmbeddedStore::open(&own))))
}

async fn open_store(
    config: &Config,
    reopening: Option<Reopening>,
    tasks: &mut JoinSet<()>,
) -> Result<Arc<dyn Store>, Failure> {
    let mut own = None::<Arc<dyn Store>>;
    if let Some(folder) = &config.data_dir {
        let store = Arc::new(match reopening.filter(|own| own.0 == *folder) {
            Some((_, opening)) => opening.await.map_err(std::io::Error::from)??,
            None => EmbeddedStore::open(folder)?,
        });
        tasks.spawn(backup::serve(store.clone(), folder.clone()));
        own = Some(store);
    }
    let Some(redis) = config.redis.clone() else {
        return Ok(own.unwrap_or_else(|| Arc::new(MemoryStore::default())));
    };
    tracing::info!(node = %redis.node, "the store is shared through Redis at {}", redis.address);
    Ok(Arc::new(RedisStore::open(redis, own).await?))
}

fn runtime(batch: &Batch) -> std::io::Result<Runtime> {
    let batch = batch.clone();
    let moderate = move || {
        batch.get().filter(|own| !own.is_zero()).copied().into_iter().for_each(sip_net::moderate)
    };
    Builder::new_current_thread().enable_all().on_thread_park(moderate).build()
}

/// A thread with a runtime of its own, so that it wakes no other. It ends with the process.
fn start_worker(number: usize, batch: &Batch) -> std::io::Result<Handle> {
    let runtime = runtime(batch)?;
    let (handle, thread) = (runtime.handle().clone(), std::thread::Builder::new());
    let run = move || runtime.block_on(std::future::pending::<()>());
    // As much stack as the first thread has.
    thread.name(format!("worker {number}")).stack_size(8 << 20).spawn(run).map(|_| handle)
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

If that fails, `cscfd why alice` says why, and `cscfd trace` shows each message.
Two SIMs for IMS AKA are in config/lab-subscribers.csv. Ctrl-C stops the core."
    )
}
