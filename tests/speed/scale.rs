//! A node with a million registered: its memory, its CPU beside a small one's, and its restart.

use std::time::{Duration, Instant};

use scripted::{Security, Task};

use crate::cpu::{AFTERMATH, ROUND, idle_shares, measure};
use crate::lab::Lab;
use crate::load::Sockets;
use crate::server::Server;

const FEW: u32 = 10_000;
const ROUNDS: u32 = 5;
/// At 10,000 a second over IPsec some registrations can fail, perhaps for lack of room for transactions.
const FILL_RATE: u32 = 8000;

pub(crate) fn run(security: Security, many: u32) {
    let (lab, sizes) = (Lab::new(), [FEW, many]);
    let mut servers = [0, 1].map(|i| Server::cscfd(&lab, i as u8 + 1, security, sizes[i]));
    let show_memory = |[few, large]: &[Server; 2], when| {
        let (all, each) = (large.memory() / 1024.0, large.memory() / f64::from(many));
        println!(
            "{when}: {all:.0} MiB, {each:.2} KiB each; {:.0} MiB with {FEW}",
            few.memory() / 1024.0
        );
    };
    show_memory(&servers, "provisioned");

    let sockets = Sockets::open();
    let mut loads = servers.each_ref().map(|server| server.load(&sockets));
    let start = Instant::now();
    for (load, users) in loads.iter_mut().zip(sizes) {
        load.fill(FILL_RATE, (0..users).map(Task::Register));
        if security == Security::Ipsec {
            load.fill(FILL_RATE, (0..users).map(Task::Subscribe));
        }
    }
    println!("filled in {:.0?}", start.elapsed());
    std::thread::sleep(AFTERMATH);
    let idle = idle_shares(&servers, Duration::from_secs(10));
    show_memory(&servers, "registered");
    println!("idle: {:.3}% of a core", 100.0 * idle[1]);

    // Users from all over the table, none of them twice.
    let user =
        |i: usize, count: u32| count * 7919 % (ROUNDS * ROUND) * (sizes[i] / (ROUNDS * ROUND));
    let call = |i, count| Task::Call(user(i, count), (user(i, count) + sizes[i] / 2) % sizes[i]);
    let register = |i, count| Task::Register(user(i, count));
    // These phones cannot replace a set of security associations.
    if security != Security::Ipsec {
        for (name, task) in [("registration", &register as &dyn Fn(_, _) -> _), ("call", &call)] {
            let [few, large] = measure(&servers, &mut loads, idle, ROUNDS, task);
            println!("{large:.0} µs per {name}, {:.2} times as much as with {FEW}", large / few);
        }
    }

    println!("restart after kill -9: {:.1?}", servers[1].restart(&lab));
    loads[1].fill(FILL_RATE, (0..ROUND).map(|count| call(1, count)));
    show_memory(&servers, "restarted");
}
