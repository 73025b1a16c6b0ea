use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use dashmap::DashMap;
use parking_lot::Mutex;
use sip_core::{Discard, Flow, Protocol, Receiver, SessionId, Transport};
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;

use crate::connection::Connection;
use crate::newcomers::Newcomers;
use crate::session::Session;
use crate::udp::UdpSocket;
use crate::{Tls, TlsClient};

const ACCEPT_QUEUE: u32 = 1024;
const PORT_RETRIES: usize = 16;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(8);
/// The pause after `accept` fails, which it keeps doing while descriptors are short.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A UDP socket and a TCP listener on each of some addresses, and their connections.
/// Dropping it closes them all.
pub struct Sockets {
    this: Weak<Self>,
    options: SocketOptions,
    udp: Vec<Arc<UdpSocket>>,
    /// Listeners that are bound and not yet served.
    listeners: Mutex<Vec<(SocketAddr, TcpListener)>>,
    connections: Arc<DashMap<Flow, Arc<Connection>>>,
    /// Lets all who want the same connection wait for one attempt.
    attempts: DashMap<Flow, Arc<OnceCell<Result<(), ErrorKind>>>>,
    /// Peers cannot use up the connections that we need to open, nor we theirs.
    inbound: Arc<Semaphore>,
    outbound: Arc<Semaphore>,
    newcomers: Arc<Mutex<Newcomers>>,
    receiver: OnceLock<Weak<dyn Receiver>>,
    tasks: Mutex<JoinSet<()>>,
}

/// The settings of [`Sockets`].
#[derive(Clone)]
#[non_exhaustive]
pub struct SocketOptions {
    /// How many connections it holds at most.
    pub max_connections: usize,
    /// More addresses to listen on, for TLS alone. A TLS connection leaves from one of these too.
    pub tls: Vec<(SocketAddr, Arc<Tls>)>,
    /// What a TLS connection believes that leaves from any other address.
    pub tls_client: Option<TlsClient>,
    /// Whether a connection leaves from the port of its listener, as IPsec needs.
    pub keeps_port: bool,
    /// The only network device that TCP may use.
    pub device: Option<String>,
    /// Further runtimes, each of one thread, that take a share of the UDP senders.
    pub workers: Vec<Handle>,
}

impl SocketOptions {
    /// UDP and TCP, and nothing else.
    pub fn new(max_connections: usize) -> Self {
        let (tls, tls_client, device, workers) = Default::default();
        Self { max_connections, tls, tls_client, keeps_port: false, device, workers }
    }

    fn tls_at(&self, local: SocketAddr) -> Option<&Tls> {
        self.tls.iter().find(|(address, _)| *address == local).map(|(_, tls)| &**tls)
    }

    fn tcp_socket(&self, address: SocketAddr) -> io::Result<TcpSocket> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        if let Some(device) = &self.device {
            socket.bind_device(Some(device.as_bytes()))?;
        }
        // A restarted node must not wait for its old connections to leave TIME-WAIT.
        socket.set_reuseaddr(address.port() != 0)?;
        if self.keeps_port {
            socket.set_reuseport(true)?;
        }
        socket.bind(address)?;
        Ok(socket)
    }
}

/// An address cannot be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {protocol} {address}: {}", remedy(self))]
pub struct BindError {
    protocol: Protocol,
    address: SocketAddr,
    cause: io::Error,
}

impl BindError {
    /// `cause` has kept `address` from being bound.
    pub fn new(protocol: Protocol, address: SocketAddr, cause: io::Error) -> Self {
        Self { protocol, address, cause }
    }
}

fn remedy(error: &BindError) -> String {
    let (ip, port) = (error.address.ip(), error.address.port());
    match error.cause.kind() {
        ErrorKind::AddrInUse => {
            format!("port {port} is in use; stop the program that holds it, or choose another port")
        }
        ErrorKind::AddrNotAvailable => format!("{ip} is not an address of this host"),
        ErrorKind::PermissionDenied => format!("port {port} needs CAP_NET_BIND_SERVICE"),
        _ => error.cause.to_string(),
    }
}

impl Sockets {
    /// Binds `addresses` for UDP and TCP. Needs a tokio runtime.
    pub fn bind(addresses: &[SocketAddr], options: SocketOptions) -> Result<Arc<Self>, BindError> {
        let listen = |protocol, address| {
            let listener =
                options.tcp_socket(address).and_then(|socket| socket.listen(ACCEPT_QUEUE));
            Ok((address, listener.map_err(|cause| BindError { protocol, address, cause })?))
        };
        let bind_udp = |address, worker| {
            UdpSocket::bind(address, worker, !options.workers.is_empty())
                .map_err(|cause| BindError::new(Protocol::Udp, address, cause))
        };
        let bind_both = |address| {
            let socket = bind_udp(address, 0)?;
            listen(Protocol::Tcp, socket.address).map(|listener| (socket, listener))
        };
        let (mut udp, mut listeners) = (Vec::new(), Vec::new());
        for &address in addresses {
            // A port that the system has chosen for UDP may be taken for TCP.
            let retries = if address.port() == 0 { PORT_RETRIES } else { 0 };
            let (socket, listener) = (0..retries)
                .fold(bind_both(address), |bound, _| bound.or_else(|_| bind_both(address)))?;
            for (worker, runtime) in (1..).zip(&options.workers) {
                let _inside = runtime.enter();
                udp.push(Arc::new(bind_udp(socket.address, worker)?));
            }
            listeners.push(listener);
            udp.push(Arc::new(socket));
        }
        for &(address, _) in &options.tls {
            listeners.push(listen(Protocol::Tls, address)?);
        }
        let (max_connections, outbound) = (options.max_connections, options.max_connections / 4);
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            options,
            udp,
            listeners: Mutex::new(listeners),
            connections: Arc::default(),
            attempts: DashMap::new(),
            inbound: Arc::new(Semaphore::new(max_connections - outbound)),
            outbound: Arc::new(Semaphore::new(outbound)),
            newcomers: Arc::new(Newcomers::new(max_connections - outbound).into()),
            receiver: OnceLock::new(),
            tasks: Mutex::default(),
        }))
    }

    /// The addresses that are bound, with the port that the system chose for port 0.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.udp.iter().filter(|socket| socket.worker == 0).map(|socket| socket.address)
    }

    /// Starts to hand messages to `receiver`. Only the first call has an effect.
    pub fn serve(&self, receiver: Weak<dyn Receiver>) {
        if self.receiver.set(receiver.clone()).is_err() {
            return;
        }
        for socket in &self.udp {
            let serve = socket.clone().serve(receiver.clone());
            match socket.worker.checked_sub(1) {
                Some(other) => {
                    drop(self.tasks.lock().spawn_on(serve, &self.options.workers[other]))
                }
                None => self.spawn(serve),
            }
        }
        for (local, listener) in self.listeners.lock().drain(..) {
            self.spawn(accept(self.this.clone(), local, listener));
        }
    }

    /// Resets the connection of `flow`, if it has one.
    pub fn abort(&self, flow: Flow) {
        if let Some((_, connection)) = self.connections.remove(&flow) {
            connection.abort();
        }
    }

    /// Resets every connection.
    pub fn abort_all(&self) {
        self.connections.iter().for_each(|connection| connection.abort());
    }

    fn adopt(
        &self,
        flow: Flow,
        stream: TcpStream,
        tls: Option<Session>,
        permit: OwnedSemaphorePermit,
    ) {
        let Some(receiver) = self.receiver.get().cloned() else { return };
        if self.options.keeps_port {
            // A kill then resets it. Its ports would else be taken, for the next run too, until the
            // peer has acknowledged a FIN.
            let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
        }
        let connection = Arc::new(Connection::new(flow, stream, tls));
        let connections = self.connections.clone();
        connections.insert(flow, connection.clone());
        let (newcomers, is_inbound) =
            (self.newcomers.clone(), Arc::ptr_eq(permit.semaphore(), &self.inbound));
        let (serial, excess) = is_inbound.then(|| newcomers.lock().add(connection.clone())).unzip();
        excess.flatten().map(|oldest| self.dismiss(&oldest));
        self.spawn(async move {
            if let Err(cause) = connection.serve(receiver).await {
                tracing::debug!(%flow, %cause, "connection closed");
            }
            connections.remove_if(&flow, |_, current| Arc::ptr_eq(current, &connection));
            serial.map(|serial| newcomers.lock().remove(serial));
            drop(permit);
        });
    }

    /// Closes a connection unless the receiver needs it, and says whether it has.
    fn dismiss(&self, connection: &Connection) -> bool {
        let receiver = self.receiver.get().and_then(Weak::upgrade);
        let Some(receiver) = receiver.filter(|own| !own.needs(connection.flow)) else {
            return false;
        };
        connection.abort();
        let cause = "a connection without a registration makes way for a newer one";
        receiver.discarded(Discard::new("RFC 3261 §26.1.5", cause, connection.flow));
        true
    }

    /// A place for a connection that has come, if need be that of the oldest stranger.
    async fn place(&self) -> Option<OwnedSemaphorePermit> {
        loop {
            if let Ok(permit) = self.inbound.clone().try_acquire_owned() {
                return Some(permit);
            }
            let oldest = self.newcomers.lock().pop_oldest()?;
            if self.dismiss(&oldest) {
                drop(oldest);
                let freed =
                    tokio::time::timeout(ACCEPT_PAUSE, self.inbound.clone().acquire_owned());
                return freed.await.ok()?.ok();
            }
        }
    }

    async fn open(&self, flow: Flow, server: Option<&str>) -> io::Result<()> {
        let tls = (flow.protocol == Protocol::Tls).then(|| {
            match (self.options.tls_at(flow.local), &self.options.tls_client) {
                (Some(listener), _) => listener.client(flow.remote.ip(), server),
                (None, Some(client)) => client.open(flow.remote.ip(), server),
                (None, None) => Err(ErrorKind::AddrNotAvailable.into()),
            }
        });
        let tls = tls.transpose()?;
        let permit =
            self.outbound.clone().try_acquire_owned().map_err(|_| ErrorKind::QuotaExceeded)?;
        let mut local = flow.local;
        if !self.options.keeps_port {
            local.set_port(0);
        }
        let socket = self.options.tcp_socket(local)?;
        let stream = tokio::time::timeout(CONNECT_TIMEOUT, socket.connect(flow.remote)).await??;
        self.adopt(flow, stream, tls, permit);
        Ok(())
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = self.tasks.lock();
        while tasks.try_join_next().is_some() {}
        tasks.spawn(task);
    }
}

#[async_trait]
impl Transport for Sockets {
    fn send(&self, flow: Flow, message: Bytes) -> io::Result<()> {
        // A peer gets its messages in order, whichever way each goes.
        let may_join = |own: &UdpSocket| own.address == flow.local && !flow.protocol.is_reliable();
        let others = self.udp.iter().filter(|own| own.is_ours() && !may_join(own));
        others.for_each(|own| own.datagrams.release(flow.remote.ip()));
        if flow.protocol.is_reliable() {
            return self.connections.get(&flow).ok_or(ErrorKind::NotConnected)?.send(&message);
        }
        let there = || self.udp.iter().filter(|socket| socket.address == flow.local);
        let socket = there().find(|socket| socket.is_ours()).or_else(|| there().next());
        socket.ok_or(ErrorKind::AddrNotAvailable)?.datagrams.send(flow.remote, message)
    }

    async fn connect(&self, flow: Flow, server: Option<&str>) -> io::Result<()> {
        if flow.protocol.is_reliable() && !self.connections.contains_key(&flow) {
            let attempt = Attempt {
                sockets: self,
                flow,
                cell: self.attempts.entry(flow).or_default().clone(),
            };
            (*attempt
                .cell
                .get_or_init(async || self.open(flow, server).await.map_err(|e| e.kind()))
                .await)?;
        }
        if flow.protocol != Protocol::Tls {
            return Ok(());
        }
        let connection = self.connections.get(&flow).ok_or(ErrorKind::ConnectionReset)?.clone();
        let tls = connection.tls.as_ref().ok_or(ErrorKind::NotConnected)?;
        tokio::time::timeout(CONNECT_TIMEOUT, tls.verify(flow.remote.ip(), server)).await?
    }

    fn session(&self, flow: Flow) -> Option<SessionId> {
        Some(self.connections.get(&flow)?.tls.as_ref()?.id)
    }

    fn is_certified(&self, flow: Flow, name: &str) -> bool {
        let connection = self.connections.get(&flow);
        let session = connection.as_ref().and_then(|own| own.tls.as_ref());
        session.is_some_and(|session| session.proves(flow.remote.ip(), Some(name)).is_ok())
    }

    async fn closed(&self, flow: Flow) {
        if let Some(connection) = self.connections.get(&flow).map(|connection| connection.clone()) {
            connection.ended.wait().await;
        }
    }
}

/// Forgets an attempt to connect when it has ended or its caller has lost interest.
struct Attempt<'a> {
    sockets: &'a Sockets,
    flow: Flow,
    cell: Arc<OnceCell<Result<(), ErrorKind>>>,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        self.sockets.attempts.remove_if(&self.flow, |_, cell| Arc::ptr_eq(cell, &self.cell));
    }
}

async fn accept(sockets: Weak<Sockets>, local: SocketAddr, listener: TcpListener) {
    let mut is_full = false;
    loop {
        let (stream, remote) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(cause) => {
                tracing::debug!(%local, %cause, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let Some(sockets) = sockets.upgrade() else { return };
        let permit = sockets.place().await;
        if !std::mem::replace(&mut is_full, permit.is_none()) && is_full {
            tracing::warn!(%local, "the connection limit is reached, so new connections are closed");
        }
        let Some(permit) = permit else { continue };
        if let Ok(tls) =
            sockets.options.tls_at(local).map(|tls| tls.server(remote.ip())).transpose()
        {
            let protocol = if tls.is_some() { Protocol::Tls } else { Protocol::Tcp };
            sockets.adopt(Flow::new(protocol, local, remote), stream, tls, permit);
        }
    }
}
