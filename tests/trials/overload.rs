//! A node that is confined to a part of a core, at three times the rate that it can carry.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use scripted::{Crowd, Errand, Outcome};

use crate::lab::{Lab, Process};
use crate::{NODE, configuration};

/// Enough that no SIM begins a registration while its last is under way, which would void that one's challenge.
const USERS: u32 = 10_000;
const STEP: u32 = 5;
const OVERLOAD: u32 = 30;

/// A control group that limits the CPU.
struct Cage(PathBuf);

pub(crate) fn run(percent: u32) {
    let call = |count: u32| Errand::Call(count % USERS, (count + 7) % USERS);
    let register = |count: u32| Errand::Register(count % USERS);
    let met = [trial("calls", call, percent), trial("registrations", register, percent)];
    assert_eq!(met, [true; 2]);
}

fn trial(name: &str, errand: fn(u32) -> Errand, percent: u32) -> bool {
    let (lab, cage) = (Lab::new(), Cage::new(percent));
    let (node, crowd) =
        (lab.cscfd(Some(&configuration(&lab, USERS + 1))), Crowd::new("127.0.0.2:0", NODE));
    let (caller, _psap) = (Crowd::new("127.0.0.3:0", NODE), Crowd::new("127.0.0.30:5060", NODE));
    crowd.succeeds(1000, (0..USERS).map(Errand::Register));
    caller.succeeds(1, [Errand::Register(USERS)]);
    cage.confine(&node);

    let offer = |rate: u32, seconds: u32| crowd.pace(rate, (0..rate * seconds).map(errand));
    let is_too_much = |&rate: &u32| {
        offer(rate, STEP);
        let outcomes = crowd.settle();
        outcomes.iter().filter(|own| own.status != 200).count() * 100 > outcomes.len()
    };
    let mut rates = std::iter::successors(Some(15 * percent), |rate| Some(rate + rate / 8));
    // A short step runs ahead on the queue, so the peak is what is completed over a long one.
    offer(rates.find(is_too_much).unwrap(), OVERLOAD);
    let peak = crowd.settle().iter().filter(|own| own.status == 200).count() as u32 / OVERLOAD;
    std::thread::sleep(Duration::from_secs(3));

    let start = Instant::now();
    let end = std::thread::scope(|scope| {
        scope.spawn(|| caller.pace(5, (0..5 * OVERLOAD).map(|_| Errand::Emergency(USERS))));
        offer(3 * peak, OVERLOAD);
        Instant::now()
    });
    offer(peak / 2, 10);
    let (outcomes, emergencies) = (crowd.settle(), caller.settle());
    let count = |is_it: &dyn Fn(&Outcome) -> bool| {
        outcomes.iter().filter(|own| own.began < end && is_it(own)).count()
    };
    let rate =
        count(&|own| own.status == 200 && own.ended < end) as f64 / (end - start).as_secs_f64();
    let (shed, other) =
        (count(&|own| own.status == 503), count(&|own| ![200, 503].contains(&own.status)));
    let failed = outcomes.iter().filter(|own| own.status != 200);
    let recovery =
        failed.map(|own| own.began.saturating_duration_since(end)).max().unwrap_or_default();
    let late = outcomes.iter().filter(|own| own.status != 200 && own.began > end).count();
    let helped = emergencies.iter().filter(|own| own.status == 200).count();

    let share = rate / f64::from(peak);
    println!(
        "{name} on {percent}% of a core: peak {peak}/s, offered {:.0}/s",
        count(&|_| true) as f64 / (end - start).as_secs_f64()
    );
    println!(
        "  completed {rate:.0}/s, {:.0}% of the peak; {shed} got 503, {other} failed otherwise",
        100.0 * share
    );
    println!(
        "  {helped} of {} emergency calls; {late} failures began after the overload, the last {recovery:.1?} after it",
        emergencies.len()
    );
    share >= 0.8 && helped == emergencies.len() && recovery < Duration::from_secs(5)
}

impl Cage {
    fn new(percent: u32) -> Self {
        let is_v1 = fs::exists("/sys/fs/cgroup/cpu/cpu.cfs_quota_us").unwrap();
        let (parent, limit) = if is_v1 { ("cpu", "cpu.cfs_quota_us") } else { ("", "cpu.max") };
        let cage = Self(PathBuf::from(format!(
            "/sys/fs/cgroup/{parent}/cscfd-trial-{}",
            std::process::id()
        )));
        fs::create_dir(&cage.0).unwrap();
        // Of each period of 100 ms.
        fs::write(cage.0.join(limit), (1000 * percent).to_string()).unwrap();
        cage
    }

    fn confine(&self, process: &Process) {
        fs::write(self.0.join("cgroup.procs"), process.id().to_string()).unwrap();
    }
}

impl Drop for Cage {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}
