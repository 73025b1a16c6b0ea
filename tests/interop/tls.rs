//! TLS against baresip and OpenSSL, and between nodes.

use std::io::Write;
use std::process::Stdio;

use crate::capture::Capture;
use crate::lab::{DOMAIN, Lab, source};
use crate::sipp::{ALICE, Access, BOB};

/// Makes `name.pem` and `name.key` for `subject`, signed by `ca` unless it is that itself.
pub(crate) fn issue(lab: &Lab, name: &str, ca: &str, subject: &str) {
    let signer = if name == ca {
        String::new()
    } else {
        format!(" -CA {ca}.pem -CAkey {ca}.key -addext basicConstraints=CA:FALSE")
    };
    let request = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key -out {name}.pem -subj /CN={name} -addext subjectAltName={subject}{signer}"
    );
    lab.output("openssl", &request.split(' ').collect::<Vec<_>>());
}

/// What OpenSSL says and hears when it sends OPTIONS to `address`.
fn probe(lab: &Lab, address: &str, options: &str) -> String {
    let arguments =
        format!("2 openssl s_client -ign_eof -connect {address} -CAfile ca.pem {options}");
    let mut client = lab.command("timeout", &arguments.split_whitespace().collect::<Vec<_>>());
    let mut client =
        client.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let lines = "Via: SIP/2.0/TLS x;branch=z9hG4bK1\r\nFrom: <sip:x>;tag=1\r\nTo: <sip:x>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0";
    write!(client.stdin.take().unwrap(), "OPTIONS sip:{address} SIP/2.0\r\n{lines}\r\n\r\n")
        .unwrap();
    let output = client.wait_with_output().unwrap();
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into()
}

pub(crate) fn node(role: &str, rest: &str) -> String {
    let subscribers = source("config/lab-subscribers.csv");
    format!("domain = '{DOMAIN}'\nroles = [{role}]\nhss.subscribers = '{subscribers}'\n{rest}")
}

pub(crate) const ALL_ROLES: &str = "'p-cscf', 'i-cscf', 's-cscf'";
pub(crate) const FOR_UES: &str =
    "[p-cscf.tls]\nlisten = ['127.0.0.1']\ncertificate = 'p.pem'\nkey = 'p.key'";

#[test]
fn baresip_registers_and_calls_over_tls() {
    let lab = Lab::new();
    issue(&lab, "ca", "ca", "DNS:ca");
    issue(&lab, "p", "ca", &format!("IP:127.0.0.1,DNS:{DOMAIN}"));
    let (capture, mut core) = (Capture::start(&lab), lab.node(&node(ALL_ROLES, FOR_UES)));
    let [mut bob, mut alice] = ["bob", "alice"].map(|user| {
        let read = |file| {
            std::fs::read_to_string(source(&format!("config/baresip/{user}/{file}"))).unwrap()
        };
        std::fs::create_dir(lab.path(user)).unwrap();
        lab.write(
            &format!("{user}/accounts"),
            read("accounts").replace(":5060", ":5061;transport=tls"),
        );
        lab.write(&format!("{user}/config"), read("config") + "sip_cafile ca.pem\n");
        lab.start("stdbuf", &["-oL", "baresip", "-f", &lab.path(user)])
    });
    core.wait_for("registered user=bob@");
    core.wait_for("registered user=alice@");
    alice.types("/dial bob");
    [&alice, &bob].into_iter().for_each(|phone| phone.wait_for("Call established"));
    bob.types("/hangup");
    alice.wait_for("session closed");
    alice.stops();
    bob.stops();
    core.wait_for("de-registered user=alice@");
    core.stops();

    let capture = capture.finish();
    assert!(!core.log().contains("WARN") && capture.field("sip", "frame.number").is_empty());
    assert_eq!(capture.field("tls.handshake.type == 2", "tcp.srcport"), ["5061"; 2]);
}

#[test]
fn a_renewed_certificate_is_used_at_once_and_a_faulty_one_is_not() {
    let lab = Lab::new();
    for name in ["ca", "p", "renewed"] {
        issue(&lab, name, "ca", "IP:127.0.0.1");
    }
    let mut core = lab.node(&node(ALL_ROLES, FOR_UES));
    for (file, version, subject) in
        [(None, "-tls1_2", "p"), (Some("pem"), "-tls1_3", "p"), (Some("key"), "-tls1_3", "renewed")]
    {
        if let Some(file) = file {
            std::fs::copy(lab.path(&format!("renewed.{file}")), lab.path(&format!("p.{file}")))
                .unwrap();
            core.signal(nix::sys::signal::Signal::SIGHUP);
        }
        let heard = probe(&lab, "127.0.0.1:5061", version);
        assert!(
            [&format!("subject=CN = {subject}\n"), "Verification: OK", "SIP/2.0 200"]
                .iter()
                .all(|words| heard.contains(words)),
            "{heard}"
        );
    }
    core.wait_for("the former certificate stays in use");
    assert!(
        !probe(&lab, "127.0.0.1:5061", "-tls1_1 -cipher DEFAULT@SECLEVEL=0")
            .contains("SIP/2.0 200")
    );
    core.wait_for("the TLS handshake has failed");
    core.stops();
}

#[test]
pub(crate) fn nodes_speak_only_tls_with_each_other_and_check_both_certificates() {
    let lab = Lab::new();
    issue(&lab, "ca", "ca", "DNS:ca");
    issue(&lab, "other", "other", "DNS:other");
    let start = |role: &str, host: u8, ca: &str, subject: &str, keys: &str| {
        issue(&lab, role, ca, subject);
        let tls = format!(
            "[{role}.tls]\nlisten = ['127.0.1.{host}']\ncertificate = '{role}.pem'\nkey = '{role}.key'\nca = 'ca.pem'"
        );
        lab.node(&node(
            &format!("'{role}'"),
            &format!("trusted = ['127.0.1.0/24']\n[{role}]\n{keys}\n{tls}"),
        ))
    };
    let capture = Capture::start(&lab);
    let p_cscf = start("p-cscf", 11, "ca", "IP:127.0.1.11", "home = ['sips:127.0.1.12']");
    let _s_cscf =
        start("s-cscf", 13, "ca", "IP:127.0.1.13", "home = ['sip:127.0.1.12;transport=tls']");
    let i_cscf =
        |ca, subject| start("i-cscf", 12, ca, subject, "s_cscfs = [{ uri = 'sips:127.0.1.13' }]");
    let access = Access { lab: &lab, proxy: "127.0.0.1:5060", transport: "u1", ip: "127.0.0.1" };
    for (ca, subject, fault) in
        [("other", "IP:127.0.1.12", "UnknownIssuer"), ("ca", "IP:127.0.1.99", "not valid for name")]
    {
        let (_impostor, _phone) = (i_cscf(ca, subject), access.run("register", &ALICE, ""));
        p_cscf.wait_for(fault);
    }

    let _i_cscf = i_cscf("ca", "IP:127.0.1.12");
    access.call(&ALICE, &BOB);
    for (options, is_served) in [
        ("", false),
        ("-cert other.pem -key other.key", false),
        ("-cert p-cscf.pem -key p-cscf.key", true),
    ] {
        assert_eq!(
            probe(&lab, "127.0.1.13:5061", &format!("-bind 127.0.1.50:0 {options}"))
                .contains("SIP/2.0 200"),
            is_served
        );
    }
    assert_eq!(capture.finish().field("sip && ip.addr == 127.0.1.0/24", "frame.number"), [""; 0]);
}
