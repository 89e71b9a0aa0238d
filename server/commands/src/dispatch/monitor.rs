//! The lines that MONITOR shows.

use std::fmt::Write;

use locokv_store::clock::unix_time;

use super::command::{ADMIN, SECRET};
use super::request::Request;
use crate::messages::Message;
use crate::session::{Outgoing, Session};

/// More of a command is not shown.
const MAX_LINE_BYTES: usize = 1 << 20;

/// Shows the monitors of all nodes a client's request, if there are any.
#[inline]
pub fn show_to_monitors(session: &Session, requests: &[Request<'_>]) {
    if session.epoch().is_monitored() {
        send(session, requests);
    }
}

#[cold]
fn send(session: &Session, requests: &[Request<'_>]) {
    let Some(worker) = session.epoch().worker() else { return };
    let lines = requests
        .iter()
        .filter_map(|request| line(session, request, session.connection().address()));
    lines.for_each(|line| line.send(&worker));
}

/// `None` for a request that is not shown. `source` is who has made it.
pub(super) fn line(session: &Session, request: &Request<'_>, source: &str) -> Option<Outgoing> {
    if request.has(ADMIN) || request.check(session).is_err() {
        return None;
    }
    let (now, database) = (unix_time(), session.database().index());
    let mut line = format!("{}.{:06} [{database} {source}]", now.as_secs(), now.subsec_micros());
    for (place, argument) in request.arguments.from(0).enumerate() {
        let Some(room) = MAX_LINE_BYTES.checked_sub(line.len()) else { break };
        let shown = if place > 0 && request.has(SECRET) { b"(redacted)" } else { argument };
        line += " \"";
        for &byte in shown.iter().take(room) {
            match b"\\\"\n\r\t\x07\x08".iter().position(|&special| special == byte) {
                Some(place) => line.extend(['\\', char::from(b"\\\"nrtab"[place])]),
                None if (b' '..=b'~').contains(&byte) => line.push(byte.into()),
                None => write!(line, "\\x{byte:02x}").expect("a string takes any text"),
            }
        }
        line += if shown.len() > room { "\"..." } else { "\"" };
    }
    Some(Outgoing::new(&Message::Command(&line)))
}
