//! The security mechanisms other than IMS AKA in transport mode.

use scripted::{Sip, digest_for, param};
use security_assoc::Mode;
use sip_core::{Flow, Protocol};
use ue::{Credentials, Event, Mechanism, Security};

use crate::network::{Network, address, told, with_via};
use crate::script::*;

fn mechanism(network: &Network) -> Mechanism {
    network.ue.registrations()[0].mechanism
}

fn behind_nat(response: Sip) -> Sip {
    let via = response.get("Via").replace(";rport", ";rport=61000;received=203.0.113.5");
    response.with("Via", via)
}

#[test]
fn digest_has_no_sec_agree_counts_its_nonce_and_follows_stale_and_nextnonce() {
    let mut network = Network::new(softphone());
    let first = network.registers();
    let answer = network.authenticates(&first, 3600);
    assert_eq!(param(first.get("Authorization"), "username"), Some("ann"));
    assert!(
        answer.flow == first.flow
            && answer
                .lines
                .iter()
                .all(|(name, _)| !name.starts_with("Security") && !name.ends_with("Require"))
    );
    assert_eq!(mechanism(&network), Mechanism::Digest);

    let refresh = network.registers();
    assert_proves(&refresh, "Authorization", b"secret");
    assert_eq!(
        ["nonce", "nc"].map(|name| param(refresh.get("Authorization"), name).unwrap()),
        ["n32", "00000002"]
    );
    let challenge = network.challenge(&refresh);
    let answer = network.is_answered(&refresh, &challenge);
    let stale = answer
        .answer_as(401, "s")
        .plus("WWW-Authenticate", "Basic realm=x")
        .plus("WWW-Authenticate", "Digest realm=r, nonce=s, stale=TRUE, algorithm=SHA-256");
    let answer = network.is_answered(&answer, &stale);
    let rspauth = digest_for(answer.get("Authorization"), b"secret", "", b"");
    network.replies(
        &answer,
        grant(&answer, 3600)
            .plus("Authentication-Info", format!(r#"nextnonce="next", rspauth="{rspauth}""#)),
    );
    told!(network, Event::Reregistered(_));
    assert_eq!(param(network.registers().get("Authorization"), "nonce"), Some("next"));
}

#[test]
fn a_wrong_rspauth_or_a_second_challenge_fails_a_digest_registration() {
    for cause in ["rspauth is wrong", "password is probably wrong"] {
        let mut network = Network::new(softphone());
        let first = network.registers();
        let challenge = network.challenge(&first);
        let answer = network.is_answered(&first, &challenge);
        let forged = grant(&answer, 3600)
            .plus("Authentication-Info", format!("rspauth=\"{}\"", "0".repeat(32)));
        let last = if cause.starts_with("rspauth") { forged } else { network.challenge(&answer) };
        network.replies(&answer, last);
        assert!(network.failure().cause.contains(cause) && network.ue.registrations().is_empty());
    }
}

#[test]
fn agreed_tls_answers_inside_the_session_and_then_takes_nothing_outside_it() {
    let mut network =
        Network::new(changed(softphone(), |own| own.security = Security::AgreedTls(5061)));
    let first = network.registers();
    let answer = network.authenticates(&first, 3600);
    let session = Flow::new(Protocol::Tls, address(UE), address("192.0.2.1:5061"));
    assert_eq!(
        (first.flow.protocol, first.get("Security-Client"), answer.flow),
        (Protocol::Udp, "tls", session)
    );
    assert_eq!(
        [answer.get("Security-Client"), answer.get("Security-Verify")],
        ["tls", "tls;q=0.2"]
    );
    assert!(
        contact(&answer).ends_with(";transport=tls")
            && mechanism(&network) == Mechanism::DigestWithTls
    );
    assert_eq!(
        network.sends_over(first.flow, &with_via(request("OPTIONS"))),
        Some("it is not protected")
    );
    assert_eq!(network.asks(request("OPTIONS"), "200").flow, session);
    assert_eq!(network.registers().get("Security-Verify"), "tls;q=0.2");

    network.waits(2.0);
    network.user(|ue, now| ue.handle_closed(session, now));
    let again = network.gets("REGISTER");
    assert!(again.flow == first.flow && again.get("Security-Verify").is_empty());
}

#[test]
fn a_sim_inside_tls_asks_for_aka_v2_and_the_session_ends_with_the_registration() {
    let mut network = Network::new(changed(handset(), |own| own.security = Security::Tls));
    let first = network.registers();
    assert!(first.flow.protocol == Protocol::Tls && first.get("Security-Client").is_empty());
    assert_eq!(param(first.get("Authorization"), "algorithm"), Some("AKAv2-SHA-256"));
    let challenge = network.challenge(&first);
    let challenge = challenge.clone().with(
        "WWW-Authenticate",
        challenge.get("WWW-Authenticate").replace("AKAv1-MD5", "AKAv2-SHA-256"),
    );
    let answer = network.is_answered(&first, &challenge);
    network.replies(&answer, grant(&answer, 3600));
    assert_eq!(mechanism(&network), Mechanism::AkaWithTls);

    network.user(|ue, now| ue.deregister(&ue.identities()[0], now));
    network.accepts("REGISTER");
    assert_eq!(network.closed, [first.flow]);
}

#[test]
fn a_line_or_an_address_needs_no_challenge_and_cannot_answer_one() {
    let line = changed(softphone(), |own| own.credentials = Credentials::Line);
    let gprs = changed(handset(), |own| {
        (own.credentials, own.security) = (Credentials::Address, Security::None)
    });
    for (settings, expected) in [(line, Mechanism::NassBundled), (gprs, Mechanism::GprsBundled)] {
        let mut network = Network::new(settings.clone());
        let register = network.registers();
        assert_eq!(register.get("Authorization").is_empty(), expected == Mechanism::GprsBundled);
        assert_eq!(register.get("Security-Client"), "");
        network.replies(&register, grant(&register, 3600));
        assert_eq!(mechanism(&network), expected);

        let mut network = Network::new(settings);
        let register = network.registers();
        let challenge = network.challenge(&register);
        network.replies(&register, challenge);
        assert!(network.failure().cause.contains("does not know this address or line"));
    }
}

#[test]
fn after_420_for_sec_agree_it_turns_to_gprs_ims_bundled_only_if_it_may() {
    for may in [true, false] {
        let mut network = Network::new(changed(handset(), |own| own.gprs_fallback = may));
        let first = network.registers();
        network.replies(&first, first.answer_as(420, "p").plus("Unsupported", "sec-agree"));
        if !may {
            assert!(network.failure().cause.contains("sec-agree"));
            continue;
        }
        let second = network.gets("REGISTER");
        assert_eq!(
            ["To", "Authorization", "Security-Client", "Require"].map(|name| second.get(name)),
            [&format!("<{TEMPORARY}>"), "", "", ""]
        );
        network.replies(&second, grant(&second, 3600));
        assert_eq!(mechanism(&network), Mechanism::GprsBundled);
    }
}

#[test]
fn behind_a_nat_the_set_is_a_tunnel_with_the_public_address_and_is_kept_open() {
    let mut network = Network::new(handset());
    let first = network.registers();
    let challenge = behind_nat(network.challenge(&first));
    let challenge = challenge
        .clone()
        .with("Security-Server", format!("{};mod=UDP-enc-tun", challenge.get("Security-Server")));
    let answer = network.is_answered(&first, &challenge);
    network.replies(&answer, grant(&answer, 3600));

    let server = network.sets[0].local.server().to_string();
    assert!(network.sets[0].mode == Mode::UdpTunnel && server.starts_with("203.0.113.5:"));
    assert!(answer.get("Via").ends_with(";rport"));
    assert!(answer.get("Via").contains(&server) && contact(&answer).ends_with(&server));
    network.waits(60.0);
    assert_eq!(network.keep_alives, 3);
}

#[test]
fn behind_a_nat_only_a_tunnel_is_taken() {
    let mut network = Network::new(handset());
    network.user(|ue, now| ue.register(ue.settings().identities.public.clone(), now));
    while let Some(register) = network.next() {
        let challenge = behind_nat(network.challenge(&register));
        network.replies(&register, challenge);
    }
    assert!(network.failure().cause.contains("a NAT lies between") && network.sets.is_empty());
}

#[test]
fn a_423_to_an_answer_may_bring_a_new_digest_challenge() {
    let mut network = Network::new(softphone());
    let first = network.registers();
    let challenge = network.challenge(&first);
    let answer = network.is_answered(&first, &challenge);
    network.replies(&answer, answer.answer_as(423, "s").plus("Min-Expires", 700_000));
    let again = network.gets("REGISTER");
    network.authenticates(&again, 700_000);
    told!(network, Event::Registered(_));
}

#[test]
fn without_ipsec_a_nat_is_kept_open_and_no_request_leaves_its_flow() {
    let mut network = Network::registered(softphone());
    network.waits(60.0);
    assert_eq!(network.keep_alives, 0);

    let refresh = network.registers();
    network.replies(&refresh, behind_nat(grant(&refresh, 3600)));
    network.waits(60.0);
    assert_eq!(network.keep_alives, 3);
    network.user(|ue, now| ue.message(&"bob".into(), &"x".repeat(2000), now)).unwrap();
    assert_eq!(network.gets("MESSAGE").flow, refresh.flow);
}
