//! SIPp as both phones, with digest and with AKA.

use crate::capture::Capture;
use crate::lab::{DOMAIN, Lab, Process, eventually, source};

/// A lab subscriber: its user, what SIPp needs to authenticate it, and its number.
pub(crate) struct User(&'static str, &'static str, &'static str);

pub(crate) const ALICE: User = User("alice", "password=alice", "+15550101");
pub(crate) const BOB: User = User("bob", "password=bob", "+15550102");
pub(crate) const SIM_1: User = User(
    "001010000000001",
    "aka_K=lab-sim-key-0001 aka_OP=lab-operator-key aka_AMF=0x8000",
    "+15550103",
);
pub(crate) const SIM_2: User = User(
    "001010000000002",
    "aka_K=lab-sim-key-0002 aka_OP=lab-operator-key aka_AMF=0x8000",
    "+15550104",
);

/// Where a phone is, and how it reaches the P-CSCF.
#[derive(Clone, Copy)]
pub(crate) struct Access<'a> {
    pub(crate) lab: &'a Lab,
    pub(crate) proxy: &'a str,
    pub(crate) transport: &'a str,
    pub(crate) ip: &'a str,
}

impl Access<'_> {
    /// Runs a scenario once as `user`. `peer` is the number of the other party.
    pub(crate) fn run(
        self,
        scenario: &str,
        User(name, secret, number): &User,
        peer: &str,
    ) -> Process {
        let port = format!("6{}", &number[6..]);
        let line = format!(
            "SEQUENTIAL\n{name};[authentication username={name}@{DOMAIN} {secret}];{number};{peer}\n"
        );
        let users = self.lab.write(&format!("{name}.csv"), line);
        let scenario = source(&format!("tests/interop/sipp/{scenario}.xml"));
        let arguments = [
            self.proxy,
            "-sf",
            &scenario,
            "-inf",
            &users,
            "-t",
            self.transport,
            "-i",
            self.ip,
            "-p",
            &port,
            "-m",
            "1",
            "-key",
            "domain",
            DOMAIN,
            "-auth_uri",
            DOMAIN,
            "-nostdin",
            "-timeout",
            "30",
            "-timeout_error",
        ];
        self.lab.start("sipp", &arguments)
    }

    pub(crate) fn call(self, caller: &User, callee: &User) {
        self.play(["call", "answer"], caller, callee);
    }

    /// Registers both, and runs the caller's and the callee's scenario.
    pub(crate) fn play(self, [calling, called]: [&str; 2], caller: &User, callee: &User) {
        for user in [caller, callee] {
            self.run("register", user, "").succeeds();
        }
        let mut answering = self.run(called, callee, caller.2);
        let port = format!(":6{} ", &callee.2[6..]);
        assert!(eventually(|| self.lab.output("ss", &["-lntu"]).contains(&port)));
        self.run(calling, caller, callee.2).succeeds();
        answering.succeeds();
    }
}

fn both_kinds_of_user_call(transport: &str, protocol: &str) {
    let lab = Lab::new();
    let capture = Capture::start(&lab);
    let mut core = lab.cscfd(None);
    let access = Access { lab: &lab, proxy: "127.0.0.1:5060", transport, ip: "127.0.0.2" };
    access.call(&ALICE, &BOB);
    access.call(&SIM_1, &SIM_2);
    core.stops();

    let capture = capture.finish();
    assert_eq!(capture.field(&format!("sip && !{protocol}"), "frame.number"), [""; 0]);
    let challenges = capture.field("sip.Status-Code == 401", "sip.WWW-Authenticate");
    assert!(challenges.iter().any(|line| line.contains("AKAv1-MD5")));
    assert!(challenges.iter().all(|line| !line.contains(" ik=") && !line.contains(" ck=")));
}

#[test]
fn digest_and_aka_over_udp() {
    both_kinds_of_user_call("u1", "udp");
}

#[test]
fn digest_and_aka_over_tcp() {
    both_kinds_of_user_call("t1", "tcp");
}

#[test]
fn a_user_registers_subscribes_refreshes_and_de_registers() {
    let lab = Lab::new();
    let capture = Capture::start(&lab);
    let _core = lab.cscfd(None);
    for user in [&ALICE, &SIM_1] {
        Access { lab: &lab, proxy: "127.0.0.1:5060", transport: "u1", ip: "127.0.0.2" }
            .run("life", user, "")
            .succeeds();
    }
    assert_eq!(
        capture.finish().field("sip.Method == \"NOTIFY\" && reginfo", "reginfo.version").len(),
        8
    );
}

#[test]
fn a_call_over_ipv6() {
    let lab = Lab::new();
    let subscribers = source("config/lab-subscribers.csv");
    let _core = lab.node(&format!(
        "domain = '{DOMAIN}'\nroles = ['p-cscf', 'i-cscf', 's-cscf']\nhss.subscribers = '{subscribers}'\np-cscf.listen = ['[::1]:5060']"
    ));
    for transport in ["u1", "t1"] {
        Access { lab: &lab, proxy: "[::1]:5060", transport, ip: "::1" }.call(&ALICE, &BOB);
    }
}

#[test]
fn a_call_through_the_three_example_nodes_and_another_after_they_are_killed() {
    let lab = Lab::new();
    lab.output("cp", &["-r", &source("config"), "."]);
    let capture = Capture::start(&lab);
    let start =
        || ["p", "i", "s"].map(|role| lab.cscfd(Some(&format!("config/split/{role}-cscf.toml"))));
    let access = Access { lab: &lab, proxy: "127.0.1.11:5060", transport: "u1", ip: "127.0.0.2" };
    let nodes = start();
    access.call(&ALICE, &BOB);

    drop(nodes);
    let _nodes = start();
    let mut answering = access.run("answer", &BOB, ALICE.2);
    access.run("call", &ALICE, BOB.2).succeeds();
    answering.succeeds();
    assert!(
        !capture
            .finish()
            .field("sip.Method == \"INVITE\" && ip.dst == 127.0.1.12", "frame.number")
            .is_empty()
    );
}
