//! The write protocol. Every change to a key goes through these steps, and [`Writer::run`] states
//! their order.
//!
//! 1. **Enter** the gate, which a flush or a save shuts.
//! 2. **Lock** the keys, on their primaries.
//! 3. **Read** them.
//! 4. **Decide**: confirm that what was read is current, and let the caller change the entries.
//! 5. **Plan** a [`Mutation`] for each entry that has changed.
//! 6. **Commit** those: record them, publish them on every copy, and unlock.
//!
//! A lock is held until every index has followed what its holder did. So whoever holds it next
//! finds its own index exact for those keys, and their slots at rest.
//!
//! The kinds of write differ only in their [`Scope`]: how they lock, and whether their keys change
//! together. Keys that do not may go through steps 2 to 5 one by one, and share only the commit.
//!
//! Two paths cannot use `run`, and call its steps themselves. [`locked_read`](super::locked_read)
//! usually stops after step 3. [`at_once`](super::at_once) only overwrites and may not wait for a lock,
//! so it calls the forms of the steps that give up instead.

use std::mem::take;
use std::rc::Rc;

use loco_core::objects::LockGuard;

use super::in_place;
use super::locks::{LockedKey, Locks};
use crate::commit::{Atomicity, Committer, Mutation, stays_in_place};
use crate::error::Error;
use crate::fault::Fault;
use crate::layout::Slots;
use crate::layout::record::push_overwrite;
use crate::layout::slot::{self, Image, Item, write_image};
use crate::operation::{
    Change, Context, Count, Deadline, Entry, Found, GateGuard, Key, List, Progress, Protocols,
};
use crate::prefetch::Prefetcher;
use crate::read::Reader;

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

    /// May take keys out of the commit, for the caller to try again by themselves.
    fn defer(&mut self, _plan: &mut Plan<Self::Committed>) {}
}

pub(super) type LockedKeys<'key, C> = <C as Count>::List<LockedKey<'key>>;

/// What a write will commit, and the locks that it holds until then.
pub(super) struct Plan<C: Count> {
    /// With [`Atomicity::EachKey`], one for each mutation.
    pub guards: C::List<LockGuard>,
    pub mutations: C::List<Mutation>,
}

impl<C: Count> Plan<C> {
    #[inline]
    pub fn with_capacity(keys: usize) -> Self {
        Self { guards: List::with_capacity(keys), mutations: List::with_capacity(keys) }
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
    locks: Rc<Locks>,
    committer: Committer,
    protocols: Rc<Protocols>,
}

impl Writer {
    pub fn new(
        context: Rc<Context>,
        reader: Reader,
        locks: Rc<Locks>,
        committer: Committer,
        protocols: Rc<Protocols>,
    ) -> Self {
        Self { context, reader, locks, committer, protocols }
    }

    pub(super) async fn run<'key, 'value, S: Scope<'key, 'value>>(
        &self,
        scope: &mut S,
        deadline: &Deadline,
        progress: &Progress,
    ) -> Result<(), Error> {
        let gate = GateGuard::enter(&self.context).await?;
        let mut plan = Plan::with_capacity(scope.key_count());
        loop {
            let mut locked = Default::default();
            if !scope.lock_next(&self.locks, &mut locked).await? {
                break;
            }
            let keys = locked.as_mut_slice();
            let mut entries = <S::Decided as Count>::List::with_capacity(keys.len());
            for key in &mut *keys {
                entries.push(self.entry_of(self.read(key).await?));
            }
            if !S::CONFIRMS_LAST {
                self.confirm()?;
            }
            scope.decide(entries.as_mut_slice());
            let planned = self.plan_all(keys, entries.as_mut_slice(), &mut plan.mutations);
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
        scope.defer(&mut plan);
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

    /// Step 4, ahead of the caller's part.
    #[inline]
    pub(super) fn confirm(&self) -> Result<(), Error> {
        self.context.confirm_reads()
    }

    /// Step 5, for all keys of a write.
    #[inline(always)]
    pub(super) fn plan_all(
        &self,
        keys: &mut [LockedKey<'_>],
        entries: &[Entry<'_>],
        mutations: &mut impl List<Mutation>,
    ) -> Result<(), Error> {
        for (locked, entry) in keys.iter_mut().zip(entries) {
            locked.is_changed = self.plan(locked.key, entry, locked.sequence, mutations)?;
        }
        Ok(())
    }

    /// Step 5, for one key: adds what must be done to the store for the change to `entry`. Gives
    /// whether there is anything.
    #[inline]
    pub(super) fn plan(
        &self,
        key: &Key<'_>,
        entry: &Entry<'_>,
        sequence: u64,
        mutations: &mut impl List<Mutation>,
    ) -> Result<bool, Error> {
        let node = self.context.node();
        let version = node.version(sequence);
        let image = match &entry.change {
            Change::None => return Ok(false),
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
                node.objects.seal,
            )),
        };
        let slots_of = |found: &Found| match key.route.backups() {
            [] => Some(Slots::alone(found.location, found.attributes().expires_at.is_some())),
            _ => node.state.index.slots(key.hash, found.location),
        };
        let old = entry
            .found
            .as_ref()
            .map(|found| (found, slots_of(found).expect("a locked key stays indexed")));
        self.context.counters().changes.add(1);
        mutations.push(Mutation::new(key, old, image, version));
        Ok(true)
    }

    /// Step 5, for a key with one slot whose look-up is current: adds its change to `record`. Gives
    /// false, and adds nothing, unless that is an overwrite.
    #[inline(always)]
    pub(super) fn plan_overwrite(
        &self,
        key: &Key<'_>,
        entry: &Entry<'_>,
        sequence: u64,
        record: &mut Vec<u8>,
    ) -> bool {
        let (Some(found), &Change::Set(ref value, attributes)) = (&entry.found, &entry.change)
        else {
            return false;
        };
        let (node, old) = (self.context.node(), &key.lookup.longest);
        let item = Item { database: key.database(), key: key.bytes, value, attributes };
        if value.len() > node.options.max_value_bytes
            || !stays_in_place(key.route, old, item.image_len(), attributes.expires_at.is_some())
        {
            return false;
        }
        let versions = [slot::version(found.bytes()), node.version(sequence)];
        let image =
            push_overwrite(record, key.hash, versions, (old, key.route.nodes()), item.image_len());
        write_image(image, item, versions[1], node.objects.seal);
        self.context.counters().changes.add(1);
        true
    }

    /// A write that was [handed](super::handover) its value, and changes nothing, waits until that
    /// value has landed. It could otherwise answer from a write that a later reader does not find yet.
    #[inline]
    fn needs_handover_fence(&self, keys: &[LockedKey<'_>]) -> bool {
        matches!(keys, [LockedKey { is_handed_over: true, is_changed: false, .. }])
            && !self.context.has(Fault::NoHandoverFence)
    }

    /// Step 6. Separate overwrites with no backup are made [in place](in_place), and all else by the
    /// [`Committer`].
    #[inline]
    pub(super) async fn commit(
        &self,
        gate: GateGuard,
        Plan { guards, mutations }: &mut Plan<impl Count>,
        atomicity: Atomicity,
        deadline: &Deadline,
        progress: &Progress,
    ) -> Result<(), Error> {
        let context = &self.context;
        if atomicity == Atomicity::AllKeys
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

    /// Starts loading what a write of a prefetched key touches and a read does not.
    #[inline]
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
    pub fn committer(&self) -> &Committer {
        &self.committer
    }

    #[inline]
    pub(super) fn context(&self) -> &Rc<Context> {
        &self.context
    }

    #[inline]
    pub(super) fn reader(&self) -> &Reader {
        &self.reader
    }

    #[inline]
    pub(super) fn locks(&self) -> &Locks {
        &self.locks
    }
}
