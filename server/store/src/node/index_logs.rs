//! Index logs: how a node's index follows the other nodes' writers, without their waiting for its CPU.
//!
//! Each worker of the cluster has a log on every node: a ring of the slots that it has added and removed. It puts
//! [entries](IndexChange) there, adds to the node's *count*, and goes on once both have landed. The node applies them
//! later. So a node's index is what it has applied *and* what has landed in its logs, and a thread that relies on the
//! index first **catches up**. That is one load of the count, unless the count has moved.
//!
//! **A hit needs no catching up.** A slot is freed only once every node has applied its removal. So an entry that is
//! out of date names a retired slot, and one that names a live slot is exact.
//!
//! **The logs need no order among them.** A slot's addition lands everywhere before anybody can remove it, and its place
//! is not used again before both are applied. So only a removal can come ahead of its addition. It is then applied
//! after one more pass over the logs, which finds that addition. All other changes to an index are messages to the
//! tracker, which catches up before it applies any.
//!
//! **An epoch may end with the indexes unlike**, or naming slots that never went live, but only for the keys of commits
//! that were under way. So a node remembers the hash of each entry until its worker says that the commit is finished.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use loco_core::{Address, Buffer, Manager, NodeId, Participant, Region, Thread, ThreadId};
use parking_lot::{Mutex, MutexGuard};

use super::objects::Objects;
use super::unfinished::Unfinished;
use crate::fault::Fault;
use crate::index::{Index, Watches};
use crate::layout::words::WORD;
use crate::layout::{IndexChange, KeyHash, Location};
use crate::options::Options;
use crate::prefetch::Prefetcher;

/// How many entries are read at a time, so that their cache misses in the index overlap.
const STEP_ENTRIES: u64 = 32;
/// More than a node has announced of filled and moved copies, when it waits until all have applied them.
const REMEMBERED_COPIES: u64 = 1024;

/// The logs on this node, and how far it has applied them.
pub(crate) struct IndexLogs {
    index: Index,
    watches: Arc<Watches>,
    count: Address,
    /// A count whose entries have all been applied.
    applied_count: AtomicU64,
    /// None are left once the epoch has ended, since the next reuses their memory.
    cursors: Mutex<Vec<Cursor>>,
    /// By this node's worker.
    own: Vec<OwnChanges>,
    /// By node: the last copies that it has announced.
    copies: Mutex<Vec<Unfinished>>,
    drops_early_removals: bool,
}

/// A way to this node's memory.
pub(crate) trait LocalMemory {
    fn load(&self, address: Address) -> u64;
    fn read(&self, address: Address, len: usize) -> Buffer;
}

#[derive(Default)]
#[repr(align(128))]
struct OwnChanges(Mutex<Unfinished>);

struct Cursor {
    writer: Participant,
    log: Region,
    me: NodeId,
    /// In entries, as is `next`, which counts through all laps.
    capacity: u64,
    next: u64,
    unfinished: Unfinished,
}

impl IndexLogs {
    pub fn new(
        me: NodeId,
        objects: &Objects,
        index: Index,
        watches: Arc<Watches>,
        options: &Options,
    ) -> Self {
        let others = objects.index_logs.iter().filter(|(writer, _)| writer.node != me);
        Self {
            index,
            watches,
            count: objects.index_counts.at(me, 0),
            applied_count: AtomicU64::new(0),
            cursors: Mutex::new(
                others.map(|(&writer, log)| Cursor::new(writer, log, me)).collect(),
            ),
            own: (0..=options.workers).map(|_| OwnChanges::default()).collect(),
            copies: Mutex::default(),
            drops_early_removals: options.has(Fault::DropsEarlyRemoval),
        }
    }

    /// Returns once all entries are applied that had landed, with their counts, when it was called.
    #[inline(always)]
    pub fn catch_up(&self, memory: &impl LocalMemory) {
        let count = memory.load(self.count);
        if count != self.applied_count.load(Acquire) {
            self.catch_up_to(count, memory);
        }
    }

    /// The same, unless another thread is at it.
    #[inline]
    pub fn try_catch_up(&self, memory: &impl LocalMemory) {
        if memory.load(self.count) != self.applied_count.load(Acquire)
            && let Some(mut cursors) = self.cursors.try_lock()
        {
            self.apply_landed(&mut cursors, memory);
        }
    }

    /// Applies what an epoch has left in the logs, when nothing more can land there.
    pub fn apply_rest(&self, manager: &Manager) {
        self.apply_landed(&mut self.cursors.lock(), manager);
    }

    /// Stops following the logs, and gives the hashes whose entries may differ between nodes or name slots that are not live.
    pub fn finish(&self) -> BTreeSet<KeyHash> {
        let mut hashes = BTreeSet::new();
        self.cursors.lock().drain(..).for_each(|cursor| hashes.extend(cursor.unfinished.hashes()));
        self.own.iter().for_each(|own| hashes.extend(own.0.lock().hashes()));
        hashes.extend(self.copies.lock().iter().flat_map(Unfinished::hashes));
        hashes
    }

    /// One of this node's workers notes its changes here, before it applies them.
    #[inline]
    pub fn unfinished_of(&self, worker: ThreadId) -> MutexGuard<'_, Unfinished> {
        self.own[worker.index()].0.lock()
    }

    /// Notes that the entries of another node's worker before `position` are of finished commits.
    pub fn note_finished(&self, writer: Participant, position: u64) {
        if let Some(cursor) = self.cursors.lock().iter_mut().find(|each| each.writer == writer) {
            cursor.unfinished.forget_before(position);
        }
    }

    /// Notes that `sender` has announced a copy, which not every node may get to hear of.
    pub fn note_copy(&self, sender: NodeId, hash: KeyHash) {
        let all = &mut *self.copies.lock();
        all.resize_with(all.len().max(sender.index() + 1), Unfinished::default);
        let copies = &mut all[sender.index()];
        copies.extend([hash]);
        copies.forget_before(copies.end().saturating_sub(REMEMBERED_COPIES));
    }

    /// Applies changes that this node makes itself.
    #[inline]
    pub fn apply_own(&self, changes: &[IndexChange]) {
        changes.chunks(STEP_ENTRIES as usize).for_each(|changes| self.apply(changes, |_, _| {}));
    }

    #[inline(never)]
    fn catch_up_to(&self, count: u64, memory: &impl LocalMemory) {
        let cursors = &mut *self.cursors.lock();
        if self.applied_count.load(Acquire) < count {
            self.apply_landed(cursors, memory);
        }
    }

    /// This ends, since a writer starts no further lap before the tracker has had the mutex.
    fn apply_landed(&self, cursors: &mut [Cursor], memory: &impl LocalMemory) {
        // First, so that it stands for no entry that lands after the pass.
        let count = memory.load(self.count);
        let (mut changes, mut early) = (Vec::new(), Vec::new());
        loop {
            let overdue = std::mem::take(&mut early);
            for cursor in &mut *cursors {
                while cursor.take_some(memory, &mut changes) {
                    self.apply(&changes, |hash, location| early.push((hash, location)));
                }
            }
            overdue.into_iter().for_each(|(hash, location)| _ = self.remove(hash, location));
            if early.is_empty() || self.drops_early_removals {
                break;
            }
        }
        self.applied_count.store(count, Release);
    }

    /// Shows `on_early` each removal of a slot that the index lacks.
    #[inline]
    fn apply(&self, changes: &[IndexChange], mut on_early: impl FnMut(KeyHash, Location)) {
        let (index, mut prefetcher) = (&self.index, Prefetcher::new());
        changes.iter().for_each(|change| index.prefetch_head(change.hash()));
        changes.iter().for_each(|change| index.prefetch_for_change(change.hash(), &mut prefetcher));
        prefetcher.flush();
        for &change in changes {
            match change {
                IndexChange::Add(hash, slots) => index.add(hash, slots),
                IndexChange::Remove(hash, location) if self.remove(hash, location) => {}
                IndexChange::Remove(hash, location) => on_early(hash, location),
            }
        }
    }

    #[inline]
    fn remove(&self, hash: KeyHash, location: Location) -> bool {
        let was_there = self.index.remove(hash, location);
        self.watches.note_removal(hash);
        was_there
    }
}

impl Cursor {
    fn new(writer: Participant, log: &Region, me: NodeId) -> Self {
        Self {
            writer,
            log: log.clone(),
            me,
            capacity: log.len(me) / IndexChange::BYTES as u64,
            next: 0,
            unfinished: Unfinished::default(),
        }
    }

    /// Replaces `changes` with some entries that are whole, and gives whether there are any.
    #[inline]
    fn take_some(&mut self, memory: &impl LocalMemory, changes: &mut Vec<IndexChange>) -> bool {
        let (lap, place) = (self.next / self.capacity, self.next % self.capacity);
        let address = self.log.at(self.me, place * IndexChange::BYTES as u64);
        if !IndexChange::has_begun(memory.load(address), lap) {
            return false;
        }
        let len = STEP_ENTRIES.min(self.capacity - place) as usize * IndexChange::BYTES;
        let bytes = memory.read(address, len);
        let entries = bytes.as_chunks::<WORD>().0.as_chunks().0.iter();
        changes.clear();
        changes.extend(entries.map_while(|entry| IndexChange::decode(entry, lap)));
        self.next += changes.len() as u64;
        self.unfinished.extend(changes.iter().map(IndexChange::hash));
        !changes.is_empty()
    }
}

impl LocalMemory for Thread {
    #[inline(always)]
    fn load(&self, address: Address) -> u64 {
        Thread::load(self, address)
    }

    #[inline]
    fn read(&self, address: Address, len: usize) -> Buffer {
        Thread::read(self, address, len)
    }
}

impl LocalMemory for Manager {
    fn load(&self, address: Address) -> u64 {
        crate::layout::words::take_word(&mut &Manager::read(self, address, WORD)[..])
    }

    fn read(&self, address: Address, len: usize) -> Buffer {
        Manager::read(self, address, len)
    }
}
