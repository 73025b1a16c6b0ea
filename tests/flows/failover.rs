//! The next entry point, and the next S-CSCF: TS 24.229 §5.2.2.1, §5.3.1.

use crate::harness::*;

const FIRST: &str = "10.0.0.71:5060";
const SECOND: &str = "10.0.0.72:5060";

/// Fails one REGISTER with `status`, or by silence.
fn fails(node: &Peer<'_>, status: Option<u16>) -> Sip {
    let request = node.receives("REGISTER");
    status.map(|status| node.answers(&request, status));
    request
}

#[test]
fn the_p_cscf_tries_the_next_entry_point_after_silence_3xx_or_480() {
    for home in ["sip:10.0.0.71:5060, sip:10.0.0.2:5060", "sip:entry.example"] {
        each_open_network(&[("P_CSCF__HOME", home)], |network| {
            let (alice, first) = (network.phone("alice"), network.peer(FIRST));
            network.name("entry.example", &[FIRST, I_CSCF]);
            for status in [None, Some(302), Some(480), Some(503)] {
                let request = alice.sends(alice.register(60));
                fails(&first, status);
                assert_eq!(alice.outcome_of(&request).status(), Some(401));
            }
            alice.sends(alice.register(60));
            fails(&first, Some(403));
            alice.receives(403);
        });
    }
}

#[test]
fn with_no_entry_point_left_the_ue_gets_504_before_its_timer_f() {
    each_open_network(
        &[("P_CSCF__HOME", "sip:10.0.0.71, sip:nowhere.example, sip:10.0.0.72")],
        |network| {
            let (alice, first, second) =
                (network.phone("alice"), network.peer(FIRST), network.peer(SECOND));
            for status in [None, Some(305), Some(480)] {
                let start = network.elapsed();
                alice.sends(alice.register(60));
                let (one, two) = (fails(&first, status), fails(&second, status));
                assert_eq!(one.clone().without("Via"), two.without("Via"));
                alice.receives(504);
                assert!((network.elapsed() - start).as_secs() < 32);
            }
        },
    );
}

#[test]
fn a_visited_p_cscf_goes_by_its_exits_and_past_them_only_if_it_may() {
    for (is_optional, last) in [("false", 504), ("true", 401)] {
        let settings = [
            ("P_CSCF__EXIT", "sip:10.0.0.71, sip:10.0.0.72"),
            ("P_CSCF__EXIT_IS_OPTIONAL", is_optional),
            ("P_CSCF__NETWORK", "visited.example"),
        ];
        each_open_network(&settings, |network| {
            let (alice, first, second) =
                (network.phone("alice"), network.peer(FIRST), network.peer(SECOND));
            alice.sends(alice.register(60));
            let request = fails(&first, None);
            assert_eq!(
                (
                    request.get("P-Visited-Network-ID"),
                    param(request.get("P-Charging-Vector"), "orig-ioi")
                ),
                ("visited.example", Some("visited.example"))
            );
            fails(&second, Some(480));
            alice.receives(last);
        });
    }
}

#[test]
fn a_p_cscf_that_sheds_registrations_answers_305_and_lets_ues_leave() {
    each_network_with(&[("P_CSCF__SHED_REGISTRATIONS", "true")], |network| {
        let alice = network.phone("alice");
        alice.gets(alice.register(60), 305);
        alice.gets(alice.register(0), 401);
    });
}

#[test]
fn the_i_cscf_chooses_by_mandatory_and_then_by_optional_capabilities() {
    let candidates = "[{ uri = 'sip:10.0.0.3', capabilities = [2, 3] }, { uri = 'sip:10.0.0.71', capabilities = [1, 2] }, \
                       { uri = 'sip:user@10.0.0.72', capabilities = [1, 2, 3] }]";
    each_open_network(&[("I_CSCF__S_CSCFS", candidates)], |network| {
        let (picky, good, best) =
            (network.phone("picky"), network.peer(FIRST), network.peer(SECOND));
        picky.sends(picky.register(60));
        assert_eq!(fails(&best, Some(480)).uri(), "sip:user@10.0.0.72");
        assert_eq!(fails(&good, Some(302)).uri(), "sip:10.0.0.71;scscf-reselection");
        picky.receives(600);
        network.register("alice");
    });
    each_network(|network| {
        let picky = network.phone("picky");
        picky.gets(picky.register(60), 600);
    });
}

#[test]
fn the_s_cscf_that_took_over_gets_the_answer_and_the_calls() {
    for candidates in
        ["[{ uri = 'sip:10.0.0.71' }, { uri = 'sip:10.0.0.3' }]", "[{ uri = 'sip:pool.example' }]"]
    {
        each_open_network(&[("I_CSCF__S_CSCFS", candidates)], |network| {
            let (alice, dead) = (network.phone("alice"), network.peer(FIRST));
            network.name("pool.example", &[FIRST, S_CSCF]);
            alice.registers();
            fails(&dead, None);
            alice.texts(&alice, &alice.identity);

            network.advance(5);
            network.restart_with(SUBSCRIBERS);
            alice.texts(&alice, &alice.identity);
            dead.forgets(&["MESSAGE"]);
        });
    }
}

#[test]
fn a_register_that_builds_on_an_authentication_is_not_given_to_another_s_cscf() {
    each_open_network(
        &[("I_CSCF__S_CSCFS", "[{ uri = 'sip:10.0.0.71' }, { uri = 'sip:10.0.0.3' }]")],
        |network| {
            let (sim, first) = (network.phone(IMSI), network.peer(FIRST));
            let request = sim.sends(sim.register(60));
            let offer = format!(
                r#"Digest realm="{DOMAIN}", nonce="{}", algorithm=AKAv1-MD5"#,
                "A".repeat(44)
            );
            first.sends(
                first.answer(&first.receives("REGISTER"), 401).plus("WWW-Authenticate", offer),
            );
            sim.gets(sim.answering(&request, &sim.receives(401), 1), 504);
            fails(&first, None);

            sim.registers();
            fails(&first, None);
        },
    );
}

#[test]
fn a_slow_node_is_not_taken_for_a_dead_one() {
    each_open_network(&[("S_CSCF__HOME", "sip:10.0.0.2, sip:10.0.0.71")], |network| {
        let (alice, bob, spare) =
            (network.register("alice"), network.register("bob"), network.peer(FIRST));
        alice.sends(alice.request("MESSAGE", &bob.identity));
        let message = bob.receives("MESSAGE");
        spare.receives_nothing();
        if network.topology == Topology::Split {
            spare.receives_nothing();
        }
        bob.answers(&message, 200);
        alice.receives(200);
    });
}

#[test]
fn a_restarted_i_cscf_still_knows_each_users_s_cscf() {
    let candidates = "[{ uri = 'sip:10.0.0.71' }, { uri = 'sip:10.0.0.3' }]";
    each_open_network(&[("I_CSCF__S_CSCFS", candidates)], |network| {
        let (alice, first) = (network.phone("alice"), network.peer(FIRST));
        alice.registers();
        fails(&first, None);
        network.advance(5);
        network.restart_with(SUBSCRIBERS);
        alice.authenticates(alice.register(0), 200);
    });
}

#[test]
fn a_long_list_of_silent_entry_points_still_ends_before_timer_f() {
    let home = "sip:10.0.0.71, sip:10.0.0.72, sip:10.0.0.73, sip:10.0.0.74, sip:10.0.0.75";
    only("p-cscf", &[("P_CSCF__HOME", home)], |network| {
        let alice = network.phone("alice");
        alice.gets(alice.register(60), 504);
        assert!(network.elapsed().as_secs() < 32);
    });
}
