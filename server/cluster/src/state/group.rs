//! A Raft group, and the state that it starts from.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::cluster_state::ClusterState;
use super::ids::{ClusterId, DiskId};

/// A Raft group. A cluster has a new one only if most of its nodes have lost their state.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Group {
    pub id: GroupId,
    pub hash_seed: u64,
    pub initial_voters: BTreeSet<DiskId>,
    /// The cluster state that its log starts from.
    pub initial_state: Arc<ClusterState>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct GroupId {
    pub cluster: ClusterId,
    pub generation: u64,
}

pub(crate) fn majority_of(nodes: usize) -> usize {
    nodes / 2 + 1
}

impl Group {
    /// A group that starts over cannot tell what came after the cluster state that it starts from.
    pub fn knows_is_latest(&self, cluster_state: &ClusterState) -> bool {
        cluster_state.view.epoch > self.initial_state.view.epoch
    }
}
