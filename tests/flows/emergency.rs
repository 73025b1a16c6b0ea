//! Emergency calls at the P-CSCF.

use crate::harness::*;

pub(crate) const PSAP: &str = "198.51.100.30:5060";
pub(crate) const DEFAULT: &str = "[[e-cscf.psap]]\nuri = 'sip:psap@198.51.100.30:5060'";
pub(crate) const SOS: &str = "urn:service:sos";

pub(crate) fn with_e_cscf(e_cscf: &str, flow: impl Fn(&Network)) {
    Edge { e_cscf, ..Edge::default() }.run(flow);
}

/// Has `psap` refuse a request with 600, and returns that as it came there.
#[track_caller]
pub(crate) fn reaches(caller: &Peer<'_>, request: Sip, psap: &Peer<'_>) -> Sip {
    let sent = caller.sends(request);
    let offered = psap.receives(sent.method());
    psap.answers(&offered, 600);
    caller.outcome_of(&sent);
    offered
}

#[test]
fn an_emergency_call_reaches_the_psap_with_who_and_where_and_is_recorded() {
    let xml = profile(&[criteria(1, &[method("INVITE")], SERVER, "")]);
    let overrides =
        &[("HSS__PROFILE", "profile.xml"), ("profile.xml", &xml), ("HSS__CCF", "cdf.example")];
    Edge { e_cscf: DEFAULT, overrides, is_lossy: true, ..Edge::default() }.run(|network| {
        let (alice, psap, _server) =
            (network.register("alice"), network.psap(PSAP), network.server(SERVER));
        let access = "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=00101000700a1b01";
        let invite = alice
            .request("INVITE", "tel:112")
            .plus("P-Access-Network-Info", access)
            .plus("Privacy", "id");
        let invite = alice.sends(invite.plus("Route", format!("<sip:{SERVER};lr>")));
        let offered = psap.receives("INVITE");
        assert_eq!(
            (&*offered.start, offered.get("Route")),
            ("INVITE urn:service:sos SIP/2.0", "<sip:psap@198.51.100.30:5060;lr>")
        );
        assert_eq!(
            offered.list("P-Asserted-Identity"),
            ["<sip:+15550101@ims.example.org>", "<tel:+15550101>"]
        );
        assert_eq!(
            ["P-Access-Network-Info", "P-Charging-Vector", "P-Charging-Function-Addresses"]
                .map(|name| offered.get(name)),
            [access, "", ""]
        );

        let answer =
            psap.sends(psap.answer(&offered, 200).plus("P-Asserted-Identity", "<tel:+15559999>"));
        let accepted = alice.receives(200);
        assert_eq!(accepted.get("P-Asserted-Identity"), "<tel:112>");
        let caller = Dialog::of_caller(&invite, &accepted);
        alice.sends(caller.request("ACK"));
        psap.receives("ACK");
        alice.delivers(caller.request("INFO"), &psap);
        psap.delivers(Dialog::of_callee(&offered, &answer).request("BYE"), &alice);

        let [record] = &network.records()[..] else { panic!() };
        assert_eq!(
            ["callee", "answered_by", "cause"].map(|key| record[key].as_str().unwrap()),
            [SOS, "sip:psap@198.51.100.30:5060", "callee-hung-up"]
        );
        assert_eq!(record["emergency"], true);
    });
}

#[test]
fn every_way_to_dial_an_emergency_number_gives_its_service() {
    with_e_cscf(
        &format!(
            "numbers = ['112', '911']\nservices = {{ 110 = 'urn:service:sos.police' }}\n{DEFAULT}"
        ),
        |network| {
            let (alice, psap) = (network.register("alice"), network.psap(PSAP));
            for (dialled, service) in [
                ("tel:911;phone-context=ims.example.org", SOS),
                ("tel:1-1-2", SOS),
                ("tel:+1911", SOS),
                ("sip:112@ims.example.org", SOS),
                ("sip:112;phone-context=home.example@home.example;user=phone", SOS),
                ("sip:%39%31%31@10.0.0.1", SOS),
                ("sip:112", SOS),
                ("sip:%2331%23112@ims.example.org", SOS),
                ("tel:110", "urn:service:sos.police"),
                ("URN:Service:SOS.Animal-Control", "urn:service:sos.animal-control"),
            ] {
                assert_eq!(
                    reaches(&alice, alice.request("INVITE", dialled), &psap).start,
                    format!("INVITE {service} SIP/2.0")
                );
            }
            reaches(&alice, alice.request("MESSAGE", "tel:112"), &psap);
            for dialled in
                ["tel:1120", "tel:+442079460112", "urn:service:sosa", "urn:service:counseling"]
            {
                alice.gets(alice.request("INVITE", dialled), 404);
            }
        },
    );
}

#[test]
fn a_stranger_is_served_where_allowed_as_nobody_and_reaches_only_the_psap() {
    let e_cscf = &format!("unauthenticated = true\n{DEFAULT}");
    Edge { e_cscf, is_lossy: true, ..Edge::default() }.run(|network| {
        let (stranger, psap) = (network.phone("alice"), network.psap(PSAP));
        let invite = stranger
            .sends(stranger.request("INVITE", SOS).plus("P-Asserted-Identity", "<tel:+15550101>"));
        let offered = psap.accepts("INVITE");
        assert_eq!(offered.get("P-Asserted-Identity"), "");
        let caller = Dialog::of_caller(&invite, &stranger.receives(200));
        stranger.sends(caller.request("ACK"));
        psap.receives("ACK");

        let mut astray = caller.request("INFO");
        astray.start = format!("INFO sip:{SERVER} SIP/2.0");
        stranger.gets(astray, 403);
        network.advance(40);
        network.restart_with(SUBSCRIBERS);
        stranger.delivers(caller.request("BYE"), &psap);
    });
}

#[test]
fn an_emergency_call_outlasts_the_registration_that_it_was_made_in() {
    with_e_cscf(DEFAULT, |network| {
        let (alice, psap) = (network.register("alice"), network.psap(PSAP));
        let (caller, callee) = alice.calls(&psap, SOS);
        alice.authenticates(alice.register(0), 200);
        network.advance(120);
        let desk = network.psap("198.51.100.31:5060");
        psap.delivers(callee.request("UPDATE").with("Contact", "<sip:198.51.100.31>"), &alice);
        alice.delivers(
            Sip { start: "BYE sip:198.51.100.31 SIP/2.0".into(), ..caller.request("BYE") },
            &desk,
        );
    });
}

#[test]
fn a_call_that_cannot_be_served_gets_380_and_a_record() {
    let refused = |network: &Network, phone: &Phone<'_>, action: &str| {
        let response = phone.gets(phone.request("INVITE", "tel:112"), 380);
        assert_eq!(
            ["Content-Type", "Contact"].map(|name| response.get(name)),
            ["application/3gpp-ims+xml", "<urn:service:sos>"]
        );
        assert!(
            response.text().contains("<type>emergency</type><reason>")
                && response.text().contains(&format!("</reason>{action}</alt"))
        );
        let [record] = &network.records()[..] else { panic!() };
        assert_eq!((&record["emergency"], &record["cause"]), (&true.into(), &"failed".into()));
        response
    };
    each_clean_network(|network| {
        let alice = network.phone("alice");
        let path = alice.registers().get("Path").to_owned();
        assert_eq!(refused(network, &alice, "").get("P-Asserted-Identity"), path);
    });
    with_e_cscf("", |network| drop(refused(network, &network.register("alice"), "")));
    with_e_cscf(DEFAULT, |network| {
        refused(network, &network.phone("alice"), "<action>emergency-registration</action>");
        refused(network, &network.register("bob"), "");
    });
}

#[test]
fn the_p_cscf_tries_each_e_cscf_and_tells_only_a_ue_that_knows_of_a_refusal() {
    only(
        "p-cscf",
        &[
            ("P_CSCF__E_CSCFS", "sip:10.0.0.41,sip:10.0.0.42,sip:10.0.0.43"),
            ("E_CSCF__UNAUTHENTICATED", "true"),
        ],
        |network| {
            let (phone, [silent, away, last]) = (
                network.phone("alice"),
                [41, 42, 43].map(|host| network.peer(&format!("10.0.0.{host}:5060"))),
            );
            for (dialled, status, told) in [(SOS, 486, 486), ("tel:112", 486, 380), (SOS, 480, 380)]
            {
                let invite = phone.sends(phone.request("INVITE", dialled));
                assert_eq!(silent.receives("INVITE").get("Route"), "<sip:10.0.0.41;lr>");
                away.answers(&away.receives("INVITE"), 480);
                last.answers(&last.receives("INVITE"), status);
                assert_eq!(phone.outcome_of(&invite).status(), Some(told));
            }
        },
    );
}
