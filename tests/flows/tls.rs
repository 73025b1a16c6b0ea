//! SIP digest with TLS: TS 24.229 §5.2.2.4, TS 33.203 annex O. The simulated network has sessions,
//! and no cryptography.

use registrar::Scheme;
use sip_core::Protocol;

use crate::harness::*;

const TLS_PORT: &str = "10.0.0.1:5061";
const TLS: Overrides<'_> = &[
    ("P_CSCF__TLS__LISTEN", TLS_PORT),
    ("P_CSCF__TLS__CERTIFICATE", "node.pem"),
    ("P_CSCF__TLS__KEY", "node.pem"),
    ("P_CSCF__AKA_WITHOUT_IPSEC", "false"),
];

fn goes_by(phone: &mut Phone<'_>, protocol: Protocol) {
    phone.protocol.set(protocol);
    phone.next_hop = if protocol == Protocol::Tls { TLS_PORT } else { P_CSCF }.parse().unwrap();
}

fn over_tls<'a>(network: &'a Network, user: &str) -> Phone<'a> {
    let mut phone = network.phone(user);
    goes_by(&mut phone, Protocol::Tls);
    phone
}

/// Asks for TLS without it, changes to it, and returns the answer to the challenge.
fn agrees(phone: &mut Phone<'_>) -> Sip {
    goes_by(phone, Protocol::Udp);
    let credentials =
        format!(r#"Digest username="{}", realm="{DOMAIN}", nonce="", response="""#, phone.username);
    let request = phone
        .register(600)
        .with("Authorization", credentials)
        .plus("Require", "sec-agree")
        .plus("Security-Client", "tls");
    let challenge = phone.gets(request.clone(), 401);
    assert_eq!(challenge.get("Security-Server"), "tls;q=0.1");
    goes_by(phone, Protocol::Tls);
    phone.answering(&request, &challenge, 1).plus("Security-Verify", "TLS ; q=0.10")
}

#[test]
fn a_phone_that_starts_with_tls_is_served_only_inside_that_session() {
    each_network_with(TLS, |network| {
        let (mut alice, bob) = (over_tls(network, "alice"), network.register("bob"));
        alice.registers();
        assert!(network.registrations().iter().all(|list| list[0].scheme == Scheme::DigestOverTls));
        let (dialog, theirs) = alice.calls(&bob, &bob.identity);
        assert!(dialog.route[0].ends_with("@10.0.0.1:5061;transport=tls;lr>"));
        assert_eq!(alice.way_of(&bob.delivers(theirs.request("INFO"), &alice)).0, Protocol::Tls);

        for protocol in [Protocol::Udp, Protocol::Tcp, Protocol::Tls] {
            alice.disconnects();
            goes_by(&mut alice, protocol);
            alice.sends(alice.request("MESSAGE", &bob.identity));
            alice.sends(dialog.request("BYE"));
            bob.receives_nothing();
        }
        bob.gets(bob.request("MESSAGE", &alice.identity), 480);
        alice.registers();
        alice.delivers(dialog.request("BYE"), &bob);
    });
}

#[test]
fn the_p_cscf_marks_a_register_by_its_tls_session() {
    only("p-cscf", TLS, |network| {
        let (mut alice, home) = (network.phone("alice"), network.peer(I_CSCF));
        let pass = |alice: &Phone<'_>, request: Sip, status| {
            alice.sends(request);
            let received = home.receives("REGISTER");
            let offer = r#"Digest realm="r", nonce="n", algorithm=MD5"#;
            home.sends(
                received
                    .answer_as(status, "home")
                    .plus("WWW-Authenticate", offer)
                    .plus("Expires", 60),
            );
            (
                param(received.get("Authorization"), "integrity-protected").map(str::to_owned),
                alice.receives(status),
            )
        };
        let request = alice
            .register(60)
            .plus("Proxy-Require", "sec-agree")
            .plus("Security-Client", "digest, tls");
        let (mark, challenge) = pass(&alice, request.clone(), 401);
        assert_eq!(mark, None);
        goes_by(&mut alice, Protocol::Tls);
        for (count, expected) in [(1, "tls-pending"), (2, "tls-yes")] {
            let answer = alice
                .answering(&request, &challenge, count)
                .plus("Security-Verify", challenge.get("Security-Server"));
            assert_eq!(pass(&alice, answer, 200).0.unwrap(), expected);
        }
        home.answers(&home.receives("SUBSCRIBE"), 403);
    });
}

#[test]
fn an_agreement_on_tls_cannot_be_changed_or_left() {
    each_network_with(TLS, |network| {
        let mut alice = network.phone("alice");
        let answer = agrees(&mut alice);
        let credentials = answer.get("Authorization");
        for (edited, status) in [
            (answer.clone().without("Security-Verify"), 494),
            (answer.clone().with("Security-Verify", "tls;q=0.2"), 494),
            (answer.clone().with("Security-Client", "ipsec-3gpp, tls"), 494),
            (answer.clone().with("Authorization", credentials.replace("alice", "bob")), 403),
            (
                answer.clone().with(
                    "Authorization",
                    credentials.replace(param(credentials, "response").unwrap(), ""),
                ),
                403,
            ),
        ] {
            alice.gets(alice.again(&edited), status);
        }
        goes_by(&mut alice, Protocol::Udp);
        alice.gets(alice.again(&answer).without("Security-Client"), 494);
        alice.gets(alice.again(&answer), 401);

        let answer = agrees(&mut alice);
        alice.gets(answer.clone(), 200);
        alice.gets(alice.again(&answer).without("Security-Verify"), 494);
        goes_by(&mut alice, Protocol::Udp);
        assert_eq!(alice.gets(alice.register(60), 421).get("Security-Server"), "tls;q=0.1");
        goes_by(&mut alice, Protocol::Tls);
        let of_bob =
            answer.get("Authorization").replace("alice", "bob").replace("nonce=\"", "nonce=\"x");
        alice.gets(
            alice
                .again(&answer)
                .with("To", "<sip:bob@ims.example.org>")
                .with("Authorization", of_bob),
            403,
        );
    });
}

#[test]
fn a_sim_registers_over_tls_with_aka_v2_and_not_with_v1() {
    each_network_with(TLS, |network| {
        let mut phone = over_tls(network, IMSI);
        phone.gets(phone.register(60), 421);
        let request = phone.register(60);
        let request = request.clone().with(
            "Authorization",
            format!("{}, algorithm=AKAv2-SHA-256", request.get("Authorization")),
        );
        let challenge = phone.gets(request.clone(), 401);
        let answer = phone.answering(&request, &challenge, 1);
        phone.gets(answer.clone(), 200);
        phone.texts(&phone, "tel:+15550104");

        // Its answer is of no use a second time, nor outside TLS.
        phone.gets(phone.again(&answer), 401);
        let challenge = phone.gets(phone.again(&request), 401);
        goes_by(&mut phone, Protocol::Udp);
        phone.gets(phone.answering(&request, &challenge, 1), 421);
    });
}

#[test]
fn the_s_cscf_keeps_the_keys_of_aka_v2_and_takes_no_tls_mark_for_a_password() {
    only("s-cscf", &[], |network| {
        let marked = |request: Sip, tail: &str| {
            request
                .clone()
                .with("Authorization", format!("{}, {tail}", request.get("Authorization")))
        };
        for (user, algorithm, mark, has_keys, status) in [
            (IMSI, "AKAv2-SHA-256", "tls-connected", false, 200),
            (IMSI, "AKAv1-MD5", "tls-connected", true, 401),
            (IMSI, "AKAv1-MD5", "tls-yes", true, 401),
            (IMSI, "MD5", "ip-assoc-yes", true, 401),
            ("alice", "MD5", "tls-pending", false, 200),
            ("bob", "AKAv1-MD5", "no", false, 401),
        ] {
            let mut phone = network.phone_at(user, P_CSCF);
            phone.next_hop = S_CSCF.parse().unwrap();
            let (mark, request) = (format!("integrity-protected=\"{mark}\""), phone.register(60));
            let request = request.with(
                "Authorization",
                format!(r#"Digest username="{user}", algorithm={algorithm}"#),
            );
            let challenge = phone.gets(marked(request.clone(), &mark), 401);
            assert_eq!(param(challenge.get("WWW-Authenticate"), "ik").is_some(), has_keys);
            phone.gets(marked(phone.answering(&request, &challenge, 1), &mark), status);
        }
    });
}

#[test]
fn a_ue_that_asks_for_both_gets_ipsec_if_it_has_a_sim_and_else_tls() {
    each_network_with(&[TLS, IPSEC].concat(), |network| {
        for (user, entry, chosen) in [
            (IMSI, "alg=hmac-sha-1-96", "ipsec-3gpp;"),
            ("alice", "alg=hmac-sha-1-96", "tls;"),
            ("alice", "alg=unknown", "tls;"),
        ] {
            let mut handset = Handset::new(network.phone(user), 6000);
            handset.entries = vec![entry];
            let challenge = handset.gets(handset.register(60).plus("Security-Client", "tls"), 401);
            assert!(challenge.get("Security-Server").starts_with(chosen));
        }
        // TLS is no way out for a SIM, which learns what is wrong with its offer of IPsec.
        let mut handset = network.handset();
        handset.entries = vec!["alg=unknown"];
        handset.gets(handset.register(60).plus("Security-Client", "tls"), 494);
        assert_eq!(network.refusals("no pair of IPsec algorithms"), 1);
    });
}

#[test]
fn a_sim_cannot_leave_ipsec_for_tls_and_gets_420_from_a_node_without_ipsec() {
    each_network_with(&[TLS, IPSEC].concat(), |network| {
        let mut handset = network.handset();
        handset.registers();
        handset.sends_from(None);
        goes_by(&mut handset, Protocol::Tls);
        let request = Phone::register(&handset, 60);
        let credentials = format!("{}, algorithm=AKAv2-MD5", request.get("Authorization"));
        handset.gets(request.with("Authorization", credentials), 421);
    });
    each_network_with(TLS, |network| {
        let handset = network.handset();
        assert_eq!(handset.gets(handset.register(60), 420).get("Unsupported"), "sec-agree");
    });
}
