//! What nodes tell each other about themselves.

use std::sync::Arc;

use loco_core::NodeId;
use locokv_store::{Epoch, Stamp, SyncPolicy};
use serde::{Deserialize, Serialize};

use crate::state::{ClusterState, DiskId, Group, GroupId, Incarnation, PartitionSet};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub incarnation: Incarnation,
    /// Rises with each status sent, since they travel on two links.
    pub sequence: u64,
    /// Rises with each change that others should act on.
    pub revision: u64,
    pub disk: DiskId,
    pub has_data_dir: bool,
    /// What it is configured with.
    pub sync: SyncPolicy,
    pub wal: WalStatus,
    /// How much of its files it has read, if it is loading.
    pub loaded_percent: Option<u8>,
    pub arena_bytes: u64,
    pub used_bytes: u64,
    pub sizes: Arc<PartitionSizes>,
    /// The version of the cluster state in its `data_dir`.
    pub stored_version: u64,
    pub traffic: Traffic,
    pub unsaved_changes: u64,
    pub hears: Vec<NodeId>,
    pub group: Option<GroupId>,
    pub raft: RaftStatus,
    /// The version of the newest cluster state that it knows.
    pub version: u64,
    /// The membership that it asks a lease for.
    pub admitted: Option<Epoch>,
    /// It has closed every epoch before this one.
    pub closed_before: Epoch,
    pub report: Option<Report>,
    pub intent: Intent,
    pub is_saving: bool,
    /// The epoch in which a save that it led has failed, unless one has completed since.
    pub failed_save: Option<Epoch>,
}

/// By partition, how much of an arena one copy takes.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct PartitionSizes {
    /// As this node's index has it.
    pub in_memory: Vec<u64>,
    /// As this node's disk has it.
    pub saved: Vec<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct WalStatus {
    /// The last cut on its disk, and the last that this says every member had.
    pub cut: Stamp,
    pub durable: Stamp,
    /// The last cut of each epoch since that one, in order.
    pub recent_cuts: Vec<Stamp>,
    /// The last of which it has anything.
    pub last_epoch: Epoch,
    pub is_failing: bool,
    /// Whether a save should replace it.
    pub is_long: bool,
}

/// What a node's clients ask of it. It is only shown.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub clients: u64,
    pub ops_per_second: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct RaftStatus {
    pub term: u64,
    /// The term, leader and index of its last entry, in Raft's order.
    pub last_entry: (u64, DiskId, u64),
    pub applied: u64,
    /// Whether it votes, can store what it must, hears a quorum, and has not just stepped down.
    pub is_eligible: bool,
    pub has_slow_disk: bool,
    pub leads: bool,
    pub has_leader: bool,
}

/// A member's progress in an epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub epoch: Epoch,
    /// The partitions that it has loaded, or whose backups it has filled.
    pub done: PartitionSet,
    /// Those that it has given up on, since a node had no room.
    pub out_of_room: PartitionSet,
    /// Those that are done, but not durably so, since a node's log is failing.
    pub unsynced: PartitionSet,
    /// Those that a cache has loaded only in part.
    pub evicted: PartitionSet,
    /// Whether it has done all that it can.
    pub is_settled: bool,
    pub is_broken: bool,
}

impl Report {
    pub fn note_done(&mut self, partitions: PartitionSet, is_durable: bool) {
        self.done.extend(partitions.iter());
        self.unsynced.extend(partitions.iter().filter(|_| !is_durable));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Intent {
    Stay,
    /// Leave once the others have its copies.
    HandOver,
    /// Leave as soon as that loses no key.
    Hurry,
}

/// A status, with whatever the receiver was last known to lack.
#[derive(Serialize, Deserialize)]
pub(crate) struct Gossip {
    pub status: Status,
    pub group: Option<Arc<Group>>,
    /// Any cluster state that a node knows is committed, so it may come from anyone.
    pub cluster_state: Option<Arc<ClusterState>>,
    /// The disk and the newest version that the receiver's earlier processes reported as stored.
    pub stored_before: Option<(DiskId, u64)>,
}
