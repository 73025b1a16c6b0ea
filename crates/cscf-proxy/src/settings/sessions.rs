//! What the operator allows in a session.

use serde::Deserialize;

/// The fewest seconds that a session interval may have (RFC 4028 §4).
pub const SHORTEST_SESSION: u32 = 90;

/// What an SDP offer may hold. An empty list allows anything.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MediaPolicy {
    /// The types of media, such as `audio`.
    pub types: Vec<String>,
    /// The codecs, by their names in `rtpmap`.
    pub codecs: Vec<String>,
    /// The highest `b=AS`, in kbit/s.
    pub max_bandwidth: Option<u32>,
}
