//! `cscfd subscriber`. A node that runs is asked; otherwise its store is opened here.

mod running;
mod stopped;

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use ims_types::PrivateUserIdentity;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::client::Client;
use super::table::print_table;
use super::{Failure, block_on, outline, print, print_json};
use crate::admin::import::{Refusal, Report};
use crate::admin::status::Status;
use crate::admin::subscribers::Item;
use crate::spool::Terms;

#[derive(clap::Args)]
pub(crate) struct SubscriberCommand {
    #[command(subcommand)]
    verb: Verb,
    /// The node's TOML file [default: the lab core]
    #[arg(long, short, global = true, env = "CSCFD_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Add or replace the subscribers of a file, all or none: cscfd's, pySim's, srsRAN's or sysmocom's
    Import {
        /// The file, or - for standard input
        file: PathBuf,
        /// Check it and say what would change, but change nothing
        #[arg(long)]
        dry_run: bool,
        /// Give the rows that have no MSISDN this number and those after it
        #[arg(long, value_name = "NUMBER")]
        first_msisdn: Option<u64>,
    },
    /// Add one, with a SIM's keys or with a password
    Add(Box<Columns>),
    /// List them, without their secrets
    List,
    /// Remove one, and end its registrations
    Remove {
        /// Its private identity, IMSI or user name
        identity: String,
    },
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("name").args(["imsi", "user"]).required(true)))]
struct Columns {
    /// The SIM's IMSI
    #[arg(long)]
    imsi: Option<String>,
    /// Its key, in 32 hex digits [env: CSCFD_K]
    #[arg(long, alias = "ki")]
    k: Option<String>,
    /// Its OPc [env: CSCFD_OPC]
    #[arg(long)]
    opc: Option<String>,
    /// Or the operator's OP [env: CSCFD_OP]
    #[arg(long)]
    op: Option<String>,
    /// Its AMF, in hex [default: 8000]
    #[arg(long)]
    amf: Option<String>,
    /// The last SQN that it has seen, in hex [default: 0]
    #[arg(long)]
    sqn: Option<String>,
    /// A user name, in the place of a SIM
    #[arg(long)]
    user: Option<String>,
    /// Its password [env: CSCFD_PASSWORD]
    #[arg(long, allow_hyphen_values = true)]
    password: Option<String>,
    /// Its number, with the country code
    #[arg(long)]
    msisdn: Option<String>,
    /// Any other column of the subscriber file
    #[arg(long = "set", value_name = "COLUMN=VALUE")]
    others: Vec<String>,
}

/// The node of a configuration.
struct Node<'a> {
    client: Client,
    config: Option<&'a Path>,
}

pub(crate) fn subscriber(
    SubscriberCommand { verb, config, json }: SubscriberCommand,
) -> Result<(), Failure> {
    let node = Node { client: Client(outline(config.as_deref())?), config: config.as_deref() };
    block_on(async {
        match verb {
            Verb::Import { file, dry_run, first_msisdn } => {
                let report = node.import(&file, Terms { dry_run, first_msisdn }).await?;
                if json { print_json(&report) } else { print(summary(&report)) }
            }
            Verb::Add(columns) => {
                let item = node.add(columns.named()?).await?;
                if json { print_json(&item) } else { print(format_args!("{} is added", item.impi)) }
            }
            Verb::List => match &node.list().await?[..] {
                all if json => print_json(&all),
                [] => {
                    print("there are no subscribers; add some with `cscfd subscriber import FILE`")
                }
                all => print_table(
                    [["PRIVATE IDENTITY", "PUBLIC IDENTITIES"].map(Into::into)]
                        .into_iter()
                        .chain(all.iter().map(row)),
                ),
            },
            Verb::Remove { identity } => {
                let private = PrivateUserIdentity::new(&identity, &node.client.0.domain);
                let private = private
                    .ok_or_else(|| Failure::Usage("that is not a private identity".into()))?;
                node.remove(&private).await?;
                if json {
                    print(serde_json::json!({ "impi": private }))
                } else {
                    print(format_args!("{private} is removed"))
                }
            }
        }
        Ok(())
    })
}

impl Node<'_> {
    async fn import(&self, path: &Path, terms: Terms) -> Result<Report, Failure> {
        let unreadable = |cause: io::Error| {
            Failure::Usage(format!("{} cannot be read: {cause}", path.display()))
        };
        let file = File::open(if path == "-" { Path::new("/dev/stdin") } else { path })
            .map_err(unreadable)?;
        let found = file.metadata().map_err(unreadable)?;
        if found.is_dir() {
            return Err(unreadable(io::ErrorKind::IsADirectory.into()));
        }
        let style = ProgressStyle::with_template("{msg:9} {wide_bar} {bytes} of {total_bytes}")
            .map_err(io::Error::other)?;
        let bar =
            ProgressBar::new(found.len()).with_style(style).with_finish(ProgressFinish::AndClear);
        let outcome = match self.is_running().await? {
            true => running::import(&self.client, file, terms, &bar).await,
            false => self.stopped(terms.dry_run).await?.import(file, terms, &bar).await,
        };
        bar.finish_and_clear();
        let located = |own: &crate::admin::import::Line| {
            format!("{}:{}: {}", path.display(), own.line, own.text)
        };
        let refused = |Refusal { error, faults }| {
            Failure::Usage(Vec::from_iter(faults.iter().map(located).chain([error])).join("\n"))
        };
        let report = outcome?.map_err(refused)?;
        report.warnings.iter().for_each(|warning| tracing::warn!("{}", located(warning)));
        Ok(report)
    }

    async fn add(&self, columns: Vec<(String, String)>) -> Result<Item, Failure> {
        match self.is_running().await? {
            true => running::add(&self.client, columns).await,
            false => self.stopped(false).await?.add(columns).await,
        }
    }

    async fn list(&self) -> Result<Vec<Item>, Failure> {
        match self.is_running().await? {
            true => running::list(&self.client).await,
            false => self.stopped(true).await?.list().await,
        }
    }

    async fn remove(&self, private: &PrivateUserIdentity) -> Result<(), Failure> {
        match self.is_running().await? {
            true => running::remove(&self.client, private).await,
            false => self.stopped(false).await?.remove(private).await,
        }
    }

    async fn stopped(&self, only_reads: bool) -> Result<stopped::Stopped, Failure> {
        stopped::Stopped::open(self.config, only_reads).await
    }

    async fn is_running(&self) -> Result<bool, Failure> {
        match self.client.get("/api/v1/status").await {
            Err(Failure::NotRunning(_)) => Ok(false),
            Ok(Status { subscribers: None, .. }) => {
                Err(Failure::Refused(cscfd::SubscriberError::External.to_string()))
            }
            answer => answer.map(|_| true),
        }
    }
}

impl Columns {
    fn named(self) -> Result<Vec<(String, String)>, Failure> {
        let Self { imsi, k, opc, op, amf, sqn, user, password, msisdn, others } = self;
        // The environment may have the secrets of both kinds of subscriber.
        let is_sim = imsi.is_some() || k.is_some() || opc.is_some() || op.is_some();
        let secrets =
            [("k", k), ("opc", opc), ("op", op), ("password", password)].map(|(name, given)| {
                let variable = || std::env::var(format!("CSCFD_{}", name.to_uppercase())).ok();
                (name, given.or_else(|| variable().filter(|_| is_sim != (name == "password"))))
            });
        let given =
            [("imsi", imsi), ("user", user), ("amf", amf), ("sqn", sqn), ("msisdn", msisdn)]
                .into_iter()
                .chain(secrets);
        let other = |pair: &String| {
            let (name, value) = pair
                .split_once('=')
                .ok_or_else(|| Failure::Usage("--set takes COLUMN=VALUE".into()))?;
            Ok((name.to_owned(), value.to_owned()))
        };
        given
            .filter_map(|(name, value)| Some(Ok((name.to_owned(), value?))))
            .chain(others.iter().map(other))
            .collect()
    }
}

fn summary(Report { layout, added, replaced, dry_run, .. }: &Report) -> String {
    match dry_run {
        true => format!(
            "read as {layout}: {added} would be added and {replaced} replaced; nothing has changed"
        ),
        false => format!("read as {layout}: {added} added and {replaced} replaced"),
    }
}

fn row(item: &Item) -> [String; 2] {
    [item.impi.to_string(), Vec::from_iter(item.impus.iter().map(|own| own.as_str())).join(" ")]
}
