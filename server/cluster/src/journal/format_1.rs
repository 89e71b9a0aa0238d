//! Reading a `membership` file of format 1. Its cluster state lacks what format 2 has added: who
//! loads a partition, the record of losses, and the fence for saves.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use loco_core::NodeId;
use locokv_store::{Condition, Epoch, Placement, Replica};
use openraft::{EmptyNode, Entry, EntryPayload, LogId, Membership, StoredMembership, Vote};
use serde::Deserialize;

use super::stored::{Owner, Stored};
use crate::state::{ClusterState, DiskId, Group, GroupId, Halt, NodeRecord, Save, View};

#[derive(Deserialize)]
struct OldStored {
    owner: Owner,
    disk: DiskId,
    group: Option<(GroupId, u64, BTreeSet<DiskId>, OldClusterState)>,
    vote: Option<Vote<DiskId>>,
    log: BTreeMap<u64, (LogId<DiskId>, OldPayload)>,
    purged: Option<LogId<DiskId>>,
    applied: Option<LogId<DiskId>>,
    voters: StoredMembership<DiskId, EmptyNode>,
    cluster_state: OldClusterState,
}

#[derive(Deserialize)]
enum OldPayload {
    Blank,
    Normal(OldClusterState),
    Membership(Membership<DiskId, EmptyNode>),
}

#[derive(Deserialize)]
struct OldClusterState {
    version: u64,
    epoch: Epoch,
    nodes: BTreeMap<NodeId, NodeRecord>,
    placements: Vec<(Vec<Replica>, OldCondition)>,
    halt: Option<Halt>,
    reloaded: u64,
    emptied: u64,
    saves: Vec<Save>,
}

#[derive(Deserialize)]
enum OldCondition {
    Serving,
    /// By its primary.
    Loading,
    Down(NodeId),
}

pub(super) fn decode(body: &[u8]) -> postcard::Result<Stored> {
    let OldStored { owner, disk, group, vote, log, purged, applied, voters, cluster_state } =
        postcard::from_bytes(body)?;
    let group = group.map(|(id, hash_seed, initial_voters, first)| {
        Arc::new(Group { id, hash_seed, initial_voters, initial_state: first.convert() })
    });
    let entry = |(index, (log_id, payload))| {
        let payload = match payload {
            OldPayload::Blank => EntryPayload::Blank,
            OldPayload::Normal(cluster_state) => EntryPayload::Normal(cluster_state.convert()),
            OldPayload::Membership(voters) => EntryPayload::Membership(voters),
        };
        (index, Entry { log_id, payload })
    };
    let (log, cluster_state) = (log.into_iter().map(entry).collect(), cluster_state.convert());
    Ok(Stored { owner, disk, group, vote, log, purged, applied, voters, cluster_state })
}

impl OldClusterState {
    fn convert(self) -> Arc<ClusterState> {
        let Self { version, epoch, nodes, placements, halt, reloaded, emptied, saves } = self;
        let placement = |(replicas, condition): (Vec<Replica>, _)| {
            let condition = match condition {
                OldCondition::Serving => Condition::Serving,
                OldCondition::Loading => replicas
                    .first()
                    .map_or(Condition::NoRoom, |first| Condition::Loading(first.node)),
                OldCondition::Down(node) => Condition::Down(node),
            };
            Placement { replicas, condition }
        };
        let placements = placements.into_iter().map(placement).collect();
        let view = View { epoch, nodes, placements, halt, reloaded, emptied, ..View::default() };
        Arc::new(ClusterState { version, view, saves, save_fence: 0 })
    }
}
