//! Exit codes, and what each mistake is told.

use std::net::UdpSocket;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{BASE, Daemon, cscfd, folder_with, free_address};

/// The exit code, and all that it printed.
pub(crate) fn outcome(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

fn check(config: impl AsRef<[u8]>, environment: &[(&str, &str)]) -> (i32, String) {
    outcome(
        cscfd("check", &folder_with(config).path().join("node.toml"))
            .envs(environment.iter().copied()),
    )
}

#[test]
fn every_example_is_valid_and_gives_no_warning() {
    for example in [
        "cscfd",
        "volte",
        "lab",
        "open5gs",
        "split/hss",
        "split/p-cscf",
        "split/i-cscf",
        "split/s-cscf",
    ] {
        let path = format!("{}/../../config/{example}.toml", env!("CARGO_MANIFEST_DIR"));
        let (code, text) = outcome(cscfd("check", path.as_ref()).arg("--json"));
        assert!(code == 0 && text.contains(r#""warnings":[]"#), "{text}");
    }
}

#[test]
fn only_a_node_without_a_store_is_warned_that_it_can_lose_rf_records() {
    for (store, is_warned) in
        [("", true), ("data_dir = 'data'", false), ("store.url = 'redis://127.0.0.1'", false)]
    {
        let (code, text) = check(format!("{BASE}{store}\ncharging.rf = ['127.0.0.1:3868']"), &[]);
        assert_eq!((code, text.contains("lost at a restart")), (0, is_warned), "{text}");
    }
}

#[test]
fn a_mistake_is_told_with_file_line_and_remedy() {
    for (addition, told) in [
        (
            "\n[p-cscf]\nlisen = []",
            "node.toml:5: p-cscf.lisen: unknown key; did you mean `listen`?",
        ),
        ("batch_milliseconds = 21", "node.toml:3: batch_milliseconds: that would slow calls down"),
        ("[pcscf]", "node.toml:3: pcscf: unknown key; did you mean `p-cscf`?"),
        ("[hss]\ndata_dir = 'd'", "node.toml:4: hss.data_dir: unknown key in this table; move"),
        ("[p-cscf]\nlisten = '127.0.0.1:5060'", "put it in [brackets]"),
        (
            "[p-cscf]\nlisten = [\n'127.0.0.1:5060',\n'0.0.0.0:5060']",
            "node.toml:6: p-cscf.listen[1]: peers are told",
        ),
        (
            "[i-cscf]\nlisten = ['127.0.0.1:5060']",
            "node.toml:4: i-cscf.listen: the p-cscf listens on",
        ),
        (
            "[i-cscf]\ns_cscfs = [{ uri = '10.0.0.1' }]",
            "node.toml:4: i-cscf.s_cscfs[0].uri: expected a SIP URI",
        ),
        (
            "[s-cscf]\ncountry_code = '0044'",
            "node.toml:4: s-cscf.country_code: expected one to three digits",
        ),
        (
            "[s-cscf]\nsession_expires = 60",
            "node.toml:4: s-cscf.session_expires: RFC 4028 allows no fewer",
        ),
        ("[hss]\nprofile = 'none.xml'", "none.xml: there is no such file"),
        ("[charging]\nrecords = 'no/calls'", "node.toml:4: charging.records:"),
        ("[echo]\nports = [9, 1]", "node.toml:4: echo.ports: expected the first and the last"),
        ("[s-cscf]\nmin_expires = -1", "node.toml:4: s-cscf.min_expires: invalid value"),
        (
            "[s-cscf]\nmin_expires = 90\nmax_expires = 80",
            "node.toml:4: s-cscf.min_expires: min_expires (90) is above",
        ),
        (
            "[p-cscf.ipsec]\nserver_port = 5060",
            "node.toml:4: p-cscf.ipsec.server_port: 5060 is one of SIP's own",
        ),
        (
            "[p-cscf.ipsec]\nclient_ports = [5101, 5100]",
            "node.toml:4: p-cscf.ipsec.client_ports: 5100 is named twice",
        ),
        ("[p-cscf.ipsec]\nclient_ports = [5101]", "name two or"),
        (
            "[p-cscf]\nlisten = ['127.0.0.1:5102']\n[p-cscf.ipsec]",
            "5102 is also a port for unprotected SIP",
        ),
        (
            "[p-cscf.ipsec]\nalgorithms = ['aes-cbc']",
            "node.toml:4: p-cscf.ipsec.algorithms[0]: expected alg/ealg",
        ),
        ("[p-cscf.ipsec]\nbackend = 'kernal'", "did you mean `kernel`?"),
        (
            "[p-cscf.tls]\nlisten = ['127.0.0.1:5060']\ncertificate = 'c'\nkey = 'k'",
            "node.toml:4: p-cscf.tls.listen: the p-cscf listens on",
        ),
        (
            "[p-cscf.tls]\nlisten = ['127.0.0.1']\ncertificate = 'users.csv'\nkey = 'k'",
            "users.csv: it holds no certificate in PEM",
        ),
        (
            "[p-cscf]\nhome = ['sips:10.0.0.2']",
            "node.toml:4: p-cscf.home: a node that is reached over TLS must be checked",
        ),
        (
            "[[p-cscf.access]]\nnetwork = '10.0.0.0/8'\ntype = 'nass'\nlines = { '11.0.0.1' = 'a' }",
            "node.toml:6: p-cscf.access[0].lines: 11.0.0.1 is outside",
        ),
        (
            "[[p-cscf.access]]\nnetwork = '10.0.0.0/8'\ntype = '3gpp'\nlines = { '10.0.0.1' = 'a' }",
            "has lines",
        ),
        ("admin.listen = '127.0.0.1:1'", "admin.token: the API needs a token"),
        ("admin.token = 987654", "node.toml:3: admin.token: the token must be text"),
        ("trusted = ['10.0.0.0/33']", "node.toml:3: trusted[0]: expected an address or a network"),
        ("data_dir = “data”", "typographic quotes"),
        ("data_dir = 'users.csv/x'", "users.csv is a file"),
        ("domain = 'again'", "node.toml:3: not valid TOML: duplicate key"),
        ("hss.subscribers = 'none.csv'", "node.toml:3: hss.subscribers: "),
        ("hss.subscribers = 'node.toml'", "node.toml:1: no line names the columns"),
    ] {
        let (code, text) = check(format!("{BASE}{addition}"), &[]);
        assert!(code == 2 && text.contains(told), "{addition}: {text}");
    }
    for (config, told) in [
        ("roles = []", "node.toml:1: `domain` is missing; add"),
        ("domain = 'sip:x'\nroles = []", "node.toml:1: domain: expected a domain name"),
        (
            "domain = 'x'\nroles = ['pcscf']",
            "node.toml:2: roles[0]: unknown value `pcscf`; did you mean `p-cscf`?",
        ),
        ("domain = 'x'\nroles = ['s-cscf']", "nothing can reach the s-cscf"),
        ("domain = 'x'\nroles = ['p-cscf', 'i-cscf']", "the i-cscf knows no S-CSCF"),
    ] {
        let (code, text) = check(config, &[]);
        assert!(code == 2 && text.contains(told), "{config}: {text}");
    }
    assert_eq!(outcome(&mut cscfd("run", "absent.toml".as_ref())).0, 2);
    assert_eq!(outcome(&mut cscfd("walk", "absent.toml".as_ref())).0, 2);
}

#[test]
fn the_file_reads_the_same_however_it_was_saved() {
    let text = format!("# café\n{BASE}[hss]\nsubscribers = 'users.csv'\n");
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [
        windows.into_bytes(),
        utf16,
        text.chars().map(|c| c as u8).collect(),
        text.replace('\n', "\r").into(),
    ] {
        let (code, text) = check(bytes, &[]);
        assert!(code == 0 && text.contains("1 subscribers"), "{text}");
    }
}

#[test]
fn the_environment_overrides_keys_and_is_named_in_its_own_mistakes() {
    for value in ["127.0.0.7:1, [::1]:2", r#"["127.0.0.7:1", "[::1]:2"]"#] {
        let environment = [
            ("CSCFD_P_CSCF__LISTEN", value),
            ("CSCFD_DOMAIN", "7"),
            ("CSCFD_S_CSCF__MIN_EXPIRES", "5"),
            ("CSCFD_PORT", "x"),
        ];
        let (code, text) = check(BASE, &environment);
        assert!(
            code == 0 && text.contains("7, p-cscf on 127.0.0.7:1, p-cscf on [::1]:2"),
            "{text}"
        );
    }
    for (name, value) in [
        ("CSCFD_P_CSCF__LISTEN", "nowhere"),
        ("CSCFD_HSS__SUBSCRIBER", "x"),
        ("CSCFD_S_CSCF__MIN_EXPIRES", "x"),
    ] {
        let (code, text) = check(BASE, &[(name, value)]);
        assert!(code == 2 && text.contains(&format!("error: {name}: ")), "{text}");
    }
}

#[test]
fn a_node_logs_its_refusals_holds_its_port_and_folder_and_stops_cleanly() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let (address, other) = (free_address(), free_address());
        let folder = folder_with(format!(
            "{BASE}data_dir = 'data'\nhss.subscribers = 'users.csv'\np-cscf.listen = ['{address}']"
        ));
        let config = folder.path().join("node.toml");
        let mut daemon = Daemon::start(&config);

        assert_eq!(outcome(&mut cscfd("check", &config)).0, 0);
        let (code, text) = outcome(&mut cscfd("run", &config));
        assert!(
            code == 1 && text.contains(&format!("port {} is in use", address.port())),
            "{text}"
        );
        let (code, text) =
            outcome(cscfd("run", &config).env("CSCFD_P_CSCF__LISTEN", other.to_string()));
        assert!(code == 1 && text.contains("in use by another process"), "{text}");

        let register = "REGISTER sip:wrong.example SIP/2.0\r\nv: SIP/2.0/UDP h;branch=z9hG4bK1\r\nf: <sip:a@wrong.example>;tag=1\r\n\
                        t: <sip:a@wrong.example>\r\ni: 1\r\nCSeq: 1 REGISTER\r\n\r\n";
        UdpSocket::bind("127.0.0.1:0").unwrap().send_to(register.as_bytes(), address).unwrap();
        let line = daemon.logs("");
        assert!(
            line.contains("refused REGISTER with 403")
                && line.contains("asks for wrong.example, and this node serves ims.example.org"),
            "{line}"
        );

        kill(Pid::from_raw(daemon.child.id() as i32), signal).unwrap();
        assert!(daemon.child.wait().unwrap().success());
        daemon.logs("another domain count=1");
    }
}
