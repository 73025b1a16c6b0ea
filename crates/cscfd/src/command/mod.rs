//! One file for each command.

mod backup;
mod check;
mod client;
mod demo;
mod huge_pages;
mod init;
mod registrations;
mod run;
mod status;
mod subscriber;
mod table;
mod trace;
mod ue;
mod why;

use std::fmt::Display;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::process::ExitCode;
use std::sync::OnceLock;

use cscf_proxy::settings::{RoleKind, Settings};
use cscfd::{Config, ConfigError, Outline};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::stat::{Mode, umask};
use tokio::signal::unix::{Signal, SignalKind, signal};

pub(crate) use self::backup::{backup, restore};
pub(crate) use self::check::check;
pub(crate) use self::client::Question;
pub(crate) use self::demo::demo;
pub(crate) use self::init::{InitOptions, init};
pub(crate) use self::registrations::registrations;
pub(crate) use self::run::run;
pub(crate) use self::status::{health, status};
pub(crate) use self::subscriber::{SubscriberCommand, subscriber};
pub(crate) use self::trace::{TraceOptions, trace};
pub(crate) use self::ue::{UeCommand, ue};
pub(crate) use self::why::why;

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
    /// No node of the configuration can be reached.
    #[error("{0}")]
    NotRunning(String),
    /// The node has refused a request.
    #[error("{0}")]
    Refused(String),
    /// Some of the operations of a load have failed.
    #[error("{0}")]
    Load(String),
}

impl Failure {
    pub(crate) fn exit_code(&self) -> ExitCode {
        ExitCode::from(if matches!(self, Self::Config(_) | Self::Usage(_)) { 2 } else { 1 })
    }
}

pub(crate) fn completions(
    shell: clap_complete::Shell,
    mut command: clap::Command,
) -> Result<(), Failure> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "cscfd", &mut script);
    print(String::from_utf8_lossy(&script).trim_end());
    Ok(())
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

/// Every command has one thread. A node may start further workers.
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
    let environment = environment();
    let config =
        path.map_or_else(|| Config::lab(&environment), |path| Config::load(path, &environment))?;
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(config)
}

/// Where the node of `path` is, or the lab core.
fn outline(path: Option<&Path>) -> Result<Outline, ConfigError> {
    Outline::load(path, &environment())
}

fn environment() -> Vec<(String, String)> {
    let text = |os: std::ffi::OsString| os.to_string_lossy().into_owned();
    std::env::vars_os().map(|(name, value)| (text(name), text(value))).collect()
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
    is_printed(result);
}

/// The same, for a command that goes on for as long as it is read.
fn is_printed(result: impl Display) -> bool {
    let outcome = writeln!(io::stdout(), "{result}");
    if let Some(fault) =
        outcome.as_ref().err().filter(|own| own.kind() != io::ErrorKind::BrokenPipe)
    {
        let _ = OUTPUT_FAULT.set(fault.to_string());
    }
    outcome.is_ok()
}

fn print_json(result: &impl serde::Serialize) {
    print(serde_json::to_string(result).unwrap_or_default());
}

/// Fails if a result has been lost.
pub(crate) fn printed() -> Result<(), Failure> {
    let lost =
        |fault| Err(io::Error::other(format!("cannot write to standard output: {fault}")).into());
    OUTPUT_FAULT.get().map_or(Ok(()), lost)
}
