//! SIP on real sockets: UDP, TCP and TLS over IPv4 and IPv6, and server location by RFC 3263.

mod connection;
mod datagrams;
mod dns;
mod intake;
mod locate;
mod moderation;
mod newcomers;
mod number_mapping;
mod readable;
mod session;
mod sockets;
mod stun;
mod tls;
mod tls_client;
mod udp;

pub use datagrams::{Datagrams, after_batch, has_queue, is_in_batch, put_off};
pub use dns::Dns;
pub use intake::{Input, Intake, contained};
pub use locate::{Destination, ResolveError, Resolver};
pub use moderation::moderate;
pub use readable::Readable;
pub use sockets::{BindError, SocketOptions, Sockets};
pub use tls::{Tls, TlsError, TlsFiles};
pub use tls_client::TlsClient;
pub use udp::take_datagram;
