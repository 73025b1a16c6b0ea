//! Requests inside dialogs, session timers, and calls that the network ends.

use crate::harness::*;

#[test]
fn a_volte_call_passes_with_its_preconditions_untouched() {
    const OFFER: &str = "v=0\r\nm=audio 4000 RTP/AVP 96\r\na=curr:qos local none\r\na=des:qos mandatory local sendrecv\r\n";
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let invite = alice.sends(
            alice
                .request("INVITE", &bob.identity)
                .plus("Require", "precondition")
                .plus("Supported", "100rel")
                .carrying("application/sdp", OFFER),
        );
        let offered = bob.receives("INVITE");
        assert_eq!((offered.text(), offered.get("Require")), (OFFER, "precondition"));
        let progress = bob
            .answer(&offered, 183)
            .plus("Require", "100rel")
            .plus("RSeq", 7)
            .carrying("application/sdp", OFFER);
        (0..4).for_each(|_| drop(bob.sends(progress.clone())));
        let early = alice.receives(183);
        assert_eq!((early.get("RSeq"), early.text()), ("7", OFFER));

        let (caller, callee) =
            (Dialog::of_caller(&invite, &early), Dialog::of_callee(&offered, &progress));
        let ack = caller.request("ACK");
        assert_eq!(
            alice.delivers(caller.request("PRACK").plus("RAck", "7 1 INVITE"), &bob).get("RAck"),
            "7 1 INVITE"
        );
        let update =
            alice.delivers(caller.request("UPDATE").carrying("application/sdp", OFFER), &bob);
        assert_eq!((update.text(), update.get("Session-Expires")), (OFFER, ""));
        bob.answers(&offered, 200);
        alice.receives(200);
        alice.sends(ack);
        bob.receives("ACK");
        for method in ["INFO", "MESSAGE", "OPTIONS", "REFER", "BYE"] {
            bob.delivers(callee.request(method), &alice);
        }
    });
}

#[test]
fn after_its_bye_a_dialog_carries_only_the_subscription_of_a_refer() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let (caller, callee) = alice.calls(&bob, &bob.identity);
        alice.delivers(caller.request("BYE"), &bob);
        for wait in [0, 60] {
            network.advance(wait);
            for method in ["INVITE", "INFO", "BYE"] {
                alice.gets(caller.request(method), 481);
                bob.gets(callee.request(method), 481);
            }
            bob.delivers(callee.request("NOTIFY").plus("Event", "refer"), &alice);
        }
    });
}

#[test]
fn a_subscription_and_a_publication_pass_between_users() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        alice.delivers(alice.request("PUBLISH", &bob.identity).plus("Event", "presence"), &bob);
        let subscribe =
            alice.sends(alice.request("SUBSCRIBE", &bob.identity).plus("Event", "presence"));
        let received = bob.receives("SUBSCRIBE");
        let (notifier, subscriber) = (
            Dialog::of_callee(&received, &bob.answers(&received, 200)),
            Dialog::of_caller(&subscribe, &alice.receives(200)),
        );
        bob.delivers(notifier.request("NOTIFY"), &alice);
        alice.delivers(subscriber.request("SUBSCRIBE").plus("Expires", 0), &bob);
        assert!(network.calls().is_empty() && network.records().is_empty());
    });
}

#[test]
fn the_operator_releases_a_call_at_its_latest_targets() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let (caller, callee) = alice.calls(&bob, &bob.identity);
        alice.delivers(caller.request("UPDATE").plus("Contact", "<sip:moved@192.0.2.250>"), &bob);
        let [(_, call)] = &network.calls()[..] else { panic!() };
        assert_eq!(
            (call.caller.as_deref(), &*call.callee),
            (Some("sip:+15550101@ims.example.org"), bob.identity.as_str())
        );

        network.release();
        let (to_alice, to_bob) = (alice.accepts("BYE"), bob.accepts("BYE"));
        assert_eq!((to_alice.uri(), to_bob.get("CSeq")), ("sip:moved@192.0.2.250", "3 BYE"));
        assert_eq!(param(to_bob.get("Reason"), "cause"), Some("503"));
        bob.gets(callee.request("INFO"), 481);
        assert_eq!((network.calls().len(), network.records().len()), (0, 1));

        alice.sends(alice.request("INVITE", &bob.identity));
        let offered = bob.receives("INVITE");
        bob.answers(&offered, 100);
        network.release();
        assert_eq!(param(bob.accepts("CANCEL").get("Reason"), "cause"), Some("503"));
        bob.answers(&offered, 487);
        alice.receives(480);
    });
}

#[test]
fn a_p_cscf_on_its_own_releases_a_call_for_either_party() {
    Network::new(Topology::Split, None, &[]).run(|network| {
        let (alice, far) =
            (network.register("alice"), network.peer("10.0.0.30:5060").towards(I_CSCF));
        let (caller, _) = alice.calls(&far, "sip:far@10.0.0.30");
        network.release_at(0);
        assert_eq!(param(far.accepts("BYE").get("Reason"), "cause"), Some("503"));
        alice.accepts("BYE");
        alice.gets(caller.request("INFO"), 481);

        far.sends(far.request_as("sip:far@example.org", "INVITE", &alice.identity));
        let offered = alice.receives("INVITE");
        alice.answers(&offered, 180);
        far.receives(180);
        network.release_at(0);
        alice.accepts("CANCEL");
        alice.answers(&offered, 487);
        far.receives(500);
    });
}

#[test]
fn a_session_timer_is_asked_for_and_ends_a_call_that_nobody_refreshes() {
    each_network_with(&[("S_CSCF__SESSION_EXPIRES", "300")], |network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let invite = || alice.request("INVITE", &bob.identity).plus("Supported", "timer");
        assert_eq!(alice.gets(invite().plus("x", 60), 422).get("Min-SE"), "90");

        let invite = alice.sends(invite());
        let offered = bob.accepts("INVITE");
        let answer = alice.receives(200);
        assert_eq!(
            (offered.get("Session-Expires"), answer.get("Session-Expires"), answer.get("Require")),
            ("300", "300;refresher=uac", "timer")
        );
        let caller = Dialog::of_caller(&invite, &answer);
        alice.sends(caller.request("ACK"));
        bob.receives("ACK");
        network.advance(150);
        let refresh = caller
            .request("UPDATE")
            .plus("Supported", "timer")
            .plus("Session-Expires", "200;refresher=uac");
        assert_eq!(alice.delivers(refresh, &bob).get("Session-Expires"), "200;refresher=uac");

        network.advance(190);
        assert_eq!(network.calls().len(), 1);
        network.advance(12);
        let records = network.records();
        assert_eq!(
            (network.calls().len(), records.len(), records[0]["cause"].as_str()),
            (0, 1, Some("session-expired"))
        );
        drop([&alice, &bob].map(|party| party.accepts("BYE")));
        alice.gets(caller.request("INFO"), 481);
    });
}

#[test]
fn an_interval_that_is_too_short_is_raised_for_a_caller_who_knows_no_timers() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        for (asked, least, expected) in
            [("30", "", ["90", "90"]), ("100", "400", ["400", "400"]), ("7200", "", ["7200", ""])]
        {
            let invite = alice.request("INVITE", &bob.identity).plus("Session-Expires", asked);
            alice.sends(if least.is_empty() { invite } else { invite.plus("Min-SE", least) });
            let offered = bob.receives("INVITE");
            assert_eq!(["Session-Expires", "Min-SE"].map(|name| offered.get(name)), expected);
            bob.answers(&offered, 486);
            alice.receives(486);
        }
    });
}

#[test]
fn a_call_without_a_timer_is_probed_and_ends_when_a_phone_has_vanished() {
    each_network_with(&[("S_CSCF__SESSION_EXPIRES", "100")], |network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let (caller, _) = alice.calls(&bob, &bob.identity);
        alice.delivers(caller.request("INFO"), &bob);
        network.advance(95);
        alice.answers(&alice.receives("OPTIONS"), 405);
        assert_eq!(bob.accepts("OPTIONS").get("CSeq"), "2 OPTIONS");

        network.advance(90);
        alice.accepts("OPTIONS");
        bob.receives("OPTIONS");
        assert_eq!(param(alice.accepts("BYE").get("Reason"), "cause"), Some("408"));
        bob.receives("BYE");
        assert_eq!(network.records()[0]["cause"], "vanished");
    });
}

#[test]
fn a_silent_s_cscf_has_the_ue_register_anew() {
    only("p-cscf", &[], |network| {
        let (alice, home, s_cscf) =
            (network.phone("alice"), network.peer(I_CSCF), network.peer(S_CSCF));
        alice.sends(alice.register(600));
        let register = home.receives("REGISTER");
        let accepted = register
            .answer_as(200, "home")
            .plus("Contact", format!("<{}>;expires=600", alice.contact()));
        home.sends(
            accepted
                .plus("Service-Route", format!("<sip:orig@{S_CSCF};lr>"))
                .plus("P-Associated-URI", format!("<{}>", alice.identity)),
        );
        alice.receives(200);
        home.answers(&home.receives("SUBSCRIBE"), 403);

        let invite = alice
            .request("INVITE", "tel:+15550102")
            .with("Contact", format!("<{};ob>", alice.contact()));
        let refusal = alice.gets(invite, 504);
        assert!(s_cscf.receives("INVITE").get("Record-Route").ends_with(";lr;ob>"));
        assert_eq!(
            (refusal.get("P-Asserted-Identity"), refusal.get("Content-Type")),
            (register.get("Path"), "application/3gpp-ims+xml")
        );
        assert!(
            refusal.text().contains("<type>restoration</type>")
                && refusal.text().contains("<action>initial-registration</action>")
        );

        alice.sends(alice.request("MESSAGE", "tel:+15550102"));
        s_cscf.answers(&s_cscf.receives("MESSAGE"), 100);
        alice.receives(408);
    });
}
