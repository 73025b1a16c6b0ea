//! The wiring of the daemon: from a configuration file to a running IMS core.
//!
//! The binary runs a [`Core`] on real sockets, and the call-flow tests on a simulated network.

mod config;
mod wiring;

pub use config::{Admin, Config, ConfigError};
pub use wiring::{Core, SubscriberError, Surroundings};
