//! Finds the session description in a message (RFC 8866).

use bytes::Bytes;

use crate::header::Headers;
use crate::multipart::body_of_type;

/// Its Content-Type.
pub const SDP: &str = "application/sdp";

/// The SDP that is a message's body, or one of its parts.
pub fn sdp_in(headers: &Headers, body: &Bytes) -> Option<Bytes> {
    body_of_type(SDP, headers, body)
}
