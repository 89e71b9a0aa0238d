//! The identifiers of a cluster, a process, a disk and a save.

use std::fmt;

use loco_core::NodeId;
use serde::{Deserialize, Serialize};

pub(crate) const SNAPSHOT_PREFIX: &str = "snapshot-";

/// Tells a cluster from others, even of the same name. It is drawn when the cluster first forms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ClusterId(pub u64);

/// One start of a process. It owns nothing until a view admits it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Incarnation(pub u64);

/// One lifetime of a node's stored state, and that node's name in Raft. A node that has lost its
/// state has forgotten its votes, so it comes back under a new one. The low byte is the node.
pub(crate) type DiskId = u64;

/// Names a save. It prints as the name of its files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct SaveId {
    /// One more than that of the last save that completed.
    pub number: u64,
    /// Tells attempts with one number apart.
    pub nonce: u64,
}

pub(crate) fn node_of(disk: DiskId) -> NodeId {
    NodeId(disk as u8)
}

impl SaveId {
    pub fn of_file(name: &str) -> Option<Self> {
        let (number, nonce) = name.strip_prefix(SNAPSHOT_PREFIX)?.split_once('-')?;
        let id = Self { number: number.parse().ok()?, nonce: u64::from_str_radix(nonce, 16).ok()? };
        (id.to_string() == name).then_some(id)
    }
}

impl fmt::Display for SaveId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{SNAPSHOT_PREFIX}{:06}-{:016x}", self.number, self.nonce)
    }
}
