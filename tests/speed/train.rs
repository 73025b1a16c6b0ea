//! The traffic from which `config/pgo/record` learns what is worth optimising. It measures nothing.

use scripted::{Security, Task};

use crate::cpu::AFTERMATH;
use crate::lab::{Lab, setting};
use crate::load::Sockets;
use crate::server::Server;

const USERS: u32 = 3000;
const RATE: u32 = 2000;
/// More than an instrumented node can take.
const FLOOD: u32 = 20_000;

pub(crate) fn run() {
    let (lab, kinds) = (Lab::new(), [Security::Digest, Security::Aka, Security::Ipsec]);
    let mut servers = [0, 1, 2].map(|i| Server::cscfd(&lab, i as u8 + 1, kinds[i], 2 * USERS));
    // First the test UE, whose messages are those of a handset.
    for line in [
        "1.csv --proxy 127.0.1.1 --transport tcp",
        "1.csv --proxy 127.0.1.1",
        "3.csv --proxy 127.0.3.1",
    ] {
        let line = format!(
            "ue load --subscribers {line} --count 300 --rate 100 --calls 300 --duration 0 --messages 100"
        );
        let mut phones =
            lab.command(&setting("CSCFD_BINARY"), &line.split(' ').collect::<Vec<_>>());
        let output = phones.env("LLVM_PROFILE_FILE", "/dev/null").output().unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    }

    let sockets = Sockets::open();
    for (server, security) in servers.iter().zip(kinds) {
        let (mut load, users) = (server.load(&sockets), USERS..2 * USERS);
        let call = |user| Task::Call(user, USERS + (user + 7) % USERS);
        load.fill(RATE, users.clone().map(Task::Register));
        load.offer(RATE / 4, users.clone().map(call));
        match security {
            Security::Ipsec => load.fill(RATE, users.map(Task::Subscribe)),
            Security::Aka => load.fill(RATE, users.map(Task::Register)),
            Security::Digest => {
                let flood = users.cycle().take(2 * FLOOD as usize);
                load.offer(RATE, flood.clone().take(2 * RATE as usize).map(call));
                load.offer(2 * RATE, flood.clone().map(call));
                load.offer(FLOOD, flood.map(Task::Register));
            }
        }
    }
    std::thread::sleep(AFTERMATH);
    for server in &mut servers {
        server.stop();
        server.restart(&lab);
        server.stop();
    }
}
