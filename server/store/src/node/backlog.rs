//! What a node notes for its next recovery.

use std::collections::BTreeMap;
use std::sync::Arc;

use loco_core::Region;
use loco_core::objects::{Seal, TicketLocks};

use super::index_logs::IndexLogs;
use super::staged::StagedRecords;
use crate::layout::{Epoch, KeyHash, PARTITIONS, Placement};

/// What recovery has yet to do. It stays here until one has completed, so any may be cut short.
pub(crate) struct Backlog {
    /// What the columns of the index stand for, by partition.
    pub placements: Arc<[Placement]>,
    /// Where the last epoch has left its logs and locks, until they are read.
    pub previous: Option<PreviousEpoch>,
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

/// An epoch's regions that the next must read before it lays out its own.
pub(crate) struct PreviousEpoch {
    pub epoch: Epoch,
    pub logs: Vec<Region>,
    pub index_logs: Arc<IndexLogs>,
    pub staged: StagedRecords,
    pub locks: TicketLocks,
    pub seal: Seal,
}

impl Backlog {
    pub fn new() -> Self {
        Self {
            placements: vec![Placement::default(); PARTITIONS].into(),
            previous: None,
            records: BTreeMap::new(),
            last_agreed: Epoch(0),
            taken_locks: Vec::new(),
            relocated: Vec::new(),
            is_promoted: vec![false; PARTITIONS],
            last_flush: Default::default(),
        }
    }
}
