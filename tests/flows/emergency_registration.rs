//! Emergency registrations, and the PSAP's call back.

use registrar::ContactEvent;

use crate::emergency::{DEFAULT, PSAP, SOS, reaches, with_e_cscf};
use crate::harness::*;

fn for_emergency(phone: &Phone<'_>, expires: u32) -> Sip {
    phone.register(expires).with("Contact", format!("<{};sos>", phone.contact()))
}

#[test]
fn an_emergency_registration_stands_beside_the_other_and_nobody_is_told() {
    with_e_cscf(DEFAULT, |network| {
        let (alice, bob, psap) =
            (network.register("alice"), network.register("bob"), network.psap(PSAP));
        let (subscription, _) = alice.subscribes();
        let bearer = network.phone("alice");
        let accepted = bearer.authenticates(for_emergency(&bearer, 600), 200);
        assert_eq!(accepted.list("Contact"), [format!("<{};sos>;expires=600", bearer.contact())]);
        assert_eq!(accepted.get("Service-Route"), "");
        alice.receives_nothing();
        alice.gets(subscription.request("SUBSCRIBE").plus("Event", "reg").plus("Expires", 0), 200);
        assert!(!alice.accepts("NOTIFY").text().contains(";sos"));

        bob.texts(&alice, &alice.identity);
        bearer.gets(bearer.request("INVITE", &bob.identity), 403);
        alice.gets(
            alice.subscribe(&alice.identity).with("Contact", format!("<{};sos>", bearer.contact())),
            489,
        );
        bearer.authenticates(for_emergency(&bearer, 0), 501);
        assert_eq!(alice.registers().list("Contact").len(), 1);
        assert!(network.deregister("alice", ContactEvent::Rejected));
        network.advance(40);
        network.restart_with(SUBSCRIBERS);
        assert_eq!(
            reaches(&bearer, bearer.request("INVITE", SOS), &psap)
                .list("P-Asserted-Identity")
                .len(),
            2
        );
        bob.gets(bob.request("INVITE", &alice.identity), 480);
    });
}

#[test]
fn both_registrations_can_share_a_flow_and_a_new_one_replaces_only_its_kind() {
    with_e_cscf(DEFAULT, |network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let contacts = || {
            network
                .registrations()
                .pop()
                .unwrap()
                .into_iter()
                .filter(|own| own.private.user() == "alice")
                .map(|own| own.contact.to_string())
                .collect::<Vec<_>>()
        };
        alice.authenticates(for_emergency(&alice, 600), 200);
        alice.texts(&bob, &bob.identity);
        bob.texts(&alice, &alice.identity);
        alice.authenticates(alice.register(0), 200);
        assert_eq!(
            reaches(&alice, alice.request("INVITE", SOS), &network.psap(PSAP))
                .list("P-Asserted-Identity")
                .len(),
            2
        );
        alice.registers();
        let moved = network.phone("alice");
        moved.authenticates(for_emergency(&moved, 600), 200);
        assert_eq!(contacts(), [alice.contact(), moved.contact() + ";sos"]);
        alice.authenticates(alice.register(0).with("Contact", "*"), 200);
        assert_eq!(contacts(), [moved.contact() + ";sos"]);
    });
}

#[test]
fn a_call_back_goes_to_the_emergency_contact_past_all_criteria() {
    let xml = profile(&[criteria(1, &[method("INVITE"), case(1)], SERVER, "")]);
    Edge {
        overrides: &[("HSS__PROFILE", "profile.xml"), ("profile.xml", &xml)],
        ..Edge::default()
    }
    .run(|network| {
        let (alice, bearer, bob) =
            (network.register("alice"), network.phone("alice"), network.register("bob"));
        let (psap, server) =
            (network.peer("10.0.0.30:5060").towards(I_CSCF), network.server(SERVER));
        let call_back = |from: &Peer<'_>| {
            from.request_as("tel:112", "INVITE", "tel:+15550101").plus("Priority", "psap-callback")
        };
        reaches(&psap, call_back(&psap), &alice);
        bearer.authenticates(for_emergency(&bearer, 600), 200);
        let invite = psap.sends(call_back(&psap));
        bearer.answers(&bearer.receives("INVITE"), 480);
        alice.answers(&alice.receives("INVITE"), 486);
        assert_eq!(psap.outcome_of(&invite).status(), Some(486));
        assert_eq!(reaches(&bob, call_back(&bob), &server).get("Priority"), "");
    });
}

#[test]
fn provisioned_emergency_identities_register_for_emergency_without_the_mark() {
    with_e_cscf(DEFAULT, |network| {
        network.add_subscriber(&[
            ("user", "eve"),
            ("password", "eve-secret"),
            ("emergency", "+4415550911"),
        ]);
        let (mut eve, psap, bob) =
            (network.phone("eve"), network.psap(PSAP), network.register("bob"));
        eve.identity = "sip:+4415550911@ims.example.org".into();
        for _ in 0..2 {
            assert_eq!(
                eve.registers().list("Contact"),
                [format!("<{};sos>;expires=3600", eve.contact())]
            );
        }
        eve.gets(eve.request("INVITE", &bob.identity), 403);
        let offered = reaches(&eve, eve.request("INVITE", SOS), &psap);
        assert_eq!(
            offered.list("P-Asserted-Identity"),
            ["<sip:+4415550911@ims.example.org>", "<tel:+4415550911>"]
        );
        reaches(&bob, bob.request("INVITE", "tel:+4415550911"), &eve);
    });
}
