//! baresip calls out through Kamailio, with rtpengine and dnsmasq.

use std::time::Duration;

use super::Site;
use crate::capture::Capture;
use crate::dns::dnsmasq;
use crate::lab::{Lab, Process, source};
use crate::tls::node;

fn baresip(lab: &Lab, user: &str, edit: impl Fn(String) -> String) -> Process {
    std::fs::create_dir(lab.path(user)).unwrap();
    for file in ["accounts", "config"] {
        let text =
            std::fs::read_to_string(source(&format!("config/baresip/{user}/{file}"))).unwrap();
        lab.write(&format!("{user}/{file}"), edit(text));
    }
    lab.start("stdbuf", &["-oL", "baresip", "-f", &lab.path(user)])
}

#[test]
fn baresip_calls_out_through_kamailio_by_prefix_and_by_enum_with_audio_through_rtpengine() {
    let lab = Lab::new();
    let capture = Capture::start(&lab);
    let dns = dnsmasq(&lab, &["--naptr-record=1.0.0.0.3.2.1.0.3.9.4.e164.test,10,10,u,E2U+sip,!^.*$!sip:jo@carrier.example!".into()]);
    let (relay, _carrier) = (
        Site::own(&lab).rtpengine(&["127.0.0.60"]),
        lab.kamailio("tests/interop/edge/carrier.cfg", "127.0.0.40:5060"),
    );
    let keys = "dns = ['127.0.0.1:5353']\n[ibcf]\nlisten = ['127.0.0.14']\nenum = ['e164.test']\nprobe_interval = 1\n\
        rtpengine = { address = '127.0.0.1:2223', when_down = 'fail' }\n\
        peer = [{ uri = 'sip:127.0.0.40', domains = ['carrier.example'], prefixes = ['+44'] }]";
    let core = lab.node(&node("'p-cscf', 'i-cscf', 's-cscf', 'ibcf'", keys));
    let bob = baresip(&lab, "bob", |text| match text.starts_with('<') {
        true => "<sip:bob@127.0.0.1>;regint=0;answermode=auto\n".into(),
        false => {
            text.lines()
                .map(|line| {
                    if line.starts_with("sip_listen") { "sip_listen 127.0.0.1:5080" } else { line }
                })
                .collect::<Vec<_>>()
                .join("\n")
                + "\n"
        }
    });
    let mut alice = baresip(&lab, "alice", |text| text);
    core.wait_for("registered user=alice@");
    bob.wait_for("ready");

    for (calls, number) in [(1, "+442079460000"), (2, "+49301230001")] {
        alice.types(&format!("/dial {number}"));
        std::thread::sleep(Duration::from_secs(3));
        alice.types("/hangup");
        assert!(crate::lab::eventually(|| bob.log().matches("terminated").count() == calls));
    }
    dns.wait_for("0.0.0.0.6.4.9.7.0.2.4.4.e164.test");
    assert!(!core.log().contains("WARN"));
    drop(relay);
    alice.types("/dial +442079460000");
    core.wait_for("the media relay is down");

    let capture = capture.finish();
    assert!(
        !capture
            .field("sip.CSeq.method == \"OPTIONS\" && sip.Status-Code == 404", "ip.src")
            .is_empty()
    );
    let mut addresses = capture.field(
        "sdp && ip.dst == 127.0.0.40 && sip.Method == \"INVITE\"",
        "sdp.connection_info.address",
    );
    addresses.dedup();
    assert_eq!(addresses, ["127.0.0.60"]);
    // In µ-law, silence is all ff.
    let heard = capture.field(
        "rtp && !icmp && ip.src == 127.0.0.60 && !(rtp.payload[0:4] == ff:ff:ff:ff)",
        "udp.dstport",
    );
    let mut ports = heard.clone();
    ports.sort();
    ports.dedup();
    assert!(
        ports.len() == 4
            && ports.iter().all(|port| heard.iter().filter(|own| *own == port).count() >= 30),
        "{ports:?}"
    );
}
