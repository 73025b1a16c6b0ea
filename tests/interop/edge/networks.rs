//! Two cscfd networks, each in a namespace whose inner addresses the other cannot reach.

use super::Site;
use crate::capture::Capture;
use crate::lab::{DOMAIN, Lab, source};
use crate::tls::issue;

const SIM: &str = "--imsi 001010000000001 --k 6c61622d73696d2d6b65792d30303031 --op 6c61622d6f70657261746f722d6b6579";

#[test]
fn two_networks_call_each_other_and_a_ue_roams_with_no_inner_address_between_them() {
    let lab = Lab::new();
    let (west, east) = (Site::own(&lab), Site::beside(&lab));
    for (site, border, inner) in [
        (&west, "203.0.113.1", ["10.1.0.1", "100.64.0.7"]),
        (&east, "203.0.113.2", ["fd02::1", "fd64::7"]),
    ] {
        site.run(&format!("ip address add {border}/24 dev wire"));
        inner.iter().for_each(|address| site.run(&format!("ip address add {address} dev lo")));
    }
    let capture = Capture::of(&lab, &["wire"]);
    let relays = [
        west.rtpengine(&["core/10.1.0.1", "border/203.0.113.1"]),
        east.rtpengine(&["core/fd02::1", "border/203.0.113.2"]),
    ];
    let mut cores = [(&west, "west"), (&east, "east")].map(|(site, name)| {
        site.cscfd(&format!("run --config {}", source(&format!("config/interconnect/{name}.toml"))))
    });
    cores.iter().for_each(|core| core.wait_for("ready"));

    let alice = (
        &west,
        format!(
            "--proxy 10.1.0.1:5060 --bind 100.64.0.7 --domain {DOMAIN} --user alice --password alice"
        ),
    );
    let abroad = "--proxy [fd02::1]:5060 --bind fd64::7";
    let carol = (&east, format!("{abroad} --domain east.example --user carol --password carol"));
    let roamer =
        (&east, format!("{abroad} --domain {DOMAIN} {SIM} --security ipsec --sqn-file sqn"));
    for ((from, caller), (to, callee), target) in [
        (&alice, &carol, "+441632960001 --put-on-hold"),
        (&carol, &alice, &*format!("sip:alice@{DOMAIN}")),
        (&roamer, &alice, "+15550101"),
        (&alice, &roamer, "+15550103"),
    ] {
        let mut callee = to.cscfd(&format!("ue answer {callee}"));
        callee.wait_for("NOTIFY");
        // Each fails unless the other's tone arrives.
        from.cscfd(&format!("ue call {caller} --duration 1 --to {target}")).succeeds();
        callee.succeeds();
    }
    for core in &mut cores {
        core.stops();
        assert!(!core.log().contains("WARN"));
    }
    relays.iter().for_each(|relay| relay.wait_for("Final packet stats"));

    let (capture, between) = (capture.finish(), "sip && ip.addr == 203.0.113.2");
    let [heads, bodies] =
        ["sip.msg_hdr", "sdp.connection_info"].map(|field| capture.field(between, field).concat());
    assert!(
        heads.contains("tokenized-by=east.example")
            && heads.contains("Service-Route")
            && bodies.contains("203.0.113.2")
    );
    let inner = r#"frame contains "10.1.0.1" || frame contains "fd02:" || sdp contains "100.64." || sdp contains "fd64:""#;
    assert_eq!(capture.field(&format!("{between} && ({inner})"), "sip.msg_hdr"), [""; 0]);
}

#[test]
fn peers_over_tls_are_known_by_their_certificates() {
    let lab = Lab::new();
    let site = Site::own(&lab);
    for (name, subject) in [
        ("ca", "DNS:ca"),
        ("1", "IP:127.0.1.1"),
        ("2", "IP:127.0.1.2"),
        ("3", "DNS:stranger.example"),
    ] {
        issue(&lab, name, "ca", subject);
    }
    let network = |own: u8, peer: u8| {
        lab.node(&format!(
            "domain = 'n{own}.example'\nroles = ['p-cscf', 'i-cscf', 's-cscf', 'ibcf']\nhss.subscribers = '{}'\np-cscf.listen = ['127.0.0.{own}']\n\
             [ibcf]\ntls = {{ listen = ['127.0.1.{own}'], certificate = '{own}.pem', key = '{own}.key', ca = 'ca.pem' }}\n\
             peer = [{{ uri = 'sip:127.0.1.{peer};transport=tls', domains = ['n{peer}.example'] }}]",
            source("config/lab-subscribers.csv")
        ))
    };
    let cores = [network(1, 2), network(2, 1), network(3, 2)];
    let ue = |own: u8, rest: &str| {
        site.cscfd(&format!("ue {rest} --proxy 127.0.0.{own}:5060 --bind 127.0.2.{own} --domain n{own}.example --user bob --password bob"))
    };
    let mut callee = ue(2, "answer");
    callee.wait_for("NOTIFY");
    ue(3, "call --to sip:bob@n2.example").wait_for("403");
    cores[1].wait_for("the source is no `[[ibcf.peer]]`");
    ue(1, "call --duration 1 --to sip:bob@n2.example").succeeds();
    callee.succeeds();
}
