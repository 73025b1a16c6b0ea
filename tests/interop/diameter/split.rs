//! A process for each role, and a sixth as the HSS.

use nix::sys::signal::Signal;
use scripted::Socket;

use super::{ALICE, BOB, SIM, connects, hss};
use crate::capture::Capture;
use crate::lab::{DOMAIN, Lab};
use crate::ue::{answering, run};

#[test]
fn six_processes_carry_a_registration_a_call_an_emergency_call_and_a_call_to_a_peer() {
    let lab = Lab::new();
    let (capture, hss) = (Capture::start(&lab), hss(&lab, "hss.listen = '127.0.1.10:3868'"));
    let cx = "hss.peers = ['127.0.1.10:3868']";
    let roles = [
        (
            "p-cscf",
            "",
            "home = ['sip:127.0.1.12']\ne_cscfs = ['sip:127.0.1.14']\naka_without_ipsec = true",
        ),
        ("i-cscf", cx, "s_cscfs = [{ uri = 'sip:127.0.1.13' }]"),
        ("s-cscf", cx, "home = ['sip:127.0.1.12']\nexit = ['sip:127.0.1.15']"),
        ("e-cscf", "", "psap = [{ uri = 'sip:127.0.0.30' }]"),
        (
            "ibcf",
            "",
            "peer = [{ uri = 'sip:127.0.0.40', prefixes = ['+44'] }]\nprobe_interval = 0\nhome = ['sip:127.0.1.12']",
        ),
    ];
    let nodes: Vec<_> = (11..).zip(roles).map(|(host, (role, top, keys))| {
        lab.node(&format!("domain = '{DOMAIN}'\nroles = ['{role}']\ntrusted = ['127.0.1.0/24']\n{top}\n[{role}]\nlisten = ['127.0.1.{host}']\n{keys}"))
    }).collect();
    nodes[1..3].iter().for_each(|node| connects(node, 1));
    let mut ends = ["127.0.0.30", "127.0.0.40"].map(|address| {
        lab.start(
            "sipp",
            &["-sn", "uas", "-i", address, "-p", "5060", "-m", "1", "-nostdin", "-rtp_echo"],
        )
    });

    let proxy = "--proxy 127.0.1.11 --bind 127.0.0.2";
    let mut callee = answering(&lab, &format!("{proxy} {BOB}"));
    run(&lab, &format!("call {proxy} {SIM} --security none --to +15550102 --duration 1"));
    callee.succeeds();
    run(&lab, &format!("call {proxy} {ALICE} --to 112 --duration 1 --emergency register"));
    run(&lab, &format!("call {proxy} {ALICE} --to +442079460000 --duration 1 --no-preconditions"));
    ends.iter_mut().for_each(|end| end.succeeds());
    assert!(!nodes.iter().chain([&hss]).any(|node| node.log().contains("WARN")));

    // Calls between registered users go on while the HSS hangs.
    let (phone, proxy) = (Socket::bind("127.0.0.3:0"), "127.0.1.11:5060");
    let request = |method, uri: &str| phone.request(method, uri, &format!("sip:alice@{DOMAIN}"));
    phone.register(request("REGISTER", &format!("sip:{DOMAIN}")), "alice", proxy);
    let _callee = answering(&lab, &format!("--proxy {proxy} --bind 127.0.0.2 {BOB}"));
    hss.signal(Signal::SIGSTOP);
    assert!(phone.ask(&request("INVITE", "tel:+15550102").to_bytes(), proxy).status() < Some(300));
    hss.signal(Signal::SIGCONT);
    nodes.into_iter().chain([hss]).for_each(|mut node| node.stops());
    assert!(
        !capture
            .finish()
            .field("diameter.cmd.code == 302 && diameter.Server-Name", "ip.src")
            .is_empty()
    );
}
