//! `openraft`, with the ledger as its state machine.
//!
//! It runs no timers of its own. The pings already tell who is alive, so the council starts an
//! election when a majority has no leader, and only on the node that will win it. A node that
//! returns therefore unseats nobody, and an idle group sends nothing.
//!
//! A node whose `data_dir` has been put back from a copy has less of the log than it has confirmed.
//! The pings tell it so, and it exits. The leader may notice first, and without the crate's feature
//! `loosen-follower-log-revert` it would panic, or send for ever what that node cannot append.

mod format_1;
mod journal;
mod network;
mod storage;

use std::io::Cursor;
use std::sync::Arc;

use openraft::{Config, EmptyNode, SnapshotPolicy};

use super::Membership;
use super::ledger::{DiskId, Ledger};
use crate::fatal::Fatal;
pub(super) use journal::Journal;
pub(super) use network::RaftRequest;

/// How long a request may take, and how long a follower that has just heard from a leader refuses
/// to vote for another.
const PATIENCE_MS: u64 = 400;

openraft::declare_raft_types!(
    pub(super) Types: D = Arc<Ledger>, R = bool, NodeId = DiskId, Node = EmptyNode
);

pub(super) type Raft = openraft::Raft<Types>;

pub(super) async fn start(membership: &Arc<Membership>) -> Result<Raft, Fatal> {
    let config = Config {
        enable_tick: false,
        heartbeat_interval: PATIENCE_MS,
        election_timeout_min: PATIENCE_MS + 1,
        election_timeout_max: PATIENCE_MS + 2,
        install_snapshot_timeout: 5 * PATIENCE_MS,
        // Each entry is a whole ledger, so the log need hold hardly any.
        snapshot_policy: SnapshotPolicy::LogsSinceLast(4),
        max_in_snapshot_log_to_keep: 2,
        ..Config::default()
    };
    let (storage, network) =
        (storage::Storage(membership.clone()), network::Network::new(membership));
    let disk = membership.journal.read(|stored| stored.disk);
    Ok(Raft::new(disk, Arc::new(config.validate()?), network, storage.clone(), storage).await?)
}
