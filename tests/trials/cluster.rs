//! Three nodes in namespaces on Redis with sentinels: one is killed, one cut off, and Redis fails over.

use std::time::{Duration, Instant};

use scripted::{Crowd, Errand};

use crate::lab::{DOMAIN, Lab, Process, setting};
use crate::servers::watched;

const REDIS: &str = "10.9.0.254";
const USERS_OF_NODE: u32 = 200;
const GOAL: Duration = Duration::from_secs(5);

pub(crate) fn run() {
    let lab = Lab::new();
    // Without an address of its own, a bridge takes its lowest port's, and so outdates the nodes' ARP caches.
    lab.ip("link add lan address 02:00:00:00:00:01 type bridge");
    lab.ip(&format!(
        "address add {REDIS}/24 dev lan\naddress add 10.9.0.200/24 dev lan\nlink set lan up"
    ));
    lab.write("users.csv", Crowd::subscribers(4 * USERS_OF_NODE));
    let (mut redis, url) = watched(&lab, REDIS);
    let mut nodes = [0, 1, 2].map(|number| node(&lab, number, &url));
    let crowds =
        [0, 1, 2].map(|number| Crowd::new("10.9.0.200:0", &format!("10.9.0.{}:5060", number + 1)));
    (0..3).for_each(|number| {
        crowds[number as usize].succeeds(500, users(number).map(Errand::Register))
    });

    // Each user of a living P-CSCF is called from every other such node, again until that works.
    let calls = |event: &str, living: &[u32]| {
        let start = Instant::now();
        for &from in living {
            let (caller, crowd) = (users(from).start, &crowds[from as usize]);
            let callees = living
                .iter()
                .filter(|&&to| to != from || living.len() == 1)
                .flat_map(|&to| users(to));
            let mut left: Vec<_> = callees.map(|callee| Errand::Call(caller, callee)).collect();
            while !left.is_empty() && start.elapsed() < 6 * GOAL {
                crowd.pace(2000, left);
                left = crowd
                    .settle()
                    .iter()
                    .filter(|own| own.status != 200)
                    .map(|own| own.errand)
                    .collect();
            }
        }
        println!(
            "{event}: all {} users had been called after {:.1?}",
            living.len() as u32 * USERS_OF_NODE,
            start.elapsed()
        );
        assert!(start.elapsed() < GOAL);
    };
    calls("no fault", &[0, 1, 2]);
    nodes[0].1.kills();
    calls("the first node is killed", &[1, 2]);
    inside(&lab, &nodes[2].0, &format!("route add blackhole {REDIS}"));
    calls("the third is cut off from Redis", &[1, 2]);
    let start = Instant::now();
    redis[0].kills();
    calls("Redis's master is killed", &[1, 2]);
    while crowds[1].does(Errand::Register(3 * USERS_OF_NODE)) != 200 {
        assert!(start.elapsed() < 6 * GOAL);
    }
    println!("a new user had registered {:.1?} after that kill", start.elapsed());
    lab.ip("link set node2 down");
    calls("the third is cut off from everything", &[1]);
    lab.ip("link set node2 up");
    inside(&lab, &nodes[2].0, &format!("route del blackhole {REDIS}"));
    calls("it is back", &[1, 2]);
    nodes[2].1.wait_for("the store works again");
    crowds[2].succeeds(1, [Errand::Call(users(2).start, 3 * USERS_OF_NODE)]);
}

fn users(node: u32) -> std::ops::Range<u32> {
    node * USERS_OF_NODE..(node + 1) * USERS_OF_NODE
}

/// What holds a namespace, and the node in it.
fn node(lab: &Lab, number: u32, url: &str) -> (Process, Process) {
    let holder = lab.start("unshare", &["--net", "sh", "-c", "echo made; exec cat"]);
    holder.wait_for("made");
    let (id, address) = (holder.id().to_string(), format!("10.9.0.{}", number + 1));
    lab.ip(&format!("link add node{number} type veth peer name wire netns {id}\nlink set node{number} master lan up"));
    for command in
        ["link set lo up", "link set wire up", &format!("address add {address}/24 dev wire")]
    {
        inside(lab, &holder, command);
    }
    let text = format!(
        "domain = '{DOMAIN}'\nroles = ['p-cscf', 'i-cscf', 's-cscf']\ntrusted = ['10.9.0.0/29']\nstore.url = '{url}'\n\
         hss.subscribers = 'users.csv'\n[p-cscf]\nlisten = ['{address}']\naka_without_ipsec = true"
    );
    let config = lab.write(&format!("{number}.toml"), text);
    let node = lab
        .start("nsenter", &["-n", "-t", &id, &setting("CSCFD_BINARY"), "run", "--config", &config]);
    node.wait_for("ready");
    (holder, node)
}

fn inside(lab: &Lab, holder: &Process, command: &str) {
    let line = format!("-n -t {} ip {command}", holder.id());
    lab.output("nsenter", &line.split(' ').collect::<Vec<_>>());
}
