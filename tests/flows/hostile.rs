//! Bad input, loops and floods.

use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::harness::*;

#[test]
fn a_faulty_request_is_refused_with_its_cause() {
    each_network(|network| {
        let alice = network.register("alice");
        let request = || alice.request("MESSAGE", &alice.identity);
        for (faulty, status, cause) in [
            (request().without("Call-ID"), 400, "Call-ID header is missing"),
            (request().with("Max-Forwards", "many"), 400, "Max-Forwards header is malformed"),
            (request().with("Max-Forwards", 0), 483, "Max-Forwards"),
            (request().with("Max-Forwards", 2), 483, "Max-Forwards"),
            (request().plus("Proxy-Require", "foo"), 420, "Proxy-Require"),
            (alice.request("MESSAGE", "mailto:a@example.org"), 416, "scheme"),
            (alice.request("MESSAGE", "sips:alice@ims.example.org"), 416, "TLS"),
            (alice.request("CANCEL", &alice.identity), 481, "no INVITE"),
            ((0..256).fold(request(), |request, _| request.plus("X", "y")), 513, "256 headers"),
            (Sip { body: vec![0; 65_536], ..request() }, 513, "65536 bytes"),
        ] {
            assert!(alice.gets(faulty, status).get("Warning").contains(cause), "{cause}");
        }
    });
}

#[test]
fn what_cannot_be_answered_is_dropped_and_counted() {
    each_clean_network(|network| {
        let peer = network.phone("alice");
        let stray = peer
            .request("INVITE", &peer.identity)
            .plus("Via", format!("SIP/2.0/UDP {P_CSCF};branch=z9hG4bK1"));
        peer.sends_raw(*b"\x16\x03\x01 not SIP");
        peer.sends_raw(peer.request("INVITE", &peer.identity).to_bytes());
        peer.sends_raw(
            stray
                .plus("Via", format!("SIP/2.0/UDP {}", peer.address))
                .answer_as(200, "t")
                .to_bytes(),
        );
        peer.receives_nothing();
        assert_eq!(
            (network.refusals("malformed"), network.refusals("matches no transaction")),
            (2, 1)
        );
    });
}

#[test]
fn nobody_else_can_answer_or_cancel_a_request() {
    each_network(|network| {
        let (alice, bob, carol) =
            (network.register("alice"), network.register("bob"), network.register("carol"));
        let invite = alice.sends(alice.request("INVITE", &bob.identity));
        let offered = bob.receives("INVITE");
        bob.answers(&offered, 180);
        alice.receives(180);

        carol.sends_raw(carol.answer(&offered, 603).to_bytes());
        carol.cancels(&invite);
        carol.receives(481);
        bob.receives_nothing();
        bob.answers(&offered, 486);
        alice.receives(486);
    });
}

#[test]
fn a_response_with_the_branch_of_a_request_and_another_method_does_not_answer_it() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let sent = alice.sends(alice.request("MESSAGE", &bob.identity));
        let request = bob.receives("MESSAGE");
        let cseq = request.get("CSeq").replace("MESSAGE", "INFO");
        bob.sends_raw(bob.answer(&request, 200).with("CSeq", &cseq).to_bytes());
        network.advance(1);
        bob.answers(&request, 486);
        assert_eq!(alice.outcome_of(&sent).status(), Some(486));
    });
}

#[test]
fn a_request_that_comes_back_unchanged_gets_482_and_a_spiral_passes() {
    only("i-cscf", &[], |network| {
        let (sender, s_cscf) =
            (network.peer("10.0.0.9:5060").towards(I_CSCF), network.peer(S_CSCF).towards(I_CSCF));
        let back = |mut request: Sip, branch: &str| {
            request
                .lines
                .insert(0, ("Via".into(), format!("SIP/2.0/UDP {S_CSCF};branch=z9hG4bK{branch}")));
            request.without("Route")
        };
        sender.sends(sender.request_as("sip:a@b", "MESSAGE", "sip:bob@ims.example.org"));
        let first = s_cscf.receives("MESSAGE");
        s_cscf.gets(back(first.clone(), "loop"), 482);

        let diverted =
            Sip { start: first.start.replace("bob", "carol"), ..back(first.clone(), "spiral") };
        s_cscf.delivers(diverted, &s_cscf);
        s_cscf.answers(&first, 200);
        sender.receives(200);
    });
}

#[test]
fn a_flood_of_registers_gets_503_and_others_are_served() {
    for (exempt, is_limited) in [("", true), ("192.0.2.200", false)] {
        Network::new(Topology::OneNode, None, &[("P_CSCF__RATE_LIMIT_EXEMPT", exempt)]).run(
            |network| {
                let flooder = network.phone_at("nobody", "192.0.2.200:5060");
                for i in 0..4100 {
                    let via = format!("SIP/2.0/UDP 192.0.2.200:9;branch=z9hG4bK{i}");
                    flooder.sends_raw(flooder.register(60).plus("Via", via).to_bytes());
                }
                network.register("alice");
                assert_eq!(network.refusals("too fast"), if is_limited { 100 } else { 0 });
            },
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(12))]

    /// A panic costs only its own message, so here it would show as a request without an answer.
    #[test]
    fn every_damaged_request_of_a_registered_user_is_answered(
        edits in prop::collection::vec((0..3_usize, any::<Index>(), any::<Index>(), select(&["", "<", ">", ";", ",", "\"", "é", "%", "=", "-", "@", "99999999999"][..])), 60),
    ) {
        Network::new(Topology::OneNode, None, &[]).run(|network| {
            let (alice, bob) = (network.register("alice").device(1, 1), network.register("bob"));
            let (caller, _) = alice.calls(&bob, &bob.identity);
            bob.authenticates(bob.register(0), 200);
            alice.accepts("BYE");
            bob.accepts("BYE");
            for (kind, line, at, mark) in &edits {
                let mut request = match kind {
                    0 => alice.answering(&alice.register(3600), &alice.gets(alice.register(3600), 401), 1),
                    1 => alice.request("MESSAGE", &bob.identity).plus("P-Preferred-Identity", "\"A\" <tel:+15550101;x=y>"),
                    _ => caller.request("INFO"),
                };
                let value = &mut line.get_mut(&mut request.lines).1;
                let at = at.index(value.len());
                value.replace_range(at..at + 1, mark);
                // The script could not tell what an answer to this belongs to.
                if !request.get("CSeq").ends_with(&format!(" {}", request.method())) {
                    continue;
                }
                alice.outcome_of(&alice.sends(request));
                alice.registers();
            }
        });
    }
}
