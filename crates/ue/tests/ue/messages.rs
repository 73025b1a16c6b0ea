//! MESSAGE, both ways (TS 24.229 §5.1, annex A).

use sip_core::Protocol;
use ue::Event;

use crate::network::{Network, told};
use crate::script::*;

#[test]
fn a_message_has_the_headers_that_apply_to_it_and_its_text_stays_text() {
    let mut network = Network::registered(handset());
    let id = network
        .user(|ue, now| ue.message(&"bob@other.example".into(), "Grüße\r\n\r\nVia: x", now))
        .unwrap();
    let message = network.accepts("MESSAGE");
    assert_eq!(
        (message.uri(), &message.body[..]),
        ("sip:bob@other.example", "Grüße\r\n\r\nVia: x".as_bytes())
    );
    let mut names: Vec<_> = message.lines.iter().map(|(name, _)| name.as_str()).collect();
    names.sort_unstable();
    assert_eq!(
        names.join(" "),
        "CSeq Call-ID Content-Length Content-Type From Max-Forwards P-Access-Network-Info P-Preferred-Identity Proxy-Require Require Route Security-Verify To Via"
    );
    assert_eq!(message.get("Content-Type"), "text/plain;charset=UTF-8");
    told!(network, Event::Sent(own, Ok(())) if own == id);

    for target in ["sip:x>\r\nEvil: 1", "mailto:bob@other.example", "sip:x?Route=y", ""] {
        assert!(network.user(|ue, now| ue.message(&target.into(), "", now)).is_err(), "{target}");
    }
}

#[test]
fn above_1300_bytes_it_goes_by_tcp_and_by_udp_if_that_fails() {
    let mut network = Network::registered(handset());
    let sends = |network: &mut Network, length: usize| {
        network.user(|ue, now| ue.message(&"bob".into(), &"x".repeat(length), now)).unwrap();
        network.gets("MESSAGE")
    };
    let room = 1300 - (sends(&mut network, 100).to_bytes().len() - 100);
    assert_eq!(sends(&mut network, room).flow.protocol, Protocol::Udp);
    let large = sends(&mut network, room + 1);
    assert!(large.flow.protocol == Protocol::Tcp && large.get("Via").starts_with("SIP/2.0/TCP"));
    assert_eq!(large.flow.local, network.sets[0].local.client());

    network.user(|ue, now| ue.handle_transport_error(large.flow, "connection refused", now));
    let again = network.accepts("MESSAGE");
    assert!(again.flow.protocol == Protocol::Udp && again.body == large.body);
    told!(network, Event::Sent(_, Ok(())));

    network.user(|ue, now| ue.message(&"bob".into(), &"x".repeat(70_000), now)).unwrap();
    told!(network, Event::Sent(_, Err(failure)) if failure.cause.contains("over 60 KiB"));
}

#[test]
fn texts_come_and_go_inside_and_outside_a_call() {
    let mut network = Network::registered(handset());
    let outside = network.sends(with_body(
        request("MESSAGE"),
        "Text/Plain; charset=ISO-8859-1",
        b"Gr\xfc\xdfe",
    ));
    assert_eq!(
        ["Contact", "Record-Route", "Supported"].map(|name| outside.get(name).is_empty()),
        [false, false, true]
    );
    let accepted = network.gets("200");
    assert_eq!(["Contact", "Record-Route", "Supported"].map(|name| accepted.get(name)), [""; 3]);
    network.sends(outside);
    let events = network.take_events();
    assert!(
        matches!(&events[..], [Event::Message { from, text, call: None, .. }] if text == "Grüße" && from.to_string() == "sip:bob@other.example")
    );

    let (call, bob) = network.is_in_call();
    network.asks(with_body(bob.request("MESSAGE"), "text/plain", "inside"), "200");
    told!(network, Event::Message { call: Some(own), .. } if own == call);
    network.user(|ue, now| ue.message_in(call, "reply", now)).unwrap();
    assert!(network.gets("MESSAGE").get("To").ends_with(";tag=bob"));
}

#[test]
fn a_message_that_cannot_be_read_is_told_what_can() {
    let mut network = Network::registered(handset());
    let message = |kind| {
        with_body(request("MESSAGE"), kind, "x")
            .plus("Accept-Language", "de")
            .plus("Allow", "MESSAGE")
    };
    assert_eq!(network.asks(message("image/png"), "415").get("Accept"), "text/plain");
    assert_eq!(
        network
            .asks(message("text/plain").plus("Content-Encoding", "gzip"), "415")
            .get("Accept-Encoding"),
        "identity"
    );
    network.asks(message("text/plain").plus("Require", "wink"), "420");
    assert!(network.take_events().is_empty());
}
