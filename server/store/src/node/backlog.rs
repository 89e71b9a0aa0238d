//! What a node notes for its next recovery.

use std::collections::{BTreeMap, BTreeSet};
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
    /// Locks of partitions with no backup, whose holders may have left an overwrite half done.
    pub taken_locks: BTreeSet<u32>,
    /// The keys that are named by the redo records that count, and by those that this node held.
    pub recorded: BTreeSet<KeyHash>,
    /// The keys whose entries may differ between the indexes, or name slots that are not live.
    pub suspects: BTreeSet<KeyHash>,
    /// The keys whose copies this node has moved, until every index is known to have followed.
    pub relocated: Vec<KeyHash>,
    /// The last epoch in which this node had the whole index. Zero in a new process.
    pub last_indexed: Epoch,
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
            taken_locks: BTreeSet::new(),
            recorded: BTreeSet::new(),
            suspects: BTreeSet::new(),
            relocated: Vec::new(),
            last_indexed: Epoch(0),
            last_flush: Default::default(),
        }
    }
}
