//! Which of several devices get a request, and in what order (RFC 3841).

use crate::harness::*;

fn devices<'a, const N: usize>(network: &'a Network, params: [&str; N]) -> [Phone<'a>; N] {
    let mut number = 0;
    params.map(|params| {
        number += 1;
        let mut device = network.phone("bob").device(number, 0);
        device.contact_params += params;
        device.registers();
        device
    })
}

/// Sends a request that each device refuses as soon as it has it. Returns who had it, in turn.
fn order(
    network: &Network,
    alice: &Phone<'_>,
    request: Sip,
    devices: &[Phone<'_>],
) -> Vec<Vec<usize>> {
    let (sent, mut turns) = (alice.sends(request), Vec::new());
    loop {
        network.advance(1);
        let turn: Vec<_> = devices
            .iter()
            .enumerate()
            .filter_map(|(at, device)| Some((at, device.has(sent.method())?)))
            .collect();
        if turn.is_empty() {
            alice.receives(if turns.is_empty() { 480 } else { 486 });
            return turns;
        }
        turn.iter().for_each(|(at, request)| drop(devices[*at].answers(request, 486)));
        turns.push(turn.into_iter().map(|(at, _)| at).collect());
    }
}

/// RFC 3841 §7.2.5, without its immune contact. The scores of u1 and u4 are 0.83 and 0.5.
#[test]
fn the_example_of_the_rfc_gives_its_order() {
    each_clean_network(|network| {
        let bob = devices(
            network,
            [
                r#";audio;video;methods="INVITE,BYE";q=0.2"#,
                r#";audio="FALSE";methods="INVITE";actor="msg-taker";q=0.2"#,
                r#";audio;actor="msg-taker";methods="INVITE";video;q=0.3"#,
                r#";audio;methods="INVITE,OPTIONS";q=0.2"#,
            ],
        );
        let alice = network.register("alice");
        let invite = alice
            .request("INVITE", &bob[0].identity)
            .plus("Reject-Contact", r#"*;actor="msg-taker";video"#)
            .plus("Accept-Contact", "*;audio;require")
            .plus("Accept-Contact", r#"*;video;explicit, *;methods="BYE";class="business";q=1.0"#);
        assert_eq!(
            order(network, &alice, invite.plus("Request-Disposition", "sequential"), &bob),
            [[0], [3]]
        );
    });
}

#[test]
fn features_q_and_the_disposition_choose_the_devices() {
    each_clean_network(|network| {
        let mmtel = r#";+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel""#;
        let bob = devices(
            network,
            [
                &format!(r##";q=0.5;video;+size="#=7"{mmtel}"##),
                r#";q=0.5;methods="INVITE""#,
                ";q=0.9;+g.3gpp.smsip",
            ],
        );
        let alice = network.register("alice");
        let cases: [(_, _, _, &[&[usize]]); 9] = [
            ("INVITE", "Subject", "none", &[&[2], &[0, 1]]),
            ("MESSAGE", "Subject", "none", &[&[2], &[0]]),
            ("INVITE", "d", "parallel", &[&[0, 1, 2]]),
            ("INVITE", "d", "no-fork", &[&[2]]),
            ("INVITE", "j", "*;+g.3gpp.smsip", &[&[0, 1]]),
            (
                "INVITE",
                "a",
                r#"*;+g.3gpp.icsi-ref="urn:urn-7:3gpp-service.ims.icsi.MMTEL";require;explicit"#,
                &[&[0]],
            ),
            ("INVITE", "a", r##"*;+size="#>=8";require"##, &[&[2], &[1]]),
            ("INVITE", "a", r#"*;methods="!INVITE";require"#, &[&[2], &[0]]),
            ("INVITE", "a", "*;isfocus;require;explicit", &[]),
        ];
        for (method, name, value, expected) in cases {
            assert_eq!(
                order(
                    network,
                    &alice,
                    alice.request(method, &bob[0].identity).plus(name, value),
                    &bob
                ),
                expected,
                "{value}"
            );
        }
        alice.gets(
            alice.request("INVITE", &bob[0].identity).plus("a", ["*;audio"; 21].join(",")),
            400,
        );
    });
}

#[test]
fn a_contact_without_features_is_immune_and_an_implied_preference_excludes_not_all() {
    each_clean_network(|network| {
        let (alice, carol) = (network.register("alice"), network.register("carol"));
        alice.delivers(
            alice
                .request("MESSAGE", &carol.identity)
                .plus("Accept-Contact", "*;video;require;explicit"),
            &carol,
        );
        let bob = devices(network, [r#";methods="INVITE""#; 2]);
        assert_eq!(
            order(network, &alice, alice.request("MESSAGE", &bob[0].identity), &bob),
            [[0, 1]]
        );
    });
}

#[test]
fn a_rank_that_rings_unanswered_makes_way_and_the_caller_is_told_by_199() {
    each_clean_network(|network| {
        let (alice, [first, second]) =
            (network.register("alice"), devices(network, [";q=1", ";q=0.1"]));
        for (required, is_told) in [("precondition", true), ("100rel", false)] {
            alice.sends(
                alice
                    .request("INVITE", &first.identity)
                    .plus("Supported", "199")
                    .plus("Require", required),
            );
            let offered = first.receives("INVITE");
            first.answers(&offered, 180);
            let ringing = alice.receives(180);
            network.advance(23);
            second.receives_nothing();
            first.accepts("CANCEL");
            first.answers(&offered, 487);
            if is_told {
                let notice = alice.receives(199);
                assert_eq!(
                    (notice.get("To"), notice.get("Reason")),
                    (ringing.get("To"), "SIP;cause=487")
                );
            }
            second.answers(&second.receives("INVITE"), 486);
            alice.receives(486);
        }
        alice.sends(alice.request("INVITE", &first.identity));
        first.answers(&first.receives("INVITE"), 603);
        alice.receives(603);
        second.receives_nothing();
    });
}

#[test]
fn each_early_dialog_of_a_fork_carries_its_own_requests() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), devices(network, [""; 2]));
        let invite =
            alice.sends(alice.request("INVITE", &bob[0].identity).plus("Supported", "100rel, 199"));
        let early = bob.each_ref().map(|device| {
            let offered = device.receives("INVITE");
            device.answers(&offered, 183);
            let dialog = Dialog::of_caller(&invite, &alice.receives(183));
            alice.delivers(dialog.request("PRACK"), device);
            (offered, dialog)
        });
        bob[0].answers(&early[0].0, 580);
        alice.receives(199);
        alice.gets(early[0].1.request("UPDATE"), 481);
        alice.delivers(early[1].1.request("UPDATE"), &bob[1]);
        bob[1].answers(&early[1].0, 486);
        alice.receives(486);
    });
}
