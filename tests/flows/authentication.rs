//! Digest and IMS AKA: TS 24.229 §5.4.1.2.

use crate::harness::*;

#[test]
fn digest_takes_either_qop_and_either_form_of_the_username() {
    each_network(|network| {
        for (qop, username) in [("auth", "alice"), ("auth-int", "alice@ims.example.org")] {
            let mut alice = network.phone("alice");
            (alice.qop, alice.username, alice.identity) =
                (qop, username.into(), "sip:+15550101@ims.example.org".into());
            let request = alice.register(60);
            let challenge = alice.gets(request.clone(), 401);
            let offer = ["realm", "algorithm", "qop"]
                .map(|name| param(challenge.get("WWW-Authenticate"), name).unwrap());
            assert_eq!(offer, [DOMAIN, "MD5", "auth,auth-int"]);

            let ok = alice.gets(alice.answering(&request, &challenge, 1), 200);
            assert_eq!(
                param(ok.get("Authentication-Info"), "rspauth").unwrap(),
                alice.rspauth(&request, &challenge)
            );
        }
    });
}

#[test]
fn auth_int_covers_the_body() {
    each_network(|network| {
        let mut alice = network.phone("alice");
        alice.qop = "auth-int";
        let request = Sip { body: b"signed".to_vec(), ..alice.register(60) };
        alice.authenticates(request.clone(), 200);

        let challenge = alice.gets(alice.again(&request), 401);
        alice.gets(
            Sip { body: b"forged".to_vec(), ..alice.answering(&request, &challenge, 1) },
            403,
        );
    });
}

#[test]
fn a_stranger_cannot_tell_which_credential_was_wrong() {
    each_network(|network| {
        let (mut alice, nobody) = (network.phone("alice"), network.phone("nobody"));
        let unknown = nobody.gets(nobody.register(60), 403);
        alice.password = "wrong".into();
        let wrong = alice.authenticates(alice.register(60), 403);
        (alice.username, alice.password) = ("bob".into(), "bob-secret".into());
        let borrowed = alice.authenticates(alice.register(60), 403);

        for refusal in [unknown, wrong, borrowed] {
            assert!(refusal.get("Warning").ends_with("\"authentication failed\""), "{refusal:?}");
        }
        assert!(
            ["no subscriber", "password may differ", "not one of this private"]
                .iter()
                .all(|cause| network.refusals(cause) == 1)
        );
    });
}

#[test]
fn a_nonce_serves_for_refreshes_but_an_answer_serves_once() {
    each_network(|network| {
        let (alice, thief) = (network.phone("alice"), network.phone("alice"));
        let request = alice.register(60);
        let challenge = alice.gets(request.clone(), 401);
        alice.gets(alice.answering(&request, &challenge, 1), 200);
        let refresh = alice.answering(&request, &challenge, 2);
        alice.gets(refresh.clone(), 200);

        let replayed = thief
            .gets(alice.again(&refresh).with("Contact", format!("<{}>", thief.contact())), 401);
        assert_eq!(param(replayed.get("WWW-Authenticate"), "stale"), Some("true"));
        alice.texts(&alice, &alice.identity);
    });
}

#[test]
fn an_answer_after_reg_await_auth_is_challenged_anew() {
    each_network(|network| {
        for (user, wait, status) in
            [("alice", 225, 200), ("alice", 241, 401), (IMSI, 225, 200), (IMSI, 241, 401)]
        {
            let phone = network.phone(user);
            let request = phone.register(60);
            let challenge = phone.gets(request.clone(), 401);
            network.advance(wait);
            phone.gets(phone.answering(&request, &challenge, 1), status);
        }
    });
}

#[test]
fn an_answer_with_another_call_id_is_refused() {
    each_network(|network| {
        for user in ["alice", IMSI] {
            let phone = network.phone(user);
            let request = phone.register(60);
            let challenge = phone.gets(request.clone(), 401);
            phone.gets(phone.answering(&request, &challenge, 1).with("Call-ID", "other"), 403);
        }
    });
}

#[test]
fn a_strangers_register_does_not_spoil_a_challenge() {
    each_network(|network| {
        let (sim, stranger) = (network.phone(IMSI), network.phone(IMSI));
        let request = sim.register(60);
        let challenge = sim.gets(request.clone(), 401);
        stranger.gets(stranger.register(60), 401);
        sim.gets(sim.answering(&request, &challenge, 1), 200);
    });
}

#[test]
fn aka_proves_the_network_with_a_rising_sqn_and_keeps_its_keys_from_the_ue() {
    each_network(|network| {
        let (mut phone, mut last) = (network.phone(IMSI), 0);
        for (qop, expires) in [("auth", 60), ("auth-int", 60), ("auth", 0)] {
            phone.qop = qop;
            let request = phone.register(expires);
            let challenge = phone.gets(request.clone(), 401);
            let offer = challenge.get("WWW-Authenticate");
            assert_eq!(
                (param(offer, "algorithm"), param(offer, "ik"), param(offer, "ck")),
                (Some("AKAv1-MD5"), None, None)
            );

            let sqn = Sim::default().run(&challenge).1.unwrap();
            assert!(sqn > std::mem::replace(&mut last, sqn));
            phone.gets(phone.answering(&request, &challenge, 1), 200);
        }
    });
}

#[test]
fn a_sim_with_another_key_is_refused() {
    each_network(|network| {
        let mut phone = network.phone(IMSI);
        phone.sim.as_mut().unwrap().k[0] ^= 1;
        phone.authenticates(phone.register(60), 403);

        let request = phone.register(60);
        let answer = phone.answering(&request, &phone.gets(request.clone(), 401), 1);
        let credentials = answer.get("Authorization");
        phone.gets(
            answer.clone().with(
                "Authorization",
                credentials.replace(param(credentials, "response").unwrap(), ""),
            ),
            403,
        );
        assert_eq!(
            (network.refusals("SIM and HSS keys may differ"), network.refusals("SIM rejected")),
            (1, 1)
        );
    });
}

#[test]
fn a_sim_that_is_ahead_is_resynchronised() {
    each_network(|network| {
        let (phone, sim) = (network.phone(IMSI), Sim::default());
        let request = phone.register(60);
        let challenge = phone.gets(request.clone(), 401);
        let answer = phone.answering(&request, &challenge, 1);
        let report = format!(
            "{}, auts=\"{}\"",
            answer.get("Authorization"),
            sim.auts(&challenge, 0x5000_0000)
        );

        let challenge = phone.gets(answer.with("Authorization", report), 401);
        assert_eq!(sim.run(&challenge).1, Some(0x5000_0020));
        phone.gets(phone.answering(&request, &challenge, 1), 200);
    });
}

#[test]
fn an_aka_answer_counts_only_from_the_challenged_address() {
    each_network(|network| {
        let (phone, other) = (network.phone(IMSI), network.phone(IMSI));
        let request = phone.register(60);
        let challenge = phone.gets(request.clone(), 401);
        other.gets(phone.answering(&request, &challenge, 1), 401);
    });
}

#[test]
fn a_wrong_aka_answer_is_never_taken_for_a_protected_refresh() {
    each_network(|network| {
        let (mut phone, other) = (network.register(IMSI), network.phone(IMSI));
        phone.sim.as_mut().unwrap().k[0] ^= 1;
        // The second answer from elsewhere makes the S-CSCF forget the challenge.
        for (call_id, status) in [(None, 403), (Some("other"), 401)] {
            let request = phone.register(0);
            let challenge = phone.gets(request.clone(), 401);
            let elsewhere = phone.answering(&request, &challenge, 1);
            match call_id {
                None => other.gets(elsewhere, 401),
                Some(call_id) => other.gets(
                    elsewhere.clone().with("Call-ID", call_id).with(
                        "Authorization",
                        format!("{}, auts=\"\u{41}\"", elsewhere.get("Authorization")),
                    ),
                    403,
                ),
            };
            phone.gets(phone.answering(&request, &challenge, 1), status);
        }
        phone.texts(&phone, "tel:+15550104");
    });
}

#[test]
fn a_guess_on_an_invented_nonce_is_counted() {
    each_network(|network| {
        let mut alice = network.phone("alice");
        alice.password = "guess".into();
        let invented = Sip::new("SIP/2.0 401 X").plus(
            "WWW-Authenticate",
            format!(r#"Digest realm="{DOMAIN}", nonce="n", algorithm=MD5"#),
        );
        let challenge = alice.gets(alice.answering(&alice.register(60), &invented, 1), 401);
        assert_eq!(
            (param(challenge.get("WWW-Authenticate"), "stale"), network.refusals("not current")),
            (None, 1)
        );
    });
}

#[test]
fn a_ue_cannot_mark_its_own_register_as_protected() {
    each_network(|network| {
        let (phone, thief) = (network.register(IMSI), network.phone(IMSI));
        let forged = format!(
            r#"Digest username="{}", realm="{DOMAIN}", nonce="n", response="r", uri="u""#,
            phone.username
        );
        for sender in [&phone, &thief] {
            for mark in [
                "integrity-protected=\"yes\"",
                "Integrity-Protected = yes",
                "integrity-protected=\"auth-done\"",
            ] {
                let request = sender
                    .register(0)
                    .with("Contact", "*")
                    .with("Authorization", format!("{forged}, {mark}"));
                sender.gets(request.plus("Authorization", format!("{forged},{mark}")), 401);
            }
        }
    });
}

#[test]
fn aka_without_a_security_association_is_refused_unless_it_is_allowed() {
    each_network_with(&[("P_CSCF__AKA_WITHOUT_IPSEC", "false")], |network| {
        let phone = network.phone(IMSI);
        assert_eq!(phone.gets(phone.register(60), 421).get("Require"), "sec-agree");
        assert_eq!(
            phone
                .gets(phone.register(60).plus("Proxy-Require", "sec-agree"), 420)
                .get("Unsupported"),
            "sec-agree"
        );
        network.register("alice");
    });
}

#[test]
fn sha_256_is_used_if_the_ue_names_it_or_the_operator_offers_it() {
    for (listed, named, offered, md5_gets) in [
        ("", "MD5", &["MD5"][..], 200),
        ("", "SHA-256", &["SHA-256"], 403),
        ("SHA-256, MD5", "MD5", &["SHA-256", "MD5"], 200),
        ("SHA-256", "MD5", &["SHA-256"], 403),
    ] {
        each_open_network(&[("S_CSCF__DIGEST_ALGORITHMS", listed)], |network| {
            let alice = network.phone("alice");
            for (algorithm, status) in [("SHA-256", 200), ("MD5", md5_gets)] {
                let request = alice.register(60).plus(
                    "Authorization",
                    format!(r#"Digest username="alice", algorithm={named}"#),
                );
                let challenge = alice.gets(request.clone(), 401);
                let names: Vec<_> = challenge
                    .all("WWW-Authenticate")
                    .flat_map(|line| param(line, "algorithm"))
                    .collect();
                assert_eq!(names, offered);
                let taken = challenge
                    .get("WWW-Authenticate")
                    .replace(&format!("={}", names[0]), &format!("={algorithm}"));
                alice.gets(
                    alice.answering(&request, &challenge.with("WWW-Authenticate", taken), 1),
                    status,
                );
            }
        });
    }
}

#[test]
fn on_request_each_call_and_message_of_a_digest_user_is_challenged() {
    each_network_with(&[("S_CSCF__CHALLENGE_REQUESTS", "true")], |network| {
        let (alice, sim) = (network.register("alice"), network.register(IMSI));
        let message = || alice.request("MESSAGE", "tel:+15550104");
        let offer = alice.gets(message(), 407);
        let challenge = Sip::new("").plus("WWW-Authenticate", offer.get("Proxy-Authenticate"));
        let answer = |username, password: &str, count| {
            let credentials = scripted::Credentials {
                username,
                password: password.as_bytes(),
                qop: "auth",
                count,
            };
            message().plus("Proxy-Authorization", credentials.answer(&message(), &challenge))
        };
        for count in [1, 2] {
            assert_eq!(
                alice
                    .delivers(answer("alice", "alice-secret", count), &sim)
                    .get("Proxy-Authorization"),
                ""
            );
        }
        let stale = alice.gets(answer("alice", "alice-secret", 2), 407);
        assert_eq!(
            [&offer, &stale].map(|one| param(one.get("Proxy-Authenticate"), "stale")),
            [None, Some("true")]
        );
        alice.gets(answer("bob", "bob-secret", 3), 403);
        sim.texts(&alice, &alice.identity);
    });
}
