//! Several flows of one device: RFC 5626, RFC 6223.

use sip_core::Protocol;

use crate::harness::*;

/// A flow of Bob's device 1 from behind a NAT.
fn flow(network: &Network, reg_id: u8) -> Phone<'_> {
    let mut phone = network.phone("bob").device(1, reg_id);
    phone.sent_by = "192.168.1.20:5060".into();
    phone.protocol.set(Protocol::Tcp);
    phone
}

#[test]
fn each_flow_is_a_binding_and_the_device_is_rung_once_by_the_latest_that_works() {
    each_network(|network| {
        let (alice, first, second) =
            (network.register("alice"), flow(network, 1), flow(network, 2));
        let [one, two] = [&first, &second].map(|phone| {
            phone.authenticates(phone.register(600).plus("Supported", "outbound"), 200)
        });
        assert_eq!(
            (two.get("Require"), two.get("Flow-Timer"), two.list("Contact").len()),
            ("outbound", "120", 2)
        );
        assert!(["Path", "Service-Route"].iter().all(|name| one.get(name) != two.get(name)));

        alice.texts(&second, &second.identity);
        alice.sends(alice.request("MESSAGE", &second.identity));
        second.answers(&second.receives("MESSAGE"), 486);
        alice.receives(486);
        first.receives_nothing();

        second.disconnects();
        alice.calls(&first, &first.identity);
        first.disconnects();
        alice.gets(alice.request("MESSAGE", &first.identity), 480);
    });
}

#[test]
fn a_flow_with_a_known_reg_id_replaces_that_flow_and_ends_its_calls() {
    each_network(|network| {
        let (alice, old, new) = (network.register("alice"), flow(network, 1), flow(network, 1));
        old.registers();
        old.subscribes();
        old.calls(&alice, &alice.identity);
        network.advance(5);
        old.disconnects();
        assert_eq!(new.registers().list("Contact").len(), 1);

        alice.accepts("BYE");
        network.advance(5);
        alice.texts(&new, &new.identity);
        // Whether the old flow's last BYE and NOTIFY find the new one is a race between nodes.
        new.forgets(&["BYE", "NOTIFY"]);
        new.texts(&alice, &alice.identity);
    });
}

#[test]
fn a_ue_whose_nat_gives_it_another_port_keeps_its_call() {
    each_network(|network| {
        let (alice, mut old, mut new) =
            (network.register("alice"), network.phone("bob"), network.phone("bob"));
        (old.sent_by, new.sent_by) = ("192.168.1.20:5060".into(), "192.168.1.20:5060".into());
        old.registers();
        let (caller, callee) = alice.calls(&old, &old.identity);
        network.advance(5);
        new.registers();

        new.delivers(callee.request("INFO"), &alice);
        alice.delivers(caller.request("BYE"), &new);
    });
}

#[test]
fn one_flow_is_ended_by_its_reg_id() {
    each_network(|network| {
        let (alice, first, second) =
            (network.register("alice"), flow(network, 1), flow(network, 2));
        first.registers();
        second.registers();
        let ok = second.authenticates(second.register(0), 200);
        assert!(ok.get("Contact").ends_with("reg-id=2;expires=0"));
        alice.texts(&first, &first.identity);
        second.authenticates(second.register(0), 481);
    });
}

#[test]
fn two_devices_behind_one_port_come_and_go_on_their_own() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.phone("bob").device(1, 0));
        bob.registers();
        let bob = bob.device(2, 0);
        bob.registers();
        bob.authenticates(bob.register(0), 200);
        network.advance(5);
        alice.texts(&bob, &bob.identity);
    });
}

#[test]
fn reg_id_through_a_first_hop_that_keeps_no_flows_gets_439() {
    each_network(|network| {
        let bob = network.phone("bob").device(1, 1);
        let relayed = |request: Sip, branch| {
            let via = format!(
                "SIP/2.0/UDP {};branch=z9hG4bK{branch}, SIP/2.0/UDP 192.168.1.20;branch=z9hG4bKue",
                bob.address
            );
            request.with("Via", via)
        };
        assert_eq!(bob.gets(bob.register(60), 401).get("Require"), "outbound");
        let request = bob.register(60).plus("Supported", "outbound");
        let challenge = bob.gets(relayed(request.clone(), 1), 401);
        assert_eq!(challenge.get("Require"), "");
        bob.gets(relayed(bob.answering(&request, &challenge, 1), 2), 439);
    });
}

#[test]
fn a_ue_behind_nat_is_told_how_often_to_send_keep_alives() {
    each_network(|network| {
        let bob = network.phone("bob");
        for (sent_by, keep) in [("192.168.1.20:5060", Some("29")), (&bob.sent_by, None)] {
            let request = bob.register(60);
            let answer = bob.answering(&request, &bob.gets(request.clone(), 401), 1);
            let via = format!("SIP/2.0/UDP {sent_by};keep;branch=z9hG4bK{};rport", keep.is_some());
            assert_eq!(param(bob.gets(answer.plus("Via", via), 200).get("Via"), "keep"), keep);
        }
    });
}
