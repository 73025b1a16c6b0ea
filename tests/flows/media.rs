//! The operator's policy on SDP offers.

use crate::harness::*;

const POLICY: &str = "{ types = ['audio'], codecs = ['amr-wb', 'PCMA'], max_bandwidth = 64 }";
const ALLOWED: &str = "m=audio 4000 RTP/AVP 96 8 101\r\nb=AS:64\r\na=rtpmap:96 AMR-WB/16000\r\na=rtpmap:101 telephone-event/8000\r\n";

fn offering(message: Sip, media: &str) -> Sip {
    message.carrying(
        "application/sdp",
        format!("v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n{media}"),
    )
}

fn at_each_role(flow: impl Fn(&Network, &Phone<'_>, &Phone<'_>)) {
    for key in ["P_CSCF__MEDIA", "S_CSCF__MEDIA"] {
        each_open_network(&[(key, POLICY)], |network| {
            flow(network, &network.register("alice"), &network.register("bob"))
        });
    }
}

#[test]
fn an_offer_with_anything_forbidden_gets_488_and_what_is_allowed() {
    at_each_role(|_, alice, bob| {
        let video = format!("{ALLOWED}m=video 4002 RTP/AVP 34\r\n");
        for media in [
            &video,
            &ALLOWED.replace(" 8 ", " 8 0 "),
            &ALLOWED.replace("AS:64", "AS:65"),
            &format!("{ALLOWED}a=rtpmap:8 opus/48000\r\n"),
        ] {
            let refusal = alice.gets(offering(alice.request("INVITE", &bob.identity), media), 488);
            assert!(
                refusal.text().contains("\r\nm=audio 0 RTP/AVP 96 ")
                    && refusal.text().contains("b=AS:64\r\na=rtpmap:96 AMR-WB/16000\r\n")
            );
            assert!(
                !["video", "opus", " 0 101"]
                    .iter()
                    .any(|forbidden| refusal.text().contains(forbidden))
            );
        }
        let (caller, callee) = alice.calls_with(
            bob,
            offering(alice.request("INVITE", &bob.identity), &video.replace("4002", "0")),
        );
        bob.gets(offering(callee.request("INVITE"), &video), 488);
        alice.gets(offering(caller.request("UPDATE"), &video), 488);
        alice.delivers(caller.request("BYE"), bob);
    });
}

#[test]
fn a_forbidden_offer_in_the_answer_ends_the_call_after_its_ack() {
    at_each_role(|_, alice, bob| {
        let invite = alice.sends(alice.request("INVITE", &bob.identity));
        bob.sends(offering(
            bob.answer(&bob.receives("INVITE"), 200),
            "m=audio 4000 RTP/AVP 18\r\n",
        ));
        let caller = Dialog::of_caller(&invite, &alice.receives(200));
        alice.receives_nothing();
        alice.sends(caller.request("ACK"));
        bob.receives("ACK");
        for phone in [alice, bob] {
            assert_eq!(param(phone.accepts("BYE").get("Reason"), "cause"), Some("488"));
            phone.receives_nothing();
        }
    });
}
