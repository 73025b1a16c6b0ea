//! The CSCF roles of TS 24.229, on a stateful proxy (RFC 3261 §16).
//!
//! A [`Node`] runs any set of roles. A hop between two of them is a function call on the parsed
//! message; only a hop that leaves the process has a Via, a transaction and timers.

mod anchor;
pub mod application;
mod bearers;
mod boundary;
mod calls;
mod clock;
mod digits;
mod e_cscf;
mod emergency;
mod history;
mod i_cscf;
mod ibcf;
mod line;
mod node;
mod numbers;
mod operation;
mod p_cscf;
mod privacy;
mod proxy;
mod refusals;
mod roles;
mod routes;
mod s_cscf;
mod seal;
pub mod settings;
mod sites;
mod statistics;
mod tap;

pub use calls::CallKey;
pub use history::{Attempt, AttemptKind, AttemptOutcome, Names};
pub use node::{Node, Services};
pub use operation::{Census, Registration, Selection};
pub use statistics::{Histogram, OfMethod, Statistics};
pub use tap::{Edge, Passage, Tracer};
