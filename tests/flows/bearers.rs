//! What the P-CSCF asks of the packet core.

use std::sync::atomic::Ordering;

use policy::Kind;

use crate::emergency::{DEFAULT, PSAP, SOS};
use crate::harness::*;

const PASS: &str = "without_bearer = 'pass'";
const FAIL: &str = "without_bearer = 'fail'";
const VIDEO: &str = "m=video 4002 RTP/AVP 34\r\n";

fn with_sdp(message: Sip, more: &str) -> Sip {
    message.carrying("application/sdp", sdp("10.0.0.99") + more)
}

/// Sets up a call whose answer is in the 200, and returns the caller's dialog.
pub(crate) fn connect(alice: &Phone<'_>, bob: &Phone<'_>, offered: &str, answered: &str) -> Dialog {
    let invite = alice.sends(with_sdp(alice.request("INVITE", &bob.identity), offered));
    bob.sends(with_sdp(bob.answer(&bob.receives("INVITE"), 200), answered));
    let dialog = Dialog::of_caller(&invite, &alice.receives(200));
    alice.sends(dialog.request("ACK"));
    bob.receives("ACK");
    dialog
}

pub(crate) fn both_are_released(network: &Network, phones: [&Phone<'_>; 2]) {
    for phone in phones {
        let bye = phone.receives("BYE");
        assert!(bye.get("Reason").contains("no bearer"));
        phone.answers(&bye, 200);
    }
    network.advance(70);
}

#[test]
fn each_ue_gets_bearers_that_follow_its_offers_and_end_with_the_call_though_the_pcrf_is_away() {
    Edge { p_cscf: PASS, ..Edge::default() }.run(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let caller = connect(&alice, &bob, VIDEO, "m=video 0 RTP/AVP 34\r\n");
        assert_eq!(network.policed(), ["new Audio Open"; 2]);
        let granted = network.pcrf.granted.lock().clone();
        assert_eq!([granted[0].ue, granted[1].ue], [bob.address.ip(), alice.address.ip()]);
        assert!(granted[0].icid.is_some() && granted[0].icid == granted[1].icid);

        for expected in [&["change Audio Downlink", "change Audio Uplink"][..], &[]] {
            alice.sends(with_sdp(caller.request("UPDATE"), "a=sendonly\r\n"));
            bob.sends(with_sdp(bob.answer(&bob.receives("UPDATE"), 200), "a=recvonly\r\n"));
            alice.receives(200);
            assert_eq!(network.policed(), expected);
        }
        network.pcrf.is_down.store(true, Ordering::Relaxed);
        alice.delivers(caller.request("BYE"), &bob);
        network.advance(20);
        network.pcrf.is_down.store(false, Ordering::Relaxed);
        network.advance(5);
        assert_eq!(network.policed(), ["end"; 2]);
    });
}

#[test]
fn a_call_outlasts_the_bearer_of_its_video_and_not_that_of_its_audio() {
    Edge { p_cscf: PASS, ..Edge::default() }.run(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        connect(&alice, &bob, VIDEO, VIDEO);
        network.lose_bearers(&[2]);
        assert_eq!(network.policed(), ["new Audio Open Video Open"; 2]);
        network.lose_bearers(&[1]);
        both_are_released(network, [&alice, &bob]);
        assert_eq!(network.policed(), ["end"; 2]);
    });
}

#[test]
fn the_configuration_says_whether_a_call_goes_on_without_a_bearer() {
    for p_cscf in [PASS, FAIL] {
        Edge { p_cscf, ..Edge::default() }.run(|network| {
            let (alice, bob) = (network.register("alice"), network.register("bob"));
            *network.pcrf.refused.lock() = Some(Kind::Video);
            alice.delivers(connect(&alice, &bob, VIDEO, VIDEO).request("BYE"), &bob);
            assert_eq!(network.policed(), ["new Audio Open", "new Audio Open", "end", "end"]);

            *network.pcrf.refused.lock() = Some(Kind::Audio);
            let caller = connect(&alice, &bob, "", "");
            if p_cscf == FAIL {
                both_are_released(network, [&alice, &bob]);
            } else {
                alice.delivers(caller.request("BYE"), &bob);
            }
        });
    }
}

#[test]
fn without_a_pcrf_users_register_and_only_emergency_calls_go_on() {
    Edge { p_cscf: FAIL, e_cscf: DEFAULT, ..Edge::default() }.run(|network| {
        network.pcrf.is_down.store(true, Ordering::Relaxed);
        let (alice, psap) = (network.register("alice"), network.psap(PSAP));
        alice.sends(with_sdp(alice.request("INVITE", &alice.identity), ""));
        alice.receives(503);
        for is_down in [true, false] {
            network.pcrf.is_down.store(is_down, Ordering::Relaxed);
            let invite = alice.sends(with_sdp(alice.request("INVITE", SOS), ""));
            psap.sends(with_sdp(psap.answer(&psap.receives("INVITE"), 200), ""));
            let caller = Dialog::of_caller(&invite, &alice.receives(200));
            alice.sends(caller.request("ACK"));
            psap.receives("ACK");
            alice.delivers(caller.request("BYE"), &psap);
        }
        assert_eq!(network.policed(), ["new Audio Open", "end"]);
        assert!(network.pcrf.granted.lock()[0].is_emergency);
    });
}
