//! The contents of the `membership` file. A change to the order or the types of these fields is a
//! new format.

use std::collections::BTreeMap;
use std::io::Cursor;
use std::sync::Arc;

use loco_core::NodeId;
use openraft::{EmptyNode, Entry, EntryPayload, LogId, Membership, StoredMembership, Vote};
use serde::{Deserialize, Serialize};

use super::runtime::PatientRuntime;
use crate::state::{ClusterState, DiskId, Group};

openraft::declare_raft_types!(
    pub(crate) Types: D = Arc<ClusterState>, R = bool, NodeId = DiskId, Node = EmptyNode, AsyncRuntime = PatientRuntime
);

#[derive(Serialize, Deserialize)]
pub(crate) struct Stored {
    pub(super) owner: Owner,
    pub disk: DiskId,
    pub group: Option<Arc<Group>>,
    pub vote: Option<Vote<DiskId>>,
    pub log: BTreeMap<u64, Entry<Types>>,
    pub purged: Option<LogId<DiskId>>,
    pub applied: Option<LogId<DiskId>>,
    pub voters: StoredMembership<DiskId, EmptyNode>,
    pub cluster_state: Arc<ClusterState>,
}

/// The settings that the file was written under.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Owner {
    pub cluster_name: String,
    pub node: NodeId,
    pub nodes: Vec<NodeId>,
}

impl Stored {
    pub(super) fn new(owner: Owner, disk: DiskId, group: Option<Arc<Group>>) -> Self {
        let cluster_state =
            group.as_ref().map(|group| group.initial_state.clone()).unwrap_or_default();
        let (vote, log, purged, applied, voters) = Default::default();
        Self { owner, disk, group, vote, log, purged, applied, voters, cluster_state }
    }

    /// Every node starts the log with the initial voters. One that learnt of them only from the
    /// first leader could not campaign if that died between its vote and its first entry.
    pub fn adopt(&mut self, group: Arc<Group>) {
        let initial_voters =
            EntryPayload::Membership(Membership::new(vec![group.initial_voters.clone()], ()));
        *self = Self::new(self.owner.clone(), self.disk, Some(group));
        self.log.insert(0, Entry { log_id: LogId::default(), payload: initial_voters });
    }

    /// The cluster state as it will be if all of the log is committed.
    pub fn last_logged(&self) -> Arc<ClusterState> {
        let proposals = self.log.values().filter_map(|entry| match &entry.payload {
            EntryPayload::Normal(cluster_state) => Some(cluster_state),
            _ => None,
        });
        proposals
            .fold(
                &self.cluster_state,
                |last, next| if next.version == last.version + 1 { next } else { last },
            )
            .clone()
    }

    pub fn last_entry(&self) -> Option<LogId<DiskId>> {
        self.log.last_key_value().map(|(_, entry)| entry.log_id).or(self.purged)
    }
}
