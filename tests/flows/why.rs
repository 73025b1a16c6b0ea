//! What the history says of each kind of failure. Those that need real sockets are in the interop suite.

use std::sync::atomic::Ordering;

use cscf_proxy::AttemptOutcome::{Cancelled, Failed, Pending, Succeeded};
use cscf_proxy::{AttemptKind, AttemptOutcome};
use ims_types::Trouble;
use policy::Kind;
use registrar::ContactEvent;

use crate::application_servers::{TERMINATES, with_criteria};
use crate::harness::*;

/// Checks the latest attempt of `user`, at the node that has the most to say of it.
#[track_caller]
fn finds(
    network: &Network,
    user: &str,
    outcome: AttemptOutcome,
    trouble: Option<Trouble>,
    words: &str,
) {
    let latest: Vec<_> =
        network.attempts(user).into_iter().filter_map(|own| own.into_iter().next()).collect();
    let fits = |own: &cscf_proxy::Attempt| {
        (own.outcome, own.trouble) == (outcome, trouble) && own.cause.contains(words)
    };
    assert!(latest.iter().any(fits), "{latest:#?}");
}

#[test]
fn a_refused_registration_is_found_with_its_cause_and_its_repetitions() {
    each_clean_network(|network| {
        let (nobody, mut alice) = (network.phone("nobody"), network.phone("alice"));
        (0..3).for_each(|_| drop(nobody.gets(nobody.register(60), 403)));
        finds(network, "nobody", Failed, Some(Trouble::UnknownSubscriber), "no subscriber");
        assert!(network.attempts("nobody")[0].iter().map(|own| own.times).eq([3]));

        alice.gets(alice.register(60).with("To", "<sip:alice@other.example>"), 403);
        finds(network, "alice", Failed, Some(Trouble::WrongDomain), "asks for other.example");
        alice.password = "wrong".into();
        network.advance(1);
        alice.authenticates(alice.register(60), 403);
        finds(network, "alice", Failed, Some(Trouble::WrongPassword), "wrong response");
        assert_eq!(network.attempts("alice")[0].len(), 2);
        assert!(network.attempts("bob").iter().all(Vec::is_empty));
    });
}

#[test]
fn a_sims_answers_are_told_apart() {
    each_clean_network(|network| {
        let (phone, sim) = (network.phone(IMSI), Sim::default());
        let answers = |change: &dyn Fn(&str, &Sip) -> String, status| {
            network.advance(1);
            let request = phone.register(60);
            let challenge = phone.gets(request.clone(), 401);
            let answer = phone.answering(&request, &challenge, 1);
            let credentials = change(answer.get("Authorization"), &challenge);
            (request, phone.gets(answer.with("Authorization", credentials), status))
        };
        let with_response =
            |line: &str, new: &str| line.replace(param(line, "response").unwrap(), new);

        answers(&|line, _| with_response(line, ""), 403);
        finds(network, IMSI, Failed, Some(Trouble::MacRejected), "the SIM rejected");
        answers(&|line, _| with_response(line, &"0".repeat(32)), 403);
        finds(network, IMSI, Failed, Some(Trouble::WrongResponse), "wrong response");
        let (request, challenge) = answers(
            &|line, challenge| format!("{line}, auts=\"{}\"", sim.auts(challenge, 0x5000_0000)),
            401,
        );
        phone.gets(phone.answering(&request, &challenge, 1), 200);
        finds(network, IMSI, Succeeded, Some(Trouble::Resynchronised), "resynchronised");
        assert_eq!(network.attempts(IMSI)[0].iter().map(|own| own.times).sum::<u32>(), 3);
    });
}

#[test]
fn a_challenge_that_gets_no_answer_turns_into_a_failure() {
    each_open_network(IPSEC, |network| {
        let (mut handset, alice) = (network.handset(), network.phone("alice"));
        handset.gets(handset.register(60), 401);
        alice.gets(alice.register(60), 401);
        finds(
            network,
            IMSI,
            Pending,
            Some(Trouble::NoProtectedRegister),
            "no protected REGISTER came",
        );
        network.advance(33);
        finds(
            network,
            IMSI,
            Failed,
            Some(Trouble::NoProtectedRegister),
            "no protected REGISTER came",
        );
        finds(
            network,
            "alice",
            Failed,
            Some(Trouble::ChallengeUnanswered),
            "no REGISTER with an answer",
        );

        let request = handset.register(60);
        for _ in 0..4 {
            handset.gets(handset.again(&request), 401);
            network.advance(10);
        }
        let failures = network.attempts(IMSI)[0]
            .iter()
            .filter(|own| own.outcome == Failed)
            .map(|own| own.times)
            .sum::<u32>();
        assert_eq!(failures, 2);

        handset.entries = vec!["alg=hmac-sha-3;ealg=aes-cbc"];
        handset.gets(handset.register(60), 494);
        finds(network, IMSI, Failed, Some(Trouble::NoCommonAlgorithm), "we accept");
    });
}

#[test]
fn a_call_is_found_under_both_parties_however_it_ends() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        for (callee, status, trouble) in [
            ("nobody", 404, Trouble::CalleeUnknown),
            ("carol", 480, Trouble::CalleeUnregistered),
            (IMSI, 404, Trouble::Barred),
        ] {
            network.advance(1);
            alice.gets(alice.request("INVITE", &format!("sip:{callee}@{DOMAIN}")), status);
            ["alice", callee]
                .into_iter()
                .for_each(|user| finds(network, user, Failed, Some(trouble), callee));
        }

        network.advance(1);
        alice.sends(alice.request("INVITE", &bob.identity));
        bob.answers(&bob.receives("INVITE"), 488);
        alice.receives(488);
        finds(network, "bob", Failed, Some(Trouble::CalleeRefused), "answered 488");

        network.advance(1);
        let invite = alice.sends(alice.request("INVITE", &bob.identity));
        let ringing = bob.receives("INVITE");
        bob.answers(&ringing, 180);
        alice.receives(180);
        network.advance(10);
        finds(network, "bob", Pending, None, "it rings");
        alice.cancels(&invite);
        alice.receives(200);
        bob.accepts("CANCEL");
        bob.answers(&ringing, 487);
        alice.receives(487);
        finds(network, "bob", Cancelled, None, "hung up");

        network.advance(1);
        alice.sends(alice.request("INVITE", &bob.identity));
        bob.receives("INVITE");
        network.advance(3);
        finds(network, "bob", Pending, Some(Trouble::CalleeSilent), "silent");
        network.advance(30);
        alice.receives(408);
        finds(network, "bob", Failed, Some(Trouble::CalleeSilent), &bob.address.to_string());

        network.advance(1);
        let (caller, _) = alice.calls(&bob, "tel:+15550102");
        finds(network, "+15550102", Succeeded, None, "answered");
        alice.delivers(caller.request("BYE"), &bob);
    });
}

#[test]
fn a_call_that_is_dropped_and_a_registration_that_ends_unasked_are_found() {
    each_clean_network(|network| {
        let (carol, alice, _bob) =
            (network.phone("carol"), network.register("alice"), network.register("bob"));
        carol.sends(carol.request("INVITE", &alice.identity));
        carol.receives_nothing();
        finds(network, "carol", Failed, Some(Trouble::CallerUnregistered), "has not registered");

        network.deregister("alice", ContactEvent::Rejected);
        finds(network, "alice", Failed, Some(Trouble::Deregistered), "the network has ended");
        network.advance(3601);
        finds(network, "bob", Failed, Some(Trouble::Expired), "no refresh came");
        assert!(
            network
                .attempts("bob")
                .concat()
                .iter()
                .any(|own| own.kind == AttemptKind::Deregistration)
        );
    });
}

#[test]
fn a_failed_server_is_named_whether_or_not_the_request_goes_on() {
    let (lenient, strict) = ([method("INVITE"), case(0)], [method("MESSAGE"), case(0)]);
    with_criteria(
        &[criteria(1, &lenient, SERVER, ""), criteria(2, &strict, SERVER, TERMINATES)],
        |network| {
            let (alice, bob, server) =
                (network.register("alice"), network.register("bob"), network.server(SERVER));
            let (caller, _) = alice.calls(&bob, &bob.identity);
            server.receives("INVITE");
            finds(network, "alice", Succeeded, Some(Trouble::ApplicationServerFailed), SERVER);
            alice.delivers(caller.request("BYE"), &bob);

            alice.sends(alice.request("MESSAGE", &bob.identity));
            server.answers(&server.receives("MESSAGE"), 504);
            alice.receives(504);
            finds(network, "alice", Failed, Some(Trouble::ApplicationServerFailed), "answered 504");
        },
    );
}

#[test]
fn a_bearer_that_is_refused_or_cannot_be_asked_for_is_named() {
    let offer = |message: Sip| message.carrying("application/sdp", sdp("10.0.0.99"));
    Edge { p_cscf: "without_bearer = 'fail'", ..Edge::default() }.run(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        *network.pcrf.refused.lock() = Some(Kind::Audio);
        crate::bearers::connect(&alice, &bob, "", "");
        crate::bearers::both_are_released(network, [&alice, &bob]);
        finds(network, "alice", Failed, Some(Trouble::BearerFailed), "for want of a bearer");

        network.pcrf.is_down.store(true, Ordering::Relaxed);
        alice.gets(offer(alice.request("INVITE", &bob.identity)), 503);
        finds(network, "alice", Failed, Some(Trouble::BearerFailed), "no PCRF or PCF is connected");
    });
}
