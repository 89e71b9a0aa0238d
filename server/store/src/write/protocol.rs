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
//! usually stops after step 3. [`at_once`](super::at_once) may not wait, so it calls the forms of
//! steps 1, 2, 3 and 6 that give up instead.

use std::rc::Rc;

use loco_core::objects::LockGuard;
use smallvec::SmallVec;

use super::in_place;
use super::locks::{LockedKey, Locks};
use crate::commit::{Atomicity, Committer, Mutation, Mutations};
use crate::error::Error;
use crate::fault::Fault;
use crate::layout::Slots;
use crate::layout::slot::{Image, Item};
use crate::operation::{
    Change, Context, Deadline, Entry, Found, GateGuard, Key, Progress, Protocols,
};
use crate::read::Reader;

const MAX_BATCH_KEYS: usize = 256;

/// One kind of write.
pub(super) trait Scope<'key, 'value> {
    const ATOMICITY: Atomicity;

    type Keys: AsMut<[LockedKey<'key>]> + IntoIterator<Item = LockedKey<'key>>;

    /// Locks the keys that are to be decided next, or gives `None` if none are left.
    async fn lock_next(&mut self, locks: &Locks) -> Result<Option<Self::Keys>, Error>;

    /// Shows the entries of those keys to the caller.
    fn decide(&mut self, entries: &mut [Entry<'value>]);

    /// May take keys out of the commit, for the caller to try again by themselves.
    fn defer(&mut self, _plan: &mut Plan) {}
}

/// What a write will commit, and the locks that it holds until then.
#[derive(Default)]
pub(super) struct Plan {
    /// With [`Atomicity::EachKey`], one for each mutation.
    pub guards: SmallVec<[LockGuard; 1]>,
    pub mutations: Mutations,
}

impl Plan {
    /// Keeps the locks that the commit needs. A key that is written by itself needs its lock only if
    /// it changes.
    #[inline]
    pub fn keep_locks<'key>(
        &mut self,
        keys: impl IntoIterator<Item = LockedKey<'key>>,
        atomicity: Atomicity,
    ) {
        for key in keys {
            if let Some(guard) =
                key.guard.filter(|_| key.is_changed || atomicity == Atomicity::AllKeys)
            {
                self.guards.push(guard);
            }
        }
    }
}

pub(super) type EntryList<'value> = SmallVec<[Entry<'value>; 1]>;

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
        let mut plan = Plan::default();
        while let Some(mut keys) = scope.lock_next(&self.locks).await? {
            let mut entries = EntryList::new();
            self.read(keys.as_mut(), &mut entries).await?;
            self.decide(|| scope.decide(&mut entries))?;
            let planned = self.plan_all(keys.as_mut(), &entries, &mut plan.mutations);
            drop(entries);
            self.fence_handover(keys.as_mut()).await?;
            planned?;
            plan.keep_locks(keys, S::ATOMICITY);
        }
        scope.defer(&mut plan);
        self.commit(gate, &mut plan, S::ATOMICITY, deadline, progress).await
    }

    /// Step 3. The entry of a key that has expired is absent, and committing it deletes the key.
    #[inline]
    pub(super) async fn read(
        &self,
        keys: &mut [LockedKey<'_>],
        entries: &mut EntryList<'_>,
    ) -> Result<(), Error> {
        entries.reserve_exact(keys.len());
        for locked in keys {
            let found =
                self.reader.read_under_lock(locked.key, locked.load, locked.early.take()).await?;
            let mut entry = Entry::new(found);
            if entry.found.as_ref().is_some_and(|found| self.context.has_expired(found)) {
                self.context.counters().expired_keys.add(1);
                entry.change = Change::Delete;
            }
            entries.push(entry);
        }
        Ok(())
    }

    /// Step 4.
    #[inline]
    pub(super) fn decide(&self, decide: impl FnOnce()) -> Result<(), Error> {
        self.context.confirm_reads().map(|()| decide())
    }

    /// Step 5, for all keys of a write.
    #[inline]
    pub(super) fn plan_all(
        &self,
        keys: &mut [LockedKey<'_>],
        entries: &[Entry<'_>],
        mutations: &mut Mutations,
    ) -> Result<(), Error> {
        mutations.reserve(keys.len());
        for (locked, entry) in keys.iter_mut().zip(entries) {
            if let Some(mutation) = self.plan(locked.key, entry, locked.sequence)? {
                mutations.push(mutation);
                locked.is_changed = true;
            }
        }
        Ok(())
    }

    /// Step 5, for one key: what must be done to the store for the change to `entry`, if anything.
    #[inline]
    pub(super) fn plan(
        &self,
        key: &Key<'_>,
        entry: &Entry<'_>,
        sequence: u64,
    ) -> Result<Option<Mutation>, Error> {
        let node = self.context.node();
        let version = node.version(sequence);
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
        Ok(Some(Mutation::new(key, old, image, version)))
    }

    /// A write that was [handed](super::handover) its value, and changes nothing, waits until that
    /// value has landed. It could otherwise answer from a write that a later reader does not find yet.
    #[inline]
    async fn fence_handover(&self, keys: &[LockedKey<'_>]) -> Result<(), Error> {
        if let [LockedKey { key, is_handed_over: true, is_changed: false, .. }] = keys
            && !self.context.has(Fault::NoHandoverFence)
        {
            self.context.thread().fence(key.primary()).await?;
        }
        Ok(())
    }

    /// Step 6. Separate overwrites with no backup are made [in place](in_place), and all else by the
    /// [`Committer`].
    #[inline]
    pub(super) async fn commit(
        &self,
        gate: GateGuard,
        plan: &mut Plan,
        atomicity: Atomicity,
        deadline: &Deadline,
        progress: &Progress,
    ) -> Result<(), Error> {
        let (context, guards, mutations) =
            (&self.context, plan.guards.drain(..), &mut plan.mutations);
        if atomicity == Atomicity::AllKeys || !mutations.iter().all(Mutation::is_sole_overwrite) {
            return self
                .committer
                .run(gate, guards, mutations, atomicity, deadline, progress)
                .await;
        }
        if mutations.is_empty() {
            return Ok(());
        }
        context.may_commit()?;
        if let ([mutation], true) = (&mut mutations[..], context.has(Fault::UnlockBeforeWrite)) {
            return Box::pin(in_place::unlock_and_publish(context, mutation, guards)).await;
        }
        let landed = in_place::publish_and_unlock(context, &self.locks, mutations, guards);
        mutations.clear();
        in_place::await_landing(context, &self.protocols, landed, gate, progress).await
    }

    /// Starts loading what a write of a prefetched key touches and a read does not.
    #[inline]
    pub fn prefetch(&self, key: &Key<'_>) {
        let (node, thread) = (self.context.node(), self.context.thread());
        self.locks.prefetch(key);
        if key.route.backups().iter().any(|&backup| thread.is_mapped(backup))
            && let Some(&location) = key.lookup.locations.first()
            && let Some(slots) = node.state.index.slots(key.hash, location)
        {
            for (backup, location) in slots.on(key.route.nodes()).skip(1) {
                thread.prefetch(node.arenas.address(backup, location), location.capacity());
            }
        }
    }

    /// How many keys the node's own work inserts or deletes in one commit. Their record needs no
    /// staging, and their locks are not held for long.
    pub fn batch_keys(&self) -> usize {
        self.committer.overwrites_a_record(0).min(MAX_BATCH_KEYS)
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
