//! What a node carries from one epoch to the next, besides the bytes of its arena.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use loco_core::Counter;
use parking_lot::Mutex;

use super::backlog::Backlog;
use super::stats::{Counters, Stats};
use super::wait_queues::WaitQueues;
use super::wal_queue::WalQueue;
use crate::index::{Index, Watches};
use crate::layout::{Database, Partition};
use crate::memory::{Arena, Reclaimer};
use crate::options::Options;

/// Clones share everything.
#[derive(Clone)]
pub struct NodeState {
    pub wal: Arc<WalQueue>,
    pub(crate) index: Index,
    pub(crate) arena: Arc<Mutex<Arena>>,
    pub(crate) reclaimer: Arc<Reclaimer>,
    /// By worker.
    pub(crate) counters: Arc<[Counters]>,
    pub(crate) watches: Arc<Watches>,
    pub(crate) wait_queues: Arc<WaitQueues>,
    reports_removals: Arc<AtomicBool>,
    /// By database, in milliseconds: a moving average over the keys that this node has swept.
    average_ttls: Arc<[AtomicU64; Database::COUNT]>,
    arena_bytes: u64,
    peak_used_bytes: Arc<AtomicU64>,
    pub(crate) torn_slots: Arc<Counter>,
    /// How many partitions recovery has had to import, although this node was not joining.
    pub(crate) imported_partitions: Arc<Counter>,
    pub(crate) backlog: Arc<Mutex<Backlog>>,
}

impl NodeState {
    pub fn new(options: &Options) -> Self {
        let index = Index::new(options.eviction.clone());
        let arena = Arc::new(Mutex::new(Arena::new(options.arena_bytes & !7)));
        Self {
            reclaimer: Arc::new(Reclaimer::new(index.clone(), arena.clone(), options)),
            index,
            wal: Arc::default(),
            watches: Arc::default(),
            wait_queues: Arc::default(),
            reports_removals: Arc::default(),
            average_ttls: Arc::default(),
            arena,
            // One more for the maintenance worker.
            counters: (0..=options.workers).map(|_| Counters::default()).collect(),
            arena_bytes: options.arena_bytes,
            peak_used_bytes: Arc::default(),
            torn_slots: Arc::default(),
            imported_partitions: Arc::default(),
            backlog: Arc::new(Mutex::new(Backlog::new())),
        }
    }

    pub fn stats(&self) -> Stats {
        let (arena_used_bytes, index_bytes) = (self.arena_used_bytes(), self.index.bytes());
        Stats {
            keys: self.index.len(),
            pages: Partition::all().map(|partition| self.index.pages_in(partition, None)).sum(),
            arena_bytes: self.arena_bytes,
            arena_used_bytes,
            arena_largest_free_bytes: self.arena.lock().largest_hole().len,
            index_bytes,
            peak_used_bytes: self.raise_peak(arena_used_bytes + index_bytes),
            torn_slots: self.torn_slots.get(),
            ..Stats::sum(&self.counters)
        }
    }

    /// Notes what the arena and the index take now, for the peak that [`NodeState::stats`] gives.
    pub(crate) fn sample_peak(&self) {
        self.raise_peak(self.arena_used_bytes() + self.index.bytes());
    }

    fn raise_peak(&self, used_bytes: u64) -> u64 {
        self.peak_used_bytes.fetch_max(used_bytes, Relaxed).max(used_bytes)
    }

    pub fn arena_used_bytes(&self) -> u64 {
        self.arena.lock().used_bytes()
    }

    /// How much of an arena one copy of a partition takes.
    pub fn partition_bytes(&self, partition: Partition) -> u64 {
        self.index.bytes_of(partition)
    }

    pub(crate) fn with_backlog<T>(&self, body: impl FnOnce(&mut Backlog) -> T) -> T {
        body(&mut self.backlog.lock())
    }

    pub(crate) fn note_ttl(&self, database: Database, ttl_ms: u64) {
        let average = &self.average_ttls[database.index()];
        let before = Some(average.load(Relaxed)).filter(|&before| before > 0).unwrap_or(ttl_ms);
        average.store(before - before / 64 + ttl_ms / 64, Relaxed);
    }

    /// A database's keys, how many of those have an expiry, and their average TTL.
    pub fn keyspace_size(&self, database: Database) -> (u64, u64, u64) {
        let sizes = Partition::all().map(|partition| self.index.size_in(partition, database));
        let (keys, volatile) = sizes.fold((0, 0), |sum, size| (sum.0 + size.0, sum.1 + size.1));
        (
            keys,
            volatile,
            if volatile == 0 { 0 } else { self.average_ttls[database.index()].load(Relaxed) },
        )
    }

    /// Has this node tell those that listen to the keyspace of the keys that it expires and evicts, or stop.
    pub fn report_removals(&self, is_on: bool) {
        self.reports_removals.store(is_on, Relaxed);
    }

    #[inline]
    pub(crate) fn reports_removals(&self) -> bool {
        self.reports_removals.load(Relaxed)
    }

    /// A count that rises with every write through this node.
    pub fn changes(&self) -> u64 {
        self.counters.iter().map(|counters| counters.changes.get()).sum()
    }
}
