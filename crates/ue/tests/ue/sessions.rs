//! Hold and transfer, in a call that is up.

use scripted::{Dialog, Sip};
use ue::{Event, Party};

use crate::network::{Network, told};
use crate::script::*;

fn directions(network: &Network) -> (bool, bool) {
    network.stream.map(|stream| (stream.sends, stream.receives)).unwrap()
}

fn progress(dialog: &Dialog, status: &str, state: &str) -> Sip {
    let notify = dialog.request("NOTIFY").plus("Event", "refer").plus("Subscription-State", state);
    with_body(notify, "message/sipfrag", format!("SIP/2.0 {status}\r\n"))
}

#[test]
fn either_party_holds_and_resumes() {
    let mut network = Network::registered(handset());
    let (call, bob) = network.is_in_call();
    for (holds, ours, theirs) in
        [(true, "a=sendonly\n", "a=inactive\n"), (false, "a=sendrecv\n", "")]
    {
        network.user(|ue, now| ue.hold(call, holds, now)).unwrap();
        let invite = network.gets("INVITE");
        network.replies(&invite, with_sdp(invite.answer_as(200, "bob"), theirs));
        assert_eq!(network.gets("ACK").get("CSeq"), invite.get("CSeq").replace("INVITE", "ACK"));
        assert!(text(&invite).ends_with(ours) && directions(&network) == (!holds, !holds));
    }
    for (theirs, ours, sends) in
        [("a=sendonly\n", "a=recvonly\n", false), ("", "a=sendrecv\n", true)]
    {
        let answer = network.asks(
            with_sdp(bob.request("INVITE"), theirs).plus("Contact", "<sip:moved@198.51.100.3>"),
            "200",
        );
        network.sends(bob.request("ACK"));
        assert!(text(&answer).ends_with(ours) && directions(&network) == (sends, true));
    }
    let events = network.take_events();
    assert!(matches!(
        events[..],
        [
            Event::Held(_, Party::Local),
            Event::Resumed(_, Party::Local),
            Event::Held(_, Party::Remote),
            Event::Resumed(_, Party::Remote)
        ]
    ));

    assert!(network.asks(bob.request("UPDATE"), "200").body.is_empty());
    network.asks(bob.request("UPDATE").with("CSeq", "1 UPDATE"), "500");
    network.user(|ue, now| ue.hang_up(call, now));
    let bye = network.gets("BYE");
    assert_eq!(bye.uri(), "sip:moved@198.51.100.3");
    network.replies(&bye, bye.answer_as(481, "p"));
    told!(network, Event::Ended(_, Err(failure)) if failure.step == ue::Step::Release);
}

#[test]
fn offers_that_cross_are_made_again_and_one_that_is_refused_changes_nothing() {
    let mut network = Network::registered(handset());
    let (call, bob) = network.is_in_call();
    network.user(|ue, now| ue.hold(call, true, now)).unwrap();
    let first = network.gets("INVITE");
    network.asks(with_sdp(bob.request("INVITE"), ""), "491");
    network.replies(&first, first.answer_as(491, "bob"));
    network.gets("ACK");
    network.waits(2.0);
    network.gets_nothing();
    network.waits(2.0);

    let second = network.gets("INVITE");
    network.replies(&second, second.answer_as(488, "bob"));
    network.gets("ACK");
    told!(network, Event::Refused(..));
    assert_eq!(directions(&network), (true, true));

    network.user(|ue, now| ue.hold(call, true, now)).unwrap();
    let third = network.gets("INVITE");
    network.replies(&third, third.answer_as(481, "bob"));
    network.gets("ACK");
    network.accepts("BYE");
    told!(network, Event::Ended(_, Err(_)));
}

#[test]
fn a_transferor_hangs_up_only_when_the_new_call_is_answered() {
    let mut network = Network::registered(handset());
    let (call, bob) = network.is_in_call();
    for outcome in ["486 Busy Here", "200 OK"] {
        network.user(|ue, now| ue.transfer(call, "+15550103", now)).unwrap();
        let refer = network.accepts("REFER");
        assert_eq!(
            [refer.get("Refer-To"), refer.get("Referred-By")],
            ["<tel:+15550103>", &format!("<{DEFAULT}>")]
        );
        network.asks(progress(&bob, "100 Trying", "active"), "200");
        network.gets_nothing();
        network.asks(progress(&bob, outcome, "terminated"), "200");
    }
    told!(network, Event::Refused(_, failure) if failure.cause.contains("486 Busy Here"));
    told!(network, Event::Transferred(_));
    network.gets("BYE");
}

#[test]
fn a_transferee_calls_the_target_and_tells_how_that_fares() {
    let mut network = Network::registered(handset());
    let (call, bob) = network.is_in_call();
    network.asks(bob.request("REFER"), "400");
    for target in ["<urn:service:sos>", "<tel:112>", "<sip:eve@x;method=BYE>", "<http://x/>"] {
        network.asks(bob.request("REFER").plus("Refer-To", target), "403");
    }
    let target = "<sip:carol@third.example?Replaces=a%3Bto-tag%3Db%0D%0AEvil%3A%201&Route=x>";
    network.asks(
        bob.request("REFER")
            .plus("Refer-To", target)
            .plus("Referred-By", "<sip:bob@other.example>"),
        "202",
    );
    assert_eq!(text(&network.accepts("NOTIFY")), "SIP/2.0 100 Trying\n");
    told!(network, Event::Referred(_, uri) if uri.to_string() == "sip:carol@third.example");

    network.user(|ue, now| ue.follow(call, RTP_PORT + 2, now)).unwrap();
    let invite = network.gets("INVITE");
    assert_eq!(
        [invite.uri(), invite.get("Referred-By"), invite.get("Evil")],
        ["sip:carol@third.example", "<sip:bob@other.example>", ""]
    );
    assert!(invite.get("Replaces").starts_with("a;to-tag=b") && invite.list("Route").len() == 2);
    network.replies(&invite, with_sdp(reply(&invite, 200, "carol"), ""));
    network.gets("ACK");
    let last = network.accepts("NOTIFY");
    assert_eq!(
        [&text(&last), last.get("Event"), last.get("Subscription-State")],
        ["SIP/2.0 200 OK\n", "refer;id=7", "terminated;reason=noresource"]
    );
}

#[test]
fn a_ue_that_is_not_to_be_transferred_declines() {
    let mut network = Network::registered(changed(handset(), |own| own.follows_transfers = false));
    let (_, bob) = network.is_in_call();
    network.asks(bob.request("REFER").plus("Refer-To", "<tel:+15550103>"), "603");
}
