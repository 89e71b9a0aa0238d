//! The requests between nodes, and the answers that have types of their own.
//!
//! They are sent with postcard, so the order and the types of fields and variants must stay.

use std::sync::Arc;

use loco_core::NodeId;
use locokv_store::{Epoch, Stamp};
use openraft::raft::{AppendEntriesRequest, InstallSnapshotRequest, VoteRequest};
use serde::{Deserialize, Serialize};

use crate::journal::Types;
use crate::state::{ClusterState, DiskId, GroupId, PartitionSet, SaveId};
use crate::status::Gossip;

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Ping(Box<Gossip>),
    Raft(Box<RaftRequest>),
    /// For the leader: save the cluster.
    Save(Coverage),
    Step(Step),
    Notice(Vec<u8>),
}

/// It names its addressee exactly, since a node that has lost its state must not answer for the old.
#[derive(Serialize, Deserialize)]
pub(crate) struct RaftRequest {
    pub group: Option<GroupId>,
    pub disk: DiskId,
    pub message: RaftMessage,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum RaftMessage {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<DiskId>),
    Install(InstallSnapshotRequest<Types>),
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Coverage {
    Everything,
    /// Partitions that are down or loading keep their earlier snapshot.
    WhatServes,
}

/// One step of a save, which the leader asks of every member.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Step {
    ListOrphans(Arc<ClusterState>),
    Begin {
        epoch: Epoch,
        is_frozen: bool,
    },
    Stamp,
    /// Once all commits up to the stamp have ended.
    Write(SaveId, Stamp),
    Cut(Stamp),
    Release,
    Sync,
    /// These saves can never be recorded.
    Discard(Vec<SaveId>),
}

#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
pub enum SaveError {
    /// Another attempt may do better.
    #[error("{0}")]
    Interrupted(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Failed(String),
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct StepOutput {
    /// After [`Step::ListOrphans`]: the saves that have a file here, and have not been recorded.
    pub orphans: Vec<SaveId>,
    /// After [`Step::Stamp`].
    pub stamp: Stamp,
    /// After [`Step::Sync`].
    pub file: Option<(DiskId, PartitionSet)>,
}

pub(crate) type StepResult = Result<StepOutput, SaveError>;

impl SaveError {
    pub(crate) fn disturbed(node: NodeId) -> Self {
        Self::Interrupted(format!(
            "node {node} could not finish its part, since a member has failed or stalled"
        ))
    }

    pub(crate) fn lacks_data_dir(node: NodeId) -> Self {
        Self::Failed(format!("node {node} has no `data_dir`. Give every node one"))
    }
}

/// The encoding of the request that `bytes` start with, if they do.
#[cfg(any(test, fuzzing))]
pub(crate) fn reencode(bytes: &[u8]) -> Option<Vec<u8>> {
    postcard::from_bytes::<Request>(bytes)
        .ok()
        .map(|request| postcard::to_stdvec(&request).unwrap())
}
