//! What a node carries from one epoch to the next, besides the bytes of its arena.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use loco_core::Counter;
use parking_lot::Mutex;

use super::arena::Arena;
use super::charter::{Epoch, Placement};
use super::index::Index;
use super::placement::{KeyHash, PARTITIONS, Partition};
use super::recovery::Remains;
use super::stats::Counters;
use super::watch::Watches;
use super::{Database, Options};

/// Clones share everything.
#[derive(Clone)]
pub struct NodeState {
    pub(super) index: Index,
    pub(super) arena: Arc<Mutex<Arena>>,
    /// By worker.
    pub(super) counters: Arc<[Counters]>,
    pub(super) watches: Arc<Watches>,
    /// By database, in milliseconds: a moving average over the keys that this node has swept.
    average_ttls: Arc<[AtomicU64; Database::COUNT]>,
    pub(super) arena_bytes: u64,
    pub(super) torn_slots: Arc<Counter>,
    pub(super) backlog: Arc<Mutex<Backlog>>,
}

/// What recovery has yet to do. It stays here until one has completed, so any may be cut short.
pub(super) struct Backlog {
    /// What the columns of the index stand for, by partition.
    pub placements: Arc<[Placement]>,
    /// Where the last epoch has left its logs and locks, until they are read.
    pub remains: Option<Remains>,
    /// Redo records, each with the last epoch in which this node received it.
    pub records: BTreeMap<Vec<u8>, Epoch>,
    /// The last epoch whose recovery has told this node which records count. Zero in a new process.
    pub last_agreed: Epoch,
    /// Locks whose holders may have left their work half done.
    pub taken_locks: Vec<u32>,
    /// The keys whose copies this node has moved, until every index is known to have followed.
    pub relocated: Vec<KeyHash>,
    /// By partition: whether its primary has changed, so that any key may be half done.
    pub is_promoted: Vec<bool>,
    /// The epoch and the round of the last flush that this node has carried out.
    pub last_flush: (Epoch, u64),
}

impl NodeState {
    pub fn new(options: &Options) -> Self {
        Self {
            index: Index::new(options.evicts),
            watches: Arc::default(),
            average_ttls: Arc::default(),
            arena: Arc::new(Mutex::new(Arena::new(options.arena_bytes & !7))),
            // One more for the keeper.
            counters: (0..=options.workers).map(|_| Counters::default()).collect(),
            arena_bytes: options.arena_bytes,
            torn_slots: Arc::default(),
            backlog: Arc::new(Mutex::new(Backlog {
                placements: vec![Placement::default(); PARTITIONS].into(),
                remains: None,
                records: BTreeMap::new(),
                last_agreed: Epoch(0),
                taken_locks: Vec::new(),
                relocated: Vec::new(),
                is_promoted: vec![false; PARTITIONS],
                last_flush: Default::default(),
            })),
        }
    }

    pub fn arena_used_bytes(&self) -> u64 {
        self.arena.lock().used_bytes()
    }

    /// How much of an arena one copy of a partition takes.
    pub fn partition_bytes(&self, partition: Partition) -> u64 {
        self.index.bytes_of(partition)
    }

    pub(super) fn note_ttl(&self, database: Database, ttl_ms: u64) {
        let average = &self.average_ttls[database.index()];
        let before = Some(average.load(Relaxed)).filter(|&before| before > 0).unwrap_or(ttl_ms);
        average.store(before - before / 64 + ttl_ms / 64, Relaxed);
    }

    /// A database's keys, how many of those have a deadline, and about how far off those are.
    pub fn keyspace_size(&self, database: Database) -> (u64, u64, u64) {
        let sizes = Partition::all().map(|partition| self.index.size_in(partition, database));
        let (keys, volatile) = sizes.fold((0, 0), |sum, size| (sum.0 + size.0, sum.1 + size.1));
        (
            keys,
            volatile,
            if volatile == 0 { 0 } else { self.average_ttls[database.index()].load(Relaxed) },
        )
    }

    /// A count that rises with every write through this node.
    pub fn changes(&self) -> u64 {
        self.counters.iter().map(|counters| counters.changes.get()).sum()
    }
}
