//! What tshark makes of the traffic of a test.

use std::net::UdpSocket;

use crate::lab::{Lab, Process, eventually};

pub(crate) struct Capture<'a> {
    lab: &'a Lab,
    dumpcap: Process,
    /// Preferences for tshark, such as keys.
    pub(crate) preferences: Vec<String>,
}

impl<'a> Capture<'a> {
    pub(crate) fn start(lab: &'a Lab) -> Self {
        Self::of(lab, &[])
    }

    /// Captures on `devices` besides loopback.
    pub(crate) fn of(lab: &'a Lab, devices: &[&str]) -> Self {
        let devices = devices.iter().flat_map(|device| ["-i", device]);
        let arguments: Vec<_> =
            ["-q", "-w", "all.pcapng", "-i", "lo"].into_iter().chain(devices).collect();
        let capture =
            Self { lab, dumpcap: lab.start("dumpcap", &arguments), preferences: Vec::new() };
        capture.catch_up("start");
        capture
    }

    /// Ends the capture, and checks that tshark finds no fault in it.
    pub(crate) fn finish(mut self) -> Self {
        self.catch_up("finish");
        self.dumpcap.stops();
        let faults = "_ws.malformed || _ws.expert.severity >= error || sip && _ws.expert.group == \"Malformed\"";
        assert_eq!(self.field(&format!("!icmp && ({faults})"), "_ws.expert.message"), [""; 0]);
        self
    }

    /// The value of `field` in each packet that matches `filter`.
    pub(crate) fn field(&self, filter: &str, field: &str) -> Vec<String> {
        let preferences = self.preferences.iter().flat_map(|preference| ["-o", preference]);
        let arguments = ["-n", "-r", "all.pcapng", "-Y", filter, "-T", "fields", "-e", field];
        let output = self
            .lab
            .output("tshark", &arguments.into_iter().chain(preferences).collect::<Vec<_>>());
        output.lines().map(str::to_owned).collect()
    }

    /// Waits until what is sent now has reached the file.
    fn catch_up(&self, word: &str) {
        let (socket, mark) =
            (UdpSocket::bind("127.0.0.1:9").unwrap(), format!("the capture's {word}"));
        assert!(eventually(|| {
            socket.send_to(mark.as_bytes(), "127.0.0.1:9").unwrap();
            String::from_utf8_lossy(&std::fs::read(self.lab.path("all.pcapng")).unwrap_or_default())
                .contains(&mark)
        }));
    }
}
