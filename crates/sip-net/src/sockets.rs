use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use dashmap::DashMap;
use parking_lot::Mutex;
use sip_core::{Flow, Protocol, Receiver, Transport};
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;

use crate::connection::Connection;
use crate::udp::UdpSocket;

const ACCEPT_QUEUE: u32 = 1024;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(8);
/// The pause after `accept` fails, which it keeps doing while descriptors are short.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A UDP socket and a TCP listener on each of some addresses, and their connections.
/// Dropping it closes them all.
pub struct Sockets {
    this: Weak<Self>,
    udp: Vec<Arc<UdpSocket>>,
    /// Listeners that are bound and not yet served.
    listeners: Mutex<Vec<(SocketAddr, TcpListener)>>,
    connections: Arc<DashMap<Flow, Arc<Connection>>>,
    /// Lets all who want the same connection wait for one attempt.
    attempts: DashMap<Flow, Arc<OnceCell<Result<(), ErrorKind>>>>,
    /// Peers cannot use up the connections that we need to open, nor we theirs.
    inbound: Arc<Semaphore>,
    outbound: Arc<Semaphore>,
    receiver: OnceLock<Weak<dyn Receiver>>,
    tasks: Mutex<JoinSet<()>>,
}

/// An address cannot be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {protocol} {address}: {}", remedy(self))]
pub struct BindError {
    protocol: Protocol,
    address: SocketAddr,
    cause: io::Error,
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
    /// Binds `addresses`, and will hold at most `max_connections`. Needs a tokio runtime.
    pub fn bind(addresses: &[SocketAddr], max_connections: usize) -> Result<Arc<Self>, BindError> {
        let (mut udp, mut listeners) = (Vec::new(), Vec::new());
        for &address in addresses {
            let failed = |protocol| move |cause| BindError { protocol, address, cause };
            let socket = UdpSocket::bind(address).map_err(failed(Protocol::Udp))?;
            listeners
                .push((socket.address, listen(socket.address).map_err(failed(Protocol::Tcp))?));
            udp.push(Arc::new(socket));
        }
        let outbound = max_connections / 4;
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            udp,
            listeners: Mutex::new(listeners),
            connections: Arc::default(),
            attempts: DashMap::new(),
            inbound: Arc::new(Semaphore::new(max_connections - outbound)),
            outbound: Arc::new(Semaphore::new(outbound)),
            receiver: OnceLock::new(),
            tasks: Mutex::default(),
        }))
    }

    /// The addresses that are bound, with the port that the system chose for port 0.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.udp.iter().map(|socket| socket.address)
    }

    /// Starts to hand messages to `receiver`. Only the first call has an effect.
    pub fn serve(&self, receiver: Weak<dyn Receiver>) {
        if self.receiver.set(receiver.clone()).is_err() {
            return;
        }
        for socket in &self.udp {
            self.spawn(socket.clone().serve(receiver.clone()));
        }
        for (local, listener) in self.listeners.lock().drain(..) {
            self.spawn(accept(self.this.clone(), local, listener));
        }
    }

    fn adopt(&self, flow: Flow, stream: TcpStream, permit: OwnedSemaphorePermit) {
        let Some(receiver) = self.receiver.get().cloned() else { return };
        let connection = Arc::new(Connection::new(flow, stream));
        let connections = self.connections.clone();
        connections.insert(flow, connection.clone());
        self.spawn(async move {
            if let Err(cause) = connection.serve(receiver).await {
                tracing::debug!(%flow, %cause, "connection closed");
            }
            connections.remove_if(&flow, |_, current| Arc::ptr_eq(current, &connection));
            drop(permit);
        });
    }

    async fn open(&self, flow: Flow) -> io::Result<()> {
        let permit =
            self.outbound.clone().try_acquire_owned().map_err(|_| ErrorKind::QuotaExceeded)?;
        let socket = tcp_socket(flow.local)?;
        socket.bind(SocketAddr::new(flow.local.ip(), 0))?;
        let stream = tokio::time::timeout(CONNECT_TIMEOUT, socket.connect(flow.remote)).await??;
        self.adopt(flow, stream, permit);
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
        if flow.protocol.is_reliable() {
            return self.connections.get(&flow).ok_or(ErrorKind::NotConnected)?.send(&message);
        }
        let socket = self.udp.iter().find(|socket| socket.address == flow.local);
        socket.ok_or(ErrorKind::AddrNotAvailable)?.send(flow.remote, &message)
    }

    async fn connect(&self, flow: Flow) -> io::Result<()> {
        if !flow.protocol.is_reliable() || self.connections.contains_key(&flow) {
            return Ok(());
        }
        let attempt =
            Attempt { sockets: self, flow, cell: self.attempts.entry(flow).or_default().clone() };
        let outcome =
            attempt.cell.get_or_init(async || self.open(flow).await.map_err(|e| e.kind()));
        outcome.await.map_err(io::Error::from)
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
        let permit = sockets.inbound.clone().try_acquire_owned();
        if !std::mem::replace(&mut is_full, permit.is_err()) && is_full {
            tracing::warn!(%local, "the connection limit is reached, so new connections are closed");
        }
        if let Ok(permit) = permit {
            sockets.adopt(Flow::new(Protocol::Tcp, local, remote), stream, permit);
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = tcp_socket(address)?;
    // A restarted node must not wait for its old connections to leave TIME-WAIT.
    SockRef::from(&socket).set_reuse_address(true)?;
    socket.bind(address)?;
    socket.listen(ACCEPT_QUEUE)
}

fn tcp_socket(address: SocketAddr) -> io::Result<TcpSocket> {
    if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }
}
