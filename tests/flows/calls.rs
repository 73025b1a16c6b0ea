//! Calls and messages between registered users.

use crate::harness::*;

#[test]
fn a_call_rings_is_answered_and_carries_requests_both_ways() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));

        let invite = alice
            .sends(Sip { body: b"offer\0\xff".to_vec(), ..alice.request("INVITE", &bob.identity) });
        let offered = bob.receives("INVITE");
        assert_eq!((offered.uri(), &offered.body), (bob.contact().as_str(), &invite.body));
        bob.answers(&offered, 180);
        alice.receives(180);
        let answer = bob.answers(&offered, 200);
        let ok = alice.receives(200);
        assert_eq!(ok.list("Via").len(), 1);

        let (caller, callee) =
            (Dialog::of_caller(&invite, &ok), Dialog::of_callee(&offered, &answer));
        alice.sends(caller.request("ACK"));
        bob.receives("ACK");
        bob.delivers(callee.request("INVITE"), &alice);
        bob.sends(callee.request("ACK"));
        alice.receives("ACK");
        alice.delivers(caller.request("UPDATE"), &bob);
        network.advance(1700);
        bob.delivers(callee.request("BYE"), &alice);
    });
}

#[test]
fn many_calls_come_through_a_network_that_mistreats_datagrams() {
    for topology in [Topology::OneNode, Topology::Split] {
        for seed in 10..20 {
            Network::new(topology, Some(seed), &[]).run(|network| {
                let (alice, sim) = (network.register("alice"), network.register(IMSI));
                for _ in 0..5 {
                    let (caller, _) = alice.calls(&sim, "tel:+15550104");
                    alice.delivers(caller.request("BYE"), &sim);
                }
                alice.receives_nothing();
                sim.receives_nothing();
                assert!(network.fault_count() >= 10);
            });
        }
    }
}

#[test]
fn a_user_is_reached_by_each_identity() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        for (dialled, called) in [
            ("sip:bob@IMS.example.org:5060;transport=udp", None),
            ("sip:+15550102@ims.example.org", None),
            ("tel:+1-555-0102", None),
            ("sip:+1555(0102)@ims.example.org;user=phone", Some("tel:+15550102")),
        ] {
            assert_eq!(
                uri_of(alice.texts(&bob, dialled).get("P-Called-Party-ID")),
                called.unwrap_or(dialled)
            );
        }
    });
}

#[test]
fn an_unknown_user_gets_404_and_an_unregistered_one_480() {
    each_network(|network| {
        let alice = network.register("alice");
        for method in ["INVITE", "MESSAGE"] {
            for unknown in [
                "sip:nobody@ims.example.org",
                "tel:+19990000",
                "urn:service:counseling",
                "sip:a@nowhere.example",
            ] {
                alice.gets(alice.request(method, unknown), 404);
            }
            for unregistered in ["sip:bob@ims.example.org", "tel:+15550102"] {
                assert!(
                    alice
                        .gets(alice.request(method, unregistered), 480)
                        .get("Warning")
                        .contains("not registered")
                );
            }
        }
    });
}

#[test]
fn a_failure_reaches_the_caller_and_is_acknowledged_hop_by_hop() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        for (given, passed) in [(486, 486), (302, 302), (603, 603), (503, 500)] {
            alice.sends(alice.request("INVITE", &bob.identity));
            bob.answers(&bob.receives("INVITE"), given);
            alice.receives(passed);
        }
        network.advance(40);
        let count = |phone: &Phone<'_>, start| {
            network
                .sent_to(phone.address)
                .iter()
                .filter(|sent| sent.0.start.starts_with(start))
                .count()
        };
        assert_eq!(
            (count(&bob, "ACK"), count(&alice, "SIP/2.0 100"), count(&alice, "SIP/2.0 486")),
            (4, 4, 1)
        );
    });
}

#[test]
fn a_cancel_waits_for_a_provisional_response() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let invite = alice.sends(alice.request("INVITE", &bob.identity));
        let offered = bob.receives("INVITE");
        alice.cancels(&invite);
        assert_eq!(alice.receives(200).method(), "CANCEL");
        bob.receives_nothing();

        bob.answers(&offered, 180);
        alice.receives(180);
        let cancel = bob.receives("CANCEL");
        assert_eq!((cancel.uri(), cancel.list("Via")), (offered.uri(), vec![offered.get("Via")]));
        bob.answers(&cancel, 200);
        bob.answers(&offered, 487);
        alice.receives(487);
    });
}

#[test]
fn an_answer_that_crosses_the_cancel_still_reaches_the_caller() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let invite = alice.sends(alice.request("INVITE", &bob.identity));
        let offered = bob.receives("INVITE");
        bob.answers(&offered, 180);
        alice.receives(180);
        alice.cancels(&invite);
        alice.receives(200);
        bob.answers(&bob.receives("CANCEL"), 200);

        bob.answers(&offered, 200);
        alice.sends(Dialog::of_caller(&invite, &alice.receives(200)).request("ACK"));
        bob.receives("ACK");
    });
}

#[test]
fn a_silent_callee_gets_the_copies_of_timer_a_and_the_caller_408() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        alice.gets(alice.request("INVITE", &bob.identity), 408);
        bob.receives("INVITE");

        let times: Vec<_> = network
            .sent_to(bob.address)
            .iter()
            .filter(|sent| sent.0.method() == "INVITE")
            .map(|sent| sent.2)
            .collect();
        let tenths: Vec<_> = times.iter().map(|time| (time - times[0]) / 100).collect();
        assert_eq!(tenths, [0, 5, 15, 35, 75, 155, 315]);
    });
}

#[test]
fn timer_c_ends_a_call_that_rings_for_three_minutes_without_news() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        alice.sends(alice.request("INVITE", &bob.identity));
        let offered = bob.receives("INVITE");
        for status in [180, 183] {
            bob.answers(&offered, status);
            alice.receives(status);
            network.advance(174);
            bob.receives_nothing();
        }

        bob.answers(&bob.receives("CANCEL"), 200);
        bob.answers(&offered, 487);
        alice.receives(408);
    });
}

#[test]
fn a_repeated_200_passes_until_the_ack_comes() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let invite = alice.sends(alice.request("INVITE", &bob.identity));
        bob.answers(&bob.receives("INVITE"), 200);
        let ok = alice.receives(200);
        network.advance(10);
        assert_eq!(network.sent_to(alice.address).iter().filter(|sent| sent.0 == ok).count(), 21);
        alice.sends(Dialog::of_caller(&invite, &ok).request("ACK"));
        bob.receives("ACK");
    });
}

#[test]
fn a_copy_that_cannot_be_sent_ends_a_request_that_nobody_has_answered() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        alice.sends(alice.request("MESSAGE", &bob.identity));
        bob.receives("MESSAGE");
        network.lose_route_to(bob.address);
        network.advance(1);
        let is_refusal = |sip: &Sip| sip.status() == Some(480);
        assert!(network.sent_to(alice.address).iter().any(|sent| is_refusal(&sent.0)));
        alice.receives(480);
    });
}

#[test]
fn a_notify_that_overtakes_the_200_sets_up_the_route() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        alice.sends(alice.request("SUBSCRIBE", &bob.identity).plus("Event", "dialog"));
        let subscribe = bob.receives("SUBSCRIBE");
        let notifier = Dialog::of_callee(&subscribe, &bob.answer(&subscribe, 200));

        let notify = bob.delivers(
            notifier.request("NOTIFY").plus("Contact", format!("<{}>", bob.contact())),
            &alice,
        );
        bob.answers(&subscribe, 200);
        alice.receives(200);
        alice.delivers(Dialog::of_callee(&notify, &notify).request("SUBSCRIBE"), &bob);
    });
}

#[test]
fn a_call_to_another_domain_is_screened_and_can_be_ended_from_there() {
    each_network(|network| {
        let (alice, mut far) = (network.register("alice"), network.peer("198.51.100.9:5060"));
        network.name("other.example", &["198.51.100.8:5060", "198.51.100.9:5060"]);
        let invite =
            alice.sends(alice.request("INVITE", "sip:zoe@other.example").plus("Privacy", "id"));
        let offered = far.receives("INVITE");
        assert_eq!(
            (offered.get("P-Charging-Vector"), offered.get("P-Asserted-Identity")),
            ("", "")
        );

        let answer =
            far.sends(far.answer(&offered, 200).plus("P-Asserted-Identity", "<tel:+15550102>"));
        let ok = alice.receives(200);
        assert_eq!(ok.get("P-Asserted-Identity"), "");
        alice.sends(Dialog::of_caller(&invite, &ok).request("ACK"));
        far.receives("ACK");

        let mut dialog = Dialog::of_callee(&offered, &answer);
        far.next_hop =
            if network.topology == Topology::Split { S_CSCF } else { P_CSCF }.parse().unwrap();
        far.gets(dialog.request("BYE").with("Call-ID", "another"), 403);
        far.delivers(dialog.request("BYE"), &alice);
        dialog.route[1] = "<sip:198.51.100.7;lr>".into();
        far.gets(dialog.request("BYE"), 403);

        for hidden in ["127.0.0.1:6379", "169.254.7.7"] {
            alice.gets(alice.request("MESSAGE", &format!("sip:{hidden};transport=tcp")), 403);
        }
    });
}

#[test]
fn a_copy_of_a_finished_request_gets_its_response_again_until_timer_j() {
    Network::new(Topology::OneNode, None, &[]).run(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let text = alice.sends(alice.request("MESSAGE", &bob.identity));
        bob.accepts("MESSAGE");
        let ok = alice.outcome_of(&text);
        let count = |peer: &Phone<'_>| network.sent_to(peer.address).len();
        let before = [count(&alice), count(&bob)];
        network.advance(29);
        alice.sends_raw(text.to_bytes());
        network.advance(4);
        assert_eq!([count(&alice), count(&bob)], [before[0] + 1, before[1]]);
        assert_eq!(network.sent_to(alice.address).pop().unwrap().0, ok);

        alice.sends_raw(text.to_bytes());
        bob.accepts("MESSAGE");
        network.advance(1);
        alice.forgets_all();
    });
}
