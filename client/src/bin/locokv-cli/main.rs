//! `locokv-cli`.
//!
//! | module | job |
//! |---|---|
//! | `exit` | the exit status, and the error that ends the program |
//! | `url`, `arguments`, `target` | the command line, and whom it says to connect to |
//! | `commands`, `words`, `format` | sending commands, and their text in both directions |
//! | `prompt`, `manual` | the prompt, with what it knows of the server's commands |
//! | `status`, `top`, `layout` | the cluster at a glance, once or live |
//! | `transfer` | `export` and `import` |

mod arguments;
mod commands;
mod exit;
mod format;
mod layout;
mod manual;
mod prompt;
mod status;
mod target;
mod top;
mod transfer;
mod url;
mod words;

use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use arguments::{Action, Arguments};
use clap::CommandFactory;
use exit::{ExitStatus, Fatal};
use locokv_client::Error;
use target::Target;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let exit_status = run(&Arguments::checked()).await.unwrap_or_else(|failure| {
        if failure
            .downcast_ref()
            .is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe)
        {
            return ExitStatus::Done;
        }
        eprintln!("locokv-cli: {}", format::printable(&failure.to_string()));
        if let Some(Error::InDoubt(_)) = failure.downcast_ref() {
            ExitStatus::InDoubt
        } else {
            ExitStatus::Failed
        }
    });
    ExitCode::from(exit_status as u8)
}

async fn run(arguments: &Arguments) -> Result<ExitStatus, Fatal> {
    if let Some(Action::Completions { shell }) = arguments.action {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Arguments::command(), "locokv-cli", &mut script);
        return Ok(io::Write::write_all(&mut io::stdout(), &script).map(|()| ExitStatus::Done)?);
    }
    let (target, style) = (Target::of(arguments)?, arguments.style());
    let client = &mut target.connect().await?;
    match &arguments.action {
        Some(Action::Completions { .. }) => unreachable!("it needs no server"),
        Some(Action::Status) => status::show(client, style).await,
        Some(Action::Top) => top::show(client, arguments.interval).await,
        Some(Action::Export(export)) => transfer::export(client, target.database, export).await,
        Some(Action::Import(import)) => {
            transfer::import(client, &target, arguments.database, import).await
        }
        Some(Action::Help { topic }) => manual::show(client, topic).await,
        Some(Action::Send(words)) => {
            commands::send(client, words.iter().map(|word| word.as_bytes()).collect(), arguments)
                .await
        }
        None if arguments.scan => commands::scan(client, arguments.pattern.as_deref(), style).await,
        None if io::stdin().is_terminal() => prompt::run(client, style).await,
        None => commands::send_lines(client, style).await,
    }
}
