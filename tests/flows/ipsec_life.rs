//! The life of a UE's sets of security associations: TS 24.229 table 5.2.2-1, TS 33.203 §7.4.2a.

use proptest::prelude::*;
use registrar::{ContactEvent, Order};

use crate::harness::*;

const NUMBER: &str = "tel:+15550104";

/// Our client port and the UE's, for each set.
fn ports(network: &Network) -> Vec<(u16, u16)> {
    network.sets().iter().map(|set| (set.local.client_port, set.remote.client_port)).collect()
}

fn authenticates_again(network: &Network, handset: &Handset<'_>) -> (Sip, Sip) {
    assert!(network.order(Order::Reauthenticate(600), IMSI));
    handset.registers_for(3600)
}

#[test]
fn a_temporary_set_lasts_for_reg_await_auth() {
    each_network_with(IPSEC, |network| {
        let handset = network.handset();
        handset.gets(handset.register(60), 401);
        network.advance(235);
        assert_eq!(ports(network), [(5101, 6001)]);
        network.advance(7);
        assert_eq!(ports(network), []);
    });
}

#[test]
fn an_unchallenged_refresh_keeps_the_set_which_outlasts_the_registration_by_30_seconds() {
    each_open_network(IPSEC, |network| {
        let handset = network.handset();
        handset.registers_for(100);
        network.advance(90);
        assert_eq!(handset.gets(handset.register(100), 200).get("Security-Server"), "");
        network.advance(99);
        handset.texts(&handset, NUMBER);
        network.advance(29);
        assert_eq!(ports(network), [(5101, 6001)]);
        network.advance(4);
        assert_eq!(ports(network), []);
    });
}

#[test]
fn after_re_authentication_the_old_set_is_used_until_the_ue_uses_the_new() {
    each_open_network(IPSEC, |network| {
        let (handset, bob) = (network.handset(), network.register("bob"));
        handset.registers();
        let (dialog, theirs) = handset.calls(&bob, &bob.identity);
        for (old, new) in [(5101, 5102), (5102, 5103), (5103, 5101)] {
            let former = handset.client_port.get() - 1;
            let (challenge, ok) = authenticates_again(network, &handset);
            assert_eq!((handset.way_of(&challenge).1, handset.way_of(&ok).1), (old, new));

            handset.sends_from(Some(former));
            for _ in 0..2 {
                assert_eq!(handset.way_of(&bob.delivers(theirs.request("INFO"), &handset)).1, old);
                network.advance(100);
            }
            handset.sends_from(Some(former + 1));
            handset.delivers(dialog.request("INFO"), &bob);
            assert_eq!(handset.way_of(&bob.delivers(theirs.request("INFO"), &handset)).1, new);
            network.advance(30);
            assert_eq!(ports(network), [(old, former), (new, former + 1)]);
            network.advance(4);
            assert_eq!(ports(network), [(new, former + 1)]);
        }
    });
}

#[test]
fn the_new_set_is_taken_into_use_64_t1_before_the_old_expires() {
    each_open_network(IPSEC, |network| {
        let (handset, bob) = (network.handset(), network.register("bob"));
        handset.registers_for(200);
        authenticates_again(network, &handset);
        handset.sends_from(Some(6001));
        for (wait, port) in [(196, 5101), (4, 5102)] {
            network.advance(wait);
            assert_eq!(handset.way_of(&bob.texts(&handset, NUMBER)).1, port);
        }
    });
}

#[test]
fn a_re_authentication_that_begins_on_the_old_set_keeps_that_and_no_other() {
    for client_ports in ["[5101, 5102, 5103]", "[5101, 5102]"] {
        each_network_with(
            &[IPSEC, &[("P_CSCF__IPSEC__CLIENT_PORTS", client_ports)]].concat(),
            |network| {
                let handset = network.handset();
                handset.registers();
                authenticates_again(network, &handset);
                // The UE has missed the 200.
                handset.sends_from(Some(6001));
                handset.registers();
                assert_eq!(
                    ports(network).iter().map(|ports| ports.1).collect::<Vec<_>>(),
                    [6001, 6003]
                );
                authenticates_again(network, &handset);
                assert_eq!(
                    ports(network).iter().map(|ports| ports.1).collect::<Vec<_>>(),
                    [6003, 6004]
                );
            },
        );
    }
}

#[test]
fn a_ringing_call_outlasts_the_set_that_it_began_on() {
    each_network_with(IPSEC, |network| {
        let (handset, bob) = (network.handset(), network.register("bob"));
        handset.registers();
        let outgoing = handset.sends(handset.request("INVITE", &bob.identity));
        let incoming = bob.sends(bob.request("INVITE", NUMBER));
        let (at_bob, at_handset) = (bob.receives("INVITE"), handset.receives("INVITE"));
        bob.answers(&at_bob, 180);
        handset.answers(&at_handset, 180);
        handset.receives(180);
        bob.receives(180);
        authenticates_again(network, &handset);
        handset.texts(&bob, &bob.identity);
        network.advance(60);

        handset.cancels(&outgoing);
        bob.cancels(&incoming);
        for (callee, invite) in [(&bob, &at_bob), (&handset, &at_handset)] {
            callee.accepts("CANCEL");
            callee.answers(invite, 487);
        }
        for caller in [&bob, &handset] {
            caller.receives(200);
            caller.receives(487);
        }
    });
}

#[test]
fn a_failed_re_authentication_leaves_the_ue_on_its_set() {
    each_network_with(IPSEC, |network| {
        let handset = network.handset();
        handset.registers();
        network.order(Order::Reauthenticate(600), IMSI);
        let request = handset.register(3600);
        let challenge = handset.gets(request.clone(), 401);
        let on_old_set = Phone::answering(&handset, &request, &challenge, 1)
            .plus("Via", format!("SIP/2.0/UDP {};branch=z9hG4bKold", handset.sent_by));
        handset.sends_raw(on_old_set.to_bytes());
        handset.receives_nothing();
        handset.gets(handset.answering(&request, &challenge).with("Call-ID", "other"), 403);
        network.advance(6);
        assert_eq!(ports(network), [(5101, 6001)]);
        handset.sends_from(Some(6001));
        handset.texts(&handset, NUMBER);
    });
}

#[test]
fn an_initial_authentication_ends_the_former_sets() {
    each_network_with(IPSEC, |network| {
        let (handset, bob) = (network.handset(), network.register("bob"));
        handset.registers();
        handset.sends_from(None);
        handset.registers();
        assert_eq!(ports(network), [(5102, 6002)]);
        assert_eq!(handset.way_of(&bob.texts(&handset, NUMBER)).1, 5102);

        // At each new address it leaves a set behind, which makes way or runs out.
        let moved = [(); 5].map(|()| {
            let moved = network.handset();
            moved.registers();
            network.advance(3);
            moved
        });
        bob.texts(&moved[4], NUMBER);
        network.advance(36);
        assert_eq!(
            network.sets().iter().map(|set| set.remote.ip).collect::<Vec<_>>(),
            [moved[4].address.ip()]
        );
    });
}

#[test]
fn the_sets_outlast_a_de_registration_by_one_transaction_and_then_free_their_ports() {
    each_network_with(IPSEC, |network| {
        for is_by_ue in [true, false] {
            let handset = network.handset();
            handset.registers();
            handset.subscribes_with(handset.subscribe(NUMBER));
            if is_by_ue {
                let ok = handset.gets(handset.register(0).without("Security-Client"), 200);
                assert_eq!(handset.way_of(&ok).2, 6000);
            } else {
                network.deregister(IMSI, ContactEvent::Deactivated);
            }
            assert!(handset.accepts("NOTIFY").get("Subscription-State").starts_with("terminated"));
            network.advance(20);
            assert_eq!(ports(network).len(), 1);

            handset.sends_from(None);
            handset.client_port.set(6001);
            handset.registers();
            handset.gets(handset.register(0), 200);
            network.advance(35);
            assert_eq!(ports(network), []);
        }
    });
}

#[test]
fn strangers_neither_disturb_a_working_set_nor_shut_the_user_out_nor_pile_sets_up() {
    each_network_with(IPSEC, |network| {
        let (handset, bob) = (network.handset(), network.register("bob"));
        handset.registers();
        let working = network.sets()[0].local;
        for (user, port, status) in
            [(IMSI, 6001, 400), (OTHER_IMSI, 6001, 400), (IMSI, 6007, 401), (IMSI, 6008, 401)]
        {
            let spoofer = Handset::new(
                network.phone_at(user, &format!("{}:7777", handset.address.ip())),
                6000,
            );
            handset.listens_on(6000);
            spoofer.client_port.set(port);
            spoofer.gets(spoofer.register(60), status);
            network.advance(1);
        }
        for _ in 0..6 {
            let stranger = network.handset();
            stranger.gets(stranger.register(60), 401);
            assert_eq!((network.sets().len(), network.sets()[0].local), (3, working));
        }
        bob.texts(&handset, NUMBER);
        handset.gets(handset.register(3600), 200);
        authenticates_again(network, &handset);
        network.handset().registers();
    });
}

/// Someone without a key, who sends from the address of `handset` and offers its server port.
fn spoofer<'a>(network: &'a Network, handset: &Handset<'_>, user: &str, port: u16) -> Handset<'a> {
    let address = format!("{}:1{port}", handset.address.ip());
    let spoofer = Handset::new(network.phone_at(user, &address), handset.server_port);
    handset.listens_on(handset.server_port);
    spoofer.client_port.set(port);
    spoofer
}

#[test]
fn strangers_at_the_ues_own_address_cannot_spoil_its_re_authentication() {
    each_network_with(IPSEC, |network| {
        let handset = network.handset();
        handset.registers();
        // They take the UE's next client port, and both of ours that are free.
        for (user, port) in [(OTHER_IMSI, 6002), (IMSI, 7001)] {
            let spoofer = spoofer(network, &handset, user, port);
            spoofer.gets(spoofer.register(60), 401);
        }
        network.order(Order::Reauthenticate(600), IMSI);
        let request = handset.register(3600);
        let challenge = handset.gets(request.clone(), 401);

        let spoofer = spoofer(network, &handset, IMSI, 7002);
        assert_eq!(spoofer.gets(spoofer.register(60), 500).get("Retry-After"), "32");
        handset.gets(handset.answering(&request, &challenge), 200);
    });
}

#[test]
fn a_ue_that_abandons_a_re_authentication_may_start_anew_after_one_transaction() {
    each_network_with(IPSEC, |network| {
        let handset = network.handset();
        handset.registers();
        network.order(Order::Reauthenticate(600), IMSI);
        handset.gets(handset.register(3600), 401);
        network.advance(33);
        handset.sends_from(None);
        handset.registers();
    });
}

#[test]
fn a_strangers_attempts_displace_each_other_and_make_way_for_a_re_authentication() {
    each_network_with(IPSEC, |network| {
        let attempts = |ip| {
            for reg_id in 1..=4 {
                let phone = network.phone_at(IMSI, &format!("{ip}:777{reg_id}"));
                let stranger = Handset::new(phone.device(1, reg_id), 7000 + 10 * reg_id as u16);
                network.advance(1);
                stranger.gets(stranger.register(60), 401);
            }
        };
        let handset = network.handset();
        let request = handset.register(3600);
        let challenge = handset.gets(request.clone(), 401);
        attempts("198.51.100.1");
        handset.gets(handset.answering(&request, &challenge), 200);

        handset.client_port.set(6002);
        authenticates_again(network, &handset);
        assert_eq!(network.sets().len(), 3);
    });
}

#[test]
fn a_de_registration_is_not_challenged_even_after_an_order_to_authenticate() {
    each_network_with(IPSEC, |network| {
        let handset = network.handset();
        handset.registers();
        network.order(Order::Reauthenticate(600), IMSI);
        handset.gets(handset.register(0).without("Security-Client"), 200);
        assert!(network.registrations().iter().all(Vec::is_empty));
    });
}

#[test]
fn a_seventh_association_in_each_direction_is_refused() {
    each_network_with(IPSEC, |network| {
        let flow = |reg_id| Handset::new(network.phone(IMSI).device(1, reg_id), 6000);
        let _flows = [1, 2, 3].map(|reg_id| {
            let handset = flow(reg_id);
            handset.registers();
            handset
        });
        let fourth = flow(4);
        fourth.gets(fourth.register(60), 403);
    });
}

#[test]
fn after_a_restart_the_ue_is_reached_and_can_register_anew() {
    each_network_with(IPSEC, |network| {
        let (handset, bob) = (network.handset(), network.register("bob"));
        handset.registers();
        network.advance(5);
        network.restart_with(SUBSCRIBERS);
        bob.texts(&handset, NUMBER);
        handset.sends_from(None);
        handset.registers();
        bob.texts(&handset, NUMBER);
    });
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn whatever_happens_a_registered_ue_is_reached_and_has_at_most_three_sets(steps in prop::collection::vec((0..7, 0..50_u64), 1..14)) {
        Network::new(Topology::OneNode, None, IPSEC).run(|network| {
            let (handset, bob) = (network.handset(), network.register("bob"));
            handset.registers();
            for &(step, wait) in &steps {
                match step {
                    0 => drop(authenticates_again(network, &handset)),
                    1 => drop(handset.gets(handset.register(3600), 200)),
                    2 | 3 => {
                        if step == 3 {
                            handset.gets(handset.register(0), 200);
                        }
                        handset.sends_from(None);
                        handset.registers();
                    }
                    4 | 5 => {
                        let ip = if step == 4 { handset.address.ip() } else { [198, 51, 100, wait as u8].into() };
                        let stranger = Handset::new(network.phone_at(IMSI, &format!("{ip}:7777")), 7000);
                        stranger.outcome_of(&stranger.sends(stranger.register(60)));
                    }
                    _ => drop(bob.texts(&handset, NUMBER)),
                }
                network.advance(wait);
                assert!(network.sets().iter().filter(|set| set.remote.ip == handset.address.ip()).count() <= 3 && network.sets().len() <= 3);
            }
            bob.texts(&handset, NUMBER);
        });
    }
}
