//! MULTI, EXEC and WATCH. EXEC is one operation of the store, on the keys of all its commands and
//! the watched ones: one write, or one read if nothing writes.

use std::time::Instant;

use futures_util::FutureExt;
use hashbrown::HashMap;
use tokio::task::coop::consume_budget;
use tokio::task::yield_now;

use super::cost::READ_KEY_BYTES;
use super::request::check_key_length;
use super::{
    ARGUMENT_BYTES, BRIEF_IN_MULTI, Call, LASTING, MAX_LOAD_BYTES, NOT_IN_MULTI, Outcome, Refusal,
    Request, SLACK_BYTES, UNQUEUED, keys, load_bytes,
};
use crate::server::{Reservation, Session};
use locokv_resp::{OwnedArguments, Reply, SHORT_REPLY_BYTES};
use locokv_store::{Change, Database, Entries, Error, Key, Load, Watch, Worker};

/// About what it costs to keep a command or a watch, beyond its bytes.
const OVERHEAD_BYTES: usize = 128;

#[derive(Default)]
pub(crate) struct Transaction {
    /// `None` before MULTI.
    queue: Option<Vec<OwnedArguments>>,
    /// Whether a command could not be queued, or a key not watched.
    is_doomed: bool,
    watches: HashMap<(Database, Vec<u8>), Watch>,
    memory: Option<Reservation>,
}

/// How a transaction has ended, if the store let it run.
#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Ran,
    WatchBroken,
    TooMuch,
    TooLong,
    NoMemory,
}

impl Transaction {
    #[inline]
    pub fn queued(&self) -> Option<usize> {
        self.queue.as_ref().map(Vec::len)
    }

    #[inline]
    pub fn is_watching(&self) -> bool {
        !self.watches.is_empty()
    }

    /// For a request that was refused before it could be queued or run.
    pub fn note_refusal(&mut self, name: &[u8]) {
        self.is_doomed |= self.queue.is_some() || name.eq_ignore_ascii_case(b"watch");
    }

    fn charge(&mut self, bytes: usize, session: &Session) -> Outcome {
        let limit = session.config().limits.transaction_bytes;
        let memory = self.memory.get_or_insert_with(|| session.budget().reservation());
        if memory.bytes() + bytes + OVERHEAD_BYTES > limit {
            return Err(Refusal::other(format_args!(
                "the transaction is larger than {limit} bytes (limits.transaction)"
            )));
        }
        if memory.try_add(bytes + OVERHEAD_BYTES) { Ok(()) } else { Err(session.out_of_memory()) }
    }
}

impl Request<'_> {
    /// Queues or refuses a request that comes after MULTI, and gives whether it was refused. `None`
    /// if it is to run now.
    pub fn enqueue(&self, session: &Session, output: &mut Vec<u8>) -> Option<bool> {
        let transaction = &mut *session.transaction.borrow_mut();
        let checked = match self.check(session) {
            Ok(_) if self.has(UNQUEUED) => return None,
            Ok(_) if self.has(NOT_IN_MULTI) => {
                Err(Refusal::other("Command not allowed inside a transaction"))
            }
            Ok(_) => {
                transaction.charge(self.arguments.wire_len() + 16 * self.arguments.len(), session)
            }
            Err(refusal) => Err(refusal),
        };
        let is_refused = checked.is_err();
        transaction.is_doomed |= is_refused;
        match checked {
            Ok(()) => {
                let queue = transaction.queue.as_mut().filter(|_| !transaction.is_doomed);
                queue.into_iter().for_each(|queue| queue.push(self.arguments.to_owned()));
                session.reply(output).status("QUEUED");
            }
            Err(refusal) if self.command == Some(const { super::CommandId::known("exec") }) => {
                *transaction = Transaction::default();
                session.refuse(discarded(&refusal), output);
            }
            Err(refusal) => session.refuse(refusal, output),
        }
        Some(is_refused)
    }
}

pub(super) fn discarded(refusal: &Refusal) -> Refusal {
    let reason = refusal.to_string();
    Refusal::coded(format_args!(
        "EXECABORT Transaction discarded because of: {}",
        reason.strip_prefix("ERR ").unwrap_or(&reason)
    ))
}

pub(super) fn multi(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let queue = &mut session.transaction.borrow_mut().queue;
    if queue.is_some() {
        return Err(Refusal::other("MULTI calls can not be nested"));
    }
    *queue = Some(Vec::new());
    reply.ok();
    Ok(())
}

pub(super) fn discard(call: Call<'_, '_>) -> Outcome {
    call.session
        .transaction
        .borrow()
        .queued()
        .ok_or_else(|| Refusal::other("DISCARD without MULTI"))?;
    unwatch(call)
}

pub(super) fn unwatch(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    session.transaction.take();
    reply.ok();
    Ok(())
}

pub(super) async fn watch(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    if session.transaction.borrow().queue.is_some() {
        return Err(Refusal::other("WATCH inside MULTI is not allowed"));
    }
    let (database, mut transaction) = (session.database(), session.transaction.take());
    let mut names: Vec<_> = arguments
        .from(1)
        .filter(|name| !transaction.watches.contains_key(&(database, name.to_vec())))
        .collect();
    names.sort_unstable();
    names.dedup();
    let watching = async |worker: &Worker| {
        let keys: Vec<_> = names.iter().map(|name| worker.key_in(database, name)).collect();
        // This deletes those that have expired, which is then no change to them.
        worker.read_many(&keys, Load::Presence, |_| {}).await?;
        let mut watches: Vec<_> = keys.iter().map(|key| worker.watch(key)).collect();
        let start = |entries: &mut Entries<'_, '_>| {
            watches
                .iter_mut()
                .zip(entries.iter())
                .for_each(|(watch, entry)| watch.start_from(entry))
        };
        worker.read_many(&keys, Load::Presence, start).await.map(|()| watches)
    };
    let watched = async {
        names.iter().try_for_each(|name| check_key_length(name.len(), session))?;
        names.iter().try_for_each(|name| transaction.charge(name.len(), session))?;
        let _heads = session.reserve(names.iter().map(|name| READ_KEY_BYTES + name.len()).sum())?;
        let watches = session.service().run(watching).await?;
        transaction.watches.extend(names.iter().map(|name| (database, name.to_vec())).zip(watches));
        reply.ok();
        Ok(())
    };
    let outcome: Outcome = watched.await;
    // A client that has sent MULTI and EXEC already must not commit unguarded.
    transaction.is_doomed |= outcome.is_err();
    session.transaction.replace(transaction);
    outcome
}

pub(super) async fn exec(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    session.transaction.borrow().queued().ok_or_else(|| Refusal::other("EXEC without MULTI"))?;
    let Transaction { queue, is_doomed, watches, memory: _queued } = session.transaction.take();
    if is_doomed {
        return Err(Refusal::coded("EXECABORT Transaction discarded because of previous errors."));
    }
    let queue = queue.expect("it was checked");
    let arguments = queue.iter().map(|queued| queued.borrow().len()).sum::<usize>();
    let _requests = session.reserve((arguments + watches.len()) * ARGUMENT_BYTES)?;
    let mut requests: Vec<_> = queue.iter().map(|queued| Request::new(queued.borrow())).collect();
    let (mut database, mut names) = (session.database(), Vec::new());
    names.extend(watches.keys().map(|(database, name)| (*database, name.as_slice())));
    for request in &mut requests {
        let first = names.len();
        request.for_each_key(database, |database, name| names.push((database, name)));
        request.keys = first..names.len();
        if request.command == Some(const { super::CommandId::known("select") }) {
            database = keys::database(&request.arguments[1]).unwrap_or(database);
        }
    }
    let is_apart = |request: &&Request<'_>| {
        request.has(LASTING) || (request.waits() && !request.has(BRIEF_IN_MULTI))
    };
    let apart = requests.iter().find(is_apart);
    if let Some(command) = apart.and_then(|request| request.command).filter(|_| !names.is_empty()) {
        let name = command.command().name;
        return Err(discarded(&Refusal::other(format_args!(
            "'{name}' cannot be in a transaction that has keys. Send it outside MULTI"
        ))));
    }
    session.is_in_exec.set(true);
    let verdict = match names.is_empty() {
        true => Ok(run_keyless(session, &requests, &mut reply).await),
        false => run(session, &requests, &names, watches.values().collect(), &mut reply).await,
    };
    session.is_in_exec.set(false);
    session.lacks_memory.set(false);
    match verdict? {
        Verdict::Ran => Ok(()),
        Verdict::WatchBroken => {
            reply.null_array();
            Ok(())
        }
        Verdict::NoMemory => Err(session.out_of_memory()),
        Verdict::TooMuch => Err(Refusal::TooMuchAtOnce),
        Verdict::TooLong => Err(Refusal::other(
            "the transaction ran for longer than limits.timeout_ms. It has changed nothing",
        )),
    }
}

async fn run_keyless(
    session: &Session,
    requests: &[Request<'_>],
    reply: &mut Reply<'_>,
) -> Verdict {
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
    Verdict::Ran
}

/// `names` are the keys of the watches, and then those of the requests.
async fn run<'a>(
    session: &Session,
    requests: &[Request<'a>],
    names: &[(Database, &'a [u8])],
    watches: Vec<&Watch>,
    reply: &mut Reply<'_>,
) -> Result<Verdict, Error> {
    let (start, database) = (reply.output.len(), session.database());
    let load = requests.iter().map(|request| request.load).max().unwrap_or(Load::Presence);
    let (cost, writes) =
        (session.shared().commit_cost, requests.iter().any(|request| request.writes));
    let [loaded, changed] = [(); 2].map(|()| session.budget().reservation());
    let mut decide = |entries: &mut Entries<'_, 'a>| {
        reply.output.truncate(start);
        changed.resize(0);
        session.lacks_memory.set(false);
        session.select(database);
        if !watches.iter().zip(entries.iter()).all(|(watch, entry)| watch.is_unchanged(entry)) {
            return Verdict::WatchBroken;
        }
        let mut change_bytes = vec![0; entries.distinct.len()];
        let (mut held, deadline) = (0, Instant::now() + session.config().store.timeout);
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
                request.execute(session, entries.part(request.keys.clone()), reply.output);
            }
            held += size(entries).saturating_sub(before);
            for &place in &entries.places[request.keys.clone()] {
                let bytes = cost.bytes(&mut entries.distinct[place]);
                let old = std::mem::replace(&mut change_bytes[place], bytes);
                has_room = has_room && changed.try_resize(changed.bytes() - old + bytes);
            }
            let verdict = if held + reply.output.len() - start > MAX_LOAD_BYTES {
                Verdict::TooMuch
            } else if !has_room || session.lacks_memory.get() {
                Verdict::NoMemory
            } else if Instant::now() > deadline {
                Verdict::TooLong
            } else {
                continue;
            };
            entries.distinct.iter_mut().for_each(|entry| *entry.change_mut() = Change::None);
            return verdict;
        }
        Verdict::Ran
    };
    let attempt = async |worker: &Worker| {
        let mut keys: Vec<_> =
            names.iter().map(|&(database, name)| worker.key_in(database, name)).collect();
        let mut slack = SLACK_BYTES;
        loop {
            worker.prefetch(&mut keys);
            Key::limit_fetches(&mut keys, slack);
            let verdict = if load == Load::Value && Key::distinct_size_hint(&keys) > MAX_LOAD_BYTES
            {
                Ok(Verdict::TooMuch)
            } else if !loaded.try_resize(load_bytes(&keys, load, writes) + slack) {
                Ok(Verdict::NoMemory)
            } else if writes {
                worker.write_many(&keys, load, &mut decide).await
            } else {
                worker.read_many(&keys, load, &mut decide).await
            };
            match verdict {
                Err(Error::Outgrown) => slack *= 4,
                verdict => return verdict,
            }
        }
    };
    let verdict = session.service().run(attempt).await;
    if verdict != Ok(Verdict::Ran) {
        reply.output.truncate(start);
        session.select(database);
    }
    verdict
}
