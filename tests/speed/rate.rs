//! The highest call rate on one core, and both servers' delays at half of each one's.

use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};
use scripted::{Security, Tally, Task};

use crate::lab::Lab;
use crate::load::Sockets;
use crate::server::Server;
use crate::sipp::Sipp;

const USERS: u32 = 10_000;
/// Each step of the search halves what is left of its range, in proportion.
const STEPS: usize = 6;
const TRIES: usize = 2;
/// The delay is the median of so many further steps.
const ROUNDS: usize = 5;
/// cscfd takes so large a buffer for its socket whatever the system's limit, and Kamailio only within that.
const BUFFER: u64 = 4 << 20;

#[derive(Clone, Copy)]
pub(crate) enum Phones {
    /// They spread their messages evenly, and outrun either server. Kamailio has all the memory that it can use.
    Scripted,
    /// It sends in bursts, and can be the one who fails. Kamailio has 512 MiB.
    Sipp,
}

#[derive(Clone, Copy, Debug)]
enum Contender {
    Kamailio,
    Cscfd,
}

struct Course {
    lab: Lab,
    sockets: Sockets,
    phones: Phones,
    seconds: u32,
    /// That of the last server.
    net: u8,
}

/// A step lasts `seconds`. In a short one a server can queue what it cannot serve, and in one of under 32
/// no transaction of cscfd's would end.
pub(crate) fn run(phones: Phones, seconds: u32) {
    let limit = std::fs::read_to_string("/proc/sys/net/core/rmem_max").unwrap();
    assert!(limit.trim().parse::<u64>().unwrap() >= BUFFER, "set net.core.rmem_max to {BUFFER}");
    let mut course = Course { lab: Lab::new(), sockets: Sockets::open(), phones, seconds, net: 0 };
    course.lab.output("taskset", &["--pid", "--cpu-list", "1", &std::process::id().to_string()]);
    let range @ [lowest, highest]: [u32; 2] = match phones {
        Phones::Scripted => [3000, 30_000],
        Phones::Sipp => [1500, 15_000],
    };
    // The two take turns, since the machine's speed varies. A stall of it costs only one try.
    let mut ranges = [(Contender::Kamailio, range), (Contender::Cscfd, range)];
    for _ in 0..STEPS {
        for (server, [passed, failed]) in &mut ranges {
            let rate = (*passed * *failed).isqrt();
            let passes = (0..TRIES).any(|_| course.step(*server, rate, false).is_some());
            *(if passes { passed } else { failed }) = rate;
        }
    }
    let [theirs, ours] = ranges.map(|(_, [passed, _])| passed);
    assert!(theirs.min(ours) > lowest, "this machine is too slow for {lowest} calls a second");
    assert!(ranges.iter().all(|(_, [_, failed])| *failed < highest), "this machine is too fast");
    let ratio = f64::from(ours) / f64::from(theirs);
    println!("calls a second: {ours}, {ratio:.2} times Kamailio's {theirs}");
    if let Phones::Sipp = phones {
        println!("SIPp's own core can set either limit, and Kamailio's 512 MiB can set its limit");
    }

    course.compare_delays(theirs / 2);
    if ours != theirs {
        course.compare_delays(ours / 2);
    }
}

impl Course {
    fn compare_delays(&mut self, rate: u32) {
        let mut cases = [Contender::Kamailio, Contender::Cscfd].map(|server| (server, Vec::new()));
        for _ in 0..ROUNDS {
            for (server, delays) in &mut cases {
                delays.push(self.step(*server, rate, true).map(|own| p99(own, rate)));
            }
        }
        for (server, mut delays) in cases {
            delays.sort_by_key(|delay| (delay.is_none(), *delay));
            let [best, median, worst] = [0, ROUNDS / 2, ROUNDS - 1]
                .map(|place| delays[place].map_or("failed".into(), |own| format!("{own:.2?}")));
            println!(
                "p99 from INVITE to 180, {server:?} at {rate}/s: {median}, between {best} and {worst}"
            );
        }
    }

    /// The delays of its calls, unless 0.1% of them fail. SIPp's are taken only if the step `is_timed`.
    /// Each step has a new server, so that none pays for the step before it.
    fn step(&mut self, contender: Contender, rate: u32, is_timed: bool) -> Option<Vec<Duration>> {
        self.net += 1;
        let (lab, net) = (&self.lab, self.net);
        let server = match (contender, self.phones) {
            (Contender::Cscfd, _) => Server::cscfd(lab, net, Security::Digest, USERS),
            (Contender::Kamailio, Phones::Scripted) => Server::kamailio(lab, net, false, 4096),
            (Contender::Kamailio, Phones::Sipp) => Server::kamailio(lab, net, false, 512),
        };
        server.pin(lab, "0");
        let delays = match self.phones {
            Phones::Scripted => self.script(&server, rate),
            Phones::Sipp => self.run_sipp(&server, rate, is_timed),
        };
        // The next step is not to pay for writing these files.
        drop(server);
        lab.output("sync", &[]);
        delays
    }

    fn script(&self, server: &Server, rate: u32) -> Option<Vec<Duration>> {
        let (mut load, seconds) = (server.load(&self.sockets), self.seconds);
        load.fill(10_000, (0..USERS).map(Task::Register));
        let calls = (0..rate * seconds).map(|count| Task::Call(count % USERS, (count + 7) % USERS));
        let used =
            || [server.cpu(), clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID).unwrap().into()];
        let (start, before, mut end) = (Instant::now(), used(), None);
        // After the last call has begun, both only wait for those that fail.
        let note_end = std::iter::from_fn(|| {
            end.get_or_insert_with(|| (start.elapsed(), used()));
            None
        });
        let tally = load.offer(rate, calls.chain(note_end));
        let (length, after) = end.unwrap();
        let [share, own] = [0, 1].map(|i| 100.0 * (after[i] - before[i]).div_duration_f64(length));
        let remark = format!("{share:.0}% of its core, and the phones {own:.0}% of theirs");
        let delays = judge(server, rate, tally, &remark);
        // A server that is behind makes them repeat themselves.
        let is_servers_limit = delays.is_none() && share > 95.0;
        assert!(
            is_servers_limit || length < Duration::from_millis(1010) * seconds && own < 95.0,
            "the phones cannot offer {rate} calls a second"
        );
        delays
    }

    fn run_sipp(&self, server: &Server, rate: u32, is_timed: bool) -> Option<Vec<Duration>> {
        let (sipp, before) = (Sipp::register(&self.lab, server.address, USERS), server.cpu());
        let offer = if is_timed { Sipp::time_calls } else { Sipp::call };
        let (tally, has_kept_pace) = offer(&sipp, rate, self.seconds);
        let share = 100.0 * (server.cpu() - before).as_secs_f64() / f64::from(self.seconds);
        let lag = if has_kept_pace { "" } else { ", and SIPp has fallen behind" };
        let remark = format!("{share:.0}% of its core, {:.0} MiB{lag}", server.memory() / 1024.0);
        judge(server, rate, tally, &remark).filter(|_| has_kept_pace)
    }
}

/// Tells of a step, and gives its delays unless 0.1% of its calls have failed.
fn judge(server: &Server, rate: u32, tally: Tally, remark: &str) -> Option<Vec<Duration>> {
    let Tally { done, failed, repeated, set_up_delays, .. } = tally;
    println!("  {}, {rate}/s: {failed} failed, {repeated} repeated, {remark}", server.name);
    (1000 * failed < done + failed).then_some(set_up_delays)
}

/// Without the first second's calls: until phones answer and hang up, the load is lighter.
fn p99(mut delays: Vec<Duration>, rate: u32) -> Duration {
    delays.drain(..(rate as usize).min(delays.len() / 2));
    delays.sort();
    delays[delays.len() * 99 / 100]
}
