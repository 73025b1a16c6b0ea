//! Media through a relay.

use crate::border::{OTHER, THEM, peers};
use crate::emergency::{DEFAULT, PSAP, SOS, reaches};
use crate::harness::*;

const SDP: &str = "application/sdp";

fn relay(keys: &str) -> String {
    format!("rtpengine = {{ address = '10.0.0.60:2223', interfaces = ['in', 'out']{keys} }}\n")
}

fn offering(message: Sip) -> Sip {
    message.carrying(SDP, sdp("10.0.0.99"))
}

#[test]
fn each_offer_and_answer_that_crosses_the_border_passes_the_relay() {
    Edge { ibcf: &(relay("") + &peers("")), ..Edge::default() }.run(|network| {
        let (alice, other, relayed) =
            (network.register("alice"), network.partner(OTHER), sdp("relay"));
        let wrapped = |sdp: &str| {
            format!("--b\r\nContent-Type: {SDP}\r\n\r\n{sdp}\r\n--b\r\n\r\nmore\r\n--b--")
        };
        let invite = alice.sends(
            alice
                .request("INVITE", THEM)
                .carrying("multipart/mixed;boundary=b", wrapped(&sdp("10.0.0.99"))),
        );
        let offered = other.receives("INVITE");
        assert_eq!(offered.text(), wrapped(&relayed));
        other.sends(offering(other.answer(&offered, 183)));
        other.answers(&offered, 180);
        let answer = other.sends(offering(other.answer(&offered, 200)));
        let [progress, _, accepted] = [183, 180, 200].map(|status| alice.receives(status));
        assert_eq!([progress.text(), accepted.text()], [&relayed; 2]);
        let statuses: Vec<_> =
            network.sent_to(alice.address).iter().filter_map(|(own, ..)| own.status()).collect();
        assert!(statuses.ends_with(&[183, 180, 200]));
        let (caller, callee) =
            (Dialog::of_caller(&invite, &accepted), Dialog::of_callee(&offered, &answer));
        alice.sends(caller.request("ACK"));
        other.receives("ACK");
        assert_eq!(network.relayed(), ["offer of caller in out IP4", "answer to caller"]);

        // Without an offer in the INVITE, the answer comes in the ACK.
        other.sends(callee.request("INVITE"));
        alice.sends(offering(alice.answer(&alice.receives("INVITE"), 200)));
        assert_eq!(other.receives(200).text(), relayed);
        other.sends(offering(callee.request("ACK")));
        assert_eq!(alice.receives("ACK").text(), relayed);
        other.delivers(callee.request("BYE"), &alice);
        assert_eq!(network.relayed(), ["offer of caller in out", "answer to caller", "release"]);

        reaches(&other, offering(other.request_as(THEM, "INVITE", &alice.identity)), &alice);
        assert_eq!(network.relayed(), ["offer of caller out in IP4", "release"]);
    });
}

#[test]
fn the_relay_is_told_again_of_the_fork_that_wins_and_of_the_session_after_a_refused_offer() {
    Edge { ibcf: &(relay("") + &peers("")), ..Edge::default() }.run(|network| {
        let (alice, other) = (network.register("alice"), network.partner(OTHER));
        let invite = alice.sends(offering(alice.request("INVITE", THEM)));
        let offered = other.receives("INVITE");
        other.sends(offering(other.answer(&offered, 183)));
        other.sends(offering(offered.answer_as(183, "loser")));
        other.answers(&offered, 200);
        let [.., accepted] = [183, 183, 200].map(|status| alice.receives(status));
        let caller = Dialog::of_caller(&invite, &accepted);
        alice.sends(caller.request("ACK"));
        other.receives("ACK");
        assert_eq!(network.relayed()[1..], ["answer to caller"; 3]);

        alice.sends(offering(caller.request("INVITE")));
        other.answers(&other.receives("INVITE"), 488);
        alice.receives(488);
        assert_eq!(
            network.relayed(),
            ["offer of caller in out", "offer of caller in out", "answer to caller"]
        );
        alice.delivers(caller.request("BYE"), &other);
    });
}

#[test]
fn the_p_cscf_anchors_a_ue_behind_a_nat_or_of_another_family_and_no_other() {
    Edge { p_cscf: &relay(""), ..Edge::default() }.run(|network| {
        let (mut alice, bob, carol) = (
            network.phone("alice"),
            network.register("bob"),
            network.phone_at("carol", "[2001:db8::7]:5060"),
        );
        alice.sent_by = "192.168.1.2:5060".into();
        drop([&alice, &carol].map(Phone::registers));
        assert_eq!(
            reaches(&bob, offering(bob.request("INVITE", &bob.identity)), &bob).text(),
            sdp("10.0.0.99")
        );
        assert_eq!(
            reaches(&alice, offering(alice.request("INVITE", &bob.identity)), &bob).text(),
            sdp("relay")
        );
        reaches(&bob, offering(bob.request("INVITE", &carol.identity)), &carol);
        assert_eq!(
            network.relayed(),
            ["offer of caller out in IP4", "release", "offer of caller in out IP6", "release"]
        );
    });
}

#[test]
fn while_the_relay_is_down_calls_pass_or_fail_as_configured_and_emergency_calls_pass() {
    for (keys, passes) in
        [(", always = true", true), (", always = true, when_down = 'fail'", false)]
    {
        Edge { p_cscf: &relay(keys), e_cscf: DEFAULT, ..Edge::default() }.run(|network| {
            let (alice, bob) = (network.register("alice"), network.register("bob"));
            let invite = |target| offering(alice.request("INVITE", target));
            network.set_relay_down(true);
            if passes {
                assert_eq!(reaches(&alice, invite(&bob.identity), &bob).text(), sdp("10.0.0.99"));
            } else {
                alice.gets(invite(&bob.identity), 503);
            }
            assert_eq!(reaches(&alice, invite(SOS), &network.psap(PSAP)).text(), sdp("10.0.0.99"));
            network.set_relay_down(false);
            network.advance(6);
            assert_eq!(reaches(&alice, invite(&bob.identity), &bob).text(), sdp("relay"));
        });
    }
}
