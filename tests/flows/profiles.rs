//! Extra, separate, shared and wildcarded identities, and changes to them: TS 24.229 §4.2, §5.4.1.8.

use registrar::ContactEvent;

use crate::harness::*;

const DESK: &str = r#""Desk <\"1\"> & Co""#;

#[test]
fn extra_identities_register_together_and_carry_the_display_name() {
    each_network(|network| {
        let (alice, desk) = (network.register("alice"), network.phone("desk"));
        let identities = [
            "sip:desk@ims.example.org",
            "sip:front@ims.example.org",
            "sip:+15550200@ims.example.org",
            "tel:+15550200",
        ];
        assert_eq!(
            desk.registers().list("P-Associated-URI"),
            identities.map(|identity| format!("{DESK} <{identity}>"))
        );

        alice.texts(&desk, identities[1]);
        assert_eq!(
            desk.texts(&alice, &alice.identity).list("P-Asserted-Identity"),
            [0, 3].map(|i| format!("{DESK} <{}>", identities[i]))
        );
    });
}

#[test]
fn a_separate_identity_is_registered_and_ended_on_its_own_over_the_same_flow() {
    each_network(|network| {
        let (alice, mut desk) = (network.register("alice"), network.register("desk"));
        let night = format!("sip:night@{DOMAIN}");
        alice.gets(alice.request("MESSAGE", &night), 480);
        let day = std::mem::replace(&mut desk.identity, night.clone());
        assert_eq!(desk.registers().list("P-Associated-URI").len(), 1);

        for identity in [&day, &night] {
            alice.texts(&desk, identity);
            let request = desk
                .request("MESSAGE", &alice.identity)
                .plus("P-Preferred-Identity", format!("<{identity}>"));
            assert!(
                desk.delivers(request, &alice)
                    .get("P-Asserted-Identity")
                    .contains(identity.as_str())
            );
        }
        desk.authenticates(desk.register(0), 200);
        alice.gets(alice.request("MESSAGE", &night), 480);
        alice.texts(&desk, &day);
        assert!(desk.texts(&alice, &alice.identity).get("P-Asserted-Identity").contains(&day));
    });
}

#[test]
fn a_shared_identity_rings_each_owner_and_each_ends_only_its_own_contacts() {
    each_network(|network| {
        let (alice, desk, mut hall) =
            (network.register("alice"), network.register("desk"), network.phone("hall"));
        desk.subscribes();
        hall.identity = format!("sip:+15550200@{DOMAIN}");
        assert_eq!(
            hall.registers().list("Contact").into_iter().map(uri_of).collect::<Vec<_>>(),
            [hall.contact(), desk.contact()]
        );
        let told = reginfo(&desk.accepts("NOTIFY"));
        assert_eq!(
            (told.len(), told[0].1.contains(&hall.contact()), told[3].1.contains(&hall.contact())),
            (4, false, true)
        );

        alice.texts(&desk, "tel:+15550200");
        hall.accepts("MESSAGE");
        hall.authenticates(hall.register(0).with("Contact", "*"), 200);
        assert!(
            reginfo(&desk.accepts("NOTIFY"))[3]
                .1
                .starts_with(&format!("active: {} terminated unregistered, ", hall.contact()))
        );
        alice.texts(&desk, "tel:+15550200");

        hall.registers();
        desk.accepts("NOTIFY");
        assert!(network.deregister("hall", ContactEvent::Rejected));
        assert!(desk.accepts("NOTIFY").get("Subscription-State").starts_with("active"));
        hall.receives_nothing();
    });
}

#[test]
fn a_range_is_asserted_after_a_first_registration_that_waits_for_the_store() {
    each_network(|network| {
        let alice = network.register("alice");
        network.slow_disks_down();
        let pbx = network.register("pbx");
        network.advance(5);
        let message =
            pbx.request("MESSAGE", &alice.identity).plus("P-Preferred-Identity", "<tel:+15557777>");
        assert_eq!(pbx.delivers(message, &alice).get("P-Asserted-Identity"), "<tel:+15557777>");
    });
}

#[test]
fn a_range_is_called_and_asserted_but_yields_to_a_distinct_identity() {
    each_network(|network| {
        let (alice, pbx) = (network.register("alice"), network.phone("pbx"));
        alice.gets(alice.request("MESSAGE", "tel:+15557777"), 480);
        assert_eq!(pbx.registers().list("P-Associated-URI"), ["<sip:pbx@ims.example.org>"]);
        let (_, notify) = pbx.subscribes();
        assert_eq!(reginfo(&notify)[2].0, "tel:+15550000");
        assert!(
            String::from_utf8_lossy(&notify.body)
                .contains("<ere:wildcardedIdentity>tel:+1555![0-9]{4}!</ere:wildcardedIdentity>")
        );
        pbx.registers();
        pbx.accepts("NOTIFY");
        network.advance(5);

        for number in ["tel:+15557777", "sip:+15557777@ims.example.org"] {
            let received = alice.texts(&pbx, number);
            assert_eq!(
                (uri_of(received.get("P-Called-Party-ID")), received.get("P-Profile-Key")),
                (number, "")
            );
        }
        alice.gets(alice.request("MESSAGE", "tel:+155577777"), 404);
        alice.gets(alice.request("MESSAGE", "tel:+15550102"), 480);

        let from = |number: &str| {
            pbx.request("MESSAGE", &alice.identity)
                .plus("P-Preferred-Identity", format!("<{number}>"))
        };
        assert_eq!(
            pbx.delivers(from("tel:+15557777"), &alice).get("P-Asserted-Identity"),
            "<tel:+15557777>"
        );
        assert_eq!(
            pbx.delivers(from("tel:+19990000"), &alice).get("P-Asserted-Identity"),
            "<sip:pbx@ims.example.org>"
        );
        for taken in ["tel:+15550101", "tel:+15550102"] {
            pbx.gets(from(taken), 403);
        }
    });
}

#[test]
fn a_new_profile_takes_effect_at_once_and_ends_only_the_calls_of_a_lost_identity() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let (lost, _) = alice.calls(&bob, "tel:+15550102");
        let (kept, _) = alice.calls(&bob, &bob.identity);
        bob.subscribes();
        network.advance(5);
        network.replace_subscriber(
            "bob",
            &[("user", "bob"), ("password", "new"), ("identities", "robert")],
        );

        for party in [&alice, &bob] {
            assert_eq!(party.accepts("BYE").get("Call-ID"), lost.request("BYE").get("Call-ID"));
        }
        let told: Vec<_> = reginfo(&bob.accepts("NOTIFY"))
            .into_iter()
            .map(|(aor, state)| format!("{aor} {}", state.rsplit(' ').next().unwrap()))
            .collect();
        assert_eq!(
            told,
            [
                "sip:bob registered",
                "sip:robert created",
                "sip:+15550102 rejected",
                "tel:+15550102 rejected"
            ]
        );
        network.advance(5);

        alice.texts(&bob, "sip:robert@ims.example.org");
        for (preferred, asserted) in [
            ("sip:robert@ims.example.org", "sip:robert@ims.example.org"),
            ("tel:+15550102", "sip:bob@ims.example.org"),
        ] {
            let request = bob
                .request("MESSAGE", &alice.identity)
                .plus("P-Preferred-Identity", format!("<{preferred}>"));
            assert_eq!(uri_of(bob.delivers(request, &alice).get("P-Asserted-Identity")), asserted);
        }
        alice.delivers(kept.request("BYE"), &bob);
        bob.authenticates(bob.register(60), 403);
    });
}

#[test]
fn a_subscriber_is_added_kept_over_a_restart_and_removed_with_its_registration() {
    each_network(|network| {
        network.add_subscriber(&[("user", "dave"), ("password", "dave-secret")]);
        network.restart_with(SUBSCRIBERS);
        let (alice, dave) = (network.register("alice"), network.register("dave"));
        dave.subscribes();
        dave.calls(&alice, &alice.identity);
        network.advance(5);

        network.remove_subscriber("dave");
        alice.accepts("BYE");
        dave.accepts("BYE");
        assert_eq!(attribute(&dave.accepts("NOTIFY"), "contact", "event"), "rejected");
        network.advance(5);
        network.restart_with(SUBSCRIBERS);
        dave.gets(dave.register(60), 403);
    });
}

#[test]
fn charging_functions_reach_a_home_p_cscf_only() {
    each_open_network(&[("HSS__CCF", "aaa://c1, aaa://c2"), ("HSS__ECF", "aaa://e")], |network| {
        let mut alice = network.phone_at("alice", "10.0.0.60:5060");
        alice.next_hop = I_CSCF.parse().unwrap();
        let home = r#"ccf="aaa://c1";ccf="aaa://c2";ecf="aaa://e""#;
        for (header, network_name, told) in [
            ("P-Visited-Network-ID", "\"ims.example.org\"", home),
            ("P-Visited-Network", "far.example", ""),
        ] {
            let request = alice
                .register(60)
                .plus(header, network_name)
                .plus("P-Charging-Vector", "icid=7;orig-ioi=far.example");
            let ok =
                alice.authenticates(request.plus("P-Access-Network-Info", "3GPP-E-UTRAN-FDD"), 200);
            assert_eq!(
                (ok.get("P-Charging-Function-Addresses"), ok.get("P-Access-Network-Info")),
                (told, "")
            );
            assert_eq!(
                ok.get("P-Charging-Vector"),
                "icid-value=7;orig-ioi=far.example;term-ioi=ims.example.org"
            );
        }
        let stored = network.registrations().pop().unwrap().remove(0);
        assert_eq!(
            (stored.icid.as_deref(), stored.other_network.as_deref()),
            (Some("7"), Some("far.example"))
        );
        assert_eq!(network.phone("bob").registers().get("P-Charging-Function-Addresses"), "");
    });
}

#[test]
fn a_refresh_under_an_alias_keeps_the_flow_and_its_calls() {
    each_network(|network| {
        let (mut alice, bob) = (network.phone("alice").device(1, 1), network.register("bob"));
        let path = alice.registers().get("Path").to_owned();
        let (dialog, _) = alice.calls(&bob, &bob.identity);
        alice.identity = "sip:+15550101@ims.example.org".into();
        assert_eq!(alice.registers().get("Path"), path);
        alice.delivers(dialog.request("BYE"), &bob);
    });
}

#[test]
fn sharers_on_one_flow_do_not_end_each_others_registration() {
    each_network(|network| {
        let (alice, mut phone) = (network.register("alice"), network.phone("desk"));
        phone.identity = "sip:+15550200@ims.example.org".into();
        phone.registers();
        (phone.username, phone.password) = ("hall".into(), "hall-secret".into());
        phone.registers();
        network.advance(5);
        network.deregister("hall", ContactEvent::Rejected);
        network.advance(5);
        alice.texts(&phone, "tel:+15550200");
    });
}
