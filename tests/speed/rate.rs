//! The highest call rate on one core, and the delay at half of it.

use std::time::{Duration, Instant};

use scripted::{Security, Tally, Task};

use crate::lab::Lab;
use crate::load::Sockets;
use crate::server::Server;

const USERS: u32 = 10_000;
const FIRST_RATE: u32 = 2000;
const TRIES: usize = 2;
/// The delay is the median of so many.
const ROUNDS: usize = 15;

pub(crate) fn run(seconds: u32) {
    let (lab, mut net) = (Lab::new(), 0);
    let sockets = Sockets::open();
    lab.output("taskset", &["--pid", "--cpu-list", "1", &std::process::id().to_string()]);
    // Each step has a new server, so that none pays for the step before it.
    let mut step = |is_ours: bool, rate: u32| {
        net += 1;
        let server = match is_ours {
            true => Server::cscfd(&lab, net, Security::Digest, USERS),
            false => Server::kamailio(&lab, net, false),
        };
        server.pin(&lab, "0");
        let mut load = server.load(&sockets);
        load.fill(10_000, (0..USERS).map(Task::Register));
        let calls = (0..rate * seconds).map(|count| Task::Call(count % USERS, (count + 7) % USERS));
        let (start, before) = (Instant::now(), server.cpu());
        let mut tally = load.offer(rate, calls);
        let share = 100.0 * (server.cpu() - before).div_duration_f64(start.elapsed());
        let (delay, Tally { failed, repeated, .. }) = (p99(&mut tally.set_up_delays, rate), tally);
        println!(
            "  {}, {rate}/s: {failed} failed, {repeated} repeated, p99 {delay:.2?}, {share:.0}% of its core",
            server.name
        );
        // The next step is not to pay for writing these files.
        drop(server);
        lab.output("sync", &[]);
        // A queue that only grows would make calls fail in a longer step.
        (1000 * failed < rate * seconds && delay < Duration::from_millis(500)).then_some(delay)
    };
    // The two take turns, since the machine's speed varies. A stall of it costs only one try.
    let (mut highest, mut are_in, mut rate) = ([0; 2], [true; 2], FIRST_RATE);
    while are_in.contains(&true) {
        for (server, is_ours) in [(0, false), (1, true)] {
            are_in[server] = are_in[server] && (0..TRIES).any(|_| step(is_ours, rate).is_some());
            if are_in[server] {
                highest[server] = rate;
            }
        }
        rate += rate / 8;
    }
    let [theirs, ours] = highest;
    assert!(theirs > 0 && ours > 0, "this machine is too slow for {FIRST_RATE} calls a second");
    println!("calls a second: {ours}, {:.2} times Kamailio's", f64::from(ours) / f64::from(theirs));
    let mut cases = vec![
        ("Kamailio at half its rate", false, theirs / 2, Vec::new()),
        ("cscfd at the same", true, theirs / 2, Vec::new()),
    ];
    cases.extend((ours != theirs).then_some(("cscfd at half its own", true, ours / 2, Vec::new())));
    for _ in 0..ROUNDS {
        cases.iter_mut().for_each(|(_, is_ours, rate, delays)| delays.push(step(*is_ours, *rate)));
    }
    for (name, _, _, mut delays) in cases {
        delays.sort_by_key(|delay| (delay.is_none(), *delay));
        let [best, median, worst] = [0, ROUNDS / 2, ROUNDS - 1]
            .map(|place| delays[place].map_or("failed".into(), |own| format!("{own:.2?}")));
        println!("p99 from INVITE to 180, {name}: {median}, between {best} and {worst}");
    }
}

/// Without the first second's calls: until phones answer and hang up, the load is lighter.
fn p99(delays: &mut [Duration], rate: u32) -> Duration {
    let first = (rate as usize).min(delays.len() / 2);
    let delays = &mut delays[first..];
    delays.sort();
    delays[delays.len() * 99 / 100]
}
