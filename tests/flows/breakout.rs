//! The way to a number or a domain that is not ours.

use crate::emergency::reaches;
use crate::harness::*;

const PEERS: &str = "
enum = ['e164.arpa']
[[ibcf.peer]]
uri = 'sip:203.0.113.40'
prefixes = ['+']
sip_numbers = true
[[ibcf.peer]]
uri = 'sip:203.0.113.41'
prefixes = ['+44', '+49']
[[ibcf.peer]]
uri = 'sip:london.example'
prefixes = ['+4420']
domains = ['london.example']
";

fn with_peers(keys: &str, flow: impl Fn(&Network, &Phone<'_>, [Peer<'_>; 3])) {
    let ibcf = &format!("{keys}\n{PEERS}");
    Edge { ibcf, overrides: &[("S_CSCF__COUNTRY_CODE", "44")], ..Edge::default() }.run(|network| {
        network.name("london.example", &["203.0.113.42:5060"]);
        flow(
            network,
            &network.register("alice"),
            [40, 41, 42].map(|host| network.partner(&format!("203.0.113.{host}:5060"))),
        );
    });
}

#[test]
fn a_number_that_is_not_ours_goes_by_its_longest_prefix() {
    with_peers("probe_interval = 0", |network, alice, [anywhere, britain, london]| {
        for (dialled, peer, target) in [
            ("tel:020-7946-0000", &london, "tel:+442079460000"),
            ("sip:+441632960000@ims.example.org;user=phone", &britain, "tel:+441632960000"),
            (
                "sip:0033123456789@ims.example.org",
                &anywhere,
                "sip:+33123456789@203.0.113.40;user=phone",
            ),
            ("tel:+15550102", &network.register("bob"), "sip:192.0.2."),
        ] {
            assert!(
                reaches(alice, alice.request("INVITE", dialled), peer)
                    .start
                    .starts_with(&format!("INVITE {target}"))
            );
        }
        alice.gets(alice.request("INVITE", "tel:1234"), 404);
        network.advance(31);
        reaches(&london, london.request_as("tel:+4420", "INVITE", &alice.identity), alice);
    });
}

#[test]
fn silence_and_503_lead_to_the_next_peer_and_busy_does_not() {
    with_peers("probe_interval = 0", |_, alice, [anywhere, britain, london]| {
        let invite = alice.sends(alice.request("INVITE", "tel:+442079460000"));
        london.receives("INVITE");
        britain.answers(&britain.receives("INVITE"), 503);
        anywhere.answers(&anywhere.receives("INVITE"), 503);
        assert_eq!(alice.outcome_of(&invite).status(), Some(500));
        let invite = alice.sends(alice.request("INVITE", "tel:+441632960000"));
        britain.answers(&britain.receives("INVITE"), 486);
        assert_eq!(alice.outcome_of(&invite).status(), Some(486));
        anywhere.receives_nothing();
    });
}

#[test]
fn enum_comes_before_the_prefixes() {
    with_peers("probe_interval = 0", |network, alice, [_, britain, london]| {
        let (bob, direct) = (network.register("bob"), network.partner("198.51.100.9:5060"));
        for (record, peer, target) in [
            ("sip:jo@london.example", &london, "sip:jo@london.example"),
            ("sip:jo@198.51.100.9", &direct, "sip:jo@198.51.100.9"),
            ("sip:jo@nowhere.example", &britain, "tel:+441632960000"),
            ("tel:+441632960000;npdi;rn=+4420", &london, "tel:+441632960000;npdi;rn=+4420"),
            (&bob.identity, &bob, &bob.contact()),
        ] {
            network.number("+441632960000", &[record]);
            assert_eq!(
                reaches(alice, alice.request("INVITE", "tel:+441632960000"), peer).start,
                format!("INVITE {target} SIP/2.0")
            );
        }
    });
}

#[test]
fn a_host_that_is_no_peer_can_be_called_unless_that_is_forbidden() {
    with_peers("probe_interval = 0", |network, alice, _| {
        let host = network.partner("198.51.100.9:5060");
        host.delivers(alice.calls(&host, "sip:jo@198.51.100.9").1.request("BYE"), alice);
        alice.gets(alice.request("INVITE", "sip:jo@127.0.0.1:6379"), 403);
    });
    with_peers("probe_interval = 0\npeers_only = true", |_, alice, _| {
        drop(alice.gets(alice.request("INVITE", "sip:jo@198.51.100.9"), 403))
    });
}

#[test]
fn a_peer_that_fails_its_probe_is_tried_last_until_it_answers_again() {
    with_peers("probe_interval = 600", |network, alice, peers| {
        for (status, first) in [(503, 1), (404, 2)] {
            network.advance(598);
            for (peer, status) in peers.iter().zip([200, 200, status]) {
                peer.answers(&peer.receives("OPTIONS"), status);
            }
            network.advance(1);
            reaches(alice, alice.request("INVITE", "tel:+442079460000"), &peers[first]);
        }
    });
}
