//! RFC 3323, and what else stays inside the trust domain.

use crate::harness::*;

fn shows_alice(message: &Sip, alice: &Phone<'_>) -> bool {
    let text = format!("{message:?}");
    text.contains("alice")
        || text.contains("15550101")
        || text.contains(&format!("{}:", alice.address.ip()))
}

#[test]
fn a_private_caller_is_hidden_for_the_whole_call_and_sees_nothing_of_that() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let revealing = |request: Sip| {
            request
                .with("User-Agent", "alice's phone")
                .with("Contact", format!("<sip:alice@{}>;audio", alice.sent_by))
        };
        let invite = alice.sends(
            revealing(alice.request("INVITE", &bob.identity))
                .plus("Privacy", "id; user;header;critical")
                .plus("Proxy-Require", "privacy"),
        );
        let offered = bob.receives("INVITE");
        assert!(
            offered
                .get("From")
                .starts_with(r#""Anonymous" <sip:anonymous@anonymous.invalid>;tag="#)
                && offered.get("Contact").ends_with(">;audio")
        );
        assert_eq!(
            (offered.get("Privacy"), offered.get("Proxy-Require")),
            (invite.get("Privacy"), "")
        );
        let callee = Dialog::of_callee(&offered, &bob.answers(&offered, 200));
        let answer = alice.receives(200);
        assert_eq!(answer.get("From"), invite.get("From"));

        let caller = Dialog::of_caller(&invite, &answer);
        alice.sends(caller.request("ACK"));
        let mut seen = vec![
            offered,
            bob.receives("ACK"),
            alice.delivers(revealing(caller.request("UPDATE")), &bob),
        ];
        bob.sends(callee.request("UPDATE"));
        let update = alice.receives("UPDATE");
        assert_eq!(
            (update.uri(), update.get("To")),
            (uri_of(invite.get("Contact")), invite.get("From"))
        );
        alice.sends(revealing(alice.answer(&update, 200)));
        seen.push(bob.receives(200));
        network.release();
        alice.accepts("BYE");
        seen.push(bob.accepts("BYE"));
        assert!(!seen.iter().any(|message| shows_alice(message, &alice)), "{seen:#?}");
    });
}

#[test]
fn each_level_hides_only_its_part_and_one_that_we_lack_fails_if_it_is_critical() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let message = |level| {
            alice
                .request("MESSAGE", &bob.identity)
                .plus("Privacy", level)
                .plus("Subject", "x")
                .plus("History-Info", "<sip:a@b>;index=1")
        };
        for (level, kept) in [
            ("none", "1111"),
            ("id", "0111"),
            ("user", "1001"),
            ("header", "0110"),
            ("history", "1110"),
            ("session", "1111"),
        ] {
            let received = alice.delivers(message(level), &bob);
            let has = |name| !received.get(name).is_empty();
            let found = [
                has("P-Asserted-Identity"),
                received.get("From").contains("alice"),
                has("Subject"),
                has("History-Info"),
            ];
            assert_eq!(
                found.map(|is_kept| u8::from(is_kept).to_string()).concat(),
                kept,
                "{level}"
            );
        }
        alice.gets(message("session;critical"), 500);
    });
}

#[test]
fn a_callee_can_withhold_their_identity_too() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        alice.sends(alice.request("MESSAGE", &bob.identity));
        bob.sends(bob.answer(&bob.receives("MESSAGE"), 200).plus("Privacy", "id"));
        assert_eq!(alice.receives(200).get("P-Asserted-Identity"), "");
    });
}

#[test]
fn priority_categories_traffic_legs_and_early_media_do_not_cross_the_boundary() {
    each_open_network(&[], |network| {
        let (alice, trunk, far) = (
            network.register("alice"),
            network.peer("10.0.0.30:5060").towards(I_CSCF),
            network.peer("198.51.100.9:5060").towards(S_CSCF),
        );
        let from_trunk = trunk
            .request_as("sip:a@other.example", "MESSAGE", &alice.identity)
            .plus("Resource-Priority", "ets.0");
        let received = trunk.delivers(
            from_trunk.plus("P-Asserted-Identity", "<tel:+4420;cpc=payphone;OLI=27>"),
            &alice,
        );
        assert_eq!(
            (received.get("P-Asserted-Identity"), received.get("Resource-Priority")),
            ("<tel:+4420>", "")
        );

        let to_trunk = alice
            .request("MESSAGE", "sip:a@10.0.0.30;iotl=homeA-homeB")
            .plus("Resource-Priority", "ets.0")
            .plus("P-Early-Media", "sendrecv");
        let received = alice.delivers(to_trunk, &trunk);
        assert_eq!(
            (received.uri(), received.get("Resource-Priority"), received.get("P-Early-Media")),
            ("sip:a@10.0.0.30", "", "")
        );

        let (_, callee) = alice.calls(&far, "sip:far@198.51.100.9");
        far.sends(callee.request("INFO"));
        alice.sends(alice.answer(&alice.receives("INFO"), 488).plus("Reason", "Q.850;cause=88"));
        assert_eq!(far.receives(488).get("Reason"), "");
        far.delivers(callee.request("BYE"), &alice);
    });
}
