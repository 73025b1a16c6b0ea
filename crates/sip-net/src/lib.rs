//! SIP on real sockets: UDP and TCP over IPv4 and IPv6, and server location by RFC 3263.

mod connection;
mod dns;
mod locate;
mod sockets;
mod stun;
mod udp;

pub use dns::Dns;
pub use locate::{Destination, ResolveError, Resolver};
pub use sockets::{BindError, Sockets};
