//! A PCF, over N5 (TS 29.514): JSON on HTTP/2 without TLS.

mod body;
mod notifications;
#[cfg(test)]
mod tests;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use h2::RecvStream;
use h2::client::SendRequest;
use http::header::{CONTENT_TYPE, LOCATION, USER_AGENT};
use http::{Method, Request, Response, StatusCode, Uri};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::{Losses, Policy, PolicyError, Service, Session};

const SESSIONS: &str = "/npcf-policyauthorization/v1/app-sessions";
const JSON: &str = "application/json";
const PATIENCE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(1);
const PING_INTERVAL: Duration = Duration::from_secs(30);
const LARGEST_BODY: usize = 64 << 10;
const MAX_OPEN_REQUESTS: usize = 1024;

type Listener = Arc<OnceLock<Box<dyn Losses>>>;
/// With a number that tells it from earlier ones.
type Connection = Arc<Mutex<Option<(SendRequest<Bytes>, u64)>>>;

/// The [`Policy`] of one PCF. Drop it to stop it.
pub struct N5 {
    /// Its host and port.
    authority: String,
    /// Where it is to send notifications.
    own: SocketAddr,
    connection: Connection,
    listener: Listener,
    room: Semaphore,
    _tasks: JoinSet<()>,
}

impl N5 {
    /// Starts to connect to the host and port `authority`, and takes notifications at `listen`.
    pub async fn open(authority: &str, listen: SocketAddr) -> io::Result<Self> {
        let (socket, mut tasks) = (TcpListener::bind(listen).await?, JoinSet::new());
        let (own, connection, listener) =
            (socket.local_addr()?, Connection::default(), Listener::default());
        tasks.spawn(notifications::serve(socket, listener.clone()));
        tasks.spawn(keep_connected(authority.to_owned(), connection.clone()));
        Ok(Self {
            authority: authority.into(),
            own,
            connection,
            listener,
            room: Semaphore::new(MAX_OPEN_REQUESTS),
            _tasks: tasks,
        })
    }

    /// The response, if it is a success.
    async fn ask(
        &self,
        method: Method,
        path: &str,
        body: Option<(&str, Value)>,
    ) -> Result<Response<Value>, PolicyError> {
        let failed = |cause: &dyn std::fmt::Display| {
            PolicyError::Unreachable(format!("the PCF at {} {cause}", self.authority))
        };
        let _place =
            self.room.try_acquire().map_err(|_| failed(&"has 1024 requests to answer already"))?;
        let (connection, _) =
            self.connection.lock().clone().ok_or_else(|| failed(&"is not connected"))?;
        // TS 29.500 §5.2.2.2: it begins with the type of the sender.
        let mut request = Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.authority))
            .header(USER_AGENT, "AF");
        if let Some((content_type, _)) = body {
            request = request.header(CONTENT_TYPE, content_type);
        }
        let request = request.body(()).map_err(|error| failed(&error))?;
        let exchange = async {
            let (response, mut sending) =
                connection.ready().await?.send_request(request, body.is_none())?;
            body.iter()
                .try_for_each(|(_, json)| sending.send_data(json.to_string().into(), true))?;
            let (head, stream) = response.await?.into_parts();
            Ok::<_, h2::Error>(Response::from_parts(head, read_json(stream).await))
        };
        let outcome = tokio::time::timeout(PATIENCE, exchange)
            .await
            .map_err(|_| failed(&"does not answer in time"))?;
        let response = outcome.map_err(|error| failed(&format_args!("has failed: {error}")))?;
        let detail = ["cause", "title", "detail"]
            .iter()
            .find_map(|key| response.body()[key].as_str())
            .unwrap_or_default()
            .escape_debug()
            .to_string();
        match response.status() {
            status if status.is_success() => Ok(response),
            StatusCode::NOT_FOUND if path != SESSIONS => Err(PolicyError::Gone),
            status => Err(PolicyError::Refused(format!("the PCF answers {status} {detail:.200}"))),
        }
    }

    fn connection_number(&self) -> String {
        self.connection.lock().as_ref().map_or(0, |own| own.1).to_string()
    }

    /// A session is its path, its `notifUri` and the number of its connection, a line each. A PCF
    /// that has restarted may have given the path to another.
    async fn path_of<'a>(&self, session: &'a Session) -> Result<&'a str, PolicyError> {
        let mut lines = session.0.lines();
        let (path, notify_at) = (lines.next().unwrap_or_default(), lines.next());
        if lines.next() == Some(&self.connection_number()) {
            return Ok(path);
        }
        let found = self.ask(Method::GET, path, None).await?;
        (found.body()["ascReqData"]["notifUri"].as_str() == notify_at)
            .then_some(path)
            .ok_or(PolicyError::Gone)
    }
}

#[async_trait]
impl Policy for N5 {
    async fn authorize(
        &self,
        service: &Service,
        session: Option<&Session>,
    ) -> Result<Session, PolicyError> {
        if let Some(session) = session {
            let patch = Some(("application/merge-patch+json", body::update(service)));
            return self
                .ask(Method::PATCH, self.path_of(session).await?, patch)
                .await
                .map(|_| session.clone());
        }
        let notify_at = format!("http://{}/{:x}", self.own, service.key);
        let response = self
            .ask(Method::POST, SESSIONS, Some((JSON, body::create(service, &notify_at))))
            .await?;
        // Only its path is used, so that a PCF cannot send us elsewhere.
        let location =
            response.headers().get(LOCATION).and_then(|own| Uri::try_from(own.as_bytes()).ok());
        location
            .map(|uri| Session([uri.path(), &notify_at, &self.connection_number()].join("\n")))
            .ok_or_else(|| PolicyError::Refused("the PCF's answer has no Location".into()))
    }

    async fn end(&self, session: &Session) -> Result<(), PolicyError> {
        let path = format!("{}/delete", self.path_of(session).await?);
        self.ask(Method::POST, &path, None).await.map(drop)
    }

    fn is_connected(&self) -> bool {
        self.connection.lock().is_some()
    }

    fn report_to(&self, listener: Box<dyn Losses>) {
        let _ = self.listener.set(listener);
    }
}

async fn keep_connected(authority: String, current: Connection) {
    let mut last_fault = String::new();
    for number in 1.. {
        let Err(fault) = hold(&authority, number, &current).await;
        let was_connected = current.lock().take().is_some();
        if std::mem::replace(&mut last_fault, fault.to_string()) != last_fault || was_connected {
            tracing::warn!(peer = %authority, "no connection to the PCF, and will keep trying: {fault}");
        }
        tokio::time::sleep(RETRY).await;
    }
}

/// Runs one connection. It counts once it has answered a ping.
async fn hold(
    authority: &str,
    number: u64,
    current: &Connection,
) -> io::Result<std::convert::Infallible> {
    let stream = tokio::time::timeout(PATIENCE, TcpStream::connect(authority)).await??;
    stream.set_nodelay(true)?;
    let (sender, mut connection) = h2::client::handshake(stream).await.map_err(io::Error::other)?;
    let mut pings = connection.ping_pong().ok_or(io::ErrorKind::Unsupported)?;
    let watch = async {
        loop {
            tokio::time::timeout(PING_INTERVAL, pings.ping(h2::Ping::opaque()))
                .await?
                .map_err(io::Error::other)?;
            if current.lock().replace((sender.clone(), number)).is_none() {
                tracing::info!(peer = %authority, "the PCF is connected");
            }
            tokio::time::sleep(PING_INTERVAL).await;
        }
    };
    tokio::select! {
        ended = connection => Err(ended.map_or_else(io::Error::other, |()| io::Error::other("it has closed the connection"))),
        failure = watch => failure,
    }
}

/// Null if it is too large, or no JSON.
async fn read_json(mut stream: RecvStream) -> Value {
    let mut bytes = Vec::new();
    while let Some(Ok(chunk)) = stream.data().await.filter(|_| bytes.len() <= LARGEST_BODY) {
        let _ = stream.flow_control().release_capacity(chunk.len());
        bytes.extend(chunk);
    }
    serde_json::from_slice(&bytes).unwrap_or_default()
}
