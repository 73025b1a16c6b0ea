//! Bindings: TS 24.229 §5.2.2.1, §5.4.1.2.2F and §5.4.1.4, RFC 3261 §10.3.

use crate::harness::*;

#[test]
fn the_200_tells_the_ue_its_identities_route_and_expiry() {
    each_network(|network| {
        let alice = network.phone("alice");
        let ok = alice.authenticates(alice.register(600).plus("Supported", "path"), 200);

        let identities =
            ["<sip:+15550101@ims.example.org>", "<tel:+15550101>", "<sip:alice@ims.example.org>"];
        assert_eq!(ok.list("P-Associated-URI"), identities);
        assert_eq!(ok.list("Contact"), [format!("<{}>;expires=600", alice.contact())]);
        assert_eq!(ok.get("Expires"), "600");
        assert!(
            ok.get("Service-Route").starts_with("<sip:orig@")
                && ok.get("Service-Route").contains(";lr")
        );
        assert!(ok.get("Path").ends_with("@10.0.0.1:5060;lr;ob>"));
        assert_eq!(ok.get("P-Charging-Vector"), "");
    });
}

#[test]
fn a_barred_identity_registers_its_set_and_cannot_be_called() {
    each_network(|network| {
        let (alice, sim) = (network.register("alice"), network.phone(IMSI));
        assert_eq!(
            sim.registers().list("P-Associated-URI"),
            ["<sip:+15550104@ims.example.org>", "<tel:+15550104>"]
        );

        alice.gets(alice.request("MESSAGE", &sim.identity), 404);
        alice.texts(&sim, "tel:+15550104");
    });
}

#[test]
fn a_registration_ends_when_it_expires_unless_it_is_refreshed() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.phone("bob"));
        let first = bob.authenticates(bob.register(600), 200);
        network.advance(550);
        let second = bob.authenticates(bob.register(600), 200);
        for name in ["Path", "Service-Route"] {
            assert_eq!(first.get(name), second.get(name));
        }

        network.advance(570);
        alice.texts(&bob, &bob.identity);
        network.advance(31);
        alice.gets(alice.request("INVITE", &bob.identity), 480);
        bob.sends(bob.request("MESSAGE", &alice.identity));
        bob.receives_nothing();
    });
}

#[test]
fn de_registration_ends_the_whole_implicit_set_and_the_association() {
    each_network(|network| {
        for contact in [None, Some("*")] {
            let (alice, bob) = (network.register("alice"), network.register("bob"));
            let request = contact
                .into_iter()
                .fold(bob.register(0), |request, star| request.with("Contact", star));
            let ok = bob.authenticates(request, 200);
            assert_eq!(ok.list("Contact"), [format!("<{}>;expires=0", bob.contact())]);

            alice.gets(alice.request("MESSAGE", "tel:+15550102"), 480);
            bob.sends(bob.request("MESSAGE", &alice.identity));
            bob.receives_nothing();
            bob.authenticates(bob.register(0), 481);
        }
    });
}

#[test]
fn the_expiry_is_kept_within_the_limits() {
    each_network_with(
        &[("S_CSCF__MIN_EXPIRES", "120"), ("S_CSCF__MAX_EXPIRES", "900")],
        |network| {
            let alice = network.phone("alice");
            assert_eq!(alice.authenticates(alice.register(119), 423).get("Min-Expires"), "120");
            assert_eq!(alice.authenticates(alice.register(600_000), 200).get("Expires"), "900");
            let own = format!("<{}>;expires=120", alice.contact());
            assert_eq!(
                alice.authenticates(alice.register(0).with("Contact", &own), 200).get("Contact"),
                own
            );
        },
    );
}

#[test]
fn a_query_lists_the_bindings_and_changes_none() {
    each_network(|network| {
        let (alice, elsewhere) = (network.register("alice"), network.phone("alice"));
        let listed = elsewhere.authenticates(elsewhere.register(0).without("Contact"), 200);
        assert_eq!(uri_of(listed.get("Contact")), alice.contact());

        alice.texts(&alice, &alice.identity);
        elsewhere.sends(elsewhere.request("MESSAGE", &alice.identity));
        elsewhere.receives_nothing();
    });
}

#[test]
fn a_register_that_fails_leaves_the_registration_as_it_was() {
    each_network(|network| {
        let mut alice = network.register("alice");
        let request = alice.register(0);
        let challenge = alice.gets(request.clone(), 401);
        alice.gets(alice.answering(&request, &challenge, 1).with("CSeq", "2 REGISTER"), 400);
        alice.gets(alice.register(60).with("Contact", "*"), 400);
        alice.gets(alice.register(60).with("Contact", "<sip:unclosed"), 400);
        assert_eq!(
            alice.gets(alice.register(0).plus("Require", "foo"), 420).get("Unsupported"),
            "foo"
        );
        alice.authenticates(alice.register(1), 423);
        alice.password = "wrong".into();
        alice.authenticates(alice.register(0), 403);

        alice.texts(&alice, &alice.identity);
    });
}

#[test]
fn a_device_at_a_new_address_replaces_its_old_binding_and_ends_its_call() {
    each_network(|network| {
        let (alice, old) = (network.register("alice"), network.register("bob"));
        alice.calls(&old, &old.identity);
        old.subscribes();
        network.advance(5);
        let new = network.phone("bob");
        assert_eq!(new.registers().list("Contact").len(), 1);

        for party in [&alice, &old] {
            assert!(party.accepts("BYE").get("Reason").starts_with("SIP;cause=480"));
        }
        let last = old.accepts("NOTIFY");
        let both = format!(
            "active: {} terminated unregistered, {} active registered",
            old.contact(),
            new.contact()
        );
        assert_eq!(
            (reginfo(&last)[2].1.as_str(), last.get("Subscription-State")),
            (both.as_str(), "terminated;reason=noresource")
        );
        alice.texts(&new, &new.identity);
        old.sends(old.request("MESSAGE", &alice.identity));
        old.receives_nothing();
    });
}

#[test]
fn of_several_addresses_in_one_register_the_preferred_one_is_kept() {
    each_network(|network| {
        let alice = network.phone("alice");
        let contacts = format!(
            "<sip:198.51.100.1>;q=0.5, <sip:a@{0}>;q=0.9, <sip:b@{0}>;q=0.1",
            alice.sent_by
        );
        let ok = alice.authenticates(alice.register(60).with("Contact", contacts), 200);
        let kept: Vec<_> = ok.list("Contact").into_iter().map(uri_of).collect();
        assert_eq!(kept, ["a", "b"].map(|user| format!("sip:{user}@{}", alice.sent_by)));
    });
}

#[test]
fn a_user_has_at_most_sixteen_contacts() {
    each_clean_network(|network| {
        for device in 1..=17 {
            let phone = network.phone("alice").device(device, 0);
            phone.authenticates(phone.register(60), if device <= 16 { 200 } else { 403 });
        }
    });
}

#[test]
fn a_register_for_another_domain_is_refused_and_not_relayed() {
    each_network(|network| {
        let (alice, other) = (network.phone("alice"), network.peer("198.51.100.9:5060"));
        network.name("other.example", &["198.51.100.9:5060"]);
        let mut request = alice
            .register(60)
            .with("To", "<sip:alice@other.example>")
            .plus("Route", "<sip:198.51.100.9;lr>");
        request.start = "REGISTER sip:other.example SIP/2.0".into();

        assert!(alice.gets(request, 403).get("Warning").contains("another domain"));
        other.receives_nothing();
    });
}
