//! What the core does about media: the bearers that carry it, over Rx or N5, and the relay that
//! anchors it (the TrGW and IMS-AGW of TS 23.228).

mod bearer;
mod n5;
mod rtpengine;
mod rx;

use std::net::{IpAddr, SocketAddr};

use async_trait::async_trait;
use bytes::Bytes;

pub use self::bearer::{Gate, Kind, Losses, Policy, PolicyError, Service, Session, Stream};
pub use self::n5::N5;
pub use self::rtpengine::Rtpengine;
pub use self::rx::Rx;

/// Forwards the media of calls.
#[async_trait]
pub trait MediaRelay: Send + Sync {
    /// Has the relay at `relay` take a session description, and returns the one to pass on.
    async fn describe(
        &self,
        relay: SocketAddr,
        description: &Description<'_>,
    ) -> Result<Bytes, RelayError>;

    /// Ends the media of a call, or only of the party with `tag`.
    async fn release(
        &self,
        relay: SocketAddr,
        call: &str,
        tag: Option<&str>,
    ) -> Result<(), RelayError>;
}

/// An offer or an answer on its way through the relay.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Description<'a> {
    /// Names one passage of a call.
    pub call: &'a str,
    /// Whether it is the answer.
    pub is_answer: bool,
    /// The tag of the party that makes the offer.
    pub offerer: &'a str,
    /// That of the other party, once it has one.
    pub answerer: Option<&'a str>,
    /// The SDP.
    pub sdp: Bytes,
    /// The relay's interfaces towards the offerer and the answerer.
    pub interfaces: Option<[&'a str; 2]>,
    /// An address of the family that the answerer is to be offered.
    pub family: Option<IpAddr>,
}

/// Why the relay has not done what it was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RelayError {
    /// It is down, or nothing leads there.
    #[error("it cannot be reached: {0}")]
    Unreachable(#[from] std::io::Error),
    /// It has answered with this.
    #[error("it answers {0:?}")]
    Refused(String),
}
