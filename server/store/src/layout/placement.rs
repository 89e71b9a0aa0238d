//! What the cluster has agreed on for one epoch: where each partition's copies are.
//!
//! The membership file stores these types, so their fields and variants must keep their order.

use std::fmt;

use loco_core::NodeId;
use serde::{Deserialize, Serialize};

use crate::error::Error;

/// The most backups of a partition: one to survive a node, and one more while a copy changes nodes.
pub(crate) const MAX_BACKUPS: usize = 2;

/// A stretch of time with fixed members and a fixed partition map. Each has its own queues, locks
/// and rings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

/// One node's copy of a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replica {
    pub node: NodeId,
    /// When it was begun. This tells it from an earlier copy on the same node, which is out of date.
    pub since: Epoch,
    /// Whether it has every key. Until then it gets all writes, and its primary fills in the rest.
    pub is_whole: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    #[default]
    Serving,
    /// This node is reading it from its disk, into whichever nodes hold it.
    Loading(NodeId),
    /// Its keys are with this node, which is no member.
    Down(NodeId),
    /// Its keys are in a snapshot, and no member has room for them.
    NoRoom,
}

/// Where one partition is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    /// The primary, then the backups. If the partition is down, the copies that may yet return.
    pub replicas: Vec<Replica>,
    pub condition: Condition,
}

impl Epoch {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl Replica {
    pub fn is(&self, other: &Self) -> bool {
        (self.node, self.since) == (other.node, other.since)
    }
}

impl Condition {
    pub(crate) fn is_in_memory(self) -> bool {
        matches!(self, Self::Serving | Self::Loading(_))
    }

    /// Fails unless the partition serves.
    #[inline]
    pub fn check(self) -> Result<(), Error> {
        match self {
            Self::Serving => Ok(()),
            Self::Loading(_) => Err(Error::Loading),
            Self::NoRoom => Err(Error::NotLoaded),
            Self::Down(node) => Err(Error::Down(node)),
        }
    }
}

impl Placement {
    pub fn is_down(&self) -> bool {
        matches!(self.condition, Condition::Down(_))
    }

    pub fn is_serving(&self) -> bool {
        self.condition == Condition::Serving
    }

    pub fn is_loading(&self) -> bool {
        matches!(self.condition, Condition::Loading(_))
    }

    /// The copies that members hold.
    pub fn in_use(&self) -> &[Replica] {
        if self.is_down() { &[] } else { &self.replicas }
    }

    pub fn whole_copies(&self) -> usize {
        self.in_use().iter().filter(|replica| replica.is_whole).count()
    }

    /// Whether a copy is being made.
    pub fn is_filling(&self) -> bool {
        self.whole_copies() < self.in_use().len()
    }

    pub fn primary(&self) -> Option<NodeId> {
        self.in_use().first().map(|replica| replica.node)
    }

    /// The place of `node` among the copies in use.
    pub fn rank_of(&self, node: NodeId) -> Option<usize> {
        self.in_use().iter().position(|replica| replica.node == node)
    }
}
