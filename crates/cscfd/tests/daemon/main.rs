//! The binary as a user meets it.

mod api;
mod command_line;
mod profiles;
mod provisioning;
mod state;
mod ue;
mod workers;

use std::io::{BufRead, BufReader, Lines};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::path::Path;
use std::process::{Child, ChildStderr, Command, Stdio};

use tempfile::TempDir;

const BASE: &str = "domain = \"ims.example.org\"\nroles = [\"p-cscf\", \"i-cscf\", \"s-cscf\"]\n";

fn folder_with(config: impl AsRef<[u8]>) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("node.toml"), config).unwrap();
    std::fs::write(folder.path().join("users.csv"), "user,password\nalice,hunter2\n").unwrap();
    folder
}

fn cscfd(verb: &str, config: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cscfd"));
    command.args([verb, "--config"]).arg(config).env_clear();
    command
}

/// An address whose port is free for both UDP and TCP.
fn free_address() -> SocketAddr {
    let free = |_| {
        UdpSocket::bind(TcpListener::bind("127.0.0.1:0").ok()?.local_addr().ok()?)
            .ok()?
            .local_addr()
            .ok()
    };
    (0..10).find_map(free).unwrap()
}

/// A daemon that serves. It is killed when it is dropped.
struct Daemon {
    child: Child,
    log: Lines<BufReader<ChildStderr>>,
}

impl Daemon {
    fn start(config: &Path) -> Self {
        Self::try_start(config).unwrap()
    }

    /// Fails with the log of a daemon that has ended before it served.
    fn try_start(config: &Path) -> Result<Self, String> {
        let mut child = cscfd("run", config).stderr(Stdio::piped()).spawn().unwrap();
        let mut daemon = Self { log: BufReader::new(child.stderr.take().unwrap()).lines(), child };
        let mut log = String::new();
        let is_ready = daemon
            .log
            .by_ref()
            .map(Result::unwrap)
            .inspect(|line| log += line)
            .any(|line| line.contains("ready"));
        if is_ready { Ok(daemon) } else { Err(log) }
    }

    /// The next line that holds `words`.
    fn logs(&mut self, words: &str) -> String {
        self.log.by_ref().map(Result::unwrap).find(|line| line.contains(words)).unwrap()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
