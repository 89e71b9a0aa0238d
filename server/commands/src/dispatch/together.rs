//! Scripts that follow each other in a pipeline run as one transaction. They are all under way at once, so nobody can
//! tell, and they share its locks, its reads and its commit. A job queue's scripts all want the same few keys.

use std::slice;
use std::time::Duration;

use locokv_store::Error;

use super::atomic::Atomic;
use super::batch::Batch;
use super::lookup::Table;
use super::request::Request;
use crate::refusal::Refusal;
use crate::session::Session;

/// The most arguments that the requests of one batch have together.
const MAX_ARGUMENTS: usize = 2 << 10;

const MAX_WAIT: Duration = Duration::from_millis(20);

/// How many of the next requests may run together.
pub fn count_together(requests: &[Request<'_>], session: &Session) -> usize {
    let mut arguments = 0;
    let may_join = |request: &&Request<'_>| {
        arguments += request.arguments.len();
        request.writes
            && request.is_atomic()
            && arguments <= MAX_ARGUMENTS
            && request.check(session).is_ok()
    };
    // A monitor shows each script just ahead of its commands.
    let most = if session.epoch().is_monitored() { 0 } else { u128::BITS as usize };
    requests.iter().take(most).take_while(may_join).count()
}

/// Waits for the script that is in the way of `request`, if that is one too. More scripts may come meanwhile, and
/// can then run with it.
pub async fn await_turn(request: &Request<'_>, session: &Session) {
    let is_script =
        count_together(slice::from_ref(request), session) == 1 && !session.is_queueing();
    let Some(guard) = session.epoch().try_enter().filter(|_| is_script) else { return };
    let mut keys = Vec::new();
    request
        .for_each_key(session.database(), |database, key| keys.push(guard.key_in(database, key)));
    guard.await_turn(&keys, MAX_WAIT).await;
}

/// Answers one or more of `requests`. Gives how many, and a bit for each that has failed. It gives `None` if they
/// were refused for what may be the fault of only one, and must run one by one.
pub async fn execute_together(
    requests: &[Request<'_>],
    table: &Table,
    session: &Session,
    output: &mut Vec<u8>,
) -> Option<(usize, u128)> {
    let batch = Batch::new(requests.len());
    let outcome = Atomic::new(session, table, requests, None).in_batch(&batch).run(output).await;
    let ran = batch.ran.get();
    let (count, error) = match outcome {
        Ok(()) => return Some((ran, batch.failed.get())),
        Err(Refusal::Store(error @ Error::InDoubt)) => (ran, error),
        // The first has used up its time, and not in waiting for a key that only another needs.
        Err(Refusal::Store(error @ (Error::TimedOut | Error::NotServing))) => (1, error),
        Err(_) => return None,
    };
    (0..count).for_each(|_| session.refuse(error, output));
    Some((count, u128::MAX))
}
