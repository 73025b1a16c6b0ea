//! Scripted peers for the tests. They are naive on purpose, and share no code with the product.

#![expect(missing_docs, reason = "only the tests beside it use it")]

mod credentials;
mod crowd;
mod dialog;
mod http;
mod sip;
mod socket;
mod swarm;

use std::time::Duration;

pub use credentials::{Credentials, Sim, digest_for};
pub use crowd::{Crowd, Errand, Outcome};
pub use dialog::Dialog;
pub use http::{Api, Reply};
pub use sip::{Sip, param, uri_of};
pub use socket::Socket;
pub use swarm::{Packet, Security, Swarm, Tally, Task};

/// Only a test that fails waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);
