//! `cscfd init`.

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use super::{Failure, print};

#[derive(clap::Args)]
pub(crate) struct InitOptions {
    /// The MCC and the MNC of the SIMs: the first five or six digits of their IMSIs
    #[arg(long, default_value = "00101", value_name = "MCCMNC")]
    plmn: Plmn,
    /// The address of this host that phones reach, with a port if that is not 5060
    #[arg(long, default_value = "127.0.0.1", value_parser = listener)]
    address: SocketAddr,
    /// Let SIMs register without IPsec, which then needs no privileges. Real phones need it
    #[arg(long)]
    no_ipsec: bool,
    /// The file to write, or - for standard output. One that exists is left alone
    #[arg(long, short, alias = "output", default_value = "cscfd.toml", value_name = "FILE")]
    config: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone)]
struct Plmn {
    mcc: String,
    mnc: String,
}

pub(crate) fn init(options: InitOptions) -> Result<(), Failure> {
    let (text, path, domain) = (options.text(), &options.config, options.plmn.domain());
    if path == Path::new("-") {
        print(text.trim_end());
        return Ok(());
    }
    let written = OpenOptions::new()
        .write(true)
        .create_new(true)
        .open(path)
        .and_then(|mut file| file.write_all(text.as_bytes()));
    written.map_err(|cause| {
        Failure::Usage(match cause.kind() {
            ErrorKind::AlreadyExists => format!(
                "{} exists already; remove it, or name another with --config",
                path.display()
            ),
            _ => format!("cannot write to {}: {cause}", path.display()),
        })
    })?;
    let (path, sudo) = (path.display().to_string(), if options.no_ipsec { "" } else { "sudo " });
    if options.json {
        print(serde_json::json!({ "file": path, "domain": domain, "listen": options.address }));
    } else {
        print(format_args!(
            "{path} serves {domain} on {}. Next:\n\n  cscfd subscriber import YOUR-SIMS.csv --config {path}\n  {sudo}cscfd run --config {path}",
            options.address
        ));
    }
    Ok(())
}

impl InitOptions {
    fn text(&self) -> String {
        let security = match self.no_ipsec {
            true => {
                "aka_without_ipsec = true  # for test tools; real phones need a [p-cscf.ipsec] table"
            }
            false => "\n[p-cscf.ipsec]  # needs root, or CAP_NET_RAW and CAP_NET_ADMIN",
        };
        format!(
            r#"domain = "{}"
roles = ["p-cscf", "i-cscf", "s-cscf"]
data_dir = "data"  # subscribers, registrations, and the console's token

[admin]
listen = "127.0.0.1:8080"  # the console, the API and the metrics

[p-cscf]
listen = ["{}"]  # the packet core gives phones this address as their P-CSCF
{security}
"#,
            self.plmn.domain(),
            self.address
        )
    }
}

impl Plmn {
    /// TS 23.003 §13.2.
    fn domain(&self) -> String {
        format!("ims.mnc{:0>3}.mcc{}.3gppnetwork.org", self.mnc, self.mcc)
    }
}

impl FromStr for Plmn {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let (mcc, mnc) =
            text.split_once(['-', '/', ' ', '.']).or(text.split_at_checked(3)).unwrap_or_default();
        let is_valid = mcc.len() == 3
            && (2..=3).contains(&mnc.len())
            && mcc.bytes().chain(mnc.bytes()).all(|byte| byte.is_ascii_digit());
        is_valid
            .then(|| Self { mcc: mcc.into(), mnc: mnc.into() })
            .ok_or("expected three digits of MCC and two or three of MNC, such as 00101")
    }
}

fn listener(text: &str) -> Result<SocketAddr, &'static str> {
    let address = text.parse().or_else(|_| {
        text.trim_matches(['[', ']']).parse().map(|ip: IpAddr| (ip, sip_core::DEFAULT_PORT).into())
    });
    let address: SocketAddr =
        address.map_err(|_| "expected an address, such as 192.0.2.1 or 192.0.2.1:5060")?;
    let is_usable =
        !address.ip().is_unspecified() && !address.ip().is_multicast() && address.port() != 0;
    is_usable
        .then_some(address)
        .ok_or("phones are told this address and port, so neither can be a wildcard")
}
