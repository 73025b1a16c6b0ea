//! TS 24.229 §5.1.1.2 and §5.1.1.4: what follows a REGISTER that fails.

use std::time::Duration;

use ue::{Event, Settings};

use crate::network::{Network, Sent, address, told};
use crate::script::*;

const OTHER: &str = "192.0.2.2:5060";

fn with_two_p_cscfs() -> Settings {
    changed(handset(), |own| own.proxies.push(address(OTHER)))
}

#[track_caller]
fn assert_is_initial(register: &Sent, p_cscf: &str) {
    assert_eq!((register.flow.local.port(), register.flow.remote), (5062, address(p_cscf)));
    assert!(
        register.get("Authorization").contains("nonce=\"\"")
            && register.get("Security-Verify").is_empty()
    );
}

#[test]
fn a_305_leads_to_another_p_cscf_and_not_to_its_contact() {
    let mut network = Network::new(with_two_p_cscfs());
    let first = network.registers();
    network.replies(&first, first.answer_as(305, "p").plus("Contact", "<sip:203.0.113.9>"));
    assert_is_initial(&network.gets("REGISTER"), OTHER);

    let mut network = Network::registered(with_two_p_cscfs());
    network.is_in_call();
    let refresh = network.gets_after(3000.0, "REGISTER");
    network.replies(&refresh, refresh.answer_as(305, "p"));
    told!(network, Event::Ended(_, Err(_)));
    assert_is_initial(&network.gets_after(1.0, "REGISTER"), OTHER);
}

#[test]
fn only_a_failure_that_can_pass_is_tried_again() {
    for status in [408, 500, 504, 600, 403, 404] {
        let mut network = Network::new(handset());
        let first = network.registers();
        network.replies(&first, first.answer_as(status, "s"));
        if status / 100 == 4 && status != 408 {
            assert_eq!(network.failure().status().unwrap().as_u16(), status);
            network.waits(4000.0);
            network.gets_nothing();
        } else {
            assert_is_initial(&network.gets_after(10.0, "REGISTER"), P_CSCF);
        }
    }
}

#[test]
fn timer_f_leads_to_the_next_p_cscf_and_then_to_discovery() {
    let mut network = Network::new(with_two_p_cscfs());
    network.registers();
    assert_is_initial(&network.gets_after(32.0, "REGISTER"), OTHER);
    assert_eq!(network.copies.len(), 10);
    network.waits(31.9);
    assert!(matches!(network.take_events()[..], [Event::Setback(_)]));

    network.user(|ue, now| ue.set_proxies(vec![address("192.0.2.3:5060")], now));
    assert_is_initial(&network.gets_after(0.1, "REGISTER"), "192.0.2.3:5060");
    network.waits(32.0);
    told!(network, Event::ProxiesExhausted);
    told!(network, Event::NotRegistered { failure, retry_in: Some(_), .. } if failure.cause.contains("no answer to REGISTER from 192.0.2.3"));
}

#[test]
fn after_five_failures_it_keeps_away_for_retry_after_or_30_or_5_minutes() {
    for (follows_refresh, retry_after, pause) in
        [(false, None, 300), (true, None, 1800), (true, Some("7200 (maintenance)"), 7200)]
    {
        let mut network =
            if follows_refresh { Network::registered(handset()) } else { Network::new(handset()) };
        let mut register = network.registers();
        if follows_refresh {
            network.replies(&register, register.answer_as(500, "s"));
            register = network.gets_after(1.0, "REGISTER");
        }
        for _ in 0..4 {
            network.replies(&register, register.answer_as(504, "p"));
            register = network.gets_after(10.0, "REGISTER");
        }
        network.take_events();
        let fifth = retry_after
            .iter()
            .fold(register.answer_as(504, "p"), |own, value| own.plus("Retry-After", value));
        network.replies(&register, fifth);
        assert_eq!(
            told!(network, Event::NotRegistered { retry_in, .. } => retry_in),
            Some(Duration::from_secs(pause))
        );

        // Not even the user can cut the pause short, but a UE that is switched on anew has none.
        network.user(|ue, now| ue.register(ue.settings().identities.public.clone(), now));
        network.gets_after(pause as f64, "REGISTER");
        Network::new(network.ue.settings().clone()).registers();
    }
}

#[test]
fn a_refresh_that_gets_403_408_500_or_504_becomes_an_initial_registration() {
    for status in [403, 408, 500, 504] {
        let mut network = Network::registered(handset());
        let (call, _) = network.is_in_call();
        let refresh = network.gets_after(3000.0, "REGISTER");
        network.replies(&refresh, refresh.answer_as(status, "s"));
        let initial = network.gets_after(1.0, "REGISTER");
        assert_is_initial(&initial, P_CSCF);
        assert_ne!(initial.get("Call-ID"), refresh.get("Call-ID"));

        let answer = network.authenticates(&initial, 3600);
        network.user(|ue, now| ue.hang_up(call, now));
        assert_eq!(network.gets("BYE").flow.local, answer.flow.local);
    }
}

#[test]
fn any_other_failure_of_a_refresh_leaves_the_registration_for_its_time() {
    let mut network = Network::registered(handset());
    let mut refresh = network.gets_after(3000.0, "REGISTER");
    network.replies(&refresh, refresh.answer_as(480, "i"));
    refresh = network.gets_after(300.0, "REGISTER");
    network.replies(&refresh, refresh.answer_as(503, "p").plus("Retry-After", 400));
    network.waits(299.0);
    network.asks(request("OPTIONS"), "200");
    assert_is_initial(&network.gets_after(101.0, "REGISTER"), P_CSCF);
}

#[test]
fn timer_f_on_a_refresh_silently_drops_every_dialog_and_set() {
    let mut network = Network::registered(with_two_p_cscfs());
    network.is_in_call();
    network.gets_after(3000.0, "REGISTER");
    network.waits(20.0);
    network.user(|ue, now| ue.message(&"bob".into(), "hello", now)).unwrap();
    network.gets("MESSAGE");

    assert_is_initial(&network.gets_after(12.0, "REGISTER"), OTHER);
    told!(network, Event::Ended(_, Err(_)));
    told!(network, Event::Sent(_, Err(_)));
    network.copies.clear();
    network.waits(20.0);
    assert!(
        network.sets.is_empty()
            && network.copies.iter().all(|(_, copy)| copy.method() == "REGISTER")
    );
}

#[test]
fn at_a_new_address_the_sets_go_and_the_registration_starts_unprotected() {
    let mut network = Network::registered(handset());
    network.waits(5.0);
    network.user(|ue, now| ue.set_address(address("192.0.2.8:5062"), now));
    let initial = network.gets("REGISTER");
    assert_is_initial(&initial, P_CSCF);
    assert!(contact(&initial).ends_with("192.0.2.8:5062") && network.sets.is_empty());
}

#[test]
fn an_additional_identity_that_meets_silence_is_given_up_and_the_first_returns() {
    let mut network = Network::registered(handset());
    let other = ims_types::PublicUserIdentity::parse("sip:work@home.example").unwrap();
    network.user(|ue, now| ue.register(other, now));
    network.gets("REGISTER");
    let initial = network.gets_after(42.0, "REGISTER");
    assert!(network.failure().cause.contains("no answer"));
    network.authenticates(&initial, 3600);
    network.gets_nothing();
}

#[test]
fn a_ue_that_is_not_to_retry_does_not_sit_out_a_retry_after() {
    let mut network = Network::registered(changed(handset(), |own| own.retries = false));
    let refresh = network.registers();
    network.replies(&refresh, refresh.answer_as(500, "s").plus("Retry-After", 3600));
    assert_eq!(network.failure().answer.as_ref().unwrap().retry_after, Some(3600));
}

#[test]
fn a_closed_connection_is_opened_again_by_a_refresh_and_costs_no_call() {
    let mut network =
        Network::registered(changed(softphone(), |own| own.transport = sip_core::Protocol::Tcp));
    let (_, bob) = network.is_in_call();
    network.waits(40.0);
    network.user(|ue, now| ue.message(&"bob".into(), "hello", now)).unwrap();
    let flow = network.gets("MESSAGE").flow;
    network.user(|ue, now| ue.handle_closed(flow, now));

    told!(network, Event::Sent(_, Err(failure)) if failure.cause.contains("has closed the connection"));
    assert!(network.gets("REGISTER").flow == flow && network.keep_alives == 2);
    network.asks(bob.request("BYE"), "200");
}
