//! SIPp as the phones: one process for all callers, and one for all callees.

use std::collections::HashMap;
use std::fs::{self, File};
use std::net::SocketAddrV4;
use std::process::Command;
use std::time::Duration;

use pcap_file::pcap::PcapReader;
use scripted::{Security, Sip, Swarm, Tally};

use crate::lab::{Lab, eventually, source};

pub(crate) const CALLERS: &str = "127.0.0.20";
pub(crate) const CALLEES: &str = "127.0.0.21";
/// Those of Ethernet, IPv4 and UDP.
const HEADERS: usize = 42;

pub(crate) struct Sipp<'a> {
    lab: &'a Lab,
    server: String,
}

impl<'a> Sipp<'a> {
    /// Registers half of the `users` as callers, and the others as their callees.
    pub(crate) fn register(lab: &'a Lab, server: SocketAddrV4, users: u32) -> Self {
        let own = Self { lab, server: server.to_string() };
        let rows = Swarm::subscribers(Security::Digest, users);
        let names = Vec::from_iter(rows.lines().skip(1).filter_map(|row| row.split(',').next()));
        let (callers, callees) = names.split_at(names.len() / 2);
        for (address, names, peers) in [(CALLEES, callees, callers), (CALLERS, callers, callees)] {
            let row = |(name, peer)| {
                format!("{name};[authentication username={name} password={name}];{peer}\n")
            };
            let rows = String::from_iter(names.iter().zip(peers).map(row));
            lab.write("users.csv", format!("SEQUENTIAL\n{rows}"));
            let output = own.client("register", address, 2500, users / 2).output().unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
        }
        own
    }

    /// Starts `rate` calls a second. With its tally comes whether SIPp has kept that pace.
    pub(crate) fn call(&self, rate: u32, seconds: u32) -> (Tally, bool) {
        let _callees = self.lab.start("sipp", &words(&options("answer", CALLEES)));
        let are_callees_there = || self.lab.output("ss", &["-lnu"]).contains(CALLEES);
        assert!(eventually(are_callees_there));
        let mut callers = self.client("call", CALLERS, rate, rate * seconds);
        let output = callers.args(words("-trace_stat -stf counts.csv -fd 1")).output().unwrap();
        // 1 says that calls have failed.
        assert!(matches!(output.status.code(), Some(0 | 1)), "{output:?}");
        assert!(are_callees_there(), "the callees' SIPp has ended");

        // It has a row for each second, or fewer if SIPp is late.
        let text = fs::read_to_string(self.lab.path("counts.csv")).unwrap();
        fs::remove_file(self.lab.path("counts.csv")).unwrap();
        let rows = Vec::from_iter(text.lines().map(|row| Vec::from_iter(row.split(';'))));
        let cell = |second: usize, name| {
            let column = rows[0].iter().position(|own| *own == name).unwrap();
            rows[(1 + second).min(rows.len() - 1)][column]
        };
        let [done, repeated] = ["SuccessfulCall(C)", "Retransmissions(C)"]
            .map(|name| cell(rows.len(), name).parse().unwrap());
        let pace: f64 = cell(seconds as usize - 1, "CallRate(C)").parse().unwrap();
        let has_kept_pace = pace >= 0.99 * f64::from(rate);
        (Tally { done, failed: rate * seconds - done, repeated, ..Tally::default() }, has_kept_pace)
    }

    /// The same with the delays, which are read from a capture: SIPp's own clock has steps of 4 ms.
    pub(crate) fn time_calls(&self, rate: u32, seconds: u32) -> (Tally, bool) {
        let [invite, ringing] = [b"INVI", b"180 "].map(|own| u32::from_be_bytes(*own));
        let filter = format!(
            "(src {CALLERS} and udp[8:4] = {invite}) or (dst {CALLERS} and udp[16:4] = {ringing})"
        );
        // On a disk, the capture would disturb what it measures.
        let file = tempfile::NamedTempFile::new_in("/dev/shm").unwrap();
        let options = format!("-q -i lo -P -B 64 -w {} -f", file.path().display());
        let mut dumpcap = self.lab.start("dumpcap", &[words(&options), vec![&filter]].concat());
        dumpcap.wait_for("File:");
        let (tally, has_kept_pace) = self.call(rate, seconds);
        dumpcap.stops();
        let set_up_delays = delays(file.reopen().unwrap());
        // A proxy drops a 180 that the 200 has overtaken, and dumpcap can lose packets.
        println!("  the capture has the 180 for {} of {} calls", set_up_delays.len(), tally.done);
        assert!(2 * set_up_delays.len() >= tally.done as usize, "{}", dumpcap.log());
        (Tally { set_up_delays, ..tally }, has_kept_pace)
    }

    fn client(&self, scenario: &str, address: &str, rate: u32, count: u32) -> Command {
        let line = format!(
            "{0} {1} -inf users.csv -key domain {2} -auth_uri {2} -r {rate} -m {count} -l {count} -timeout {3}",
            options(scenario, address),
            self.server,
            Swarm::DOMAIN,
            count / rate + 10,
        );
        self.lab.command("sipp", &words(&line))
    }
}

fn options(scenario: &str, address: &str) -> String {
    let file = source(&format!("tests/speed/sipp/{scenario}.xml"));
    format!(
        "-sf {file} -i {address} -mi {address} -p 5060 -nostdin -buff_size 4194304 -recv_timeout 8000"
    )
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

/// From the first copy of each INVITE until its 180.
fn delays(capture: File) -> Vec<Duration> {
    let mut packets = PcapReader::new(capture).unwrap();
    let (mut starts, mut delays) = (HashMap::new(), Vec::new());
    while let Some(packet) = packets.next_packet().transpose().unwrap() {
        let message = Sip::parse(&packet.data[HEADERS..]);
        let call = message.get("Call-ID").to_owned();
        match message.status() {
            None => _ = starts.entry(call).or_insert(packet.timestamp),
            Some(_) => delays.extend(starts.remove(&call).map(|start| packet.timestamp - start)),
        }
    }
    delays
}
