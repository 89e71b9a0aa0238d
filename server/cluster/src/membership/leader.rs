//! What the leader does: it gathers evidence for the next view, and starts saves that are due.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loco_core::NodeId;
use tokio::time::Instant;

use super::Membership;
use super::connectivity::{in_touch, is_disputed, is_poorly_connected};
use super::ledger::DiskId;
use super::plan::{self, Evidence, Sizes, Witness};
use super::saves::Coverage;
use super::state::{Resignation, State, TICKS_A_LEASE};
use super::status::{Intent, Status};
use locokv_store::clock::unix_seconds;
use locokv_store::lease_clock;

/// A cluster that starts waits this many ticks for its last nodes, rather than move their copies.
const GATHERING_TICKS: u32 = 2 * TICKS_A_LEASE;
/// A broken link is most often a node's death, which takes up to this many ticks to show.
const BREAKAGE_TICKS: u32 = 3;
/// A leader that resigns gives the others this many leases to elect one of their own and act.
const RESIGNATION_LEASES: u32 = 4;

pub(super) struct Leader {
    gathering_since: Option<Instant>,
    broken_since: Option<Instant>,
    leaving_since: Option<Instant>,
    dispute_since: Option<Instant>,
    last_save: Instant,
    fruitless: Option<Fruitless>,
}

/// The last inputs that called for no change.
struct Fruitless {
    version: u64,
    evidence: Evidence,
    sizes: Sizes,
    at: Instant,
}

impl Leader {
    pub fn new() -> Self {
        Self {
            gathering_since: None,
            broken_since: None,
            leaving_since: None,
            dispute_since: None,
            last_save: Instant::now(),
            fruitless: None,
        }
    }

    pub async fn lead(&mut self, membership: &Arc<Membership>, voters: &[BTreeSet<DiskId>]) {
        let (ledger, evidence, sizes) = {
            let mut state = membership.state.lock();
            membership.refresh(&mut state);
            if self.is_save_due(membership, &state) {
                self.last_save = Instant::now();
                membership.save_in_background(Coverage::WhatServes);
            }
            if self.defers(membership, &mut state, voters) {
                return;
            }
            let Some(evidence) = self.gather(membership, &state, voters) else { return };
            let reported =
                evidence.present.keys().filter_map(|&node| Some((node, state.last_status(node)?)));
            let sizes = reported.map(|(node, status)| (node, status.sizes.clone())).collect();
            (state.ledger.clone(), evidence, Sizes(sizes))
        };
        // Sizes change with every write, so they alone are a reason to plan only now and then.
        if self.fruitless.as_ref().is_some_and(|last| {
            (last.version, &last.evidence) == (ledger.version, &evidence)
                && (last.at.elapsed() < membership.config.lease || last.sizes == sizes)
        }) {
            return;
        }
        let Some(mut view) = plan::next(&ledger, &evidence, &sizes) else {
            let (version, at) = (ledger.version, Instant::now());
            return self.fruitless = Some(Fruitless { version, evidence, sizes, at });
        };
        if (view.rolled_back, view.emptied) != (ledger.view.rolled_back, ledger.view.emptied) {
            view.last_loss_unix_seconds = unix_seconds();
        }
        // If it fails, the next sitting plans again.
        membership.propose(ledger.with_view(view)).await;
    }

    fn is_save_due(&self, membership: &Membership, state: &State) -> bool {
        let (ledger, view) = (&state.ledger, &state.ledger.view);
        let is_running = |node| {
            state.heard().any(|(heard, status)| {
                heard == node
                    && status
                        .report
                        .is_some_and(|report| report.epoch == view.epoch && !report.is_broken)
            })
        };
        if state.own.is_saving
            || membership.saves_asked.load(Relaxed) > 0
            || view.seats.is_empty()
            || view.lacking_data_dir().is_some()
            || !view.members().all(is_running)
        {
            return false;
        }
        if view.halt.is_some() {
            return !ledger.is_at_rest()
                && (state.own.failed_save.is_none()
                    || self.last_save.elapsed() > state.lease_time);
        }
        let every = membership.config.save_every;
        // A node that is gone may have made changes too.
        let has_changed = state.heard().any(|(_, status)| status.unsaved_changes > 0)
            || ledger.saves.last().map_or(view.epoch.0 > 1, |save| save.epoch < view.epoch);
        let is_old = ledger
            .saves
            .last()
            .is_none_or(|save| unix_seconds().abs_diff(save.unix_seconds) >= every.as_secs());
        !every.is_zero() && has_changed && is_old && self.last_save.elapsed() >= every
    }

    /// Whether to propose nothing for now, since it is not clear which node is at fault, or it is this one.
    fn defers(
        &mut self,
        membership: &Membership,
        state: &mut State,
        voters: &[BTreeSet<DiskId>],
    ) -> bool {
        let (is_disputed, epoch) = (is_disputed(state, voters), state.ledger.view.epoch);
        if is_younger(&mut self.dispute_since, is_disputed, state.lease_time) {
            return true;
        }
        // Once in an epoch, so that some leader acts even if all are poorly connected.
        let resigns = is_disputed
            && is_poorly_connected(state)
            && state.resignation.is_none_or(|last| last.epoch < epoch);
        if resigns {
            tracing::warn!(
                node = state.me.0,
                "node {} stops leading, since it has lost peers that other nodes still hear",
                state.me
            );
            let until = lease_clock() + state.lease_time * RESIGNATION_LEASES;
            state.resignation = Some(Resignation { epoch, until });
            membership.announce(state);
        }
        resigns
    }

    fn gather(
        &mut self,
        membership: &Membership,
        state: &State,
        voters: &[BTreeSet<DiskId>],
    ) -> Option<Evidence> {
        let (view, nodes) = (&state.ledger.view, state.peers.len() + 1);
        let mut present = in_touch(state, voters);
        let is_continued = |(&node, status): (&NodeId, &&Status)| {
            view.admitted(node, status.incarnation).is_some()
        };
        let is_gathering = present.len() < nodes && !present.iter().any(is_continued);
        if is_younger(&mut self.gathering_since, is_gathering, membership.tick() * GATHERING_TICKS)
        {
            return None;
        }
        let is_calm = view.members().all(|node| present.contains_key(&node));
        if state.is_irrevocable {
            // A mapping cannot be revoked, so a member stays for as long as its process may live.
            for node in
                view.members().filter(|&node| node != state.me && !state.peers[&node].is_gone)
            {
                let status = state.last_status(node)?;
                if status.incarnation == view.seats[&node].incarnation {
                    present.insert(node, status);
                }
            }
        }
        // Signals to a whole cluster come at nearly one time, and then nothing need be handed over.
        let leavers = present.values().filter(|status| status.intent != Intent::Stay).count();
        if is_younger(&mut self.leaving_since, leavers > 0, membership.tick())
            && leavers < present.len()
        {
            return None;
        }
        let on_this_epoch = |node| {
            let status = state
                .last_status(node)
                .filter(|status| status.incarnation == view.seats[&node].incarnation);
            status?.report.filter(|report| report.epoch == view.epoch)
        };
        let reports: Vec<_> = view.members().filter_map(on_this_epoch).collect();
        let is_broken = reports.iter().any(|report| report.is_broken);
        let is_fresh =
            is_younger(&mut self.broken_since, is_broken, membership.tick() * BREAKAGE_TICKS);
        let all_answer = view
            .members()
            .all(|node| node == state.me || state.peers[&node].silent_ticks < BREAKAGE_TICKS);
        let is_settled =
            reports.iter().filter(|report| report.is_settled).count() == view.members().count();
        Some(Evidence {
            nodes,
            copies: membership.config.copies,
            evicts: membership.config.store.evicts,
            is_vouched_for: state
                .group
                .as_ref()
                .is_some_and(|group| group.vouches_for(&state.ledger)),
            present: present.into_iter().map(|(node, status)| (node, witness(status))).collect(),
            is_broken: is_broken && !is_fresh && is_calm && all_answer,
            is_convenient: is_calm && all_answer && is_settled && !state.own.is_saving,
            reports,
        })
    }
}

fn witness(status: &Status) -> Witness {
    let &Status { incarnation, disk, arena_bytes, has_data_dir, intent, .. } = status;
    Witness { incarnation, disk, arena_bytes, has_data_dir, intent }
}

/// Whether `holds`, and has done so for less than `age`.
fn is_younger(since: &mut Option<Instant>, holds: bool, age: std::time::Duration) -> bool {
    *since = holds.then(|| since.unwrap_or_else(Instant::now));
    since.is_some_and(|since| since.elapsed() < age)
}
