//! SIP (RFC 3261) without I/O and without a clock.
//!
//! A [`Message`] is an index over the bytes that were received. Header values are typed on
//! demand, as views that borrow from it, and a header that nobody edits is sent on as it came.
//!
//! ```
//! use sip_core::{Message, Response, StatusCode};
//!
//! let datagram = "OPTIONS sip:example.com SIP/2.0\r\n\
//!     v: SIP/2.0/UDP [2001:db8::1];branch=z9hG4bK7\r\n\
//!     f: <tel:+1-555-0100>;tag=1\r\n\
//!     t: sip:example.com\r\n\
//!     i: a84b\r\n\
//!     CSeq: 1 OPTIONS\r\n\r\n";
//! let Ok(Message::Request(request)) = Message::parse(datagram.into()) else { panic!() };
//! assert_eq!(request.headers.from()?.uri.user(), Some("+1-555-0100"));
//!
//! let response = Response::to(&request, StatusCode::OK);
//! assert!(response.to_bytes().starts_with(b"SIP/2.0 200 OK\r\nv: SIP/2.0/UDP"));
//! # Ok::<(), sip_core::ParseError>(())
//! ```

mod dialog;
pub mod digest;
mod error;
pub mod header;
mod host;
mod message;
mod method;
pub mod multipart;
mod params;
#[cfg(feature = "rsip")]
mod rsip_conversion;
mod scan;
pub mod sdp;
mod status;
mod syntax;
pub mod transaction;
mod transport;
mod uri;

pub use dialog::Dialog;
pub use error::ParseError;
pub use host::Host;
pub use message::{
    Frame, MAX_HEADERS, MAX_MESSAGE_SIZE, Malformed, Message, Request, Response, StreamDecoder,
};
pub use method::Method;
pub use params::Params;
pub use status::StatusCode;
pub use syntax::Quoted;
pub use transport::{
    DEFAULT_PORT, Discard, DiscardKind, Flow, Protocol, Receiver, SessionId, Transport,
};
pub use uri::{Scheme, Uri, UriBuf};
