//! The E-CSCF's choice of PSAP.

use crate::emergency::{DEFAULT, PSAP, SOS, reaches, with_e_cscf};
use crate::harness::*;

const PSAPS: &str = "
[[e-cscf.psap]]
uri = 'sip:198.51.100.30'
[[e-cscf.psap]]
uri = 'sip:198.51.100.31'
cells = ['00101']
[[e-cscf.psap]]
uri = 'sip:198.51.100.32'
cells = ['001010007A']
[[e-cscf.psap]]
uri = 'sip:198.51.100.33'
service = 'urn:service:sos.fire'
cells = ['00101']
[[e-cscf.psap]]
uri = 'sip:198.51.100.34'
area = [[0, 0], [0, 1], [1, 1], [1, 0]]
";

fn in_cell(request: Sip, cell: &str) -> Sip {
    request
        .plus("P-Access-Network-Info", format!("3GPP-E-UTRAN-FDD; utran-cell-id-3gpp=\"{cell}\""))
}

fn located(request: Sip, position: &str, routing: &str) -> Sip {
    let pidf = format!(
        "<presence><gp:geopriv><gs:Circle><gml:pos>{position}</gml:pos></gs:Circle></gp:geopriv></presence>"
    );
    let body = format!(
        "--b\r\nContent-Type: application/sdp\r\n\r\n{}\r\n--b\r\nContent-Type: application/pidf+xml\r\n\r\n{pidf}\r\n--b--\r\n",
        sdp("192.0.2.1")
    );
    request
        .plus("Geolocation", "<cid:here>")
        .plus("Geolocation-Routing", routing)
        .carrying("multipart/mixed;boundary=b", body)
}

fn psaps(network: &Network) -> [Peer<'_>; 5] {
    [30, 31, 32, 33, 34].map(|host| network.psap(&format!("198.51.100.{host}:5060")))
}

#[test]
fn the_most_specific_psap_is_chosen_by_service_cell_and_area() {
    with_e_cscf(PSAPS, |network| {
        let (alice, psaps) = (network.register("alice"), psaps(network));
        let call = |service| alice.request("INVITE", service);
        for (request, chosen) in [
            (call(SOS), 0),
            (in_cell(call(SOS), "2620100"), 0),
            (in_cell(call("urn:service:sos.police"), "0010100010001"), 1),
            (in_cell(call(SOS), "001010007a001"), 2),
            (in_cell(call("urn:service:sos.fire.forest"), "001010007a001"), 3),
            (located(in_cell(call(SOS), "001010007a001"), "0.5 0.25", "yes"), 4),
            (located(call(SOS), "0.5 0.25", "no"), 0),
            (located(call(SOS), "1.5 0.25", "yes"), 0),
            (located(call(SOS), "<&", "yes"), 0),
            (located(call(SOS), "0.5 0.25", "yes").with("Content-Type", "multipart/mixed"), 0),
        ] {
            assert_eq!(reaches(&alice, request.clone(), &psaps[chosen]).body, request.body);
        }
    });
}

#[test]
fn after_silence_or_a_refusal_the_others_that_match_are_tried_in_order() {
    with_e_cscf(PSAPS, |network| {
        let (alice, psaps) = (network.register("alice"), psaps(network));
        let invite = alice.sends(in_cell(alice.request("INVITE", SOS), "001010007a001"));
        psaps[2].receives("INVITE");
        psaps[0].answers(&psaps[0].receives("INVITE"), 100);
        psaps[0].accepts("CANCEL");
        let offered = psaps[1].receives("INVITE");
        psaps[1].answers(&offered, 180);
        alice.receives(180);
        alice.cancels(&invite);
        psaps[1].accepts("CANCEL");
        psaps[1].answers(&offered, 487);
        drop([200, 487].map(|status| alice.receives(status)));
        assert_eq!(
            network.records().iter().map(|record| &record["cause"]).collect::<Vec<_>>(),
            ["cancelled"]
        );
    });
}

#[test]
fn the_lrfs_contacts_come_first_and_the_default_after_them_or_its_silence() {
    with_e_cscf(
        &format!(
            "lrf = 'sip:10.0.0.50'\nunauthenticated = true\nanonymous_identity = 'tel:+19110000000'\n{DEFAULT}"
        ),
        |network| {
            let (phone, psaps, lrf) =
                (network.phone("alice"), psaps(network), network.psap("10.0.0.50:5060"));
            let invite = phone.sends(phone.request("INVITE", SOS));
            let asked = lrf.receives("INVITE");
            assert_eq!(asked.get("P-Asserted-Identity"), "<tel:+19110000000>");
            assert_eq!(param(asked.get("P-Charging-Vector"), "orig-ioi"), Some(DOMAIN));
            let contacts = "<sip:198.51.100.31>;q=0.2, <sip:198.51.100.32?P-Asserted-Identity=%3Ctel:%2B15557777%3E>;q=0.9";
            lrf.sends(lrf.answer(&asked, 300).with("Contact", contacts));
            for (psap, asserted, status) in [
                (2, "<tel:+15557777>", 486),
                (1, "<tel:+19110000000>", 500),
                (0, "<tel:+19110000000>", 488),
            ] {
                let offered = psaps[psap].receives("INVITE");
                assert_eq!(offered.get("P-Asserted-Identity"), asserted);
                psaps[psap].answers(&offered, status);
            }
            assert_eq!(phone.outcome_of(&invite).status(), Some(488));
            reaches(&phone, phone.request("INVITE", SOS), &psaps[0]);
            lrf.receives("INVITE");
        },
    );
}

#[test]
fn where_policy_allows_privacy_identity_and_location_are_withheld() {
    with_e_cscf(&format!("allow_privacy = true\n{DEFAULT}"), |network| {
        let (alice, psap) = (network.register("alice"), network.psap(PSAP));
        let invite = located(in_cell(alice.request("INVITE", SOS), "00101"), "0 0", "yes")
            .plus("Privacy", "id");
        let offered = reaches(&alice, invite, &psap);
        assert_eq!(
            ["P-Asserted-Identity", "Geolocation", "Geolocation-Routing", "P-Access-Network-Info"]
                .map(|name| offered.get(name)),
            [""; 4]
        );
        assert_eq!(
            (offered.get("Content-Type"), offered.text()),
            ("application/sdp", &*sdp("192.0.2.1"))
        );
    });
}

#[test]
fn a_psap_in_the_pstn_is_reached_through_the_border_past_its_limits_and_screening() {
    let ibcf = "probe_interval = 0\n[[ibcf.peer]]\nuri = 'sip:203.0.113.40'\nprefixes = ['+44']\nmax_calls = 0";
    Edge { e_cscf: "[[e-cscf.psap]]\nuri = 'tel:+441632960999'", ibcf, ..Edge::default() }.run(
        |network| {
            let (alice, gateway) =
                (network.register("alice"), network.partner("203.0.113.40:5060"));
            let offered = reaches(&alice, in_cell(alice.request("INVITE", SOS), "00101"), &gateway);
            assert_eq!(
                (&*offered.start, offered.list("P-Asserted-Identity")[1]),
                ("INVITE tel:+441632960999 SIP/2.0", "<tel:+15550101>")
            );
            assert!(offered.get("P-Access-Network-Info").contains("00101"));
            let (caller, callee) = alice.calls(&gateway, SOS);
            gateway.delivers(callee.request("INFO"), &alice);
            alice.delivers(caller.request("BYE"), &gateway);
        },
    );
}

#[test]
fn the_e_cscf_takes_only_emergency_calls_and_only_from_the_trust_domain() {
    Edge { e_cscf: DEFAULT, overrides: &[("E_CSCF__LISTEN", E_CSCF)], ..Edge::default() }.run(
        |network| {
            let (node, stranger) = (
                network.peer("10.0.0.77:5060").towards(E_CSCF),
                network.peer("192.0.2.77:5060").towards(E_CSCF),
            );
            node.gets(node.request_as("sip:x@example.org", "INVITE", "tel:+15550101"), 403);
            stranger.gets(stranger.request_as("sip:x@example.org", "INVITE", SOS), 403);
            reaches(
                &node,
                node.request_as("sip:x@example.org", "INVITE", "tel:911"),
                &network.psap(PSAP),
            );
        },
    );
}
