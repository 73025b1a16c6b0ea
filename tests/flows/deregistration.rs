//! The end of a registration and of its calls: TS 24.229 §5.4.1.4 to §5.4.1.6, §5.4.5.1.

use registrar::{ContactEvent, Order};

use crate::harness::*;

#[test]
fn the_network_releases_the_calls_then_tells_the_ue_and_the_p_cscf() {
    each_network(|network| {
        for (event, reason) in [
            (ContactEvent::Deactivated, "noresource"),
            (ContactEvent::Rejected, "rejected"),
            (ContactEvent::Unregistered, "noresource"),
        ] {
            let (alice, carol) = (network.register("alice"), network.register("carol"));
            carol.subscribes();
            alice.calls(&carol, &carol.identity);
            network.advance(5);
            assert!(network.deregister("carol", event));

            alice.accepts("BYE");
            carol.accepts("BYE");
            let notify = carol.accepts("NOTIFY");
            assert_eq!(
                reginfo(&notify)[0].1,
                format!("terminated: {} terminated {}", carol.contact(), event.as_str())
            );
            assert_eq!(notify.get("Subscription-State"), format!("terminated;reason={reason}"));
            alice.gets(alice.request("MESSAGE", &carol.identity), 480);
            network.advance(5);
            carol.sends(carol.request("MESSAGE", &alice.identity));
            carol.receives_nothing();
            assert!(!network.deregister("carol", event));
        }
    });
}

#[test]
fn each_bye_is_the_one_that_the_other_party_would_send() {
    each_network(|network| {
        for leaver in ["alice", "bob"] {
            let (alice, bob) = (network.register("alice"), network.register("bob"));
            let (caller, callee) = alice.calls(&bob, &bob.identity);
            alice
                .delivers(caller.request("UPDATE").plus("Contact", "<sip:moved@192.0.2.77>"), &bob);
            bob.delivers(callee.request("INFO").with("CSeq", "41 INFO"), &alice);
            network.deregister(leaver, ContactEvent::Rejected);

            for (party, genuine, cseq) in
                [(&alice, callee.request("BYE"), "42 BYE"), (&bob, caller.request("BYE"), "3 BYE")]
            {
                let bye = party.accepts("BYE");
                assert!(
                    ["From", "To", "Call-ID"].iter().all(|name| bye.get(name) == genuine.get(name))
                );
                assert_eq!(
                    (bye.get("CSeq"), bye.uri() == "sip:moved@192.0.2.77"),
                    (cseq, party.address == alice.address)
                );
            }
            let (stayer, dialog) = if leaver == "bob" { (&alice, caller) } else { (&bob, callee) };
            if leaver == "bob" {
                stayer.gets(dialog.request("INFO"), 481);
            }
            network.advance(5);
        }
    });
}

#[test]
fn a_call_that_is_still_ringing_is_cancelled() {
    each_network(|network| {
        for leaver in ["alice", "bob"] {
            let (alice, bob) = (network.register("alice"), network.register("bob"));
            alice.sends(alice.request("INVITE", &bob.identity));
            let offered = bob.receives("INVITE");
            bob.answers(&offered, 180);
            alice.receives(180);
            network.deregister(leaver, ContactEvent::Deactivated);

            assert!(bob.accepts("CANCEL").get("Reason").starts_with("SIP;cause=480"));
            bob.answers(&offered, 487);
            alice.receives(480);
        }
    });
}

#[test]
fn an_answer_that_crosses_the_release_is_hung_up_on() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let invite = alice.sends(alice.request("INVITE", &bob.identity));
        let offered = bob.receives("INVITE");
        network.deregister("bob", ContactEvent::Deactivated);
        bob.answers(&offered, 200);

        alice.sends(Dialog::of_caller(&invite, &alice.receives(200)).request("ACK"));
        bob.receives("ACK");
        alice.accepts("BYE");
        bob.accepts("BYE");
    });
}

#[test]
fn the_ues_own_de_registration_and_its_expiry_release_its_calls_and_no_others() {
    each_network(|network| {
        for expires in [3600, 100] {
            let (alice, leaving, staying) = (
                network.register("alice"),
                network.phone("bob").device(1, 0),
                network.phone("bob").device(2, 0),
            );
            leaving.authenticates(leaving.register(expires), 200);
            staying.registers();
            leaving.calls(&alice, &alice.identity);
            let (kept, _) = staying.calls(&alice, &alice.identity);
            if expires == 100 {
                network.advance(90);
            } else {
                let ok = leaving.authenticates(leaving.register(0), 200);
                assert_eq!(
                    ok.list("Contact")
                        .iter()
                        .map(|contact| contact.ends_with("expires=0"))
                        .collect::<Vec<_>>(),
                    [true, false]
                );
            }

            assert_eq!(leaving.accepts("BYE").get("Call-ID"), alice.accepts("BYE").get("Call-ID"));
            staying.delivers(kept.request("BYE"), &alice);
        }
    });
}

#[test]
fn a_call_that_has_ended_is_not_released_again() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let (_, callee) = alice.calls(&bob, &bob.identity);
        bob.delivers(callee.request("BYE"), &alice);
        for user in ["alice", "bob"] {
            network.deregister(user, ContactEvent::Rejected);
        }
        alice.receives_nothing();
    });
}

#[test]
fn a_ue_that_registers_again_at_once_is_not_undone_by_the_news_of_its_end() {
    for seed in 0..12 {
        Network::new(Topology::Split, Some(seed), &[]).run(|network| {
            let alice = network.register("alice");
            for _ in 0..4 {
                network.advance(5);
                network.deregister("alice", ContactEvent::Deactivated);
                alice.registers();
                network.advance(5);
                alice.texts(&alice, &alice.identity);
            }
            network.deregister("alice", ContactEvent::Deactivated);
            network.advance(5);
            assert!(network.registrations().iter().all(Vec::is_empty));
        });
    }
}

#[test]
fn re_authentication_shortens_the_registration_and_needs_a_new_challenge() {
    each_network(|network| {
        let carol = network.phone("carol");
        let request = carol.register(3600);
        let challenge = carol.gets(request.clone(), 401);
        carol.gets(carol.answering(&request, &challenge, 1), 200);
        carol.subscribes();

        assert!(network.order(Order::Reauthenticate(60), "carol"));
        let notify = carol.accepts("NOTIFY");
        assert_eq!(
            (reginfo(&notify)[0].1.clone(), attribute(&notify, "contact", "expires")),
            (format!("active: {} active shortened", carol.contact()), "60".into())
        );
        carol.authenticates(carol.answering(&request, &challenge, 2), 200);
        assert_eq!(attribute(&carol.accepts("NOTIFY"), "contact", "event"), "refreshed");

        network.order(Order::Reauthenticate(30), &carol.identity);
        carol.accepts("NOTIFY");
        assert_eq!(attribute(&carol.accepts("NOTIFY"), "contact", "event"), "expired");
    });
}

#[test]
fn a_protected_refresh_is_challenged_after_an_order_to_re_authenticate() {
    each_open_network(&[], |network| {
        let mut phone = network.phone_at(IMSI, "10.0.0.60:5060");
        phone.next_hop = S_CSCF.parse().unwrap();
        let protected = |request: Sip| {
            request.clone().with(
                "Authorization",
                format!("{}, integrity-protection=\"yes\"", request.get("Authorization")),
            )
        };
        phone.gets(protected(phone.register(0)), 500);

        let request = phone.register(600);
        phone.gets(protected(phone.answering(&request, &phone.gets(request.clone(), 401), 1)), 200);
        phone.gets(protected(phone.register(600)), 200);
        phone.gets(protected(phone.register(600).with("Contact", "<sip:192.0.2.99>")), 403);
        network.order(Order::Reauthenticate(60), IMSI);
        phone.gets(protected(phone.register(600)), 401);
    });
}

#[test]
fn neither_a_refused_bye_nor_a_second_invite_hides_a_call_from_its_release() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let (dialog, _) = alice.calls(&bob, &bob.identity);
        let bye = alice.sends(dialog.request("BYE"));
        bob.answers(&bob.receives("BYE"), 420);
        alice.receives(420);
        let twin = alice.request("INVITE", "sip:nobody@ims.example.org");
        alice.gets(twin.with("Call-ID", bye.get("Call-ID")).with("From", bye.get("From")), 482);

        network.deregister("alice", ContactEvent::Rejected);
        alice.accepts("BYE");
        bob.accepts("BYE");
    });
}
