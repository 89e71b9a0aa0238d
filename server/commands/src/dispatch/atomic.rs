//! Running requests as one transaction of the store: those of an EXEC, or one that may reach any key or has events.
//!
//! The store may run them several times. Each run starts from the same output and the same database, and keeps
//! its messages back. They go out once, after the commit. So does a command that could not be taken back, such as
//! CLIENT SETNAME, with those about the connection or the node that follow it.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::time::{Duration, Instant};

use hashbrown::HashSet;
use locokv_resp::SHORT_REPLY_BYTES;
use locokv_store::{
    Declared, Entry, Error, Key, Load, Name, Places, Transaction, Verdict, Wakeups, Watch, Worker,
};

use super::batch::Batch;
use super::call::Outcome;
use super::command::{ALL_KEYS, IRREVERSIBLE};
use super::effects::Effects;
use super::lookup::Table;
use super::monitor::show_to_monitors;
use super::request::{Request, finish_reply, found_nothing};
use super::scope::Run;
use crate::arguments::parse_database;
use crate::memory::{MAX_LOAD_BYTES, Reservation, load_bytes};
use crate::refusal::Refusal;
use crate::session::Session;

/// How long a write's reply waits for the clients that it has woken to be served.
const WAKEUP_WAIT: Duration = Duration::from_millis(100);

pub(crate) struct Atomic<'t, 'a> {
    session: &'t Session,
    table: &'t Table,
    requests: &'t [Request<'a>],
    watches: Vec<&'t Watch>,
    /// The keys of the watches, and then those of the requests.
    names: Vec<Name<'t>>,
    /// For each request, where its keys end among those.
    ends: Vec<usize>,
    is_exec: bool,
    /// The requests that the last run has left for later, each with the place of its reply in the output.
    deferred: RefCell<Vec<(&'t Request<'a>, usize)>>,
    /// If the requests only share their commit, and any number of them may be left for the next.
    batch: Option<&'t Batch>,
}

/// For a blocked client. Each request would serve it from one key, and only the first whose key has something runs.
pub(crate) struct Precondition<'p> {
    pub is_met: &'p dyn Fn(&Entry<'_>) -> Result<bool, Refusal>,
    /// Whether the last request's key was there in the end.
    pub key_exists: Cell<bool>,
}

/// Why a run is not committed.
enum Stop {
    /// A watched key has changed, or a blocked client has found nothing.
    Unmet,
    Refused(Refusal),
}

impl<'t, 'a> Atomic<'t, 'a> {
    /// With `watches` it is an EXEC, whose replies form an array.
    pub fn new(
        session: &'t Session,
        table: &'t Table,
        requests: &'t [Request<'a>],
        watches: Option<Vec<(Name<'t>, &'t Watch)>>,
    ) -> Self {
        let is_exec = watches.is_some();
        let (mut names, watches): (Vec<_>, _) = watches.into_iter().flatten().unzip();
        let (mut database, mut ends) = (session.database(), Vec::with_capacity(requests.len()));
        let (mut seen, mut last_keys) = (HashSet::new(), None);
        for request in requests {
            let start = names.len();
            request.for_each_key(database, |database, name| names.push((database, name)));
            // Such a request finds its keys by name. A queue's scripts all declare the same.
            if request.inside().is_some() && requests.len() > 1 {
                if last_keys.as_deref() == Some(&names[start..]) {
                    names.truncate(start);
                } else {
                    let declared = last_keys.insert(names.split_off(start));
                    names.extend(declared.iter().filter(|&&name| seen.insert(name)));
                }
            }
            ends.push(names.len());
            if request.is("select") {
                database = parse_database(&request.arguments[1]).unwrap_or(database);
            }
        }
        Self {
            session,
            table,
            requests,
            watches,
            names,
            ends,
            is_exec,
            deferred: RefCell::default(),
            batch: None,
        }
    }

    pub(super) fn in_batch(self, batch: &'t Batch) -> Self {
        Self { batch: Some(batch), ..self }
    }

    pub fn has_keys(&self) -> bool {
        !self.names.is_empty()
    }

    /// Appends the reply to `output`, unless the whole is refused.
    pub async fn run(&self, output: &mut Vec<u8>) -> Outcome {
        let Some(wakeups) = self.run_if(None, output).await? else {
            self.session.reply(output).null_array();
            return Ok(());
        };
        if !self.deferred.borrow().is_empty() {
            Box::pin(self.run_deferred(output)).await;
        }
        if self.requests.iter().any(Request::may_serve_waiters) {
            await_wakeups(wakeups).await;
        }
        Ok(())
    }

    /// Puts their replies among the others.
    async fn run_deferred(&self, output: &mut Vec<u8>) {
        let deferred = self.deferred.take();
        let start = deferred[0].1;
        let later = output[start..].to_vec();
        output.truncate(start);
        let ends = deferred.iter().skip(1).map(|&(_, place)| place - start).chain([later.len()]);
        for (&(request, place), end) in deferred.iter().zip(ends) {
            show_to_monitors(self.session, std::slice::from_ref(request));
            request.execute_alone(self.session, output).await;
            self.session.write_regardless(&later[place - start..end], output);
        }
    }

    /// Gives `None`, and writes no reply, if a watch or the precondition has stopped it.
    pub async fn run_if(
        &self,
        precondition: Option<&Precondition<'_>>,
        output: &mut Vec<u8>,
    ) -> Result<Option<Wakeups>, Refusal> {
        let (session, start, database) = (self.session, output.len(), self.session.database());
        let [loaded, changed] = [(); 2].map(|()| session.budget().reservation());
        let (is_too_much, mut stop, mut effects) = (Cell::new(false), None, Effects::new(session));
        let writes = precondition.is_some() || self.requests.iter().any(|request| request.writes);
        let admit = |keys: &[Key<'_>], load| {
            if load == Load::Value && Key::total_size_hint(keys) > MAX_LOAD_BYTES {
                is_too_much.set(true);
                return false;
            }
            loaded.try_add(load_bytes(keys, load, writes))
        };
        let declared = Declared {
            keys: &self.names,
            load: self.requests.iter().map(|request| request.load).max().unwrap_or(Load::Presence),
            writes,
            needs_all_keys: self.requests.iter().any(|request| request.has(ALL_KEYS)),
            patience: self.batch.map(|_| session.settings().timeout / 8),
            restart: &|slack| loaded.try_resize(slack),
            admit: &admit,
        };
        let attempt = async |worker: &Worker| {
            let body = |transaction: &mut dyn Transaction<'a>| {
                output.truncate(start);
                effects.truncate(0);
                self.deferred.take();
                changed.resize(0);
                session.clear_lack_of_memory();
                session.select(database);
                let count = self
                    .batch
                    .map_or(self.requests.len(), |batch| batch.begin_run(transaction.is_alone()));
                let run = &mut Run::new(transaction, session, self.table, worker, &mut effects);
                stop = match precondition {
                    Some(precondition) => self.run_once_if(precondition, run, &changed, output),
                    None => self.run_once(0..count, run, &changed, output),
                }
                .err();
                if stop.is_none() { Verdict::Commit } else { Verdict::Discard }
            };
            worker.transact(&declared, body).await
        };
        let outcome = session.epoch().run(attempt).await;
        drop((loaded, changed));
        session.clear_lack_of_memory();
        let stopped = match (outcome, stop) {
            (Ok(wakeups), None) => {
                self.announce(effects).await;
                return Ok(Some(wakeups));
            }
            (Ok(_), Some(Stop::Unmet)) => Ok(None),
            (Ok(_), Some(Stop::Refused(refusal))) => Err(refusal),
            (Err(Error::Outgrown), _) if is_too_much.get() => Err(Refusal::TooMuchAtOnce),
            (Err(Error::Outgrown), _) => Err(session.out_of_memory()),
            (Err(error), _) => Err(error.into()),
        };
        output.truncate(start);
        session.select(database);
        stopped
    }

    fn run_once_if(
        &self,
        precondition: &Precondition<'_>,
        run: &mut Run<'_, 'a>,
        changed: &Reservation,
        output: &mut Vec<u8>,
    ) -> Result<(), Stop> {
        let place_of =
            |run: &Run<'_, 'a>, index| run.transaction.declared()[self.keys_of(index).start];
        let (start, mut is_served) = (output.len(), false);
        for index in 0..self.requests.len() {
            let place = place_of(run, index);
            if (precondition.is_met)(&run.transaction.entries()[place]).map_err(Stop::Refused)? {
                self.run_once(index..index + 1, run, changed, output)?;
                is_served = !found_nothing(&output[start..]);
                break;
            }
        }
        let last = place_of(run, self.requests.len() - 1);
        precondition.key_exists.set(run.transaction.entries()[last].exists());
        if is_served { Ok(()) } else { Err(Stop::Unmet) }
    }

    /// Where a request's keys are among all.
    fn keys_of(&self, index: usize) -> Range<usize> {
        index.checked_sub(1).map_or(self.watches.len(), |before| self.ends[before])
            ..self.ends[index]
    }

    /// Gives whether it has left the request for later.
    fn defer(&self, request: &'t Request<'a>, output: &[u8]) -> bool {
        let deferred = &mut *self.deferred.borrow_mut();
        let may_follow =
            || !request.runs_in_scope() && !request.is("select") && !request.is("script|load");
        let is_deferred = request.has(IRREVERSIBLE) || (!deferred.is_empty() && may_follow());
        deferred.extend(is_deferred.then_some((request, output.len())));
        is_deferred
    }

    fn run_once(
        &self,
        indexes: Range<usize>,
        run: &mut Run<'_, 'a>,
        changed: &Reservation,
        output: &mut Vec<u8>,
    ) -> Result<(), Stop> {
        let (session, start, cost) = (self.session, output.len(), self.session.commit_cost());
        let declared = Places::from_slice(run.transaction.declared());
        let entries = run.transaction.entries();
        if !self
            .watches
            .iter()
            .zip(&declared)
            .all(|(watch, &place)| watch.is_unchanged(&entries[place]))
        {
            return Err(Stop::Unmet);
        }
        // For each entry: how long its value was when it was read, how much longer it is, and what its change holds.
        let mut sizes: Vec<_> = entries.iter().map(|entry| (entry.len(), 0, 0)).collect();
        let mut growth = 0;
        let deadline = self.is_exec.then(|| Instant::now() + session.settings().timeout);
        if self.is_exec {
            session.reply(output).array(self.requests.len());
        }
        for (index, request) in indexes.clone().zip(&self.requests[indexes]) {
            if self.defer(request, output) {
                continue;
            }
            let (places, own_start) = (&declared[self.keys_of(index)], output.len());
            // Short replies are never refused, and together they may be long.
            let mut has_room = session.reply(output).reserve(SHORT_REPLY_BYTES);
            if self.is_exec {
                has_room &= run.show_to_monitors(request, session.connection().address()).is_ok();
            }
            let outcome = match request.runs_in_scope() {
                true => run.run_declared(request, places, session.reply(output)),
                false => request.run_without_waiting(session, output),
            };
            if outcome.as_ref().is_err_and(Refusal::is_void) {
                return outcome.map_err(Stop::Refused);
            } else if session.lacks_memory() {
                return Err(Stop::Refused(session.out_of_memory()));
            }
            finish_reply(outcome, session, output, own_start);
            let entries = run.transaction.entries();
            // A flush also deletes the keys that are reached later.
            run.changed.extend(
                (sizes.len()..entries.len()).filter(|&place| !entries[place].is_unchanged()),
            );
            sizes.resize(entries.len(), (0, 0, 0));
            for place in run.changed.drain(..) {
                let (entry, (read_len, grown, held)) = (&mut entries[place], &mut sizes[place]);
                let (now_grown, now_held) =
                    (entry.len().saturating_sub(*read_len), cost.bytes(entry));
                growth = growth + now_grown - std::mem::replace(grown, now_grown);
                has_room = has_room
                    && changed
                        .try_resize(changed.bytes() - std::mem::replace(held, now_held) + now_held);
            }
            if growth + output.len() - start > MAX_LOAD_BYTES {
                return Err(Stop::Refused(Refusal::TooMuchAtOnce));
            } else if !has_room {
                return Err(Stop::Refused(session.out_of_memory()));
            } else if let Some(batch) = self.batch {
                if !batch.note_reply(&output[own_start..], growth + output.len() - start) {
                    break;
                }
            } else if deadline.is_some_and(|deadline| Instant::now() > deadline) {
                return Err(Stop::Refused(Refusal::other(
                    "the transaction ran for longer than limits.timeout_ms. It has changed nothing",
                )));
            }
        }
        Ok(())
    }

    async fn announce(&self, mut effects: Effects) {
        let messages = &mut effects.messages;
        if !messages.is_empty() {
            let worker = self.session.epoch().worker();
            for line in messages.extract_if(.., |message| message.is_for_monitors()) {
                worker.iter().for_each(|worker| line.send(worker));
            }
            drop(worker);
            // The transaction has taken effect, whatever becomes of its messages.
            let _ = Box::pin(self.session.deliver(messages)).await;
        }
    }
}

/// Waits until the clients that some writes have woken are served. The writer's next command then finds them so,
/// as it would in Redis.
pub async fn await_wakeups(wakeups: Wakeups) {
    if !wakeups.is_empty() {
        let _ = Box::pin(tokio::time::timeout(WAKEUP_WAIT, wakeups.finished())).await;
    }
}

/// Runs a checked request as a transaction of its own. Gives whether its reply is an error.
pub async fn execute_atomically(
    request: &Request<'_>,
    table: &Table,
    session: &Session,
    output: &mut Vec<u8>,
) -> bool {
    let start = output.len();
    let outcome =
        Atomic::new(session, table, std::slice::from_ref(request), None).run(output).await;
    match outcome {
        Ok(()) => output.get(start) == Some(&b'-'),
        Err(_) => finish_reply(outcome, session, output, start),
    }
}
