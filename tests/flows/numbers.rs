//! Numbers as phones dial them.

use crate::harness::*;

const PLAN: Overrides<'static> = &[("S_CSCF__COUNTRY_CODE", "1")];

#[test]
fn every_form_of_a_number_reaches_its_user() {
    each_open_network(PLAN, |network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        for dialled in [
            "tel:15550102",
            "tel:555-0102;phone-context=ims.example.org",
            "tel:0102;phone-context=+1-555",
            "tel:01115550102",
            "sip:5550102@ims.example.org",
            "sip:05550102;phone-context=05550101@05550101;user=phone",
            "sip:+1-555-0102@ims.example.org",
            "sip:5550102",
        ] {
            assert_eq!(
                alice.texts(&bob, dialled).get("P-Called-Party-ID"),
                "<tel:+15550102>",
                "{dialled}"
            );
        }
        for unknown in ["tel:5560199", "tel:102", "sip:0711"] {
            alice.gets(alice.request("MESSAGE", unknown), 404);
        }
        let trunk = network.peer("10.0.0.30:5060").towards(I_CSCF);
        trunk.delivers(trunk.request_as("sip:far@other.example", "MESSAGE", "tel:15550102"), &bob);
    });
}

#[test]
fn a_user_name_or_a_number_that_exists_comes_before_the_dial_plan() {
    each_open_network(&[("S_CSCF__COUNTRY_CODE", "44")], |network| {
        network.add_subscriber(&[("user", "15550102"), ("password", "15550102-secret")]);
        let (alice, bob, namesake) =
            (network.register("alice"), network.register("bob"), network.register("15550102"));
        alice.texts(&namesake, "sip:15550102@ims.example.org");
        alice.texts(&bob, "tel:15550102");
    });
}

#[test]
fn a_phone_may_name_itself_by_its_local_number() {
    each_open_network(PLAN, |network| {
        let (desk, bob) = (network.register("desk"), network.register("bob"));
        for (preferred, asserted) in
            [("tel:05550200", "<tel:+15550200>"), ("tel:05550102", "<sip:desk@ims.example.org>")]
        {
            let received = desk.delivers(
                desk.request("MESSAGE", &bob.identity)
                    .plus("P-Preferred-Identity", format!("<{preferred}>")),
                &bob,
            );
            assert!(received.get("P-Asserted-Identity").ends_with(asserted), "{received:?}");
        }
        bob.subscribes_with(bob.subscribe("tel:05550102").with("Expires", 0));
    });
}

#[test]
fn a_barred_number_neither_calls_nor_is_called() {
    each_clean_network(|network| {
        network.add_subscriber(&[
            ("user", "dave"),
            ("password", "dave-secret"),
            ("msisdn", "15550177"),
            ("barred", "+15550177"),
        ]);
        let (alice, dave) = (network.register("alice"), network.register("dave"));
        alice.gets(alice.request("INVITE", "tel:+15550177"), 404);
        let received = dave.delivers(
            dave.request("MESSAGE", &alice.identity)
                .plus("P-Preferred-Identity", "<tel:+15550177>"),
            &alice,
        );
        assert_eq!(received.list("P-Asserted-Identity"), ["<sip:dave@ims.example.org>"]);
    });
}
