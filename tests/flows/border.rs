//! Calls to and from other networks: who may cross, what crosses, and what is hidden.

use crate::emergency::{DEFAULT, PSAP, SOS, reaches};
use crate::harness::*;

pub(crate) const OTHER: &str = "203.0.113.40:5060";
const FRIEND: &str = "203.0.113.41:5060";
pub(crate) const THEM: &str = "sip:them@other.example";

/// `other` has further keys of the first peer.
pub(crate) fn peers(other: &str) -> String {
    format!(
        "probe_interval = 0\n[[ibcf.peer]]\nuri = 'sip:{OTHER}'\ndomains = ['other.example']\nprefixes = ['+44']\n{other}\n\
         [[ibcf.peer]]\nuri = 'sip:{FRIEND}'\ndomains = ['friend.example']\nprefixes = ['+49']\ntrusted = true"
    )
}

fn with_peers(other: &str, flow: impl Fn(&Network)) {
    Edge {
        ibcf: &peers(other),
        e_cscf: DEFAULT,
        overrides: &[("HSS__CCF", "cdf.example")],
        ..Edge::default()
    }
    .run(flow);
}

/// Checks all that has been sent to `peer`.
#[track_caller]
pub(crate) fn sees_no_inner_address(network: &Network, peer: &str) {
    let sent = network.sent_to(peer.parse().unwrap());
    let mut lines = sent.iter().flat_map(|(message, ..)| &message.lines);
    assert_eq!(
        lines.find(|(_, value)| value.replace("tag=10.", "").contains("10.0.0.")
            || value.contains("cscf.")),
        None
    );
    assert!(!sent.is_empty());
}

/// Sets up a call from a peer, and returns the caller's and the callee's side of it.
pub(crate) fn calls_in(peer: &Peer<'_>, callee: &Peer<'_>, invite: Sip) -> (Dialog, Dialog) {
    let invite = peer.sends(invite);
    let offered = callee.receives("INVITE");
    let answer = callee.answers(&offered, 200);
    let caller = Dialog::of_caller(&invite, &peer.receives(200));
    peer.sends(caller.request("ACK"));
    callee.receives("ACK");
    (caller, Dialog::of_callee(&offered, &answer))
}

#[test]
fn calls_cross_both_ways_and_show_nothing_of_what_is_behind_the_border() {
    Edge { ibcf: &peers(""), is_lossy: true, ..Edge::default() }.run(|network| {
        let (alice, other) = (network.register("alice"), network.partner(OTHER));
        let outgoing =
            alice.calls_with(&other, alice.request("INVITE", THEM).plus("Privacy", "header"));
        let (theirs, ours) =
            calls_in(&other, &alice, other.request_as(THEM, "INVITE", "tel:+15550101"));
        for (ours, theirs) in [outgoing, (ours, theirs)] {
            alice.delivers(ours.request("INFO"), &other);
            other.delivers(theirs.request("UPDATE"), &alice);
            other.delivers(theirs.request("BYE"), &alice);
        }
        sees_no_inner_address(network, OTHER);
    });
}

#[test]
fn each_run_of_entries_becomes_one_token_behind_our_own_and_the_ues_via_stays() {
    with_peers("", |network| {
        let (alice, other) = (network.register("alice"), network.partner(OTHER));
        let offered = reaches(&alice, alice.request("INVITE", THEM), &other);
        let ([own, token], via) =
            (<[_; 2]>::try_from(offered.list("Record-Route")).unwrap(), offered.list("Via"));
        assert!(
            own.contains(BORDER)
                && token.ends_with(&format!("@{DOMAIN};lr>;tokenized-by={DOMAIN}"))
        );
        assert!(via[0].contains(BORDER) && via[via.len() - 1].contains(&alice.sent_by));
        let hidden =
            via.iter().filter(|entry| entry.ends_with(&format!(";tokenized-by={DOMAIN}"))).count();
        assert_eq!(
            (via.len(), hidden),
            if network.topology == Topology::Split { (3, 1) } else { (2, 0) }
        );
    });
    Edge { ibcf: &format!("hide_topology = false\n{}", peers("")), ..Edge::default() }.run(
        |network| {
            let (alice, other) = (network.register("alice"), network.partner(OTHER));
            let bye = alice.calls(&other, THEM).1.request("BYE");
            assert!(bye.list("Route")[2].contains(P_CSCF));
            other.delivers(bye, &alice);
        },
    );
}

#[test]
fn a_token_outlasts_a_restart_and_a_change_of_key_and_a_tampered_one_is_refused() {
    let (old, new) = ("00".repeat(16), "ff".repeat(16));
    let overrides = &[("IBCF__HIDING_KEYS", "hiding.keys"), ("hiding.keys", &old)];
    Edge { ibcf: &peers(""), overrides, ..Edge::default() }.run(|network| {
        let (alice, other, stranger) = (
            network.register("alice"),
            network.partner(OTHER),
            network.partner("203.0.113.66:5060"),
        );
        let [first, second] = [(); 2].map(|()| alice.calls(&other, THEM).1);
        let route = first.request("INFO").list("Route").join(", ");
        let (own, _) = route.split_once(", ").unwrap();
        for changed in [
            route.replace("thig-", "thig-A"),
            own.into(),
            format!("{own}, <sip:{S_CSCF};lr>"),
            second.request("INFO").list("Route").join(", "),
        ] {
            other.gets(first.request("INFO").without("Route").plus("Route", changed), 403);
        }
        stranger.gets(first.request("INFO"), 403);

        network.advance(40);
        network.write("hiding.keys", &format!("{new}\r\n\r\n{old} # until May\r\n"));
        network.restart_with(SUBSCRIBERS);
        other.delivers(first.request("BYE"), &alice);
        network.write("hiding.keys", &new);
        network.restart_with(SUBSCRIBERS);
        other.gets(second.request("BYE"), 403);
    });
}

#[test]
fn identities_and_charging_cross_only_with_a_trusted_peer() {
    with_peers("remove_headers = ['s', 'User-Agent']", |network| {
        let alice = network.register("alice");
        for (address, target, is_trusted) in
            [(OTHER, THEM, false), (FRIEND, "sip:them@friend.example", true)]
        {
            let peer = network.partner(address);
            let out =
                reaches(&alice, alice.request("INVITE", target).plus("Subject", "lunch"), &peer);
            for name in ["P-Asserted-Identity", "P-Charging-Vector", "Subject"] {
                assert_eq!(out.get(name).is_empty(), !is_trusted, "{name}");
            }
            assert_eq!(out.get("P-Charging-Function-Addresses"), "");

            let invite = peer
                .request_as(target, "INVITE", &alice.identity)
                .plus("P-Asserted-Identity", "<tel:+4420>");
            let invite = invite
                .plus("P-Charging-Vector", "icid-value=theirs")
                .plus("Feature-Caps", "*;+g.x")
                .plus("User-Agent", "x");
            let came = reaches(&peer, invite, &alice);
            for name in ["P-Asserted-Identity", "Feature-Caps", "User-Agent"] {
                assert_eq!(came.get(name).is_empty(), !is_trusted, "{name}");
            }
            assert_eq!(
                network.records().iter().any(|record| record["icid"] == "theirs"),
                is_trusted
            );
        }
    });
}

#[test]
fn a_stranger_gets_403_and_a_peer_is_no_way_in_or_through_by_a_route_of_its_own() {
    with_peers("", |network| {
        let (alice, other, friend) =
            (network.register("alice"), network.partner(OTHER), network.partner(FRIEND));
        let (stranger, psap) = (network.partner("203.0.113.66:5060"), network.psap(PSAP));
        for (method, target) in [
            ("INVITE", &*alice.identity),
            ("REGISTER", "sip:ims.example.org"),
            ("OPTIONS", "sip:203.0.113.1"),
        ] {
            stranger.gets(stranger.request_as(THEM, method, target), 403);
        }
        other.gets(other.request_as(THEM, "OPTIONS", "sip:203.0.113.1"), 200);
        other.gets(
            other
                .request_as(&alice.identity, "REGISTER", "sip:ims.example.org")
                .with("To", format!("<{}>", alice.identity)),
            403,
        );
        other.gets(
            other.request_as(THEM, "INVITE", THEM).plus("Route", format!("<sip:{BORDER};lr;orig>")),
            403,
        );
        other.gets(other.request_as(THEM, "INVITE", SOS), 403);
        reaches(&friend, friend.request_as(THEM, "INVITE", SOS), &psap);
        for peer in [&other, &friend] {
            let invite = |target| peer.request_as(THEM, "INVITE", target);
            peer.gets(invite("sip:them@friend.example"), 403);
            peer.gets(invite("tel:+4930123456"), 404);
            peer.gets(
                invite("tel:+4930123456").plus("Route", format!("<sip:{BORDER};lr;orig>")),
                403,
            );
            peer.gets(
                invite(&alice.identity)
                    .plus("Route", format!("<sip:{BORDER};lr>, <sip:{FRIEND};lr>")),
                403,
            );
            peer.gets(invite(THEM).plus("Route", format!("<sip:orig@{S_CSCF};lr>")), 403);
            peer.gets(invite(THEM).with("To", "<sip:x@y>;tag=1"), 403);
            reaches(peer, invite("sip:+15550101@203.0.113.1;user=phone"), &alice);
        }
    });
}

#[test]
fn a_peer_with_transit_reaches_other_peers_and_nothing_else() {
    with_peers("transit = true", |network| {
        let (other, friend, alice) =
            (network.partner(OTHER), network.partner(FRIEND), network.register("alice"));
        let invite = |target| {
            other.request_as(THEM, "INVITE", target).plus("P-Asserted-Identity", "<tel:+4420>")
        };
        assert_eq!(
            reaches(&other, invite("sip:them@friend.example"), &friend).get("P-Asserted-Identity"),
            ""
        );
        let (caller, callee) = calls_in(&other, &friend, invite("tel:+4930123456"));
        friend.delivers(callee.request("INFO"), &other);
        for (peer, dialog) in [(&other, &caller), (&friend, &callee)] {
            peer.gets(
                Sip { start: "INFO sip:x@198.51.100.9 SIP/2.0".into(), ..dialog.request("INFO") },
                403,
            );
        }
        other.delivers(caller.request("BYE"), &friend);
        assert_eq!(network.records().len(), 2);
        other.gets(invite("sip:x@198.51.100.9"), 403);
        other.gets(invite("sip:x@10.0.0.21"), 403);
        other.gets(invite("tel:+442079460000"), 404);
        reaches(&other, invite("tel:+15550101"), &alice);
    });
}

#[test]
fn a_peer_has_only_so_many_calls_and_requests() {
    with_peers("max_calls = 1\nmax_rate = 3", |network| {
        let (alice, other) = (network.register("alice"), network.partner(OTHER));
        let invite = || other.request_as(THEM, "INVITE", &alice.identity);
        let (caller, _) = calls_in(&other, &alice, invite());
        assert_eq!(other.gets(invite(), 503).get("Retry-After"), "5");
        alice.gets(alice.request("INVITE", THEM), 500);
        other.delivers(caller.request("BYE"), &alice);
        reaches(&other, invite(), &alice);
        assert_eq!(other.gets(invite(), 503).get("Retry-After"), "1");
        network.advance(1);
        reaches(&other, invite(), &alice);
    });
}

#[test]
fn behind_a_peer_that_does_not_record_route_the_party_itself_can_hang_up() {
    with_peers("", |network| {
        let (alice, other, party) = (
            network.register("alice"),
            network.partner(OTHER),
            network.partner("198.51.100.9:5060"),
        );
        let invite = alice.sends(alice.request("INVITE", THEM));
        let offered = other.receives("INVITE");
        let answer = other.sends(party.answer(&offered, 200));
        alice.sends(Dialog::of_caller(&invite, &alice.receives(200)).request("ACK"));
        party.receives("ACK");
        party.delivers(Dialog::of_callee(&offered, &answer).request("BYE"), &alice);
    });
}

#[test]
fn a_route_that_leads_back_inside_is_hidden_and_nothing_else_inside_can_be_reached() {
    with_peers("", |network| {
        let (node, friend) = (network.peer(SERVER).towards(IBCF), network.partner(FRIEND));
        let route = format!("<sip:{IBCF};lr>, <sip:{FRIEND};lr>, <sip:{SERVER};lr>");
        let invite = node.sends(node.request_as(THEM, "INVITE", THEM).plus("Route", route));
        let offered = friend.receives("INVITE");
        let onward = offered.list("Route")[1..].join(", ");
        friend.delivers(friend.request_as(THEM, "MESSAGE", THEM).plus("Route", onward), &node);

        let dialog = Dialog::of_callee(&offered, &friend.answers(&offered, 200));
        node.sends(Dialog::of_caller(&invite, &node.receives(200)).request("ACK"));
        friend.receives("ACK");
        friend.gets(
            Sip { start: format!("INFO sip:{OTHER_SERVER} SIP/2.0"), ..dialog.request("INFO") },
            403,
        );
        friend.delivers(dialog.request("BYE"), &node);
        sees_no_inner_address(network, FRIEND);
    });
}
