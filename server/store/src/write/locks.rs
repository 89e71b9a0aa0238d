//! The ways to take the locks of keys. Each starts the get of a key's slot as early as it can.

use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{Either, select};
use loco_core::objects::{LockGuard, LockId, LockRequest, Locker};
use loco_core::{Unreachable, Work};

use super::contention::Contention;
use super::handover::Handovers;
use crate::commit::Mutation;
use crate::error::Error;
use crate::layout::slot::Load;
use crate::layout::{KeyHash, Partition};
use crate::operation::{Context, Deadline, GateGuard, Key};
use crate::prefetch::Prefetcher;
use crate::read::{Fetch, Reader};

/// The longest slot that a waiter gets with each look at its lock.
const MAX_POLLED_BYTES: usize = 2 << 10;
/// Odd, and far beyond the number of writes that a record outlives.
const SHARER_STRIDE: u64 = 0x9e_3779_b97f;

/// One worker's. Unless a method enters the gate itself, its caller must be inside.
pub(crate) struct Locks {
    context: Rc<Context>,
    reader: Reader,
    locker: Locker,
    handovers: Handovers,
    contention: Contention,
}

/// A key whose lock is held.
pub(super) struct LockedKey<'key> {
    pub key: &'key Key<'key>,
    pub load: Load,
    /// Gives the version of what is written.
    pub sequence: u64,
    /// That of its lock, which rises with each holder.
    pub turn: u64,
    /// `None` if an earlier key of the same write has the same lock.
    pub guard: Option<LockGuard>,
    /// A get of its slot that was made under the lock.
    pub early: Option<Fetch>,
    /// Whether `early` is a [handed-over](super::handover) value, which may not have landed.
    pub is_handed_over: bool,
    /// Whether the write has a mutation for it.
    pub is_changed: bool,
}

/// A request for a key's lock that is under way.
pub(super) struct Request {
    pub lock: LockRequest,
    pub early: Option<Fetch>,
}

impl<'key> LockedKey<'key> {
    #[inline]
    pub fn new(key: &'key Key<'key>, load: Load, sequence: u64) -> Self {
        Self {
            key,
            load,
            sequence,
            turn: sequence,
            guard: None,
            early: None,
            is_handed_over: false,
            is_changed: false,
        }
    }

    /// Another key of the same lock, of which this is the last so far.
    pub fn shared_with(&self, key: &'key Key<'key>, load: Load) -> Self {
        Self { turn: self.turn, ..Self::new(key, load, self.sequence.wrapping_add(SHARER_STRIDE)) }
    }
}

impl Locks {
    pub fn new(context: Rc<Context>, reader: Reader, locker: Locker) -> Self {
        Self { context, reader, locker, handovers: Handovers::new(), contention: Contention::new() }
    }

    /// Whether another operation of this worker holds the key's lock or waits for it.
    #[inline]
    pub fn is_contended(&self, key: &Key<'_>) -> bool {
        self.locker.is_claimed(key.lock())
    }

    /// Whether it is so now, or a write has lately had to wait for the lock.
    #[inline]
    pub fn was_contended(&self, key: &Key<'_>) -> bool {
        self.is_contended(key) || self.contention.has(key.lock(), self.context.thread())
    }

    pub fn note_contention(&self, lock: LockId) {
        self.contention.note(lock, self.context.thread());
    }

    #[inline]
    pub fn prefetch(&self, key: &Key<'_>, prefetcher: &mut Prefetcher) {
        self.context.prefetch(self.locker.word(key.lock()), 1, prefetcher);
    }

    /// The key, once its [request](Self::request) has been granted.
    #[inline(always)]
    pub(super) fn granted<'key>(
        &self,
        key: &'key Key<'key>,
        load: Load,
        guard: LockGuard,
        mut early: Option<Fetch>,
    ) -> LockedKey<'key> {
        let guard = self.acquired(guard);
        let mut locked = LockedKey::new(key, load, guard.sequence());
        if !guard.was_free() {
            self.note_contention(key.lock());
            let handed = self.handovers.take(key.lock(), &guard);
            locked.is_handed_over = handed.is_some();
            early = handed.or_else(|| self.polled_slot(&guard, key, load));
        }
        (locked.guard, locked.early) = (Some(guard), early);
        locked
    }

    /// Waits for the locks of all `keys`, which are sorted and distinct.
    pub(super) async fn lock_all<'key>(
        &self,
        keys: &[&'key Key<'key>],
        load: Load,
    ) -> Result<Vec<LockedKey<'key>>, Error> {
        let by_lock = || keys.chunk_by(|left, right| left.lock() == right.lock());
        let locks: Vec<_> = by_lock().map(|sharers| sharers[0].lock()).collect();
        let guards = self.locker.lock_all(&locks).await?;
        let mut locked = Vec::with_capacity(keys.len());
        for (sharers, guard) in by_lock().zip(guards) {
            if !guard.was_free() {
                self.note_contention(sharers[0].lock());
            }
            let (first_sequence, mut guard) = (guard.sequence(), Some(self.acquired(guard)));
            for (rank, &key) in sharers.iter().enumerate() {
                // Keys of one hash must differ in version, or a record could take one for another
                // once compaction has put it in the other's place.
                let sequence = first_sequence.wrapping_add(rank as u64 * SHARER_STRIDE);
                let likeliest = self.reader.likeliest(key);
                locked.push(LockedKey {
                    guard: guard.take(),
                    turn: first_sequence,
                    early: likeliest.map(|location| self.reader.fetch(key, location, load)),
                    ..LockedKey::new(key, load, sequence)
                });
            }
        }
        Ok(locked)
    }

    /// The key, if its lock was free. Otherwise the request is given up.
    #[inline]
    pub(super) async fn lock_if_free<'key>(
        &self,
        key: &'key Key<'key>,
        load: Load,
        Request { lock, early }: Request,
    ) -> Option<LockedKey<'key>> {
        let guard = self.acquired(lock.if_free().await?);
        let unguarded = LockedKey::new(key, load, guard.sequence());
        Some(LockedKey { guard: Some(guard), early, ..unguarded })
    }

    /// The key, once its request has been granted. It is not [handed](super::handover) a value.
    pub(super) async fn lock<'key>(
        &self,
        key: &'key Key<'key>,
        load: Load,
        Request { lock, early }: Request,
    ) -> Result<LockedKey<'key>, Unreachable> {
        let guard = self.acquired(lock.await?);
        let (unguarded, early) =
            (LockedKey::new(key, load, guard.sequence()), early.filter(|_| guard.was_free()));
        Ok(LockedKey { guard: Some(guard), early, ..unguarded })
    }

    /// Takes a lock that is free and that this CPU reaches itself, and gives its sequence.
    #[inline(always)]
    pub(super) fn lock_at_once(&self, lock: LockId) -> Option<u64> {
        self.locker.lock_at_once(lock).inspect(|_| self.context.counters().locks.add(1))
    }

    /// An error means that the lock's node was lost meanwhile.
    #[inline(always)]
    pub(super) fn unlock_at_once(&self, lock: LockId) -> Result<(), Unreachable> {
        self.locker.unlock_at_once(lock)
    }

    /// Unlocks right behind the put of `mutation`. The result tells when that put has landed.
    #[inline]
    pub(super) fn unlock_behind(
        &self,
        guard: LockGuard,
        mutation: &Mutation,
    ) -> impl Future<Output = Result<(), Unreachable>> + Unpin + use<> {
        self.handovers.hand_over(&guard, mutation);
        guard.release_behind_puts()
    }

    /// Waits for the lock of one hash, in order to read its slots at rest.
    pub async fn lock_hash(&self, hash: KeyHash) -> Result<LockGuard, Unreachable> {
        Ok(self.locker.lock(self.context.node().map.lock_of(hash)).await?.unfenced())
    }

    /// Takes a contended key's lock and releases it, or gives up after `time`.
    pub async fn await_turn(&self, key: &Key<'_>, time: Duration) {
        // A rival that waits for this core has no ticket yet. If it goes first, both have more to commit at a time.
        if self.context.thread().is_mapped(key.primary()) {
            std::thread::yield_now();
        }
        let locking = pin!(self.lock_hash(key.hash));
        let turn = select(locking, self.context.thread().sleep(time)).await;
        if !matches!(turn, Either::Left((Ok(guard), _)) if guard.was_free()) {
            self.note_contention(key.lock());
        }
    }

    /// Enters the gate and takes the locks of `hashes`, in order to change where their slots are.
    pub async fn enter_and_lock_hashes(
        &self,
        hashes: &[KeyHash],
        deadline: &Deadline,
    ) -> Result<(GateGuard, Vec<LockGuard>), Error> {
        let (context, thread) = (&self.context, self.context.thread());
        let mut locks: Vec<_> =
            hashes.iter().map(|&hash| context.node().map.lock_of(hash)).collect();
        locks.sort_unstable();
        locks.dedup();
        let locking = pin!(async {
            let gate = GateGuard::enter(context).await?;
            let guards = self.locker.lock_all(&locks).await?;
            let guards = guards.into_iter().map(LockGuard::unfenced).collect();
            // The caller reads with its CPU. A lock that another task of this thread has handed on
            // may be ahead of that task's last put.
            thread.fence(thread.node()).await?;
            context.may_commit()?;
            Ok((gate, guards))
        });
        deadline.limit(locking).await
    }

    /// Waits for all locks of a partition, in order to read its index entries at rest.
    pub async fn lock_partition(
        &self,
        partition: Partition,
    ) -> Result<Vec<LockGuard>, Unreachable> {
        let node = self.context.node();
        let primary = node.map.route(partition).primary();
        let locks = node.options.geometry.locks.locks_of(partition);
        let locks: Vec<_> = locks.map(|index| LockId { node: primary, index }).collect();
        Ok(self.locker.lock_all(&locks).await?.into_iter().map(LockGuard::unfenced).collect())
    }

    /// Asks for the lock, with a get of the key's slot right behind in case the lock is free.
    #[inline]
    pub(super) fn request(&self, key: &Key<'_>, load: Load) -> Request {
        let likeliest = self.reader.likeliest(key);
        let may_be_free = likeliest.is_some() && !self.is_contended(key);
        let wanted = likeliest.map(|location| self.reader.span(key, location, load));
        let lock =
            self.locker.lock_to_get(key.lock(), wanted.filter(|&(_, len)| len <= MAX_POLLED_BYTES));
        let early = likeliest.filter(|_| may_be_free);
        Request { lock, early: early.map(|location| self.reader.fetch(key, location, load)) }
    }

    /// The key's slot, if it came with the look that found the lock ours.
    fn polled_slot(&self, guard: &LockGuard, key: &Key<'_>, load: Load) -> Option<Fetch> {
        let location = self.reader.likeliest(key)?;
        let copy = guard.take_found(self.reader.span(key, location, load))?;
        Some(Fetch { location, copy: Work::ready(Ok(copy)) })
    }

    /// A commit fences before it unlocks, so a guard that is dropped elsewhere covers no write.
    #[inline]
    fn acquired(&self, guard: LockGuard) -> LockGuard {
        self.context.counters().locks.add(1);
        self.context.counters().lock_waits.add((!guard.was_free()).into());
        guard.unfenced()
    }
}
