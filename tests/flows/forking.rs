//! Several devices of one user: RFC 3261 §16.7.

use crate::harness::*;

/// Alice calls Bob, and both of his devices ring.
fn ringing(network: &Network) -> (Phone<'_>, Sip, [(Phone<'_>, Sip); 2]) {
    let (alice, devices) =
        (network.register("alice"), [1, 2].map(|number| network.phone("bob").device(number, 0)));
    devices.iter().for_each(|device| drop(device.registers()));
    let invite = alice.sends(alice.request("INVITE", "tel:+15550102"));
    let devices = devices.map(|device| {
        let offered = device.receives("INVITE");
        device.answers(&offered, 180);
        alice.receives(180);
        (device, offered)
    });
    (alice, invite, devices)
}

/// Takes the CANCEL, and returns its Reason.
fn stops((device, offered): &(Phone<'_>, Sip)) -> String {
    let cancel = device.receives("CANCEL");
    device.answers(&cancel, 200);
    device.answers(offered, 487);
    cancel.get("Reason").into()
}

#[test]
fn the_first_answer_cancels_the_other_devices() {
    each_network(|network| {
        let (alice, invite, [loser, (winner, offered)]) = ringing(network);
        winner.answers(&offered, 200);
        alice.sends(Dialog::of_caller(&invite, &alice.receives(200)).request("ACK"));
        winner.receives("ACK");
        assert_eq!(stops(&loser), r#"SIP;cause=200;text="Call completed elsewhere""#);
        alice.receives_nothing();
    });
}

#[test]
fn two_answers_at_once_both_reach_the_caller() {
    each_network(|network| {
        let (alice, invite, [first, second]) = ringing(network);
        for (device, offered) in [&first, &second] {
            device.answers(offered, 200);
            alice.sends(Dialog::of_caller(&invite, &alice.receives(200)).request("ACK"));
            device.receives("ACK");
        }
        second.0.answers(&second.0.receives("CANCEL"), 200);
    });
}

#[test]
fn the_best_failure_comes_when_all_have_failed() {
    each_network(|network| {
        for (first, second, best) in
            [(486, 480, 486), (500, 404, 404), (488, 302, 302), (404, 415, 415)]
        {
            let (alice, _, [a, b]) = ringing(network);
            a.0.answers(&a.1, first);
            alice.receives_nothing();
            b.0.answers(&b.1, second);
            alice.receives(best);
        }
    });
}

#[test]
fn challenges_of_several_devices_are_gathered() {
    each_network(|network| {
        let (alice, _, devices) = ringing(network);
        for (realm, (device, offered)) in devices.iter().enumerate() {
            device.sends(
                device
                    .answer(offered, 401)
                    .plus("WWW-Authenticate", format!("Digest realm=\"{realm}\"")),
            );
        }
        assert_eq!(alice.receives(401).all("WWW-Authenticate").count(), 2);
    });
}

#[test]
fn a_decline_cancels_the_other_devices() {
    each_network(|network| {
        let (alice, _, [(declining, offered), other]) = ringing(network);
        declining.answers(&offered, 603);
        assert_eq!(stops(&other), r#"SIP;cause=603;text="Decline""#);
        alice.receives(603);
    });
}

#[test]
fn the_callers_cancel_reaches_every_device() {
    each_network(|network| {
        let (alice, invite, devices) = ringing(network);
        alice.cancels(&invite);
        alice.receives(200);
        devices.iter().for_each(|device| drop(stops(device)));
        alice.receives(487);
    });
}

#[test]
fn a_message_reaches_every_device_and_is_answered_once() {
    each_network(|network| {
        let (alice, devices) = (
            network.register("alice"),
            [1, 2].map(|number| network.phone("bob").device(number, 0)),
        );
        devices.iter().for_each(|device| drop(device.registers()));
        alice.texts(&devices[0], "tel:+15550102");
        devices[1].answers(&devices[1].receives("MESSAGE"), 200);
        alice.receives_nothing();
    });
}
