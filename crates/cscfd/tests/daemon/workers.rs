//! A node whose UDP senders are shared out among threads, a thread that works in batches, and its memory.

use std::fs;

use scripted::{Crowd, Errand};

use crate::command_line::outcome;
use crate::{BASE, Daemon, cscfd, folder_with, free_address};

const CROWDS: u32 = 16;
const USERS: u32 = 8;

#[test]
fn phones_at_several_workers_register_and_call_each_other() {
    let address = free_address().to_string();
    let folder = folder_with(format!(
        "domain = 'ims.mnc001.mcc001.3gppnetwork.org'\nroles = ['p-cscf', 'i-cscf', 's-cscf']\nworkers = 3\n\
         data_dir = 'data'\nhss.subscribers = 'users.csv'\n[p-cscf]\nlisten = ['{address}']\naka_without_ipsec = true"
    ));
    fs::write(folder.path().join("users.csv"), Crowd::subscribers(CROWDS * USERS)).unwrap();
    let daemon = Daemon::start(&folder.path().join("node.toml"));
    let crowds: Vec<_> = (0..CROWDS).map(|_| Crowd::new("127.0.0.1:0", &address)).collect();
    let all_do = |errand: fn(u32) -> Errand| {
        std::thread::scope(|scope| {
            for (crowd, number) in crowds.iter().zip(0..) {
                scope.spawn(move || {
                    crowd.succeeds(20, (number * USERS..).take(USERS as usize).map(errand))
                });
            }
        });
    };
    all_do(Errand::Register);
    all_do(|user| Errand::Call(user, (user + 3 * USERS) % (CROWDS * USERS)));

    // A worker that has had nothing to do has slept just once.
    let threads = fs::read_dir(format!("/proc/{}/task", daemon.child.id())).unwrap();
    let statuses =
        threads.filter_map(|own| fs::read_to_string(own.ok()?.path().join("status")).ok());
    let sleeps = statuses.filter(|own| own.starts_with("Name:\tworker ")).map(|own| {
        let count = own.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        count.unwrap().trim().parse::<u32>().unwrap()
    });
    assert!(sleeps.sum::<u32>() > 10);

    let second = folder.path().join("second.toml");
    let text = fs::read_to_string(folder.path().join("node.toml")).unwrap();
    fs::write(&second, text.replace("'data'", "'other'")).unwrap();
    assert!(Daemon::try_start(&second).is_err_and(|log| log.contains("is in use")));
}

#[test]
fn calls_that_come_in_batches_are_answered_and_leave_the_store() {
    const USERS: u32 = 120;
    let address = free_address().to_string();
    let folder = folder_with(format!(
        "domain = 'ims.mnc001.mcc001.3gppnetwork.org'\nroles = ['p-cscf', 'i-cscf', 's-cscf']\n\
         data_dir = 'data'\nhss.subscribers = 'users.csv'\n\
         [p-cscf]\nlisten = ['{address}']\naka_without_ipsec = true\nrate_limit_exempt = ['127.0.0.1']"
    ));
    fs::write(folder.path().join("users.csv"), Crowd::subscribers(USERS)).unwrap();
    let (config, crowd) = (folder.path().join("node.toml"), Crowd::new("127.0.0.1:0", &address));
    let mut daemon = Daemon::start(&config);
    crowd.succeeds(80, (0..USERS).map(Errand::Register));
    crowd.succeeds(40, (0..USERS).map(|user| Errand::Call(user, user ^ 1)));
    // Outside a batch, the store hears of a call's end just after its 200 has left.
    crowd.succeeds(1, [Errand::Register(0)]);
    daemon.child.kill().and_then(|()| daemon.child.wait()).unwrap();

    let _next = Daemon::start(&config);
    let (_, status) = outcome(cscfd("status", &config).arg("--json"));
    let status: serde_json::Value = serde_json::from_str(&status).unwrap();
    assert_eq!(
        (&status["registrations"], &status["calls"]),
        (&USERS.into(), &0.into()),
        "{status}"
    );
}

#[test]
fn only_a_large_node_keeps_huge_pages() {
    let has_them = |process: &str| {
        fs::read_to_string(format!("/proc/{process}/status")).unwrap().contains("THP_enabled:\t1")
    };
    for (users, is_large) in [(10, false), (100_000, true)] {
        let address = free_address();
        let folder = folder_with(format!(
            "{BASE}hss.subscribers = 'users.csv'\n[p-cscf]\nlisten = ['{address}']"
        ));
        let rows: String = (0..users).map(|user| format!("u{user},secret\n")).collect();
        fs::write(folder.path().join("users.csv"), format!("user,password\n{rows}")).unwrap();
        let config = folder.path().join("node.toml");
        let daemon = Daemon::start(&config);
        // By the time that it answers, it has chosen.
        assert_eq!(outcome(&mut cscfd("health", &config)).0, 0);
        assert_eq!(has_them(&daemon.child.id().to_string()), is_large && has_them("self"));
    }
}
