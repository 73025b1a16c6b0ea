//! The `cscfd` command.

mod admin;
mod command;
mod logging;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// An IMS core in one binary. Without a command, it runs the lab core on 127.0.0.1:5060.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,

    /// How much to log to standard error: error, warn, info or debug
    #[arg(long, global = true, env = "CSCFD_LOG", default_value = "info", value_name = "LEVEL")]
    log: LevelFilter,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node until SIGTERM or SIGINT
    Run {
        /// The node's TOML file [default: the lab core]
        #[arg(long, short, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// Validate a configuration and the files that it names, and bind nothing
    Check {
        /// The node's TOML file
        #[arg(long, short, value_name = "FILE")]
        config: PathBuf,
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
    },
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let log = logging::start(arguments.log);
    let outcome = match arguments.command.unwrap_or(Command::Run { config: None }) {
        Command::Run { config } => command::run(config.as_deref()),
        Command::Check { config, json } => command::check(&config, json),
    };
    let exit_code =
        outcome.as_ref().map_or_else(command::Failure::exit_code, |()| ExitCode::SUCCESS);
    log.finish(outcome.err().map(|failure| failure.to_string()));
    exit_code
}
