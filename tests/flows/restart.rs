//! What a node still knows after it is killed.

use crate::harness::*;

#[test]
fn registrations_and_calls_go_on_and_still_expire() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.phone("bob"));
        bob.authenticates(bob.register(600), 200);
        let (_, callee) = alice.calls(&bob, &bob.identity);
        network.advance(300);
        network.restart_with(SUBSCRIBERS);

        bob.delivers(callee.request("BYE"), &alice);
        alice.texts(&bob, "tel:+15550102");
        network.advance(301);
        alice.gets(alice.request("MESSAGE", &bob.identity), 480);
    });
}

#[test]
fn no_sqn_is_used_again() {
    each_network(|network| {
        let (phone, mut last) = (network.phone(IMSI), 0);
        for _ in 0..3 {
            let sqn = Sim::default().run(&phone.gets(phone.register(60), 401)).1.unwrap();
            assert!(sqn > std::mem::replace(&mut last, sqn));
            network.advance(5);
            network.restart_with(SUBSCRIBERS);
        }
    });
}

#[test]
fn a_subscriber_who_has_left_the_file_can_neither_call_nor_be_called() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        network.advance(5);
        network.restart_with(&SUBSCRIBERS.replace("bob,bob-secret", "dave,dave-secret"));

        alice.gets(alice.request("MESSAGE", &bob.identity), 404);
        alice.gets(alice.request("MESSAGE", "tel:+15550102"), 480);
        bob.sends(bob.request("MESSAGE", &alice.identity));
        alice.receives_nothing();
    });
}

#[test]
fn subscriptions_and_gruus_go_on() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.phone("bob").device(1, 1));
        let ok = bob.authenticates(bob.register(600).plus("Supported", "gruu"), 200);
        let (dialog, _) = bob.subscribes();
        network.advance(5);
        network.restart_with(SUBSCRIBERS);

        alice.texts(&bob, param(ok.get("Contact"), "temp-gruu").unwrap());
        let (_, refreshed) = bob.subscribes_with(dialog.request("SUBSCRIBE").plus("Event", "reg"));
        assert_eq!(
            (attribute(&refreshed, "reginfo", "version"), refreshed.get("CSeq")),
            ("1".into(), "2 NOTIFY")
        );

        network.deregister("bob", registrar::ContactEvent::Rejected);
        bob.accepts("NOTIFY");
        network.advance(5);
        bob.sends(bob.request("MESSAGE", &alice.identity));
        bob.receives_nothing();
    });
}
