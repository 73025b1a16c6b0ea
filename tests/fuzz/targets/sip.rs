//! A datagram, and the same bytes as a stream. What is read must be read the same once it is written.

#![no_main]

use sip_core::header::{AUTHORIZATION, AuthParams, CONTACT, Headers, ROUTE};
use sip_core::{Frame, Message, StreamDecoder};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match Message::parse(bytes.to_vec().into()) {
        Ok(message) => {
            let written = inspect(&message);
            assert_eq!(inspect(&Message::parse(written.clone()).unwrap()), written);
        }
        Err(malformed) => drop(malformed.into_answer().map(|answer| answer.to_bytes())),
    }
    assert_eq!(frames(bytes, 1 + bytes.len() % 7), frames(bytes, usize::MAX));
});

fn inspect(message: &Message) -> bytes::Bytes {
    let (headers, body, written) = match message {
        Message::Request(own) => (&own.headers, &own.body, own.to_bytes()),
        Message::Response(own) => (&own.headers, &own.body, own.to_bytes()),
    };
    read_values(headers);
    let _ = sip_core::sdp::sdp_in(headers, body);
    written
}

fn read_values(headers: &Headers) {
    let _ = (headers.top_via(), headers.cseq(), headers.expires(), headers.origin());
    let addresses = [CONTACT, ROUTE].into_iter().flat_map(|name| headers.addresses(name));
    for address in addresses.chain([headers.from(), headers.to()]).flatten() {
        let _ = (address.display_name(), address.tag(), address.uri.socket_addr());
        let _ = (
            address.uri.is_equivalent(address.uri),
            ims_types::PublicUserIdentity::of(address.uri),
        );
    }
    for credentials in headers.lines(AUTHORIZATION).filter_map(AuthParams::parse) {
        let _ = (sip_core::digest::Answer::read(&credentials), credentials.to_line());
    }
    let _ = ims_types::ChargingVector::of(headers);
}

/// Whether each message of a stream is well-formed, when that comes in pieces of `size`.
fn frames(bytes: &[u8], size: usize) -> Vec<bool> {
    let (mut decoder, mut found) = (StreamDecoder::default(), Vec::new());
    for piece in bytes.chunks(size) {
        decoder.push(piece);
        loop {
            match decoder.next_frame() {
                Ok(Some(Frame::Message(message))) => found.push(message.is_ok()),
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(_) => return found,
            }
        }
    }
    found
}
