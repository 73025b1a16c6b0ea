//! The Diameter base protocol (RFC 6733) over TCP, TLS and SCTP.
//!
//! A [`Node`] keeps a connection to each of its peers, and takes others from a listener. A
//! [`Client`] sends the requests of one application to the first peer that takes them, and a
//! [`Handler`] answers those that come. The applications themselves live with those who use them.

pub mod avp;
mod capabilities;
mod client;
mod connection;
#[cfg(fuzzing)]
mod fuzz;
mod message;
mod node;
mod trace;
mod transport;

pub use self::avp::{Avp, Avps};
pub use self::client::{Client, RequestError};
#[cfg(fuzzing)]
pub use self::fuzz::fuzz;
pub use self::message::{Application, Fault, Message, Status};
pub use self::node::{Handler, Node, Options};
pub use self::trace::{Sighting, Tracer};
pub use self::transport::Endpoint;

#[cfg(test)]
mod tests;
