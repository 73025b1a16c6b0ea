//! The trials of `docs/reliability.md`. Each prints its figures, and fails if they miss its goal.

mod cluster;
mod floods;
mod kills;
#[path = "../interop/lab.rs"]
#[expect(dead_code, reason = "the interop suite uses the rest")]
mod lab;
mod overload;
#[path = "../interop/redis/servers.rs"]
#[expect(dead_code, reason = "the interop suite uses the rest")]
mod servers;
mod soak;

use std::process::ExitCode;

use self::lab::{DOMAIN, Lab, Process};

const NODE: &str = "127.0.0.1:5060";

fn main() -> ExitCode {
    let words: Vec<_> = std::env::args().skip(1).collect();
    let number = |usual| words.get(1).and_then(|word| word.parse().ok()).unwrap_or(usual);
    match words.first().map(String::as_str) {
        Some("kills") => kills::run(number(100)),
        Some("cluster") => cluster::run(),
        Some("overload") => overload::run(number(20)),
        Some("soak") => soak::run(number(30)),
        Some("floods") => floods::run(),
        _ => {
            eprintln!(
                "name a trial: kills [COUNT], cluster, overload [PERCENT OF A CORE], soak [MINUTES] or floods"
            );
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}

/// Writes the configuration of a whole node with its store on disk, and returns its path.
fn configuration(lab: &Lab, users: u32) -> String {
    lab.write("users.csv", scripted::Crowd::subscribers(users));
    let text = format!(
        "domain = '{DOMAIN}'\nroles = ['p-cscf', 'i-cscf', 's-cscf', 'e-cscf']\ndata_dir = 'data'\n\
         hss.subscribers = 'users.csv'\ncharging.records = 'calls.jsonl'\ne-cscf.psap = [{{ uri = 'sip:127.0.0.30' }}]\n\
         [p-cscf]\naka_without_ipsec = true\nrate_limit_exempt = ['127.0.0.2']"
    );
    lab.write("node.toml", text)
}

/// A figure of a process's status in MiB, such as `VmRSS`.
fn memory(process: &Process, figure: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    let line = status.lines().find(|line| line.starts_with(figure)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() / 1024
}
