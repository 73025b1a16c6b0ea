//! `cscfd ue` and `cscfd demo`.

use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use scripted::Sip;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{BASE, Daemon, folder_with, free_address};

const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
const OPC: &str = "cd63cb71954a9f4e48a5994e37a02baf";
const SIM: &str = "--imsi 001010000000007 --security none";
const ALICE: &str = "--user alice --password hunter2";

/// A node with a password subscriber and a SIM.
struct Core {
    folder: TempDir,
    flags: String,
    daemon: Daemon,
}

/// The exit code, standard output and standard error.
fn outcome(command: &mut Command) -> (i32, String, String) {
    let output = command.output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(
        [K, OPC, "hunter2"]
            .iter()
            .all(|secret| !out.contains(&secret[1..]) && !err.contains(&secret[1..])),
        "{out}{err}"
    );
    (output.status.code().unwrap(), out, err)
}

fn cscfd(line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cscfd"));
    command.args(line.split_whitespace()).env_clear();
    command
}

impl Core {
    fn start() -> Self {
        let address = free_address();
        let folder = folder_with(format!(
            "{BASE}hss.subscribers = 'users.csv'\np-cscf = {{ listen = ['{address}'], aka_without_ipsec = true }}"
        ));
        let rows =
            format!("user,password,imsi,k,opc\nalice,hunter2\n,,001010000000007,{K},{OPC}\n");
        std::fs::write(folder.path().join("users.csv"), rows).unwrap();
        let daemon = Daemon::start(&folder.path().join("node.toml"));
        Self { folder, flags: format!("--proxy {address} --domain ims.example.org"), daemon }
    }

    fn ue(&self, line: &str) -> Command {
        let mut command = cscfd(&format!("ue {line} {}", self.flags));
        command.current_dir(self.folder.path());
        command
    }

    fn json(&self, line: &str) -> (i32, Value) {
        let (code, out, _) = outcome(self.ue(line).arg("--json"));
        (code, serde_json::from_str(&out).unwrap())
    }
}

#[test]
fn the_demo_prints_the_ladder_that_the_manual_shows() {
    let (code, out, err) = outcome(&mut cscfd("demo"));
    assert_eq!((code, &*err), (0, ""));
    // Times, counts and the order of what crosses differ from run to run.
    let arrows = |text: &str| {
        let mut arrows: Vec<_> = text
            .lines()
            .filter_map(|line| {
                Some(line.get(10..67).filter(|rails| rails.starts_with('|'))?.to_owned())
            })
            .collect();
        arrows.sort();
        arrows.dedup();
        arrows
    };
    let manual = include_str!("../../../../docs/ue.md")
        .split("```")
        .find(|block| block.contains("seconds  Ann"));
    assert!(arrows(&out).len() > 20);
    assert_eq!(arrows(&out), arrows(manual.unwrap()));
}

#[test]
fn a_call_and_a_message_succeed_at_both_ends_and_a_text_cannot_steer_the_terminal() {
    let core = Core::start();
    let mut callee = core
        .ue(&format!("answer {SIM} --k {K} --opc {OPC} --count 2"))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(callee.stdout.take().unwrap()).lines().map(Result::unwrap);
    lines.find(|line| line.contains("waiting for a call")).unwrap();

    let (code, call) =
        core.json(&format!("call {ALICE} --to 001010000000007 --duration 1 --anonymous"));
    assert!(
        code == 0 && call["ok"] == true && call["media"][0]["rtp_received"].as_u64() > Some(0),
        "{call}"
    );
    assert_eq!(call["registrations"][0]["mechanism"], "SIP digest");
    let (code, ladder, _) = outcome(
        core.ue(&format!("message {ALICE} -v --to 001010000000007"))
            .args(["--text", "a\u{1b}[2J\nb"]),
    );
    assert!(
        code == 0
            && ladder.contains("|- MESSAGE ---")
            && ladder.contains(&format!("response=\"{}\"", "x".repeat(32)))
            && !ladder.contains('\u{1b}')
    );

    let rest = lines.collect::<Vec<_>>().join("\n");
    assert!(
        rest.contains("a call comes from sip:anonymous@")
            && rest.contains(r"writes: a\u{1b}[2J\nb"),
        "{rest}"
    );
    assert!(callee.wait().unwrap().success());
}

#[test]
fn a_failure_names_the_step_the_answer_and_the_cause() {
    let core = Core::start();
    for (line, step, status, cause) in [
        (
            "register --user alice --password wrong".into(),
            "authentication",
            json!(403),
            "password is probably wrong",
        ),
        (
            "register --user eve --password x".into(),
            "registration",
            json!(403),
            "subscriber is unknown",
        ),
        (
            format!("register {SIM} --k {K} --op {OPC}"),
            "authentication",
            json!(403),
            "OP was taken for OPc",
        ),
        (format!("call {ALICE} --to 001010000000007"), "call", json!(480), "not registered"),
        (format!("message {ALICE} --to nobody --text x"), "message", json!(404), "no such user"),
        (format!("answer {ALICE} --hold 0.1"), "call", json!(null), "no message has come"),
        (format!("call {ALICE} --to 112 --emergency cs"), "call", json!(null), "CS domain"),
    ] {
        let (code, result) = core.json(&line);
        let failure = &result["failure"];
        assert_eq!(
            (code, &result["ok"], &failure["step"], &failure["status"]),
            (1, &json!(false), &json!(step), &status),
            "{result}"
        );
        assert!(failure["cause"].as_str().unwrap().contains(cause), "{result}");
    }
}

#[test]
fn silence_and_nonsense_from_the_network_end_in_a_clear_error() {
    let network = UdpSocket::bind("127.0.0.1:0").unwrap();
    let line = format!("ue register {ALICE} --timeout 2 --proxy {}", network.local_addr().unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut buffer = [0; 4096];
            let (length, source) = network.recv_from(&mut buffer).unwrap();
            let headless = Sip::parse(&buffer[..length]).answer_as(401, "s").without("CSeq");
            network.send_to(&headless.to_bytes(), source).unwrap();
        });
        let (code, _, err) = outcome(&mut cscfd(&line));
        assert!(code == 1 && err.contains("the CSeq header is missing"), "{err}");
    });
    let (code, _, err) = outcome(&mut cscfd(&line));
    assert!(code == 1 && err.contains("registration failed: no answer to REGISTER"), "{err}");
}

#[test]
fn a_refused_de_registration_is_a_failure_only_if_hold_has_asked_for_it() {
    let network = UdpSocket::bind("127.0.0.1:0").unwrap();
    let line =
        format!("ue register {ALICE} --no-subscribe --proxy {}", network.local_addr().unwrap());
    std::thread::spawn(move || {
        let mut buffer = [0; 4096];
        while let Ok((length, source)) = network.recv_from(&mut buffer) {
            let register = Sip::parse(&buffer[..length]);
            let status = if register.get("Expires") == "0" { 500 } else { 200 };
            network.send_to(&register.answer_as(status, "s").to_bytes(), source).unwrap();
        }
    });
    for (flag, expected) in [("", 0), ("--hold 0", 1)] {
        let (code, _, err) = outcome(&mut cscfd(&format!("{line} {flag}")));
        assert!(code == expected && err.contains("de-registration failed with 500"), "{err}");
    }
}

#[test]
fn a_wrong_command_line_names_its_flag_and_never_shows_a_secret() {
    for (flags, told) in [
        (
            format!("{SIM} --k {} --opc {OPC}", &K[1..]),
            "--k has 31 hex digits and needs exactly 32",
        ),
        (format!("{SIM} --k {K} --opc {OPC}00"), "--opc has 34 hex digits"),
        (format!("{SIM} --k {K} --op {OPC}x"), "--op may hold only the hex digits"),
        (format!("{SIM} --k {K}"), "--k needs --opc or --op"),
        (format!("{SIM} --k-file {K} --opc {OPC}"), "--k-file: No such file"),
        (format!("{SIM} --k {K} --opc {OPC} --password hunter2"), "either a password or"),
        (format!("{SIM} {K}"), "unexpected argument"),
        (format!("{SIM} --k{K}"), "unexpected argument"),
        (format!("--imsi {K}"), "--imsi"),
        ("--user alice --password my hunter2".into(), "unexpected argument"),
        ("--user alice --passwordhunter2".into(), "unexpected argument"),
        ("--user sip:alice:hunter2@x --security none".into(), "--password"),
        (format!("{ALICE} --hlod 1"), "'--hlod'"),
        ("--imsi 001010000000007".into(), "--imsi needs --k"),
        ("--imsi 1010000000007".into(), "leading zeros"),
        ("--user alice".into(), "--user needs --password"),
        (format!("{ALICE} --security ipsec"), "needs a SIM"),
        (format!("{ALICE} --proxy 127.0.0.1:x"), "--proxy: expected"),
        (format!("{ALICE} --proxy [::1] --bind 127.0.0.1"), "both be IPv6"),
        (format!("{ALICE} --hold=-1"), "--hold"),
        (format!("{ALICE} --ca ca.pem"), "need --security tls"),
    ] {
        let (code, out, err) = outcome(&mut cscfd(&format!("ue register {flags}")));
        assert!(code == 2 && out.is_empty() && err.contains(told), "{flags}: {err}");
    }
}

#[test]
fn secrets_come_from_files_as_editors_save_them_from_the_environment_or_from_the_subscriber_file() {
    let core = Core::start();
    let utf_16: Vec<_> = "\u{feff}hunter2\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::write(core.folder.path().join("password"), utf_16).unwrap();
    std::fs::write(core.folder.path().join("k"), format!("\u{feff}0x{} \n", K.to_uppercase()))
        .unwrap();
    for flags in [
        "--user alice --password-file password",
        "--user alice",
        &format!("{SIM} --k-file k"),
        &format!("{SIM} --subscribers users.csv"),
    ] {
        let mut command = core.ue(&format!("register {flags}"));
        let password = if flags.contains("password") { "another" } else { "hunter2" };
        let (code, _, err) =
            outcome(command.env("CSCFD_UE_PASSWORD", password).env("CSCFD_UE_OPC", OPC));
        assert_eq!((code, &*err), (0, ""), "{flags}");
    }
}

#[test]
fn a_signal_ends_a_hold_with_a_de_registration() {
    let mut core = Core::start();
    for (verb, sign) in [("register", "registered as"), ("answer", "waiting for a call")] {
        let line = format!("{verb} {ALICE} --hold 3600 --no-subscribe");
        let mut ue = core.ue(&line).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(ue.stdout.take().unwrap()).lines().map(Result::unwrap);
        lines.find(|line| line.contains(sign)).unwrap();
        assert_eq!(
            core.json(&format!("message {SIM} --k {K} --opc {OPC} --to alice --text x")).0,
            0
        );
        kill(Pid::from_raw(ue.id() as i32), Signal::SIGTERM).unwrap();
        core.daemon.logs("de-registered user=alice@");
        assert!(ue.wait().unwrap().success());
    }
}

#[test]
fn a_call_that_ends_before_what_was_asked_of_it_is_a_failure() {
    let core = Core::start();
    let line = format!("answer {SIM} --k {K} --opc {OPC} --duration 0");
    let mut callee = core.ue(&line).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(callee.stdout.take().unwrap()).lines().map(Result::unwrap);
    lines.find(|line| line.contains("waiting for a call")).unwrap();
    let (code, call) =
        core.json(&format!("call {ALICE} --to 001010000000007 --duration 60 --put-on-hold"));
    assert_eq!((code, &call["failure"]["step"]), (1, &json!("modification")));
    assert!(callee.wait().unwrap().success());
}

#[test]
fn a_load_gives_latencies_and_counts_failures_by_their_cause() {
    let core = Core::start();
    let (code, load) = core
        .json("load --subscribers users.csv --security none --calls 3 --duration 0.1 --messages 4");
    assert_eq!(
        ["registration", "call", "message", "still_registered", "deregistration"]
            .map(|name| load[name]["succeeded"].clone()),
        [2, 3, 4, 2, 2]
    );
    assert!(code == 0 && load["call"]["latency_ms"]["p99"].is_f64());

    std::fs::write(
        core.folder.path().join("others.csv"),
        "user,password\nalice,hunter2\neve,x\nmallory,x\n",
    )
    .unwrap();
    let (code, table, err) = outcome(&mut core.ue("load --subscribers others.csv"));
    assert!(
        code == 1
            && table.contains("2 × registration failed with 403")
            && err.contains("2 operations have failed"),
        "{table}{err}"
    );
}
