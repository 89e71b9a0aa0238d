//! This node's part in Raft: joining a group, electing a leader, and keeping one voter for each node.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use locokv_store::lease_clock;
use openraft::{ChangeMembers, EmptyNode, ServerState};
use tokio::time::{Instant, timeout};

use super::leader::{Leader, Timers};
use crate::config::Config;
use crate::data_dir::{DataDir, START_OVER_FILE};
use crate::disk::Disk;
use crate::fatal::Fatal;
use crate::journal::Journal;
use crate::local::{LocalState, SharedState};
use crate::raft::{Raft, RaftHandle, while_leading};
use crate::state::{ClusterId, DiskId, Group, GroupId, node_of};
use crate::status::{RaftStatus, Status};

pub(crate) struct Elector {
    config: Arc<Config>,
    shared: Arc<SharedState>,
    journal: Arc<Journal>,
    raft: Arc<RaftHandle>,
    directory: Option<Arc<DataDir>>,
    leader: Leader,
    /// `Some` while this node leads.
    timers: Option<Timers>,
    next_election: Instant,
    /// Since when all nodes have been heard, and have been too few of this group's voters.
    no_quorum_since: Option<Instant>,
    has_asked_operator: bool,
}

impl Elector {
    pub fn new(
        config: Arc<Config>,
        shared: Arc<SharedState>,
        journal: Arc<Journal>,
        raft: Arc<RaftHandle>,
        directory: Option<Arc<DataDir>>,
        leader: Leader,
    ) -> Self {
        Self {
            config,
            shared,
            journal,
            raft,
            directory,
            leader,
            timers: None,
            next_election: Instant::now(),
            no_quorum_since: None,
            has_asked_operator: false,
        }
    }

    /// Returns only if it fails.
    pub async fn run(mut self) -> Result<(), Fatal> {
        if let Some(group) = self.journal.read(|stored| stored.group.clone()) {
            self.start_raft(group).await?;
        }
        loop {
            self.tick().await?;
            let _ = timeout(self.config.tick(), self.shared.election_woken()).await;
        }
    }

    async fn tick(&mut self) -> Result<(), Fatal> {
        let offered = acceptable_offer(&mut self.shared.lock());
        if let Some(group) = offered.or_else(|| self.group_to_bootstrap()) {
            self.adopt(group).await?;
        }
        let Some(raft) = self.raft.current() else { return Ok(()) };
        raft.metrics().borrow().running_state.clone()?;
        let term = self.shared.lock().own.raft.term;
        let status = self.publish_status(&raft);
        // The winner's first entry can come before its status says that it leads. That would make
        // this node look the better candidate, with no leader in sight.
        if status.term > term {
            self.postpone_election();
        }
        if !status.leads {
            self.timers = None;
            return self.campaign(&raft).await;
        }
        let (voters, is_ahead) = (voters(&raft), is_ahead(&self.shared.lock()));
        if is_ahead {
            raft.trigger().heartbeat().await?;
        }
        self.leader.lead(self.timers.get_or_insert_with(Timers::new), &voters).await;
        let wanted = wanted_voters(&self.shared.lock(), &voters);
        if voters != [wanted.clone()] {
            let change = async {
                let newcomers = wanted.iter().map(|&disk| (disk, EmptyNode {})).collect();
                raft.change_membership(ChangeMembers::AddNodes(newcomers), false).await?;
                raft.change_membership(wanted, false).await
            };
            // The next tick sees how far it has got.
            while_leading(raft.metrics(), change).await;
        }
        Ok(())
    }

    /// A new group needs every node, so that none is left behind in an old one.
    fn group_to_bootstrap(&mut self) -> Option<Arc<Group>> {
        let shared = self.shared.clone();
        let (raft, local) = (self.raft.current(), shared.lock());
        let is_everyone = local.own.hears.len() == local.peers.len();
        let initial_voters: BTreeSet<_> = local.heard().map(|(_, status)| status.disk).collect();
        let log_position =
            |status: &Status| status.group.map(|group| (group.generation, status.raft.last_entry));
        let best =
            local.heard().max_by_key(|&(node, status)| (log_position(status), Reverse(node)));
        let is_newest = local.heard().all(|(_, status)| status.version <= local.own.version);
        let has_quorum = raft.is_some_and(|raft| is_quorum(&voters(&raft), &initial_voters));
        if !is_everyone || has_quorum || !is_newest || best.is_none_or(|(node, _)| node != local.me)
        {
            self.no_quorum_since = None;
            return None;
        }
        let (id, hash_seed) = match &local.group {
            None => (GroupId { cluster: ClusterId(rand::random()), generation: 0 }, rand::random()),
            Some(_)
                if self.no_quorum_since.get_or_insert_with(Instant::now).elapsed()
                    < local.lease_time =>
            {
                return None;
            }
            Some(_) if !self.may_start_over(&local) => return None,
            Some(old) => {
                tracing::warn!(
                    "most nodes have lost their membership state. The cluster goes on from what node {} has",
                    local.me
                );
                (GroupId { generation: old.id.generation + 1, ..old.id }, old.hash_seed)
            }
        };
        let logged = self.journal.read(|stored| stored.last_logged());
        let initial_state = if logged.version > local.cluster_state.version {
            logged
        } else {
            local.cluster_state.clone()
        };
        Some(Arc::new(Group { id, hash_seed, initial_voters, initial_state }))
    }

    /// A snapshot that no majority confirms may be an old one, so loading it needs an operator's consent.
    fn may_start_over(&mut self, local: &LocalState) -> bool {
        let is_live = local.heard().any(|(_, status)| status.admitted.is_some());
        let directory =
            self.directory.as_ref().filter(|_| !is_live && !local.cluster_state.saves.is_empty());
        let Some(marker) = directory.map(|directory| directory.path().join(START_OVER_FILE)) else {
            return true;
        };
        let is_given = std::fs::remove_file(&marker).is_ok();
        if !is_given && !std::mem::replace(&mut self.has_asked_operator, true) {
            tracing::error!(
                "most nodes have lost their `data_dir`, and this node's may be out of date. Put theirs back, or to go on from this one and lose the keys that only they held, create the file {}",
                marker.display()
            );
        }
        is_given
    }

    async fn adopt(&mut self, group: Arc<Group>) -> Result<(), Fatal> {
        if group.initial_state.version < self.shared.lock().cluster_state.version {
            return Err("this node's `data_dir` is newer than the state that the cluster has started over from. \
                To go back to it, stop all nodes and empty the `data_dir` of each that has run since. To discard it, empty this one".into());
        }
        self.raft.stop().await?;
        self.journal.change(|stored| stored.adopt(group.clone()));
        self.journal.flush_async().await;
        self.start_raft(group).await
    }

    async fn start_raft(&mut self, group: Arc<Group>) -> Result<(), Fatal> {
        self.raft.start(group.id).await?;
        self.shared.learn(self.journal.read(|stored| stored.cluster_state.clone()));
        let mut local = self.shared.lock();
        (local.own.group, local.own.raft, local.group) =
            (Some(group.id), RaftStatus::default(), Some(group));
        self.shared.announce(&mut local);
        Ok(())
    }

    fn publish_status(&self, raft: &Raft) -> RaftStatus {
        let (metrics, journal) = (raft.metrics().borrow().clone(), &self.journal);
        let last_entry = journal.read(|stored| stored.last_entry());
        let mut local = self.shared.lock();
        let voters = voters(raft);
        let heard = local.heard_in_group().map(|(_, status)| status.disk).collect();
        let is_eligible = voters.iter().any(|voters| voters.contains(&local.own.disk))
            && is_quorum(&voters, &heard)
            && !journal.is_stalled()
            && local.step_down.is_none_or(|last| last.until <= lease_clock());
        let before = local.own.raft;
        local.own.raft = RaftStatus {
            term: metrics.current_term,
            last_entry: last_entry.map_or_else(Default::default, |id| {
                (id.leader_id.term, id.leader_id.node_id, id.index + 1)
            }),
            applied: metrics.last_applied.map_or(0, |id| id.index + 1),
            is_eligible,
            has_slow_disk: journal.is_slow(),
            leads: is_eligible && metrics.state == ServerState::Leader,
            has_leader: false,
        };
        local.own.raft.has_leader = local.leader().is_some();
        if local.own.raft != before {
            self.shared.announce(&mut local);
        }
        local.own.raft
    }

    /// Two nodes that hear different peers may both campaign, and must not keep doing so together.
    fn postpone_election(&mut self) {
        self.next_election =
            Instant::now() + self.config.tick().mul_f64(rand::random_range(2.0..4.0));
    }

    async fn campaign(&mut self, raft: &Raft) -> Result<(), Fatal> {
        // Votes are stored before they count, which may take a slow disk longer than any pause between campaigns.
        if self.journal.is_flushing() || self.raft.awaits_votes() {
            self.next_election = self.next_election.max(Instant::now() + self.config.tick() / 2);
        }
        if Instant::now() < self.next_election || !should_campaign(&self.shared.lock()) {
            return Ok(());
        }
        self.postpone_election();
        Ok(raft.trigger().elect().await?)
    }
}

/// Whether a majority has no leader, and this node would win.
fn should_campaign(local: &LocalState) -> bool {
    let leaderless = local.heard_in_group().filter(|(_, status)| !status.raft.has_leader).count();
    let candidates = local.heard_in_group().filter(|(_, status)| status.raft.is_eligible);
    // A leader makes itself a member, so one that was left out for a broken link would displace another.
    let best = candidates.max_by_key(|&(node, status)| {
        (
            status.raft.last_entry,
            status.admitted.is_some(),
            !status.raft.has_slow_disk,
            Reverse(node),
        )
    });
    !local.own.raft.has_leader
        && leaderless >= local.majority()
        && best.is_some_and(|(node, _)| node == local.me)
}

/// A node with no group joins one only if all that it hears are of the same cluster.
fn acceptable_offer(local: &mut LocalState) -> Option<Arc<Group>> {
    let offered = local.offered.take()?;
    let is_alike = |(_, status): (_, &Status)| {
        status.group.is_none_or(|group| group.cluster == offered.id.cluster)
    };
    let is_newer = local.own.group.is_none_or(|own| own.generation < offered.id.generation);
    (is_newer && local.heard().all(is_alike)).then_some(offered)
}

/// One set, or two during a change. None until Raft has started.
fn voters(raft: &Raft) -> Vec<BTreeSet<DiskId>> {
    raft.metrics().borrow().membership_config.membership().get_joint_config().clone()
}

fn is_quorum(voters: &[BTreeSet<DiskId>], present: &BTreeSet<DiskId>) -> bool {
    voters.iter().all(|voters| 2 * voters.intersection(present).count() > voters.len())
}

/// Whether a heartbeat would tell someone something: a follower of a commit, or us of a later term.
fn is_ahead(local: &LocalState) -> bool {
    let own = local.own.raft;
    local
        .heard_in_group()
        .any(|(_, status)| status.raft.applied < own.applied || status.raft.term > own.term)
}

/// The voters, with each replaced whose node has come back with other state.
fn wanted_voters(local: &LocalState, voters: &[BTreeSet<DiskId>]) -> BTreeSet<DiskId> {
    let current = |&disk: &DiskId| {
        local
            .heard_in_group()
            .find(|&(node, _)| node == node_of(disk))
            .map_or(disk, |(_, status)| status.disk)
    };
    voters.last().into_iter().flatten().map(current).collect()
}
