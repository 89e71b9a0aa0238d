//! A view: which nodes are members in an epoch, and which of them hold each partition.

use std::collections::BTreeMap;
use std::sync::Arc;

use loco_core::NodeId;
use locokv_store::{Condition, Epoch, PARTITIONS, Partition, Placement, SyncPolicy};
use serde::{Deserialize, Serialize};

use super::ids::{Incarnation, node_of};
use super::partition_set::PartitionSet;
use super::sources::Sources;

/// An epoch's members and partition map.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct View {
    pub epoch: Epoch,
    /// Every node that has ever been a member.
    pub nodes: BTreeMap<NodeId, NodeRecord>,
    pub placements: Arc<[Placement]>,
    pub halt: Option<Halt>,
    /// How often a partition that no member had in memory came from a disk, or came back empty.
    pub reloaded: u64,
    pub emptied: u64,
    /// How often it came from a disk that may lack writes which were acknowledged.
    pub rolled_back: u64,
    /// When either kind of loss last happened. Zero if none has.
    pub last_loss_unix_seconds: u64,
    /// The partitions that have taken no write which their latest sources lack.
    pub unchanged: PartitionSet,
    /// The weakest that any member asks for.
    pub sync: SyncPolicy,
    /// From when on that has not been off.
    pub logged_since: Epoch,
    pub sources: Sources,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct NodeRecord {
    pub incarnation: Incarnation,
    pub arena_bytes: u64,
    pub has_data_dir: bool,
    pub state: MemberState,
}

/// Each says from which epoch on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum MemberState {
    Member(Epoch),
    Removed(Epoch),
    /// It asked to go.
    Left(Epoch),
}

/// Writes have stopped, so that a save holds every one that was acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Halt {
    pub since: Epoch,
    /// Whether too few nodes will stay for the cluster to go on.
    pub is_final: bool,
}

impl Default for View {
    fn default() -> Self {
        Self {
            epoch: Epoch(0),
            nodes: BTreeMap::new(),
            placements: vec![Placement::default(); PARTITIONS].into(),
            halt: None,
            reloaded: 0,
            emptied: 0,
            rolled_back: 0,
            last_loss_unix_seconds: 0,
            unchanged: PartitionSet::default(),
            sync: SyncPolicy::Off,
            logged_since: Epoch(0),
            sources: Sources::default(),
        }
    }
}

impl View {
    pub fn members(&self) -> impl Iterator<Item = NodeId> {
        let is_member = |record: &NodeRecord| matches!(record.state, MemberState::Member(_));
        self.nodes.iter().filter(move |(_, record)| is_member(record)).map(|(&node, _)| node)
    }

    /// From which epoch on this process has been a member, if it is one.
    pub fn admitted(&self, node: NodeId, incarnation: Incarnation) -> Option<Epoch> {
        match self.nodes.get(&node).filter(|record| record.incarnation == incarnation)?.state {
            MemberState::Member(since) => Some(since),
            MemberState::Removed(_) | MemberState::Left(_) => None,
        }
    }

    /// Whether this process was removed while it had copies that no member has.
    pub fn awaits(&self, node: NodeId, incarnation: Incarnation) -> bool {
        let is_removed = |record: &NodeRecord| {
            record.incarnation == incarnation && matches!(record.state, MemberState::Removed(_))
        };
        let mut replicas = self.placements.iter().flat_map(|placement| &placement.replicas);
        self.nodes.get(&node).is_some_and(is_removed)
            && replicas.any(|replica| replica.node == node)
    }

    /// A member that keeps the cluster from saving.
    pub fn lacking_data_dir(&self) -> Option<NodeId> {
        self.members().find(|node| !self.nodes[node].has_data_dir)
    }

    /// The partitions with a whole copy whose log is of no use until the next save.
    pub fn unlogged(&self) -> impl Iterator<Item = Partition> {
        Partition::all().filter(|&partition| {
            let (placement, sources) =
                (&self.placements[partition.index()], self.sources.of(partition));
            let is_logged = |node| {
                sources.iter().any(|source| node_of(source.disk) == node && source.is_open())
            };
            let mut whole = placement.in_use().iter().filter(|replica| replica.is_whole);
            self.sync.is_on()
                && placement.is_serving()
                && !whole.all(|replica| is_logged(replica.node))
        })
    }

    /// For each partition that is loading, a bit for each copy whose disk has what is being loaded.
    pub fn stored_copies(&self) -> Arc<[u8]> {
        let bits = |(partition, placement): (Partition, &Placement)| {
            let latest = self.sources.of(partition).iter().filter(|source| !source.is_behind);
            let ranks = latest.filter_map(|source| placement.rank_of(node_of(source.disk)));
            ranks.filter(|_| placement.is_loading()).map(|rank| 1 << rank).sum()
        };
        Partition::all().zip(self.placements.iter()).map(bits).collect()
    }

    /// The condition of some partition that does not serve, if there is one.
    pub fn worst_condition(&self) -> Condition {
        let conditions = self.placements.iter().map(|placement| placement.condition);
        let rank = |condition: &Condition| match condition {
            Condition::Serving => 0,
            Condition::Down(_) => 1,
            Condition::NoRoom => 2,
            Condition::Loading(_) => 3,
        };
        conditions.max_by_key(rank).unwrap_or_default()
    }
}
