//! What is refused when a node is behind, when a source is too fast, and when someone guesses.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::harness::*;

const PSAP: &str = "198.51.100.30:5060";

fn retry_after(response: &Sip) -> u32 {
    response.get("Retry-After").parse().unwrap()
}

/// Has every message wait so many milliseconds, until a request of `phone` is shed.
fn overload(network: &Network, phone: &Phone<'_>, milliseconds: u64) {
    network.falls_behind(milliseconds);
    let request = phone.sends(phone.request("MESSAGE", &phone.identity));
    (0..10).for_each(|_| network.falls_behind(milliseconds));
    assert_eq!(phone.outcome_of(&request).status(), Some(503));
}

#[test]
fn a_node_that_is_behind_sheds_new_work_and_serves_the_rest() {
    let e_cscf = format!("psap = [{{ uri = 'sip:{PSAP}' }}]");
    Edge { e_cscf: &e_cscf, ..Edge::default() }.run(|network| {
        let (alice, bob, carol) =
            (network.register("alice"), network.register("bob"), network.phone("carol"));
        let ((ours, _), psap) = (alice.calls(&bob, &bob.identity), network.peer(PSAP));
        let register = carol.register(600);
        let challenge = carol.gets(register.clone(), 401);

        overload(network, &alice, 200);
        let waits: BTreeSet<_> = (0..40)
            .map(|_| retry_after(&alice.gets(alice.request("INVITE", &bob.identity), 503)))
            .collect();
        assert!(waits.len() > 8 && waits.iter().all(|wait| (5..=30).contains(wait)), "{waits:?}");
        bob.gets(bob.register(600), 503);
        carol.gets(carol.answering(&register, &challenge, 1), 200);

        overload(network, &alice, 2000);
        let (help, _) = alice.calls(&psap, "tel:112");
        alice.delivers(help.request("BYE"), &psap);
        alice.delivers(ours.request("BYE"), &bob);
        let stranger = network.phone("hall");
        stranger.sends_raw(
            stranger
                .request("MESSAGE", &bob.identity)
                .pushed("Via", "SIP/2.0/UDP a;branch=z9hG4bK1")
                .to_bytes(),
        );
        stranger.receives_nothing();

        network.waited(0);
        alice.texts(&bob, &bob.identity);
        assert!(network.refusals("overloaded") >= 42);
    });
}

#[test]
fn new_requests_of_phones_wait_out_a_short_overload_in_their_order() {
    Network::new(Topology::OneNode, None, &[]).run(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        network.falls_behind(400);
        let text = || alice.sends(alice.request("MESSAGE", &bob.identity));
        let mut texts: Vec<_> = (0..100).map(|_| text()).collect();
        network.falls_behind(400);
        texts.push(text());
        network.pass(Duration::from_millis(5));
        assert_eq!(bob.has("MESSAGE"), None);

        network.waited(0);
        for text in &texts {
            assert_eq!(bob.accepts("MESSAGE").get("Call-ID"), text.get("Call-ID"));
        }
        assert!(texts.iter().all(|text| alice.outcome_of(text).status() == Some(200)));
        bob.receives_nothing();
    });
}

#[test]
fn what_is_under_way_or_for_an_emergency_passes_what_waits() {
    let e_cscf = format!("psap = [{{ uri = 'sip:{PSAP}' }}]");
    Edge { e_cscf: &e_cscf, ..Edge::default() }.run(|network| {
        let (alice, bob, carol) =
            (network.register("alice"), network.register("bob"), network.phone("carol"));
        let ((ours, _), psap) = (alice.calls(&bob, &bob.identity), network.peer(PSAP));
        let register = carol.register(600);
        let challenge = carol.gets(register.clone(), 401);

        network.falls_behind(100);
        let text = alice.sends(alice.request("MESSAGE", &bob.identity));
        let (info, help) =
            (alice.sends(ours.request("INFO")), alice.sends(alice.request("INVITE", "tel:112")));
        let answer = carol.sends(carol.answering(&register, &challenge, 1));
        network.falls_behind(100);
        assert_eq!(bob.has("MESSAGE"), None);
        bob.answers(&bob.has("INFO").unwrap(), 200);
        psap.answers(&psap.has("INVITE").unwrap(), 603);
        assert!(network.sent_to(carol.address).iter().any(|sent| sent.0.status() == Some(200)));

        network.waited(0);
        bob.accepts("MESSAGE");
        carol.outcome_of(&answer);
        [text, info, help].iter().for_each(|request| drop(alice.outcome_of(request)));
        alice.delivers(ours.request("BYE"), &bob);
    });
}

#[test]
fn an_invite_that_waits_has_its_100_and_can_be_cancelled() {
    Network::new(Topology::OneNode, None, &[]).run(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        network.falls_behind(400);
        let invite = alice.sends(alice.request("INVITE", &bob.identity));
        network.falls_behind(400);
        assert_eq!(network.sent_to(alice.address).pop().unwrap().0.status(), Some(100));
        alice.cancels(&invite);
        (0..2).for_each(|_| network.falls_behind(400));
        assert_eq!(alice.receives(200).method(), "CANCEL");
        alice.receives(487);
        bob.receives_nothing();
    });
}

#[test]
fn a_copy_of_a_request_that_has_waited_in_vain_is_refused_too() {
    Network::new(Topology::OneNode, None, &[]).run(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        network.falls_behind(200);
        let text = alice.sends(alice.request("MESSAGE", &bob.identity));
        (0..3).for_each(|_| network.falls_behind(200));
        assert_eq!(alice.outcome_of(&text).status(), Some(503));
        network.waited(0);
        alice.sends_raw(text.to_bytes());
        bob.receives_nothing();
        alice.texts(&bob, &bob.identity);
    });
}

#[test]
fn what_has_waited_two_seconds_is_served_if_the_node_is_not_late_enough_to_shed() {
    Network::new(Topology::OneNode, None, &[]).run(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        network.falls_behind(100);
        let text = alice.sends(alice.request("MESSAGE", &bob.identity));
        (0..3).for_each(|_| network.falls_behind(100));
        bob.answers(&bob.has("MESSAGE").unwrap(), 200);
        assert_eq!(alice.outcome_of(&text).status(), Some(200));
    });
}

#[test]
fn an_invite_that_has_had_its_100_is_answered_though_its_registration_ends_while_it_waits() {
    Network::new(Topology::OneNode, None, &[]).run(|network| {
        let (alice, bob) = (network.phone("alice"), network.register("bob"));
        alice.authenticates(alice.register(600), 200);
        network.advance(598);
        network.falls_behind(100);
        let invite = alice.sends(alice.request("INVITE", &bob.identity));
        (0..3).for_each(|_| network.falls_behind(100));
        assert_eq!(alice.outcome_of(&invite).status(), Some(408));
    });
}

#[test]
fn after_two_seconds_what_waits_is_shed_and_nothing_more_waits_until_the_overload_is_over() {
    Network::new(Topology::OneNode, None, &[]).run(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        // How many seconds pass until a new request has been answered.
        let patience = || {
            network.falls_behind(200);
            let before = network.sent_to(alice.address).len();
            let request = alice.sends(alice.request("MESSAGE", &bob.identity));
            let is_answered = |_: &u32| {
                network.falls_behind(200);
                network.sent_to(alice.address).len() > before
            };
            let seconds = (0..5).find(is_answered);
            assert_eq!(alice.outcome_of(&request).status(), Some(503));
            seconds
        };
        assert_eq!([patience(), patience()], [Some(2), Some(0)]);
        network.advance(2);
        assert_eq!(patience(), Some(2));
    });
}

#[test]
fn in_a_lasting_overload_what_comes_is_shed_at_once_while_others_wait() {
    Network::new(Topology::OneNode, None, &[]).run(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let text = || alice.sends(alice.request("MESSAGE", &bob.identity));
        network.falls_behind(100);
        let first: Vec<_> = (0..40).map(|_| text()).collect();
        (0..3).for_each(|_| network.falls_behind(100));
        // The last few of them are served, late as they are.
        assert_eq!(network.refusals("overloaded"), 32);
        (0..8).for_each(|_| drop(bob.answers(&bob.has("MESSAGE").unwrap(), 200)));

        // So many are kept in reserve, however long the first has waited.
        let waiting = text();
        network.falls_behind(100);
        (0..32).for_each(|_| drop(text()));
        let shed = text();
        let server = network.peer("10.0.0.30:5060");
        server.sends(alice.request("MESSAGE", &bob.identity));
        network.pass(Duration::from_millis(5));
        assert_eq!((network.refusals("overloaded"), bob.has("MESSAGE")), (34, None));
        server.receives(503);
        network.waited(0);
        (0..33).for_each(|_| drop(bob.accepts("MESSAGE")));
        let outcomes =
            [&first[0], &first[39], &waiting, &shed].map(|own| alice.outcome_of(own).status());
        assert_eq!(outcomes, [503, 200, 200, 503].map(Some));
        alice.forgets_all();
    });
}

#[test]
fn a_slow_queue_refuses_at_once_but_one_that_starts_after_a_stall_does_not() {
    for (stalls_first, status) in [(true, 200), (false, 503)] {
        Network::new(Topology::OneNode, None, &[]).run(|network| {
            let (alice, bob) = (network.register("alice"), network.register("bob"));
            let text = || alice.sends(alice.request("MESSAGE", &bob.identity));
            network.falls_behind(100);
            (0..100).for_each(|_| drop(text()));
            if stalls_first {
                network.falls_behind(100);
                network.catches_up_for_a_turn();
            } else {
                network.catches_up_for_a_turn();
                network.falls_behind(100);
            }
            let last = text();
            network.pass(Duration::from_millis(5));

            network.waited(0);
            (0..100 + u32::from(status == 200)).for_each(|_| drop(bob.accepts("MESSAGE")));
            assert_eq!(alice.outcome_of(&last).status(), Some(status));
            alice.forgets_all();
        });
    }
}

#[test]
fn what_waits_is_shed_but_for_a_reserve_once_it_fills_its_room() {
    Network::new(Topology::OneNode, None, &[]).run(|network| {
        let alice = network.register("alice");
        let filling = "x".repeat(60_000);
        let send = |count| {
            for _ in 0..count {
                let request = alice.request("MESSAGE", "tel:+1").plus("Subject", &filling);
                let via = format!("SIP/2.0/UDP a;branch=z9hG4bK{}", request.get("Call-ID"));
                alice.sends_raw(request.pushed("Via", &via).to_bytes());
            }
            for _ in 0..50 {
                network.waited(200);
                network.pass(Duration::from_millis(5));
            }
            network.refusals("overloaded")
        };
        network.falls_behind(200);
        assert_eq!([send(1000), send(100)], [0, 1100 - 32]);
        network.waited(0);
        network.advance(1);
        assert_eq!(network.refusals("overloaded"), 1100 - 32);
        alice.forgets_all();
    });
}

#[test]
fn the_ack_of_a_503_cancels_a_copy_of_the_invite_that_has_crossed_it() {
    Network::new(Topology::OneNode, None, &[]).run(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        overload(network, &alice, 200);
        let invite = alice.request("INVITE", &bob.identity);
        let invite = invite.pushed("Via", "SIP/2.0/UDP a;branch=z9hG4bK1;rport");
        alice.sends_raw(invite.to_bytes());
        let refusal = alice.receives(503);

        network.waited(0);
        alice.sends_raw(invite.to_bytes());
        let forwarded = bob.receives("INVITE");
        bob.answers(&forwarded, 180);
        network.advance(1);
        assert_eq!(bob.has("CANCEL"), None);
        alice.sends_raw(companion(&invite, "ACK").with("To", refusal.get("To")).to_bytes());
        bob.accepts("CANCEL");
        bob.answers(&forwarded, 487);
        alice.forgets_all();
        bob.forgets_all();
    });
}

/// One call makes a node with so little room a busy one.
const LITTLE_ROOM: &[(&str, &str)] = &[("TRANSACTION_MEBIBYTES", "1")];

#[test]
fn a_busy_node_repeats_the_answer_of_a_phone_until_timer_m() {
    Network::new(Topology::OneNode, None, LITTLE_ROOM).run(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let sent = alice.sends(alice.request("INVITE", &bob.identity));
        let invite = bob.receives("INVITE");
        bob.answers(&invite, 180);
        alice.receives(180);
        let answer = bob.answers(&invite, 200);
        let ok = alice.receives(200);
        let copies = || network.sent_to(alice.address).iter().filter(|sent| sent.0 == ok).count();
        network.advance(10);
        assert_eq!(copies(), 21);
        alice.sends_raw(sent.to_bytes());
        alice.cancels(&sent);
        assert_eq!(alice.receives(200).method(), "CANCEL");
        assert_eq!(bob.has("INVITE").or(bob.has("CANCEL")), None);

        network.advance(30);
        let until_timer_m = copies();
        bob.sends_raw(answer.to_bytes());
        network.advance(1);
        assert_eq!(copies(), until_timer_m);
    });
}

#[test]
fn a_second_dialog_passes_unless_the_node_is_busy_and_the_phone_has_rung_as_the_first() {
    for (settings, early, passes) in [
        (&[][..], &[(180, "a")][..], true),
        (LITTLE_ROOM, &[(180, "a")], false),
        (LITTLE_ROOM, &[], true),
        (LITTLE_ROOM, &[(100, "a")], true),
        (LITTLE_ROOM, &[(180, "b")], true),
        (LITTLE_ROOM, &[(180, "a"), (180, "b")], true),
    ] {
        Network::new(Topology::OneNode, None, settings).run(|network| {
            let (alice, bob) = (network.register("alice"), network.register("bob"));
            alice.sends(alice.request("INVITE", &bob.identity));
            let invite = bob.receives("INVITE");
            let early = early.iter().map(|&(status, tag)| (status, tag, status != 100));
            for (status, tag, passes) in early.chain([(200, "a", true), (200, "b", passes)]) {
                let to = format!("{};tag={tag}", invite.get("To"));
                let before = network.sent_to(alice.address).len();
                bob.sends_raw(bob.answer(&invite, status).with("To", &to).to_bytes());
                if passes {
                    assert_eq!(alice.receives(status).get("To"), to);
                } else {
                    network.advance(1);
                    assert_eq!(network.sent_to(alice.address).len(), before);
                }
            }
        });
    }
}

#[test]
fn a_pbx_may_fork_at_a_busy_node() {
    Network::new(Topology::OneNode, None, LITTLE_ROOM).run(|network| {
        let (alice, pbx) = (network.register("alice"), network.register("pbx"));
        alice.sends(alice.request("INVITE", "tel:+15557777"));
        let invite = pbx.receives("INVITE");
        for (status, tag) in [(180, "a"), (200, "a"), (200, "b")] {
            let to = format!("{};tag={tag}", invite.get("To"));
            pbx.sends_raw(pbx.answer(&invite, status).with("To", &to).to_bytes());
            assert_eq!(alice.receives(status).get("To"), to);
        }
    });
}

#[test]
fn a_node_that_is_short_of_room_lets_go_of_an_answered_invite_sooner() {
    Network::new(Topology::OneNode, None, LITTLE_ROOM).run(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let answer = || {
            let invite = alice.sends(alice.request("INVITE", &bob.identity));
            let answer = bob.answers(&bob.receives("INVITE"), 200);
            let dialog = Dialog::of_caller(&invite, &alice.outcome_of(&invite));
            alice.sends(dialog.request("ACK"));
            bob.receives("ACK");
            alice.delivers(dialog.request("BYE"), &bob);
            answer
        };
        let is_relayed = |answer: &Sip| {
            let before = network.sent_to(alice.address).len();
            bob.sends_raw(answer.to_bytes());
            network.advance(1);
            network.sent_to(alice.address).len() > before
        };
        let first = answer();
        // Together these would take more than all the room.
        let calls = (0..110).map(|count| {
            network.advance(u64::from(count % 4 == 0));
            answer()
        });
        let late: Vec<_> = calls.skip(108).collect();
        assert!(is_relayed(&first));
        for _ in 0..3 {
            assert!(is_relayed(&late[0]));
            network.advance(1);
        }
        assert!(!is_relayed(&late[1]));
    });
}

#[test]
fn a_pause_or_a_burst_is_no_overload() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        (0..5000).for_each(|_| network.waited(400));
        alice.texts(&bob, &bob.identity);
        for _ in 0..4 {
            network.advance(2);
            (0..60).for_each(|_| network.waited(400));
        }
        alice.texts(&bob, &bob.identity);
    });
}

#[test]
fn a_user_who_is_too_fast_can_still_hang_up_and_a_flood_from_their_address_costs_them_nothing() {
    each_open_network(&[("P_CSCF__RATE_LIMIT", "1")], |network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let (ours, _) = alice.calls(&bob, &bob.identity);
        let flood = network.phone_at("carol", &format!("{}:7000", bob.address.ip()));
        let statuses = (0..5).map(|_| flood.outcome_of(&flood.sends(flood.register(60))).status());
        assert_eq!(statuses.last(), Some(Some(503)));
        let statuses = (0..6)
            .map(|_| alice.outcome_of(&alice.sends(alice.request("OPTIONS", "tel:+1"))).status());
        assert_eq!(statuses.last(), Some(Some(503)));
        alice.delivers(ours.request("BYE"), &bob);
        bob.texts(&alice, &alice.identity);
    });
}

/// Sends `count` wrong answers at once.
fn guessed(guesser: &Phone<'_>, count: usize) -> Vec<Sip> {
    let answers: Vec<_> = (0..count)
        .map(|_| guesser.register(600))
        .map(|request| guesser.answering(&request, &guesser.gets(request.clone(), 401), 1))
        .collect();
    answers.into_iter().map(|answer| guesser.sends(answer)).collect()
}

/// The same, with their statuses.
fn guesses(guesser: &Phone<'_>, count: usize) -> Vec<u16> {
    guessed(guesser, count)
        .iter()
        .map(|answer| guesser.outcome_of(answer).status().unwrap())
        .collect()
}

#[test]
fn a_guesser_is_slowed_down_and_the_user_is_not_locked_out() {
    each_clean_network(|network| {
        let mut guesser = network.phone_at("alice", "192.0.2.66:5062");
        guesser.password = "guess".into();
        let judged = guesses(&guesser, 40).iter().filter(|&&status| status == 403).count();
        assert!((14..=15).contains(&judged), "{judged}");

        let start = network.elapsed();
        network.phone_at("alice", "192.0.2.67:5062").registers();
        assert_eq!((network.elapsed() - start).as_secs(), 0);
        for _ in 0..30 {
            assert_eq!(guesses(&guesser, 1), [403]);
        }
        assert!((20..=30).contains(&(network.elapsed() - start).as_secs()));

        // Behind the guesser's own NAT, while its queue is full.
        let waiting = guessed(&guesser, 10);
        let start = network.elapsed();
        network.phone_at("alice", "192.0.2.66:6000").registers();
        assert_eq!((network.elapsed() - start).as_millis() / 100, 0);
        assert_eq!(
            waiting.iter().filter(|own| guesser.outcome_of(own).status() == Some(503)).count(),
            6
        );
    });
}
