//! Sending commands, and printing their replies.

use std::io::{self, BufRead, Read, Write};

use locokv_client::{Client, Command, Error, Reply};

use crate::arguments::Arguments;
use crate::exit::{ExitStatus, Fatal};
use crate::format::{self, Style};
use crate::words;

const SCAN_COUNT: &str = "1000";

/// The command of the command line.
pub async fn send(
    client: &mut Client,
    mut command: Command,
    arguments: &Arguments,
) -> Result<ExitStatus, Fatal> {
    if arguments.last_from_input {
        let mut last = Vec::new();
        io::stdin().read_to_end(&mut last)?;
        command = command.arg(last);
    }
    let (mut exit_status, times) = (ExitStatus::Done, arguments.repeat.unwrap_or(1) as u64);
    for time in 0..times {
        if let Some(interval) = arguments.interval.filter(|_| time > 0) {
            tokio::time::sleep(interval).await;
        }
        exit_status = exit_status.max(run(client, &command, arguments.style()).await?);
    }
    Ok(exit_status)
}

/// A command on each line of standard input. It goes on after a refusal, as redis-cli does.
pub async fn send_lines(client: &mut Client, style: Style) -> Result<ExitStatus, Fatal> {
    let mut exit_status = ExitStatus::Done;
    let unreadable = |cause| format!("cannot read standard input: {cause}");
    let input = locokv_text::decode(io::stdin().lock()).map_err(unreadable)?;
    for (line, number) in input.split(b'\n').zip(1u64..) {
        let line = line.map_err(unreadable)?;
        let words = words::split(&line).map_err(|problem| format!("line {number}: {problem}"))?;
        if !words.is_empty() {
            exit_status = exit_status.max(run(client, &words.iter().collect(), style).await?);
        }
    }
    Ok(exit_status)
}

/// Prints the reply, or a refusal on standard error.
pub async fn run(
    client: &mut Client,
    command: &Command,
    style: Style,
) -> Result<ExitStatus, Fatal> {
    let reply = match client.call(command).await {
        // A node that shuts down gives no reply.
        Err(Error::InDoubt(_)) if command.is("SHUTDOWN") => return Ok(ExitStatus::Done),
        outcome => outcome?,
    };
    if let Reply::Error(refusal) = &reply {
        eprintln!("(error) {}", format::printable(refusal));
        // So that each command has its line.
        if style == Style::Json {
            io::stdout().write_all(&style.render(&reply))?;
        }
        return Ok(if let Err(Error::InDoubt(_)) = reply.parse::<()>() {
            ExitStatus::InDoubt
        } else {
            ExitStatus::Failed
        });
    }
    match reply {
        Reply::Bulk(page)
            if style == Style::People && (command.is("INFO") || command.is("CLIENT")) =>
        {
            String::from_utf8_lossy(&page)
                .lines()
                .try_for_each(|line| writeln!(io::stdout(), "{}", format::printable(line)))
        }
        reply => io::stdout().write_all(&style.render(&reply)),
    }?;
    Ok(ExitStatus::Done)
}

pub async fn scan(
    client: &mut Client,
    pattern: Option<&str>,
    style: Style,
) -> Result<ExitStatus, Fatal> {
    let mut scan = Scan::new(pattern);
    while let Some(keys) = scan.next(client).await? {
        let lines: Vec<_> =
            keys.into_iter().flat_map(|key| style.render(&Reply::Bulk(key))).collect();
        io::stdout().write_all(&lines)?;
    }
    Ok(ExitStatus::Done)
}

/// A walk through the selected database. A key may come more than once.
pub struct Scan<'a> {
    /// `None` at the end.
    cursor: Option<String>,
    pattern: &'a str,
}

impl<'a> Scan<'a> {
    pub fn new(pattern: Option<&'a str>) -> Self {
        Self { cursor: Some("0".into()), pattern: pattern.unwrap_or("*") }
    }

    pub async fn next(&mut self, client: &mut Client) -> Result<Option<Vec<Vec<u8>>>, Error> {
        let Some(cursor) = &self.cursor else { return Ok(None) };
        let scan = Command::from_iter(["SCAN", cursor, "MATCH", self.pattern, "COUNT", SCAN_COUNT]);
        let (cursor, keys): (String, _) = client.query(&scan).await?;
        self.cursor = (cursor != "0").then_some(cursor);
        Ok(Some(keys))
    }
}
