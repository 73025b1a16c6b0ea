//! Header values that are written for every request.

use std::fmt::{self, Write};
use std::net::SocketAddr;

use sip_core::Host;

/// An address as a URI or a Via has it. It takes a fraction of the time of `SocketAddr`'s `Display`.
pub(crate) struct HostPort(pub(crate) SocketAddr);

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Host::Ip(self.0.ip()).fmt(f)?;
        f.write_char(':')?;
        self.0.port().fmt(f)
    }
}

/// The same as `to_string`, which grows its text four times on the way.
pub(crate) fn line(value: &dyn fmt::Display) -> String {
    const USUAL_LENGTH: usize = 160;
    let mut line = String::with_capacity(USUAL_LENGTH);
    // Only a faulty `Display` fails here.
    let _ = write!(line, "{value}");
    line
}
