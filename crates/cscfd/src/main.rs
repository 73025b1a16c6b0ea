//! The `cscfd` command.

mod admin;
mod command;
mod discretion;
mod ladder;
mod logging;
mod mask;
mod spool;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

/// It hands out the block that was freed last, which is still in the caches however large the heap is.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// An IMS core in one binary. Without a command, it runs the lab core on 127.0.0.1:5060.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,

    /// How much to log to standard error: error, warn, info or debug [default: info]
    #[arg(long, global = true, env = "CSCFD_LOG", value_name = "LEVEL")]
    log: Option<LevelFilter>,

    /// How to write the log
    #[arg(
        long,
        global = true,
        env = "CSCFD_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text"
    )]
    log_format: logging::Format,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node until SIGTERM or SIGINT
    Run {
        /// The node's TOML file [default: the lab core]
        #[arg(long, short, env = "CSCFD_CONFIG", value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// Validate a configuration and the files that it names, and bind nothing
    Check {
        /// The node's TOML file
        #[arg(long, short, env = "CSCFD_CONFIG", value_name = "FILE")]
        config: PathBuf,
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
    },
    /// Write a working configuration for a PLMN and an address
    Init(command::InitOptions),
    /// Provision the embedded HSS, whether the node runs or not
    Subscriber(command::SubscriberCommand),
    /// Show a running node's roles, peers and load
    Status(command::Question),
    /// Exit 0 if the node runs and is ready, else 1
    Health(command::Question),
    /// List who is registered
    Registrations {
        /// Only those whose identity or contact holds this text
        search: Option<String>,
        #[command(flatten)]
        question: command::Question,
    },
    /// Say what became of a user's recent registrations and calls, and what to try
    Why {
        /// An IMSI, a user name, a number or a URI [default: everyone's failures]
        identity: Option<String>,
        #[command(flatten)]
        question: command::Question,
    },
    /// Draw a live ladder diagram of one user's messages or of all, and capture them
    Trace(command::TraceOptions),
    /// Copy a node's store to a file, whether the node runs or not
    Backup(Transfer),
    /// Put such a file in the place of a stopped node's store, which is kept beside it
    Restore(Transfer),
    /// Show a registration, a call and a message between two UEs, on a core of their own
    Demo,
    /// Be a phone: register, call, answer or send a message at any IMS core, or load it
    #[command(subcommand)]
    Ue(Box<command::UeCommand>),
    /// Print the completions for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
struct Transfer {
    /// The node's TOML file
    #[arg(long, short, env = "CSCFD_CONFIG", value_name = "FILE")]
    config: PathBuf,
    /// The backup. It holds the subscribers' keys
    file: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

fn main() -> ExitCode {
    let takes_secrets = std::env::args_os().any(|word| word == "ue" || word == "subscriber");
    let arguments = Arguments::try_parse().unwrap_or_else(|error| {
        if takes_secrets { discretion::hide_secrets(error) } else { error }.exit()
    });
    // The demo's ladder shows what its core would log.
    let is_demo = matches!(arguments.command, Some(Command::Demo));
    let level =
        arguments.log.unwrap_or(if is_demo { LevelFilter::WARN } else { LevelFilter::INFO });
    let log = logging::start(level, arguments.log_format);
    let outcome = match arguments.command.unwrap_or(Command::Run { config: None }) {
        Command::Run { config } => command::run(config.as_deref()),
        Command::Check { config, json } => command::check(&config, json),
        Command::Backup(Transfer { config, file, json }) => command::backup(&config, &file, json),
        Command::Restore(Transfer { config, file, json }) => command::restore(&config, &file, json),
        Command::Init(options) => command::init(options),
        Command::Subscriber(verb) => command::subscriber(verb),
        Command::Status(question) => command::status(&question),
        Command::Health(question) => command::health(&question),
        Command::Registrations { search, question } => {
            command::registrations(search.as_deref(), &question)
        }
        Command::Why { identity, question } => command::why(identity.as_deref(), &question),
        Command::Trace(options) => command::trace(&options),
        Command::Completions { shell } => command::completions(shell, Arguments::command()),
        Command::Demo => command::demo(),
        Command::Ue(verb) => command::ue(*verb),
    };
    let outcome = outcome.and_then(|()| command::printed());
    let exit_code =
        outcome.as_ref().map_or_else(command::Failure::exit_code, |()| ExitCode::SUCCESS);
    log.finish(outcome.err().map(|failure| failure.to_string()), arguments.log_format);
    exit_code
}
