//! A Diameter node: its identity, and the connections that it opens and takes.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use parking_lot::Mutex;
use sip_net::Tls;
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;

use crate::avp::*;
use crate::capabilities::{Peer, identity};
use crate::connection::Connection;
use crate::transport::Stream;
use crate::{Application, Endpoint, Fault, Message, Status};

const HANDSHAKE: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(4);
const MAX_ACCEPTED: usize = 256;
const MAX_STRANGERS: usize = 16;
const MAX_ROUTES: usize = 4096;

/// One end of any number of connections. It runs until [`Self::stop`].
pub struct Node {
    pub(crate) options: Options,
    handlers: Mutex<HashMap<Application, Weak<dyn Handler>>>,
    pub(crate) links: Mutex<Vec<Arc<Link>>>,
    /// The connection that leads to each host that has been heard of, itself or through an agent.
    pub(crate) routes: Mutex<HashMap<String, Weak<Connection>>>,
    sessions: AtomicU64,
    pub(crate) tracer: Mutex<Option<crate::Tracer>>,
    tasks: Mutex<JoinSet<()>>,
}

/// The settings of a [`Node`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Its Origin-Host.
    pub host: String,
    /// Its Origin-Realm.
    pub realm: String,
    /// What it advertises.
    pub applications: Vec<Application>,
    /// How long one peer may take to answer.
    pub timeout: Duration,
    /// How long a connection may be silent before it is probed, and then before it is closed.
    pub watchdog: Duration,
    /// What it shows and believes over TLS.
    pub tls: Option<Arc<Tls>>,
}

/// Answers the requests of one application.
#[async_trait]
pub trait Handler: Send + Sync {
    /// The answer's status, and what it has besides the AVPs of every answer.
    async fn handle(&self, request: &Message) -> Result<(Status, Avps), Fault>;
}

/// A peer that we connect to, again and again.
pub(crate) struct Link {
    pub(crate) endpoint: Endpoint,
    pub(crate) connection: watch::Sender<Option<Arc<Connection>>>,
}

impl Options {
    /// The defaults.
    pub fn new(host: String, realm: String, applications: Vec<Application>) -> Self {
        Self {
            host,
            realm,
            applications,
            timeout: Duration::from_secs(2),
            watchdog: Duration::from_secs(30),
            tls: None,
        }
    }
}

impl Node {
    /// One with no connection yet.
    pub fn new(options: Options) -> Arc<Self> {
        let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let (handlers, links, routes, tasks) = Default::default();
        Arc::new(Self {
            options,
            handlers,
            links,
            routes,
            sessions: (started << 32 | u64::from(rand::random::<u32>() >> 1)).into(),
            tracer: Mutex::default(),
            tasks,
        })
    }

    /// Has `handler` answer the requests of `application`, for as long as it lives.
    pub fn serve(&self, application: Application, handler: Weak<dyn Handler>) {
        self.handlers.lock().insert(application, handler);
    }

    /// Takes connections at `endpoint`, from the addresses that are `known`. Needs a tokio runtime.
    pub fn listen(
        self: &Arc<Self>,
        endpoint: Endpoint,
        known: impl Fn(IpAddr) -> bool + Send + 'static,
    ) -> io::Result<()> {
        let (listener, node) = (endpoint.bind()?, self.clone());
        let room = [MAX_STRANGERS, MAX_ACCEPTED].map(|most| Arc::new(Semaphore::new(most)));
        self.spawn(async move {
            loop {
                let Ok((stream, source)) = listener.accept().await else {
                    tokio::time::sleep(FIRST_RETRY).await;
                    continue;
                };
                let (is_known, endpoint, own) =
                    (known(source.ip().to_canonical()), endpoint.clone(), node.clone());
                let Ok(place) = room[usize::from(is_known)].clone().try_acquire_owned() else {
                    continue;
                };
                node.spawn(async move {
                    let opening = async {
                        let (mut stream, ends) =
                            endpoint.accept(stream, own.options.tls.as_deref()).await?;
                        let peer = own.welcome(&mut *stream, ends[0].ip(), is_known).await?;
                        Ok((Peer { ends: Some(ends), ..peer }, stream))
                    };
                    match in_time(opening).await {
                        Ok((peer, stream)) => own.run(peer, stream, drop).await,
                        Err(error) => {
                            tracing::warn!(%source, "a Diameter peer is refused: {error}")
                        }
                    }
                    drop(place);
                });
            }
        });
        Ok(())
    }

    /// A new Session-Id (§8.8).
    pub fn session_id(&self) -> String {
        let number = self.sessions.fetch_add(1, Ordering::Relaxed);
        format!("{};{};{}", self.options.host, number >> 32, number as u32)
    }

    /// Its Origin-Host.
    pub fn host(&self) -> &str {
        &self.options.host
    }

    /// Closes all its connections and listeners.
    pub fn stop(&self) {
        self.tasks.lock().abort_all();
    }

    pub(crate) fn origin(&self) -> [Avp; 2] {
        [ORIGIN_HOST.bytes(&self.options.host), ORIGIN_REALM.bytes(&self.options.realm)]
    }

    /// Applications share a link, since a peer takes one connection from each host.
    pub(crate) fn link(self: &Arc<Self>, endpoint: &Endpoint) -> Arc<Link> {
        let mut links = self.links.lock();
        if let Some(known) = links.iter().find(|own| own.endpoint == *endpoint) {
            return known.clone();
        }
        let link =
            Arc::new(Link { endpoint: endpoint.clone(), connection: watch::Sender::new(None) });
        links.push(link.clone());
        self.spawn(self.clone().keep_connected(link.clone()));
        link
    }

    async fn keep_connected(self: Arc<Self>, link: Arc<Link>) {
        let (mut pause, mut last_fault) = (FIRST_RETRY, String::new());
        loop {
            let opening = async {
                let (mut stream, ends) = link.endpoint.connect(self.options.tls.as_deref()).await?;
                let peer = self.greet(&mut *stream, ends[0].ip()).await?;
                Ok((Peer { ends: Some(ends), ..peer }, stream))
            };
            match in_time(opening).await.map_err(|error| error.to_string()) {
                Ok((peer, stream)) => {
                    self.run(peer, stream, |connection| {
                        drop(link.connection.send_replace(Some(connection)))
                    })
                    .await;
                    link.connection.send_replace(None);
                    (pause, last_fault) = (FIRST_RETRY, String::new());
                }
                Err(fault) if fault == last_fault => {}
                Err(fault) => {
                    tracing::warn!(peer = %link.endpoint, "cannot connect to a Diameter peer, and will keep trying: {fault}");
                    last_fault = fault;
                }
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_RETRY.min(2 * pause);
        }
    }

    pub(crate) async fn run(
        self: &Arc<Self>,
        peer: Peer,
        stream: Box<dyn Stream>,
        opened: impl FnOnce(Arc<Connection>),
    ) {
        let host = peer.host.clone();
        let (connection, running) = Connection::open(peer, stream, self.clone());
        self.learn(&host, &connection);
        opened(connection);
        tracing::info!(peer = %host, "a Diameter peer is connected");
        let error = running.await;
        tracing::warn!(peer = %host, "a Diameter connection has closed: {error}");
    }

    /// §6.1.4: we are no agent.
    pub(crate) async fn dispatch(
        &self,
        request: &Message,
        connection: &Arc<Connection>,
    ) -> Result<(Status, Avps), Fault> {
        let handler = self.handlers.lock().get(&request.application).and_then(Weak::upgrade);
        let is_ours = self.options.applications.contains(&request.application);
        let handler = handler.ok_or(if is_ours {
            Status::COMMAND_UNSUPPORTED
        } else {
            Status::APPLICATION_UNSUPPORTED
        })?;
        [SESSION_ID, ORIGIN_HOST, ORIGIN_REALM]
            .into_iter()
            .try_for_each(|name| request.required(name).map(drop))?;
        if request
            .avps
            .text(DESTINATION_HOST)
            .is_some_and(|host| !host.eq_ignore_ascii_case(&self.options.host))
            && connection.peer.is_agent
        {
            return Err(Status::UNABLE_TO_DELIVER.into());
        }
        identity(&request.avps, ORIGIN_HOST)
            .into_iter()
            .for_each(|host| self.learn(host, connection));
        handler.handle(request).await
    }

    fn learn(&self, host: &str, connection: &Arc<Connection>) {
        let mut routes = self.routes.lock();
        if routes.len() >= MAX_ROUTES {
            routes.clear();
        }
        routes.insert(host.to_ascii_lowercase(), Arc::downgrade(connection));
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = self.tasks.lock();
        while tasks.try_join_next().is_some() {}
        tasks.spawn(task);
    }
}

async fn in_time<T>(opening: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(HANDSHAKE, opening)
        .await
        .map_err(|_| io::Error::from(ErrorKind::TimedOut))?
}
