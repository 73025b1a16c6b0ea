//! Each role alone, between scripted neighbours: what leaves it is what the standard shows.

use crate::harness::*;

const CHARGING: &str = "icid-value=abc;orig-ioi=visited.example";
const PATH: &str = "<sip:term@10.0.0.1;lr;ob>";

/// A phone whose REGISTER comes straight from a P-CSCF's address.
fn behind_p_cscf<'a>(network: &'a Network, user: &str, node: &str) -> Phone<'a> {
    let mut phone = network.phone_at(user, P_CSCF);
    phone.next_hop = node.parse().unwrap();
    phone
}

fn marked(request: Sip, mark: &str) -> Sip {
    let credentials = format!("{}, integrity-protected=\"{mark}\"", request.get("Authorization"));
    request.with("Authorization", credentials)
}

#[test]
fn the_p_cscf_adds_its_headers_to_a_register_and_marks_it() {
    only("p-cscf", &[], |network| {
        let (alice, home) = (network.phone("alice"), network.peer(I_CSCF));
        let pass = |request: Sip, status| {
            alice.sends(
                request.plus("Path", "<sip:forged;lr>").plus("P-Visited-Network-ID", "forged"),
            );
            let received = home.receives("REGISTER");
            let response = received
                .answer_as(status, "home")
                .plus("WWW-Authenticate", r#"Digest realm="r", nonce="n", algorithm=MD5"#);
            home.sends(response.plus("Contact", format!("<{}>;expires=60", alice.contact())));
            (received, alice.receives(status))
        };
        let mark = |request: &Sip| {
            param(request.get("Authorization"), "integrity-protected").map(str::to_owned)
        };

        let (first, challenge) = pass(alice.register(60), 401);
        assert_eq!(
            (first.uri(), first.get("Require"), first.get("Max-Forwards")),
            ("sip:ims.example.org", "path", "69")
        );
        assert_eq!(
            (first.list("Path").len(), first.list("P-Visited-Network-ID")),
            (1, vec![DOMAIN])
        );
        assert!(first.get("Path").ends_with(";lr;ob>"));
        let vector = first.get("P-Charging-Vector");
        assert!(vector.starts_with("icid-value=") && vector.ends_with(";orig-ioi=ims.example.org"));

        for (count, expected) in [(1, "ip-assoc-pending"), (2, "ip-assoc-yes")] {
            let (answer, _) = pass(
                alice.answering(&first.clone().without("Max-Forwards"), &challenge, count),
                200,
            );
            assert_eq!(
                (mark(&answer).unwrap().as_str(), answer.get("Path")),
                (expected, first.get("Path"))
            );
            assert_ne!(answer.get("P-Charging-Vector"), vector);
        }
        home.answers(&home.receives("SUBSCRIBE"), 403);
    });
}

#[test]
fn the_p_cscf_follows_another_vendors_service_route_even_if_it_is_strict() {
    only("p-cscf", &[], |network| {
        let (alice, home, s_cscf) =
            (network.phone("alice"), network.peer(I_CSCF), network.peer(S_CSCF));
        alice.sends(alice.register(60));
        let ok = home
            .receives("REGISTER")
            .answer_as(200, "home")
            .plus("Contact", format!("<{}>", alice.contact()))
            .plus("Expires", 60);
        home.sends(
            ok.plus("Service-Route", format!("<sip:{S_CSCF}>, <sip:as;lr>"))
                .plus("P-Associated-URI", r#""A \"B\"" <sip:a@b>"#),
        );
        alice.receives(200);

        home.answers(&home.receives("SUBSCRIBE"), 403);

        let received = alice.texts(&s_cscf, "tel:+15550102");
        assert_eq!(
            (received.uri(), received.list("Route")),
            ("sip:10.0.0.3:5060", vec!["<sip:as;lr>", "<tel:+15550102>"])
        );
        assert_eq!(received.get("P-Asserted-Identity"), r#""A \"B\"" <sip:a@b>"#);
    });
}

#[test]
fn the_p_cscf_finds_the_home_network_by_dns_and_no_other() {
    only("p-cscf", &[("P_CSCF__HOME", "")], |network| {
        let (alice, home) = (network.phone("alice"), network.peer(I_CSCF));
        network.name(DOMAIN, &["10.0.0.7:5060", I_CSCF]);
        network.name("other.example", &[I_CSCF]);
        alice.delivers(alice.register(60), &home);
        alice.gets(
            Sip { start: "REGISTER sip:other.example SIP/2.0".into(), ..alice.register(60) },
            403,
        );
    });
}

#[test]
fn the_i_cscf_sends_a_register_and_a_call_to_the_s_cscf() {
    only("i-cscf", &[], |network| {
        let (alice, s_cscf) = (behind_p_cscf(network, "alice", I_CSCF), network.peer(S_CSCF));
        assert_eq!(alice.delivers(alice.register(60), &s_cscf).uri(), "sip:10.0.0.3:5060");

        let request = alice
            .request("INVITE", "sip:+15550102@ims.example.org;user=phone")
            .plus("P-Profile-Key", "<sip:forged>");
        let received = alice.delivers(request, &s_cscf);
        assert_eq!(
            (received.uri(), received.get("Route")),
            ("tel:+15550102", "<sip:10.0.0.3:5060;lr>")
        );
        assert_eq!((received.get("Record-Route"), received.get("P-Profile-Key")), ("", ""));
        assert!(received.get("P-Charging-Vector").starts_with("icid-value="));

        alice.gets(alice.register(60), 504);
        s_cscf.receives("REGISTER");
    });
}

#[test]
fn the_s_cscf_gives_the_p_cscf_the_keys_and_believes_its_mark() {
    only("s-cscf", &[], |network| {
        let phone = behind_p_cscf(network, IMSI, S_CSCF);
        let request = phone.register(600).plus("Path", PATH).plus("P-Charging-Vector", CHARGING);
        let unknown = phone.gets(marked(phone.again(&request), "yes"), 500);
        assert_eq!(unknown.get("P-Charging-Vector"), format!("{CHARGING};term-ioi={DOMAIN}"));

        let ignored = phone.gets(marked(phone.again(&request), "no"), 401);
        let challenge = phone.gets(marked(phone.answering(&request, &ignored, 1), "no"), 401);
        assert!(
            ["ik", "ck"]
                .iter()
                .all(|key| param(challenge.get("WWW-Authenticate"), key).unwrap().len() == 32)
        );
        let answer = marked(phone.answering(&request, &challenge, 1), "yes");
        let ok = phone.gets(answer.clone(), 200);
        assert_eq!(
            (ok.get("Path"), ok.get("P-Charging-Vector")),
            (PATH, unknown.get("P-Charging-Vector"))
        );

        phone.gets(phone.again(&answer), 200);
        phone.gets(
            phone.again(&answer).without("Contact").with("To", "<sip:bob@ims.example.org>"),
            403,
        );
        phone.gets(phone.again(&answer).with("Contact", "<sip:192.0.2.99>"), 403);
        phone.gets(phone.again(&answer).with("Path", "<sip:other@10.0.0.1;lr>"), 401);
        phone.gets(phone.again(&answer).with("Expires", 0), 200);
    });
}

#[test]
fn the_s_cscf_serves_only_registered_identities_that_are_not_barred() {
    only("s-cscf", &[], |network| {
        let (phone, i_cscf) = (behind_p_cscf(network, IMSI, S_CSCF), network.peer(I_CSCF));
        let request = phone.register(600).plus("Path", PATH);
        let ok = phone.gets(
            marked(phone.answering(&request, &phone.gets(request.clone(), 401), 1), "yes"),
            200,
        );
        let from = |identity: &str| {
            let request =
                phone.request("MESSAGE", "tel:+15550102").plus("Route", ok.get("Service-Route"));
            request
                .plus("P-Asserted-Identity", format!("<{identity}>"))
                .plus("P-Charging-Vector", CHARGING)
        };

        phone.gets(from(&phone.identity), 403);
        phone.gets(from("tel:+15550101"), 403);
        phone.gets(
            from("tel:+15550104").plus("P-Asserted-Identity", "<sip:bob@ims.example.org>"),
            403,
        );
        phone.gets(
            from("tel:+15550104").with("Route", format!("<sip:orig@{S_CSCF};lr;flow=1-1>")),
            403,
        );
        let onward = phone.delivers(from("tel:+15550104"), &i_cscf);
        assert_eq!(
            (onward.get("Route"), onward.get("P-Charging-Vector")),
            ("", "icid-value=abc;orig-ioi=ims.example.org")
        );
    });
}
