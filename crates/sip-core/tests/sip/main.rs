//! Tests of the public interface. Expected values are those of the RFC that each test names.

mod digest;
mod edits;
mod headers;
mod messages;
mod properties;
mod transactions;
mod uris;

use sip_core::{Malformed, Message, Request};

fn invite_text() -> String {
    include_str!("invite.txt").replace('\n', "\r\n")
}

fn parse(bytes: impl AsRef<[u8]>) -> Result<Message, Malformed> {
    Message::parse(bytes.as_ref().to_vec().into())
}

fn request(bytes: impl AsRef<[u8]>) -> Request {
    match parse(bytes).unwrap() {
        Message::Request(request) => request,
        Message::Response(response) => panic!("{response:?} is a response"),
    }
}

/// A MESSAGE with `lines` after its mandatory headers, and no Content-Length of its own.
fn message_with(lines: &str) -> String {
    format!(
        "MESSAGE sip:b@example.com SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1\r\n\
         From: <sip:a@example.com>;tag=1\r\nTo: <sip:b@example.com>\r\nCall-ID: c\r\n\
         CSeq: 1 MESSAGE\r\n{lines}\r\n"
    )
}
