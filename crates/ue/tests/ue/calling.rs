//! TS 24.229 §5.1.3: the UE calls.

use scripted::Sip;
use ue::{Codec, Event, Party};

use crate::network::{Network, Sent, address, told};
use crate::script::*;

const UNRESERVED: &str = "a=curr:qos local none\na=curr:qos remote none\na=des:qos mandatory local sendrecv\na=des:qos mandatory remote sendrecv\na=conf:qos remote sendrecv\n";

fn reliably(invite: &Sent, status: u16, tag: &str, rseq: u32) -> Sip {
    reply(invite, status, tag).plus("Require", "100rel").plus("RSeq", rseq)
}

#[test]
fn a_call_goes_by_100rel_preconditions_and_update_to_its_answer_and_its_release() {
    let mut network = Network::registered(handset());
    let (call, invite) = network.dials("bob");
    assert!(
        ["100rel", "precondition"].iter().all(|tag| invite.list("Supported").contains(tag))
            && invite.list("Require") == ["sec-agree"]
    );
    assert_eq!(invite.list("Accept"), ["application/sdp", "application/3gpp-ims+xml"]);
    for line in [
        "c=IN IP4 192.0.2.7\n",
        "m=audio 40000 RTP/AVP 0 8\nb=AS:80\n",
        "a=curr:qos local none\na=curr:qos remote none\na=des:qos mandatory local sendrecv\na=des:qos optional remote sendrecv\n",
    ] {
        assert!(text(&invite).contains(line), "{line}");
    }

    let progress = with_sdp(reliably(&invite, 183, "bob", 7), UNRESERVED)
        .plus("P-Media-Authorization", "0020000100");
    network.replies(&invite, progress.clone());
    network.replies(&invite, progress);
    let prack = network.gets("PRACK");
    assert_eq!(
        [prack.uri(), prack.get("RAck"), prack.get("CSeq")],
        ["sip:bob@198.51.100.2", "7 1 INVITE", "2 PRACK"]
    );
    assert_eq!(prack.list("Route"), ["<sip:192.0.2.1:5100;lr>", "<sip:far.example;lr>"]);
    told!(network, Event::MediaAuthorized(_, token) if token == "0020000100");
    network.gets_nothing();

    network.replies(&prack, prack.answer_as(200, "bob"));
    let update = network.gets("UPDATE");
    assert!(
        update.list("Require").contains(&"precondition")
            && text(&update).contains("a=curr:qos local sendrecv\n")
    );
    assert!(text(&update).contains(" 2 IN IP4") && text(&update).contains("RTP/AVP 8\n"));
    network.replies(
        &update,
        with_sdp(update.answer_as(200, "bob"), &UNRESERVED.replace("none", "sendrecv")),
    );
    network.replies(&invite, reliably(&invite, 180, "bob", 9));
    network.gets_nothing();
    network.replies(&invite, reliably(&invite, 180, "bob", 8));
    assert_eq!(network.accepts("PRACK").get("RAck"), "8 1 INVITE");
    told!(network, Event::Ringing(_));

    network.replies(
        &invite,
        reply(&invite, 200, "bob").plus("P-Asserted-Identity", "<tel:+15550102>"),
    );
    assert_eq!(network.gets("ACK").get("CSeq"), "1 ACK");
    told!(network, Event::Answered { with, .. } if with.to_string() == "tel:+15550102");
    let stream = network.stream.unwrap();
    assert_eq!(
        (stream.remote, stream.codec, stream.sends, stream.receives),
        (address("198.51.100.2:7000"), Codec::Pcma, true, true)
    );

    network.user(|ue, now| ue.hang_up(call, now));
    assert_eq!(network.accepts("BYE").get("CSeq"), "5 BYE");
    told!(network, Event::Ended(_, Ok(Party::Local)));
}

#[test]
fn an_update_is_sent_again_if_it_came_too_soon_and_its_refusal_ends_the_call() {
    let mut network = Network::registered(handset());
    let (_, invite) = network.dials("bob");
    network.replies(&invite, with_sdp(reliably(&invite, 183, "bob", 1), UNRESERVED));
    network.accepts("PRACK");
    let update = network.gets("UPDATE");
    network.replies(&update, update.answer_as(500, "bob").plus("Retry-After", 3));
    let update = network.gets_after(3.0, "UPDATE");
    network.replies(&update, update.answer_as(580, "bob"));
    network.accepts("CANCEL");
    network.replies(&invite, invite.answer_as(487, "bob"));
    told!(network, Event::Ended(_, Err(failure)) if failure.cause.contains("could not be reserved"));
}

#[test]
fn a_callee_without_preconditions_gets_no_update() {
    let mut network = Network::registered(handset());
    let (call, invite) = network.dials("bob");
    network.replies(&invite, with_sdp(reliably(&invite, 183, "bob", 1), ""));
    network.accepts("PRACK");
    network.replies(&invite, reply(&invite, 200, "bob"));
    network.gets("ACK");
    network.user(|ue, now| ue.hold(call, true, now)).unwrap();
    assert!(!format!("{:?}", network.gets("INVITE")).contains("qos"));
}

#[test]
fn each_fork_has_its_own_dialog_the_first_answer_wins_and_a_later_one_is_hung_up_on() {
    let mut network = Network::registered(handset());
    let (call, invite) = network.dials("bob");
    for (tag, rseq) in [("desk", 5), ("mobile", 900), ("tablet", 1)] {
        network.replies(&invite, with_sdp(reliably(&invite, 183, tag, rseq), ""));
        let prack = network.gets("PRACK");
        assert!(
            prack.get("To").ends_with(tag) && prack.get("RAck").starts_with(&format!("{rseq} "))
        );
        network.replies(&prack, prack.answer_as(200, tag));
    }
    network.replies(&invite, reply(&invite, 199, "tablet"));
    network.replies(&invite, reply(&invite, 200, "mobile"));
    assert_eq!(network.gets("ACK").uri(), "sip:mobile@198.51.100.2");

    for _ in 0..2 {
        network.replies(&invite, reply(&invite, 200, "desk"));
    }
    assert_eq!(network.gets("ACK").uri(), "sip:desk@198.51.100.2");
    let bye = network.accepts("BYE");
    assert_eq!([bye.uri(), bye.get("CSeq")], ["sip:desk@198.51.100.2", "3 BYE"]);
    assert_eq!(
        network.copies.iter().map(|(_, copy)| copy.start.as_str()).collect::<Vec<_>>(),
        ["ACK sip:desk@198.51.100.2 SIP/2.0"]
    );
    assert!(!network.take_events().iter().any(|event| matches!(event, Event::Ended(..))));

    network.user(|ue, now| ue.hang_up(call, now));
    assert_eq!(network.accepts("BYE").uri(), "sip:mobile@198.51.100.2");
    network.replies(&invite, with_sdp(reply(&invite, 200, "late"), ""));
    assert_eq!(
        [network.gets("ACK").uri(), network.gets("BYE").uri()],
        ["sip:late@198.51.100.2"; 2]
    );
}

#[test]
fn a_cancel_waits_for_a_provisional_response_and_ends_even_without_a_487() {
    for is_terminated in [true, false] {
        let mut network = Network::registered(handset());
        let (call, invite) = network.dials("bob");
        network.user(|ue, now| ue.hang_up(call, now));
        network.gets_nothing();
        network.replies(&invite, invite.answer_as(100, "p"));
        let cancel = network.accepts("CANCEL");
        assert_eq!((cancel.get("Via"), cancel.flow), (invite.get("Via"), invite.flow));
        if is_terminated {
            network.replies(&invite, invite.answer_as(487, "bob"));
            network.gets("ACK");
        } else {
            network.waits(32.0);
        }
        told!(network, Event::Ended(_, Ok(Party::Local)));
    }
}

#[test]
fn a_call_that_fails_names_the_answer_and_its_cause() {
    let mut network = Network::registered(handset());
    let (_, invite) = network.dials("bob");
    network.replies(&invite, invite.answer_as(480, "s").plus("Warning", "399 s \"gone\u{1b}[2J\""));
    network.gets("ACK");
    assert_eq!(
        told!(network, Event::Ended(_, Err(failure)) => failure.to_string()),
        r#"call failed with 480 Status (399 s "gone\u{1b}[2J"): the other party is not registered, cannot be reached or did not answer"#
    );

    network.dials("bob");
    network.waits(32.0);
    told!(network, Event::Ended(_, Err(failure)) if failure.cause.contains("no answer to INVITE"));
    assert_eq!(network.ue.registrations().len(), 1);

    let (_, invite) = network.dials("bob");
    network.replies(&invite, reply(&invite, 180, "bob"));
    network.gets_after(180.0, "CANCEL");
    network.replies(&invite, invite.answer_as(487, "bob"));
    told!(network, Event::Ended(_, Err(failure)) if failure.cause.contains("within 180 s"));
}

#[test]
fn an_answer_that_cannot_be_used_is_acknowledged_and_hung_up_on() {
    let head = "v=0\r\no=- 1 1 IN IP4 x\r\ns=-\r\nt=0 0\r\n";
    for (sdp, cause) in [
        (String::new(), "no SDP has come"),
        ("<html>".into(), "malformed"),
        (format!("{head}m=audio 0 RTP/AVP 0\r\n"), "no audio stream"),
        (format!("{head}m=audio 9 RTP/AVP 0\r\nc=IN IP4 224.0.0.1/9\r\n"), "no unicast address"),
        (format!("{head}m=audio 9 RTP/AVP 0\r\nc=IN IP6 2001:db8::2\r\n"), "media relay"),
    ] {
        let mut network = Network::registered(handset());
        let (_, invite) = network.dials("bob");
        network.replies(&invite, with_body(reply(&invite, 200, "bob"), "application/sdp", sdp));
        network.gets("ACK");
        network.accepts("BYE");
        told!(network, Event::Ended(_, Err(failure)) if failure.cause.contains(cause));
        assert_eq!(network.stream, None);
    }
}
