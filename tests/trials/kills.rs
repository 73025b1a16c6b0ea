//! `kill -9` at random moments, while the node starts too, under a load of registrations.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use scripted::{Crowd, Errand};

use crate::lab::{Lab, setting};
use crate::{NODE, configuration};

const USERS: u32 = 40_000;
/// Every other registration is by one of the first SIMs, so that each is challenged in most runs.
const REGULARS: u32 = 40;

pub(crate) fn run(count: u32) {
    let lab = Lab::new();
    let (config, crowd) = (configuration(&lab, USERS), Crowd::new("127.0.0.2:0", NODE));
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let users = (2 * REGULARS..USERS).cycle().flat_map(|user| [user, user % REGULARS * 2 + 1]);
        scope.spawn(|| {
            crowd.pace(
                500,
                users.map(Errand::Register).take_while(|_| !is_over.load(Ordering::Relaxed)),
            )
        });
        for _ in 0..count {
            let node = lab.start(&setting("CSCFD_BINARY"), &["run", "--config", &config]);
            if rand::random_ratio(4, 5) {
                node.wait_for("ready");
            }
            std::thread::sleep(Duration::from_micros(rand::random_range(0..800_000)));
        }
        is_over.store(true, Ordering::Relaxed);
    });
    let mut outcomes = crowd.outcomes();
    let _node = lab.cscfd(Some(&config));
    outcomes.retain(|own| own.status == 200);
    crowd.settle();
    let user =
        |own: &scripted::Outcome| if let Errand::Register(user) = own.errand { user } else { 0 };
    let users: BTreeSet<_> = outcomes.iter().map(user).collect();

    crowd.succeeds(1, [Errand::Register(0)]);
    crowd.pace(1000, users.iter().flat_map(|&user| [Errand::Call(0, user), Errand::Text(user, 0)]));
    let lost = crowd.settle().iter().filter(|own| own.status != 200).count();
    let sqns = crowd.sqns();
    let repeated = sqns.windows(2).filter(|pair| pair[0] == pair[1]).count();
    println!(
        "{count} kills; {} registrations acknowledged, of {} users; {lost} calls to them or texts from them failed",
        outcomes.len(),
        users.len()
    );
    println!("{} SQNs; {repeated} repeated", sqns.len());
    assert!(!users.is_empty() && lost == 0 && repeated == 0);
}
