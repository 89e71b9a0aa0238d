//! Running a transaction's function, until a run of it is not void.

use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use bumpalo::Bump;
use futures_util::future::{Either, select};

use super::access::{Name, Transaction};
use super::locked::{Interruption, Locked, Services};
use super::unlocked::Unlocked;
use crate::error::Error;
use crate::fault::Fault;
use crate::keyspace::{Flusher, Pauser, Scanner};
use crate::layout::slot::Load;
use crate::maintenance::Evictor;
use crate::messaging::Wakeups;
use crate::operation::{Context, Deadline, Entries, Entry, GateGuard, Key, KeySet, Progress};
use crate::read::{self, Reader};
use crate::write::{GrowingWrite, Writer, read_with_pages};

/// After so many runs that have met a lock that was not free, the next is alone.
const MAX_CONFLICTS: usize = 3;
/// How much the known keys' values may at first grow between their look-up and their lock.
const SLACK_BYTES: usize = 16 << 10;

/// What is known of a transaction before it runs.
pub struct Declared<'d> {
    pub keys: &'d [Name<'d>],
    /// It must be [`Load::Value`] if the function may reach for other keys.
    pub load: Load,
    pub writes: bool,
    /// Whether it is sure to list, count or flush keys.
    pub needs_all_keys: bool,
    /// If the locks of the known keys take longer than this, the transaction fails with [`Error::MustWait`].
    pub patience: Option<Duration>,
    /// Is told that a run starts, with how much its values may outgrow their look-ups. Gives whether there is
    /// memory for that. If not, the transaction fails with [`Error::Outgrown`].
    pub restart: &'d dyn Fn(usize) -> bool,
    /// Likewise for some keys that the run is about to load.
    pub admit: &'d dyn Fn(&[Key<'_>], Load) -> bool,
}

/// What is to become of a run's changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Commit,
    Discard,
}

/// One worker's.
pub(crate) struct Transactor {
    pub context: Rc<Context>,
    pub reader: Reader,
    pub writer: Rc<Writer>,
    pub scanner: Rc<Scanner>,
    pub pauser: Rc<Pauser>,
    pub flusher: Rc<Flusher>,
    pub evictor: Rc<Evictor>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Unlocked,
    Locked,
    Alone,
}

/// How a run has ended.
enum Ended<'key> {
    Done(Wakeups),
    NeedsLocks,
    /// With the keys that it has reached for.
    Conflict(Vec<Name<'key>>),
    NeedsAllKeys,
}

impl Transactor {
    pub async fn run<'value>(
        &self,
        declared: &Declared<'_>,
        deadline: &Deadline,
        mut body: impl FnMut(&mut dyn Transaction<'value>) -> Verdict,
    ) -> Result<Wakeups, Error> {
        let (context, deadline, arena) = (&*self.context, &deadline.shared(), &Bump::new());
        let services =
            Services { context, scanner: &self.scanner, deadline, arena, admit: declared.admit };
        let (mut learned, mut conflicts, mut slack) = (Vec::new(), 0, SLACK_BYTES);
        let mut way = match (declared.needs_all_keys, declared.writes) {
            (true, _) => Way::Alone,
            (false, true) => Way::Locked,
            (false, false) => Way::Unlocked,
        };
        loop {
            let keys = self.look_up(declared.keys.iter().chain(&learned), slack);
            if !((declared.restart)(slack) && (declared.admit)(&keys, declared.load)) {
                return Err(Error::Outgrown);
            }
            let ended = match way {
                Way::Unlocked => self.run_unlocked(declared, &keys, deadline, &mut body).await,
                _ => self.run_locked(declared, &keys, services, way == Way::Alone, &mut body).await,
            };
            match ended {
                Ok(Some(Ended::Done(wakeups))) => return Ok(wakeups),
                Ok(Some(Ended::NeedsLocks)) => way = Way::Locked,
                Ok(Some(Ended::NeedsAllKeys)) => way = Way::Alone,
                Ok(Some(Ended::Conflict(reached))) => {
                    context.counters().transaction_restarts.add(1);
                    learned.extend(reached);
                    conflicts += 1;
                    if conflicts >= MAX_CONFLICTS && !context.has(Fault::RestartsForEver) {
                        way = Way::Alone;
                    }
                }
                Ok(None) => slack *= 4,
                Err(error) => return Err(error),
            }
        }
    }

    fn look_up<'key>(
        &self,
        names: impl Iterator<Item = &'key Name<'key>>,
        slack_bytes: usize,
    ) -> Vec<Key<'key>> {
        let mut keys: Vec<_> =
            names.map(|&(database, bytes)| self.context.key(database, bytes)).collect();
        read::prefetch(&self.reader, &mut keys, |key, prefetcher| {
            self.writer.prefetch(key, prefetcher)
        });
        self.evictor.report_use(&keys);
        Key::limit_fetches(&mut keys, slack_bytes);
        Key::allow_waiting(&mut keys);
        keys
    }

    /// `None` if the values have outgrown their slack.
    async fn run_unlocked<'key, 'value>(
        &self,
        declared: &Declared<'_>,
        keys: &[Key<'_>],
        deadline: &Deadline,
        body: &mut impl FnMut(&mut dyn Transaction<'value>) -> Verdict,
    ) -> Result<Option<Ended<'key>>, Error> {
        let mut needs_locks = false;
        let inspect = |entries: &mut Entries<'_, 'value>| {
            let mut run = Unlocked::new(entries, declared.keys, keys);
            body(&mut run);
            needs_locks = run.needs_locks;
        };
        match read_with_pages(&self.writer, deadline, keys, declared.load, inspect).await {
            Err(Error::Outgrown) => Ok(None),
            Err(error) => Err(error),
            Ok(()) if needs_locks => Ok(Some(Ended::NeedsLocks)),
            Ok(()) => Ok(Some(Ended::Done(Wakeups::default()))),
        }
    }

    /// `None` if the values have outgrown their slack.
    async fn run_locked<'key, 'value>(
        &self,
        declared: &Declared<'_>,
        keys: &[Key<'_>],
        services: Services<'key>,
        is_alone: bool,
        body: &mut impl FnMut(&mut dyn Transaction<'value>) -> Verdict,
    ) -> Result<Option<Ended<'key>>, Error> {
        let (deadline, progress) =
            (services.deadline.shared_for(keys, declared.load), Progress::default());
        let (set, mut ended) = (KeySet::new(keys)?, None);
        let running = async {
            let (mut pause, gate) = if is_alone {
                self.context.counters().exclusive_transactions.add(1);
                let pause = Box::pin(self.pauser.pause()).await?;
                (Some(pause), GateGuard::despite_pause(&self.context))
            } else {
                (None, GateGuard::enter(&self.context).await?)
            };
            let locking =
                pin!(GrowingWrite::begin(&self.writer, gate, &set.distinct, declared.load));
            let locked = match declared.patience {
                Some(time) => match select(locking, self.context.thread().sleep(time)).await {
                    Either::Left((locked, _)) => locked,
                    Either::Right(_) => Err(Error::MustWait),
                },
                None => locking.await,
            };
            let write = match locked {
                Err(Error::Outgrown) => return Ok(()),
                write => write?,
            };
            let mut run =
                Locked::new(services, write, &set.places[..declared.keys.len()], is_alone);
            let (mut verdict, mut flush) = (Verdict::Discard, None);
            let decide = || {
                verdict = body(&mut run);
                if verdict == Verdict::Commit && run.interruption.is_none() {
                    // The reader or the run keeps any failure.
                    flush = run.settle_flushes().unwrap_or_default();
                    let _ = run.entries().iter_mut().try_for_each(Entry::locate_removed_pages);
                }
            };
            self.writer.decide_on_fiber(&deadline, decide).await?;
            let Locked { mut write, reached, mut interruption, .. } = run;
            if interruption.is_none() && !write.check_presumed().await? {
                interruption = Some(Interruption::Conflict);
            }
            let mut wakeups = Wakeups::default();
            match (interruption, flush) {
                (Some(Interruption::Failed(error)), _) => return Err(error),
                (Some(Interruption::NeedsAllKeys), _) => ended = Some(Ended::NeedsAllKeys),
                (Some(Interruption::Conflict), _) => {
                    let copy =
                        |(database, bytes)| (database, &*services.arena.alloc_slice_copy(bytes));
                    ended = Some(Ended::Conflict(reached.into_iter().map(copy).collect()));
                }
                (None, _) if verdict == Verdict::Discard => self.context.confirm_reads()?,
                (None, Some(database)) => {
                    drop(write);
                    let pause = pause.take().expect("a run that flushes is alone");
                    Box::pin(self.flusher.flush_paused(pause, database, &progress)).await?;
                }
                (None, None) => {
                    let is_awaited = self.context.node().interests.has_keys();
                    let keys: Vec<_> = if is_awaited { write.keys().collect() } else { Vec::new() };
                    write.commit(&deadline, &progress).await?;
                    keys.into_iter().for_each(|key| self.writer.waker().collect(key, &mut wakeups));
                }
            }
            ended.get_or_insert(Ended::Done(wakeups));
            Ok(())
        };
        deadline.limit_write(pin!(deadline.excluding_own_time(running)), &progress).await?;
        // A write that has taken effect succeeds at its deadline, even if it is still tidying up.
        Ok(ended.or_else(|| progress.is_committed().then(|| Ended::Done(Wakeups::default()))))
    }
}
