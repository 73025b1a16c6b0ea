//! SIPp's VoLTE call, straight and through two Kamailios; baresip at the echo number.

use std::fs;

use scripted::{Sip, Socket};
use serde_json::Value;

use super::{P_CSCF, core, phone};
use crate::capture::Capture;
use crate::lab::{Lab, Process, source};
use crate::sipp::{Access, SIM_1, SIM_2};

const KEYS: &str = "trusted = ['127.0.1.0/24']\ncharging.records = 'calls.jsonl'\nhss.avoid_zero_byte_res = true\n\
    p-cscf.aka_without_ipsec = true\n";

fn lab_core(lab: &Lab, keys: &str) -> Process {
    core(lab, &source("config/lab-subscribers.csv"), &format!("{KEYS}{keys}"))
}

fn volte_call(lab: &Lab, mut core: Process) {
    Access { lab, proxy: P_CSCF, transport: "u1", ip: "127.0.0.2" }.play(
        ["volte-call", "volte-answer"],
        &SIM_1,
        &SIM_2,
    );
    core.stops();
    assert!(!core.log().contains("WARN"));
    let record: Value =
        serde_json::from_slice(&fs::read(lab.path("calls.jsonl")).unwrap()).unwrap();
    assert_eq!(
        (record["callee"].as_str(), record["cause"].as_str()),
        (Some("tel:+15550104"), Some("caller-hung-up"))
    );
}

#[test]
fn sipp_plays_a_volte_call_with_183_prack_and_update() {
    let lab = Lab::new();
    let capture = Capture::start(&lab);
    volte_call(&lab, lab_core(&lab, ""));
    let capture = capture.finish();
    let preconditions =
        |way| capture.field(&format!("sdp && !icmp && {way} == 127.0.0.2"), "sdp.media_attr");
    assert!(
        preconditions("ip.src") == preconditions("ip.dst") && preconditions("ip.dst").len() == 4
    );
}

#[test]
fn a_call_crosses_kamailio_as_a_proxy_and_a_second_server_in_turn() {
    for listener in ["", "s-cscf.listen = ['127.0.1.13']"] {
        let lab = Lab::new();
        let capture = Capture::start(&lab);
        let _servers = ["127.0.1.21:5060", "127.0.1.22:5060"]
            .map(|address| lab.kamailio("tests/interop/services/proxy.cfg", address));
        volte_call(
            &lab,
            lab_core(
                &lab,
                &format!("hss.profile = '{}'\n{listener}", source("config/profile.xml")),
            ),
        );

        let capture = capture.finish();
        let to_callee = "sip.Method && !icmp && ip.dst == 127.0.0.2";
        assert_eq!(
            capture.field(to_callee, "sip.Method"),
            ["INVITE", "PRACK", "UPDATE", "ACK", "BYE"]
        );
        for headers in capture.field(to_callee, "sip.msg_hdr") {
            let message =
                Sip::parse(format!("\r\n{}", headers.replace("\\r\\n", "\r\n")).as_bytes());
            assert_eq!(message.list("Crossed"), ["127.0.1.21", "127.0.1.22"]);
        }
        let registered = capture.field(
            r#"sip.Status-Code == 200 && sip.CSeq.method == "REGISTER" && ip.src == 127.0.1.22"#,
            "sip.to.user",
        );
        assert_eq!(registered, ["+15550103", "+15550104"]);
    }
}

#[test]
fn service_information_is_valid_3gpp_xml() {
    let lab = Lab::new();
    let users = lab.write("users.csv", "user,password\nalice,pw\n");
    let (server, _core) = (
        Socket::bind("127.0.1.22:5060"),
        core(&lab, &users, &format!("hss.profile = '{}'", source("config/profile.xml"))),
    );
    phone("alice", "");
    lab.validates(&server.answers(200).body, "ims-3gpp.xsd");
}

#[test]
fn baresip_hears_its_own_tone_at_the_echo_number() {
    let lab = Lab::new();
    let (capture, mut core) = (Capture::start(&lab), lab.cscfd(None));
    let mut alice = lab.start("stdbuf", &["-oL", "baresip", "-f", &source("config/baresip/alice")]);
    core.wait_for("registered user=alice@");
    alice.types("/dial echo");
    alice.wait_for("incoming rtp");
    std::thread::sleep(std::time::Duration::from_secs(2));
    alice.types("/hangup");
    alice.wait_for("terminated");
    alice.stops();
    core.stops();
    assert!(!core.log().contains("WARN"));

    let capture = capture.finish();
    let port = capture.field("sip.Status-Code == 200 && sdp", "sdp.media.port").remove(0);
    let [sent, returned] = ["dstport", "srcport"]
        .map(|way| capture.field(&format!("rtp && !icmp && udp.{way} == {port}"), "rtp.payload"));
    assert!(returned.len() >= 50 && sent.starts_with(&returned));
}
