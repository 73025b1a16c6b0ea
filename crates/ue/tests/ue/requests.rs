//! TS 24.229 §5.1.2A, and the methods of annex A.

use scripted::{Dialog, param};
use sip_core::{Flow, Protocol};
use ue::{Event, Target};

use crate::network::{Network, address, inward, told, with_via};
use crate::script::*;

fn calls(
    network: &mut Network,
    change: impl FnOnce(&mut Target),
) -> Result<crate::network::Sent, ue::Failure> {
    let mut target = Target::from("+1 555-0102");
    change(&mut target);
    network.user(|ue, now| ue.call(&target, RTP_PORT, now)).map(|_| network.gets("INVITE"))
}

#[test]
fn a_request_has_the_protected_port_the_latest_route_and_the_agreement() {
    let mut network = Network::registered(handset());
    let refresh = network.registers();
    network.replies(
        &refresh,
        grant(&refresh, 3600)
            .with("Service-Route", "<sip:a;lr>")
            .plus("Service-Route", "<sip:b;lr>"),
    );
    let invite = calls(&mut network, |_| ()).unwrap();

    assert_eq!([invite.uri(), invite.get("To")], ["tel:+15550102", "<tel:+15550102>"]);
    assert!(invite.get("Via").contains(&format!(" {};", network.sets[0].local.server())));
    assert_eq!(invite.list("Route"), ["<sip:192.0.2.1:5100;lr>", "<sip:a;lr>", "<sip:b;lr>"]);
    assert_eq!(
        [invite.get("Security-Verify"), invite.get("Proxy-Require")],
        [refresh.get("Security-Verify"), "sec-agree"]
    );
}

#[test]
fn what_is_unprotected_is_discarded() {
    let mut network = Network::registered(handset());
    let (_, invite) = network.dials("bob");
    let plain = Flow::new(Protocol::Udp, address(UE), address(P_CSCF));
    let wrong_port = Flow::new(Protocol::Udp, network.sets[0].local.server(), address(P_CSCF));
    for flow in [plain, wrong_port] {
        for message in [with_via(request("OPTIONS")), invite.answer_as(486, "bob")] {
            assert_eq!(network.sends_over(flow, &message), Some("it is not protected"));
        }
    }
    network.gets_nothing();
    assert_eq!(network.sends_over(inward(&network.sets[0]), &invite.answer_as(486, "bob")), None);

    let mut network = Network::registered(softphone());
    let stranger = Flow::new(Protocol::Udp, address(UE), address("203.0.113.9:5070"));
    assert_eq!(
        network.sends_over(stranger, &with_via(request("INVITE"))),
        Some("it is not from the P-CSCF")
    );
    network.gets_nothing();
}

#[test]
fn the_preferred_identity_is_a_registered_one_and_never_the_temporary_one() {
    let mut network = Network::registered(handset());
    assert_eq!(
        calls(&mut network, |_| ()).unwrap().get("P-Preferred-Identity"),
        format!("<{DEFAULT}>")
    );
    let invite = calls(&mut network, |own| own.identity = Some("+15550101".into())).unwrap();
    assert!(
        invite.get("P-Preferred-Identity") == format!("<{NUMBER}>")
            && invite.get("From").starts_with(&format!("<{NUMBER}>"))
    );
    for other in [TEMPORARY, "sip:eve@home.example"] {
        assert!(
            calls(&mut network, |own| own.identity = Some(other.into()))
                .unwrap_err()
                .cause
                .contains("not registered")
        );
    }

    let refresh = network.registers();
    network.replies(
        &refresh,
        grant(&refresh, 3600).with("P-Associated-URI", format!("<{TEMPORARY}>")),
    );
    assert_eq!(calls(&mut network, |_| ()).unwrap().get("P-Preferred-Identity"), "");
}

#[test]
fn contact_is_the_gruu_of_the_identity_and_privacy_takes_the_temporary_one() {
    let mut network = Network::registered(handset());
    let open = calls(&mut network, |_| ()).unwrap();
    assert!(
        contact(&open) == GRUU
            && open.list("Supported").contains(&"gruu")
            && open.get("Privacy").is_empty()
    );
    assert_eq!(param(open.get("Contact"), "+sip.instance"), None);

    let private = calls(&mut network, |own| own.is_private = true).unwrap();
    assert!(
        private.get("From").starts_with(r#""Anonymous" <sip:anonymous@anonymous.invalid>;tag="#)
    );
    assert_eq!([contact(&private), private.get("Privacy")], [TEMPORARY_GRUU, "id"]);

    let without = calls(&mut network, |own| own.identity = Some(NUMBER.into())).unwrap();
    assert!(
        contact(&without).ends_with(&network.sets[0].local.server().to_string())
            && !without.list("Supported").contains(&"gruu")
    );
}

#[test]
fn without_gruu_support_none_is_asked_for_or_used() {
    let mut network = Network::registered(changed(softphone(), |own| own.gruu = false));
    assert!(contact(&network.dials("bob").1).ends_with(UE));
    assert_eq!(network.registers().list("Supported"), ["path"]);
}

#[test]
fn a_response_has_the_contact_of_the_identity_that_was_called() {
    for (called, is_private, expected) in
        [(DEFAULT, false, GRUU), (DEFAULT, true, TEMPORARY_GRUU), (NUMBER, false, "")]
    {
        let mut network =
            Network::registered(changed(handset(), |own| own.answers_privately = is_private));
        let (call, invite) = network.rings(
            with_sdp(request("INVITE"), "").plus("P-Called-Party-ID", format!("<{called}>")),
        );
        network.gets("180");
        network.user(|ue, now| ue.answer(call, now));
        let answer = network.gets("200");
        let dialog = Dialog::of_caller(&invite, &answer);
        network.sends(dialog.request("ACK"));
        let later = network.asks(with_sdp(dialog.request("UPDATE"), ""), "200");

        let registered = network.ue.registrations()[0].contact.to_string();
        assert_eq!(
            [contact(&answer), contact(&later)],
            [if expected.is_empty() { &registered } else { expected }; 2]
        );
        assert_eq!(
            (answer.list("Supported").contains(&"gruu"), answer.get("Privacy") == "id"),
            (!expected.is_empty(), is_private)
        );
    }
}

#[test]
fn the_current_cell_is_in_everything_but_cancel_its_response_and_ack() {
    let mut network = Network::registered(handset());
    let (call, invite) = network.dials("bob");
    network.replies(&invite, reply(&invite, 180, "bob"));
    network.user(|ue, now| ue.hang_up(call, now));
    let cancel = network.gets("CANCEL");
    network.user(|ue, _| ue.set_access_network(Some("IEEE-802.11".into())));
    network.replies(&invite, with_sdp(reply(&invite, 200, "bob"), ""));
    let (ack, bye) = (network.gets("ACK"), network.gets("BYE"));

    let (_, offered) = network.rings(with_sdp(request("INVITE"), ""));
    let ringing = network.gets("180");
    let mut withdrawal = offered.with("CSeq", "1 CANCEL");
    withdrawal.start = withdrawal.start.replace("INVITE", "CANCEL");
    let (cancelled, terminated) = (network.asks(withdrawal, "200"), network.gets("487"));
    assert_eq!(cancelled.get("To"), terminated.get("To"));

    let all = [invite, cancel, ack, bye, ringing, cancelled, terminated];
    assert_eq!(
        all.each_ref().map(|sent| sent.get("P-Access-Network-Info")),
        [CELL, "", "", "IEEE-802.11", "IEEE-802.11", "", "IEEE-802.11"]
    );
}

#[test]
fn each_method_gets_its_answer_and_a_merged_request_482() {
    let mut network = Network::registered(handset());
    let capabilities = network.asks(request("OPTIONS"), "200");
    assert_eq!(
        capabilities.list("Allow"),
        [
            "INVITE", "ACK", "CANCEL", "BYE", "OPTIONS", "PRACK", "UPDATE", "REFER", "NOTIFY",
            "MESSAGE"
        ]
    );
    assert!(
        capabilities.list("Supported").contains(&"precondition")
            && capabilities.list("Accept").contains(&"text/plain")
    );
    for (method, status) in [
        ("INFO", "405"),
        ("WINK", "501"),
        ("SUBSCRIBE", "489"),
        ("NOTIFY", "481"),
        ("BYE", "481"),
        ("CANCEL", "481"),
        ("REFER", "403"),
    ] {
        network.asks(request(method), status);
    }
    assert_eq!(
        network.asks(request("INVITE").plus("Require", "100rel, timer"), "420").get("Unsupported"),
        "timer"
    );

    let forked = with_sdp(request("INVITE"), "");
    network.asks(forked.clone(), "100");
    network.asks(forked, "482");
    assert_eq!(network.take_events().len(), 1);
}

#[test]
fn a_407_is_answered_once_and_its_nonce_serves_later_requests() {
    let challenge = |realm| format!(r#"Digest realm="{realm}", nonce="p", qop="auth-int""#);
    let mut network = Network::registered(softphone());
    let (_, first) = network.dials("bob");
    network.replies(
        &first,
        first.answer_as(407, "s").plus("Proxy-Authenticate", challenge("realm.example")),
    );
    network.gets("ACK");
    let second = network.gets("INVITE");
    assert_proves(&second, "Proxy-Authorization", b"secret");
    assert_eq!([second.get("Call-ID"), second.get("CSeq")], [first.get("Call-ID"), "2 INVITE"]);
    network.replies(&second, with_sdp(reply(&second, 200, "bob"), ""));
    let ack = network.gets("ACK");
    assert_eq!(
        [ack.get("CSeq"), ack.get("Proxy-Authorization")],
        ["2 ACK", second.get("Proxy-Authorization")]
    );

    let (call, given_up) = network.dials("bob");
    network.user(|ue, now| ue.hang_up(call, now));
    network.replies(
        &given_up,
        given_up.answer_as(407, "s").plus("Proxy-Authenticate", challenge("home.example")),
    );
    network.gets("ACK");
    told!(network, Event::Ended(..));

    for realms in [&["home.example", "home.example"][..], &["callee.example"]] {
        network.user(|ue, now| ue.message(&"bob".into(), "hello", now)).unwrap();
        for realm in realms {
            let message = network.gets("MESSAGE");
            assert_proves(&message, "Proxy-Authorization", b"secret");
            network.replies(
                &message,
                message.answer_as(407, "s").plus("Proxy-Authenticate", challenge(realm)),
            );
        }
        told!(network, Event::Sent(_, Err(_)));
    }
}
