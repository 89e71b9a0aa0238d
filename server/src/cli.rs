//! The command line.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use sd_notify::NotifyState;

use crate::config::Config;
use crate::fatal::Fatal;
use crate::logging::Logging;
use crate::{allocator, doctor, local_cluster, node};

const USAGE: &str = "locokv-server --config <FILE> [--check]
       locokv-server --local-cluster <NODES> [OPTIONS]
       locokv-server doctor [--config <FILE>]";
const EXAMPLES: &str = "Examples:
  locokv-server --local-cluster 3            three nodes on this host, on ports 6379 to 6381
  locokv-server --config node1.toml          one node of a cluster
  locokv-server --config node1.toml --check  only check the file
  locokv-server doctor --config node1.toml   check this host and its peers too

The environment overrides the file: LOCOKV_NODE_ID=2 sets `id` under [node], and so on.";

/// A linearizable key-value store on RDMA that speaks the Redis protocol.
#[derive(Parser)]
#[command(name = "locokv-server", version, override_usage = USAGE, after_help = EXAMPLES, arg_required_else_help = true)]
#[command(args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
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
    #[command(flatten)]
    logging: Logging,
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten, next_help_heading = "Options of --local-cluster")]
    local: local_cluster::Options,
    /// Run as a node of a local cluster
    #[arg(long, hide = true, conflicts_with_all = ["config", "Options", "local_cluster"])]
    supervised: bool,
}

#[derive(Subcommand)]
enum Action {
    /// Check this host's RDMA devices, memory and limits, and say how to mend what is wrong
    Doctor {
        /// Check for this node, and try its addresses and its peers
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// Print a script that completes this program's options
    Completions { shell: Shell },
}

/// Runs `locokv-server`.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    arguments.logging.start();
    allocator::adapt_to_limits();
    match run(&arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            arguments.logging.report(&failure);
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> Result<(), Fatal> {
    match (&arguments.action, arguments.local_cluster, &arguments.config) {
        (Some(Action::Doctor { config }), ..) => doctor::examine(config.as_deref()),
        (&Some(Action::Completions { shell }), ..) => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "locokv-server", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
        (_, Some(nodes), _) => local_cluster::run(nodes, &arguments.local, arguments.logging),
        (.., Some(path)) if arguments.check => check(path),
        (.., Some(path)) => {
            let config = Config::load(path)?;
            config.diagnostics.iter().for_each(|diagnostic| tracing::warn!("{diagnostic}"));
            node::run(config, tell_systemd)
        }
        _ if arguments.supervised => local_cluster::run_node(),
        _ => Err("give --config or --local-cluster. See --help".into()),
    }
}

fn check(path: &Path) -> Result<(), Fatal> {
    let config = Config::load(path)?;
    if let Some(problem) = config.diagnostics.iter().find(|diagnostic| diagnostic.is_problem) {
        return Err(format!("{}: {problem}", path.display()).into());
    }
    config.diagnostics.iter().for_each(|diagnostic| tracing::warn!("{diagnostic}"));
    Ok(io::stdout().write_all(format!("# {} is valid\n{config}", path.display()).as_bytes())?)
}

/// Does nothing unless systemd has asked to be told.
fn tell_systemd() {
    if let Err(cause) = sd_notify::notify(&[NotifyState::Ready]) {
        tracing::warn!("cannot tell systemd that this node is ready: {cause}");
    }
}
