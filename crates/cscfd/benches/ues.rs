//! One `cscfd ue load` holds 10,000 UEs that are registered over IPsec at one core. Both run in a
//! network namespace of their own, which needs root.

use std::error::Error;
use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};

use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use scripted::Api;
use serde_json::Value;

const UES: usize = 10_000;
const RATE: usize = 500;
const CONFIGURATION: &str = "\
domain = 'ims.mnc001.mcc001.3gppnetwork.org'
roles = ['p-cscf', 'i-cscf', 's-cscf']
hss.subscribers = 'sims.csv'
admin = { listen = '127.0.0.1:8080', token = 'token' }
p-cscf = { listen = ['127.0.0.11'], rate_limit_exempt = ['127.0.0.0/8'], ipsec = {} }
";

type Outcome<T> = Result<T, Box<dyn Error>>;

/// A process that is killed when it is dropped.
struct Running(Child);

fn main() -> Outcome<()> {
    // `cargo test --all-targets` runs it too, without this flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    unshare(CloneFlags::CLONE_NEWNET).map_err(|cause| format!("it needs root: {cause}"))?;
    Command::new("ip").args(["link", "set", "lo", "up"]).status()?;
    let folder = tempfile::tempdir()?;
    std::env::set_current_dir(&folder)?;
    let row = |number| {
        format!(
            "00101{number:010},{:032x},{:032x}\n",
            rand::random::<u128>(),
            rand::random::<u128>()
        )
    };
    fs::write("sims.csv", format!("imsi,k,opc\n{}", (0..UES).map(row).collect::<String>()))?;
    fs::write("core.toml", CONFIGURATION)?;

    let core = Running::until("run --config core.toml", "ready")?;
    let line = format!(
        "ue load --subscribers sims.csv --proxy 127.0.0.11 --rate {RATE} --hold 3600 --json"
    );
    let mut load = Running::until(&line, "holding")?;
    // By now the last subscriptions stand, and the transactions of the first half have ended.
    std::thread::sleep(std::time::Duration::from_secs(22));

    let api = Api { address: "127.0.0.1:8080".into(), token: "token".into() };
    let listed = api.call("GET", &format!("/api/v1/registrations?limit={UES}"), "").json;
    let protected = listed
        .as_array()
        .into_iter()
        .flatten()
        .filter(|one| one["security"] == "ipsec-3gpp")
        .count();
    println!("the core lists {protected} of {UES} UEs as registered over IPsec");
    let (ours, theirs) = (load.usage()?, core.usage()?);
    for ((name, unit), (ours, theirs)) in [("memory", "KiB"), ("CPU", "µs"), ("descriptors", "")]
        .into_iter()
        .zip(ours.into_iter().zip(theirs))
    {
        let [each, ratio] = [ours / UES as f64, ours / theirs];
        println!("{name} of the load for each UE: {each:.1} {unit}, {ratio:.2} times the core's");
    }

    kill(Pid::from_raw(load.0.id().try_into()?), Signal::SIGTERM)?;
    let mut report = String::new();
    load.0.stdout.take().ok_or("no output")?.read_to_string(&mut report)?;
    let report: Value = serde_json::from_str(&report)?;
    for name in ["registration", "still_registered", "deregistration", "warnings"] {
        println!("{name}: {}", report[name]);
    }
    if protected == UES && report["ok"] == true {
        Ok(())
    } else {
        Err("not every UE was held".into())
    }
}

impl Running {
    /// Starts cscfd with the words of `line`, and waits until it logs `sign`.
    fn until(line: &str, sign: &str) -> Outcome<Self> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cscfd"));
        let mut running = Self(
            command.args(line.split(' ')).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?,
        );
        let mut log =
            BufReader::new(running.0.stderr.take().ok_or("no log")?).lines().map_while(Result::ok);
        log.by_ref()
            .inspect(|line| eprintln!("{line}"))
            .find(|line| line.contains(sign))
            .ok_or("it has ended early")?;
        std::thread::spawn(|| log.count());
        Ok(running)
    }

    /// Its resident memory in KiB, its CPU time in µs, and its descriptors.
    fn usage(&self) -> Outcome<[f64; 3]> {
        const MICROSECONDS_OF_TICK: f64 = 10_000.0;
        let read = |name| fs::read_to_string(format!("/proc/{}/{name}", self.0.id()));
        let (status, stat) = (read("status")?, read("stat")?);
        let memory =
            status.split_once("VmRSS:").and_then(|(_, rest)| rest.split_whitespace().next());
        let ticks: Result<f64, _> = stat.split(' ').skip(13).take(2).map(str::parse::<f64>).sum();
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.0.id()))?.count();
        Ok([memory.ok_or("no VmRSS")?.parse()?, ticks? * MICROSECONDS_OF_TICK, descriptors as f64])
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
