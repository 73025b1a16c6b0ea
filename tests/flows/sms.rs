//! SMS over IP. The PDUs are written out by hand from TS 24.011 and TS 23.040.

use crate::harness::*;

const SMS: &str = "application/vnd.3gpp.sms";
/// TP-DA or TP-OA.
const ALICE: &str = "089151551010";
const BOB: &str = "089151551020";
/// TP-PID, TP-DCS, TP-UDL and TP-UD.
const HELLO: &str = "00000AE8329BFD4697D9EC37";

fn handset<'a>(network: &'a Network, user: &str) -> Phone<'a> {
    let mut phone = network.phone(user);
    phone.contact_params = ";+g.3gpp.smsip".into();
    phone
}

fn online<'a>(network: &'a Network, user: &str) -> Phone<'a> {
    let phone = handset(network, user);
    phone.registers();
    phone
}

/// Sends an RP message to a service centre whose number is nobody's.
fn relays(phone: &Phone<'_>, digits: &str) -> Sip {
    let request = phone.request("MESSAGE", "tel:+1").carrying(SMS, hex::decode(digits).unwrap());
    phone.gets(request.clone(), 202);
    request
}

/// Sends an RP message, and returns the one that answers it.
fn exchanges(phone: &Phone<'_>, digits: &str) -> String {
    let request = relays(phone, digits);
    let reply = phone.accepts("MESSAGE");
    assert_eq!(
        (reply.get("In-Reply-To"), reply.get("Content-Type")),
        (request.get("Call-ID"), SMS)
    );
    hex::encode_upper(reply.body)
}

fn rp_data(pdu: &str) -> String {
    format!("002A000291F1{:02X}{pdu}", pdu.len() / 2)
}

fn submits(phone: &Phone<'_>, pdu: &str) {
    let reply = exchanges(phone, &rp_data(pdu));
    assert!(reply.starts_with("032A41090100721051") && reply.len() == 26, "{reply}");
}

/// Takes an RP-DATA, and returns its reference and its TPDU.
fn is_offered(phone: &Phone<'_>) -> (String, String) {
    let message = phone.accepts("MESSAGE");
    assert_eq!((message.get("Content-Type"), message.get("Request-Disposition")), (SMS, "no-fork"));
    let digits = hex::encode_upper(&message.body);
    assert_eq!(
        (&digits[..2], &digits[4..12], usize::from(message.body[6])),
        ("01", "0291F000", message.body.len() - 7)
    );
    (digits[2..4].into(), digits[14..].into())
}

fn takes(phone: &Phone<'_>) -> String {
    let (reference, pdu) = is_offered(phone);
    relays(phone, &format!("02{reference}41020000"));
    pdu
}

/// An SMS-DELIVER from a number of eight digits, without its time stamp.
fn timeless(pdu: String) -> String {
    assert_eq!(&pdu[18..24], "721051");
    [&pdu[..18], &pdu[32..]].concat()
}

fn text(phone: &Phone<'_>, to: &str, text: &str) -> Sip {
    phone.request("MESSAGE", to).carrying("text/plain", text)
}

#[test]
fn a_submit_is_acknowledged_delivered_and_reported_on() {
    each_network(|network| {
        let (alice, bob) = (online(network, "alice"), online(network, "bob"));
        submits(&alice, &format!("2107{BOB}{HELLO}"));
        let (reference, pdu) = is_offered(&bob);
        assert_eq!(timeless(pdu), format!("24{ALICE}{HELLO}"));
        alice.receives_nothing();
        relays(&bob, &format!("02{reference}"));
        let report = takes(&alice);
        assert!(
            report.starts_with(&format!("0607{BOB}721051"))
                && report.ends_with("0000")
                && report.len() == 46,
            "{report}"
        );
        network.advance(200);
    });
}

#[test]
fn user_data_of_any_kind_passes_unchanged_to_a_number_in_any_form() {
    each_open_network(&[("S_CSCF__COUNTRY_CODE", "1")], |network| {
        let (alice, bob) = (online(network, "alice"), online(network, "bob"));
        for (flags, destination, data) in [
            (0x40, "0781550501F2", "00080A0500037F0201D83DDE00"),
            (0, "07A1550501F2", "0004030D0A00"),
            (0, BOB, "400000"),
        ] {
            submits(&alice, &format!("{:02X}00{destination}{data}", flags | 1));
            assert_eq!(timeless(takes(&bob)), format!("{:02X}{ALICE}{data}", flags | 4));
        }
    });
}

#[test]
fn what_was_acknowledged_outlasts_a_restart_and_comes_in_order_at_registration() {
    each_network(|network| {
        let (alice, bob) = (online(network, "alice"), handset(network, "bob"));
        submits(&alice, &format!("0101{BOB}00000131"));
        submits(&alice, &format!("0102{BOB}00000132"));
        network.advance(600);
        network.restart_with(SUBSCRIBERS);
        network.advance(600);
        bob.registers();
        assert!(takes(&bob).ends_with("0131") && takes(&bob).ends_with("0132"));
        network.advance(5);
        network.restart_with(SUBSCRIBERS);
        bob.receives_nothing();
    });
}

#[test]
fn a_message_waits_while_the_memory_is_full_and_comes_again_without_a_report() {
    each_clean_network(|network| {
        let (alice, bob) = (online(network, "alice"), online(network, "bob"));
        submits(&alice, &format!("0101{BOB}{HELLO}"));
        let (reference, pdu) = is_offered(&bob);
        relays(&alice, &format!("02{reference}"));
        relays(&bob, &format!("04{reference}0116"));
        bob.receives_nothing();
        assert_eq!(exchanges(&bob, "0609"), "0309");
        for _ in 0..3 {
            assert_eq!(is_offered(&bob).1, pdu);
        }
        network.advance(200);
    });
}

#[test]
fn a_message_that_expires_is_reported_as_such() {
    each_clean_network(|network| {
        let alice = online(network, "alice");
        submits(&alice, &format!("3105{BOB}0000000131"));
        network.advance(290);
        alice.receives_nothing();
        assert!(takes(&alice).ends_with("46"));
        online(network, "bob").receives_nothing();
    });
}

#[test]
fn a_repeated_submit_is_delivered_once_and_the_same_text_again_twice() {
    each_clean_network(|network| {
        let (alice, bob) = (online(network, "alice"), online(network, "bob"));
        relays(&alice, &rp_data(&format!("0101{BOB}{HELLO}")));
        alice.answers(&alice.receives("MESSAGE"), 500);
        takes(&bob);
        submits(&alice, &format!("0101{BOB}{HELLO}"));
        submits(&alice, &format!("0501{BOB}{HELLO}"));
        bob.receives_nothing();
        submits(&alice, &format!("0101{BOB}{HELLO}"));
        takes(&bob);
    });
}

#[test]
fn a_broken_or_hopeless_message_gets_rp_error() {
    each_network(|network| {
        let alice = online(network, "alice");
        for (digits, cause) in [
            (rp_data(&format!("0100089199999999{HELLO}")), 1),
            (rp_data(&format!("0100{BOB}7FF60100")), 50),
            (rp_data("02000000"), 69),
            (rp_data(&format!("0100{BOB}00000AE832")), 95),
            ("002A000291F120".into(), 96),
            ("072A".into(), 97),
        ] {
            assert_eq!(exchanges(&alice, &digits), format!("052A01{cause:02X}"));
        }
    });
}

#[test]
fn a_softphone_gets_the_parts_as_one_text_and_a_handset_a_text_as_parts() {
    each_network(|network| {
        let (alice, bob) = (online(network, "alice"), network.register("bob"));
        submits(&alice, &format!("4102{BOB}00080B06080401070202DE000021"));
        bob.receives_nothing();
        submits(&alice, &format!("4101{BOB}00080B06080401070201042FD83D"));
        let received = bob.accepts("MESSAGE");
        assert_eq!(
            (received.text(), received.get("Content-Type")),
            ("Я😀!", "text/plain;charset=UTF-8")
        );
        assert_eq!(uri_of(received.get("From")), "sip:+15550101@ims.example.org");

        bob.gets(text(&bob, &alice.identity, "hellohello"), 202);
        assert_eq!(timeless(takes(&alice)), format!("04{BOB}{HELLO}"));
        bob.gets(text(&bob, "tel:+15550101", &"é".repeat(161)), 202);
        let [first, second] = [(); 2].map(|()| timeless(takes(&alice)));
        assert_eq!(first[..26], format!("44{BOB}0000A0050003"));
        assert_eq!(
            (&first[26..28], &first[28..32], &second[18..20], &second[28..32]),
            (&second[26..28], "0201", "0F", "0202")
        );
        alice.receives_nothing();
    });
}

#[test]
fn a_text_goes_straight_to_a_softphone_and_waits_for_one_that_is_away() {
    each_network(|network| {
        let (alice, bob) = (network.register("alice"), network.phone("bob"));
        alice.gets(text(&alice, &bob.identity, "Grüße {1}"), 202);
        alice.gets(text(&alice, &bob.identity, "psst").plus("Privacy", "id"), 202);
        alice.gets(text(&alice, "sip:nobody@ims.example.org", "lost"), 404);
        alice.gets(text(&alice, &bob.identity, &"x".repeat(10_000)), 413);
        assert_eq!(network.send_message("tel:+15550102", "Welcome"), 202);
        network.advance(10);
        bob.registers();
        let mut received = [(); 3].map(|()| bob.accepts("MESSAGE"));
        received.sort_by_key(|message| message.text() == "Welcome");
        assert_eq!(received.each_ref().map(Sip::text), ["Grüße {1}", "psst", "Welcome"]);
        assert_eq!(
            received.each_ref().map(|message| uri_of(message.get("From"))),
            [
                "sip:+15550101@ims.example.org",
                "sip:anonymous@anonymous.invalid",
                "sip:network@ims.example.org"
            ]
        );
        assert!(received[0].get("Date").starts_with("Fri, 15 Jan 2027 08:00:0"));
        network.advance(5);
        let direct = text(&alice, &bob.identity, "now");
        assert_eq!(alice.delivers(direct.clone(), &bob).get("Call-ID"), direct.get("Call-ID"));
    });
}

#[test]
fn a_sender_without_a_number_is_shown_and_answered_by_name() {
    each_clean_network(|network| {
        let (alice, carol) = (online(network, "alice"), network.register("carol"));
        carol.gets(text(&carol, &alice.identity, "hellohello"), 202);
        let name = takes(&alice)[2..16].to_owned();
        assert_eq!(name, "09D0E3B0FCCD06");
        submits(&alice, &format!("0100{name}{HELLO}"));
        assert_eq!(carol.accepts("MESSAGE").text(), "hellohello");
        carol.receives_nothing();
    });
}

#[test]
fn a_full_mailbox_refuses_and_loses_nothing() {
    Network::new(Topology::OneNode, None, &[]).run(|network| {
        let (alice, bob) = (network.register("alice"), network.phone("bob"));
        let long = "x".repeat(153 * 50);
        (0..10).for_each(|_| drop(alice.gets(text(&alice, &bob.identity, &long), 202)));
        assert_eq!(
            alice.gets(text(&alice, &bob.identity, "one more"), 480).get("Retry-After"),
            "60"
        );
        assert_eq!(network.send_message("tel:+15550102", &long), 202);
        bob.registers();
        assert!((0..11).all(|_| bob.accepts("MESSAGE").text() == long));
    });
}

#[test]
fn the_operators_server_comes_first_and_the_service_centre_can_be_switched_off() {
    let xml = profile(&[criteria(u32::MAX, &[method("MESSAGE"), case(0)], SERVER, "")]);
    each_open_network(&[("HSS__PROFILE", "profile.xml"), ("profile.xml", &xml)], |network| {
        let (alice, server) = (online(network, "alice"), network.server(SERVER));
        alice.delivers(alice.request("MESSAGE", "tel:+1").carrying(SMS, [0, 1]), &server);
        alice.receives_nothing();
    });
    each_open_network(&[("SMS__ENABLED", "false")], |network| {
        let alice = online(network, "alice");
        alice.gets(alice.request("MESSAGE", "tel:+1").carrying(SMS, [0, 1]), 404);
        alice.gets(text(&alice, "tel:+15550102", "hello"), 480);
    });
}

#[test]
fn the_s_cscf_itself_takes_plain_text() {
    each_open_network(&[], |network| {
        let alice = network.register("alice");
        let to_s_cscf = || text(&alice, &format!("sip:{S_CSCF}"), "hello");
        alice.gets(to_s_cscf(), 200);
        assert_eq!(
            alice.gets(to_s_cscf().with("Content-Type", "image/png"), 415).get("Accept"),
            "text/plain"
        );
    });
}

#[test]
fn texts_keep_their_order_over_aliases_and_retries() {
    each_clean_network(|network| {
        let (alice, bob) = (network.register("alice"), network.phone("bob"));
        for (to, body) in [(&*bob.identity, "1"), ("tel:+15550102", "2"), (&bob.identity, "3")] {
            alice.gets(text(&alice, to, body), 202);
        }
        bob.registers();
        bob.answers(&bob.receives("MESSAGE"), 480);
        bob.answers(&bob.receives("MESSAGE"), 480);
        network.advance(30);
        assert_eq!([(); 3].map(|()| bob.accepts("MESSAGE").text().to_owned()), ["1", "2", "3"]);
        bob.receives_nothing();
    });
}

#[test]
fn a_text_that_a_server_has_rewritten_is_not_kept_again() {
    let xml = profile(&[criteria(1, &[method("MESSAGE"), case(1)], SERVER, "")]);
    each_open_network(&[("HSS__PROFILE", "profile.xml"), ("profile.xml", &xml)], |network| {
        let (alice, bob) = (online(network, "alice"), network.register("bob"));
        let server = network.peer(SERVER).towards(S_CSCF);
        submits(&alice, &format!("0101{BOB}{HELLO}"));
        server.proxies(&server.receives("MESSAGE").with("User-Agent", "b2bua"));
        assert_eq!(bob.accepts("MESSAGE").text(), "hellohello");
        server.relays(200);
        server.receives_nothing();
    });
}

#[test]
fn mail_does_not_go_to_the_next_owner_of_a_number() {
    each_clean_network(|network| {
        let alice = network.register("alice");
        alice.gets(text(&alice, "tel:+15550102", "for bob"), 202);
        network.remove_subscriber("bob");
        network.add_subscriber(&[
            ("user", "eve"),
            ("password", "eve-secret"),
            ("msisdn", "15550102"),
        ]);
        network.register("eve").receives_nothing();
    });
}
