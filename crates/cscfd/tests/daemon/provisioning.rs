//! `cscfd init` and `cscfd subscriber`, and the commands that ask a node.

use std::fs;
use std::path::Path;
use std::process::Command;

use scripted::Socket;
use serde_json::{Value, json};

use crate::{BASE, Daemon, folder_with, free_address};

/// The exit code, the output and the log of the words of `line`, run in `folder` with its `node.toml`.
fn run(folder: &Path, line: &str) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cscfd"));
    let output = command
        .args(line.split(' '))
        .args(["--config", "node.toml"])
        .current_dir(folder)
        .env_clear()
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

#[track_caller]
fn result(folder: &Path, line: &str) -> Value {
    let (code, output, log) = run(folder, &format!("{line} --json"));
    assert_eq!(code, 0, "{log}");
    serde_json::from_str(&output).unwrap()
}

fn users(folder: &Path) -> Vec<String> {
    let all = result(folder, "subscriber list");
    all.as_array()
        .unwrap()
        .iter()
        .map(|own| own["impi"].as_str().unwrap().replace("@ims.example.org", ""))
        .collect()
}

fn register(user: &str, password: &str, node: &str) -> Option<u16> {
    let phone = Socket::bind("127.0.0.1:0");
    let request =
        phone.request("REGISTER", "sip:ims.example.org", &format!("sip:{user}@ims.example.org"));
    phone.register(request, password, node).status()
}

#[test]
fn subscribers_are_provisioned_alike_whether_the_node_runs_or_not() {
    for is_running in [false, true] {
        let sip = free_address().to_string();
        let kept = folder_with(format!(
            "{BASE}data_dir = 'data'\nhss.subscribers = 'users.csv'\np-cscf.listen = ['{sip}']"
        ));
        let (folder, start) = (kept.path(), || Daemon::start(&kept.path().join("node.toml")));
        let daemon = is_running.then(start);
        fs::write(folder.join("good.csv"), "User;Password\r\nzoe;s3cret\r\nbob;s3cret\r\n")
            .unwrap();
        fs::write(
            folder.join("bad.csv"),
            "user,password\neve,s3cret\nmal\nalice2,s3cret\neve,s3cret\n",
        )
        .unwrap();

        let (code, _, log) = run(folder, "subscriber import bad.csv");
        assert!(
            code == 2
                && log.contains("bad.csv:3: ")
                && log.contains("bad.csv:5: ")
                && !log.contains("s3cret"),
            "{log}"
        );
        assert_eq!(result(folder, "subscriber import good.csv --dry-run")["added"], 2);
        assert_eq!(users(folder), ["alice"]);

        assert_eq!(
            result(folder, "subscriber import good.csv --first-msisdn 15550100")["added"],
            2
        );
        let added =
            result(folder, "subscriber add --user carol --password other --set identities=desk");
        assert_eq!(
            added,
            json!({ "impi": "carol@ims.example.org", "impus": ["sip:carol@ims.example.org", "sip:desk@ims.example.org"] })
        );
        for (line, expected, words) in [
            ("subscriber add --user carol --password x", 1, "exists already"),
            ("subscriber add --user dan --password x --msisdn +15550101", 1, "belongs to another"),
            ("subscriber add --imsi 001010000000001 --k 00 --opc 00", 2, "needs exactly 32"),
            ("subscriber remove dan", 1, "no subscriber"),
            ("subscriber remove zoe", 0, ""),
        ] {
            let (code, _, log) = run(folder, line);
            assert!(code == expected && log.contains(words), "{line}: {code} {log}");
        }
        assert_eq!(users(folder), ["alice", "bob", "carol"]);
        assert_eq!(
            is_running.then(|| register("bob", "s3cret", &sip)),
            is_running.then_some(Some(200))
        );

        drop(daemon);
        let _daemon = start();
        assert_eq!(register("carol", "other", &sip), Some(200));
        assert_eq!(users(folder), ["alice", "bob", "carol"]);
    }
}

#[test]
fn an_import_that_was_cut_short_is_completed_by_the_next_start() {
    let sip = free_address().to_string();
    let folder = folder_with(format!("{BASE}data_dir = 'data'\np-cscf.listen = ['{sip}']"));
    result(folder.path(), "subscriber add --user bob --password first");
    let copy = folder.path().join("data/import.committed");
    fs::write(&copy, "{\"first_msisdn\":15550100}\nuser,password\nbob,second\nzoe,second\n")
        .unwrap();

    let _daemon = Daemon::start(&folder.path().join("node.toml"));
    assert_eq!([register("bob", "second", &sip), register("zoe", "second", &sip)], [Some(200); 2]);
    assert_eq!(result(folder.path(), "subscriber list")[1]["impus"][1], "tel:+15550101");
    assert!(!copy.exists());
}

#[test]
fn a_node_without_an_http_interface_is_asked_all_the_same() {
    let sip = free_address().to_string();
    let kept =
        folder_with(format!("{BASE}hss.subscribers = 'users.csv'\np-cscf.listen = ['{sip}']"));
    let folder = kept.path();
    for line in ["status", "health", "registrations", "why alice", "trace"] {
        let (code, _, log) = run(folder, line);
        assert!(code == 1 && log.contains("not running"), "{log}");
    }

    let _daemon = Daemon::start(&folder.join("node.toml"));
    assert!(run(folder, "why alice").1.contains(&format!("has {sip} as its P-CSCF")));
    assert_eq!(
        [register("alice", "wrong", &sip), register("alice", "hunter2", &sip)],
        [Some(403), Some(200)]
    );
    let status = result(folder, "status");
    assert_eq!([&status["registrations"], &status["totals"]["registrations_refused"]], [1, 1]);
    assert_eq!(run(folder, "health").1, "ready\n");
    assert!(
        run(folder, "registrations ALI").1.contains("sip:alice@")
            && result(folder, "registrations bob") == json!([])
    );
    let told = run(folder, "why sip:alice@ims.example.org").1;
    assert!(
        told.contains("registration failed with 403")
            && told.contains("Check the phone's password")
            && told.contains("succeeded"),
        "{told}"
    );
    assert_eq!(result(folder, "why")[0]["code"], "wrong-password");
}

#[test]
fn init_writes_a_configuration_that_is_valid_and_overwrites_none() {
    let folder = tempfile::tempdir().unwrap();
    for (plmn, domain) in [("99970", "ims.mnc070.mcc999"), ("310-260", "ims.mnc260.mcc310")] {
        result(folder.path(), &format!("init --plmn {plmn} --address 2001:db8::1"));
        assert_eq!(run(folder.path(), "init").0, 2);
        let checked = result(folder.path(), "check");
        assert_eq!(checked["domain"], format!("{domain}.3gppnetwork.org"));
        assert_eq!(
            (&checked["listeners"][0]["address"], &checked["warnings"]),
            (&json!("[2001:db8::1]:5060"), &json!([]))
        );
        fs::remove_file(folder.path().join("node.toml")).unwrap();
    }
    assert_eq!(
        [run(folder.path(), "init --plmn 0010").0, run(folder.path(), "init --address 0.0.0.0").0],
        [2; 2]
    );
}

#[test]
fn every_line_of_a_json_log_is_an_object_even_the_last_error() {
    let folder = folder_with(format!("{BASE}[i-cscf]\n[ibcf]\n[p-cscf]\nlisten = ['192.0.2.1']"));
    let (code, _, log) = run(folder.path(), "run --log-format json");
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        (code, &lines[0]["level"], &lines[lines.len() - 1]["level"]),
        (1, &json!("WARN"), &json!("ERROR"))
    );
    assert!(
        lines[lines.len() - 1]["message"].as_str().unwrap().contains("not an address of this host")
    );
}
