//! Header names, the list of a message's headers, and typed views of their values.

mod auth;
mod cseq;
mod key;
mod list;
mod name;
mod name_addr;
mod typed;
mod via;

pub use auth::AuthParams;
pub use cseq::CSeq;
pub use list::Headers;
pub use name::*;
pub use name_addr::NameAddr;
pub(crate) use name_addr::tag_of;
pub use typed::delta_seconds;
pub use via::{MAGIC_COOKIE, Via};

/// The comma-separated values of one line.
pub fn values_of(line: &str) -> impl Iterator<Item = &str> {
    crate::syntax::split(line, b',')
}
