//! Puts a message on the wire: the choice of transport, and connections (RFC 3261 §18).

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sip_core::header::{MAGIC_COOKIE, VIA};
use sip_core::{Flow, Request, Transport};

use super::peer::Ways;
use super::{Peer, Protection, Proxy, executor};
use crate::line::joined;
use crate::seal::Seal;

/// RFC 3261 §18.1.1: a larger request goes by TCP.
const LARGEST_DATAGRAM: usize = 1300;
/// The most that ESP adds, with a tunnel inside UDP.
const ESP_OVERHEAD: usize = 104;
/// How long a large request waits for a connection before it goes by UDP after all.
const TCP_PATIENCE: Duration = Duration::from_secs(2);
const WITHOUT_TCP_MEMORY: Duration = Duration::from_secs(60);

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

impl Proxy {
    /// Adds our Via and sends the first copy of `request`. Returns the flow that it took.
    pub(super) async fn send_request(
        &self,
        request: &mut Request,
        branch: Branch,
        peer: &Peer,
    ) -> io::Result<(Flow, Bytes)> {
        let Ways { mut flow, connection } = self.ways(*peer)?;
        let mut wire = self.with_via(request, branch, flow);
        let largest = if peer.protection.ue().is_some() {
            LARGEST_DATAGRAM - ESP_OVERHEAD
        } else {
            LARGEST_DATAGRAM
        };
        if let Some(connection) = connection
            && !flow.protocol.is_reliable()
            && (wire.len() > largest || peer.prefers_tcp)
            && Box::pin(self.takes_tcp(connection)).await
        {
            request.headers.pop_first(VIA);
            (flow, wire) = (connection, self.with_via(request, branch, connection));
        }
        if let Protection::Certified(name) = peer.protection {
            self.transport.connect(flow, self.server_name(name)?.as_deref()).await?;
        }
        match (self.put(flow, wire.clone()), connection) {
            (Err(error), Some(connection)) if error.kind() == ErrorKind::NotConnected => {
                self.transport(connection).connect(connection, None).await?;
                self.put(connection, wire.clone()).map(|()| (connection, wire))
            }
            (outcome, _) => outcome.map(|()| (flow, wire)),
        }
    }

    /// Sends a response, over a new connection if the request's is gone (RFC 3261 §18.2.2).
    pub(super) fn send_response(self: &Arc<Self>, peer: Peer, wire: Bytes) {
        let Err(error) = self.transmit(peer, wire.clone()) else { return };
        tracing::debug!(peer = %peer.flow, %error, "cannot send a response");
        if let (
            ErrorKind::NotConnected,
            Ok(Ways { connection: Some(connection), .. }),
            Some(memory),
        ) = (error.kind(), self.ways(peer), self.reserve(wire.len()))
        {
            let proxy = self.clone();
            executor::spawn(async move {
                let connected = proxy.transport(connection).connect(connection, None).await;
                let _ = connected.and_then(|()| proxy.put(connection, wire));
                drop(memory);
            });
        }
    }

    pub(super) fn transmit(&self, peer: Peer, wire: Bytes) -> io::Result<()> {
        self.put(self.ways(peer)?.flow, wire)
    }

    pub(super) fn with_via(
        &self,
        request: &mut Request,
        Branch { id, fingerprint }: Branch,
        flow: Flow,
    ) -> Bytes {
        let (protocol, public, own) =
            (flow.protocol, self.sites.public(flow.local), self.sites.sent_by(flow.local));
        let is_public = public != own && !self.trusted.contains(flow.remote.ip());
        let local = self.sites.written(if is_public { public } else { own });
        let (id, fingerprint) = (id.digits(), fingerprint.digits());
        request.headers.prepend(
            VIA,
            joined([
                "SIP/2.0/",
                protocol.as_str(),
                " ",
                &local,
                ";branch=",
                MAGIC_COOKIE,
                id.as_str(),
                fingerprint.as_str(),
            ]),
        );
        request.to_bytes()
    }

    /// What serves `flow`.
    pub(super) fn transport(&self, flow: Flow) -> &dyn Transport {
        match &self.sets {
            Some(sets) if self.sites.is_protected(flow.local) => sets.backend(),
            _ => &*self.transport,
        }
    }

    fn put(&self, flow: Flow, wire: Bytes) -> io::Result<()> {
        if self.has_stopped() {
            return Err(ErrorKind::BrokenPipe.into());
        }
        if self.tap.is_on() {
            return self
                .transport(flow)
                .send(flow, wire.clone())
                .map(|()| self.tap_outgoing(flow, wire));
        }
        self.transport(flow).send(flow, wire)
    }

    async fn takes_tcp(&self, connection: Flow) -> bool {
        if self.without_tcp.with(&connection.remote, self.clock.now(), |()| ()).is_some() {
            return false;
        }
        let attempt = tokio::time::timeout(
            TCP_PATIENCE,
            self.transport(connection).connect(connection, None),
        )
        .await;
        if attempt.is_err() {
            self.without_tcp.insert(connection.remote, (), self.clock.now() + WITHOUT_TCP_MEMORY);
        }
        matches!(attempt, Ok(Ok(())))
    }
}
