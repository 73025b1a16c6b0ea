//! Connections to the HTTP interface, with limits on their number and their time.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

const MAX_CONNECTIONS: usize = 128;
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
const LARGEST_HEAD: usize = 64 * 1024;
/// After this a connection ends with its current request. A stranger's is cut if that takes too long.
const CONNECTION_LIFE: Duration = Duration::from_secs(60);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Whether a connection has shown the token. Its trace or its import may then take any time.
#[derive(Clone, Default)]
pub(super) struct Standing(Arc<AtomicBool>);

impl Standing {
    pub(super) fn grant(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub(crate) async fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|cause| {
        let remedy = match cause.kind() {
            ErrorKind::AddrInUse => {
                format!("port {} is in use; choose another for admin.listen", address.port())
            }
            _ => cause.to_string(),
        };
        io::Error::new(cause.kind(), format!("cannot listen for HTTP on {address}: {remedy}"))
    })
}

pub(crate) async fn serve(listener: TcpListener, router: Router) {
    let listener = &listener;
    take_all(|| async move { listener.accept().await.map(|(stream, _)| Some(stream)) }, router)
        .await;
}

/// Serves each connection that `accept` gives.
pub(super) async fn take_all<S, F>(accept: impl Fn() -> F, router: Router)
where
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    F: Future<Output = io::Result<Option<S>>>,
{
    let mut connections = JoinSet::new();
    loop {
        let Ok(stream) = accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        if let Some(stream) = stream.filter(|_| connections.len() < MAX_CONNECTIONS) {
            connections.spawn(converse(stream, router.clone()));
        }
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin + 'static, router: Router) {
    let standing = Standing::default();
    let service = TowerToHyperService::new(router.layer(Extension(standing.clone())));
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(LARGEST_HEAD);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    if tokio::time::timeout(CONNECTION_LIFE, connection.as_mut()).await.is_ok() {
        return;
    }
    connection.as_mut().graceful_shutdown();
    let is_over = tokio::time::timeout(HEAD_TIMEOUT, connection.as_mut()).await.is_ok();
    if !is_over && standing.0.load(Ordering::Relaxed) {
        let _ = connection.await;
    }
}
