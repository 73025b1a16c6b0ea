//! Everything through freeDiameter.

use std::collections::BTreeSet;

use diameter::Status;
use scripted::Api;

use super::agent::{self, REALM};
use super::packet_core::PacketCore;
use super::{ALICE, BOB, SIM, connects};
use crate::capture::Capture;
use crate::guest::in_guest_with;
use crate::lab::{DOMAIN, Lab, Process, eventually};
use crate::tls::issue;
use crate::ue::{self, answering, run};

const AA: u32 = 265;
const SESSION_TERMINATION: u32 = 275;
const START: u32 = 2;
const STOP: u32 = 4;

fn hss(lab: &Lab, listen: &str, keys: &str) -> Process {
    lab.ip("address add 192.0.2.10 dev lo");
    super::hss(
        lab,
        &format!(
            "hss.listen = '{listen}'\ndiameter.host = 'hss.{REALM}'\ndiameter.realm = '{REALM}'\n{keys}"
        ),
    )
}

fn core(lab: &Lab, agent: &str, keys: &str) -> Process {
    lab.node(&format!(
        "domain = '{DOMAIN}'\nroles = ['p-cscf', 'i-cscf', 's-cscf', 'e-cscf']\nhss = {{ peers = ['{agent}'], realm = '{REALM}' }}\n\
         p-cscf.aka_without_ipsec = true\n{keys}"
    ))
}

fn admin(port: u16) -> (String, Api) {
    let address = format!("127.0.0.1:{port}");
    (
        format!("admin = {{ listen = '{address}', token = 'a-token-for-the-test' }}"),
        Api { address, token: "a-token-for-the-test".into() },
    )
}

#[test]
fn cx_rx_and_rf_pass_through_freediameter_and_survive_its_restart() {
    let lab = Lab::new();
    let (capture, (hss_keys, provisioning), (core_keys, api)) =
        (Capture::start(&lab), admin(8081), admin(8082));
    let _hss = hss(&lab, "192.0.2.10:3868", &hss_keys);
    let keys = format!(
        "{core_keys}\ndata_dir = 'data'\np-cscf.without_bearer = 'fail'\ne-cscf.psap = [{{ uri = 'sip:127.0.0.30' }}]\n\
         policy = {{ rx = ['192.0.2.100:3868'], realm = '{REALM}' }}\ncharging = {{ rf = ['192.0.2.100:3868'], realm = '{REALM}' }}"
    );
    let mut node = core(&lab, "192.0.2.100:3868", &keys);
    assert!(api.call("GET", "/readyz", "").status == 503);
    let (packet_core, start_agent) = (PacketCore::start(), || {
        let agent = agent::start(&lab, "No_SCTP; SecPort = 0;", "No_TLS;");
        agent::opens(&agent, 3);
        assert!(eventually(|| api.status("GET", "/readyz") == 200));
        agent
    });
    let first = start_agent();

    // The SIM is ahead of the HSS. Each UE gets a bearer, which the hold and its end change.
    let mut callee = answering(&lab, BOB);
    let call = run(
        &lab,
        &format!(
            "call {SIM} --security none --sqn 100000 --to +15550102 --duration 2 --put-on-hold"
        ),
    );
    assert!(ue::trace(&call).contains(&"REGISTER AUTS".into()));
    callee.succeeds();
    assert!(eventually(
        || packet_core.count(SESSION_TERMINATION) == 2 && packet_core.records().contains(&STOP)
    ));
    assert!(packet_core.count(AA) >= 6);

    // A call ends while the agent is away, and its record waits on disk.
    let (_callee, count) = (answering(&lab, &format!("{BOB} --keep")), |kind| {
        packet_core.records().iter().filter(|&&own| own == kind).count()
    });
    let _caller = ue::start(&lab, &format!("call {ALICE} --keep --to +15550102 --duration 60"));
    assert!(eventually(|| count(START) == 2));
    let dumps = first.log();
    drop(first);
    assert!(eventually(|| api.status("GET", "/readyz") == 503));
    ue::start(&lab, &format!("register {SIM} --security none")).wait_for("504");
    node.wait_for("no Diameter peer is connected");
    node.stops();
    assert_eq!(count(STOP), 1);
    let node = core(&lab, "192.0.2.100:3868", &keys);
    let second = start_agent();
    assert!(eventually(|| count(STOP) == 2));

    // Once more with the same node, which has to connect anew.
    let dumps = dumps + &second.log();
    drop(second);
    let third = start_agent();
    connects(&node, 2);
    let callee = answering(&lab, BOB);
    let caller =
        ue::start(&lab, &format!("call {SIM} --security none --to +15550102 --duration 60"));
    assert!(eventually(|| count(START) == 3));
    assert_eq!(packet_core.abort(), Some(Status::SUCCESS));
    assert!(eventually(|| count(STOP) == 3));
    drop((caller, callee));

    let _psap = lab
        .start("sipp", &["-sn", "uas", "-i", "127.0.0.30", "-p", "5060", "-nostdin", "-rtp_echo"]);
    run(&lab, &format!("call {BOB} --to 112 --duration 1 --emergency register"));

    let phone = ue::start(&lab, &format!("register {ALICE} --hold 60"));
    phone.wait_for("NOTIFY");
    let path = format!("/api/v1/subscribers/alice@{DOMAIN}");
    assert_eq!(api.status("DELETE", &path), 409);
    let changed = provisioning.call(
        "PUT",
        &path,
        r#"{"user": "alice", "password": "alice", "msisdn": "15550199"}"#,
    );
    assert_eq!(changed.status, 200);
    assert!(eventually(|| api
        .call("GET", "/api/v1/registrations", "")
        .json
        .to_string()
        .contains("15550199")));
    assert_eq!(provisioning.status("DELETE", &path), 204);
    assert!(eventually(|| !api
        .call("GET", "/api/v1/registrations", "")
        .json
        .to_string()
        .contains("alice")));

    let dumps = dumps + &third.log();
    let unknown: BTreeSet<_> = dumps
        .lines()
        .filter(|line| line.contains("not found in dictionary"))
        .filter_map(|line| line.split("AVP: ").nth(1))
        .collect();
    assert!(dumps.contains("'Media-Component-Description'") && unknown.is_empty(), "{unknown:?}");
    let capture = capture.finish();
    let answered = capture.field("diameter.flags.request == 0", "diameter.cmd.code");
    let commands: BTreeSet<_> = answered.iter().flat_map(|own| own.split(',')).collect();
    assert!(
        commands.is_superset(
            &["257", "265", "271", "274", "275", "300", "301", "302", "303", "304", "305"].into()
        ),
        "{commands:?}"
    );
    assert_eq!(
        capture.field(
            "diameter && _ws.expert.message matches \"(?i)unknown|invalid|wrong\"",
            "_ws.expert.message"
        ),
        [""; 0]
    );
    assert!(capture.field("diameter.Service-URN", "frame.number").len() >= 2);
    let reasons = capture.field("sip.Method == \"BYE\"", "sip.reason_text");
    assert_eq!(reasons.iter().filter(|own| own.contains("no bearer")).count(), 2);
}

#[test]
fn cx_passes_through_freediameter_over_tls() {
    let lab = Lab::new();
    for (name, subject) in [
        ("ca", "ca"),
        ("agent.relay.example", "agent.relay.example"),
        ("hss", &*format!("hss.{REALM}")),
        ("core", &*format!("pcscf.{DOMAIN}")),
    ] {
        issue(&lab, name, "ca", &format!("DNS:{subject},IP:192.0.2.100"));
    }
    let tls = |name| {
        format!(
            "diameter.tls = {{ certificate = '{name}.pem', key = '{name}.key', ca = 'ca.pem' }}"
        )
    };
    let _hss = hss(&lab, "aaas://192.0.2.10:5658", &tls("hss"));
    let keys = "No_SCTP; Port = 0; SecPort = 5658; TLS_Cred = \"agent.relay.example.pem\", \"agent.relay.example.key\"; TLS_CA = \"ca.pem\";";
    let (agent, node) = (
        agent::start(&lab, keys, "Port = 5658;"),
        core(&lab, "aaas://192.0.2.100:5658", &tls("core")),
    );
    agent::opens(&agent, 2);
    connects(&node, 1);
    run(&lab, &format!("register {SIM} --security none"));
}

#[test]
fn cx_passes_through_freediameter_over_sctp() {
    in_guest_with(&[&agent::extensions()[..], &[agent::PROGRAM.into()]].concat(), || {
        let lab = Lab::new();
        lab.output("modprobe", &["sctp"]);
        let _hss = hss(&lab, "aaa://192.0.2.10:3868;transport=sctp", "");
        let (agent, node) = (
            agent::start(&lab, "No_TCP; SecPort = 0;", "No_TLS;"),
            core(&lab, "aaa://192.0.2.100:3868;transport=sctp", ""),
        );
        agent::opens(&agent, 2);
        connects(&node, 1);
        run(&lab, &format!("register {SIM} --security none"));
    });
}
