//! What the P-CSCF asserts, strips and refuses: TS 24.229 §5.2.1 and §5.2.6.

use crate::harness::*;

const ALICE: [&str; 2] = ["<sip:+15550101@ims.example.org>", "<tel:+15550101>"];

#[test]
fn the_asserted_identity_is_a_registered_one_whatever_the_ue_claims() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        for (header, claim, asserted) in [
            ("Subject", "none", ALICE),
            (
                "P-Preferred-Identity",
                "<sip:alice@ims.example.org>",
                ["<sip:alice@ims.example.org>", ALICE[1]],
            ),
            (
                "P-Preferred-Identity",
                "<tel:+1-555-0101>",
                [ALICE[1], "<sip:+15550101@ims.example.org;user=phone>"],
            ),
            ("P-Preferred-Identity", "<sip:bob@ims.example.org>", ALICE),
            ("P-Asserted-Identity", "<sip:bob@ims.example.org>", ALICE),
            ("P-Served-User", "<sip:bob@ims.example.org>", ALICE),
            ("From", "<sip:bob@ims.example.org>;tag=1", ALICE),
        ] {
            let received =
                alice.delivers(alice.request("MESSAGE", &bob.identity).with(header, claim), &bob);
            assert_eq!(received.list("P-Asserted-Identity"), asserted, "{header}: {claim}");
            assert_eq!(received.get("P-Preferred-Identity"), "");
        }
    });
}

#[test]
fn a_barred_identity_is_never_asserted() {
    each_network(|network| {
        let (sim, bob) = (network.register(IMSI), network.register("bob"));
        let request = sim
            .request("MESSAGE", &bob.identity)
            .plus("P-Preferred-Identity", format!("<{}>", sim.identity));
        assert_eq!(
            sim.delivers(request, &bob).list("P-Asserted-Identity"),
            ["<sip:+15550104@ims.example.org>", "<tel:+15550104>"]
        );
    });
}

#[test]
fn the_callee_is_asserted_as_called_and_cannot_change_the_way_back() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let invite = alice.sends(alice.request("INVITE", &bob.identity));
        let offered = bob.receives("INVITE");
        let forged = bob
            .answer(&offered, 200)
            .with("Via", offered.get("Via"))
            .plus("Via", "SIP/2.0/UDP 198.51.100.9");
        bob.sends(
            forged
                .with("Record-Route", "<sip:198.51.100.9;lr>")
                .plus("P-Asserted-Identity", "<tel:+1911>"),
        );

        let ok = alice.receives(200);
        assert_eq!(
            ok.list("P-Asserted-Identity"),
            ["<sip:bob@ims.example.org>", "<tel:+15550102>"]
        );
        assert!(!format!("{ok:?}").contains("198.51.100.9"));
        alice.sends(Dialog::of_caller(&invite, &ok).request("ACK"));
        bob.receives("ACK");
    });
}

#[test]
fn what_is_the_networks_own_passes_neither_way() {
    const OWN: [&str; 12] = [
        "P-Charging-Vector",
        "P-Charging-Function-Addresses",
        "P-Access-Network-Info",
        "P-Visited-Network-ID",
        "P-Served-User",
        "P-Asserted-Service",
        "P-Media-Authorization",
        "P-Profile-Key",
        "Feature-Caps",
        "Security-Verify",
        "Security-Client",
        "Service-Route",
    ];
    let forge =
        |message: Sip| OWN.iter().fold(message, |message, name| message.plus(name, "forged"));
    let assert_clean =
        |message: &Sip| assert!(OWN.iter().all(|name| message.get(name).is_empty()), "{message:?}");
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let (caller, _) = alice.calls(&bob, &bob.identity);
        for request in [alice.request("MESSAGE", &bob.identity), caller.request("INFO")] {
            let sent = alice.sends(
                forge(request)
                    .plus("Require", "sec-agree, precondition")
                    .plus("Proxy-Require", "sec-agree"),
            );
            let received = bob.receives(sent.method());
            assert_clean(&received);
            assert_eq!(
                (received.get("Require"), received.get("Proxy-Require")),
                ("precondition", "")
            );
            bob.sends(forge(bob.answer(&received, 200)));
            assert_clean(&alice.receives(200));
        }
    });
}

#[test]
fn privacy_keeps_the_asserted_identity_from_the_other_ue() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let anonymous =
            alice.request_as("sip:anonymous@anonymous.invalid", "MESSAGE", &bob.identity);
        let received = alice.delivers(anonymous.plus("Privacy", "user;id"), &bob);
        assert_eq!((received.get("P-Asserted-Identity"), received.get("Privacy")), ("", "user;id"));
    });
}

#[test]
fn users_who_share_an_address_are_told_apart() {
    each_network(|network| {
        let (bob, mut shared) = (network.register("bob"), network.register("alice"));
        (shared.identity, shared.username, shared.password) =
            (format!("sip:carol@{DOMAIN}"), "carol".into(), "carol-secret".into());
        shared.registers();

        let request = || shared.request("MESSAGE", &bob.identity);
        assert_eq!(
            shared.delivers(request(), &bob).list("P-Asserted-Identity"),
            ["<sip:carol@ims.example.org>"]
        );
        assert_eq!(
            shared
                .delivers(request().plus("P-Preferred-Identity", ALICE[0]), &bob)
                .list("P-Asserted-Identity"),
            ALICE
        );
        shared.gets(request().with("From", "<sip:bob@ims.example.org>;tag=1"), 403);
        bob.texts(&shared, "tel:+15550101");
    });
}

#[test]
fn a_preloaded_route_is_replaced_by_the_service_route() {
    each_network(|network| {
        let (alice, bob, third) =
            (network.register("alice"), network.register("bob"), network.peer("198.51.100.9:5060"));
        let route = format!("<sip:{P_CSCF};lr>, <sip:198.51.100.9;lr>");
        assert_eq!(
            alice
                .delivers(alice.request("MESSAGE", &bob.identity).plus("Route", route), &bob)
                .get("Route"),
            ""
        );
        third.receives_nothing();
    });
}

#[test]
fn only_a_party_can_send_in_a_dialog_and_only_along_its_route() {
    each_network(|network| {
        let (alice, bob, carol) =
            (network.register("alice"), network.register("bob"), network.register("carol"));
        let (mut caller, _) = alice.calls(&bob, &bob.identity);

        carol.gets(caller.request("BYE"), 403);
        alice.gets(caller.request("BYE").with("Call-ID", "another"), 403);
        alice.gets(caller.request("BYE").with("To", "<sip:bob@ims.example.org>;tag=another"), 403);
        caller.route.insert(0, format!("<sip:{P_CSCF};lr>"));
        alice.delivers(caller.request("INFO"), &bob);
        alice.gets(caller.request("BYE").plus("Route", "<sip:198.51.100.9;lr>"), 403);
        caller.route.drain(..caller.route.len() - 1);
        alice.gets(caller.request("BYE"), 403);
        bob.receives_nothing();
    });
}

#[test]
fn a_source_that_is_not_registered_can_only_register_and_ask_for_options() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.phone("bob"));
        let path = bob.registers().get("Path").to_owned();
        let (caller, _) = alice.calls(&bob, &bob.identity);
        let mut stranger = network.phone_at("alice", &format!("{}:5999", alice.address.ip()));
        stranger.sent_by = alice.sent_by.clone();

        for method in ["INVITE", "MESSAGE", "OPTIONS", "SUBSCRIBE", "CANCEL", "ACK", "PUBLISH"] {
            stranger.sends(stranger.request(method, &bob.identity));
            stranger.sends(stranger.request(method, &bob.contact()).plus("Route", &path));
        }
        stranger.sends(caller.request("BYE"));
        bob.receives_nothing();
        assert!(
            network.sent_to(stranger.address).is_empty()
                && network.refusals("has not registered") > 0
        );

        for node in [format!("sip:{P_CSCF}"), format!("sip:ping@{P_CSCF}"), format!("sip:{DOMAIN}")]
        {
            assert!(
                stranger
                    .gets(stranger.request("OPTIONS", &node).with("Max-Forwards", 0), 200)
                    .get("Allow")
                    .contains("INVITE")
            );
        }
    });
}

#[test]
fn the_inner_roles_believe_nothing_from_outside_the_trust_domain() {
    each_network_with(&[("I_CSCF__LISTEN", I_CSCF), ("S_CSCF__LISTEN", S_CSCF)], |network| {
        let (bob, mut outsider) = (network.register("bob"), network.phone("alice"));
        for node in [I_CSCF, S_CSCF] {
            outsider.next_hop = node.parse().unwrap();
            let forged = || {
                outsider
                    .request("INVITE", &bob.identity)
                    .plus("P-Asserted-Identity", "<sip:bob@ims.example.org>")
            };
            outsider.gets(outsider.register(60), 403);
            outsider.gets(forged(), 403);
            outsider.gets(forged().plus("Route", format!("<sip:orig@{node};lr>")), 403);
            outsider.gets(forged().with("To", "<sip:bob@ims.example.org>;tag=1"), 403);
            outsider.gets(outsider.request("OPTIONS", &format!("sip:{node}")), 200);
        }
        bob.receives_nothing();
    });
}
