//! This node's instance of Raft. There is none until it joins a group, and a new one with each
//! group.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use openraft::{EmptyNode, RaftMetrics, ServerState, SnapshotPolicy};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::timeout;

use super::network::Network;
use super::storage::Storage;
use crate::config::Config;
use crate::fatal::Fatal;
use crate::journal::{Journal, Types};
use crate::local::SharedState;
use crate::rpc::{RaftMessage, RaftRequest, RpcClient};
use crate::state::{ClusterState, DiskId, GroupId};

/// How long a follower that has just heard from a leader refuses to vote for another.
const LEADER_LEASE_MS: u64 = 400;
/// After this long a proposal's outcome is left open, and a request is given up. Both may wait for several syncs.
const PROPOSAL_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) type Raft = openraft::Raft<Types>;

pub(crate) struct RaftHandle {
    config: Arc<Config>,
    shared: Arc<SharedState>,
    journal: Arc<Journal>,
    rpc: Arc<RpcClient>,
    runtime: Handle,
    running: Mutex<Option<(GroupId, Raft)>>,
    /// Each request for a vote has a clone.
    votes: Arc<()>,
}

impl RaftHandle {
    pub fn new(
        config: Arc<Config>,
        shared: Arc<SharedState>,
        journal: Arc<Journal>,
        rpc: Arc<RpcClient>,
        runtime: Handle,
    ) -> Self {
        Self {
            config,
            shared,
            journal,
            rpc,
            runtime,
            running: Mutex::default(),
            votes: Arc::default(),
        }
    }

    /// Starts Raft from what the journal holds for `group`.
    pub async fn start(&self, group: GroupId) -> Result<(), Fatal> {
        let config = openraft::Config {
            enable_tick: false,
            heartbeat_interval: LEADER_LEASE_MS,
            election_timeout_min: LEADER_LEASE_MS + 1,
            election_timeout_max: LEADER_LEASE_MS + 2,
            install_snapshot_timeout: 5 * LEADER_LEASE_MS,
            // Each entry is a whole cluster state, so the log need hold hardly any.
            snapshot_policy: SnapshotPolicy::LogsSinceLast(4),
            max_in_snapshot_log_to_keep: 2,
            ..openraft::Config::default()
        };

        let storage = Storage::new(self.journal.clone(), self.shared.clone());
        let stored_group = self.journal.read(|stored| stored.group.as_ref().map(|group| group.id));
        let network = Network::new(
            self.rpc.clone(),
            self.config.tick(),
            stored_group,
            Arc::downgrade(&self.votes),
        );
        let disk = self.journal.read(|stored| stored.disk);
        let raft = Raft::new(disk, Arc::new(config.validate()?), network, storage.clone(), storage)
            .await?;
        let (mut metrics, shared) = (raft.server_metrics(), self.shared.clone());
        tokio::spawn(async move {
            while metrics.changed().await.is_ok() {
                shared.wake_election();
            }
        });
        *self.running.lock() = Some((group, raft));
        Ok(())
    }

    pub async fn stop(&self) -> Result<(), Fatal> {
        let old = self.running.lock().take();
        if let Some((_, old)) = old {
            old.shutdown().await?;
        }
        Ok(())
    }

    pub fn awaits_votes(&self) -> bool {
        Arc::strong_count(&self.votes) > 1
    }

    pub fn current(&self) -> Option<Raft> {
        self.running.lock().as_ref().map(|(_, raft)| raft.clone())
    }

    /// Gives whether the cluster state took effect, or `None` if that is not known.
    pub async fn propose(&self, cluster_state: ClusterState) -> Option<bool> {
        let Some(raft) = self.current() else { return Some(false) };
        Some(
            while_leading(raft.metrics(), raft.client_write(Arc::new(cluster_state)))
                .await?
                .ok()?
                .data,
        )
    }

    /// As [`RaftHandle::propose`], from a thread outside the runtime.
    pub fn propose_blocking(&self, cluster_state: ClusterState) -> Option<bool> {
        self.runtime.block_on(self.propose(cluster_state))
    }

    /// The encoded answer. After an error the link is closed, which the sender takes for silence.
    pub fn answer_blocking(&self, request: RaftRequest) -> io::Result<Vec<u8>> {
        self.runtime.block_on(self.answer(request))
    }

    async fn answer(&self, request: RaftRequest) -> io::Result<Vec<u8>> {
        let is_ours =
            self.journal.read(|stored| stored.disk) == request.disk && !self.journal.is_stalled();
        let raft = self
            .running
            .lock()
            .clone()
            .filter(|(group, _)| is_ours && Some(*group) == request.group);
        let (_, raft) = raft.ok_or(io::ErrorKind::NotFound)?;
        let answer = async {
            match request.message {
                RaftMessage::Append(request) => encode(raft.append_entries(request).await),
                RaftMessage::Vote(request) => encode(raft.vote(request).await),
                RaftMessage::Install(request) => encode(raft.install_snapshot(request).await),
            }
        };
        timeout(PROPOSAL_TIMEOUT, answer).await?
    }
}

/// Waits for a proposal only while this node leads. A deposed leader's proposal stays open until
/// the next leader is elected, and that election may need the task that waits here.
pub(crate) async fn while_leading<T>(
    mut metrics: watch::Receiver<RaftMetrics<DiskId, EmptyNode>>,
    proposal: impl Future<Output = T>,
) -> Option<T> {
    tokio::select! {
        biased;
        outcome = timeout(PROPOSAL_TIMEOUT, proposal) => outcome.ok(),
        _ = metrics.wait_for(|metrics| metrics.state != ServerState::Leader) => None,
    }
}

fn encode(
    answer: Result<impl Serialize, impl std::error::Error + Send + Sync + 'static>,
) -> io::Result<Vec<u8>> {
    postcard::to_stdvec(&answer.map_err(io::Error::other)?).map_err(io::Error::other)
}

#[tokio::test]
async fn a_leader_that_is_deposed_stops_waiting_for_its_proposal_at_once() {
    use futures_util::FutureExt;
    let (metrics, watched) =
        watch::channel(RaftMetrics { state: ServerState::Leader, ..RaftMetrics::new_initial(1) });
    let mut waiting = std::pin::pin!(while_leading(watched, std::future::pending::<()>()));
    assert_eq!((&mut waiting).now_or_never(), None);
    metrics.send_modify(|metrics| metrics.state = ServerState::Follower);
    assert_eq!(waiting.now_or_never(), Some(None));
}
