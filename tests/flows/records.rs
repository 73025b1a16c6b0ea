//! One record for each call.

use serde_json::{Value, json};

use crate::harness::*;

fn pick<const N: usize>(network: &Network, keys: [&str; N]) -> Value {
    let [record] = &network.records()[..] else { panic!("not one record") };
    keys.iter().map(|&key| record[key].clone()).collect()
}

#[test]
fn an_answered_call_has_its_parties_networks_and_times() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let (_, callee) =
            alice.calls_with(&bob, alice.request("INVITE", "tel:+15550102").plus("Privacy", "id"));
        network.advance(65);
        bob.delivers(callee.request("BYE").plus("Reason", "Q.850;cause=16"), &alice);

        let [record] = &network.records()[..] else { panic!("not one record") };
        let text = |key: &str| record[key].as_str().unwrap();
        assert_eq!(
            ["caller", "callee", "answered_by", "orig_ioi", "term_ioi", "cause", "reason"]
                .map(text),
            [
                "sip:+15550101@ims.example.org",
                "tel:+15550102",
                "tel:+15550102",
                DOMAIN,
                DOMAIN,
                "callee-hung-up",
                "Q.850;cause=16"
            ]
        );
        assert_eq!(
            ["started_at", "answered_at", "ended_at"].map(|key| &text(key)[..19]),
            ["2027-01-15T08:00:00", "2027-01-15T08:00:00", "2027-01-15T08:01:05"]
        );
        assert_eq!(
            (text("icid").len(), record["duration"].as_f64().unwrap().round(), &record["status"]),
            (32, 65.0, &json!(200))
        );
    });
}

#[test]
fn a_call_that_fails_has_its_status_and_cause() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let outcome = || pick(network, ["status", "cause", "answered_at", "duration"]);
        for (target, status) in [("tel:+19990000", 404), ("sip:carol@ims.example.org", 480)] {
            alice.gets(alice.request("INVITE", target), status);
            assert_eq!(outcome(), json!([status, "failed", null, 0.0]));
        }
        let invite = alice.sends(alice.request("INVITE", &bob.identity));
        let offered = bob.receives("INVITE");
        bob.answers(&offered, 100);
        alice.cancels(&invite);
        alice.receives(200);
        bob.accepts("CANCEL");
        bob.answers(&offered, 487);
        alice.receives(487);
        assert_eq!(outcome(), json!([487, "cancelled", null, 0.0]));
    });
}

#[test]
fn a_call_from_another_network_is_recorded_once_however_many_devices_ring() {
    each_open_network(&[], |network| {
        let (far, devices) = (
            network.peer("10.0.0.30:5060").towards(I_CSCF),
            [1, 2].map(|number| network.phone("bob").device(number, 0)),
        );
        devices.iter().for_each(|device| drop(device.registers()));
        let invite = far
            .request_as("sip:far@other.example", "INVITE", "tel:+15550102")
            .plus("P-Asserted-Identity", "<tel:+442079460000>");
        far.sends(invite.plus("P-Charging-Vector", "icid-value=theirs;orig-ioi=other.example"));
        devices.iter().for_each(|device| drop(device.answers(&device.receives("INVITE"), 486)));
        far.receives(486);
        assert_eq!(
            pick(network, ["icid", "orig_ioi", "term_ioi", "caller"]),
            json!(["theirs", "other.example", DOMAIN, "tel:+442079460000"])
        );
    });
}

#[test]
fn leaving_out_contact_does_not_hide_a_call() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        alice.sends(alice.request("INVITE", &bob.identity).without("Contact"));
        let answer = bob.receives("INVITE").answer_as(200, "bob");
        bob.sends_raw(answer.to_bytes());
        alice.receives(200);
        network.release();
        drop([&alice, &bob].map(|phone| phone.accepts("BYE")));
        assert_eq!(pick(network, ["status", "cause"]), json!([200, "released"]));
    });
}

#[test]
fn a_bye_that_fails_cannot_close_the_record_and_keep_the_call() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let (caller, _) = alice.calls(&bob, &bob.identity);
        alice.gets(caller.request("INFO").with("CSeq", "2147483647 INFO"), 400);
        let bye = alice.sends(caller.request("BYE"));
        bob.answers(&bob.receives("BYE"), 500);
        assert_eq!(alice.outcome_of(&bye).status(), Some(500));
        assert!(bob.accepts("BYE").get("Reason").contains("487"));
        assert_eq!(network.records()[0]["cause"], "caller-hung-up");
    });
}

#[test]
fn a_call_that_the_next_run_would_not_know_has_its_record_when_the_node_stops() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        network.fill_disks(true);
        alice.calls(&bob, &bob.identity);
        network.advance(40);
        network.restart_with(SUBSCRIBERS);
        assert_eq!(network.records()[0]["cause"], "node-stopped");
    });
}
