//! EXEC is one transaction of the store, on the keys of all its commands and the watched ones.

use std::slice;

use locokv_resp::Reply;
use tokio::task::coop::consume_budget;
use tokio::task::yield_now;

use crate::dispatch::{Atomic, Call, NOT_DEFERRED, Outcome, Request, Table, show_to_monitors};
use crate::memory::{ARGUMENT_BYTES, MAX_LOAD_BYTES};
use crate::refusal::Refusal;
use crate::session::Session;

pub(crate) async fn exec(Call { mut reply, session, .. }: Call<'_, '_>, table: &Table) -> Outcome {
    session.transaction().borrow().queued().ok_or_else(|| Refusal::other("EXEC without MULTI"))?;
    let transaction = session.transaction().take();
    if transaction.has_failed() {
        return Err(Refusal::coded("EXECABORT Transaction discarded because of previous errors."));
    }
    let (queue, watches) = (transaction.commands(), transaction.watches());
    let arguments = queue.iter().map(|queued| queued.borrow().len()).sum::<usize>();
    let _requests = session.reserve((arguments + watches.len()) * ARGUMENT_BYTES)?;
    let requests: Vec<_> =
        queue.iter().map(|queued| Request::new(table, queued.borrow())).collect();
    let watches = watches.iter().map(|((database, name), watch)| ((*database, &name[..]), watch));
    let atomic = Atomic::new(session, table, &requests, Some(watches.collect()));
    let excluded =
        requests.iter().find(|request| request.has(NOT_DEFERRED)).and_then(Request::name);
    let uses_data = atomic.has_keys() || requests.iter().any(Request::runs_in_scope);
    if let Some(name) = excluded.filter(|_| uses_data) {
        return Err(Refusal::other(format_args!(
            "'{name}' cannot be in a transaction that uses data. Send it outside MULTI"
        ))
        .aborting_exec());
    }
    session.set_in_exec(true);
    let mut outcome = Ok(());
    if uses_data {
        outcome = atomic.run(reply.output).await;
    } else {
        run_one_by_one(session, &requests, &mut reply).await;
    }
    session.set_in_exec(false);
    session.clear_lack_of_memory();
    outcome
}

async fn run_one_by_one(session: &Session, requests: &[Request<'_>], reply: &mut Reply<'_>) {
    let start = reply.output.len();
    reply.array(requests.len());
    for request in requests {
        show_to_monitors(session, slice::from_ref(request));
        if reply.output.len() - start > MAX_LOAD_BYTES {
            session.write_error(Refusal::TooMuchAtOnce, reply.output);
        } else {
            request.execute_alone(session, reply.output).await;
        }
        if request.is_heavy { yield_now().await } else { consume_budget().await }
    }
}
