//! One file for each command.

mod check;
mod run;

use std::fmt::Display;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::process::ExitCode;

use cscf_proxy::settings::{RoleKind, Settings};
use cscfd::{Config, ConfigError};

pub(crate) use self::check::check;
pub(crate) use self::run::run;

const PLAIN: &str = "UDP and TCP";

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
}

impl Failure {
    pub(crate) fn exit_code(&self) -> ExitCode {
        ExitCode::from(if matches!(self, Self::Config(_)) { 2 } else { 1 })
    }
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
    let _ = writeln!(io::stdout(), "{result}");
}
