//! NAT, TCP and IPv6: RFC 3261 §18 and RFC 3581.

use sip_core::Protocol::{Tcp as TCP, Udp as UDP};

use crate::harness::*;

fn large(request: Sip) -> Sip {
    Sip { body: vec![b'x'; 1400], ..request }
}

#[test]
fn a_ue_behind_nat_is_reached_over_its_flow() {
    each_network(|network| {
        for protocol in [UDP, TCP] {
            let (alice, mut bob) = (network.register("alice"), network.phone("bob"));
            bob.sent_by = "192.168.1.20:5060".into();
            bob.protocol.set(protocol);
            bob.on_connection(Tcp::Accepts);
            let ok = bob.registers();
            let stamps =
                ["received", "rport"].map(|name| param(ok.get("Via"), name).unwrap()).join(":");
            assert_eq!(stamps, bob.address.to_string());

            let (caller, callee) = alice.calls(&bob, &bob.identity);
            assert_eq!(callee.route[0].contains("transport=tcp"), protocol == TCP);
            bob.delivers(callee.request("INFO"), &alice);
            alice.delivers(large(caller.request("BYE")), &bob);
            assert!(network.sent_to(bob.address).iter().all(|sent| sent.1 == protocol));
        }
    });
}

#[test]
fn a_response_goes_to_the_source_whatever_via_says() {
    each_clean_network(|network| {
        let (sender, listener) =
            (network.phone_at("alice", "192.0.2.7:40000"), network.peer("192.0.2.7:5070"));
        let options = |via: &str| {
            sender
                .request("OPTIONS", &format!("sip:{DOMAIN}"))
                .plus("Via", format!("SIP/2.0/UDP {via}"))
        };

        sender.gets(
            options(
                "198.51.100.9;branch=z9hG4bKa;received=198.51.100.9;rport=9;maddr=198.51.100.9",
            ),
            200,
        );
        sender.gets(options("phone.example:5070;branch=z9hG4bKb"), 200);
        sender.sends_raw(options("192.0.2.7:5070;branch=z9hG4bKc").to_bytes());
        listener.receives(200);
    });
}

#[test]
fn ipv4_and_ipv6_users_call_each_other() {
    each_network(|network| {
        let (alice, bob) =
            (network.register("alice"), network.phone_at("bob", "[2001:db8::b]:5062"));
        bob.registers();
        let (caller, callee) = bob.calls(&alice, &alice.identity);
        assert!(caller.route[0].contains(P_CSCF_V6) && callee.route[0].contains(P_CSCF));
        alice.delivers(callee.request("BYE"), &bob);
    });
}

#[test]
fn a_large_request_goes_by_tcp_and_by_udp_if_that_fails() {
    each_network(|network| {
        for (manner, protocol) in
            [(Tcp::Accepts, "TCP"), (Tcp::Refuses, "UDP"), (Tcp::Ignores, "UDP")]
        {
            let (alice, bob) = (network.register("alice"), network.register("bob"));
            bob.on_connection(manner);
            assert!(alice.texts(&bob, &bob.identity).get("Via").starts_with("SIP/2.0/UDP"));

            let received = alice.delivers(large(alice.request("MESSAGE", &bob.identity)), &bob);
            assert!(received.get("Via").starts_with(&format!("SIP/2.0/{protocol}")));
            assert_eq!(
                network
                    .sent_to(bob.address)
                    .iter()
                    .find(|sent| sent.0 == received)
                    .unwrap()
                    .1
                    .as_str(),
                protocol
            );
        }
    });
}

#[test]
fn a_ue_that_registered_over_udp_may_send_only_a_large_request_over_tcp() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let mut connection = network.phone_at("alice", &format!("{}:40000", alice.address.ip()));
        connection.sent_by = alice.sent_by.clone();
        connection.protocol.set(TCP);
        connection.delivers(large(connection.request("MESSAGE", &bob.identity)), &bob);

        connection.sends(connection.request("MESSAGE", &bob.identity));
        bob.receives_nothing();
    });
}

#[test]
fn a_large_request_goes_by_udp_after_all_if_the_connection_brings_no_answer() {
    each_clean_network(|network| {
        for resets in [true, false] {
            let (alice, bob) = (network.register("alice"), network.register("bob"));
            bob.on_connection(Tcp::Accepts);
            alice.sends(large(alice.request("MESSAGE", &bob.identity)));
            let (first, sent_at) = (bob.receives("MESSAGE"), network.elapsed());
            if resets {
                bob.disconnects();
            }
            assert_eq!(bob.accepts("MESSAGE").get("Via"), first.get("Via").replace("TCP", "UDP"));
            assert_eq!(
                (network.elapsed() - sent_at).as_secs_f32().round(),
                if resets { 0.0 } else { 4.0 }
            );
            alice.receives(200);
        }
    });
}

#[test]
fn a_closed_connection_is_opened_again_if_the_ue_can_be_reached() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.phone("bob"));
        bob.protocol.set(TCP);
        bob.registers();
        bob.disconnects();
        alice.gets(alice.request("INVITE", &bob.identity), 480);

        bob.on_connection(Tcp::Accepts);
        alice.texts(&bob, &bob.identity);

        bob.sends(bob.request("MESSAGE", &alice.identity));
        let message = alice.receives("MESSAGE");
        bob.disconnects();
        alice.answers(&message, 200);
        bob.receives(200);
    });
}
