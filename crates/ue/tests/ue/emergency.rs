//! TS 24.229 §5.1.6.

use scripted::{Dialog, param};
use ue::Event;

use crate::network::{Network, told, with_via};
use crate::script::*;

#[test]
fn an_emergency_registration_has_sos_no_subscription_and_no_end_but_its_expiry() {
    let mut network =
        Network::new(changed(handset(), |own| (own.is_emergency, own.subscribes) = (true, true)));
    let first = network.registers();
    let answer = network.authenticates(&first, 3600);
    assert!(contact(&first).ends_with(";sos") && contact(&answer).ends_with(";sos"));
    assert!(
        network
            .user(|ue, now| ue.call(&"bob".into(), RTP_PORT, now))
            .unwrap_err()
            .cause
            .contains("only emergency calls")
    );
    network.waits(3100.0);
    network.gets_nothing();

    // Half of its time is over, so the call brings a refresh with it.
    let (_, invite) = network.dials("112");
    let refresh = network.gets("REGISTER");
    network.replies(&refresh, grant(&refresh, 3600));
    assert_eq!(
        [invite.uri(), invite.get("To"), invite.get("P-Preferred-Identity")],
        ["urn:service:sos", "<urn:service:sos>", &format!("<{DEFAULT}>")]
    );
    network.replies(&invite, with_sdp(reply(&invite, 200, "psap"), ""));
    network.gets("ACK");
    let refresh = network.gets_after(1800.0, "REGISTER");
    network.replies(&refresh, grant(&refresh, 3600));

    network.user(|ue, now| ue.deregister(&ue.identities()[0], now));
    network.accepts("BYE");
    network.waits(4000.0);
    network.gets_nothing();
}

#[test]
fn an_emergency_call_needs_no_registration_and_can_tell_its_location() {
    let mut network = Network::new(changed(handset(), |own| {
        own.location = Some("48.2,-16.375".parse().unwrap())
    }));
    let (_, invite) = network.dials("urn:service:SOS.fire");
    assert_eq!(
        [invite.uri(), invite.get("Route"), invite.get("P-Access-Network-Info")],
        ["urn:service:sos.fire", &format!("<sip:{P_CSCF};lr>"), CELL]
    );
    assert!(
        invite.get("From").starts_with("\"Anonymous\"")
            && contact(&invite).ends_with(UE)
            && param(invite.get("Contact"), "+sip.instance").is_some()
    );
    let id = invite.get("Geolocation").replace("cid:", "");
    assert!(
        text(&invite).contains(&format!("Content-ID: {id}"))
            && text(&invite).contains("<gml:pos>48.2 -16.375<")
    );
    assert_eq!(invite.get("Geolocation-Routing"), "yes");

    let answer = with_sdp(reply(&invite, 200, "psap"), "");
    network.replies(&invite, answer.clone());
    network.gets("ACK");
    assert_eq!(
        network.sends_over(invite.flow, &with_via(request("OPTIONS"))),
        Some("it is not protected")
    );
    network.asks(Dialog::of_callee(&invite, &answer).request("BYE"), "200");
}

#[test]
fn as_in_release_5_an_emergency_number_is_left_to_the_cs_domain() {
    let mut network = Network::registered(changed(handset(), |own| own.emergency_over_cs = true));
    for number in ["911", "tel:1-1-2;phone-context=+44", "urn:service:sos"] {
        let failure = network.user(|ue, now| ue.call(&number.into(), RTP_PORT, now)).unwrap_err();
        assert!(failure.fallback.as_ref().unwrap().is_emergency);
    }
    network.gets_nothing();
    assert_eq!(network.dials("sip:112@other.example").1.uri(), "sip:112@other.example");
}

#[test]
fn a_380_is_acknowledged_and_reported_as_a_fall_back_to_the_cs_domain() {
    let service = |inside| {
        format!(
            "<?xml version='1.0'?><ims-3gpp version='1'><alternative-service>{inside}</alternative-service></ims-3gpp>"
        )
    };
    for (body, told) in [
        (
            service("<type>emergency</type><reason>Police &amp; fire</reason>"),
            "an emergency call there; the network says: Police & fire",
        ),
        (
            service(
                "<type>\n<emergency/>\n</type><reason/><action>emergency-registration</action>",
            ),
            "an emergency call there, or make an emergency registration first",
        ),
        ("<<".into(), "the call there"),
    ] {
        let mut network = Network::registered(handset());
        let (_, invite) = network.dials("999");
        network.replies(
            &invite,
            with_body(invite.answer_as(380, "p"), "application/3gpp-ims+xml", body),
        );
        network.gets("ACK");
        let failure = told!(network, Event::Ended(_, Err(failure)) => failure);
        assert!(failure.fallback.is_some());
        assert_eq!(failure.cause, format!("fall back to the CS domain, and make {told}"));
    }
}
