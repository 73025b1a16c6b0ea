//! TS 24.229 §5.1.4: the UE is called.

use scripted::{Dialog, Sip};
use sip_core::StatusCode;
use ue::{Event, Party};

use crate::network::{Network, told};
use crate::script::*;

const UNRESERVED: &str = "a=curr:qos local none\na=curr:qos remote none\na=des:qos mandatory local sendrecv\na=des:qos optional remote sendrecv\na=inactive\n";

fn with_preconditions() -> Sip {
    with_sdp(request("INVITE"), UNRESERVED).plus("Supported", "100rel, precondition")
}

fn prack(dialog: &Dialog, response: &Sip) -> Sip {
    dialog.request("PRACK").plus("RAck", format!("{} 1 INVITE", response.get("RSeq")))
}

fn seconds_of_copies(network: &Network, since: std::time::Instant) -> Vec<f32> {
    network.copies.iter().map(|(at, _)| (*at - since).as_secs_f32()).collect()
}

#[test]
fn the_user_is_alerted_only_when_the_callers_resources_are_there() {
    let mut network = Network::registered(handset());
    let (call, invite) = network.rings(with_preconditions());
    network.user(|ue, now| ue.answer(call, now));
    let progress = network.gets("183");
    assert_eq!(
        (progress.list("Require"), progress.list("Record-Route")),
        (vec!["precondition", "100rel"], invite.list("Record-Route"))
    );
    assert!(text(&progress).ends_with("a=curr:qos remote none\na=des:qos mandatory local sendrecv\na=des:qos mandatory remote sendrecv\na=conf:qos remote sendrecv\na=inactive\n"));

    let dialog = Dialog::of_caller(&invite, &progress);
    network.asks(prack(&dialog, &progress).with("RAck", "0 1 INVITE"), "481");
    network.asks(prack(&dialog, &progress), "200");
    network.gets_nothing();
    let reserved =
        UNRESERVED.replace("local none", "local sendrecv").replace("inactive", "sendrecv");
    let confirmed = network
        .asks(with_sdp(dialog.request("UPDATE"), &reserved).plus("Require", "precondition"), "200");
    assert!(
        text(&confirmed).contains("a=curr:qos local sendrecv\na=curr:qos remote sendrecv\n")
            && text(&confirmed).ends_with("sendrecv\na=sendrecv\n")
    );

    assert_eq!(network.gets("180").get("RSeq"), "");
    assert!(network.gets("200").body.is_empty());
    network.sends(dialog.request("ACK").with("CSeq", "1 ACK"));
    told!(network, Event::Answered { with, .. } if with.to_string() == "sip:bob@other.example");
    assert!(network.stream.is_some_and(|stream| stream.sends && stream.payload_type == 8));
    network.asks(dialog.request("BYE"), "200");
    told!(network, Event::Ended(_, Ok(Party::Remote)));
}

#[test]
fn a_plain_call_gets_its_answer_in_the_200_with_other_streams_refused() {
    let mut network = Network::registered(softphone());
    let sdp = "v=0\r\no=- 1 1 IN IP4 x\r\ns=-\r\nt=0 0\r\nm=video 9 RTP/AVP 99 100\r\nm=audio 7000 RTP/AVP 0 101\r\nc=IN IP4 198.51.100.2\r\na=rtpmap:0 G722/8000\r\na=rtpmap:101 pcmu/8000/1\r\nm=text 11 RTP/AVP 98\r\n";
    let (call, invite) = network.rings(with_body(request("INVITE"), "application/sdp", sdp));
    assert!(network.gets("180").body.is_empty());
    network.user(|ue, now| ue.answer(call, now));
    let answer = network.gets("200");
    network.sends(Dialog::of_caller(&invite, &answer).request("ACK"));
    network.user(|ue, now| ue.hold(call, true, now)).unwrap();

    for sent in [answer, network.gets("INVITE")] {
        let streams: Vec<_> =
            text(&sent).lines().filter(|line| line.starts_with("m=")).map(str::to_owned).collect();
        assert_eq!(
            streams,
            ["m=video 0 RTP/AVP 99", "m=audio 40000 RTP/AVP 101", "m=text 0 RTP/AVP 98"]
        );
    }
}

#[test]
fn an_invite_without_an_offer_gets_ours_in_the_first_reliable_response() {
    let mut network = Network::registered(handset());
    let (call, invite) = network.rings(request("INVITE").plus("Require", "100rel"));
    let ringing = network.gets("180");
    network.user(|ue, now| ue.answer(call, now));
    network.gets_nothing();
    network.asks(with_sdp(prack(&Dialog::of_caller(&invite, &ringing), &ringing), ""), "200");
    assert!(text(&ringing).contains("RTP/AVP 0 8") && network.gets("200").body.is_empty());

    let (call, invite) = network.rings(request("INVITE"));
    network.gets("180");
    network.user(|ue, now| ue.answer(call, now));
    let answer = network.gets("200");
    network.sends(with_sdp(Dialog::of_caller(&invite, &answer).request("ACK"), ""));
    assert!(text(&answer).contains("RTP/AVP 0 8") && network.stream.is_some());
}

#[test]
fn a_response_is_repeated_until_it_is_acknowledged_or_the_call_is_given_up() {
    let mut network = Network::registered(handset());
    let (start, _) = (network.now, network.rings(with_preconditions()));
    network.gets("183");
    network.gets_after(32.0, "500");
    assert_eq!(seconds_of_copies(&network, start), [0.5, 1.5, 3.5, 7.5, 15.5, 31.5]);
    told!(network, Event::Ended(_, Err(failure)) if failure.cause.contains("no PRACK"));

    let mut network = Network::registered(handset());
    let (start, (call, _)) = (network.now, network.rings(with_sdp(request("INVITE"), "")));
    network.user(|ue, now| ue.answer(call, now));
    let _ = (network.gets("180"), network.gets("200"));
    let bye = network.gets_after(32.0, "BYE");
    assert_eq!(seconds_of_copies(&network, start)[..6], [0.5, 1.5, 3.5, 7.5, 11.5, 15.5]);
    network.replies(&bye, bye.answer_as(200, "bob"));
    told!(network, Event::Ended(_, Err(failure)) if failure.cause.contains("no ACK"));
}

#[test]
fn a_call_that_cannot_be_taken_is_refused_with_its_cause() {
    let mut network = Network::registered(handset());
    let amr = text(&with_sdp(request("INVITE"), "")).replace(" 97 8", " 97");
    assert!(
        network
            .asks(with_body(request("INVITE"), "application/sdp", amr), "488")
            .get("Warning")
            .contains("PCMU or PCMA")
    );
    assert_eq!(
        network.asks(with_body(request("INVITE"), "text/html", "x"), "415").get("Accept"),
        "application/sdp"
    );
    network.asks(request("INVITE").without("Contact"), "400");

    let (call, _) = network.rings(with_sdp(request("INVITE"), ""));
    network.user(|ue, now| ue.reject(call, StatusCode::BUSY_HERE, now));
    let _ = (network.gets("180"), network.gets("486"));
    network.rings(with_sdp(request("INVITE"), ""));
    network.gets("180");
    network.gets_after(180.0, "480");

    let (_, invite) = network.rings(with_preconditions());
    let progress = network.gets("183");
    network.asks(prack(&Dialog::of_caller(&invite, &progress), &progress), "200");
    network.gets_after(180.0, "580");

    let mut network = Network::registered(changed(handset(), |own| own.preconditions = false));
    network.asks(with_preconditions().plus("Require", "precondition"), "420");
}
