//! What a node carries from one epoch to the next, besides the bytes of its arena.

use std::collections::BTreeMap;
use std::sync::Arc;

use loco_core::Counter;
use parking_lot::Mutex;

use super::Options;
use super::arena::Arena;
use super::charter::{Epoch, Placement};
use super::index::Index;
use super::placement::PARTITIONS;
use super::recovery::Remains;
use super::stats::Counters;

/// Clones share everything.
#[derive(Clone)]
pub(crate) struct Holdings {
    pub(super) index: Index,
    pub(super) arena: Arc<Mutex<Arena>>,
    /// By worker.
    pub(super) counters: Arc<[Counters]>,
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
    /// Locks whose holders may have left their work half done.
    pub taken_locks: Vec<u32>,
    /// By partition: whether its primary has changed, so that any key may be half done.
    pub is_promoted: Vec<bool>,
    /// The epoch and the round of the last flush that this node has carried out.
    pub last_flush: (Epoch, u64),
}

impl Holdings {
    pub fn new(options: &Options) -> Self {
        Self {
            index: Index::new(),
            arena: Arc::new(Mutex::new(Arena::new(options.arena_bytes & !7))),
            // One more for the keeper.
            counters: (0..=options.workers).map(|_| Counters::default()).collect(),
            arena_bytes: options.arena_bytes,
            torn_slots: Arc::default(),
            backlog: Arc::new(Mutex::new(Backlog {
                placements: vec![Placement::default(); PARTITIONS].into(),
                remains: None,
                records: BTreeMap::new(),
                taken_locks: Vec::new(),
                is_promoted: vec![false; PARTITIONS],
                last_flush: Default::default(),
            })),
        }
    }

    pub fn arena_used_bytes(&self) -> u64 {
        self.arena.lock().used_bytes()
    }

    /// A count that rises with every write through this node.
    pub fn changes(&self) -> u64 {
        self.counters.iter().map(|counters| counters.changes.get()).sum()
    }
}
