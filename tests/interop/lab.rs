//! A network namespace, a folder, and the processes of one test.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use scripted::PATIENCE;
use tempfile::TempDir;

pub(crate) const DOMAIN: &str = "ims.mnc001.mcc001.3gppnetwork.org";

pub(crate) struct Lab {
    folder: TempDir,
}

/// A child that is killed when it is dropped, and whose output is shown if the test fails.
pub(crate) struct Process {
    child: Child,
    log: PathBuf,
}

impl Lab {
    /// Moves this thread, and all that it starts, to a network that has nothing but loopback.
    pub(crate) fn new() -> Self {
        unshare(CloneFlags::CLONE_NEWNET)
            .expect("the interop suite needs root; use tests/interop/run");
        let lab = Self { folder: tempfile::tempdir().unwrap() };
        lab.output("ip", &["link", "set", "lo", "up"]);
        lab
    }

    pub(crate) fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().to_owned()
    }

    pub(crate) fn write(&self, name: &str, text: impl AsRef<[u8]>) -> String {
        fs::write(self.path(name), text).unwrap();
        self.path(name)
    }

    /// Starts cscfd with the configuration at `path`, or as the lab core, and waits until it serves.
    pub(crate) fn cscfd(&self, path: Option<&str>) -> Process {
        let arguments = path.map_or(Vec::new(), |path| vec!["run", "--config", path]);
        let process = self.start(&setting("CSCFD_BINARY"), &arguments);
        process.wait_for("ready");
        process
    }

    /// Starts cscfd with the configuration `text`.
    pub(crate) fn node(&self, text: &str) -> Process {
        self.cscfd(Some(&self.write(&format!("{}.toml", rand::random::<u32>()), text)))
    }

    pub(crate) fn start(&self, program: &str, arguments: &[&str]) -> Process {
        let name = Path::new(program).file_name().unwrap().display();
        let log = self.folder.path().join(format!("{name}-{}.log", rand::random::<u32>()));
        let output = File::create(&log).unwrap();
        let mut command = self.command(program, arguments);
        let child = command
            .stdin(Stdio::piped())
            .stderr(output.try_clone().unwrap())
            .stdout(output)
            .spawn();
        Process {
            child: child.unwrap_or_else(|cause| panic!("the peer {program} is missing: {cause}")),
            log,
        }
    }

    /// Starts Kamailio with a configuration of this repository, and waits until it listens at `address`.
    pub(crate) fn kamailio(&self, config: &str, address: &str) -> Process {
        let (config, folder) = (source(config), self.path(address));
        fs::create_dir(&folder).unwrap();
        let process = self.start(
            "kamailio",
            &["-DD", "-E", "-m", "32", "-Y", &folder, "-w", ".", "-l", address, "-f", &config],
        );
        assert!(eventually(|| std::net::TcpStream::connect(address).is_ok()));
        process
    }

    /// Has xmllint check a document against a public schema.
    pub(crate) fn validates(&self, document: &[u8], schema: &str) {
        let schema = data(&format!("xsd/{schema}"));
        self.output(
            "xmllint",
            &[
                "--noout",
                "--nonet",
                "--schema",
                schema.to_str().unwrap(),
                &self.write("document.xml", document),
            ],
        );
    }

    /// Runs a program that must succeed, and returns its standard output.
    pub(crate) fn output(&self, program: &str, arguments: &[&str]) -> String {
        let output = self.command(program, arguments).output();
        let output =
            output.unwrap_or_else(|cause| panic!("the peer {program} is missing: {cause}"));
        assert!(
            output.status.success(),
            "{program} {arguments:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// Runs `ip` with each line of `commands`.
    pub(crate) fn ip(&self, commands: &str) -> String {
        self.output(
            "ip",
            &["-statistics", "-batch", &self.write("ip.batch", format!("{commands}\n"))],
        )
    }

    pub(crate) fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(self.folder.path());
        command
    }
}

impl Process {
    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    #[track_caller]
    pub(crate) fn wait_for(&self, words: &str) {
        assert!(eventually(|| self.log().contains(words)), "{words:?} never came");
    }

    pub(crate) fn types(&mut self, line: &str) {
        use std::io::Write;
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    #[track_caller]
    pub(crate) fn succeeds(&mut self) {
        let mut status = None;
        eventually(|| {
            status = self.child.try_wait().unwrap();
            status.is_some()
        });
        assert!(
            status.as_ref().is_some_and(ExitStatus::success),
            "{} ended as {status:?}",
            self.log.display()
        );
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    pub(crate) fn kills(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).unwrap();
    }

    /// Sends SIGTERM, and checks for a clean end.
    #[track_caller]
    pub(crate) fn stops(&mut self) {
        self.signal(Signal::SIGTERM);
        self.succeeds();
        assert!(!self.log().contains("panicked"));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Kamailio takes its workers with it only if it is asked to end.
        if self.log.to_string_lossy().contains("/kamailio-")
            && matches!(self.child.try_wait(), Ok(None))
        {
            self.signal(Signal::SIGTERM);
            eventually(|| !matches!(self.child.try_wait(), Ok(None)));
        }
        let _ = self.child.kill().and_then(|()| self.child.wait());
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            println!(
                "--- {}\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(60)..].join("\n")
            );
        }
    }
}

pub(crate) fn eventually(mut holds: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !holds() {
        if start.elapsed() > PATIENCE {
            return false;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    true
}

/// The path of a file of this repository.
pub(crate) fn source(path: &str) -> String {
    format!("{}/../{path}", env!("CARGO_MANIFEST_DIR"))
}

/// The path of a public test file.
pub(crate) fn data(path: &str) -> PathBuf {
    let path = Path::new(&setting("CSCFD_TEST_DATA")).join(path);
    assert!(path.exists(), "{} is missing; set CSCFD_TEST_DATA", path.display());
    path
}

pub(crate) fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; use tests/interop/run"))
}
