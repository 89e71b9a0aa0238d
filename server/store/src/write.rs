//! The write primitive: lock some keys, read them, decide, commit, unlock.
//!
//! A lock is held until every index has followed what its holder did. So whoever holds it next
//! finds its own index exact for those keys, and their slots at rest.
//!
//! Overwriting the only copy of one key in place is the fast path, of two round trips: the ticket travels with a
//! get of the slot, and the put with the release. All else goes through [`Commit`].

use std::pin::pin;

use futures_util::FutureExt;
use loco_core::objects::{LockGuard, LockRequest};
use loco_core::{Unreachable, Work};

use super::commit::Commit;
use super::deadline::{Progress, Stage};
use super::entry::{Change, Found};
use super::fault::Fault;
use super::placement::KeyHash;
use super::read::{Fetch, Verdict};
use super::record::MAX_HEAD_BYTES;
use super::slot::{Image, Item, Location, Slots};
use super::step::Step;
use super::tracker::GATE_POLL;
use super::worker::{KeySet, Pass};
use super::{Entries, Entry, Error, Key, Load, Worker};

/// The longest slot that a waiter gets with each look at its lock.
const MAX_POLLED_BYTES: usize = 2 << 10;
const MAX_BATCH_KEYS: usize = 256;
/// Odd, and far beyond the number of writes that a record outlives.
const SHARER_STRIDE: u64 = 0x9e_3779_b97f;

/// Tells when some puts have landed.
trait Landing: Future<Output = Result<(), Unreachable>> + Unpin + 'static {}

impl<T: Future<Output = Result<(), Unreachable>> + Unpin + 'static> Landing for T {}

impl Worker {
    /// Shows one key to `decide` under its lock, and commits what `decide` does to it.
    ///
    /// `decide` runs at most once. If the result is an error other than [`Error::InDoubt`], its
    /// changes were discarded.
    pub async fn write<'value, T>(
        &self,
        key: &Key<'_>,
        load: Load,
        decide: impl FnOnce(&mut Entry<'value>) -> T,
    ) -> Result<T, Error> {
        let (progress, mut decision) = (Progress::default(), None);
        {
            let writing =
                pin!(self.write_one(key, load, |entry| decision = Some(decide(entry)), &progress));
            self.limit_write(writing, &progress).await?;
        }
        Ok(decision.expect("a write that succeeds has decided"))
    }

    /// As [`Worker::write`], for any keys on any nodes. Nobody sees only some of the changes.
    pub async fn write_many<'value, T>(
        &self,
        keys: &[Key<'_>],
        load: Load,
        decide: impl FnOnce(&mut Entries<'_, 'value>) -> T,
    ) -> Result<T, Error> {
        let worker = self.with_time_for(keys, load);
        let (keys, progress, mut decision) = (KeySet::new(keys)?, Progress::default(), None);
        {
            let writing = pin!(worker.off_the_clock(worker.write_set(
                &keys,
                load,
                |entries| decision = Some(decide(entries)),
                &progress
            )));
            worker.limit_write(writing, &progress).await?;
        }
        Ok(decision.expect("a write that succeeds has decided"))
    }

    /// Writes at most 128 keys with shared round trips, each by itself. It leaves those whose locks
    /// are not free. It also leaves those that need the trackers, if others do not and should not wait
    /// for them. `done` gets a bit for each key that it has not left.
    ///
    /// After an error other than [`Error::InDoubt`], no write has taken effect.
    pub async fn write_each<'value>(
        &self,
        keys: &[(&Key<'_>, Load)],
        done: &mut u128,
        mut decide: impl FnMut(usize, &mut Entry<'value>),
    ) -> Result<(), Error> {
        let progress = Progress::default();
        let writing = pin!(self.off_the_clock(async {
            keys.iter().try_for_each(|(key, _)| key.check())?;
            let pass = self.enter().await?;
            let requests: Vec<_> =
                keys.iter().map(|&(key, load)| self.request_lock(key, load)).collect();
            let mut writes = Vec::with_capacity(keys.len());
            for (index, (&(key, load), (request, early))) in keys.iter().zip(requests).enumerate() {
                let Some(guard) = request.if_free().await.map(|guard| self.adopt(guard)) else {
                    continue;
                };
                let mut entry = self.locked_entry(self.load_locked(key, load, early).await?);
                decide(index, &mut entry);
                *done |= 1 << index;
                writes.extend(
                    self.plan(key, &entry, guard.sequence())?.map(|step| (index, guard, step)),
                );
            }
            self.confirm_reads()?;
            if writes.iter().any(|(.., step)| step.is_overwrite()) {
                let left = writes.extract_if(.., |(.., step)| !step.is_overwrite());
                left.for_each(|(index, ..)| *done &= !(1 << index));
            }
            let (guards, mut steps): (Vec<_>, Vec<_>) =
                writes.into_iter().map(|(_, guard, step)| (guard, step)).unzip();
            if !steps.iter().all(Step::is_sole_overwrite) {
                return self.commit(Commit::new(pass, guards, steps, &progress).piecemeal()).await;
            }
            self.may_commit()?;
            let releases: Vec<_> = steps
                .iter_mut()
                .zip(guards)
                .map(|(step, guard)| self.overwrite(step, guard))
                .collect();
            drop(steps);
            self.await_landing(Box::pin(all_landed(releases)), pass, &progress).await
        }));
        self.limit_write(writing, &progress).await
    }

    /// How many overwrites of so many bytes each [`Worker::write_each`] can record with no staging.
    pub fn max_batch_writes(&self, slot_bytes: usize) -> usize {
        (self.log().longest_record() / (slot_bytes + MAX_HEAD_BYTES)).max(1)
    }

    /// How many keys the node's own work inserts or deletes in one commit. Their record needs no
    /// staging, and their locks are not held for long.
    pub fn batch_keys(&self) -> usize {
        self.max_batch_writes(0).min(MAX_BATCH_KEYS)
    }

    async fn write_one<'value>(
        &self,
        key: &Key<'_>,
        load: Load,
        decide: impl FnOnce(&mut Entry<'value>),
        progress: &Progress,
    ) -> Result<(), Error> {
        key.check()?;
        let pass = self.enter().await?;
        let (request, early) = self.request_lock(key, load);
        let guard = self.adopt(request.await?);
        let legacy =
            if guard.was_free() { None } else { self.0.handovers.take(key.lock(), &guard) };
        let (options, is_heir) = (&self.node().options, legacy.is_some());
        let early = if guard.was_free() {
            early
        } else {
            legacy.or_else(|| self.found_by(&guard, key, load))
        };
        let mut entry = self.locked_entry(self.load_locked(key, load, early).await?);
        self.confirm_reads()?;
        decide(&mut entry);
        let planned = self.plan(key, &entry, guard.sequence());
        drop(entry);
        let Ok(Some(mut step)) = planned else {
            // Without this we could answer from a write that a later reader does not find yet.
            if is_heir && !options.has(Fault::NoHandoverFence) {
                self.thread().fence(key.primary()).await?;
            }
            return planned.map(drop);
        };
        if !step.is_sole_overwrite() {
            return self.commit(Commit::new(pass, [guard], [step], progress)).await;
        }
        self.may_commit()?;
        if options.has(Fault::UnlockBeforeWrite) {
            drop(guard);
            step.overwrite_primary(self);
            return self.thread().fence(key.primary()).await.map_err(|_| Error::InDoubt);
        }
        self.await_landing(self.overwrite(&mut step, guard), pass, progress).await
    }

    /// Puts the image on the key's only copy, and unlocks right behind it.
    #[inline]
    fn overwrite(&self, step: &mut Step, guard: LockGuard) -> impl Landing + use<> {
        step.overwrite_primary(self);
        self.0.handovers.leave(&guard, step);
        guard.release_behind_puts()
    }

    async fn await_landing(
        &self,
        mut landed: impl Landing,
        pass: Pass,
        progress: &Progress,
    ) -> Result<(), Error> {
        let outcome = match (&mut landed).now_or_never() {
            Some(outcome) => outcome,
            None if self.node().options.has(Fault::ReplyBeforeLanding) => Ok(()),
            None => {
                progress.share().set(Stage::Committing);
                self.unstoppable(keep_pass_until(landed, pass)).await
            }
        };
        outcome.map_err(|_| Error::InDoubt)
    }

    async fn write_set<'value>(
        &self,
        keys: &KeySet<'_>,
        load: Load,
        decide: impl FnOnce(&mut Entries<'_, 'value>),
        progress: &Progress,
    ) -> Result<(), Error> {
        let pass = self.enter().await?;
        let (guards, mut entries) = self.lock_and_load(&keys.distinct, load).await?;
        self.confirm_reads()?;
        decide(&mut Entries { distinct: &mut entries, places: &keys.places });
        self.commit_entries(pass, guards, &keys.distinct, &entries, progress).await
    }

    /// Commits what [`Worker::lock_and_load`] gave, as it is now.
    pub(super) async fn commit_entries(
        &self,
        pass: Pass,
        guards: Vec<LockGuard>,
        keys: &[&Key<'_>],
        entries: &[Entry<'_>],
        progress: &Progress,
    ) -> Result<(), Error> {
        let (mut steps, mut rest) = (Vec::new(), entries.iter());
        for (sharers, guard) in by_lock(keys).zip(&guards) {
            for (rank, (key, entry)) in sharers.iter().zip(&mut rest).enumerate() {
                // Keys of one hash must differ in version, or a record could take one for another
                // once compaction has put it in the other's place.
                let sequence = guard.sequence().wrapping_add(rank as u64 * SHARER_STRIDE);
                steps.extend(self.plan(key, entry, sequence)?);
            }
        }
        self.commit(Commit::new(pass, guards, steps, progress)).await
    }

    async fn commit(&self, commit: Commit) -> Result<(), Error> {
        // While commits outlive their callers, some node is stalled. More would only pile up behind
        // them, with their locks and values, and out of reach of any deadline.
        while self.0.orphans.get() > 0 && commit.needs_trackers() {
            self.may_commit()?;
            self.thread().sleep(GATE_POLL).await;
        }
        self.may_commit()?;
        self.allow_for(0, commit.bytes());
        self.unstoppable(commit.run()).await
    }

    /// Takes the locks of `keys`, which are sorted, and reads them. The caller is inside the gate.
    pub(super) async fn lock_and_load<'value>(
        &self,
        keys: &[&Key<'_>],
        load: Load,
    ) -> Result<(Vec<LockGuard>, Vec<Entry<'value>>), Error> {
        let locks: Vec<_> = by_lock(keys).map(|sharers| sharers[0].lock()).collect();
        let guards = self
            .0
            .locker
            .lock_all(&locks)
            .await?
            .into_iter()
            .map(|guard| self.adopt(guard))
            .collect();
        let fetches: Vec<_> =
            keys.iter().map(|key| Some(self.fetch(key, self.likeliest(key)?, load))).collect();
        let mut entries = Vec::with_capacity(keys.len());
        for (key, fetch) in keys.iter().zip(fetches) {
            entries.push(self.locked_entry(self.load_locked(key, load, fetch).await?));
        }
        Ok((guards, entries))
    }

    /// Enters the gate and takes the locks of `hashes`, in order to change where their slots are.
    pub(super) async fn lock_hashes(
        &self,
        hashes: &[KeyHash],
    ) -> Result<(Pass, Vec<LockGuard>), Error> {
        let mut locks: Vec<_> = hashes.iter().map(|&hash| self.node().map.lock_of(hash)).collect();
        locks.sort_unstable();
        locks.dedup();
        let locking = pin!(async {
            let (pass, guards) = (self.enter().await?, self.0.locker.lock_all(&locks).await?);
            let guards = guards.into_iter().map(LockGuard::unfenced).collect();
            // The caller reads with its CPU. A lock that another task of this thread has handed on
            // may be ahead of that task's last put.
            self.thread().fence(self.thread().node()).await?;
            self.may_commit().map(|()| (pass, guards))
        });
        self.limit(locking, || Err(Error::TimedOut)).await
    }

    /// Asks for the lock, with a get of the key's slot right behind in case the lock is free.
    #[inline]
    fn request_lock(&self, key: &Key<'_>, load: Load) -> (LockRequest, Option<Fetch>) {
        let (may_be_free, likeliest) = (!self.is_contended(key), self.likeliest(key));
        let wanted = likeliest.map(|location| self.span(key, location, load));
        let request = self
            .0
            .locker
            .lock_to_get(key.lock(), wanted.filter(|&(_, len)| len <= MAX_POLLED_BYTES));
        (request, likeliest.filter(|_| may_be_free).map(|location| self.fetch(key, location, load)))
    }

    /// The key's slot, if it came with the news that the lock is ours.
    fn found_by(&self, guard: &LockGuard, key: &Key<'_>, load: Load) -> Option<Fetch> {
        let location = self.likeliest(key)?;
        let copy = guard.take_found(self.span(key, location, load))?;
        Some(Fetch { location, copy: Work::ready(Ok(copy)) })
    }

    #[inline]
    fn likeliest(&self, key: &Key<'_>) -> Option<Location> {
        self.lookup(key).locations.first().copied()
    }

    /// A commit fences before it unlocks, so a guard that is dropped elsewhere covers no write.
    #[inline]
    fn adopt(&self, guard: LockGuard) -> LockGuard {
        self.counters().locks.add(1);
        self.counters().lock_waits.add((!guard.was_free()).into());
        guard.unfenced()
    }

    /// `early` must have read under the lock.
    #[inline]
    async fn load_locked(
        &self,
        key: &Key<'_>,
        load: Load,
        early: Option<Fetch>,
    ) -> Result<Option<Found>, Error> {
        match self.search(key, &self.lookup(key), load, early).await? {
            Verdict::Live(found) => Ok(Some(found)),
            Verdict::Absent | Verdict::Foreign => Ok(None),
            Verdict::Unsettled => {
                self.thread().reach_all()?;
                Err(Error::Damaged(key.primary()))
            }
        }
    }

    /// What must be done to the store for the change to `entry`, if anything.
    #[inline]
    pub(super) fn plan(
        &self,
        key: &Key<'_>,
        entry: &Entry<'_>,
        sequence: u64,
    ) -> Result<Option<Step>, Error> {
        let (node, version) = (self.node(), self.node().version(sequence));
        let image = match &entry.change {
            Change::None => return Ok(None),
            Change::Delete => None,
            // What was saved comes back whole, whatever the limit is now.
            Change::Set(value, _)
                if value.len() > node.options.max_value_bytes && !key.route.is_loading =>
            {
                return Err(Error::ValueTooLong);
            }
            &Change::Set(ref value, attributes) => Some(Image::new(
                Item { database: key.database(), key: key.bytes, value, attributes },
                version,
                node.seal,
            )),
        };
        let slots_of = |found: &Found| match key.route.backups() {
            [] => Some(Slots::alone(found.location, found.attributes().expires_at.is_some())),
            _ => node.holdings.index.slots(key.hash, found.location),
        };
        let old = entry
            .found
            .as_ref()
            .map(|found| (found, slots_of(found).expect("a locked key stays indexed")));
        self.counters().changes.add(1);
        Ok(Some(Step::new(key, old, image, version)))
    }
}

fn by_lock<'a, 'key>(keys: &'a [&'a Key<'key>]) -> impl Iterator<Item = &'a [&'a Key<'key>]> {
    keys.chunk_by(|left, right| left.lock() == right.lock())
}

/// After a failure it still waits for the rest, since the pass must outlive them.
async fn all_landed(landings: Vec<impl Landing>) -> Result<(), Unreachable> {
    let mut outcome = Ok(());
    for landed in landings {
        outcome = outcome.and(landed.await);
    }
    outcome
}

async fn keep_pass_until<T>(landed: impl Future<Output = T>, _pass: Pass) -> T {
    landed.await
}
