use rsip::prelude::{HeadersExt, ToTypedHeader, UntypedHeader};
use sip_core::header::{CALL_ID, CONTENT_LENGTH, CONTENT_TYPE, CSEQ, FROM, TO};
use sip_core::{Frame, MAX_HEADERS, MAX_MESSAGE_SIZE, ParseError, StreamDecoder, multipart};

use crate::{invite_text, message_with, parse, request};

#[test]
fn an_untouched_message_leaves_byte_for_byte() {
    assert_eq!(parse(invite_text()).unwrap().to_bytes(), invite_text());

    let head = message_with("Subject: caf@\r\nl: 4\r\n");
    let mut latin1 = [head.as_bytes(), b"\x00\xff\r\n"].concat();
    latin1[head.find("caf@").unwrap() + 3] = 0xe9;
    assert_eq!(parse(&latin1).unwrap().to_bytes(), latin1);
}

#[test]
fn a_message_does_not_hold_the_padding_of_its_datagram() {
    let (text, padding) = (message_with("l: 2\r\n") + "hi", "\r\n".repeat(20_000));
    for padded in [format!("{padding}{text}"), format!("{text}{padding}")] {
        let datagram = bytes::Bytes::from(padded);
        let message = sip_core::Message::parse(datagram.clone()).unwrap();
        assert!(datagram.is_unique());
        assert_eq!(message.to_bytes(), text);
    }
}

#[test]
fn each_fault_is_named_and_answered() {
    let good = message_with("");
    for (text, error, status) in [
        (good.replace("SIP/2.0\r\nVia", "SIP/3.0\r\nVia"), ParseError::Version, 505),
        (good.replace("MESSAGE sip:b@", "MESSAGE sip: b@"), ParseError::RequestUri, 400),
        (good.replace("Call-ID: c\r\n", ""), ParseError::Missing(CALL_ID), 400),
        (good.replace("1 MESSAGE", "1 INFO"), ParseError::MethodMismatch, 400),
        (good.replace("1 MESSAGE", "4294967296 MESSAGE"), ParseError::Invalid(CSEQ), 400),
        (good.replace("To: <", "To: \"<"), ParseError::Invalid(TO), 400),
        (message_with("f: <sip:x>\r\n"), ParseError::Repeated(FROM), 400),
        (message_with("no colon\r\n"), ParseError::HeaderLine, 400),
        (message_with("X: a\rRoute: <sip:x>\r\n"), ParseError::HeaderLine, 400),
        (message_with("l: 1\r\n"), ParseError::Truncated, 400),
        (message_with("l: -1\r\n"), ParseError::Invalid(CONTENT_LENGTH), 400),
        (message_with(&"X: y\r\n".repeat(MAX_HEADERS)), ParseError::TooManyHeaders, 513),
        (good.clone() + &"x".repeat(MAX_MESSAGE_SIZE), ParseError::TooLarge, 513),
    ] {
        let malformed = parse(text).unwrap_err();
        assert_eq!(malformed.error(), error);
        assert_eq!(malformed.into_answer().unwrap().status().as_u16(), status, "{error}");
    }
}

#[test]
fn a_faulty_ack_or_response_or_a_request_without_via_has_no_answer() {
    let faulty = message_with("l: 1\r\n");
    for text in [
        faulty.replace("MESSAGE", "ACK"),
        faulty.replace("MESSAGE sip:b@example.com SIP/2.0", "SIP/2.0 200 OK"),
        faulty.replace("Via:", "X:"),
    ] {
        assert!(parse(text).unwrap_err().into_answer().is_none());
    }
}

#[test]
fn a_stream_carries_pings_between_messages() {
    let mut decoder = StreamDecoder::default();
    decoder.push(format!("\r\n{0}\r\n\r\n{0}", invite_text()).as_bytes());
    let frames: Vec<_> = std::iter::from_fn(|| decoder.next_frame().unwrap()).collect();
    assert!(matches!(frames[..], [Frame::Message(Ok(_)), Frame::Ping, Frame::Message(Ok(_))]));
    assert!(!decoder.is_mid_message());
}

#[test]
fn a_stream_whose_framing_is_lost_fails_before_the_body_comes() {
    for (text, error) in [
        (message_with(""), ParseError::Missing(CONTENT_LENGTH)),
        (message_with("l: 70000\r\n"), ParseError::TooLarge),
        (message_with("l: 1\r\nl: 2\r\n"), ParseError::Repeated(CONTENT_LENGTH)),
        ("x".repeat(MAX_MESSAGE_SIZE + 1), ParseError::TooLarge),
    ] {
        let mut decoder = StreamDecoder::default();
        decoder.push(text.as_bytes());
        assert_eq!(decoder.next_frame().unwrap_err().error(), error);
    }
}

#[test]
fn a_multipart_body_is_split_without_touching_binary_parts() {
    let head = message_with("c: Multipart/Mixed; boundary=\"b 1\"\r\n");
    let body: &[u8] = b"preamble\r\n--b 1\r\nContent-Type: a/b\r\n\r\n\x00--b 1\xff\r\n\r\n\
                        --b 1\r\n\r\nplain\r\n--b 1--\r\n";
    let request = request([head.as_bytes(), body].concat());

    let parts = multipart::parts(&request.headers, &request.body).unwrap().unwrap();
    let parts: Vec<_> = parts.iter().map(|p| (p.headers.get(CONTENT_TYPE), &p.body[..])).collect();
    assert_eq!(parts, [(Some("a/b"), &b"\x00--b 1\xff\r\n"[..]), (None, b"plain")]);

    let unclosed = request.body.slice(..body.len() - 9);
    assert_eq!(multipart::parts(&request.headers, &unclosed).unwrap_err(), ParseError::Multipart);
}

#[test]
fn rsip_reads_the_same_values() {
    let text = invite_text().replace("tel:+15550102", "sip:bob@example.org;user=phone");
    let (ours, theirs) = (request(&text), rsip::Request::try_from(text.as_str()).unwrap());

    assert_eq!(ours.uri.to_string(), theirs.uri.to_string());
    assert_eq!(ours.body, theirs.body);
    assert_eq!(ours.headers.iter().count(), theirs.headers.iter().count());
    assert_eq!(ours.headers.call_id(), theirs.call_id_header().unwrap().value());
    assert_eq!(ours.headers.cseq().unwrap().number, theirs.cseq_header().unwrap().seq().unwrap());
    let from = theirs.from_header().unwrap().typed().unwrap();
    assert_eq!(ours.headers.from().unwrap().uri.as_str(), from.uri.to_string());
    assert_eq!(ours.headers.from().unwrap().tag(), from.tag().map(|tag| tag.value()));
    let via = theirs.via_header().unwrap().typed().unwrap();
    assert_eq!(ours.headers.top_via().unwrap().branch(), via.branch().map(|b| b.value()));
}

#[cfg(feature = "rsip")]
#[test]
fn a_binary_body_survives_the_conversion_to_rsip_and_back() {
    let ours =
        parse([message_with("Content-Length: 2\r\n").as_bytes(), b"\x00\xff"].concat()).unwrap();
    let theirs = rsip::SipMessage::try_from(&ours).unwrap();
    assert_eq!(sip_core::Message::try_from(theirs).unwrap().to_bytes(), ours.to_bytes());
}
