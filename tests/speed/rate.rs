//! The highest call rate on one core, and both servers' delays at half of each one's.

use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};
use scripted::{Security, Tally, Task};

use crate::lab::Lab;
use crate::load::Sockets;
use crate::server::Server;

const USERS: u32 = 10_000;
/// The search is between these rates, and each of its steps halves what is left, in proportion.
const RANGE: [u32; 2] = [3000, 30_000];
const STEPS: usize = 6;
const TRIES: usize = 2;
/// The delay is the median of so many further steps.
const ROUNDS: usize = 5;
/// cscfd takes so large a buffer for its socket whatever the system's limit, and Kamailio only within that.
const BUFFER: u64 = 4 << 20;

#[derive(Clone, Copy, Debug)]
enum Contender {
    Kamailio,
    Cscfd,
}

struct Course {
    lab: Lab,
    sockets: Sockets,
    /// That of the last server.
    net: u8,
}

/// A step lasts `seconds`. In a short one a server can queue what it cannot serve, and in one of under 32
/// no transaction of cscfd's would end.
pub(crate) fn run(seconds: u32) {
    let limit = std::fs::read_to_string("/proc/sys/net/core/rmem_max").unwrap();
    assert!(limit.trim().parse::<u64>().unwrap() >= BUFFER, "set net.core.rmem_max to {BUFFER}");
    let mut course = Course { lab: Lab::new(), sockets: Sockets::open(), net: 0 };
    course.lab.output("taskset", &["--pid", "--cpu-list", "1", &std::process::id().to_string()]);
    // The two take turns, since the machine's speed varies. A stall of it costs only one try.
    let mut ranges = [(Contender::Kamailio, RANGE), (Contender::Cscfd, RANGE)];
    for _ in 0..STEPS {
        for (server, [passed, failed]) in &mut ranges {
            let rate = (*passed * *failed).isqrt();
            let passes = (0..TRIES).any(|_| course.step(*server, rate, seconds).is_some());
            *(if passes { passed } else { failed }) = rate;
        }
    }
    let [theirs, ours] = ranges.map(|(_, [passed, _])| passed);
    assert!(
        theirs.min(ours) > RANGE[0],
        "this machine is too slow for {} calls a second",
        RANGE[0]
    );
    assert!(ranges.iter().all(|(_, [_, failed])| *failed < RANGE[1]), "this machine is too fast");
    let ratio = f64::from(ours) / f64::from(theirs);
    println!("calls a second: {ours}, {ratio:.2} times Kamailio's {theirs}");

    course.compare_delays(theirs / 2, seconds);
    if ours != theirs {
        course.compare_delays(ours / 2, seconds);
    }
}

impl Course {
    fn compare_delays(&mut self, rate: u32, seconds: u32) {
        let mut cases = [Contender::Kamailio, Contender::Cscfd].map(|server| (server, Vec::new()));
        for _ in 0..ROUNDS {
            for (server, delays) in &mut cases {
                delays.push(self.step(*server, rate, seconds));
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

    /// The p99 of the delay, unless 0.1% of the calls fail. Each step has a new server, so that none
    /// pays for the step before it.
    fn step(&mut self, contender: Contender, rate: u32, seconds: u32) -> Option<Duration> {
        self.net += 1;
        let server = match contender {
            Contender::Cscfd => Server::cscfd(&self.lab, self.net, Security::Digest, USERS),
            Contender::Kamailio => Server::kamailio(&self.lab, self.net, false),
        };
        server.pin(&self.lab, "0");
        let mut load = server.load(&self.sockets);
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
        let mut tally = load.offer(rate, calls.chain(note_end));
        let (length, after) = end.unwrap();
        let [share, own] = [0, 1].map(|i| 100.0 * (after[i] - before[i]).div_duration_f64(length));
        let (delay, Tally { failed, repeated, .. }) = (p99(&mut tally.set_up_delays, rate), tally);
        println!(
            "  {}, {rate}/s: {failed} failed, {repeated} repeated, p99 {delay:.2?}, {share:.0}% of its core, and the phones {own:.0}% of theirs",
            server.name
        );
        let (has_passed, has_ended_on_time) =
            (1000 * failed < rate * seconds, length < Duration::from_millis(1010) * seconds);
        // A server that is behind makes them repeat themselves.
        let is_servers_limit = !has_passed && share > 95.0;
        assert!(
            is_servers_limit || has_ended_on_time && own < 95.0,
            "the phones cannot offer {rate} calls a second"
        );
        // The next step is not to pay for writing these files.
        drop(server);
        self.lab.output("sync", &[]);
        has_passed.then_some(delay)
    }
}

/// Without the first second's calls: until phones answer and hang up, the load is lighter.
fn p99(delays: &mut [Duration], rate: u32) -> Duration {
    let first = (rate as usize).min(delays.len() / 2);
    let delays = &mut delays[first..];
    delays.sort();
    delays[delays.len() * 99 / 100]
}
