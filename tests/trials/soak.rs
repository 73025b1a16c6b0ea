//! A steady load of registrations and calls, and the node's memory minute by minute.

use scripted::{Crowd, Errand};

use crate::lab::Lab;
use crate::{NODE, configuration, memory};

const USERS: u32 = 10_000;
/// Of registrations, and of calls.
const RATE: u32 = 200;

pub(crate) fn run(minutes: u32) {
    let lab = Lab::new();
    let (node, crowd) =
        (lab.cscfd(Some(&configuration(&lab, USERS))), Crowd::new("127.0.0.2:0", NODE));
    crowd.succeeds(1000, (0..USERS).map(Errand::Register));
    let (mut sizes, mut failed) = (Vec::new(), 0);
    for minute in 0..minutes {
        let both = |count: u32| {
            [
                Errand::Register(count % USERS),
                Errand::Call((count + 99) % USERS, (count + 199) % USERS),
            ]
        };
        crowd.pace(2 * RATE, (minute * 60 * RATE..(minute + 1) * 60 * RATE).flat_map(both));
        failed += crowd.settle().iter().filter(|own| own.status != 200).count();
        crowd.sqns();
        sizes.push(memory(&node, "VmRSS"));
        println!("minute {}: {} MiB, {failed} failures", minute + 1, sizes[sizes.len() - 1]);
    }
    // The first third fills the tables of transactions and challenges.
    let [_, middle, last] = [0, 1, 2].map(|at| {
        sizes[at * sizes.len() / 3..(at + 1) * sizes.len() / 3].iter().max().copied().unwrap_or(0)
    });
    println!("at most {middle} MiB in the second third, and {last} MiB in the last");
    assert!(failed == 0 && last * 100 <= middle * 105);
}
