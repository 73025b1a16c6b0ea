//! The four transaction machines of RFC 3261 §17, as RFC 6026 corrects them.
//!
//! A machine is given each event with the time, and says what to do. Its owner sends the first
//! copy of a request, matches messages to machines, and calls `handle_timeout` at `deadline`.

mod invite_client;
mod invite_server;
mod non_invite_client;
mod non_invite_server;
mod timers;

use std::time::Instant;

use bytes::Bytes;

use self::invite_client::InviteClient;
use self::invite_server::InviteServer;
use self::non_invite_client::NonInviteClient;
use self::non_invite_server::NonInviteServer;
pub use self::timers::Timers;
use crate::{Method, Protocol, Request, Response};

/// What a machine asks of its owner after an event.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[must_use]
#[non_exhaustive]
pub struct Output {
    /// Send this to the peer.
    pub transmit: Option<Bytes>,
    /// Pass the message that came on to the transaction user.
    pub deliver: bool,
    /// Tell the transaction user that the peer has stayed silent (timers B, F and H).
    pub timed_out: bool,
}

impl Output {
    const NOTHING: Self = Self { transmit: None, deliver: false, timed_out: false };
    const DELIVER: Self = Self { transmit: None, deliver: true, timed_out: false };
    const TIMED_OUT: Self = Self { transmit: None, deliver: false, timed_out: true };

    fn transmit(message: &Bytes) -> Self {
        Self::transmit_if(true, message)
    }

    fn transmit_if(is_due: bool, message: &Bytes) -> Self {
        Self { transmit: is_due.then(|| message.clone()), ..Self::NOTHING }
    }
}

/// A client transaction (RFC 3261 §17.1).
pub struct ClientTransaction(Client);

enum Client {
    Invite(InviteClient),
    NonInvite(NonInviteClient),
}

impl ClientTransaction {
    /// Starts the transaction of `request`, which is sent at `now` as `wire`.
    pub fn new(
        request: Request,
        wire: Bytes,
        protocol: Protocol,
        timers: Timers,
        now: Instant,
    ) -> Self {
        let timers = timers.on(protocol);
        Self(if request.method == Method::INVITE {
            Client::Invite(InviteClient::new(request, wire, timers, now))
        } else {
            Client::NonInvite(NonInviteClient::new(wire, timers, now))
        })
    }

    /// A response has come.
    pub fn handle_response(&mut self, response: &Response, now: Instant) -> Output {
        match &mut self.0 {
            Client::Invite(machine) => machine.handle_response(response, now),
            Client::NonInvite(machine) => machine.handle_response(response.status(), now),
        }
    }

    /// Time has passed.
    pub fn handle_timeout(&mut self, now: Instant) -> Output {
        match &mut self.0 {
            Client::Invite(machine) => machine.handle_timeout(now),
            Client::NonInvite(machine) => machine.handle_timeout(now),
        }
    }

    /// When the next timer fires.
    pub fn deadline(&self) -> Option<Instant> {
        match &self.0 {
            Client::Invite(machine) => machine.deadline(),
            Client::NonInvite(machine) => machine.deadline(),
        }
    }

    /// The INVITE, while it may be cancelled: after a provisional response and before a final one.
    pub fn cancellable(&self) -> Option<&Request> {
        match &self.0 {
            Client::Invite(machine) => machine.cancellable(),
            Client::NonInvite(_) => None,
        }
    }

    /// Whether the machine can be dropped.
    pub fn is_terminated(&self) -> bool {
        self.deadline().is_none() && self.cancellable().is_none()
    }
}

/// A server transaction (RFC 3261 §17.2).
pub struct ServerTransaction(Server);

enum Server {
    Invite(InviteServer),
    NonInvite(NonInviteServer),
}

impl ServerTransaction {
    /// Starts the transaction of a request. Sending 100 (Trying) is left to the transaction user,
    /// which may prefer to give a stranger no answer at all.
    pub fn new(method: &Method, protocol: Protocol, timers: Timers) -> Self {
        let timers = timers.on(protocol);
        Self(if *method == Method::INVITE {
            Server::Invite(InviteServer::new(timers))
        } else {
            Server::NonInvite(NonInviteServer::new(timers))
        })
    }

    /// The request has come again.
    pub fn handle_retransmission(&mut self) -> Output {
        match &self.0 {
            Server::Invite(machine) => machine.handle_retransmission(),
            Server::NonInvite(machine) => machine.handle_retransmission(),
        }
    }

    /// An ACK with the request's branch has come.
    pub fn handle_ack(&mut self, now: Instant) -> Output {
        match &mut self.0 {
            Server::Invite(machine) => machine.handle_ack(now),
            Server::NonInvite(_) => Output::NOTHING,
        }
    }

    /// The transaction user answers. A response that comes too late is not transmitted.
    pub fn respond(&mut self, response: &Response, now: Instant) -> Output {
        match &mut self.0 {
            Server::Invite(machine) => machine.respond(response, now),
            Server::NonInvite(machine) => machine.respond(response, now),
        }
    }

    /// Time has passed.
    pub fn handle_timeout(&mut self, now: Instant) -> Output {
        match &mut self.0 {
            Server::Invite(machine) => machine.handle_timeout(now),
            Server::NonInvite(machine) => machine.handle_timeout(now),
        }
    }

    /// When the next timer fires.
    pub fn deadline(&self) -> Option<Instant> {
        match &self.0 {
            Server::Invite(machine) => machine.deadline(),
            Server::NonInvite(machine) => machine.deadline(),
        }
    }

    /// Whether it is that of an INVITE which has had a 2xx (RFC 6026 §7.1).
    pub fn is_accepted(&self) -> bool {
        matches!(&self.0, Server::Invite(machine) if machine.is_accepted())
    }

    /// Whether the machine can be dropped.
    pub fn is_terminated(&self) -> bool {
        match &self.0 {
            Server::Invite(machine) => machine.is_terminated(),
            Server::NonInvite(machine) => machine.is_terminated(),
        }
    }
}
