//! The command line. Where redis-cli has a flag, this has the same.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::Duration;

use clap::error::ErrorKind;
use clap::{ArgAction, Args, CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

use crate::format::Style;
use crate::url::Url;

const USAGE: &str = "locokv-cli [OPTIONS] [COMMAND [ARGUMENT]...]";
const EXAMPLES: &str = "Examples:
  locokv-cli                                    a prompt, with Tab to complete and `help`
  locokv-cli SET greeting hello
  locokv-cli -p 6380 --json MGET greeting other
  locokv-cli --nodes kv1:6379,kv2:6379 status   from whichever node answers
  locokv-cli export keys.jsonl
  locokv-cli import --from redis://old-host:6379

The password may also be in REDISCLI_AUTH, where other users cannot see it.

Exit status: 0 done; 1 refused or unreachable; 2 wrong usage; 3 a write may or may not have run;
4 `status` finds a node or a copy missing.";
const CONNECTION: &str = "Connection";
const OUTPUT: &str = "Output";

/// Sends commands to LocoKV, shows its state, and moves keys in and out.
#[derive(Parser)]
#[command(name = "locokv-cli", version, override_usage = USAGE, after_help = EXAMPLES)]
#[command(
    disable_help_flag = true,
    disable_help_subcommand = true,
    subcommand_help_heading = "Commands, besides the server's"
)]
pub struct Arguments {
    /// The node's host [default: 127.0.0.1]
    #[arg(short, long, global = true, help_heading = CONNECTION)]
    pub host: Option<String>,
    /// The node's port [default: 6379]
    #[arg(short, long, global = true, help_heading = CONNECTION)]
    pub port: Option<u16>,
    /// Several nodes, to move on when one fails
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',', global = true, help_heading = CONNECTION)]
    pub nodes: Vec<String>,
    /// redis://USER:PASSWORD@HOST:PORT/DATABASE, or rediss:// for TLS. Only the host is needed
    #[arg(short = 'u', long, global = true, help_heading = CONNECTION)]
    pub url: Option<String>,
    /// The password
    #[arg(short = 'a', long = "pass", global = true, help_heading = CONNECTION)]
    pub password: Option<String>,
    /// Ask for the password
    #[arg(long, conflicts_with = "password", global = true, help_heading = CONNECTION)]
    pub askpass: bool,
    /// Read the password from a file, as the server reads `password_file`
    #[arg(long, value_name = "FILE", conflicts_with_all = ["password", "askpass"], global = true, help_heading = CONNECTION)]
    pub pass_file: Option<PathBuf>,
    /// The user whose password it is
    #[arg(long, global = true, help_heading = CONNECTION)]
    pub user: Option<String>,
    /// The database
    #[arg(short = 'n', global = true, help_heading = CONNECTION)]
    pub database: Option<u32>,
    /// How long a node may be silent, or 0 for no limit [default: 10]
    #[arg(short, value_name = "SECONDS", value_parser = seconds, global = true, help_heading = CONNECTION)]
    pub timeout: Option<Duration>,
    /// Speak TLS
    #[arg(long, global = true, help_heading = CONNECTION)]
    pub tls: bool,
    /// Trust the authorities in this file, and not the system's
    #[arg(long, value_name = "FILE", global = true, help_heading = CONNECTION)]
    pub cacert: Option<PathBuf>,
    /// The name that the certificate must have [default: the host]
    #[arg(long, value_name = "NAME", global = true, help_heading = CONNECTION)]
    pub sni: Option<String>,
    /// Print values as they are. The default for a pipe
    #[arg(long, conflicts_with_all = ["no_raw", "json"], help_heading = OUTPUT)]
    raw: bool,
    /// Print values quoted and escaped. The default for a terminal
    #[arg(long, conflicts_with = "json", help_heading = OUTPUT)]
    no_raw: bool,
    /// Print each reply as a line of JSON
    #[arg(long, global = true, help_heading = OUTPUT)]
    json: bool,
    /// Send the command this often, or for ever if negative
    #[arg(short, value_name = "TIMES", allow_negative_numbers = true)]
    pub repeat: Option<i64>,
    /// The pause between repeats, or between the pictures of `top`
    #[arg(short, value_name = "SECONDS", value_parser = seconds, global = true)]
    pub interval: Option<Duration>,
    /// Read the command's last argument from standard input
    #[arg(short = 'x')]
    pub last_from_input: bool,
    /// List all keys, a few at a time
    #[arg(long)]
    pub scan: bool,
    /// Only keys that match this glob
    #[arg(long, requires = "scan")]
    pub pattern: Option<String>,
    /// Print help
    #[arg(long, action = ArgAction::Help, global = true)]
    help: Option<bool>,
    #[command(subcommand)]
    pub action: Option<Action>,
}

#[derive(Subcommand)]
pub enum Action {
    /// Show the nodes, the epoch, memory and copies
    Status,
    /// Show the same live
    Top,
    /// Write keys and their expiry times to a file. All databases, unless -n names one
    Export(Export),
    /// Load keys from an export file, or from a running Redis. -n puts them all in one database
    Import(Import),
    /// Describe one of the server's commands, or list them
    Help {
        /// A command's name
        topic: Vec<String>,
    },
    /// Print a script that completes this program's options
    Completions { shell: Shell },
    #[command(external_subcommand)]
    Send(Vec<OsString>),
}

#[derive(Args)]
pub struct Export {
    /// A file that does not exist yet [default: standard output]
    pub file: Option<PathBuf>,
    /// Only keys that match this glob
    #[arg(long)]
    pub pattern: Option<String>,
}

#[derive(Args)]
pub struct Import {
    /// What `export` wrote [default: standard input]
    pub file: Option<PathBuf>,
    /// Copy the keys of this Redis server or Redis Cluster. All databases, unless it names one
    #[arg(long, value_name = "URL", conflicts_with = "file")]
    pub from: Option<String>,
    /// The authorities to trust for a rediss:// source [default: the system's]
    #[arg(long, value_name = "FILE", requires = "from", conflicts_with = "file")]
    pub from_cacert: Option<PathBuf>,
    /// Only the source's keys that match this glob
    #[arg(long, requires = "from", conflicts_with = "file")]
    pub pattern: Option<String>,
    /// Overwrite keys that exist
    #[arg(long)]
    pub replace: bool,
}

impl Arguments {
    /// Exits if they are wrong, or if one would have no effect.
    pub fn checked() -> Self {
        let arguments = Self::parse();
        if let Some(problem) = arguments.problem() {
            Self::command().error(ErrorKind::ArgumentConflict, problem).exit();
        }
        arguments
    }

    pub fn style(&self) -> Style {
        if self.json {
            Style::Json
        } else if self.no_raw || (io::stdout().is_terminal() && !self.raw) {
            Style::People
        } else {
            Style::Raw
        }
    }

    fn problem(&self) -> Option<&'static str> {
        let places = [
            self.host.is_some() || self.port.is_some(),
            !self.nodes.is_empty(),
            self.url.is_some(),
        ];
        let sends = matches!(self.action, Some(Action::Send(_)));
        let prints_replies = sends || self.action.is_none();
        let rules = [
            (
                places.iter().filter(|&&is_given| is_given).count() > 1,
                "give only one of -h and -p, --nodes, and -u",
            ),
            (
                !sends && (self.repeat.is_some() || self.last_from_input),
                "-r and -x need a command for the server",
            ),
            (
                self.interval.is_some()
                    && self.repeat.is_none()
                    && !matches!(self.action, Some(Action::Top)),
                "-i needs -r or `top`",
            ),
            (self.scan && self.action.is_some(), "--scan takes no command"),
            (
                (self.raw || self.no_raw) && !prints_replies,
                "--raw and --no-raw are for the server's replies",
            ),
            (
                self.json && !prints_replies && !matches!(self.action, Some(Action::Status)),
                "--json is for the server's replies and `status`",
            ),
        ];
        let source =
            if let Some(Action::Import(import)) = &self.action { &import.from } else { &None };
        (rules.into_iter().find_map(|(is_broken, problem)| is_broken.then_some(problem)))
            .or_else(|| self.url.iter().chain(source).find_map(|url| Url::parse(url).err()))
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.ok_or("write a number of seconds, such as 0.5")
}
