//! Conversions for programs that keep the types of the `rsip` crate. They go through the wire
//! format, and fail for what `rsip` cannot hold, such as an IPv6 host.

use bytes::Bytes;

use crate::{Malformed, Message};

impl TryFrom<&Message> for rsip::SipMessage {
    type Error = rsip::Error;

    fn try_from(message: &Message) -> Result<Self, rsip::Error> {
        Self::try_from(&message.to_bytes()[..])
    }
}

impl TryFrom<rsip::SipMessage> for Message {
    type Error = Malformed;

    fn try_from(mut message: rsip::SipMessage) -> Result<Self, Malformed> {
        // `rsip` writes a body as text, which would damage a binary one.
        let body = std::mem::take(message.body_mut());
        Self::parse(Bytes::from([message.to_string().into_bytes(), body].concat()))
    }
}
