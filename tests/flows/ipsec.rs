//! The agreement on IPsec, and what may pass inside and outside it: TS 24.229 §5.2.2.2, TS 33.203 §7.

use sip_core::Protocol::{Tcp as ByTcp, Udp};

use crate::harness::*;

const NUMBER: &str = "tel:+15550104";

fn with_ipsec(settings: Overrides<'_>, flow: impl Fn(&Network)) {
    each_network_with(&[IPSEC, settings].concat(), flow);
}

fn pair_of(mechanism: &str) -> String {
    format!("{}/{}", param(mechanism, "alg").unwrap(), param(mechanism, "ealg").unwrap())
}

#[test]
fn a_handset_registers_calls_and_is_called_between_the_protected_ports() {
    with_ipsec(&[], |network| {
        for address in ["192.0.2.50:5060", "[2001:db8::50]:5060"] {
            let (handset, bob) =
                (Handset::new(network.phone_at(IMSI, address), 6000), network.register("bob"));
            let (challenge, ok) = handset.registers_for(3600);
            assert_eq!(
                (handset.way_of(&challenge), handset.way_of(&ok)),
                ((Udp, 5060, 5060), (Udp, 5101, 6000))
            );
            let (set, server) = (network.sets().pop().unwrap(), challenge.get("Security-Server"));
            let ours = format!(
                "spi-c={};spi-s={};port-c=5101;port-s=5100",
                set.local.client_spi, set.local.server_spi
            );
            assert_eq!(
                server,
                format!(
                    "ipsec-3gpp;q=0.1;prot=esp;mod=trans;{ours};alg=hmac-sha-1-96;ealg=aes-cbc"
                )
            );
            assert_eq!((set.remote.client_spi.0, set.remote.server_spi.0), (4_000_060_011, 60012));
            assert_eq!(
                ["ck", "ik"].map(|key| param(challenge.get("WWW-Authenticate"), key)),
                [None; 2]
            );

            let own = std::net::SocketAddr::new(handset.next_hop.ip(), 5100);
            let (dialog, _) = handset.calls(&bob, &bob.identity);
            assert!(dialog.route[0].ends_with(&format!("@{own};lr>")));
            let bye = dialog
                .request("BYE")
                .plus("Proxy-Require", "sec-agree")
                .plus("Require", "sec-agree, timer");
            let bye = handset.delivers(bye.plus("Security-Verify", server), &bob);
            assert_eq!(
                ["Require", "Proxy-Require", "Security-Verify"].map(|name| bye.get(name)),
                ["timer", "", ""]
            );

            let offered = bob.delivers(bob.request("INVITE", NUMBER), &handset);
            assert_eq!(handset.way_of(&offered), (Udp, 5101, 6000));
            assert!(
                offered.get("Via").starts_with(&format!("SIP/2.0/UDP {own};"))
                    && offered.get("Record-Route").contains(&format!("@{own};lr>"))
            );
            network.deregister("bob", registrar::ContactEvent::Rejected);
            handset.accepts("BYE");
            bob.accepts("BYE");
            network.advance(5);
        }
    });
}

#[test]
fn the_first_of_our_pairs_that_the_ue_offers_is_chosen() {
    let ours = "hmac-md5-96/null, aes-gmac/null, hmac-sha-1-96/null";
    for (settings, entries, chosen) in [
        (
            &[][..],
            vec![
                "alg=hmac-md5-96;ealg=aes-cbc",
                "alg=hmac-sha-1-96;ealg=null",
                "ALG=HMAC-SHA-1-96;EALG=AES-CBC",
            ],
            "hmac-sha-1-96/aes-cbc",
        ),
        (
            &[],
            vec!["alg=hmac-sha-1-96;ealg=aes-gcm", "alg=null;ealg=null", "alg=hmac-md5-96"],
            "hmac-md5-96/null",
        ),
        (&[], vec!["alg=aes-gmac;ealg=null", "alg=null;ealg=aes-gcm"], "null/aes-gcm"),
        (
            &[("P_CSCF__IPSEC__ALGORITHMS", ours)],
            vec!["alg=hmac-sha-1-96", "alg=aes-gmac", "alg=null;ealg=aes-gcm"],
            "aes-gmac/null",
        ),
    ] {
        with_ipsec(settings, |network| {
            let mut handset = network.handset();
            handset.entries = entries.clone();
            assert_eq!(pair_of(handset.registers().get("Security-Server")), chosen);
            assert_eq!(network.sets()[0].algorithms.to_string(), chosen);
        });
    }
}

#[test]
fn an_offer_that_we_cannot_take_gets_494_with_our_list() {
    with_ipsec(&[("P_CSCF__IPSEC__ALGORITHMS", "null/aes-gcm, hmac-sha-1-96/null")], |network| {
        for (entry, server_port) in [
            ("alg=hmac-md5-96", 6000),
            ("alg=hmac-sha-1-96;prot=ah", 6000),
            ("alg=hmac-sha-1-96;mod=tun", 6000),
            ("alg=hmac-sha-1-96", 5060),
        ] {
            let mut handset = Handset::new(network.phone(IMSI), server_port);
            handset.entries = vec![entry];
            let refusal = handset.gets(handset.register(60), 494);
            assert_eq!(
                refusal.list("Security-Server").into_iter().map(pair_of).collect::<Vec<_>>(),
                ["null/aes-gcm", "hmac-sha-1-96/null"]
            );
        }
        assert_eq!((network.refusals("no pair of IPsec algorithms"), network.sets().len()), (4, 0));
    });
}

#[test]
fn a_sim_that_does_not_ask_for_ipsec_is_told_to() {
    with_ipsec(&[], |network| {
        let handset = network.handset();
        let unasked = || handset.register(60).without("Require").without("Proxy-Require");
        for (request, status) in [
            (unasked(), 421),
            (unasked().plus("Supported", "sec-agree"), 494),
            (handset.register(60).without("Security-Client"), 494),
        ] {
            let refusal = handset.gets(request, status);
            assert_eq!(
                (
                    refusal.get("Require"),
                    refusal.list("Security-Server").len(),
                    refusal.get("WWW-Authenticate")
                ),
                ("sec-agree", 8, "")
            );
        }
        let alice = Handset::new(network.phone("alice"), 6000);
        alice.gets(alice.register(60), 403);
        assert!(network.sets().is_empty());
    });
}

#[test]
fn security_verify_and_security_client_are_compared_by_meaning() {
    type Edit = fn(&str) -> String;
    let reordered: Edit = |text| {
        let (name, params) = text.split_once(';').unwrap();
        format!("{name} ; {}", params.rsplit(';').collect::<Vec<_>>().join(" ; ")).to_uppercase()
    };
    let cases: [(&str, Edit, u16); 9] = [
        ("Security-Verify", reordered, 200),
        ("Security-Client", reordered, 200),
        (
            "Security-Verify",
            |text| {
                text.replace("q=0.1;prot=esp;mod=trans", "q=0.100").replace("spi-c=", "spi-c=0")
                    + ", sdes-srtp;mediasec"
            },
            200,
        ),
        ("Security-Verify", |text| text.replace("aes-cbc", "null"), 494),
        ("Security-Verify", |text| text.replace("port-c=510", "port-c=511"), 494),
        ("Security-Verify", |text| format!("{text}, tls"), 494),
        ("Security-Verify", |_| String::new(), 494),
        ("Security-Client", |text| format!("{text}, {}", text.replace("aes-cbc", "null")), 494),
        ("Security-Client", |_| String::new(), 494),
    ];
    with_ipsec(&[], |network| {
        for (name, edit, status) in cases {
            let handset = network.handset();
            let request = handset.register(60);
            let challenge = handset.gets(request.clone(), 401);
            let answer = handset.answering(&request, &challenge);
            let response = handset.gets(answer.clone().with(name, edit(answer.get(name))), status);
            assert_eq!(
                response.get("Security-Server"),
                if status == 494 { challenge.get("Security-Server") } else { "" }
            );
            network.advance(6);
            assert_eq!(
                network.sets().iter().any(|set| set.remote.ip == handset.address.ip()),
                status == 200
            );
        }
    });
}

#[test]
fn a_failed_answer_is_refused_inside_its_set_which_then_goes() {
    let edits: [fn(Sip) -> Sip; 4] = [
        |answer| {
            answer.clone().with(
                "Authorization",
                answer.get("Authorization").replace("cnonce=\"c", "cnonce=\"x"),
            )
        },
        |answer| {
            answer
                .clone()
                .with("Authorization", answer.get("Authorization").replace(IMSI, OTHER_IMSI))
        },
        |answer| answer.without("Authorization"),
        |answer| answer.plus("Via", "SIP/2.0/UDP 192.0.2.222:6000;branch=z9hG4bKelsewhere"),
    ];
    with_ipsec(&[], |network| {
        for edit in edits {
            let handset = network.handset();
            let request = handset.register(60);
            let challenge = handset.gets(request.clone(), 401);
            let refusal = handset.gets(edit(handset.answering(&request, &challenge)), 403);
            assert_eq!((handset.way_of(&refusal).2, refusal.get("Security-Server")), (6000, ""));
            handset.sends(handset.answering(&request, &challenge));
            handset.receives_nothing();
            assert!(network.sets().is_empty());
        }
    });
}

#[test]
fn the_p_cscf_marks_each_register_and_forwards_no_challenge_without_keys() {
    only("p-cscf", IPSEC, |network| {
        let (handset, home) = (network.handset(), network.peer(I_CSCF));
        let keys = format!(r#", ck="{0}", ik="{0}""#, "ab".repeat(16));
        let pass = |request: Sip, status, keys: &str, expected| {
            handset.sends(request);
            let received = home.receives("REGISTER");
            assert!(
                ["Security-Client", "Security-Verify", "Proxy-Require"]
                    .iter()
                    .all(|name| received.get(name).is_empty())
            );
            let nonce = format!("{:A>44}", received.get("CSeq").split(' ').next().unwrap());
            let offer = format!(r#"Digest realm="r", nonce="{nonce}", algorithm=AKAv1-MD5{keys}"#);
            home.sends(
                received
                    .answer_as(status, "home")
                    .plus("WWW-Authenticate", offer)
                    .plus("Expires", 60),
            );
            (
                param(received.get("Authorization"), "integrity-protected").unwrap().to_owned(),
                handset.receives(expected),
            )
        };
        for lacking in ["", &keys[..39], &keys.replace("abab\"", "\"")] {
            pass(handset.register(60), 401, lacking, 500);
        }
        assert!(network.sets().is_empty());

        let request = handset.register(60);
        let (mark, first) = pass(request.clone(), 401, &keys, 401);
        assert_eq!(mark, "no");
        // A second challenge comes inside the set that it replaces.
        let (mark, second) = pass(handset.answering(&request, &first), 401, &keys, 401);
        assert_eq!((&*mark, handset.way_of(&second).2, network.sets().len()), ("yes", 6000, 1));
        let unanswered =
            handset.again(&request).plus("Security-Verify", second.get("Security-Server"));
        assert_eq!(pass(unanswered, 423, "", 423).0, "no");
        assert_eq!(pass(handset.answering(&request, &second), 200, "", 200).0, "yes");
        home.accepts("SUBSCRIBE");
        assert_eq!(pass(handset.register(60), 200, "", 200).0, "yes");
        handset.gets(handset.register(60).without("Security-Client"), 494);
    });
}

#[test]
fn after_423_the_same_challenge_is_answered_again() {
    with_ipsec(&[], |network| {
        let handset = network.handset();
        let request = handset.register(1);
        let challenge = handset.gets(request.clone(), 401);
        handset.gets(handset.answering(&request, &challenge), 423);
        handset.gets(handset.answering(&request, &challenge).with("Expires", 60), 200);
    });
}

#[test]
fn resynchronisation_replaces_the_temporary_set_twice_at_most_and_a_bad_mac_ends_it() {
    with_ipsec(&[], |network| {
        for (reports, status) in [(2, 401), (3, 403)] {
            let handset = network.handset();
            let request = handset.register(60);
            let mut challenge = handset.gets(request.clone(), 401);
            for report in 1..=reports {
                let answer = Phone::answering(&handset, &request, &challenge, 1);
                let auts = format!(
                    "{}, auts=\"{}\"",
                    answer.get("Authorization"),
                    Sim::default().auts(&challenge, 0x1000_0000 * report)
                );
                challenge = handset.gets(
                    answer.with("Authorization", auts),
                    if report == reports { status } else { 401 },
                );
            }
            if status == 401 {
                assert_eq!(network.sets().len(), 1);
                handset.gets(handset.answering(&request, &challenge), 200);
            }
        }
        let handset = network.handset();
        let request = handset.register(60);
        let answer = Phone::answering(&handset, &request, &handset.gets(request.clone(), 401), 1);
        let credentials = answer.get("Authorization");
        handset.gets(
            answer.clone().with(
                "Authorization",
                credentials.replace(param(credentials, "response").unwrap(), ""),
            ),
            403,
        );
        network.advance(6);
        assert_eq!((network.sets().len(), network.refusals("SIM rejected")), (1, 1));
    });
}

#[test]
fn nothing_but_register_passes_unprotected_or_on_a_temporary_set() {
    with_ipsec(&[("P_CSCF__AKA_WITHOUT_IPSEC", "true")], |network| {
        let (handset, bob) = (network.handset(), network.register("bob"));
        handset.registers();
        let (dialog, _) = handset.calls(&bob, &bob.identity);
        let message = bob.sends(bob.request("MESSAGE", NUMBER));
        let received = handset.receives("MESSAGE");

        handset.sends_from(None);
        let at_server_port = network.peer(&handset.sent_by);
        for sender in [&**handset, &at_server_port] {
            sender.sends_raw(handset.answer(&received, 200).to_bytes());
            for request in [handset.request("MESSAGE", &bob.identity), dialog.request("BYE")] {
                sender.sends(request);
            }
        }
        handset.listens_on(6000);
        handset.gets(Phone::register(&handset, 0), 421);
        handset.gets(handset.register(60), 401);
        handset.sends_from(Some(6002));
        handset.sends(handset.request("MESSAGE", &bob.identity));
        bob.receives_nothing();
        assert!(
            network.refusals("outside the user's security associations") >= 4
                && network.refusals("only REGISTER") >= 1
        );

        handset.sends_from(Some(6001));
        handset.answers(&received, 202);
        assert_eq!(bob.outcome_of(&message).status(), Some(202));
    });
}

#[test]
fn only_the_user_of_the_set_is_asserted() {
    with_ipsec(&[], |network| {
        let (first, bob) = (
            Handset::new(network.phone_at(IMSI, "192.0.2.50:5060"), 6000),
            network.register("bob"),
        );
        let second = Handset::new(network.phone_at(OTHER_IMSI, "192.0.2.50:5062"), 7000);
        first.registers();
        second.registers();
        let request = second
            .request_as(NUMBER, "MESSAGE", &bob.identity)
            .plus("P-Preferred-Identity", format!("<{NUMBER}>"));
        assert!(second.delivers(request, &bob).get("P-Asserted-Identity").contains("+15550109"));
        let (dialog, _) = first.calls(&bob, &bob.identity);
        second.gets(dialog.request("BYE"), 403);
        second.gets(first.register(0), 403);
        first.delivers(dialog.request("BYE"), &bob);
    });
}

#[test]
fn udp_and_tcp_share_a_set() {
    each_open_network(IPSEC, |network| {
        let (handset, bob) = (network.handset(), network.register("bob"));
        handset.on_connection(Tcp::Accepts);
        handset.protocol.set(ByTcp);
        let (_, ok) = handset.registers_for(3600);
        assert_eq!(handset.way_of(&ok), (ByTcp, 5100, 6001));
        handset.disconnects();
        assert_eq!(handset.way_of(&bob.texts(&handset, NUMBER)), (ByTcp, 5101, 6000));

        // The answer to a request whose connection has gone comes by one of ours.
        let message = handset.sends(handset.request("MESSAGE", &bob.identity));
        let received = bob.receives("MESSAGE");
        handset.disconnects();
        bob.answers(&received, 200);
        assert_eq!(handset.way_of(&handset.outcome_of(&message)), (ByTcp, 5101, 6000));

        for manner in [Tcp::Refuses, Tcp::Ignores] {
            handset.disconnects();
            handset.on_connection(manner);
            assert_eq!(handset.way_of(&bob.texts(&handset, NUMBER)), (Udp, 5101, 6000));
        }
        handset.protocol.set(Udp);
        let message = handset.sends(handset.request("MESSAGE", &bob.identity));
        bob.accepts("MESSAGE");
        assert_eq!(handset.way_of(&handset.outcome_of(&message)), (Udp, 5101, 6000));
    });
}

#[test]
fn the_choice_of_tcp_for_a_large_request_counts_what_esp_adds() {
    each_open_network(IPSEC, |network| {
        let (handset, bob) = (network.handset(), network.register("bob"));
        handset.on_connection(Tcp::Accepts);
        handset.registers();
        let bare = bob.texts(&handset, NUMBER).to_bytes().len();
        for (size, protocol) in [(1180, Udp), (1220, ByTcp)] {
            let received = bob.delivers(
                Sip { body: vec![b'x'; size - bare], ..bob.request("MESSAGE", NUMBER) },
                &handset,
            );
            assert_eq!(handset.way_of(&received), (protocol, 5101, 6000));
        }
    });
}

#[test]
fn behind_a_nat_the_tunnel_is_chosen_and_a_ue_without_it_is_dropped() {
    with_ipsec(&[], |network| {
        let behind_nat = |user, port| {
            let mut handset =
                Handset::new(network.phone_at(user, &format!("192.0.2.50:{port}")), 6000);
            (handset.sent_by, handset.entries) = (
                "192.168.1.2:6000".into(),
                vec!["alg=null;ealg=aes-gcm", "alg=hmac-md5-96;mod=UDP-enc-tun"],
            );
            handset
        };
        let (mut neighbour, mut handset) = (behind_nat(OTHER_IMSI, 40001), behind_nat(IMSI, 40000));
        let request = handset.register(60);
        let challenge = handset.gets(request.clone(), 401);
        assert!(
            challenge.get("Security-Server").contains("mod=UDP-enc-tun")
                && challenge.get("Security-Server").contains("hmac-md5-96")
        );
        handset.sent_by = format!("{}:6000", param(challenge.get("Via"), "received").unwrap());
        handset.gets(
            handset
                .answering(&request, &challenge)
                .with("Contact", format!("<{}>", handset.contact())),
            200,
        );
        handset.texts(&handset, NUMBER);

        neighbour.client_port.set(7001);
        assert!(neighbour.gets(neighbour.register(60), 400).get("Warning").starts_with("301 "));
        neighbour.sent_by = "192.0.2.50:40001".into();
        assert!(neighbour.gets(neighbour.register(60), 400).get("Warning").starts_with("301 "));
        neighbour.sent_by = "192.168.1.2:6000".into();
        let plain = neighbour.register(60);
        neighbour.sends(plain.clone().with("Security-Client", plain.list("Security-Client")[0]));
        neighbour.receives_nothing();
        assert!(network.refusals("a NAT is in the way") > 0);
    });
}

#[test]
fn each_version_and_hash_of_aka_is_used_if_the_ue_names_it() {
    with_ipsec(&[], |network| {
        for algorithm in ["AKAv2-MD5", "AKAv2-SHA-256", "AKAv1-SHA-256"] {
            let handset = network.handset();
            let request = handset.register(60);
            let request = request.clone().with(
                "Authorization",
                format!("{}, algorithm={algorithm}", request.get("Authorization")),
            );
            let challenge = handset.gets(request.clone(), 401);
            assert_eq!(param(challenge.get("WWW-Authenticate"), "algorithm"), Some(algorithm));
            handset.gets(handset.answering(&request, &challenge), 200);
        }
    });
}
