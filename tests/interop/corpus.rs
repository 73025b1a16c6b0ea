//! The torture messages of RFC 4475 and RFC 5118, and messages shaped like real handsets'.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use crate::lab::{Lab, Process, data};
use scripted::Socket;
use scripted::{PATIENCE, Sip, uri_of};

const P_CSCF: &str = "127.0.1.11:5060";
const I_CSCF: &str = "127.0.1.12:5060";
const S_CSCF: &str = "127.0.1.13:5060";
const NEXT_HOP: &str = "127.0.1.20:5060";

/// What a role of ours writes, and so need not pass as it came.
const REWRITTEN: [&str; 12] = [
    "via",
    "v",
    "max-forwards",
    "route",
    "authorization",
    "require",
    "proxy-require",
    "security-client",
    "security-verify",
    "p-preferred-identity",
    "p-charging-vector",
    "content-length",
];

/// One of the treatments that a file's line in `expected.tsv` allows.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Treatment {
    Forward,
    Refuse(u16),
    /// A response that is read, and then matches no transaction.
    Stray,
    /// A response that cannot be read.
    Drop,
    /// Its line speaks of a registrar, which gives this first answer.
    Registrar(u16),
}

fn treatment(file: &str) -> Treatment {
    match file.trim_end_matches(".dat") {
        "unreason" | "noreason" | "bcast" => Treatment::Stray,
        "scalarlg" | "bigcode" => Treatment::Drop,
        "badvers" => Treatment::Refuse(505),
        "unkscm" | "novelsc" => Treatment::Refuse(416),
        "bext01" => Treatment::Refuse(420),
        "zeromf" => Treatment::Refuse(483),
        "badinv01" | "clerr" | "ncl" | "scalar02" | "quotbal" | "ltgtruri" | "lwsruri"
        | "lwsstart" | "trws" | "escruri" | "baddn" | "mismatch01" | "mismatch02" | "insuf"
        | "multi01" | "mcl01" | "ipv6-bad" => Treatment::Refuse(400),
        "regbadct" | "unksm2" => Treatment::Registrar(400),
        "regaut01" | "cparam01" | "cparam02" | "regescrt" => Treatment::Registrar(401),
        _ => Treatment::Forward,
    }
}

/// A P-CSCF that forwards REGISTER, an I-CSCF that follows a Route, and a registrar.
struct Bench {
    node: Process,
    next_hop: Socket,
    _lab: Lab,
}

impl Bench {
    fn new() -> Self {
        let lab = Lab::new();
        lab.write("users.csv", "user,password\nj.user,pw\nwatson,pw\nuser,pw\n");
        let node = lab.node(&format!(
            "domain = 'example.com'\ndrain_seconds = 0\nroles = ['p-cscf', 'i-cscf', 's-cscf']\ntrusted = ['127.0.1.0/24']\nhss.subscribers = 'users.csv'\n\
             p-cscf = {{ listen = ['{P_CSCF}'], home = ['sip:{NEXT_HOP}'] }}\ni-cscf.listen = ['{I_CSCF}']\ns-cscf.listen = ['{S_CSCF}']"
        ));
        Self { node, next_hop: Socket::bind(NEXT_HOP), _lab: lab }
    }

    /// Checks that each line which is not ours to change, and the body, leave byte for byte.
    fn assert_forwarded(&self, original: &[u8], name: &str) {
        let sender = Socket::bind("127.0.1.9:0");
        let sent = Sip::parse(original);
        let first_line = original.iter().position(|&byte| byte == b'\n').unwrap() + 1;
        if sent.method() == "REGISTER" {
            sender.send(original, P_CSCF);
        } else {
            // Only the P-CSCF meets sec-agree, and it has removed the tag by now.
            let mut lines = lines(&original[first_line..]);
            lines.retain(|line| !line.starts_with(b"Proxy-Require: sec-agree"));
            let route = format!("Route: <sip:{NEXT_HOP};lr>\r\n");
            sender.send(
                &[&original[..first_line], route.as_bytes(), &lines.concat()].concat(),
                I_CSCF,
            );
        }

        let forwarded = self.next_hop.receive_bytes(sent.get("Call-ID"));
        let length = ["Content-Length", "l"]
            .iter()
            .find_map(|name| sent.get(name).parse().ok())
            .unwrap_or(sent.body.len());
        assert_eq!(Sip::parse(&forwarded).body, sent.body[..length], "{name}");
        let head = |bytes| lines(bytes).into_iter().take_while(|line| line != b"\r\n");
        let mut after = head(&forwarded);
        for line in head(original) {
            let header =
                String::from_utf8_lossy(&line).split(':').next().unwrap().trim().to_lowercase();
            assert!(
                REWRITTEN.contains(&&*header) || after.any(|kept| kept == line),
                "{name} has lost {header}"
            );
        }
        assert_eq!(Sip::parse(&forwarded).list("Via").len(), sent.list("Via").len() + 1, "{name}");
    }
}

/// Each line with its folds and its line end.
fn lines(bytes: &[u8]) -> Vec<Vec<u8>> {
    let mut lines: Vec<Vec<u8>> = Vec::new();
    for line in bytes.split_inclusive(|&byte| byte == b'\n') {
        match lines.last_mut() {
            Some(last) if matches!(line[0], b' ' | b'\t') => last.extend(line),
            _ => lines.push(line.to_vec()),
        }
    }
    lines
}

fn torture(folder: &str, count: usize) {
    let table = fs::read_to_string(data(&format!("{folder}/expected.tsv"))).unwrap();
    assert_eq!(table.lines().skip(1).count(), count);
    for row in table.lines().skip(1) {
        let [file, _, class, action] = row.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{row}")
        };
        let bytes =
            fs::read(data(&format!("{folder}/{}.dat", file.trim_end_matches(".dat")))).unwrap();
        let (treatment, mut bench) = (treatment(file), Bench::new());
        println!("{file}: {treatment:?}");
        match treatment {
            Treatment::Forward => {
                let may_pass = ["forward", "Forward", "tolerate", "fall back"]
                    .iter()
                    .any(|word| action.contains(word));
                assert!(class == "valid" || may_pass && !action.contains("never forward"));
                bench.assert_forwarded(&bytes, file);
            }
            Treatment::Refuse(status) => {
                assert!(action.contains(&status.to_string()));
                assert_eq!(Socket::bind("127.0.0.9:0").ask(&bytes, P_CSCF).status(), Some(status));
            }
            Treatment::Registrar(status) => assert_eq!(
                Socket::bind("127.0.1.9:5060").ask(&bytes, S_CSCF).status(),
                Some(status)
            ),
            Treatment::Stray | Treatment::Drop => {
                Socket::bind("127.0.0.9:5060").assert_ignored(&bytes, P_CSCF);
            }
        }
        bench.node.stops();
        let log = bench.node.log();
        assert_eq!(log.contains("dropped a message"), treatment == Treatment::Drop);
        assert_eq!(log.contains("matches no transaction count=1"), treatment == Treatment::Stray);
    }
}

#[test]
fn rfc_4475() {
    torture("rfc4475", 49);
}

#[test]
fn rfc_5118() {
    torture("rfc5118", 12);
}

#[test]
fn a_stream_is_closed_when_its_framing_is_lost() {
    let _bench = Bench::new();
    for file in ["ncl", "mcl01"] {
        let mut stream = TcpStream::connect(P_CSCF).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(&fs::read(data(&format!("rfc4475/{file}.dat"))).unwrap()).unwrap();
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).unwrap();
        assert_eq!(Sip::parse(&answer).status(), Some(400));
    }
}

#[test]
fn the_registrar_keeps_contacts_as_rfc_4475_says() {
    let (_bench, p_cscf) = (Bench::new(), Socket::bind("127.0.1.9:5060"));
    for (file, uri, has_header_param) in [
        ("cparam01", "sip:+19725552222@gw1.example.net", true),
        ("cparam02", "sip:+19725552222@gw1.example.net;unknownparam", false),
        ("regescrt", "sip:user@example.com?Route=%3Csip:sip.example.com%3E", false),
    ] {
        let request =
            Sip::parse(&fs::read(data(&format!("rfc4475/{file}.dat"))).unwrap()).without("l");
        let ok = p_cscf.register(request, "pw", S_CSCF);
        assert_eq!(ok.list("Contact").into_iter().map(uri_of).collect::<Vec<_>>(), [uri]);
        assert_eq!(ok.get("Contact").contains(">;unknownparam"), has_header_param);
    }
}

#[test]
fn every_handsets_message_leaves_with_its_other_headers_and_its_body_unchanged() {
    let files: Vec<_> =
        fs::read_dir(data("handsets")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(files.len() >= 11);
    for file in files {
        Bench::new().assert_forwarded(&fs::read(&file).unwrap(), file.to_str().unwrap());
    }
}
