//! EXEC is one operation of the store, on the keys of all its commands and the watched ones: one
//! write, or one read if nothing writes.

use std::time::Instant;

use futures_util::FutureExt;
use locokv_resp::{Reply, SHORT_REPLY_BYTES};
use locokv_store::{Change, Database, Entries, Error, Key, Load, Watch, Worker};
use tokio::task::coop::consume_budget;
use tokio::task::yield_now;

use crate::arguments::parse_database;
use crate::dispatch::{Call, IRREVERSIBLE, NO_WAIT_IN_MULTI, Outcome, Request, Table};
use crate::memory::{ARGUMENT_BYTES, MAX_LOAD_BYTES, SLACK_BYTES, load_bytes};
use crate::refusal::Refusal;
use crate::session::Session;

/// How a transaction has ended, if the store let it run.
#[derive(Clone, Copy, PartialEq)]
enum ExecOutcome {
    Ran,
    WatchBroken,
    TooMuch,
    TooLong,
    NoMemory,
}

pub(crate) async fn exec(Call { mut reply, session, .. }: Call<'_, '_>, table: &Table) -> Outcome {
    session.transaction().borrow().queued().ok_or_else(|| Refusal::other("EXEC without MULTI"))?;
    let transaction = session.transaction().take();
    if transaction.has_failed() {
        return Err(Refusal::coded("EXECABORT Transaction discarded because of previous errors."));
    }
    let (queue, watches) = (transaction.commands(), transaction.watches());
    let arguments = queue.iter().map(|queued| queued.borrow().len()).sum::<usize>();
    let _requests = session.reserve((arguments + watches.len()) * ARGUMENT_BYTES)?;
    let mut requests: Vec<_> =
        queue.iter().map(|queued| Request::new(table, queued.borrow())).collect();
    let (mut database, mut names) = (session.database(), Vec::new());
    names.extend(watches.keys().map(|(database, name)| (*database, name.as_slice())));
    for request in &mut requests {
        let first = names.len();
        request.for_each_key(database, |database, name| names.push((database, name)));
        request.keys = first..names.len();
        if request.is("select") {
            database = parse_database(&request.arguments[1]).unwrap_or(database);
        }
    }
    let excludes_keys = |request: &&Request<'_>| {
        request.has(IRREVERSIBLE) || (request.waits() && !request.has(NO_WAIT_IN_MULTI))
    };
    let excluded = requests.iter().find(excludes_keys);
    if let Some(name) = excluded.and_then(Request::name).filter(|_| !names.is_empty()) {
        return Err(Refusal::other(format_args!(
            "'{name}' cannot be in a transaction that has keys. Send it outside MULTI"
        ))
        .aborting_exec());
    }
    session.set_in_exec(true);
    let outcome = match names.is_empty() {
        true => Ok(run_keyless(session, &requests, &mut reply).await),
        false => run(session, &requests, &names, watches.values().collect(), &mut reply).await,
    };
    session.set_in_exec(false);
    session.clear_lack_of_memory();
    match outcome? {
        ExecOutcome::Ran => Ok(()),
        ExecOutcome::WatchBroken => {
            reply.null_array();
            Ok(())
        }
        ExecOutcome::NoMemory => Err(session.out_of_memory()),
        ExecOutcome::TooMuch => Err(Refusal::TooMuchAtOnce),
        ExecOutcome::TooLong => Err(Refusal::other(
            "the transaction ran for longer than limits.timeout_ms. It has changed nothing",
        )),
    }
}

async fn run_keyless(
    session: &Session,
    requests: &[Request<'_>],
    reply: &mut Reply<'_>,
) -> ExecOutcome {
    let start = reply.output.len();
    reply.array(requests.len());
    for request in requests {
        if reply.output.len() - start > MAX_LOAD_BYTES {
            session.write_error(Refusal::TooMuchAtOnce, reply.output);
        } else {
            request.execute_alone(session, reply.output).await;
        }
        // With no keys, nobody can tell what came between.
        if request.is_heavy { yield_now().await } else { consume_budget().await }
    }
    ExecOutcome::Ran
}

/// `names` are the keys of the watches, and then those of the requests.
async fn run<'a>(
    session: &Session,
    requests: &[Request<'a>],
    names: &[(Database, &'a [u8])],
    watches: Vec<&Watch>,
    reply: &mut Reply<'_>,
) -> Result<ExecOutcome, Error> {
    let (start, database) = (reply.output.len(), session.database());
    let load = requests.iter().map(|request| request.load).max().unwrap_or(Load::Presence);
    let (cost, writes) = (session.commit_cost(), requests.iter().any(|request| request.writes));
    let [loaded, changed] = [(); 2].map(|()| session.budget().reservation());
    let mut decide = |entries: &mut Entries<'_, 'a>| {
        reply.output.truncate(start);
        changed.resize(0);
        session.clear_lack_of_memory();
        session.select(database);
        if !watches.iter().zip(entries.iter()).all(|(watch, entry)| watch.is_unchanged(entry)) {
            return ExecOutcome::WatchBroken;
        }
        let mut change_bytes = vec![0; entries.distinct.len()];
        let (mut held, deadline) = (0, Instant::now() + session.settings().timeout);
        reply.array(requests.len());
        for request in requests {
            let size = |entries: &mut Entries<'_, '_>| {
                entries.part(request.keys.clone()).iter().map(|entry| entry.len()).sum::<usize>()
            };
            let before = size(entries);
            // Short replies are never refused, and together they may be long.
            let mut has_room = reply.reserve(SHORT_REPLY_BYTES);
            if request.keys.is_empty() {
                request
                    .execute_alone(session, reply.output)
                    .now_or_never()
                    .expect("it does not wait in a transaction");
            } else {
                let own_start = reply.output.len();
                request.execute(session, entries.part(request.keys.clone()), reply.output);
                // A command that could not get a page has no reply, and the store drops all of this.
                if reply.output.len() == own_start {
                    return ExecOutcome::Ran;
                }
            }
            held += size(entries).saturating_sub(before);
            for &place in &entries.places[request.keys.clone()] {
                let bytes = cost.bytes(&mut entries.distinct[place]);
                let old = std::mem::replace(&mut change_bytes[place], bytes);
                has_room = has_room && changed.try_resize(changed.bytes() - old + bytes);
            }
            let outcome = if held + reply.output.len() - start > MAX_LOAD_BYTES {
                ExecOutcome::TooMuch
            } else if !has_room || session.lacks_memory() {
                ExecOutcome::NoMemory
            } else if Instant::now() > deadline {
                ExecOutcome::TooLong
            } else {
                continue;
            };
            entries.distinct.iter_mut().for_each(|entry| *entry.change_mut() = Change::None);
            return outcome;
        }
        ExecOutcome::Ran
    };
    let attempt = async |worker: &Worker| {
        let mut keys: Vec<_> =
            names.iter().map(|&(database, name)| worker.key_in(database, name)).collect();
        let mut slack = SLACK_BYTES;
        Key::allow_waiting(&mut keys);
        loop {
            worker.prefetch(&mut keys);
            Key::limit_fetches(&mut keys, slack);
            let outcome = if load == Load::Value && Key::distinct_size_hint(&keys) > MAX_LOAD_BYTES
            {
                Ok(ExecOutcome::TooMuch)
            } else if !loaded.try_resize(load_bytes(&keys, load, writes) + slack) {
                Ok(ExecOutcome::NoMemory)
            } else if writes {
                worker.write_many(&keys, load, &mut decide).await
            } else {
                let mut outcome = ExecOutcome::Ran;
                let reading =
                    worker.read_with_pages(&keys, load, |entries| outcome = decide(entries)).await;
                reading.map(|()| outcome)
            };
            match outcome {
                Err(Error::Outgrown) => slack *= 4,
                outcome => return outcome,
            }
        }
    };
    let outcome = session.epoch().run(attempt).await;
    if outcome != Ok(ExecOutcome::Ran) {
        reply.output.truncate(start);
        session.select(database);
    }
    outcome
}
