//! The ledger: all that Raft agrees on. It is stored, so a change to these types is a new format.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use loco_core::NodeId;
use serde::{Deserialize, Serialize};

use crate::snapshot::{ClusterId, SaveId};
use locokv_store::{Condition, Epoch, PARTITIONS, Partition, Placement};

/// One start of a process. It owns nothing until a view admits it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Incarnation(pub u64);

/// One lifetime of a node's stored state, and that node's name in Raft. A node that has lost its
/// state has forgotten its votes, so it comes back under a new one. The low byte is the node.
pub(crate) type DiskId = u64;

/// A Raft group. A cluster has a new one only if most of its nodes have lost their state.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Group {
    pub id: GroupId,
    pub hash_seed: u64,
    pub founders: BTreeSet<DiskId>,
    pub first: Arc<Ledger>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct GroupId {
    pub cluster: ClusterId,
    pub generation: u64,
}

/// A proposal is a whole ledger, and takes effect only if its version is the next.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ledger {
    pub version: u64,
    pub view: View,
    /// The saves that still hold the latest state of some partition, oldest first.
    pub saves: Vec<Save>,
    /// A save can be recorded only while this is as it was when the save began. Raising it makes
    /// the files of all unrecorded saves useless for good.
    pub save_fence: u64,
}

/// An epoch's members and partition map.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct View {
    pub epoch: Epoch,
    /// Every node that has ever been a member.
    pub seats: BTreeMap<NodeId, Seat>,
    pub placements: Arc<[Placement]>,
    pub halt: Option<Halt>,
    /// How often a partition that no member had in memory came from a snapshot, or came back empty.
    pub reloaded: u64,
    pub emptied: u64,
    /// How often it came from a snapshot that may lack writes which were acknowledged.
    pub rolled_back: u64,
    /// When either kind of loss last happened. Zero if none has.
    pub last_loss_unix_seconds: u64,
    /// The partitions that have taken no write since their latest save.
    pub unchanged: PartitionSet,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Seat {
    pub incarnation: Incarnation,
    pub arena_bytes: u64,
    pub has_data_dir: bool,
    pub standing: Standing,
}

/// Each says from which epoch on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Standing {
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Save {
    pub id: SaveId,
    pub epoch: Epoch,
    pub unix_seconds: u64,
    /// Who has a file of it, and for which partitions that is the latest.
    pub files: Vec<(DiskId, PartitionSet)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PartitionSet([u64; PARTITIONS / 64]);

pub(super) fn node_of(disk: DiskId) -> NodeId {
    NodeId(disk as u8)
}

pub(super) fn majority_of(nodes: usize) -> usize {
    nodes / 2 + 1
}

impl Group {
    /// A group that starts over cannot tell what came after the ledger that it starts from.
    pub fn vouches_for(&self, ledger: &Ledger) -> bool {
        ledger.view.epoch > self.first.view.epoch
    }
}

impl Ledger {
    pub fn with_view(&self, view: View) -> Self {
        Self { version: self.version + 1, view, ..self.clone() }
    }

    pub fn with_save_fence(&self) -> Self {
        Self { version: self.version + 1, save_fence: self.save_fence + 1, ..self.clone() }
    }

    pub fn with_save(&self, save: Save) -> Self {
        let mut saves = self.saves.clone();
        for older in &mut saves {
            for (_, partitions) in &mut older.files {
                save.files.iter().for_each(|(_, newer)| partitions.remove_all(newer));
            }
            older.files.retain(|(_, partitions)| !partitions.is_empty());
        }
        saves.retain(|older| !older.files.is_empty());
        saves.push(save);
        Self { version: self.version + 1, saves, ..self.clone() }
    }

    pub fn last_save_number(&self) -> u64 {
        self.saves.last().map_or(0, |save| save.id.number)
    }

    /// The files that hold the latest state of `partition`.
    pub fn files_of(&self, partition: Partition) -> impl Iterator<Item = (DiskId, SaveId)> {
        self.files()
            .filter(move |(_, _, partitions)| partitions.contains(partition))
            .map(|(disk, id, _)| (disk, id))
    }

    pub fn files(&self) -> impl Iterator<Item = (DiskId, SaveId, &PartitionSet)> {
        self.saves.iter().flat_map(|save| {
            save.files.iter().map(|(disk, partitions)| (*disk, save.id, partitions))
        })
    }

    /// Whether writes have stopped, and all that can be saved is.
    pub fn is_at_rest(&self) -> bool {
        self.final_save().is_some()
            || (self.view.halt.is_some() && self.view.lacking_data_dir().is_some())
    }

    /// The last save, if writes stopped before it.
    pub fn final_save(&self) -> Option<&Save> {
        self.saves.last().filter(|save| self.view.halt.is_some_and(|halt| save.epoch >= halt.since))
    }
}

impl Default for View {
    fn default() -> Self {
        Self {
            epoch: Epoch(0),
            seats: BTreeMap::new(),
            placements: vec![Placement::default(); PARTITIONS].into(),
            halt: None,
            reloaded: 0,
            emptied: 0,
            rolled_back: 0,
            last_loss_unix_seconds: 0,
            unchanged: PartitionSet::default(),
        }
    }
}

impl View {
    pub fn members(&self) -> impl Iterator<Item = NodeId> {
        let is_member = |seat: &Seat| matches!(seat.standing, Standing::Member(_));
        self.seats.iter().filter(move |(_, seat)| is_member(seat)).map(|(&node, _)| node)
    }

    /// From which epoch on this process has been a member, if it is one.
    pub fn admitted(&self, node: NodeId, incarnation: Incarnation) -> Option<Epoch> {
        match self.seats.get(&node).filter(|seat| seat.incarnation == incarnation)?.standing {
            Standing::Member(since) => Some(since),
            Standing::Removed(_) | Standing::Left(_) => None,
        }
    }

    /// Whether this process was removed while it had copies that no member has.
    pub fn awaits(&self, node: NodeId, incarnation: Incarnation) -> bool {
        let is_removed = |seat: &Seat| {
            seat.incarnation == incarnation && matches!(seat.standing, Standing::Removed(_))
        };
        let mut replicas = self.placements.iter().flat_map(|placement| &placement.replicas);
        self.seats.get(&node).is_some_and(is_removed)
            && replicas.any(|replica| replica.node == node)
    }

    /// A member that keeps the cluster from saving.
    pub fn lacking_data_dir(&self) -> Option<NodeId> {
        self.members().find(|node| !self.seats[node].has_data_dir)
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

impl PartitionSet {
    pub fn insert(&mut self, partition: Partition) {
        self.0[partition.index() / 64] |= 1 << (partition.index() % 64);
    }

    pub fn contains(&self, partition: Partition) -> bool {
        self.0[partition.index() / 64] >> (partition.index() % 64) & 1 == 1
    }

    pub fn iter(&self) -> impl Iterator<Item = Partition> {
        Partition::all().filter(|&partition| self.contains(partition))
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn remove_all(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(ours, theirs)| *ours &= !theirs);
    }
}

impl Extend<Partition> for PartitionSet {
    fn extend<I: IntoIterator<Item = Partition>>(&mut self, partitions: I) {
        partitions.into_iter().for_each(|partition| self.insert(partition));
    }
}

impl FromIterator<Partition> for PartitionSet {
    fn from_iter<I: IntoIterator<Item = Partition>>(partitions: I) -> Self {
        let mut set = Self::default();
        set.extend(partitions);
        set
    }
}
