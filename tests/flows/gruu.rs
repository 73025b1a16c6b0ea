//! URIs that lead to one device: RFC 5627, TS 24.229 §5.4.7A.

use crate::harness::*;

/// Registers, and returns the public and the temporary GRUU.
fn gruus(phone: &Phone<'_>) -> [String; 2] {
    of(&phone.authenticates(phone.register(600).plus("Supported", "path, gruu"), 200))
}

fn of(ok: &Sip) -> [String; 2] {
    ["pub-gruu", "temp-gruu"].map(|name| param(ok.get("Contact"), name).unwrap().to_owned())
}

#[test]
fn each_gruu_reaches_exactly_its_device() {
    each_network(|network| {
        let (alice, devices) = (
            network.register("alice"),
            [1, 2].map(|number| network.phone("bob").device(number, 0)),
        );
        assert!(!devices[0].registers().get("Contact").contains("gruu"));
        let pairs = devices.each_ref().map(gruus);
        assert_eq!(
            pairs[0][0],
            "sip:bob@ims.example.org;gr=urn:uuid:00000000-0000-1000-8000-000000000001"
        );

        for (device, [public, temporary]) in devices.iter().zip(&pairs) {
            assert!(temporary.ends_with("@ims.example.org;gr") && !temporary.contains("bob"));
            for gruu in [public, temporary] {
                let received = alice.texts(device, gruu);
                assert_eq!(
                    (received.uri(), uri_of(received.get("P-Called-Party-ID"))),
                    (device.contact().as_str(), public.as_str())
                );
            }
        }
        devices[0].receives_nothing();
    });
}

#[test]
fn temporary_gruus_add_up_until_the_call_id_changes_or_the_registration_ends() {
    each_network(|network| {
        let (alice, bob, other) = (
            network.register("alice"),
            network.phone("bob").device(1, 0),
            network.phone("bob").device(2, 0),
        );
        other.registers();
        let ([public, first], [again, second]) = (gruus(&bob), gruus(&bob));
        assert!(public == again && first != second);
        alice.texts(&bob, &first);
        alice.texts(&bob, &second);

        let [_, third] = of(&bob.authenticates(
            bob.register(600).plus("Require", "gruu").with("Call-ID", "rebooted"),
            200,
        ));
        alice.gets(alice.request("MESSAGE", &first), 404);
        alice.texts(&bob, &third);

        bob.authenticates(bob.register(0), 200);
        alice.gets(alice.request("MESSAGE", &third), 404);
        alice.gets(alice.request("MESSAGE", &public), 480);
        assert_eq!(gruus(&bob)[0], public);
        alice.gets(alice.request("MESSAGE", &third), 404);
        alice.gets(alice.request("MESSAGE", "sip:bob@ims.example.org;gr"), 404);
    });
}

/// The UUID is Python's `uuid.uuid5` of the namespace and "90420156025763".
#[test]
fn an_imei_never_shows_and_a_barred_identity_gets_the_default_ones_gruu() {
    each_network_with(
        &[("S_CSCF__GRUU_NAMESPACE", "6ba7b810-9dad-11d1-80b4-00c04fd430c8")],
        |network| {
            let (alice, mut sim) = (network.register("alice"), network.phone(IMSI));
            for instance in
                ["urn:gsma:imei:90420156-025763-0", "URN:GSMA:IMEI:90420156-025763-7;svn=42"]
            {
                sim.contact_params = format!(";+sip.instance=\"<{instance}>\"");
                let [public, temporary] = gruus(&sim);
                assert_eq!(
                    public,
                    "sip:+15550104@ims.example.org;gr=urn:uuid:49caa139-7e69-5c4c-8c41-6712f3bb7657"
                );
                assert_eq!(uri_of(alice.texts(&sim, &temporary).get("P-Called-Party-ID")), public);
            }
        },
    );
}

#[test]
fn the_reg_event_gives_each_identity_its_gruus() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.phone("bob").device(1, 0));
        gruus(&bob);
        let [_, latest] = gruus(&bob);
        let body = String::from_utf8(bob.subscribes().1.body).unwrap();
        let uris = |element: &str| -> Vec<_> {
            body.split(element)
                .skip(1)
                .map(|rest| rest.split('"').nth(1).unwrap().to_owned())
                .collect()
        };
        let (public, temporary) = (uris("<gr:pub-gruu"), uris("<gr:temp-gruu"));

        assert!(public[0].starts_with("sip:+15550102@") && public[2].starts_with("sip:bob@"));
        assert_eq!(
            (&public[1], &temporary[1], &temporary[2]),
            (&public[0], &temporary[0], &latest)
        );
        assert_eq!(body.matches("first-cseq=\"2\"").count(), 3);
        assert_eq!(uri_of(alice.texts(&bob, &temporary[0]).get("P-Called-Party-ID")), public[0]);
    });
}

#[test]
fn a_gruu_serves_as_the_target_of_a_dialog() {
    each_network(|network| {
        let [alice, bob, other] = [("alice", 1), ("bob", 2), ("bob", 3)]
            .map(|(user, number)| network.phone(user).device(number, 0));
        let ([_, alices], [bobs, _], [others, _]) = (gruus(&alice), gruus(&bob), gruus(&other));
        let invite =
            alice.sends(alice.request("INVITE", &bobs).with("Contact", format!("<{alices}>")));
        let offered = bob.receives("INVITE");
        let answer = bob.sends(bob.answer(&offered, 200).with("Contact", format!("<{bobs}>")));
        let (caller, callee) = (
            Dialog::of_caller(&invite, &alice.receives(200)),
            Dialog::of_callee(&offered, &answer),
        );
        alice.sends(caller.request("ACK"));
        assert_eq!(bob.receives("ACK").uri(), bob.contact());
        assert_eq!(bob.delivers(callee.request("INFO"), &alice).uri(), alice.contact());
        for wrong in [&others, &bob.contact()] {
            alice.gets(
                Sip { start: format!("INFO {wrong} SIP/2.0"), ..caller.request("INFO") },
                400,
            );
        }

        alice.authenticates(alice.register(600).with("Call-ID", "rebooted"), 200);
        bob.gets(callee.request("INFO"), 480);
        network.deregister("alice", registrar::ContactEvent::Rejected);
        assert_eq!(
            [&alice, &bob].map(|party| party.accepts("BYE").uri().to_owned()),
            [alice.contact(), bob.contact()]
        );
    });
}

#[test]
fn a_gruu_is_no_contact_to_register_and_no_one_elses_to_give() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.phone("bob").device(1, 0));
        let [public, _] = gruus(&bob);
        for contact in [&public, &bob.identity] {
            bob.authenticates(
                bob.register(60).with("Contact", format!("<{contact}>{}", bob.contact_params)),
                403,
            );
        }
        for contact in [public.as_str(), "sip:alice@ims.example.org;gr=unknown"] {
            alice.gets(
                alice.request("INVITE", &bob.identity).with("Contact", format!("<{contact}>")),
                403,
            );
        }
    });
}
