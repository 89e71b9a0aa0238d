//! This node's part in Raft: joining a group, electing a leader, and keeping one voter for each node.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use openraft::{ChangeMembers, EmptyNode, RaftMetrics, ServerState};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::Membership;
use super::leader::Leader;
use super::ledger::{DiskId, Group, GroupId, Ledger, node_of};
use super::raft::{self, Raft};
use super::state::State;
use super::status::{RaftStatus, Status};
use crate::fatal::Fatal;
use crate::snapshot::ClusterId;
use locokv_store::lease_clock;

/// After this long a proposal's outcome is left open.
const PROPOSAL_TIMEOUT: Duration = Duration::from_secs(3);
pub(super) const CONSENT: &str = "start-over";

struct Council {
    membership: Arc<Membership>,
    leader: Option<Leader>,
    next_election: Instant,
    /// Since when all nodes have been heard, and have been too few of this group's voters.
    inquorate_since: Option<Instant>,
    has_asked_consent: bool,
}

pub(super) async fn run(membership: Arc<Membership>) -> Result<(), Fatal> {
    let mut council = Council {
        membership: membership.clone(),
        leader: None,
        next_election: Instant::now(),
        inquorate_since: None,
        has_asked_consent: false,
    };
    if let Some(group) = membership.journal.read(|stored| stored.group.clone()) {
        council.take_seat(group).await?;
    }
    loop {
        council.sit().await?;
        let _ = timeout(membership.tick(), membership.agenda.notified()).await;
    }
}

/// Counts ticks in a task of its own, which no proposal holds up.
pub(super) async fn keep_time(membership: Arc<Membership>) -> Result<(), Fatal> {
    loop {
        sleep(membership.tick()).await;
        membership.count_tick()?;
    }
}

impl Council {
    async fn sit(&mut self) -> Result<(), Fatal> {
        let membership = self.membership.clone();
        let offered = acceptable_offer(&mut membership.state.lock());
        if let Some(group) = offered.or_else(|| self.group_to_found()) {
            self.adopt(group).await?;
        }
        let Some(raft) = membership.current_raft() else { return Ok(()) };
        raft.metrics().borrow().running_state.clone()?;
        let term = membership.state.lock().own.raft.term;
        let status = self.publish_status(&raft);
        // The winner's first entry can come before its word that it leads. That would make this
        // node look the better candidate, with no leader in sight.
        if status.term > term {
            self.postpone_election();
        }
        if !status.leads {
            self.leader = None;
            return self.stand_for_election(&raft).await;
        }
        let (voters, is_ahead) = (voters(&raft), is_ahead(&membership.state.lock()));
        if is_ahead {
            raft.trigger().heartbeat().await?;
        }
        self.leader.get_or_insert_with(Leader::new).lead(&membership, &voters).await;
        let wanted = wanted_voters(&membership.state.lock(), &voters);
        if voters != [wanted.clone()] {
            let change = async {
                let newcomers = wanted.iter().map(|&disk| (disk, EmptyNode {})).collect();
                raft.change_membership(ChangeMembers::AddNodes(newcomers), false).await?;
                raft.change_membership(wanted, false).await
            };
            // The next sitting sees how far it has got.
            while_leading(raft.metrics(), change).await;
        }
        Ok(())
    }

    /// A new group needs every node, so that none is left behind in an old one.
    fn group_to_found(&mut self) -> Option<Arc<Group>> {
        let membership = self.membership.clone();
        let (raft, state) = (membership.current_raft(), membership.state.lock());
        let is_everyone = state.own.hears.len() == state.peers.len();
        let founders: BTreeSet<_> = state.heard().map(|(_, status)| status.disk).collect();
        let standing =
            |status: &Status| status.group.map(|group| (group.generation, status.raft.last_entry));
        let best = state.heard().max_by_key(|&(node, status)| (standing(status), Reverse(node)));
        let is_newest = state.heard().all(|(_, status)| status.version <= state.own.version);
        let is_quorate = raft.is_some_and(|raft| is_quorum(&voters(&raft), &founders));
        if !is_everyone || is_quorate || !is_newest || best.is_none_or(|(node, _)| node != state.me)
        {
            self.inquorate_since = None;
            return None;
        }
        let (id, hash_seed) = match &state.group {
            None => (GroupId { cluster: ClusterId(rand::random()), generation: 0 }, rand::random()),
            Some(_)
                if self.inquorate_since.get_or_insert_with(Instant::now).elapsed()
                    < state.lease_time =>
            {
                return None;
            }
            Some(_) if !self.may_start_over(&state) => return None,
            Some(old) => {
                tracing::warn!(
                    "most nodes have lost their membership state. The cluster goes on from what node {} has",
                    state.me
                );
                (GroupId { generation: old.id.generation + 1, ..old.id }, old.hash_seed)
            }
        };
        let logged = self.membership.journal.read(|stored| stored.last_logged());
        let first =
            if logged.version > state.ledger.version { logged } else { state.ledger.clone() };
        Some(Arc::new(Group { id, hash_seed, founders, first }))
    }

    /// A snapshot that no majority vouches for may be an old one, so loading it takes an operator's word.
    fn may_start_over(&mut self, state: &State) -> bool {
        let is_live = state.heard().any(|(_, status)| status.admitted.is_some());
        let directory = self
            .membership
            .directory
            .as_ref()
            .filter(|_| !is_live && !state.ledger.saves.is_empty());
        let Some(consent) = directory.map(|directory| directory.path().join(CONSENT)) else {
            return true;
        };
        let is_given = std::fs::remove_file(&consent).is_ok();
        if !is_given && !std::mem::replace(&mut self.has_asked_consent, true) {
            tracing::error!(
                "most nodes have lost their `data_dir`, and this node's may be out of date. Put theirs back, or to go on from this one and lose the keys that only they held, create the file {}",
                consent.display()
            );
        }
        is_given
    }

    async fn adopt(&mut self, group: Arc<Group>) -> Result<(), Fatal> {
        if group.first.version < self.membership.state.lock().ledger.version {
            return Err("this node's `data_dir` is newer than the state that the cluster has started over from. \
                To go back to it, stop all nodes and empty the `data_dir` of each that has run since. To discard it, empty this one".into());
        }
        let old = self.membership.raft.lock().take();
        if let Some((_, old)) = old {
            old.shutdown().await?;
        }
        self.membership.journal.change(|stored| stored.adopt(group.clone()));
        self.membership.flush_journal().await;
        self.take_seat(group).await
    }

    async fn take_seat(&mut self, group: Arc<Group>) -> Result<(), Fatal> {
        let membership = self.membership.clone();
        let raft = raft::start(&membership).await?;
        let (mut metrics, watcher) = (raft.server_metrics(), membership.clone());
        tokio::spawn(async move {
            while metrics.changed().await.is_ok() {
                watcher.agenda.notify_one();
            }
        });
        *membership.raft.lock() = Some((group.id, raft));
        membership.learn(membership.journal.read(|stored| stored.ledger.clone()));
        let mut state = membership.state.lock();
        (state.own.group, state.own.raft, state.group) =
            (Some(group.id), RaftStatus::default(), Some(group));
        membership.announce(&mut state);
        Ok(())
    }

    fn publish_status(&self, raft: &Raft) -> RaftStatus {
        let (metrics, journal) = (raft.metrics().borrow().clone(), &self.membership.journal);
        let last_entry = journal.read(|stored| stored.last_entry());
        let mut state = self.membership.state.lock();
        let voters = voters(raft);
        let heard = state.fellows().map(|(_, status)| status.disk).collect();
        let is_eligible = voters.iter().any(|voters| voters.contains(&state.own.disk))
            && is_quorum(&voters, &heard)
            && !journal.is_stalled()
            && state.resignation.is_none_or(|last| last.until <= lease_clock());
        let before = state.own.raft;
        state.own.raft = RaftStatus {
            term: metrics.current_term,
            last_entry: last_entry.map_or_else(Default::default, |id| {
                (id.leader_id.term, id.leader_id.node_id, id.index + 1)
            }),
            applied: metrics.last_applied.map_or(0, |id| id.index + 1),
            is_eligible,
            leads: is_eligible && metrics.state == ServerState::Leader,
            has_leader: false,
        };
        state.own.raft.has_leader = state.leader().is_some();
        if state.own.raft != before {
            self.membership.announce(&mut state);
        }
        state.own.raft
    }

    /// Two nodes that hear different peers may both stand, and must not keep doing so together.
    fn postpone_election(&mut self) {
        self.next_election =
            Instant::now() + self.membership.tick().mul_f64(rand::random_range(2.0..4.0));
    }

    async fn stand_for_election(&mut self, raft: &Raft) -> Result<(), Fatal> {
        if Instant::now() < self.next_election || !should_stand(&self.membership.state.lock()) {
            return Ok(());
        }
        self.postpone_election();
        Ok(raft.trigger().elect().await?)
    }
}

/// Whether a majority has no leader, and this node would win.
fn should_stand(state: &State) -> bool {
    let leaderless = state.fellows().filter(|(_, status)| !status.raft.has_leader).count();
    let candidates = state.fellows().filter(|(_, status)| status.raft.is_eligible);
    // A leader makes itself a member, so one that was left out for a broken link would displace another.
    let best = candidates.max_by_key(|&(node, status)| {
        (status.raft.last_entry, status.admitted.is_some(), Reverse(node))
    });
    !state.own.raft.has_leader
        && leaderless >= state.majority()
        && best.is_some_and(|(node, _)| node == state.me)
}

impl Membership {
    fn current_raft(&self) -> Option<Raft> {
        self.raft.lock().as_ref().map(|(_, raft)| raft.clone())
    }

    /// Gives whether the ledger took effect, or `None` if that is not known.
    pub(super) async fn propose(&self, ledger: Ledger) -> Option<bool> {
        let Some(raft) = self.current_raft() else { return Some(false) };
        Some(while_leading(raft.metrics(), raft.client_write(Arc::new(ledger))).await?.ok()?.data)
    }

    pub(super) async fn flush_journal(self: &Arc<Self>) {
        let membership = self.clone();
        tokio::task::spawn_blocking(move || membership.journal.flush())
            .await
            .expect("a flush does not panic");
    }
}

/// A deposed leader's proposal stays open until the next is elected, for which its own council may be needed.
async fn while_leading<T>(
    mut metrics: watch::Receiver<RaftMetrics<DiskId, EmptyNode>>,
    proposal: impl Future<Output = T>,
) -> Option<T> {
    tokio::select! {
        biased;
        outcome = timeout(PROPOSAL_TIMEOUT, proposal) => outcome.ok(),
        _ = metrics.wait_for(|metrics| metrics.state != ServerState::Leader) => None,
    }
}

/// A node with no group joins one only if all that it hears are of the same cluster.
fn acceptable_offer(state: &mut State) -> Option<Arc<Group>> {
    let offered = state.offered.take()?;
    let is_alike = |(_, status): (_, &Status)| {
        status.group.is_none_or(|group| group.cluster == offered.id.cluster)
    };
    let is_newer = state.own.group.is_none_or(|own| own.generation < offered.id.generation);
    (is_newer && state.heard().all(is_alike)).then_some(offered)
}

/// One set, or two during a change. None until Raft has started.
fn voters(raft: &Raft) -> Vec<BTreeSet<DiskId>> {
    raft.metrics().borrow().membership_config.membership().get_joint_config().clone()
}

fn is_quorum(voters: &[BTreeSet<DiskId>], present: &BTreeSet<DiskId>) -> bool {
    voters.iter().all(|voters| 2 * voters.intersection(present).count() > voters.len())
}

/// Whether a heartbeat would tell someone something: a follower of a commit, or us of a later term.
fn is_ahead(state: &State) -> bool {
    let own = state.own.raft;
    state
        .fellows()
        .any(|(_, status)| status.raft.applied < own.applied || status.raft.term > own.term)
}

/// The voters, with each replaced whose node has come back with other state.
fn wanted_voters(state: &State, voters: &[BTreeSet<DiskId>]) -> BTreeSet<DiskId> {
    let current = |&disk: &DiskId| {
        state
            .fellows()
            .find(|&(node, _)| node == node_of(disk))
            .map_or(disk, |(_, status)| status.disk)
    };
    voters.last().into_iter().flatten().map(current).collect()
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
