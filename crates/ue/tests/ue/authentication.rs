//! TS 24.229 §5.1.1.5 for IMS AKA, and the life of the sets.

use hss::Milenage;
use scripted::{Sim, param};
use security_assoc::Spi;
use ue::{Event, Step, Usim};

use crate::network::{Network, inward, told, with_via};
use crate::script::*;

#[test]
fn a_valid_challenge_makes_the_set_that_the_p_cscf_prefers_and_is_answered_inside_it() {
    let mut network = Network::new(handset());
    let first = network.registers();
    let entry =
        |q, alg| format!("ipsec-3gpp;q={q};alg={alg};spi-c=11;spi-s=12;port-c=5101;port-s=5100");
    let listed = [
        entry(0.2, "hmac-md5-96"),
        entry(0.9, "unknown"),
        entry(0.5, "aes-gmac"),
        "sdes-srtp;mediasec".into(),
    ];
    let challenge = network.challenge(&first).with("Security-Server", listed.join(", "));
    let answer = network.is_answered(&first, &challenge);

    let [set] = &network.sets[..] else { panic!() };
    assert_eq!(
        (set.algorithms.to_string(), set.remote.client_spi, set.remote.server_spi),
        ("aes-gmac/null".into(), Spi(11), Spi(12))
    );
    assert_eq!(
        param(first.get("Security-Client"), "spi-s"),
        Some(&*set.local.server_spi.to_string())
    );
    assert!(["Call-ID", "Security-Client"].iter().all(|name| answer.get(name) == first.get(name)));
    assert_eq!(answer.list("Security-Verify"), listed);
    let [realm, algorithm, nonce] =
        ["realm", "algorithm", "nonce"].map(|name| param(answer.get("Authorization"), name));
    assert_eq!(
        [realm, algorithm, nonce],
        [
            Some("realm.example"),
            Some("AKAv1-MD5"),
            param(challenge.get("WWW-Authenticate"), "nonce")
        ]
    );
}

#[test]
fn a_bad_mac_gets_no_response_no_set_and_new_ports() {
    let mut network = Network::new(changed(handset(), |own| {
        own.credentials = Usim::new(Milenage::with_opc([1; 16], [2; 16]), 0).into()
    }));
    let first = network.registers();
    let challenge = network.challenge(&first);
    network.replies(&first, challenge);

    let second = network.gets("REGISTER");
    assert_eq!(
        ["response", "auts"].map(|name| param(second.get("Authorization"), name)),
        [Some(""), None]
    );
    assert!(second.flow == first.flow && network.sets.is_empty());
    let is_new = |name| {
        param(second.get("Security-Client"), name) != param(first.get("Security-Client"), name)
    };
    assert!(["spi-c", "spi-s", "port-c"].into_iter().all(is_new));

    network.replies(&second, second.answer_as(403, "s"));
    assert!(
        network.failure().to_string().starts_with(
            "authentication failed with 403 Status: the SIM rejects the network's MAC"
        )
    );
}

#[test]
fn a_stale_sqn_gets_auts_and_only_two_invalid_challenges_in_a_row_are_answered() {
    let Sim { k, opc } = Sim::default();
    let mut network = Network::new(changed(handset(), |own| {
        own.credentials = Usim::new(Milenage::with_opc(k, opc), 6400).into()
    }));
    let mut register = network.registers();
    for is_answered in [true, true, false] {
        let challenge = network.challenge(&register);
        network.replies(&register, challenge.clone());
        if is_answered {
            register = network.gets("REGISTER");
            assert_eq!(
                param(register.get("Authorization"), "auts"),
                Some(&*Sim::default().auts(&challenge, 6400))
            );
            assert_proves(&register, "Authorization", b"");
        }
    }
    assert!(network.failure().cause.contains("SQN out of step") && network.sets.is_empty());
    network.waits(4000.0);
    network.gets_nothing();

    network.sqn = 6400;
    let later = network.registers();
    network.authenticates(&later, 3600);
    told!(network, Event::Registered(_));
}

#[test]
fn a_replayed_challenge_is_turned_down_inside_the_set_that_stands() {
    let mut network = Network::registered(handset());
    let refresh = network.registers();
    network.sqn -= 32;
    let replay = network.challenge(&refresh);
    network.replies(&refresh, replay);

    let refusal = network.gets("REGISTER");
    assert!(
        refusal.flow == refresh.flow
            && refusal.get("Authorization").contains("auts=")
            && network.sets.len() == 1
    );
    network.authenticates(&refusal, 3600);
    told!(network, Event::Reregistered(_));
}

#[test]
fn without_a_usable_security_server_it_begins_anew_and_then_gives_up() {
    let mut network = Network::new(handset());
    let mut call_ids = Vec::new();
    network.user(|ue, now| ue.register(ue.settings().identities.public.clone(), now));
    for listed in [
        "tls",
        "ipsec-3gpp;alg=hmac-sha-1-96;spi-c=1;spi-s=2;port-c=5101",
        "ipsec-3gpp;alg=hmac-sha-1-96;spi-c=1;spi-s=2;port-c=5060;port-s=9",
    ] {
        let register = network.gets("REGISTER");
        assert!(
            !call_ids.contains(&register.get("Call-ID").to_owned())
                && register.get("Authorization").contains("nonce=\"\"")
        );
        call_ids.push(register.get("Call-ID").to_owned());
        let challenge = network.challenge(&register).with("Security-Server", listed);
        network.replies(&register, challenge);
    }
    assert!(network.failure().cause.contains("Security-Server") && network.sets.is_empty());
}

#[test]
fn ports_that_the_p_cscf_finds_taken_are_changed() {
    let mut network = Network::new(handset());
    let first = network.registers();
    network.replies(
        &first,
        first.answer_as(400, "p").plus("Warning", r#"301 p "incompatible network address format""#),
    );
    let second = network.gets("REGISTER");
    assert!(["port-c", "port-s"].iter().all(|name| param(first.get("Security-Client"), name)
        != param(second.get("Security-Client"), name)));
}

#[test]
fn a_set_lasts_for_the_longer_of_its_time_and_the_registration_with_30_seconds() {
    let mut network = Network::registered(handset());
    let refresh = network.registers();
    network.replies(&refresh, grant(&refresh, 100));
    let refresh = network.gets_after(50.0, "REGISTER");
    network.replies(&refresh, grant(&refresh, 3000));
    // It has outlasted 100 + 30 seconds, so it has kept its first lifetime.
    let refresh = network.gets_after(2400.0, "REGISTER");
    network.replies(&refresh, grant(&refresh, 9000));

    // The registration is never refreshed again, as the P-CSCF asks for a long pause.
    let refresh = network.gets_after(8400.0, "REGISTER");
    network.replies(&refresh, refresh.answer_as(503, "p").plus("Retry-After", 5000));
    network.waits(629.9);
    assert_eq!(network.sets.len(), 1);
    network.waits(0.1);
    assert!(network.sets.is_empty());
}

#[test]
fn after_re_authentication_the_new_set_is_used_and_the_old_goes_once_the_p_cscf_has_followed() {
    let mut network = Network::registered(handset());
    let refresh = network.registers();
    let challenge = network.challenge(&refresh);
    let answer = network.is_answered(&refresh, &challenge);
    let [old, new] = [0, 1].map(|at| network.sets[at].clone());
    assert!(answer.flow.local == new.local.client() && new.local.server() == old.local.server());
    assert_eq!(network.dials("bob").1.flow.local, old.local.client());
    network.replies(&answer, grant(&answer, 3600));

    network.waits(1000.0);
    network.sends_over(inward(&old), &with_via(request("OPTIONS")));
    assert_eq!(network.gets("200").flow.local, old.local.client());
    network.user(|ue, now| ue.message(&"bob".into(), "hello", now)).unwrap();
    assert_eq!(network.accepts("MESSAGE").flow.local, new.local.client());
    network.waits(31.9);
    assert_eq!(network.sets.len(), 2);
    network.waits(0.1);
    assert!(network.sets.len() == 1 && network.sets[0].local == new.local);
}

#[test]
fn a_refused_re_authentication_leaves_the_ue_on_its_old_set() {
    let mut network = Network::registered(handset());
    let (old, refresh) = (network.sets[0].clone(), network.registers());
    let challenge = network.challenge(&refresh);
    let answer = network.is_answered(&refresh, &challenge);
    network.replies(&answer, answer.answer_as(403, "s"));

    told!(network, Event::Setback(failure) if failure.step == Step::Authentication);
    assert!(network.sets.len() == 1 && network.sets[0].local == old.local);
    network.asks(request("OPTIONS"), "200");
    assert_eq!(network.gets_after(3600.0, "REGISTER").flow.remote.to_string(), P_CSCF);
}

#[test]
fn an_answer_that_meets_silence_deletes_the_temporary_set_and_blames_esp() {
    let mut network = Network::new(changed(handset(), |own| own.retries = false));
    let first = network.registers();
    let challenge = network.challenge(&first);
    let answer = network.is_answered(&first, &challenge);
    assert_eq!(network.sends_over(first.flow, &grant(&answer, 3600)), Some("it is not protected"));
    network.waits(32.0);
    assert!(network.failure().cause.contains("IP protocol 50") && network.sets.is_empty());
}
