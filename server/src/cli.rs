//! The command line.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::config::Config;
use crate::{local_cluster, server};

/// A failure that ends the program, in words for the person who started it.
pub(crate) type Fatal = Box<dyn std::error::Error + Send + Sync>;

const USAGE: &str = "locokv-server --config <FILE> [--check]
       locokv-server --local-cluster <NODES> [OPTIONS]";
const EXAMPLES: &str = "Examples:
  locokv-server --local-cluster 3            three nodes on this host, on ports 6379 to 6381
  locokv-server --config node1.toml          one node of a cluster
  locokv-server --config node1.toml --check  only check the file";

/// A linearizable key-value store on RDMA that speaks the Redis protocol.
#[derive(Parser)]
#[command(name = "locokv-server", version, override_usage = USAGE, after_help = EXAMPLES, arg_required_else_help = true)]
struct Arguments {
    /// Run the node that this file describes
    #[arg(long, value_name = "FILE", conflicts_with_all = ["Options", "local_cluster"])]
    config: Option<PathBuf>,
    /// Check the file, print the settings that it amounts to, and exit
    #[arg(long, requires = "config", conflicts_with = "local_cluster")]
    check: bool,
    /// Run a cluster of this many nodes on this host, one process each
    #[arg(long, value_name = "NODES", value_parser = clap::value_parser!(u8).range(1..=64))]
    local_cluster: Option<u8>,
    #[command(flatten, next_help_heading = "Options of --local-cluster")]
    local: local_cluster::Options,
    /// Run as a node of a local cluster
    #[arg(long, hide = true, exclusive = true)]
    supervised: bool,
}

/// Runs `locokv-server`.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let logs = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    // Raft reports each message to a node that is down. What matters of it, `membership` logs.
    let filter =
        Targets::new().with_default(LevelFilter::INFO).with_target("openraft", LevelFilter::OFF);
    logs.finish().with(filter).init();
    match run(arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("locokv-server: {failure}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: Arguments) -> Result<(), Fatal> {
    if let Some(nodes) = arguments.local_cluster {
        return local_cluster::run(nodes, &arguments.local);
    }
    if arguments.supervised {
        return local_cluster::run_node();
    }
    let path = arguments.config.ok_or("give --config or --local-cluster. See --help")?;
    let config = Config::load(&path)?;
    if arguments.check {
        return Ok(write!(io::stdout(), "# {} is valid\n{config}", path.display())?);
    }
    server::run(config, || {})
}
