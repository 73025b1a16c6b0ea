//! Application servers are told of registrations.

use registrar::ContactEvent;

use crate::harness::*;

fn told_by(server: &str, types: &str, more: &str, flow: impl Fn(&Network, &Peer<'_>)) {
    let xml = profile(&[criteria(1, &[method("REGISTER") + types], server, more)]);
    let overrides = [
        ("HSS__PROFILE", "profile.xml"),
        ("profile.xml", &xml),
        ("S_CSCF__APPLICATION_SERVERS", "sip:other.example"),
    ];
    for topology in [Topology::OneNode, Topology::Split] {
        Network::new(topology, None, &overrides)
            .run(|network| flow(network, &network.server(server)));
    }
}

#[test]
fn each_registration_and_each_kind_of_end_is_told() {
    told_by(SERVER, "", "", |network, server| {
        let phone = network.phone(IMSI);
        phone.authenticates(phone.register(600).plus("P-Access-Network-Info", "3GPP-NR-FDD"), 200);
        let first = server.accepts("REGISTER");
        assert_eq!(
            (first.uri(), first.get("To"), first.get("Expires")),
            ("sip:10.0.0.21:5060", "<sip:+15550104@ims.example.org>", "600")
        );
        assert_eq!(uri_of(first.get("From")), uri_of(first.get("Contact")));
        assert_eq!(
            (first.get("P-Access-Network-Info"), first.get("P-Visited-Network-ID")),
            ("3GPP-NR-FDD", DOMAIN)
        );
        let icid = network.registrations().pop().unwrap()[0].icid.clone().unwrap();
        assert_eq!(
            (first.get("P-Charging-Vector"), first.body.len()),
            (format!("icid-value={icid};orig-ioi={DOMAIN}").as_str(), 0)
        );

        let moved = network.register(IMSI);
        let second = server.accepts("REGISTER");
        assert_eq!(
            (second.get("Expires"), second.get("Call-ID"), second.get("CSeq")),
            ("3600", first.get("Call-ID"), "2 REGISTER")
        );
        moved.authenticates(moved.register(0), 200);
        assert_eq!(server.accepts("REGISTER").get("Expires"), "0");

        let alice = network.phone("alice");
        for is_by_order in [true, false] {
            alice.authenticates(alice.register(60), 200);
            server.accepts("REGISTER");
            if is_by_order {
                assert!(network.deregister("alice", ContactEvent::Deactivated))
            } else {
                network.advance(60)
            }
            assert_eq!(server.accepts("REGISTER").get("Expires"), "0");
        }
    });
}

#[test]
fn the_body_has_what_the_criteria_ask_for_and_less_outside_the_trust_domain() {
    let more = "<ServiceInfo>a &lt; b</ServiceInfo><Extension><IncludeRegisterRequest/><IncludeRegisterResponse/></Extension>";
    let initial = "<Extension><RegistrationType>0</RegistrationType></Extension>";
    for (address, is_trusted) in [(SERVER, true), ("198.51.100.9:5060", false)] {
        told_by(address, initial, more, |network, server| {
            let alice = network.phone("alice");
            alice.authenticates(
                alice.register(600).plus("P-Access-Network-Info", "IEEE-802.11"),
                200,
            );
            let told = server.accepts("REGISTER");
            let boundary = param(told.get("Content-Type"), "boundary").unwrap();
            let parts: Vec<_> = told
                .text()
                .split(&format!("--{boundary}"))
                .map(|part| Sip::parse(part.as_bytes()))
                .collect();
            let types: Vec<_> = parts.iter().map(|part| part.get("Content-Type")).collect();
            assert_eq!(types, ["", "application/3gpp-ims+xml", "message/sip", "message/sip", ""]);
            assert!(
                parts[1]
                    .text()
                    .contains(r#"<ims-3gpp version="1"><service-info>a &lt; b</service-info>"#)
            );
            let (request, response) = (Sip::parse(&parts[2].body), Sip::parse(&parts[3].body));
            assert_eq!((request.method(), response.status()), ("REGISTER", Some(200)));
            let guarded = [
                told.get("P-Access-Network-Info"),
                told.get("P-Visited-Network-ID"),
                request.get("P-Access-Network-Info"),
                request.get("Authorization"),
            ];
            assert_eq!(guarded.map(|line| !line.is_empty()), [is_trusted; 4]);

            alice.registers();
            alice.authenticates(alice.register(0), 200);
            server.receives_nothing();
        });
    }
}

#[test]
fn a_server_that_fails_ends_the_registration_only_under_session_terminated() {
    for (handling, status, is_kept) in
        [(0, Some(500), true), (1, Some(403), true), (1, Some(500), false), (1, None, false)]
    {
        told_by(
            SERVER,
            "",
            &format!("<DefaultHandling>{handling}</DefaultHandling>"),
            |network, server| {
                let devices = [1, 2].map(|number| network.phone("bob").device(number, 0));
                devices[0].registers();
                server.accepts("REGISTER");
                devices[1].registers();
                let told = server.receives("REGISTER");
                status.map(|status| server.answers(&told, status));
                network.advance(34);
                server.accepts_any("REGISTER");
                assert_eq!(
                    network.registrations().pop().unwrap().len(),
                    if is_kept { 2 } else { 1 }
                );
            },
        );
    }
}

#[test]
fn a_server_that_the_criteria_name_may_subscribe_to_the_reg_event() {
    told_by(SERVER, "", "", |network, server| {
        let alice = network.register("alice");
        server.accepts("REGISTER");
        let subscribe = |asserted: &str| {
            let request = server
                .request_as(asserted, "SUBSCRIBE", &alice.identity)
                .plus("Event", "reg")
                .plus("Expires", 0);
            request
                .plus("Route", network.route_to_s_cscf(""))
                .plus("P-Asserted-Identity", format!("<{asserted}>"))
        };
        server.gets(subscribe("sip:10.0.0.22:5060"), 403);
        server.subscribes_with(subscribe("sip:10.0.0.21:5060"));
    });
}
