//! CPU per registration and per call, at a rate that lets a server sleep between messages.

use std::time::{Duration, Instant};

use scripted::{Security, Task};

use crate::lab::Lab;
use crate::load::{Load, Sockets};
use crate::server::Server;

const RATE: u32 = 500;
/// How many operations a server gets before it is the next one's turn.
pub(crate) const ROUND: u32 = 1000;
/// Until the last transaction has been cleared up.
pub(crate) const AFTERMATH: Duration = Duration::from_secs(34);

pub(crate) fn run(rounds: u32) {
    let (lab, users) = (Lab::new(), rounds * ROUND);
    let servers = [
        Server::kamailio(&lab, 1, false, 4096),
        Server::kamailio(&lab, 2, true, 4096),
        Server::cscfd(&lab, 3, Security::Digest, users),
        Server::cscfd(&lab, 4, Security::Aka, users),
        Server::cscfd(&lab, 5, Security::Ipsec, users),
        Server::cscfd(&lab, 6, Security::Digest, users).without_batches(&lab),
    ];
    let sockets = Sockets::open();
    let mut loads = servers.each_ref().map(|server| server.load(&sockets));
    let idle = idle_shares(&servers, Duration::from_secs(5));
    let call = |user| Task::Call(user, (user + users / 2) % users);
    for (name, task) in [("registration", &Task::Register as &dyn Fn(_) -> _), ("call", &call)] {
        let costs = measure(&servers, &mut loads, idle, rounds, |_, count| task(count));
        println!("µs per {name}");
        for (server, cost) in servers.iter().zip(costs) {
            println!("  {:<26} {cost:>5.0}  {:.2} of Kamailio", server.name, cost / costs[0]);
        }
        println!("  AKA to three Kamailios: {:.2}", costs[3] / costs[1]);
        println!("  IPsec to AKA in the clear: {:.2}", costs[4] / costs[3]);
    }
    println!("from INVITE to 180");
    for (server, load) in servers.iter().zip(&mut loads) {
        let mut delays = load.offer(RATE, (0..ROUND).map(call)).set_up_delays;
        delays.sort();
        let [median, p99] = [50, 99].map(|share| delays[delays.len() * share / 100]);
        println!("  {:<26} median {median:.1?}, p99 {p99:.1?}", server.name);
    }
}

/// The share of a core that each takes with no traffic.
pub(crate) fn idle_shares<const N: usize>(servers: &[Server; N], time: Duration) -> [f64; N] {
    let before = servers.each_ref().map(Server::cpu);
    std::thread::sleep(time);
    std::array::from_fn(|i| (servers[i].cpu() - before[i]).div_duration_f64(time))
}

/// Microseconds per task, beyond what each server takes when `idle`. They take turns, so that a busy
/// spell of the machine hits them all. `task` is given the server's place and a count.
pub(crate) fn measure<const N: usize>(
    servers: &[Server; N],
    loads: &mut [Load<'_>; N],
    idle: [f64; N],
    rounds: u32,
    task: impl Fn(usize, u32) -> Task,
) -> [f64; N] {
    let (start, before) = (Instant::now(), servers.each_ref().map(Server::cpu));
    for round in 0..rounds {
        for (i, load) in loads.iter_mut().enumerate() {
            let counts = round * ROUND..(round + 1) * ROUND;
            let tally = load.offer(RATE, counts.map(|count| task(i, count)));
            let faults = [tally.failed, tally.repeated, tally.connections];
            assert_eq!(faults, [0; 3], "{}: failed, repeated, and over TCP", servers[i].name);
        }
    }
    std::thread::sleep(AFTERMATH);
    std::array::from_fn(|i| {
        let used = (servers[i].cpu() - before[i]).saturating_sub(start.elapsed().mul_f64(idle[i]));
        1e6 * used.as_secs_f64() / f64::from(rounds * ROUND)
    })
}
