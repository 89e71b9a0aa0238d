//! Reading a `membership` file of format 1 or 2. They differ from today's only in their cluster states.
//!
//! Format 2 knows of no log, so its snapshots are the only sources. Format 1 also lacks who loads a partition, the
//! record of losses, and the fence for saves.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use loco_core::NodeId;
use locokv_store::{Condition, Epoch, Placement, Replica, Stamp};
use openraft::{EmptyNode, Entry, EntryPayload, LogId, Membership, StoredMembership, Vote};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::stored::{Owner, Stored};
use crate::state::{
    ClusterState, DiskId, Group, GroupId, Halt, NodeRecord, PartitionSet, Save, SaveId, Source,
    Sources, View,
};

#[derive(Deserialize)]
struct OldStored<State> {
    owner: Owner,
    disk: DiskId,
    group: Option<(GroupId, u64, BTreeSet<DiskId>, State)>,
    vote: Option<Vote<DiskId>>,
    log: BTreeMap<u64, (LogId<DiskId>, OldPayload<State>)>,
    purged: Option<LogId<DiskId>>,
    applied: Option<LogId<DiskId>>,
    voters: StoredMembership<DiskId, EmptyNode>,
    cluster_state: State,
}

#[derive(Deserialize)]
enum OldPayload<State> {
    Blank,
    Normal(State),
    Membership(Membership<DiskId, EmptyNode>),
}

#[derive(Deserialize)]
pub(super) struct State1 {
    version: u64,
    epoch: Epoch,
    nodes: BTreeMap<NodeId, NodeRecord>,
    placements: Vec<(Vec<Replica>, Condition1)>,
    halt: Option<Halt>,
    reloaded: u64,
    emptied: u64,
    saves: Vec<OldSave>,
}

#[derive(Deserialize)]
enum Condition1 {
    Serving,
    /// By its primary.
    Loading,
    Down(NodeId),
}

#[derive(Deserialize)]
pub(super) struct State2 {
    version: u64,
    epoch: Epoch,
    nodes: BTreeMap<NodeId, NodeRecord>,
    placements: Arc<[Placement]>,
    halt: Option<Halt>,
    reloaded: u64,
    emptied: u64,
    rolled_back: u64,
    last_loss_unix_seconds: u64,
    unchanged: PartitionSet,
    saves: Vec<OldSave>,
    save_fence: u64,
}

#[derive(Deserialize)]
struct OldSave {
    id: SaveId,
    epoch: Epoch,
    unix_seconds: u64,
    files: Vec<(DiskId, PartitionSet)>,
}

pub(super) fn decode<State: DeserializeOwned + Into<ClusterState>>(
    body: &[u8],
) -> postcard::Result<Stored> {
    let OldStored::<State> {
        owner,
        disk,
        group,
        vote,
        log,
        purged,
        applied,
        voters,
        cluster_state,
    } = postcard::from_bytes(body)?;
    let convert = |state: State| Arc::new(state.into());
    let group = group.map(|(id, hash_seed, initial_voters, first)| {
        Arc::new(Group { id, hash_seed, initial_voters, initial_state: convert(first) })
    });
    let entry = |(index, (log_id, payload))| {
        let payload = match payload {
            OldPayload::Blank => EntryPayload::Blank,
            OldPayload::Normal(cluster_state) => EntryPayload::Normal(convert(cluster_state)),
            OldPayload::Membership(voters) => EntryPayload::Membership(voters),
        };
        (index, Entry { log_id, payload })
    };
    let (log, cluster_state) = (log.into_iter().map(entry).collect(), convert(cluster_state));
    Ok(Stored { owner, disk, group, vote, log, purged, applied, voters, cluster_state })
}

impl From<State1> for ClusterState {
    fn from(
        State1 { version, epoch, nodes, placements, halt, reloaded, emptied, saves }: State1,
    ) -> Self {
        let placement = |(replicas, condition): (Vec<Replica>, _)| {
            let condition = match condition {
                Condition1::Serving => Condition::Serving,
                Condition1::Loading => replicas
                    .first()
                    .map_or(Condition::NoRoom, |first| Condition::Loading(first.node)),
                Condition1::Down(node) => Condition::Down(node),
            };
            Placement { replicas, condition }
        };
        let placements = placements.into_iter().map(placement).collect();
        let (rolled_back, last_loss_unix_seconds, unchanged, save_fence) = Default::default();
        Self::from(State2 {
            version,
            epoch,
            nodes,
            placements,
            halt,
            reloaded,
            emptied,
            rolled_back,
            last_loss_unix_seconds,
            unchanged,
            saves,
            save_fence,
        })
    }
}

impl From<State2> for ClusterState {
    fn from(old: State2) -> Self {
        let (mut sources, mut saves) = (Sources::default(), Vec::new());
        for OldSave { id, epoch, unix_seconds, files } in old.saves {
            for &(disk, partitions) in &files {
                let source =
                    Source { disk, snapshot: Some(id), spans: Vec::new(), is_behind: false };
                partitions
                    .iter()
                    .for_each(|each| sources.change(each, |all| all.push(source.clone())));
            }
            saves.push(Save { id, epoch, unix_seconds, files, start: Stamp::default(), end: None });
        }
        let view = View {
            epoch: old.epoch,
            nodes: old.nodes,
            placements: old.placements,
            halt: old.halt,
            reloaded: old.reloaded,
            emptied: old.emptied,
            rolled_back: old.rolled_back,
            last_loss_unix_seconds: old.last_loss_unix_seconds,
            unchanged: old.unchanged,
            sources,
            ..View::default()
        };
        Self { version: old.version, view, saves, save_fence: old.save_fence }
    }
}
