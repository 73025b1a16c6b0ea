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

#[test]
fn a_call_is_still_listed_released_and_recorded_once() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let [(first, _), (_, second)] = [(); 2].map(|()| alice.calls(&bob, &bob.identity));
        bob.delivers(second.request("UPDATE"), &alice);
        network.advance(60);
        network.restart_with(SUBSCRIBERS);
        assert_eq!((network.calls().len(), network.records().len()), (2, 0));

        alice.delivers(first.request("BYE"), &bob);
        network.advance(5);
        network.restart_with(SUBSCRIBERS);
        network.release();
        assert_eq!(alice.accepts("BYE").get("CSeq"), "3 BYE");
        bob.accepts("BYE");
        let records = network.records();
        assert_eq!(
            records.iter().map(|record| &record["cause"]).collect::<Vec<_>>(),
            ["caller-hung-up", "released"]
        );
        assert!(records.iter().all(|record| record["duration"].as_f64() > Some(60.0)
            && record["caller"].is_string()
            && record["icid"].is_string()));
    });
}

#[test]
fn a_hidden_caller_is_still_reached_and_a_call_still_ends_with_its_registration() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let invite = alice.request("INVITE", &bob.identity).plus("Privacy", "user;header");
        let (_, theirs) = alice.calls_with(&bob, invite);
        network.advance(5);
        network.restart_with(SUBSCRIBERS);

        assert_eq!(bob.delivers(theirs.request("INFO"), &alice).uri(), alice.contact());
        network.deregister("bob", registrar::ContactEvent::Rejected);
        alice.accepts("BYE");
        bob.accepts("BYE");
    });
}

#[test]
fn sets_of_security_associations_are_installed_again_until_they_end() {
    each_network_with(IPSEC, |network| {
        let handset = network.handset();
        handset.registers_for(3600);
        network.order(registrar::Order::Reauthenticate(600), IMSI);
        handset.registers_for(3600);
        let ends = || network.sets().iter().map(|set| (set.local, set.remote)).collect::<Vec<_>>();
        let mut before = ends();
        before.reverse();
        network.advance(5);
        network.restart_with(SUBSCRIBERS);
        assert_eq!((ends(), before.len()), (before.clone(), 2));

        handset.texts(&handset, "tel:+15550104");
        network.advance(40);
        network.restart_with(SUBSCRIBERS);
        assert_eq!(ends(), before[..1]);
        handset.gets(handset.register(600), 200);
    });
}

#[test]
fn a_full_disk_gives_no_200_and_stops_no_call() {
    each_network(|network| {
        let (alice, bob, carol) =
            (network.register("alice"), network.register("bob"), network.phone("carol"));
        let (before, _) = alice.calls(&bob, &bob.identity);
        network.advance(5);
        network.fill_disks(true);
        assert_ne!(carol.authenticates(carol.register(600), 500).get("Retry-After"), "");
        alice.delivers(before.request("BYE"), &bob);
        let (during, _) = alice.calls(&bob, &bob.identity);

        network.fill_disks(false);
        network.advance(5);
        network.restart_with(SUBSCRIBERS);
        assert_eq!((network.calls().len(), network.registrations()[0].len()), (1, 2));
        alice.delivers(during.request("BYE"), &bob);
    });
}
