//! The UE's TLS against OpenSSL's server, and against our P-CSCF.

use std::net::TcpListener;

use super::{run, start};
use crate::lab::{Lab, eventually};
use crate::tls::{ALL_ROLES, FOR_UES, issue, node};

const ALICE: &str = "register --user alice --password alice --security tls";

#[test]
fn the_ue_checks_the_certificate_of_openssl_and_of_our_p_cscf() {
    let lab = Lab::new();
    issue(&lab, "ca", "ca", "IP:127.0.0.1");
    issue(&lab, "other", "other", "IP:127.0.0.1");
    issue(&lab, "p", "ca", "IP:127.0.0.1");

    // Its certificate is the authority itself.
    let server = lab.start(
        "stdbuf",
        &"-oL openssl s_server -accept 127.0.0.1:5071 -tls1_2 -cert ca.pem -key ca.key"
            .split(' ')
            .collect::<Vec<_>>(),
    );
    assert!(eventually(
        || server.log().contains("ACCEPT") && TcpListener::bind("127.0.0.1:5071").is_err()
    ));
    for flags in ["--ca other.pem", "--ca ca.pem --tls-name p.example"] {
        start(&lab, &format!("{ALICE} --proxy 127.0.0.1:5071 {flags}"))
            .wait_for("invalid peer certificate");
    }
    assert!(!server.log().contains("REGISTER"));
    let _ue = start(&lab, &format!("{ALICE} --proxy 127.0.0.1:5071 --ca ca.pem"));
    server.wait_for("Via: SIP/2.0/TLS 127.0.0.1:");

    let mut core = lab.node(&node(ALL_ROLES, FOR_UES));
    let sim = format!(
        "register --imsi 001010000000001 --security tls --subscribers {}",
        crate::lab::source("config/lab-subscribers.csv")
    );
    for (line, first, mechanism) in [
        (format!("{ALICE} --proxy 127.0.0.1:5061"), "TLS", "SIP digest with TLS"),
        (format!("{ALICE} --proxy 127.0.0.1:5060"), "UDP", "SIP digest with TLS"),
        (sim, "TLS", "IMS AKA with TLS"),
    ] {
        let result = run(&lab, &format!("{line} --ca ca.pem --hold 0"));
        assert_eq!(
            [&result["trace"][0]["transport"], &result["registrations"][0]["mechanism"]],
            [first, mechanism]
        );
    }
    core.stops();
    assert!(!core.log().contains("WARN"));
}
