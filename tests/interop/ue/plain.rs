//! Kamailio as a plain proxy and registrar, and baresip as the other party.

use super::{answering, heard, result, run, start, trace};
use crate::capture::Capture;
use crate::lab::{Lab, Process, source};

const ALICE: &str = "--user alice --password alice";
const BOB: &str = "--user bob --password bob";

fn kamailio(lab: &Lab) -> Process {
    lab.kamailio("tests/interop/ue/kamailio/plain.cfg", "127.0.0.1:5060")
}

fn baresip(lab: &Lab) -> Process {
    let process = lab.start("stdbuf", &["-oL", "baresip", "-f", &source("config/baresip/bob")]);
    process.wait_for("200 OK");
    process
}

#[test]
fn the_ue_registers_calls_and_writes_through_plain_kamailio() {
    let lab = Lab::new();
    let (capture, mut proxy) = (Capture::start(&lab), kamailio(&lab));
    for transport in ["udp", "tcp --no-gruu"] {
        let bob = answering(&lab, &format!("{BOB} --count 2 --transport {transport}"));
        let call =
            run(&lab, &format!("call {ALICE} --to bob --put-on-hold --transport {transport}"));
        let text = "x".repeat(1400);
        let message = run(&lab, &format!("message {ALICE} --to bob --text {text}"));
        let bob = result(bob);

        assert!(heard(&call) > 0 && heard(&bob) > 0 && bob["messages"][0]["text"] == *text);
        for expected in [
            "407 Proxy Authentication Required",
            "183 Session Progress reliable SDP",
            "200 OK UPDATE SDP",
        ] {
            assert!(
                trace(&call).iter().any(|line| line.starts_with(expected)),
                "{expected}: {call}"
            );
        }
        assert!(trace(&message).contains(&"200 OK MESSAGE TCP".into()), "{message}");
    }
    start(&lab, "register --user alice --password bob").wait_for("the password is probably wrong");
    proxy.stops();
    capture.finish();
}

#[test]
fn the_ue_calls_baresip_and_is_called_held_and_transferred_by_it() {
    let lab = Lab::new();
    let (mut capture, mut proxy) = (Capture::start(&lab), kamailio(&lab));
    let mut bob = baresip(&lab);
    assert!(heard(&run(&lab, &format!("call {ALICE} --to bob --put-on-hold"))) > 0);

    let (alice, carol) = (
        start(&lab, &format!("answer {ALICE} --duration 3")),
        answering(&lab, "--user carol --password carol"),
    );
    alice.wait_for("waiting for a call");
    for (order, sign) in [
        ("/dial alice", "in a call"),
        ("/hold", "on hold"),
        ("/resume", "off hold"),
        ("/transfer sip:carol@127.0.0.1", "in a call with sip:carol"),
    ] {
        bob.types(order);
        alice.wait_for(sign);
        std::thread::sleep(std::time::Duration::from_millis(400));
    }
    { alice }.succeeds();
    assert!(heard(&result(carol)) > 0);
    bob.stops();
    proxy.stops();

    // Each of the three calls has a stream either way, and baresip has had ours.
    capture.preferences.push("rtp.heuristic_rtp:FALSE".into());
    let capture = capture.finish();
    let mut sources = capture.field("rtp.p_type == 0 && !icmp", "rtp.ssrc");
    sources.sort();
    sources.dedup();
    assert_eq!(sources.len(), 6);
    assert_eq!(
        bob.log().matches("incoming rtp for 'audio' established").count(),
        2,
        "{}",
        bob.log()
    );
}
