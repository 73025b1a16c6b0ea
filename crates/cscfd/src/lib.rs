//! The wiring of the daemon: from a configuration file to a running IMS core.
//!
//! The binary runs a [`Core`] on real sockets, and the call-flow tests on a simulated network.
//! A [`Lab`] is the lab core inside your own process, with phones for its subscribers.

mod config;
mod consequences;
mod lab;
mod neighbours;
mod reload;
mod wiring;

pub use config::{Admin, Config, ConfigError, Outline, Profiles};
pub use lab::{Lab, LabError};
pub use neighbours::{PeerKind, PeerState};
pub use reload::{ReloadError, Reloaded};
pub use wiring::{Core, SubscriberError, Surroundings};
