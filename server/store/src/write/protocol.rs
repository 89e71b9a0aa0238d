//! The write protocol. Every change to a key goes through these steps, and [`Writer::run`] states
//! their order.
//!
//! 1. **Enter** the gate, which a flush or a save shuts.
//! 2. **Lock** the keys, on their primaries.
//! 3. **Read** them.
//! 4. **Decide**: confirm that what was read is current, and let the caller change the entries.
//! 5. **Plan** a [`Mutation`] for each entry that has changed, and for each of its pages that has. Wake
//!    the clients that wait for it.
//! 6. **Commit** those: record them, publish them on every copy, and unlock.
//!
//! A lock is held until what its holder did has landed in every node's index logs. So whoever holds it next
//! catches up, and then finds its own index exact for those keys, and their slots at rest.
//!
//! The kinds of write differ only in their [`Scope`]: how they lock, and whether their keys change
//! together. Keys that do not may go through steps 2 to 5 one by one, and share only the commit.
//!
//! Three paths cannot use `run`, and call its steps themselves. [`locked_read`](super::locked_read)
//! usually stops after step 3. [`at_once`](super::at_once) only overwrites and may not wait for a lock,
//! so it calls the forms of the steps that give up instead. [`growing`](super::growing) goes back to
//! step 2 in the middle of step 4.

use std::mem::take;
use std::rc::Rc;

use hashbrown::HashSet;
use loco_core::objects::LockGuard;

use super::in_place;
use super::locks::{LockedKey, Locks};
use super::planning::plan_all;
use crate::commit::{Atomicity, Committer, Mutation};
use crate::error::Error;
use crate::fault::Fault;
use crate::layout::KeyHash;
use crate::messaging::{Messenger, Removal, Waker};
use crate::operation::{
    Change, Context, Count, Deadline, Entry, Found, GateGuard, Key, List, Progress, Protocols,
};
use crate::prefetch::Prefetcher;
use crate::read::{Failure, Paging, Reader};

const MAX_BATCH_KEYS: usize = 256;

/// One kind of write.
pub(super) trait Scope<'key, 'value> {
    const ATOMICITY: Atomicity;
    /// Whether one confirmation after the last decision stands for all, which spares each key a look
    /// at the clock. The caller must then forget its decisions if the write fails.
    const CONFIRMS_LAST: bool = false;

    /// The keys that are decided together, and those that are committed together.
    type Decided: Count;
    type Committed: Count;

    /// How many keys it may commit.
    fn key_count(&self) -> usize;

    /// Locks the keys that are to be decided next. Gives false if all have been.
    async fn lock_next(
        &mut self,
        locks: &Locks,
        keys: &mut LockedKeys<'key, Self::Decided>,
    ) -> Result<bool, Error>;

    /// Shows the entries of those keys to the caller.
    fn decide(&mut self, entries: &mut [Entry<'value>]);

    /// Those keys' pages could not be had, so the decision is void. The write fails unless this allows it.
    fn leave_undecided(&mut self, error: Error) -> Result<(), Error> {
        Err(error)
    }

    /// May take keys out of the commit, for the caller to try again by themselves.
    fn defer(&mut self, _plan: &mut Plan<Self::Committed>) {}
}

pub(super) type LockedKeys<'key, C> = <C as Count>::List<LockedKey<'key>>;

/// What a write will commit, and the locks that it holds until then.
pub(super) struct Plan<C: Count> {
    /// With [`Atomicity::EachKey`], one for each mutation.
    pub guards: C::List<LockGuard>,
    pub mutations: C::List<Mutation>,
    /// Those of the keys' pages.
    pub pages: Vec<Mutation>,
    /// The keys that had expired, if that is to be reported.
    expired: Vec<(KeyHash, Vec<u8>)>,
}

impl<C: Count> Plan<C> {
    #[inline]
    pub fn with_capacity(keys: usize) -> Self {
        Self {
            guards: List::with_capacity(keys),
            mutations: List::with_capacity(keys),
            pages: Vec::new(),
            expired: Vec::new(),
        }
    }

    /// Keeps the locks that the commit needs. A key that is written by itself needs its lock only if
    /// it changes.
    #[inline]
    pub fn keep_locks(&mut self, keys: &mut [LockedKey<'_>], atomicity: Atomicity) {
        for key in keys {
            if (key.is_changed || atomicity == Atomicity::AllKeys)
                && let Some(guard) = key.guard.take()
            {
                self.guards.push(guard);
            }
        }
    }
}

/// One worker's means to write.
pub(crate) struct Writer {
    context: Rc<Context>,
    reader: Reader,
    paging: Rc<Paging>,
    locks: Rc<Locks>,
    committer: Committer,
    protocols: Rc<Protocols>,
    messenger: Rc<Messenger>,
    waker: Rc<Waker>,
}

impl Writer {
    pub fn new(
        context: Rc<Context>,
        reader: Reader,
        paging: Rc<Paging>,
        locks: Rc<Locks>,
        committer: Committer,
        protocols: Rc<Protocols>,
        messenger: Rc<Messenger>,
    ) -> Self {
        let waker = Rc::new(Waker::new(context.clone(), messenger.clone()));
        Self { context, reader, paging, locks, committer, protocols, messenger, waker }
    }

    pub(super) async fn run<'key, 'value, S: Scope<'key, 'value>>(
        &self,
        scope: &mut S,
        deadline: &Deadline,
        progress: &Progress,
    ) -> Result<(), Error> {
        let gate = GateGuard::enter(&self.context).await?;
        let (mut plan, mut turn_bytes) = (Plan::with_capacity(scope.key_count()), 0);
        loop {
            let mut locked = Default::default();
            if !scope.lock_next(&self.locks, &mut locked).await? {
                break;
            }
            let keys = locked.as_mut_slice();
            let mut entries = <S::Decided as Count>::List::with_capacity(keys.len());
            for key in &mut *keys {
                let entry = self.entry_of(self.read(key).await?);
                if entry.has_expired() {
                    self.note_expired(key.key, &mut plan);
                }
                entries.push(entry);
            }
            if !S::CONFIRMS_LAST {
                self.confirm()?;
            }
            let entries_now = entries.as_mut_slice();
            if entries_now.iter().any(Entry::has_stored_pages) {
                let waits_until = keys[0].key.may_wait.then_some(deadline);
                let deciding =
                    self.decide_with_pages(scope, entries_now, waits_until, &mut turn_bytes);
                if let Err(error) = Box::pin(deciding).await {
                    scope.leave_undecided(error)?;
                    continue;
                }
            } else {
                scope.decide(entries_now);
            }
            let planned = self.plan(keys, entries_now, &mut plan);
            drop(entries);
            if self.needs_handover_fence(keys) {
                self.context.thread().fence(keys[0].key.primary()).await?;
            }
            planned?;
            plan.keep_locks(keys, S::ATOMICITY);
        }
        if S::CONFIRMS_LAST {
            self.confirm()?;
        }
        if plan.pages.is_empty() {
            scope.defer(&mut plan);
        }
        self.commit(gate, &mut plan, S::ATOMICITY, deadline, progress).await
    }

    /// Step 3.
    #[inline]
    pub(super) fn read(
        &self,
        locked: &mut LockedKey<'_>,
    ) -> impl Future<Output = Result<Option<Found>, Error>> {
        self.reader.read_under_lock(locked.key, locked.load, locked.early.take())
    }

    /// The entry of a key that has expired is absent, and committing it deletes the key.
    #[inline]
    pub(super) fn entry_of<'value>(&self, found: Option<Found>) -> Entry<'value> {
        let mut entry = Entry::new(found);
        if entry.found.as_ref().is_some_and(|found| self.context.has_expired(found)) {
            self.context.counters().expired_keys.add(1);
            entry.change = Change::Delete;
        }
        entry
    }

    #[cold]
    pub(super) fn note_expired(&self, key: &Key<'_>, plan: &mut Plan<impl Count>) {
        if self.context.node().state.reports_removals() {
            plan.expired.push((key.hash, key.bytes.to_vec()));
        }
    }

    /// Step 4, ahead of the caller's part.
    #[inline]
    pub(super) fn confirm(&self) -> Result<(), Error> {
        self.context.confirm_reads()
    }

    /// Step 4, for keys of which some have pages. `turn_bytes` counts those of the whole write.
    async fn decide_with_pages<'key, 'value>(
        &self,
        scope: &mut impl Scope<'key, 'value>,
        entries: &mut [Entry<'value>],
        waits_until: Option<&Deadline>,
        turn_bytes: &mut usize,
    ) -> Result<(), Error> {
        let decide = || {
            scope.decide(entries);
            // The reader keeps any failure.
            let _ = entries.iter_mut().try_for_each(Entry::locate_removed_pages);
        };
        let outcome = match waits_until {
            Some(deadline) => self.paging.run_waiting(deadline, decide).await,
            None => self.paging.run_at_once(turn_bytes, decide),
        };
        self.check_pages(outcome)
    }

    /// Step 4, for a caller that may wait for anything.
    pub async fn decide_on_fiber(
        &self,
        deadline: &Deadline,
        decide: impl FnOnce(),
    ) -> Result<(), Error> {
        self.check_pages(self.paging.run_waiting(deadline, decide).await)
    }

    fn check_pages(&self, outcome: Result<(), Failure>) -> Result<(), Error> {
        match outcome {
            Ok(()) => Ok(()),
            Err(Failure::Other(error)) => Err(error),
            // Nobody else changes a page under our lock, unless the epoch has gone on without us.
            Err(Failure::Changed(node)) => {
                self.context.thread().reach_all()?;
                self.confirm().and(Err(Error::Damaged(node)))
            }
        }
    }

    /// Step 5.
    #[inline(always)]
    pub(super) fn plan(
        &self,
        keys: &mut [LockedKey<'_>],
        entries: &mut [Entry<'_>],
        plan: &mut Plan<impl Count>,
    ) -> Result<(), Error> {
        keys.iter()
            .zip(&*entries)
            .for_each(|(locked, entry)| self.waker.note_write(locked.key, entry));
        plan_all(&self.context, keys, entries, &mut plan.mutations, &mut plan.pages)
    }

    /// A write that was [handed](super::handover) its value, and changes nothing, waits until that
    /// value has landed. It could otherwise answer from a write that a later reader does not find yet.
    #[inline]
    fn needs_handover_fence(&self, keys: &[LockedKey<'_>]) -> bool {
        matches!(keys, [LockedKey { is_handed_over: true, is_changed: false, .. }])
            && !self.context.has(Fault::NoHandoverFence)
    }

    /// Step 6. Separate overwrites with no backup and no log are made [in place](in_place), and all else by the
    /// [`Committer`].
    #[inline]
    pub(super) async fn commit(
        &self,
        gate: GateGuard,
        plan: &mut Plan<impl Count>,
        atomicity: Atomicity,
        deadline: &Deadline,
        progress: &Progress,
    ) -> Result<(), Error> {
        if !(plan.pages.is_empty() && plan.expired.is_empty()) {
            return Box::pin(self.commit_unusual(gate, plan, deadline, progress)).await;
        }
        let (context, Plan { guards, mutations, .. }) = (&self.context, plan);
        if atomicity == Atomicity::AllKeys
            || gate.is_logged()
            || !mutations.as_mut_slice().iter().all(Mutation::is_sole_overwrite)
        {
            return self
                .committer
                .run(gate, guards, mutations, atomicity, deadline, progress)
                .await;
        }
        // Taken here, so that an error unlocks before it leaves the gate.
        let guards = take(guards).into_iter();
        if mutations.as_mut_slice().is_empty() {
            return Ok(());
        }
        context.may_commit()?;
        if let ([mutation], true) =
            (mutations.as_mut_slice(), context.has(Fault::UnlockBeforeWrite))
        {
            return Box::pin(in_place::unlock_and_publish(context, mutation, guards)).await;
        }
        let landed =
            in_place::publish_and_unlock(context, &self.locks, mutations.as_mut_slice(), guards);
        *mutations = Default::default();
        in_place::await_landing(context, &self.protocols, landed, gate, progress).await
    }

    /// Step 6, if any page changes or an expiry is to be reported. Readers rely on a page's being marked
    /// pending together with its root.
    async fn commit_unusual(
        &self,
        gate: GateGuard,
        Plan { guards, mutations, pages, expired }: &mut Plan<impl Count>,
        deadline: &Deadline,
        progress: &Progress,
    ) -> Result<(), Error> {
        deadline.allow_for(pages.len(), 0);
        if !expired.is_empty() {
            // A batch may have left some of its keys out.
            let hashes: HashSet<_> =
                mutations.as_mut_slice().iter().map(|each| each.hash).collect();
            expired.retain(|(hash, _)| hashes.contains(hash));
        }
        pages.extend(take(mutations));
        self.committer.run(gate, guards, pages, Atomicity::AllKeys, deadline, progress).await?;
        for (hash, key) in expired {
            self.messenger.report(Removal::Expired, hash.database(), key);
        }
        Ok(())
    }

    /// Starts loading what a write of a prefetched key touches and a read does not.
    #[inline(always)]
    pub fn prefetch(&self, key: &Key<'_>, prefetcher: &mut Prefetcher) {
        self.locks.prefetch(key, prefetcher);
        if key.lookup.count > 0
            && let Some(&backup) = key.route.backups().first()
            && let Some(location) = key.lookup.longest.column(1)
        {
            let address = self.context.node().arenas.address(backup, location);
            self.context.prefetch(address, location.capacity(), prefetcher);
        }
    }

    /// How many keys the node's own work inserts or deletes in one commit. Their record needs no
    /// staging, and their locks are not held for long.
    pub fn batch_keys(&self) -> usize {
        self.committer.overwrites_a_record(0).min(MAX_BATCH_KEYS)
    }

    /// Whether another operation of this worker holds the key's lock or waits for it.
    #[inline]
    pub fn is_contended(&self, key: &Key<'_>) -> bool {
        self.locks.is_contended(key)
    }

    #[inline]
    pub(super) fn protocols(&self) -> &Rc<Protocols> {
        &self.protocols
    }

    #[inline]
    pub fn messenger(&self) -> &Rc<Messenger> {
        &self.messenger
    }

    #[inline]
    pub fn waker(&self) -> &Rc<Waker> {
        &self.waker
    }

    #[inline]
    pub fn committer(&self) -> &Committer {
        &self.committer
    }

    #[inline]
    pub(super) fn context(&self) -> &Rc<Context> {
        &self.context
    }

    #[inline]
    pub(super) fn paging(&self) -> &Paging {
        &self.paging
    }

    #[inline]
    pub(super) fn reader(&self) -> &Reader {
        &self.reader
    }

    #[inline]
    pub fn locks(&self) -> &Locks {
        &self.locks
    }
}
