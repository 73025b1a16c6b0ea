//! SIPp as the PSAP.

use scripted::{Dialog, Sip, Socket};

use super::Site;
use crate::capture::Capture;
use crate::lab::{Lab, source};
use crate::services::handsets::shaped;

const P_CSCF: &str = "127.0.0.1:5060";

#[test]
fn sipp_gets_a_handsets_emergency_call_with_its_location_whole() {
    let lab = Lab::new();
    let (capture, mut core) =
        (Capture::start(&lab), lab.cscfd(Some(&source("config/emergency.toml"))));
    let mut psap = Site::own(&lab).start(
        "sipp",
        "-sn uas -i 127.0.0.32 -p 5060 -m 1 -nostdin -trace_msg -message_file psap.log",
    );
    let phone = Socket::bind("127.0.0.2:5060");
    let invite = shaped("14", &phone).without("Route");
    let mut answer = phone.ask(&invite.to_bytes(), P_CSCF);
    while answer.status() < Some(200) {
        answer = Sip::parse(&phone.receive_bytes(invite.get("Call-ID")));
    }
    let dialog = Dialog::of_caller(&invite, &answer);
    let with_via = |request: Sip| {
        request.pushed("Via", phone.request("OPTIONS", "sip:x", "sip:x").get("Via")).to_bytes()
    };
    phone.send(&with_via(dialog.request("ACK")), P_CSCF);
    phone.send(&with_via(dialog.request("BYE")), P_CSCF);
    psap.succeeds();
    core.stops();

    let seen = std::fs::read_to_string(lab.path("psap.log")).unwrap();
    for whole in [
        invite.text(),
        invite.get("Geolocation"),
        invite.get("P-Access-Network-Info"),
        "Geolocation-Routing: yes",
    ] {
        assert!(seen.contains(whole), "{whole} is not in {seen}");
    }
    assert_eq!(
        capture
            .finish()
            .field("sip.Method == \"INVITE\" && ip.dst == 127.0.0.32 && !icmp", "sip.r-uri")[0],
        "urn:service:sos"
    );
}

#[test]
fn the_ue_registers_for_emergency_and_reaches_sipp_in_each_of_its_ways() {
    let lab = Lab::new();
    let (site, core) = (Site::own(&lab), lab.cscfd(Some(&source("config/emergency.toml"))));
    let mut psap = site.start("sipp", "-sn uas -i 127.0.0.30 -p 5060 -m 4 -nostdin -rtp_echo");
    for way in ["register", "normal", "unregistered", "undetected"] {
        site.cscfd(&format!(
            "ue call --user alice --password alice --to 112 --duration 1 --emergency {way}"
        ))
        .succeeds();
    }
    psap.succeeds();
    assert!(core.log().contains(";sos") && !core.log().contains("WARN"));
}

#[test]
fn the_body_of_a_380_is_valid() {
    let lab = Lab::new();
    let phone = Socket::bind("127.0.0.2:5060");
    for (roles, action) in [("'p-cscf'", false), ("'p-cscf', 'e-cscf'", true)] {
        let _core = lab.node(&format!("domain = 'example.org'\nroles = [{roles}]"));
        let refusal =
            phone.ask(&shaped("14", &phone).with("Call-ID", roles.len()).to_bytes(), P_CSCF);
        assert_eq!((refusal.status(), refusal.text().contains("<action>")), (Some(380), action));
        lab.validates(&refusal.body, "ims-3gpp.xsd");
    }
}
