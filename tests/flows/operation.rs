//! A reload, a stop, and a panic.

use crate::harness::*;

const PEERS: [&str; 2] = ["198.51.100.41:5060", "198.51.100.42:5060"];
const PSAPS: [&str; 2] = ["198.51.100.30:5060", "198.51.100.31:5060"];

#[test]
fn a_reload_changes_subscribers_and_leaves_the_others_alone() {
    each_network(|network| {
        let (alice, bob, carol) =
            (network.register("alice"), network.register("bob"), network.register("carol"));
        network.add_subscriber(&[("user", "erin"), ("password", "erin-secret")]);
        let (ours, _) = alice.calls(&bob, &format!("sip:bob@{DOMAIN}"));
        let desk = network.phone("desk");
        let register = desk.register(600);
        let challenge = desk.gets(register.clone(), 401);

        let changed = SUBSCRIBERS
            .replace("carol,carol-secret", "dave,dave-secret")
            .replace("15550102", "15550177");
        network.write("subscribers.csv", &changed);
        assert!(network.reload(|text| text).iter().all(|done| done.changed_subscribers == 2));

        desk.gets(desk.answering(&register, &challenge, 1), 200);
        alice.texts(&bob, "tel:+15550177");
        alice.gets(alice.request("MESSAGE", &carol.identity), 404);
        alice.texts(&network.register("dave"), &format!("sip:dave@{DOMAIN}"));
        network.register("erin");
        alice.delivers(ours.request("BYE"), &bob);
    });
}

#[test]
fn a_reload_changes_peers_and_psaps_and_calls_go_on() {
    let ibcf =
        format!("probe_interval = 0\npeer = [{{ uri = 'sip:{}', prefixes = ['+44'] }}]", PEERS[0]);
    let e_cscf = format!("psap = [{{ uri = 'sip:{}' }}]", PSAPS[0]);
    Edge { ibcf: &ibcf, e_cscf: &e_cscf, ..Edge::default() }.run(|network| {
        let (alice, [old, new]) = (network.register("alice"), PEERS.map(|own| network.peer(own)));
        let (before, _) = alice.calls(&old, "tel:+442079460000");

        let peers =
            format!("prefixes = ['+33'] }}, {{ uri = 'sip:{}', prefixes = ['+44'] }}]", PEERS[1]);
        let done = network.reload(|text| {
            let text = text.replace("prefixes = ['+44'] }]", &peers).replace(PSAPS[0], PSAPS[1]);
            text.replace("aka_without_ipsec = true", "")
        });
        assert_eq!(done[0].pending_keys, ["p-cscf.aka_without_ipsec"]);

        alice.texts(&new, "tel:+442079460000");
        alice.texts(&old, "tel:+33199000000");
        alice.delivers(before.request("BYE"), &old);
        let psap = network.peer(PSAPS[1]);
        alice.delivers(alice.calls(&psap, "tel:112").0.request("BYE"), &psap);
    });
}

#[test]
fn a_node_that_drains_finishes_what_it_has_begun_and_cancels_what_outlasts_its_patience() {
    Network::new(Topology::OneNode, None, &[]).run(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let [answered, ringing] = [(); 2].map(|()| {
            let invite = alice.sends(alice.request("INVITE", &bob.identity));
            let offered = bob.receives("INVITE");
            bob.answers(&offered, 180);
            alice.receives(180);
            (invite, offered)
        });
        let drained = network.drains(10);
        assert_ne!(alice.gets(alice.register(600), 503).get("Retry-After"), "");
        alice.gets(alice.request("MESSAGE", &bob.identity), 503);
        bob.answers(&answered.1, 200);
        let call = Dialog::of_caller(&answered.0, &alice.receives(200));
        alice.sends(call.request("ACK"));
        bob.receives("ACK");
        assert!(!drained.is_finished());

        bob.accepts("CANCEL");
        bob.answers(&ringing.1, 487);
        alice.receives(480);
        network.advance(1);
        assert!(drained.is_finished());
        network.restart_with(SUBSCRIBERS);
        alice.delivers(call.request("BYE"), &bob);
        let causes: Vec<_> =
            network.records().iter().map(|record| record["cause"].clone()).collect();
        assert_eq!(causes, ["node-stopped", "caller-hung-up"]);
    });
}

#[test]
fn a_panic_costs_only_the_message_that_caused_it() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let (ours, _) = alice.calls(&bob, &bob.identity);
        alice.gets(
            alice.request("INVITE", &format!("sip:nobody@{DOMAIN}")).with("Call-ID", PANICS),
            500,
        );
        assert_eq!(network.panics(), 1);
        alice.delivers(ours.request("BYE"), &bob);
        alice.texts(&bob, &bob.identity);
    });
}

#[test]
fn the_calls_of_one_phone_are_listed_in_pages_and_end_one_by_one() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let dialogs = [(); 5].map(|()| alice.calls(&bob, &bob.identity).0);
        let keys = |after, limit| {
            Vec::from_iter(network.page_of_calls(after, limit).into_iter().map(|(key, _)| key))
        };
        let all = keys(None, 100);
        assert!(all.len() == 5 && all.is_sorted());
        assert_eq!([keys(None, 2), keys(Some(all[1]), 2), keys(Some(all[3]), 2)].concat(), all);

        for (left, dialog) in (0..5).rev().zip(dialogs) {
            alice.delivers(dialog.request("BYE"), &bob);
            assert_eq!(network.calls().len(), left);
        }
    });
}

#[test]
fn a_node_that_is_dropped_with_its_runtime_leaves_nothing_of_a_call_that_rings() {
    let network = Network::new(Topology::OneNode, None, &[]);
    {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        alice.sends(alice.request("INVITE", &bob.identity));
        bob.answers(&bob.receives("INVITE"), 180);
        alice.receives(180);
    }
    assert!(!network.leaks());
}
