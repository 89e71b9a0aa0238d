//! The prompt, with history, completion and help.

use std::borrow::Cow;
use std::path::PathBuf;

use locokv_client::{Client, Command};
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::{Hint, Hinter};
use rustyline::history::FileHistory;
use rustyline::validate::Validator;
use rustyline::{CompletionType, Config, Context, Editor, Helper};

use crate::exit::{ExitStatus, Fatal};
use crate::format::{Style, printable};
use crate::manual::Manual;
use crate::{commands, status, words};

const HISTORY_LINES: usize = 1000;

/// Shown after the cursor, and never inserted.
pub struct Syntax(String);

pub async fn run(client: &mut Client, style: Style) -> Result<ExitStatus, Fatal> {
    let config =
        Config::builder().completion_type(CompletionType::List).max_history_size(HISTORY_LINES)?;
    let (mut editor, history) =
        (Editor::<Manual, FileHistory>::with_config(config.build())?, history_path());
    // The first time there is none.
    history.iter().for_each(|path| drop(editor.load_history(path)));
    loop {
        // It may take a password that is yet to be typed.
        if editor.helper().is_none_or(Manual::is_empty) && !client.is_queueing() {
            editor.set_helper(Some(Manual::fetch(client).await.unwrap_or_default()));
        }
        let line = match editor.readline(&prompt(client)) {
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(ExitStatus::Done),
            line => line?,
        };
        if !may_hold_password(&line) && editor.add_history_entry(&line)? {
            // A home that cannot be written is no reason to stop.
            history.iter().for_each(|path| drop(editor.append_history(path)));
        }
        match run_line(client, &line, &mut editor, style).await {
            Ok(true) => {}
            Ok(false) => return Ok(ExitStatus::Done),
            Err(failure) => eprintln!("(error) {}", printable(&failure.to_string())),
        }
    }
}

/// Gives whether to go on.
async fn run_line(
    client: &mut Client,
    line: &str,
    editor: &mut Editor<Manual, FileHistory>,
    style: Style,
) -> Result<bool, Fatal> {
    let words = words::split(line.as_bytes())?;
    let Some((name, rest)) = words.split_first() else { return Ok(true) };
    match &name.to_ascii_lowercase()[..] {
        b"quit" | b"exit" => return Ok(false),
        b"clear" => editor.clear_screen()?,
        b"status" if rest.is_empty() && !client.is_queueing() => {
            _ = status::show(client, style).await?;
        }
        b"status" | b"top" | b"export" | b"import" => {
            return Err("run that from the shell, after `locokv-cli`".into());
        }
        b"help" | b"?" => {
            let manual = editor.helper().filter(|manual| !manual.is_empty());
            let manual =
                manual.ok_or("the server has not described its commands. Does it want AUTH?")?;
            print!("{}", manual.help(&String::from_utf8_lossy(&rest.join(&b' ')))?);
            if rest.is_empty() {
                println!("Tab completes one. `status`, `clear` and `quit` are the prompt's own.");
            }
        }
        _ => _ = commands::run(client, &Command::from_iter(&words), style).await?,
    }
    Ok(true)
}

fn prompt(client: &Client) -> String {
    let database =
        if client.database() == 0 { String::new() } else { format!("[{}]", client.database()) };
    format!(
        "{}{database}{}> ",
        printable(client.address()),
        if client.is_queueing() { "(TX)" } else { "" }
    )
}

/// It looks at every word, so a mistyped line is caught too.
fn may_hold_password(line: &str) -> bool {
    let is_telling = |word: &str| {
        ["auth", "auth2", "requirepass", "masterauth", "setuser"]
            .contains(&word.trim_matches(['"', '\'']))
    };
    line.to_lowercase().split_whitespace().any(is_telling)
}

fn history_path() -> Option<PathBuf> {
    let usual = || Some(std::env::home_dir()?.join(".locokv_history"));
    let path = std::env::var_os("LOCOKV_HISTFILE").map_or_else(usual, |path| Some(path.into()))?;
    // The editor would change the mode of /dev/null.
    (!path.as_os_str().is_empty() && (path.is_file() || !path.exists())).then_some(path)
}

impl Completer for Manual {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let typed = &line[..cursor];
        let start = typed.rfind(' ').map_or(0, |space| space + 1);
        let about = typed.split_once(' ').filter(|(first, _)| first.eq_ignore_ascii_case("help"));
        let is_lower = typed[start..].starts_with(char::is_lowercase);
        let in_case = |word: &str| if is_lower { word.to_lowercase() } else { word.into() };
        Ok((
            start,
            self.complete(about.map_or(typed, |(_, topic)| topic))
                .into_iter()
                .map(in_case)
                .collect(),
        ))
    }
}

impl Hinter for Manual {
    type Hint = Syntax;

    fn hint(&self, line: &str, cursor: usize, _: &Context<'_>) -> Option<Syntax> {
        let syntax = self.syntax(line).filter(|_| cursor == line.len())?;
        Some(Syntax(format!("{}{syntax}", if line.ends_with(' ') { "" } else { " " })))
    }
}

impl Hint for Syntax {
    fn display(&self) -> &str {
        &self.0
    }

    fn completion(&self) -> Option<&str> {
        None
    }
}

impl Highlighter for Manual {
    fn highlight_hint<'h>(&self, hint: &'h str) -> Cow<'h, str> {
        console::style(hint).dim().to_string().into()
    }
}

impl Validator for Manual {}

impl Helper for Manual {}
