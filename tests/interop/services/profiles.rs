//! The profiles of TS 29.228 and of four HSSs, each in a running node.

use std::fs;

use scripted::{Sip, Socket};

use super::{P_CSCF, core, phone};
use crate::lab::{DOMAIN, Lab, data};

/// A request's method and one header, whether it is for a user who is away, and the servers that
/// are to get it, on the caller's side and then on the callee's.
type Case = (&'static str, (&'static str, &'static str), bool, &'static [&'static str]);

const NONE: (&str, &str) = ("Subject", "none");
const SMS: (&str, &str) = ("Content-Type", "application/vnd.3gpp.sms");
const PRESENCE: (&str, &str) = ("Event", "presence");
const ANNEX_C: &[Case] = &[
    ("INVITE", NONE, false, &["homedomain orig", "homedomain term"]),
    ("MESSAGE", ("From", "\"joe\" <sip:a@b>;tag=1"), true, &["homedomain orig", "homedomain term"]),
    ("SUBSCRIBE", PRESENCE, false, &["homedomain orig", "homedomain term"]),
    ("SUBSCRIBE", ("From", "\"joe\" <sip:a@b>;tag=1"), false, &[]),
    ("OPTIONS", NONE, false, &[]),
];

/// Each file with the servers that get a third-party REGISTER, and its cases.
const FILES: &[(&str, &[&str], &[Case])] = &[
    (
        "clearwater-reconstructed",
        &[],
        &[("INVITE", NONE, true, &["mmtel orig", "mmtel term"]), ("MESSAGE", NONE, false, &[])],
    ),
    (
        "fhoss-captured",
        &[],
        &[
            ("PUBLISH", PRESENCE, false, &["10 orig"]),
            ("PUBLISH", ("Event", "dialog"), false, &[]),
            ("SUBSCRIBE", ("o", "presence.winfo"), false, &["10 term"]),
            ("SUBSCRIBE", PRESENCE, true, &["10 term"]),
            ("INVITE", PRESENCE, false, &[]),
        ],
    ),
    (
        "open5gs-reconstructed",
        &[],
        &[
            ("MESSAGE", SMS, false, &["smsc orig"]),
            ("MESSAGE", ("Content-Type", "message/cpim"), false, &[]),
        ],
    ),
    (
        "pyhss-default",
        &["applicationserver", "applicationserver", "smsc"],
        &[
            ("MESSAGE", NONE, false, &["smsc orig", "applicationserver orig"]),
            ("MESSAGE", ("Server", "smsc"), false, &["applicationserver orig"]),
            (
                "INVITE",
                ("Recv-Info", "g.3gpp.ussd"),
                false,
                &["ussd orig", "applicationserver orig", "ussd term", "applicationserver term"],
            ),
        ],
    ),
    (
        "pyhss-docker-open5gs",
        &[],
        &[
            ("MESSAGE", NONE, false, &["smsc orig"]),
            ("MESSAGE", ("Server", "smsc"), false, &[]),
            ("INVITE", NONE, false, &[]),
        ],
    ),
    ("ts29228-annex-c-cnf", &[], ANNEX_C),
    ("ts29228-annex-c-dnf", &[], ANNEX_C),
];

/// The first label of a server's host.
fn label(uri: &str) -> String {
    uri.rsplit(['@', '<'])
        .next()
        .unwrap()
        .trim_start_matches("sip:")
        .split('.')
        .next()
        .unwrap()
        .into()
}

#[test]
fn every_profile_loads_and_triggers_as_its_criteria_say() {
    assert_eq!(fs::read_dir(data("profiles")).unwrap().count(), FILES.len());
    for &(name, registrars, cases) in FILES {
        let lab = Lab::new();
        // One socket stands for every server. It fails each request, which then goes to the next.
        let xml = fs::read_to_string(data(&format!("profiles/{name}.xml"))).unwrap();
        let xml = xml
            .replace(";transport=tcp", "")
            .replace("</ServerName>", ";maddr=127.0.1.21</ServerName>")
            .replace(":6060;", ";")
            .replace(":7060;", ";");
        let keys = format!(
            "trusted = ['127.0.1.0/24']\nsms.enabled = false\nhss.profile = '{}'",
            lab.write("profile.xml", xml)
        );
        let (server, mut core) = (
            Socket::bind("127.0.1.21:5060"),
            core(&lab, &lab.write("users.csv", "user,password\nann,pw\nbob,pw\naway,pw\n"), &keys),
        );
        let [ann, bob] = ["ann", "bob"].map(|user| {
            let phone = phone(user, "");
            let mut told: Vec<_> =
                registrars.iter().map(|_| label(server.answers(200).uri())).collect();
            told.sort();
            assert_eq!(told, registrars, "{name}");
            phone
        });
        for &(method, (header, value), is_away, expected) in cases {
            let target = format!("sip:{}@{DOMAIN}", if is_away { "away" } else { "bob" });
            let request =
                ann.request(method, &target, &format!("sip:ann@{DOMAIN}")).with(header, value);
            ann.send(&request.to_bytes(), P_CSCF);
            for expected in expected {
                let visit = server.answers(500);
                let case = scripted::param(visit.get("P-Served-User"), "sescase").unwrap();
                assert_eq!(
                    (
                        format!("{} {case}", label(visit.list("Route")[0])).as_str(),
                        visit.get("Call-ID")
                    ),
                    (*expected, request.get("Call-ID")),
                    "{name}"
                );
            }
            if !is_away {
                assert_eq!(bob.answers(486).method(), method);
            }
            assert_eq!(
                Sip::parse(&ann.receive_bytes(request.get("Call-ID"))).status(),
                Some(if is_away { 480 } else { 486 })
            );
        }
        core.stops();
        assert!(
            !core.log().contains("does not answer"),
            "{name}: a request went to one server too many"
        );
    }
}
