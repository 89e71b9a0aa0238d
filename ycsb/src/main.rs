//! `locokv-ycsb`: a load generator after YCSB, which checks every value that it reads.
//!
//! | module | job |
//! |---|---|
//! | `fatal` | the error that ends the run |
//! | `login` | the password and TLS |
//! | `options` | the command line |
//! | `record` | the bytes of keys, values and requests |
//! | `workload` | which key comes next, and what is done to it |
//! | `routing` | which nodes may be asked for which keys |
//! | `types` | the commands of the workloads on data types |
//! | `connection` | one pipelined connection |
//! | `schedule` | when a connection's operations are due, at a fixed rate |
//! | `native` | the paper's experiment, on the store itself |
//! | `run` | threads, phases and the progress bar |
//! | `report` | counts, latencies and their printing |

mod connection;
mod fatal;
mod login;
mod native;
mod options;
mod record;
mod report;
mod routing;
mod run;
mod schedule;
mod types;
mod workload;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::CommandFactory;
use fatal::Fatal;
use options::{Action, Options};

fn main() -> ExitCode {
    let options = Options::read();
    let outcome = match options.action {
        Some(Action::Completions { shell }) => complete(shell),
        None => measure(&options),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("locokv-ycsb: {failure}");
            ExitCode::FAILURE
        }
    }
}

fn complete(shell: clap_complete::Shell) -> Result<(), Fatal> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Options::command(), "locokv-ycsb", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

fn measure(options: &Options) -> Result<(), Fatal> {
    options.check()?;
    let report = if options.native { native::run(options) } else { run::run(options) }?;
    if options.json {
        writeln!(io::stdout(), "{}", serde_json::to_string(&report)?)?;
    } else {
        write!(io::stdout(), "{report}")?;
    }
    report.verdict()
}
