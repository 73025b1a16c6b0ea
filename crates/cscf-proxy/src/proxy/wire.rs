//! Puts a message on the wire: the choice of transport, and connections (RFC 3261 §18).

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sip_core::header::{MAGIC_COOKIE, VIA};
use sip_core::{Flow, Protocol, Request};

use super::{Proxy, executor};
use crate::seal::Seal;

/// RFC 3261 §18.1.1: a larger request goes by TCP.
const LARGEST_DATAGRAM: usize = 1300;
/// How long a large request waits for a connection before it goes by UDP after all.
const TCP_PATIENCE: Duration = Duration::from_secs(2);
const WITHOUT_TCP_MEMORY: Duration = Duration::from_secs(60);

/// A neighbour on the network.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Peer {
    pub(crate) flow: Flow,
    /// Where a connection to it can be opened, if anywhere.
    pub(crate) listening: Option<SocketAddr>,
}

/// The branch of our Via: what names the transaction, then what shows a loop (RFC 3261 §16.6).
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(super) struct Branch {
    pub(super) id: Seal,
    pub(super) fingerprint: Seal,
}

impl Branch {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (id, fingerprint) = text.strip_prefix(MAGIC_COOKIE)?.split_at_checked(Seal::DIGITS)?;
        Some(Self { id: Seal::parse(id)?, fingerprint: Seal::parse(fingerprint)? })
    }
}

impl Peer {
    fn connection(self) -> Option<Flow> {
        self.listening.map(|remote| Flow::new(Protocol::Tcp, self.flow.local, remote))
    }
}

impl Proxy {
    /// Adds our Via and sends the first copy of `request`. Returns the flow that it took.
    pub(super) async fn send_request(
        &self,
        request: &mut Request,
        branch: Branch,
        peer: Peer,
    ) -> io::Result<(Flow, Bytes)> {
        let mut flow = peer.flow;
        let mut wire = with_via(request, branch, flow);
        if let Some(connection) = peer.connection()
            && !flow.protocol.is_reliable()
            && wire.len() > LARGEST_DATAGRAM
            && self.takes_tcp(connection).await
        {
            request.headers.pop_first(VIA);
            (flow, wire) = (connection, with_via(request, branch, connection));
        }
        match (self.transmit(flow, wire.clone()), peer.connection()) {
            (Err(error), Some(connection)) if error.kind() == ErrorKind::NotConnected => {
                self.transport.connect(connection).await?;
                self.transmit(connection, wire.clone()).map(|()| (connection, wire))
            }
            (outcome, _) => outcome.map(|()| (flow, wire)),
        }
    }

    /// Sends a response, over a new connection if the request's is gone (RFC 3261 §18.2.2).
    pub(super) fn send_response(self: &Arc<Self>, peer: Peer, wire: Bytes) {
        let Err(error) = self.transmit(peer.flow, wire.clone()) else { return };
        tracing::debug!(peer = %peer.flow, %error, "cannot send a response");
        if let (ErrorKind::NotConnected, Some(connection), Some(memory)) =
            (error.kind(), peer.connection(), self.reserve(wire.len()))
        {
            let proxy = self.clone();
            executor::spawn(async move {
                let _ = proxy
                    .transport
                    .connect(connection)
                    .await
                    .and_then(|()| proxy.transmit(connection, wire));
                drop(memory);
            });
        }
    }

    pub(super) fn transmit(&self, flow: Flow, wire: Bytes) -> io::Result<()> {
        if self.budget.is_closed() {
            return Err(ErrorKind::BrokenPipe.into());
        }
        self.transport.send(flow, wire)
    }

    async fn takes_tcp(&self, connection: Flow) -> bool {
        if self.without_tcp.with(&connection.remote, self.clock.now(), |()| ()).is_some() {
            return false;
        }
        let attempt = tokio::time::timeout(TCP_PATIENCE, self.transport.connect(connection)).await;
        if attempt.is_err() {
            self.without_tcp.insert(connection.remote, (), self.clock.now() + WITHOUT_TCP_MEMORY);
        }
        matches!(attempt, Ok(Ok(())))
    }
}

pub(super) fn with_via(
    request: &mut Request,
    Branch { id, fingerprint }: Branch,
    flow: Flow,
) -> Bytes {
    let (protocol, local) = (flow.protocol, flow.local);
    request.headers.prepend(
        VIA,
        format_args!("SIP/2.0/{protocol} {local};branch={MAGIC_COOKIE}{id}{fingerprint}"),
    );
    request.to_bytes()
}
