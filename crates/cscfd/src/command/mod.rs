//! One file for each command.

mod backup;
mod check;
mod demo;
mod run;
mod ue;

use std::fmt::Display;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::process::ExitCode;
use std::sync::OnceLock;

use cscf_proxy::settings::{RoleKind, Settings};
use cscfd::{Config, ConfigError};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::stat::{Mode, umask};
use tokio::signal::unix::{Signal, SignalKind, signal};

pub(crate) use self::backup::{backup, restore};
pub(crate) use self::check::check;
pub(crate) use self::demo::demo;
pub(crate) use self::run::run;
pub(crate) use self::ue::{UeCommand, ue};

const PLAIN: &str = "UDP and TCP";

static OUTPUT_FAULT: OnceLock<String> = OnceLock::new();

/// Why a command did not succeed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Bind(#[from] sip_net::BindError),
    #[error(transparent)]
    Ipsec(#[from] security_assoc::BackendError),
    #[error(transparent)]
    Store(#[from] store::StoreError),
    #[error(transparent)]
    System(#[from] io::Error),
    #[error(transparent)]
    Lab(#[from] cscfd::LabError),
    #[error(transparent)]
    Ue(#[from] ::ue::Failure),
    /// The command line, or a file that it names, is wrong.
    #[error("{0}")]
    Usage(String),
    /// Some of the operations of a load have failed.
    #[error("{0}")]
    Load(String),
}

impl Failure {
    pub(crate) fn exit_code(&self) -> ExitCode {
        ExitCode::from(if matches!(self, Self::Config(_) | Self::Usage(_)) { 2 } else { 1 })
    }
}

/// SIGTERM and SIGINT.
struct Interrupts([Signal; 2]);

impl Interrupts {
    fn listen() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

/// Every command has one thread.
fn block_on(work: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

/// The store's library makes files of its own accord, and they hold keys.
fn keep_files_private() {
    umask(Mode::S_IRWXG | Mode::S_IRWXO);
}

/// Asks for up to `most` descriptors, and returns how many the system allows.
fn raise_descriptor_limit(most: u64) -> u64 {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    let wanted = hard.min(most).max(soft);
    setrlimit(Resource::RLIMIT_NOFILE, wanted, hard).map_or(soft, |()| wanted)
}

/// The configuration in `path`, or the lab's. Its warnings go to the log.
fn load(path: Option<&Path>) -> Result<Config, ConfigError> {
    let text = |os: std::ffi::OsString| os.to_string_lossy().into_owned();
    let environment: Vec<_> =
        std::env::vars_os().map(|(name, value)| (text(name), text(value))).collect();
    let config =
        path.map_or_else(|| Config::lab(&environment), |path| Config::load(path, &environment))?;
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(config)
}

/// Each address at which a role takes requests, and over what.
fn describe_listeners(settings: &Settings) -> Vec<(RoleKind, SocketAddr, &'static str)> {
    let plain = settings.listeners().map(|(role, address)| (role, address, PLAIN));
    let tls = settings
        .tls()
        .flat_map(|(role, tls)| tls.addresses().map(move |address| (role, address, "TLS")));
    let ipsec = settings.ipsec().into_iter().flat_map(|ipsec| {
        ipsec
            .addresses
            .into_iter()
            .map(move |ip| (RoleKind::PCscf, (ip, ipsec.ports.server).into(), "IPsec"))
    });
    plain.chain(tls).chain(ipsec).collect()
}

/// Prints a result. A reader that has gone away is no failure of ours.
fn print(result: impl Display) {
    if let Err(fault) = writeln!(io::stdout(), "{result}")
        && fault.kind() != io::ErrorKind::BrokenPipe
    {
        let _ = OUTPUT_FAULT.set(fault.to_string());
    }
}

/// Fails if a result has been lost.
pub(crate) fn printed() -> Result<(), Failure> {
    let lost =
        |fault| Err(io::Error::other(format!("cannot write to standard output: {fault}")).into());
    OUTPUT_FAULT.get().map_or(Ok(()), lost)
}
