//! Takes a request to a peer: by its host, else by realm; past those that fail; and where a
//! redirect agent points (RFC 6733 §5.5.4, §6.1).

use std::sync::{Arc, Weak};

use crate::avp::*;
use crate::connection::Connection;
use crate::node::Link;
use crate::{Endpoint, Message, Node, Status};

/// Redirects can add peers up to this many.
const MAX_LINKS: usize = 64;
/// So that a request's sender waits for no more timeouts than these.
const MAX_ATTEMPTS: usize = 3;

/// The peers of one application, in the order in which to try them.
#[derive(Clone)]
pub struct Client {
    node: Arc<Node>,
    links: Vec<Arc<Link>>,
    realm: Option<String>,
}

/// Why a request has no answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// There is no connection that leads there.
    #[error("no Diameter peer is connected")]
    Down,
    /// That to this peer has closed.
    #[error("the connection to {0} has closed")]
    Closed(String),
    /// This peer has not answered in time.
    #[error("{0} does not answer in time")]
    Silent(String),
    /// This peer owes too many answers.
    #[error("{0} has 1024 requests to answer already")]
    Busy(String),
    /// This peer, or an agent behind it, has not passed the request on.
    #[error("{0} cannot deliver the request: {1}")]
    Undelivered(String, Status),
}

impl Node {
    /// Starts to connect to `peers`. Without a `realm`, requests are for the peer's own, or behind
    /// an agent for ours. Needs a tokio runtime.
    pub fn client(self: &Arc<Self>, peers: &[Endpoint], realm: Option<String>) -> Client {
        Client {
            node: self.clone(),
            links: peers.iter().map(|peer| self.link(peer)).collect(),
            realm,
        }
    }

    fn route_to(&self, host: &str) -> Option<Arc<Connection>> {
        self.routes
            .lock()
            .get(&host.to_ascii_lowercase())
            .and_then(Weak::upgrade)
            .filter(|own| own.is_open())
    }
}

impl Client {
    /// Its node.
    pub fn node(&self) -> &Arc<Node> {
        &self.node
    }

    /// Whether any of its peers is connected.
    pub fn is_connected(&self) -> bool {
        self.connections().next().is_some()
    }

    /// Whether one of those has answered its last request.
    pub fn is_responsive(&self) -> bool {
        self.connections().any(|own| !own.is_suspect())
    }

    /// Sends a request, with our origin and a Destination-Realm added, and returns its answer.
    pub async fn ask(&self, mut request: Message) -> Result<Message, RequestError> {
        request.avps.extend(self.node.origin());
        let mut ways: Vec<_> = self.connections().collect();
        ways.sort_by_key(|own| own.is_suspect());
        if let Some(host) = request.avps.text(DESTINATION_HOST) {
            let known = self.node.route_to(host);
            let agents: Vec<_> = self
                .node
                .routes
                .lock()
                .values()
                .filter_map(Weak::upgrade)
                .filter(|own| own.peer.is_agent && own.is_open())
                .collect();
            let agent = agents.into_iter().next().filter(|_| self.links.is_empty());
            ways.retain(|own| own.peer.is_agent);
            ways = known.map_or(ways.into_iter().chain(agent).collect(), |known| vec![known]);
        }
        let mut failure = RequestError::Down;
        for connection in ways.iter().take(MAX_ATTEMPTS) {
            match self.ask_one(connection, request.clone()).await {
                Err(error) => failure = error,
                answer => return answer,
            }
            request.mark_repeated();
        }
        Err(failure)
    }

    async fn ask_one(
        &self,
        connection: &Connection,
        request: Message,
    ) -> Result<Message, RequestError> {
        let mut answer = self.send(connection, request.clone()).await?;
        if answer.status() == Some(Status::REDIRECT_INDICATION) {
            let mut redirected = Err(RequestError::Undelivered(
                connection.peer.host.clone(),
                Status::REDIRECT_INDICATION,
            ));
            let hosts = answer
                .avps
                .all(REDIRECT_HOST)
                .filter_map(|own| Endpoint::try_from(own.text()?.to_owned()).ok());
            for endpoint in hosts.take(MAX_ATTEMPTS).collect::<Vec<_>>() {
                let Some(other) = self.connect_now(&endpoint).await else { continue };
                let mut request = request.clone();
                request.avps.set(DESTINATION_HOST.bytes(&other.peer.host));
                request.avps.set(DESTINATION_REALM.bytes(&other.peer.realm));
                redirected = self.send(&other, request).await;
                if redirected.is_ok() {
                    break;
                }
            }
            answer = redirected?;
        }
        match answer.status() {
            Some(status @ Status::Base(3000..4000)) => {
                let detail = answer
                    .avps
                    .text(ERROR_MESSAGE)
                    .map(|text| format!(" ({:.100})", text.escape_debug().to_string()));
                Err(RequestError::Undelivered(
                    connection.peer.host.clone() + &detail.unwrap_or_default(),
                    status,
                ))
            }
            _ => Ok(answer),
        }
    }

    async fn send(
        &self,
        connection: &Connection,
        mut request: Message,
    ) -> Result<Message, RequestError> {
        if request.avps.get(DESTINATION_REALM).is_none() {
            let usual = if connection.peer.is_agent {
                &self.node.options.realm
            } else {
                &connection.peer.realm
            };
            request.avps.push(DESTINATION_REALM.bytes(self.realm.as_ref().unwrap_or(usual)));
        }
        connection.ask(request, self.node.options.timeout).await
    }

    async fn connect_now(&self, endpoint: &Endpoint) -> Option<Arc<Connection>> {
        if let Some(known) = self.node.route_to(&endpoint.host) {
            return Some(known);
        }
        // A redirect must not take keys out of TLS.
        let is_safe =
            endpoint.is_secure() || !self.links.iter().all(|own| own.endpoint.is_secure());
        let has_room = self.node.links.lock().len() < MAX_LINKS;
        let mut state =
            (is_safe && has_room).then(|| self.node.link(endpoint))?.connection.subscribe();
        tokio::time::timeout(self.node.options.timeout, state.wait_for(Option::is_some))
            .await
            .ok()?
            .ok()?
            .clone()
    }

    fn connections(&self) -> impl Iterator<Item = Arc<Connection>> {
        self.links
            .iter()
            .filter_map(|link| link.connection.borrow().clone())
            .filter(|own| own.is_open())
    }

    #[cfg(test)]
    pub(crate) fn over(node: &Arc<Node>, links: Vec<Arc<Link>>) -> Self {
        Self { node: node.clone(), links, realm: None }
    }
}
