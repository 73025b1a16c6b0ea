//! The S-CSCF as notifier: TS 24.229 §5.4.2.1, RFC 3680.

use registrar::ContactEvent;

use crate::harness::*;

const SERVER: &str = "10.0.0.50:5060";

fn states(notify: &Sip) -> Vec<String> {
    reginfo(notify).into_iter().map(|(_, state)| state).collect()
}

#[test]
fn a_ue_is_told_its_whole_state_at_once() {
    each_network(|network| {
        let mut alice = network.phone("alice");
        alice.contact_params = ";audio;q=0.5;+g.3gpp.icsi-ref=\"a&b\"".into();
        let register = alice.register(600).with(
            "Contact",
            format!("\"A <&> \\\"B\\\"\" <{}>{}", alice.contact(), alice.contact_params),
        );
        alice.authenticates(register.clone(), 200);
        network.advance(100);

        let subscribe =
            alice.subscribe("tel:+15550101").with("Expires", 900).with("Event", "reg;id=7");
        let ok = alice.gets(subscribe.clone(), 200);
        let notify = alice.accepts("NOTIFY");
        assert_eq!(
            (ok.get("Expires"), notify.get("Subscription-State")),
            ("900", "active;expires=900")
        );
        assert_eq!(
            (notify.uri(), notify.get("From"), notify.get("To")),
            (alice.contact().as_str(), ok.get("To"), subscribe.get("From"))
        );
        assert_eq!(
            (notify.get("Event"), notify.get("Content-Type"), notify.get("P-Charging-Vector")),
            ("reg;id=7", "application/reginfo+xml", "")
        );

        let state = |event| format!("active: {} active {event}", alice.contact());
        let identities = ["sip:+15550101", "tel:+15550101", "sip:alice"].map(String::from);
        assert_eq!(
            reginfo(&notify),
            identities
                .into_iter()
                .zip(["created", "created", "registered"].map(state))
                .collect::<Vec<_>>()
        );
        assert_eq!(
            ["callid", "cseq", "q"].map(|name| attribute(&notify, "contact", name)),
            [register.get("Call-ID"), "2", "0.5"]
        );
        assert!((497..=500).contains(&attribute(&notify, "contact", "expires").parse().unwrap()));
        let details = "<display-name>A &lt;&amp;&gt; &quot;B&quot;</display-name><unknown-param name=\"audio\"/>\
                       <unknown-param name=\"+g.3gpp.icsi-ref\">&quot;a&amp;b&quot;</unknown-param>";
        assert!(String::from_utf8_lossy(&notify.body).contains(details), "{notify:?}");
    });
}

#[test]
fn a_barred_identity_is_not_shown() {
    each_network(|network| {
        let sim = network.register(IMSI);
        let (_, notify) = sim.subscribes_with(
            sim.subscribe("sip:+15550104@ims.example.org").with("Event", "registration-state"),
        );
        assert_eq!((reginfo(&notify).len(), notify.get("Event")), (2, "reg"));
        assert!(!format!("{notify:?}").split_once("\r\n\r\n").unwrap().1.contains(IMSI));
    });
}

#[test]
fn every_dialog_gets_the_full_state_at_each_change() {
    each_network(|network| {
        let (first, second) =
            (network.phone("carol").device(1, 0), network.phone("carol").device(2, 0));
        first.registers();
        first.subscribes();
        first.subscribes();
        let (one, two) = (first.contact(), second.contact());
        let both_hear = |version: &str, state: String| {
            for _ in 0..2 {
                let notify = first.accepts("NOTIFY");
                assert_eq!(
                    (attribute(&notify, "reginfo", "version"), states(&notify)),
                    (version.into(), vec![state.clone()])
                );
            }
        };

        second.authenticates(second.register(100), 200);
        both_hear("1", format!("active: {one} active registered, {two} active registered"));
        first.registers();
        both_hear("2", format!("active: {two} active registered, {one} active refreshed"));
        network.advance(80);
        both_hear("3", format!("active: {two} terminated expired, {one} active refreshed"));
        first.authenticates(first.register(0), 200);
        both_hear("4", format!("terminated: {one} terminated unregistered"));
    });
}

#[test]
fn an_identity_that_ends_is_shown_once_and_the_last_ends_the_subscription() {
    each_network(|network| {
        let mut desk = network.register("desk");
        desk.subscribes();
        let own = std::mem::replace(&mut desk.identity, format!("sip:night@{DOMAIN}"));
        desk.registers();
        assert_eq!(reginfo(&desk.accepts("NOTIFY")).len(), 5);
        desk.authenticates(desk.register(0), 200);
        let ended = desk.accepts("NOTIFY");
        assert_eq!(
            reginfo(&ended)[4],
            ("sip:night".into(), format!("terminated: {} terminated unregistered", desk.contact()))
        );
        assert!(ended.get("Subscription-State").starts_with("active"));

        desk.identity = own;
        desk.authenticates(desk.register(60), 200);
        assert_eq!(reginfo(&desk.accepts("NOTIFY")).len(), 4);
        network.advance(40);
        let last = desk.accepts("NOTIFY");
        assert_eq!(
            states(&last),
            vec![format!("terminated: {} terminated expired", desk.contact()); 4]
        );
        assert_eq!(last.get("Subscription-State"), "terminated;reason=noresource");
    });
}

#[test]
fn a_subscription_is_refreshed_ended_fetched_and_runs_out() {
    each_network(|network| {
        let alice = network.register("alice");
        let (dialog, _) =
            alice.subscribes_with(alice.subscribe(&alice.identity).with("Expires", 60));
        let refresh =
            |expires| dialog.request("SUBSCRIBE").plus("Event", "reg").plus("Expires", expires);
        network.advance(50);
        assert_eq!(
            alice.subscribes_with(refresh(100)).1.get("Subscription-State"),
            "active;expires=100"
        );
        network.advance(90);
        alice.receives_nothing();
        assert_eq!(alice.accepts("NOTIFY").get("Subscription-State"), "terminated;reason=timeout");
        alice.gets(refresh(100), 481);

        let (dialog, _) = alice.subscribes();
        for request in
            [dialog.request("SUBSCRIBE").plus("Event", "reg"), alice.subscribe(&alice.identity)]
        {
            let (_, last) = alice.subscribes_with(request.with("Expires", 0));
            assert_eq!(
                (last.get("Subscription-State"), reginfo(&last).len()),
                ("terminated;reason=timeout", 3)
            );
        }
        alice.registers();
        alice.receives_nothing();
    });
}

#[test]
fn a_refresh_is_accepted_although_its_identity_is_no_longer_registered() {
    each_network(|network| {
        let mut desk = network.register("desk");
        desk.identity = format!("sip:night@{DOMAIN}");
        desk.registers();
        let (dialog, _) = desk.subscribes();
        desk.authenticates(desk.register(0), 200);
        desk.accepts("NOTIFY");
        network.advance(120);
        desk.subscribes_with(dialog.request("SUBSCRIBE").plus("Event", "reg"));
    });
}

#[test]
fn a_subscriber_who_answers_481_or_not_at_all_hears_no_more() {
    each_network(|network| {
        for status in [Some(481), None] {
            let alice = network.register("alice");
            alice.gets(alice.subscribe(&alice.identity), 200);
            let notify = alice.receives("NOTIFY");
            status.map(|status| alice.answers(&notify, status));
            network.advance(40);
            alice.registers();
            alice.receives_nothing();
        }
    });
}

#[test]
fn nobody_else_may_subscribe() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        alice.gets(alice.subscribe(&bob.identity), 403);
        alice.gets(
            alice
                .subscribe(&bob.identity)
                .plus("P-Preferred-Identity", format!("<{}>", bob.identity)),
            403,
        );
        alice.gets(alice.subscribe("sip:carol@ims.example.org"), 480);
        alice.gets(alice.subscribe(&alice.identity).plus("Accept", "application/pidf+xml"), 406);
        alice.gets(alice.subscribe(&alice.identity).without("Contact"), 400);
    });
}

#[test]
fn a_node_on_the_path_and_a_listed_server_may_subscribe() {
    each_open_network(&[("S_CSCF__APPLICATION_SERVERS", "sip:as.example.org")], |network| {
        let (desk, server) = (network.phone("desk"), network.peer(SERVER).towards(S_CSCF));
        let path = desk.registers().get("Path").to_owned();
        let asserting = |node: &str| {
            let request = server
                .request_as("sip:as.example.org", "SUBSCRIBE", "tel:+15550200")
                .plus("Event", "reg");
            request
                .plus("P-Asserted-Identity", node)
                .plus("P-Charging-Vector", "icid-value=7;orig-ioi=as")
        };
        for stranger in
            ["<sip:other.example.org>", "<sip:10.0.0.1:5060>", "<sip:alice@ims.example.org>"]
        {
            assert_eq!(
                server.gets(asserting(stranger), 403).get("P-Charging-Vector"),
                "icid-value=7;orig-ioi=as;term-ioi=ims.example.org"
            );
        }
        server.subscribes_with(asserting(&path).plus("Expires", 0));
        let (_, notify) = server.subscribes_with(asserting("<sip:as.example.org>"));
        assert_eq!(
            (notify.get("P-Charging-Vector"), notify.get("Subscription-State")),
            ("icid-value=7;orig-ioi=ims.example.org", "active;expires=3761")
        );

        let _hall = network.register("hall");
        server.accepts("NOTIFY");
        for (user, state) in [("desk", "active"), ("hall", "terminated")] {
            network.deregister(user, ContactEvent::Rejected);
            assert!(server.accepts("NOTIFY").get("Subscription-State").starts_with(state));
        }
    });
}

#[test]
fn a_user_has_a_limited_number_of_subscriptions() {
    each_clean_network(|network| {
        let carol = network.register("carol");
        network.advance(1);
        // On a node of its own the P-CSCF has one of the 32.
        for _ in 0..if network.topology == Topology::Split { 31 } else { 32 } {
            carol.subscribes();
        }
        carol.gets(carol.subscribe(&carol.identity), 403);
    });
}

#[test]
fn a_document_is_cut_down_to_fit_in_a_message() {
    each_clean_network(|network| {
        let devices: Vec<_> =
            (1..=16).map(|number| network.phone("alice").device(number, 0)).collect();
        for device in &devices {
            let contact = format!(
                "<{}>{};long={}",
                device.contact(),
                device.contact_params,
                "x".repeat(1800)
            );
            device.authenticates(device.register(60).with("Contact", contact), 200);
        }
        let (_, notify) = devices[0].subscribes();
        assert!(
            notify.body.len() < 10_000
                && states(&notify).iter().all(|state| state.matches("sip:").count() == 16)
        );
    });
}

#[test]
fn without_a_list_of_servers_a_trusted_node_may_subscribe_in_its_own_name() {
    each_open_network(&[], |network| {
        let (alice, server) = (network.register("alice"), network.peer(SERVER).towards(S_CSCF));
        let request = || {
            server
                .request_as("sip:as.example.org", "SUBSCRIBE", &alice.identity)
                .plus("Event", "reg")
        };
        server.gets(request(), 403);
        server.gets(request().plus("P-Asserted-Identity", "<sip:bob@ims.example.org>"), 403);
        let relayed = request().plus("Record-Route", "<sip:10.0.0.9;lr>");
        server.gets(relayed.plus("P-Asserted-Identity", "<sip:eve@other.example>"), 403);
        server.subscribes_with(
            request().plus("P-Asserted-Identity", "<sip:as.example.org>").plus("Expires", 0),
        );
    });
}

#[test]
fn a_subscriber_who_falls_behind_gets_only_the_latest_documents() {
    each_clean_network(|network| {
        let alice = network.register("alice");
        let (dialog, _) = alice.subscribes();
        for _ in 0..20 {
            alice.gets(dialog.request("SUBSCRIBE").plus("Event", "reg").plus("Expires", 600), 200);
        }
        let versions = [(); 5].map(|()| attribute(&alice.accepts("NOTIFY"), "reginfo", "version"));
        assert_eq!(versions, ["1", "17", "18", "19", "20"]);
        alice.receives_nothing();
    });
}
