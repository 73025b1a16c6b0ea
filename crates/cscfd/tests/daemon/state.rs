//! `data_dir`: who may have it, what damage does, and backups.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use scripted::{Api, Sim, Socket};
use tempfile::TempDir;

use crate::command_line::outcome;
use crate::{BASE, Daemon, cscfd, folder_with, free_address};

const IMSI: &str = "001010000000001";

struct Site {
    folder: TempDir,
    config: PathBuf,
    sip: String,
    api: Api,
}

impl Site {
    fn new() -> Self {
        let [sip, address] = [(); 2].map(|()| free_address().to_string());
        let folder = folder_with(format!(
            "{BASE}data_dir = 'data'\ndrain_seconds = 0\nhss.subscribers = 'users.csv'\n\
             admin = {{ listen = '{address}', token = 't' }}\n[p-cscf]\nlisten = ['{sip}']\naka_without_ipsec = true"
        ));
        let Sim { k, opc } = Sim::default();
        let sim = format!(",,{IMSI},{},{}", hex::encode(k), hex::encode(opc));
        fs::write(
            folder.path().join("users.csv"),
            format!("user,password,imsi,k,opc\nalice,hunter2\n{sim}\n"),
        )
        .unwrap();
        Self {
            config: folder.path().join("node.toml"),
            folder,
            sip,
            api: Api { address, token: "t".into() },
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn registers(&self, user: &str, password: &str) -> Option<u16> {
        let phone = Socket::bind("127.0.0.1:0");
        let request = phone.request(
            "REGISTER",
            "sip:ims.example.org",
            &format!("sip:{user}@ims.example.org"),
        );
        phone.register(request, password, &self.sip).status()
    }

    fn next_sqn(&self) -> u64 {
        let phone = Socket::bind("127.0.0.1:0");
        let request = phone.request(
            "REGISTER",
            "sip:ims.example.org",
            &format!("sip:{IMSI}@ims.example.org"),
        );
        Sim::default().run(&phone.ask(&request.to_bytes(), &self.sip)).1.unwrap()
    }

    fn count(&self, what: &str) -> usize {
        self.api.call("GET", &format!("/api/v1/{what}"), "").json.as_array().unwrap().len()
    }

    fn transfer(&self, verb: &str) -> (i32, String) {
        outcome(cscfd(verb, &self.config).arg(self.path("copy")))
    }
}

fn signal(daemon: &mut Daemon, signal: Signal, told: &str) -> String {
    kill(Pid::from_raw(daemon.child.id() as i32), signal).unwrap();
    daemon.logs(told)
}

fn stop(mut daemon: Daemon) {
    signal(&mut daemon, Signal::SIGTERM, "stopped");
    assert!(daemon.child.wait().unwrap().success());
}

fn files(path: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut entries: Vec<_> =
        fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()).collect();
    entries.sort();
    let read = |own: PathBuf| {
        if own.is_dir() { files(&own) } else { vec![(own.clone(), fs::read(own).unwrap())] }
    };
    entries.into_iter().flat_map(read).collect()
}

#[test]
fn a_store_is_private_and_for_one_process_and_a_newer_one_is_left_untouched() {
    let site = Site::new();
    let daemon = Daemon::start(&site.config);
    assert_eq!(site.registers("alice", "hunter2"), Some(200));
    let (code, text) = outcome(&mut cscfd("run", &site.config));
    assert!(code == 1 && text.contains("is in use by another process"), "{text}");
    stop(daemon);
    for (path, _) in files(&site.path("data")) {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600, "{path:?}");
    }

    fs::write(site.path("data/store/format"), "3\n").unwrap();
    let before = files(&site.path("data"));
    let (code, text) = outcome(&mut cscfd("run", &site.config));
    assert!(code == 1 && text.contains("written by a newer release"), "{text}");
    assert!(before == files(&site.path("data")));
}

#[test]
fn damage_to_any_file_is_named_or_costs_nothing() {
    let site = Site::new();
    let daemon = Daemon::start(&site.config);
    assert_eq!(site.registers("alice", "hunter2"), Some(200));
    stop(daemon);
    let (whole, mut refused) = (files(&site.path("data")), 0);
    for (victim, bytes) in &whole {
        let used = bytes.iter().rposition(|&byte| byte != 0).unwrap_or(0);
        let mut flipped = bytes.clone();
        flipped.get_mut(used / 2).into_iter().for_each(|byte| *byte ^= 0x55);
        for damaged in [flipped, bytes[..used / 2].to_vec()] {
            fs::remove_dir_all(site.path("data")).unwrap();
            for (path, bytes) in &whole {
                fs::create_dir_all(path.parent().unwrap()).unwrap();
                fs::write(path, if path == victim { &damaged } else { bytes }).unwrap();
            }
            match Daemon::try_start(&site.config) {
                Ok(_daemon) => assert_eq!(site.count("registrations"), 1, "{victim:?}"),
                Err(log) => {
                    assert!(
                        log.contains("damaged") || log.contains("the store failed"),
                        "{victim:?}: {log}"
                    );
                    refused += 1;
                }
            }
        }
    }
    assert!(refused >= 4);
}

#[test]
fn a_backup_of_a_running_node_brings_back_its_users_and_no_sqn() {
    let site = Site::new();
    assert_eq!(site.transfer("backup").0, 2);
    let daemon = Daemon::start(&site.config);
    site.api.call("POST", "/api/v1/subscribers", r#"{"user": "bob", "password": "pw"}"#);
    assert_eq!(site.registers("bob", "pw"), Some(200));
    assert_eq!(site.transfer("backup").0, 0);
    assert_eq!(site.path("copy").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let (code, text) = site.transfer("restore");
    assert!(code == 1 && text.contains("stop the node first"), "{text}");
    drop(daemon);

    let daemon = Daemon::start(&site.config);
    let used = site.next_sqn();
    assert_eq!(site.api.status("DELETE", "/api/v1/subscribers/bob"), 204);
    stop(daemon);
    let whole = fs::read(site.path("copy")).unwrap();
    fs::write(site.path("copy"), &whole[..whole.len() - 40]).unwrap();
    let (code, text) = site.transfer("restore");
    assert!(code == 2 && text.contains("is damaged or cut short"), "{text}");

    fs::write(site.path("copy"), whole).unwrap();
    assert_eq!(site.transfer("restore").0, 0);
    assert_eq!(site.transfer("backup").0, 0);
    let _daemon = Daemon::start(&site.config);
    assert_eq!((site.count("subscribers"), site.count("registrations")), (3, 1));
    assert!(site.next_sqn() > used);
}

#[test]
fn sighup_with_any_bad_file_changes_nothing() {
    let site = Site::new();
    let (mut daemon, config) =
        (Daemon::start(&site.config), fs::read_to_string(&site.config).unwrap());
    for (toml, users, told) in [
        (config.clone(), "user,password\nbob,pw\nbob,pw\n", "users.csv:3: "),
        (config.replace("aka_", "aak_"), "user,password\nbob,pw\n", "unknown key"),
        (config.replace("ims.", "other."), "user,password\nbob,pw\n", "`domain` has changed"),
    ] {
        fs::write(&site.config, toml).unwrap();
        fs::write(site.path("users.csv"), users).unwrap();
        assert!(signal(&mut daemon, Signal::SIGHUP, "stays as it was").contains(told));
        assert_eq!(site.registers("alice", "hunter2"), Some(200));
    }
    fs::write(&site.config, config).unwrap();
    signal(&mut daemon, Signal::SIGHUP, "reloaded");
    assert_eq!((site.count("subscribers"), site.count("registrations")), (1, 0));
    assert_eq!(site.registers("bob", "pw"), Some(200));
}
