//! What the leader does: it collects the input for the planner, proposes the next view, and starts
//! the saves that are due.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use loco_core::NodeId;
use locokv_store::clock::unix_seconds;
use locokv_store::lease_clock;
use tokio::time::Instant;

use super::connectivity::{fully_connected, is_disputed, is_poorly_connected};
use crate::config::{Config, TICKS_PER_LEASE};
use crate::local::{Gauges, LocalState, SharedState, StepDown};
use crate::placement::{PlanInput, PresentNode, Sizes, next_view};
use crate::raft::RaftHandle;
use crate::rpc::Coverage;
use crate::save::SaveCoordinator;
use crate::state::{DiskId, View};
use crate::status::{Intent, Status};

/// A cluster that starts waits this many ticks for its last nodes, rather than move their copies.
const STARTUP_WAIT_TICKS: u32 = 2 * TICKS_PER_LEASE;
/// A broken link is most often a node's death, which takes up to this many ticks to show.
const BROKEN_LINK_TICKS: u32 = 3;
/// A leader that steps down gives the others this many leases to elect one of their own and act.
const STEP_DOWN_LEASES: u32 = 4;
/// A save that the log needs is tried again after so long.
const FAILED_SAVE_PAUSE: Duration = Duration::from_secs(5);

pub(crate) struct Leader {
    config: Arc<Config>,
    shared: Arc<SharedState>,
    gauges: Arc<Gauges>,
    raft: Arc<RaftHandle>,
    saves: Arc<SaveCoordinator>,
}

/// What a leader remembers from one tick to the next. Each election resets it.
pub(super) struct Timers {
    starting_since: Option<Instant>,
    broken_since: Option<Instant>,
    leaving_since: Option<Instant>,
    dispute_since: Option<Instant>,
    last_save: Instant,
    last_empty_plan: Option<EmptyPlan>,
}

/// The last inputs that called for no change.
struct EmptyPlan {
    version: u64,
    input: PlanInput,
    sizes: Sizes,
    at: Instant,
}

impl Timers {
    pub fn new() -> Self {
        Self {
            starting_since: None,
            broken_since: None,
            leaving_since: None,
            dispute_since: None,
            last_save: Instant::now(),
            last_empty_plan: None,
        }
    }
}

impl Leader {
    pub fn new(
        config: Arc<Config>,
        shared: Arc<SharedState>,
        gauges: Arc<Gauges>,
        raft: Arc<RaftHandle>,
        saves: Arc<SaveCoordinator>,
    ) -> Self {
        Self { config, shared, gauges, raft, saves }
    }

    pub(super) async fn lead(&self, timers: &mut Timers, voters: &[BTreeSet<DiskId>]) {
        let (cluster_state, input, sizes) = {
            let mut local = self.shared.lock();
            self.gauges.refresh(&mut local);
            if self.is_save_due(timers, &local) {
                timers.last_save = Instant::now();
                self.saves.save_in_background(Coverage::WhatServes);
            }
            if self.defers(timers, &mut local, voters) {
                return;
            }
            let Some(input) = self.plan_input(timers, &local, voters) else { return };
            let reported =
                input.present.keys().filter_map(|&node| Some((node, local.last_status(node)?)));
            let sizes = reported.map(|(node, status)| (node, status.sizes.clone())).collect();
            (local.cluster_state.clone(), input, Sizes(sizes))
        };
        // Sizes change with every write, so they alone are a reason to plan only now and then.
        if timers.last_empty_plan.as_ref().is_some_and(|last| {
            (last.version, &last.input) == (cluster_state.version, &input)
                && (last.at.elapsed() < self.config.lease || last.sizes == sizes)
        }) {
            return;
        }
        let Some(mut view) = next_view(&cluster_state, &input, &sizes) else {
            let (version, at) = (cluster_state.version, Instant::now());
            return timers.last_empty_plan = Some(EmptyPlan { version, input, sizes, at });
        };
        if (view.rolled_back, view.emptied)
            != (cluster_state.view.rolled_back, cluster_state.view.emptied)
        {
            view.last_loss_unix_seconds = unix_seconds();
        }
        // If it fails, the next tick plans again.
        self.raft.propose(cluster_state.with_view(view)).await;
    }

    fn is_save_due(&self, timers: &Timers, local: &LocalState) -> bool {
        let (cluster_state, view) = (&local.cluster_state, &local.cluster_state.view);
        let is_running = |node| {
            local.heard().any(|(heard, status)| {
                heard == node
                    && status
                        .report
                        .is_some_and(|report| report.epoch == view.epoch && !report.is_broken)
            })
        };
        if local.own.is_saving
            || self.saves.is_pending()
            || view.nodes.is_empty()
            || view.lacking_data_dir().is_some()
            || !view.members().all(is_running)
        {
            return false;
        }
        if view.halt.is_some() {
            return !cluster_state.is_quiesced()
                && (local.own.failed_save.is_none()
                    || timers.last_save.elapsed() > local.lease_time);
        }
        // A status that is older than the last save may still speak of the log before it.
        let is_long = local
            .heard()
            .any(|(_, status)| status.wal.is_long && status.version == cluster_state.version);
        let is_failing = local.heard().any(|(_, status)| status.wal.is_failing);
        let pause =
            if local.own.failed_save.is_some() { FAILED_SAVE_PAUSE } else { self.config.tick() };
        if timers.last_save.elapsed() >= pause
            && (is_long || (!is_failing && view.unlogged().next().is_some()))
        {
            return true;
        }
        let every = self.config.save_every;
        // A node that is gone may have made changes too.
        let has_changed = local.heard().any(|(_, status)| status.unsaved_changes > 0)
            || cluster_state.saves.last().map_or(view.epoch.0 > 1, |save| save.epoch < view.epoch);
        let is_old = cluster_state
            .saves
            .last()
            .is_none_or(|save| unix_seconds().abs_diff(save.unix_seconds) >= every.as_secs());
        !every.is_zero() && has_changed && is_old && timers.last_save.elapsed() >= every
    }

    /// Whether to propose nothing for now, since it is not clear which node is at fault, or it is this one.
    fn defers(
        &self,
        timers: &mut Timers,
        local: &mut LocalState,
        voters: &[BTreeSet<DiskId>],
    ) -> bool {
        let (is_disputed, epoch) = (is_disputed(local, voters), local.cluster_state.view.epoch);
        if is_younger(&mut timers.dispute_since, is_disputed, local.lease_time) {
            return true;
        }
        // Once in an epoch, so that some leader acts even if all are poorly connected.
        let steps_down = is_disputed
            && is_poorly_connected(local)
            && local.step_down.is_none_or(|last| last.epoch < epoch);
        if steps_down {
            tracing::warn!(
                node = local.me.0,
                "node {} stops leading, since it has lost peers that other nodes still hear",
                local.me
            );
            let until = lease_clock() + local.lease_time * STEP_DOWN_LEASES;
            local.step_down = Some(StepDown { epoch, until });
            self.shared.announce(local);
        }
        steps_down
    }

    fn plan_input(
        &self,
        timers: &mut Timers,
        local: &LocalState,
        voters: &[BTreeSet<DiskId>],
    ) -> Option<PlanInput> {
        let (view, nodes) = (&local.cluster_state.view, local.peers.len() + 1);
        let mut present = fully_connected(local, voters);
        let is_continued = |(&node, status): (&NodeId, &&Status)| {
            view.admitted(node, status.incarnation).is_some()
        };
        let is_starting = present.len() < nodes && !present.iter().any(is_continued);
        if is_younger(
            &mut timers.starting_since,
            is_starting,
            self.config.tick() * STARTUP_WAIT_TICKS,
        ) {
            return None;
        }
        let are_all_present = view.members().all(|node| present.contains_key(&node));
        if local.is_irrevocable {
            // A mapping cannot be revoked, so a member stays for as long as its process may live.
            for node in
                view.members().filter(|&node| node != local.me && !local.peers[&node].is_gone)
            {
                let status = local.last_status(node)?;
                if status.incarnation == view.nodes[&node].incarnation {
                    present.insert(node, status);
                }
            }
        }
        // Signals to a whole cluster come at nearly one time, and then nothing need be handed over.
        let leavers = present.values().filter(|status| status.intent != Intent::Stay).count();
        if is_younger(&mut timers.leaving_since, leavers > 0, self.config.tick())
            && leavers < present.len()
        {
            return None;
        }
        let on_this_epoch = |node| {
            let status = local
                .last_status(node)
                .filter(|status| status.incarnation == view.nodes[&node].incarnation);
            status?.report.filter(|report| report.epoch == view.epoch)
        };
        let reports: Vec<_> = view.members().filter_map(on_this_epoch).collect();
        let is_broken = reports.iter().any(|report| report.is_broken);
        let is_fresh =
            is_younger(&mut timers.broken_since, is_broken, self.config.tick() * BROKEN_LINK_TICKS);
        let all_answer = view
            .members()
            .all(|node| node == local.me || local.peers[&node].silent_ticks < BROKEN_LINK_TICKS);
        let is_settled =
            reports.iter().filter(|report| report.is_settled).count() == view.members().count();
        Some(PlanInput {
            nodes,
            copies: self.config.copies,
            evicts: self.config.store.eviction.takes_any_key(),
            is_state_latest: local
                .group
                .as_ref()
                .is_some_and(|group| group.knows_is_latest(&local.cluster_state)),
            present: present
                .into_iter()
                .map(|(node, status)| (node, present_node(view, node, status)))
                .collect(),
            is_broken: is_broken && !is_fresh && are_all_present && all_answer,
            has_own_cuts: false,
            may_rebalance: are_all_present && all_answer && is_settled && !local.own.is_saving,
            reports,
        })
    }
}

fn present_node(view: &View, node: NodeId, status: &Status) -> PresentNode {
    let &Status { incarnation, disk, arena_bytes, has_data_dir, intent, sync, ref wal, .. } =
        status;
    // A member's log changes all the time, and that is no reason to plan.
    let wal =
        if view.admitted(node, incarnation).is_some() { Default::default() } else { wal.clone() };
    PresentNode { incarnation, disk, arena_bytes, has_data_dir, intent, sync, wal }
}

/// Whether `holds`, and has done so for less than `age`.
fn is_younger(since: &mut Option<Instant>, holds: bool, age: Duration) -> bool {
    *since = holds.then(|| since.unwrap_or_else(Instant::now));
    since.is_some_and(|since| since.elapsed() < age)
}
