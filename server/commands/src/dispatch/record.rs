//! Counting the requests that have run, and logging the slow ones.

use std::time::{Duration, Instant};

use super::command::SECRET;
use super::request::Request;
use crate::config::Setting;
use crate::session::Session;

/// Counts requests that have run together since `since`, which becomes now. `failed` has a bit
/// for each. Gives how long they took.
#[inline]
pub fn record(
    session: &Session,
    requests: &[Request<'_>],
    failed: u128,
    since: &mut Instant,
) -> Duration {
    let (counts, now) = (session.counts(), Instant::now());
    let elapsed = now - std::mem::replace(since, now);
    let latency = elapsed.into();
    for (index, request) in requests.iter().enumerate() {
        if let Some(command) = request.command {
            counts.record(command.index, latency, failed >> index & 1 == 1);
        }
    }
    counts.record_calls(requests.len(), now);
    session.note_command(requests.last().and_then(Request::name), now);
    let slow = session.live().slow();
    if elapsed >= slow && session.is_authenticated() {
        // The first stands for a group that is slow only in sum.
        let is_each_slow = elapsed / requests.len() as u32 >= slow;
        let logged = if is_each_slow { requests } else { &requests[..1] };
        let known = logged.iter().filter(|request| request.command.is_some());
        known.for_each(|request| log_slow(session, request, elapsed));
    }
    elapsed
}

#[cold]
fn log_slow(session: &Session, request: &Request<'_>, elapsed: Duration) {
    let (connection, kept) =
        (session.connection(), session.live().get(Setting::SlowLogLen) as usize);
    let client = [connection.address().into(), connection.labels().lock().name.clone()];
    session.shared().slow_log.add(request.arguments, request.has(SECRET), elapsed, client, kept);
}
