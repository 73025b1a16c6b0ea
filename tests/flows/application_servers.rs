//! Filter criteria, and requests that go to application servers and come back.

use std::time::Duration;

use crate::harness::*;

pub(crate) const TERMINATES: &str = "<DefaultHandling>1</DefaultHandling>";

fn with_profile(xml: &str, overrides: Overrides<'_>, flow: impl Fn(&Network)) {
    let overrides = [&[("HSS__PROFILE", "profile.xml"), ("profile.xml", xml)], overrides].concat();
    for topology in [Topology::OneNode, Topology::Split] {
        Network::new(topology, None, &overrides).run(&flow);
    }
}

pub(crate) fn with_criteria(criteria: &[String], flow: impl Fn(&Network)) {
    with_profile(&profile(criteria), &[], flow);
}

fn on(name: &str, number: u8, server: &str, priority: u32) -> String {
    criteria(priority, &[method(name), case(number)], server, "")
}

#[test]
fn a_call_crosses_each_server_once_by_priority_and_its_dialog_follows() {
    let xml = profile(&[
        on("INVITE", 0, OTHER_SERVER, 20),
        on("INVITE", 0, SERVER, 3),
        on("INVITE", 1, SERVER, 9),
    ]);
    with_profile(&xml, &[("HSS__CCF", "cdf.example")], |network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let (first, second) = (network.server(SERVER), network.server(OTHER_SERVER));

        let invite = alice.sends(
            alice.request("INVITE", &bob.identity).plus("P-Access-Network-Info", "IEEE-802.11"),
        );
        let visits = [&first, &second, &first].map(|server| server.passes("INVITE"));
        let offered = bob.receives("INVITE");
        let answer = bob.answers(&offered, 200);
        let answers = [&first, &second, &first].map(|server| server.relays(200));
        let caller = Dialog::of_caller(&invite, &alice.receives(200));
        alice.sends(caller.request("ACK"));
        drop([&first, &second, &first].map(|server| server.passes("ACK")));
        bob.receives("ACK");

        let (originating, terminating) = (
            "<sip:+15550101@ims.example.org>;sescase=orig;regstate=reg",
            "<sip:bob@ims.example.org>;sescase=term;regstate=reg",
        );
        assert_eq!(
            visits.each_ref().map(|visit| visit.get("P-Served-User")),
            [originating, originating, terminating]
        );
        assert_eq!(
            visits.each_ref().map(|visit| visit.get("P-Access-Network-Info")),
            ["IEEE-802.11", "IEEE-802.11", ""]
        );
        assert_eq!(visits[0].list("Route")[0], format!("<sip:{SERVER};lr>"));
        assert_ne!(visits[0].list("Route")[1], visits[1].list("Route")[1]);
        let vector = visits[0].get("P-Charging-Vector");
        assert!(
            vector.ends_with(";orig-ioi=ims.example.org")
                && visits.iter().all(|visit| visit.get("P-Charging-Vector") == vector)
        );
        assert_eq!(
            answers[0].get("P-Charging-Vector"),
            format!("{vector};term-ioi=ims.example.org")
        );
        assert!(
            visits
                .iter()
                .all(|visit| visit.get("P-Charging-Function-Addresses") == r#"ccf="cdf.example""#)
        );
        assert_eq!((offered.get("P-Served-User"), offered.get("Route")), ("", ""));

        bob.sends(Dialog::of_callee(&offered, &answer).request("BYE"));
        let byes = [&first, &second, &first].map(|server| server.passes("BYE"));
        alice.accepts("BYE");
        drop([&first, &second, &first].map(|server| server.relays(200)));
        bob.receives(200);
        assert!(
            vector.starts_with(byes[0].get("P-Charging-Vector"))
                && !byes[0].get("P-Charging-Vector").is_empty()
        );
        assert_eq!(network.records().len(), 1);
    });
}

#[test]
fn a_back_to_back_server_resumes_the_list_with_another_dialog_and_identity() {
    with_criteria(&[on("INVITE", 0, SERVER, 1), on("INVITE", 0, OTHER_SERVER, 2)], |network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let (first, second) = (network.server(SERVER), network.server(OTHER_SERVER));
        alice.sends(alice.request("INVITE", "sip:front@ims.example.org"));
        let invite = first.receives("INVITE");

        let own = first
            .request_as("sip:firm@example.org", "INVITE", &bob.identity)
            .plus("P-Asserted-Identity", "<sip:firm@example.org>");
        first.sends(own.plus("Route", invite.list("Route")[1]));
        let resumed = second.passes("INVITE");
        assert_eq!(resumed.get("P-Served-User"), invite.get("P-Served-User"));
        assert_eq!(resumed.get("P-Charging-Vector"), invite.get("P-Charging-Vector"));
        let offered = bob.receives("INVITE");
        assert_eq!(offered.get("P-Asserted-Identity"), "<sip:firm@example.org>");
        bob.answers(&offered, 486);
        second.relays(486);
        first.receives(486);
        first.answers(&invite, 486);
        alice.receives(486);
        assert_eq!(network.records().len(), 1);
    });
}

#[test]
fn a_failed_server_is_passed_over_or_ends_the_request_as_its_default_handling_says() {
    let strict = criteria(1, &[method("MESSAGE"), case(0)], SERVER, TERMINATES);
    with_criteria(&[on("INVITE", 0, SERVER, 1), strict], |network| {
        let (alice, bob, server) =
            (network.register("alice"), network.register("bob"), network.server(SERVER));
        for (status, has_tried, outcome) in
            [(408, false, 486), (503, false, 486), (500, true, 500), (403, false, 403)]
        {
            alice.sends(alice.request("INVITE", &bob.identity));
            let invite = server.receives("INVITE");
            if has_tried {
                server.answers(&invite, 100);
            }
            server.answers(&invite, status);
            if outcome == 486 {
                bob.answers(&bob.receives("INVITE"), 486);
            }
            alice.receives(outcome);
        }
        alice.sends(alice.request("MESSAGE", &bob.identity));
        server.answers(&server.receives("MESSAGE"), 504);
        alice.receives(504);
        alice.gets(alice.request("MESSAGE", &bob.identity), 408);
        server.receives("MESSAGE");
        bob.receives_nothing();
    });
}

#[test]
fn a_dead_server_costs_one_wait_and_cannot_send_the_request_on_late() {
    let always = |priority, server| criteria(priority, &[method("MESSAGE")], server, "");
    with_criteria(
        &[always(1, SERVER), always(2, "nowhere.example"), always(3, SERVER)],
        |network| {
            let (alice, bob, server) =
                (network.register("alice"), network.register("bob"), network.server(SERVER));
            let started = network.elapsed();
            alice.texts(&bob, &bob.identity);
            assert!(
                (Duration::from_secs(4)..Duration::from_secs(5))
                    .contains(&(network.elapsed() - started))
            );
            server.passes("MESSAGE");
            server.receives(481);
            bob.receives_nothing();
            assert_eq!(network.refusals("goes on without it"), 6);
        },
    );
}

#[test]
fn a_server_that_has_sent_the_request_back_is_waited_for() {
    with_criteria(&[on("MESSAGE", 0, SERVER, 1)], |network| {
        let (alice, bob, server) =
            (network.register("alice"), network.register("bob"), network.server(SERVER));
        alice.sends(alice.request("MESSAGE", &bob.identity));
        server.passes("MESSAGE");
        let message = bob.receives("MESSAGE");
        network.advance(20);
        bob.answers(&message, 500);
        server.relays(500);
        alice.receives(500);
        bob.receives_nothing();
    });
}

#[test]
fn a_diverted_call_leaves_the_callees_list_for_that_of_the_diversion() {
    for has_diversion in [false, true] {
        let mut all = vec![on("INVITE", 2, SERVER, 1), on("INVITE", 2, OTHER_SERVER, 2)];
        all.extend(has_diversion.then(|| on("INVITE", 4, OTHER_SERVER, 0)));
        with_criteria(&all, |network| {
            let (alice, carol) = (network.register("alice"), network.register("carol"));
            let (first, second) = (network.server(SERVER), network.server(OTHER_SERVER));
            alice.sends(alice.request("INVITE", "sip:bob@ims.example.org"));
            let invite = first.receives("INVITE");
            assert_eq!(
                invite.get("P-Served-User"),
                "<sip:bob@ims.example.org>;sescase=term;regstate=unreg"
            );
            first.proxies(&Sip { start: format!("INVITE {} SIP/2.0", carol.identity), ..invite });
            if has_diversion {
                assert_eq!(
                    second.passes("INVITE").get("P-Served-User"),
                    "<sip:bob@ims.example.org>;orig-cdiv;regstate=unreg"
                );
            }
            carol.answers(&carol.receives("INVITE"), 603);
            if has_diversion {
                second.relays(603);
            }
            first.relays(603);
            alice.receives(603);
            assert_eq!(network.records().len(), 1);
        });
    }
}

#[test]
fn an_alias_is_no_diversion_and_a_user_who_is_away_gets_480_after_the_servers() {
    with_criteria(&[on("OPTIONS", 2, SERVER, 1), on("OPTIONS", 2, OTHER_SERVER, 2)], |network| {
        let (alice, first, second) =
            (network.register("alice"), network.server(SERVER), network.server(OTHER_SERVER));
        alice.sends(alice.request("OPTIONS", "sip:bob@ims.example.org"));
        first.proxies(&Sip {
            start: "OPTIONS tel:+15550102 SIP/2.0".into(),
            ..first.receives("OPTIONS")
        });
        second.passes("OPTIONS");
        second.relays(480);
        first.relays(480);
        alice.receives(480);
    });
}

#[test]
fn a_server_sees_the_public_gruu_and_the_temporary_one_still_reaches_its_device() {
    with_criteria(&[on("MESSAGE", 1, SERVER, 1)], |network| {
        let (alice, server) = (network.register("alice"), network.server(SERVER));
        let [other, bob] = [1, 2].map(|number| network.phone("bob").device(number, 0));
        other.registers();
        let accepted = bob.authenticates(bob.register(600).plus("Supported", "gruu"), 200);
        let gruu = |name| param(accepted.get("Contact"), name).unwrap();
        alice.sends(alice.request("MESSAGE", gruu("temp-gruu")));
        assert_eq!(server.passes("MESSAGE").uri(), gruu("pub-gruu"));
        assert_eq!(uri_of(bob.accepts("MESSAGE").get("P-Called-Party-ID")), gruu("pub-gruu"));
        server.relays(200);
        alice.receives(200);
    });
}

#[test]
fn a_server_acts_for_a_user_who_is_registered_or_not_but_not_for_a_barred_one() {
    with_criteria(&[on("MESSAGE", 3, OTHER_SERVER, 1)], |network| {
        let (bob, first, second) =
            (network.register("bob"), network.server(SERVER), network.server(OTHER_SERVER));
        let as_user = |user: &str| {
            let request = first.request_as("sip:server@example.org", "MESSAGE", &bob.identity);
            request
                .plus("Route", network.route_to_s_cscf(";orig"))
                .plus("P-Asserted-Identity", format!("<sip:{user}@{DOMAIN}>"))
        };
        first.sends(as_user("alice"));
        assert_eq!(
            second.passes("MESSAGE").get("P-Served-User"),
            "<sip:alice@ims.example.org>;sescase=orig;regstate=unreg"
        );
        assert_eq!(
            bob.accepts("MESSAGE").list("P-Asserted-Identity"),
            ["<sip:alice@ims.example.org>", "<tel:+15550101>"]
        );
        second.relays(200);
        first.receives(200);

        first.delivers(as_user("bob"), &bob);
        first.gets(as_user(IMSI), 403);
        first.gets(as_user("nobody"), 403);
        let stranger = network.server("192.0.2.200:5060");
        stranger.gets(as_user("bob"), 403);
    });
}

#[test]
fn the_i_cscf_finds_the_s_cscf_of_the_user_whom_a_server_acts_for() {
    only("i-cscf", &[], |network| {
        let (server, s_cscf) = (network.peer(SERVER).towards(I_CSCF), network.peer(S_CSCF));
        let request = server
            .request_as("sip:server@example.org", "MESSAGE", "sip:far@other.example")
            .plus("Route", format!("<sip:{I_CSCF};lr;orig>"));
        let received =
            server.delivers(request.clone().plus("P-Served-User", "<tel:+15550101>"), &s_cscf);
        assert_eq!(
            (received.uri(), received.get("Route")),
            (request.uri(), "<sip:10.0.0.3:5060;lr;orig>")
        );
        server.gets(request.clone().plus("P-Asserted-Identity", "<tel:+19990000>"), 404);
        network
            .peer("192.0.2.200:5060")
            .towards(I_CSCF)
            .gets(request.plus("P-Served-User", "<tel:+15550101>"), 403);
    });
}

#[test]
fn an_s_cscf_names_the_one_that_has_the_user_and_the_i_cscf_goes_only_to_its_own() {
    const OTHER: &str = "10.0.0.4:5060";
    let both =
        ("I_CSCF__S_CSCFS", "[{ uri = 'sip:10.0.0.4:5060' }, { uri = 'sip:10.0.0.3:5060' }]");
    Network::new(Topology::OneNode, None, &[both, ("S_CSCF__LISTEN", S_CSCF)]).run(|network| {
        let (bob, other, server) =
            (network.phone("bob"), network.peer(OTHER), network.peer(SERVER).towards(S_CSCF));
        bob.sends(bob.register(60));
        other.sends(other.receives("REGISTER").answer_as(401, "other"));
        bob.receives(401);
        let redirection =
            server.gets(server.request_as("sip:a@example.org", "MESSAGE", &bob.identity), 305);
        assert_eq!(redirection.get("Contact"), "<sip:10.0.0.4:5060>");
    });
    only("i-cscf", &[both], |network| {
        let (server, first, second) =
            (network.peer(SERVER).towards(I_CSCF), network.peer(OTHER), network.peer(S_CSCF));
        for (named, outcome) in [(S_CSCF, 200), (OTHER_SERVER, 305)] {
            server.sends(server.request_as(
                "sip:a@example.org",
                "MESSAGE",
                "sip:bob@ims.example.org",
            ));
            first.sends(
                first
                    .receives("MESSAGE")
                    .answer_as(305, "first")
                    .plus("Contact", format!("<sip:{named}>")),
            );
            if outcome == 200 {
                second.accepts("MESSAGE");
            }
            server.receives(outcome);
        }
    });
}

#[test]
fn a_server_outside_the_trust_domain_sees_less_and_cannot_change_who_is_asserted() {
    const OUTSIDE: &str = "198.51.100.9:5060";
    with_criteria(&[on("INVITE", 0, OUTSIDE, 1)], |network| {
        let (alice, bob, server) =
            (network.register("alice"), network.register("bob"), network.server(OUTSIDE));
        let invite = alice.sends(
            alice.request("INVITE", &bob.identity).plus("P-Access-Network-Info", "IEEE-802.11"),
        );
        let seen = server.receives("INVITE");
        assert_eq!(
            ["P-Access-Network-Info", "P-Charging-Vector", "P-Served-User"]
                .map(|name| seen.get(name)),
            [""; 3]
        );
        server.proxies(&seen.clone().with("P-Asserted-Identity", "<sip:boss@ims.example.org>"));
        let offered = bob.receives("INVITE");
        assert_eq!(offered.list("P-Asserted-Identity"), seen.list("P-Asserted-Identity"));
        bob.answers(&offered, 200);
        assert_eq!(server.relays(200).get("P-Charging-Vector"), "");

        let caller = Dialog::of_caller(&invite, &alice.receives(200));
        alice.sends(caller.request("ACK"));
        server.passes("ACK");
        bob.receives("ACK");
        alice.sends(caller.request("BYE"));
        let bye = server.receives("BYE");
        let astray = bye.popped("Route").without("Via").plus("Route", format!("<sip:{SERVER};lr>"));
        server.gets(astray, 403);
        server.proxies(&bye);
        bob.accepts("BYE");
        server.relays(200);
        alice.receives(200);
    });
}

#[test]
fn a_server_outside_the_trust_domain_cannot_act_as_the_caller_or_reveal_them() {
    const OUTSIDE: &str = "198.51.100.9:5060";
    with_criteria(&[on("INVITE", 1, OUTSIDE, 1)], |network| {
        let (alice, bob, server) =
            (network.register("alice"), network.register("bob"), network.server(OUTSIDE));
        let invite = alice.sends(alice.request("INVITE", &bob.identity).plus("Privacy", "id"));
        let seen = server.receives("INVITE");
        let own = |method| {
            server
                .request_as(&alice.identity, method, &alice.identity)
                .plus("Route", seen.list("Route")[1])
        };
        server.gets(own("SUBSCRIBE").plus("Event", "reg"), 403);
        server.proxies(&seen.clone().without("Privacy"));
        let offered = bob.receives("INVITE");
        assert_eq!((offered.get("P-Asserted-Identity"), offered.get("Privacy")), ("", "id"));
        bob.answers(&offered, 486);
        server.relays(486);
        assert_eq!(alice.outcome_of(&invite).status(), Some(486));
        server.gets(own("INVITE"), 403);
    });
}

#[test]
fn a_public_service_identity_is_served_by_its_own_criteria() {
    let service = |kind, identity: &str| {
        format!(
            "<PublicIdentity><Identity>{identity}</Identity><Extension><IdentityType>{kind}</IdentityType></Extension></PublicIdentity>"
        )
    };
    let xml = format!(
        "<IMSSubscription><ServiceProfile>{}{}{}</ServiceProfile></IMSSubscription>",
        service(1, "tel:+18005550199"),
        service(2, "sip:room-![0-9]+!@ims.example.org"),
        on("MESSAGE", 2, SERVER, 1)
    );
    with_profile(&xml, &[], |network| {
        let (alice, server) = (network.register("alice"), network.server(SERVER));
        assert_eq!(alice.texts(&server, "tel:+18005550199").get("P-Profile-Key"), "");
        let message = alice.texts(&server, "sip:room-7@ims.example.org");
        assert!(
            message.get("P-Profile-Key").contains("room-!")
                && message.get("P-Served-User").contains("room-7@")
        );
        alice.gets(alice.request("MESSAGE", "sip:room-x@ims.example.org"), 404);
        alice.gets(alice.request("MESSAGE", "sip:bob@ims.example.org"), 480);

        let from_room = server
            .request_as("sip:room-7@ims.example.org", "MESSAGE", &alice.identity)
            .plus("Route", network.route_to_s_cscf(";orig"));
        server.delivers(
            from_room.plus("P-Asserted-Identity", "<sip:room-7@ims.example.org>"),
            &alice,
        );
    });
}

#[test]
fn a_subscribers_own_profile_and_its_shared_sets_join_the_common_one_by_priority() {
    let own = profile(&[
        on("MESSAGE", 0, SERVER, 9),
        "<Extension><SharedIFCSetID>7</SharedIFCSetID></Extension>".into(),
    ]);
    let shared = profile(&[on("MESSAGE", 0, "10.0.0.23:5060", 1)]);
    let files = [
        ("HSS__PROFILES", "{ gold = 'gold.xml' }"),
        ("gold.xml", &own),
        ("S_CSCF__SHARED_CRITERIA", "{ 7 = 'set.xml' }"),
        ("set.xml", &shared),
    ];
    with_profile(&profile(&[on("MESSAGE", 0, OTHER_SERVER, 5)]), &files, |network| {
        network.add_subscriber(&[
            ("user", "dave"),
            ("password", "dave-secret"),
            ("service_profile", "gold"),
        ]);
        let (alice, dave) = (network.register("alice"), network.register("dave"));
        let [first, second, third] =
            ["10.0.0.23:5060", OTHER_SERVER, SERVER].map(|address| network.server(address));
        alice.texts(&second, &dave.identity);

        network.advance(5);
        network.restart_with(SUBSCRIBERS);
        dave.sends(dave.request("MESSAGE", &alice.identity));
        first.passes("MESSAGE");
        second.passes("MESSAGE");
        third.accepts("MESSAGE");
        second.relays(200);
        first.relays(200);
        dave.receives(200);
    });
}

#[test]
fn only_a_subscribed_service_is_asserted() {
    const MMTEL: &str = "urn:urn-7:3gpp-service.ims.icsi.mmtel";
    let list = format!(
        "<CoreNetworkServicesAuthorization><Extension><ListOfServiceIds><ServiceId>{MMTEL}</ServiceId></ListOfServiceIds></Extension></CoreNetworkServicesAuthorization>"
    );
    with_criteria(&[list], |network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        for (preferred, asserted) in [(MMTEL, MMTEL), ("urn:urn-7:3gpp-service.ims.icsi.mcptt", "")]
        {
            let request = alice
                .request("MESSAGE", &bob.identity)
                .plus("P-Preferred-Service", preferred)
                .plus("P-Asserted-Service", "urn:urn-7:forged");
            let received = alice.delivers(request, &bob);
            assert_eq!(
                (received.get("P-Asserted-Service"), received.get("P-Preferred-Service")),
                (asserted, "")
            );
        }
    });
}

#[test]
fn a_trigger_sees_a_number_in_its_global_form() {
    let xml = profile(&[criteria(
        1,
        &[r"<RequestURI>^\+44800</RequestURI>".into(), case(0)],
        SERVER,
        "",
    )]);
    with_profile(&xml, &[("S_CSCF__COUNTRY_CODE", "44")], |network| {
        let (alice, server) = (network.register("alice"), network.server(SERVER));
        for dialled in
            ["tel:0800-123-456", "sip:0044800123456@ims.example.org", "tel:+44-800-123456"]
        {
            assert_eq!(alice.texts(&server, dialled).uri().replace('-', ""), "tel:+44800123456");
        }
    });
}
