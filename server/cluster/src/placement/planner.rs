//! The next view while it is being planned, and the steps that add and drop its copies.

use std::collections::BTreeMap;

use loco_core::NodeId;
use locokv_store::{Condition, Epoch, Partition, Placement, Replica, SyncPolicy};

use super::balance::{self, Homes};
use super::input::{PlanInput, PresentNode};
use super::restart::Restart;
use super::room::{Limit, Room};
use crate::state::{ClusterState, MemberState, NodeRecord, PartitionSet, Sources, node_of};
use crate::status::Intent;

pub(super) struct Planner<'a> {
    pub cluster_state: &'a ClusterState,
    pub input: &'a PlanInput,
    pub epoch: Epoch,
    pub members: Vec<NodeId>,
    pub staying: Vec<NodeId>,
    pub placements: Vec<Placement>,
    pub reloaded: u64,
    pub emptied: u64,
    pub rolled_back: u64,
    pub unchanged: PartitionSet,
    pub sync: SyncPolicy,
    pub logged_since: Epoch,
    pub sources: Sources,
    pub restart: Option<Restart>,
}

impl Planner<'_> {
    pub fn homes(&self) -> Vec<Homes> {
        let (old, PlanInput { present, copies, .. }) = (&self.cluster_state.view, self.input);
        let arenas = old.nodes.iter().map(|(&node, record)| (node, record.arena_bytes));
        let arenas = arenas
            .chain(present.iter().map(|(&node, present_node)| (node, present_node.arena_bytes)));
        balance::homes(&arenas.collect(), &self.staying, *copies)
    }

    /// The nodes that have the latest stored state of a partition.
    pub fn holders(&self, partition: Partition) -> impl Iterator<Item = NodeId> {
        let latest = self.sources.of(partition).iter().filter(|source| !source.is_behind);
        latest.map(|source| node_of(source.disk))
    }

    /// Notes what has been filled or loaded, and drops the copies that are gone, left behind or given up.
    pub fn apply_reports(&mut self, partition: Partition) {
        let PlanInput { present, reports, .. } = self.input;
        // Nothing has been written since its save, so an absent node has no more than the file.
        let is_on_disk = self.unchanged.contains(partition)
            && self.holders(partition).any(|node| self.staying.contains(&node));
        // A restart ends a serving partition at its cut, even if an absent node still has it in memory.
        let is_cut = |restart: &Restart| {
            let old = &self.cluster_state.view;
            let open = || old.sources.of(partition).iter().filter(|source| source.is_open());
            let is_away = open().next().is_some()
                && open().all(|source| self.input.last_cut(source).is_none());
            restart.covers(old, self.input, partition)
                || (is_away && old.placements[partition.index()].is_serving())
        };
        let is_on_disk = is_on_disk || self.restart.as_ref().is_some_and(is_cut);
        let is_same_process = |node: &NodeId| {
            let record = &self.cluster_state.view.nodes[node];
            present.get(node).is_none_or(|now| now.incarnation == record.incarnation)
        };
        let Placement { replicas, condition } = &mut self.placements[partition.index()];
        if reports.iter().any(|report| report.done.contains(partition)) {
            replicas.iter_mut().for_each(|replica| replica.is_whole = true);
            *condition = Condition::Serving;
        }
        let is_given_up = reports.iter().any(|report| report.out_of_room.contains(partition));
        let primary = replicas.first().map(|replica| replica.node);
        replicas
            .retain(|replica| is_same_process(&replica.node) && (replica.is_whole || !is_given_up));
        let is_on_member = |replica: &Replica| self.members.contains(&replica.node);
        if let Condition::Loading(loader) = *condition {
            replicas.retain(|replica| self.staying.contains(&replica.node));
            let has_loader = self.staying.contains(&loader) && is_same_process(&loader);
            if is_given_up || !has_loader || replicas.first().map(|first| first.node) != primary {
                replicas.clear();
            }
        } else if replicas.iter().any(|replica| replica.is_whole && is_on_member(replica)) {
            replicas.retain(is_on_member);
            *condition = Condition::Serving;
        } else if is_on_disk {
            replicas.clear();
        } else {
            replicas.retain(|replica| replica.is_whole);
            *condition =
                replicas.first().map_or(*condition, |replica| Condition::Down(replica.node));
        }
    }

    pub fn add_copies(&mut self, all_homes: &[Homes], room: &mut Room) {
        let (staying, copies) = (&self.staying, self.input.copies);
        let mut order: Vec<_> = (Partition::all().zip(all_homes).zip(&mut self.placements))
            .filter(|(_, placement)| placement.is_serving() && !placement.is_filling())
            .collect();
        order.sort_by_key(|(_, placement)| staying_copies(placement, staying));
        let new_on = |node| Replica { node, since: self.epoch, is_whole: false };
        for limit in Limit::ORDER {
            for ((partition, homes), placement) in
                order.iter_mut().filter(|(_, each)| !each.is_filling())
            {
                let is_wanted = |&home: &NodeId| {
                    placement.rank_of(home).is_none() && homes.limit_on(home) == limit
                };
                let mut wanted = homes.now.iter().copied().filter(is_wanted);
                let home = wanted.find(|&home| room.take_for_copy(home, *partition, limit));
                placement.replicas.extend(home.map(new_on));
            }
        }
        // A copy on any node is better than none.
        for ((partition, _), placement) in order {
            if !placement.is_filling() && staying_copies(placement, staying) < copies {
                let is_allowed = |node| placement.rank_of(node).is_none();
                let node = room.take_anywhere(partition, Limit::Substitute, is_allowed);
                placement.replicas.extend(node.map(new_on));
            }
        }
    }

    /// Lets each leaver go whose hand-over is finished or hopeless. Gives false if one must be saved first.
    pub fn release_leavers(&mut self, is_quiesced: bool) -> bool {
        let is_stuck = self.input.reports.iter().any(|report| !report.out_of_room.is_empty());
        let leavers: Vec<_> =
            self.members.iter().copied().filter(|node| !self.staying.contains(node)).collect();
        let mut may_go_on = true;
        for leaver in leavers {
            let held =
                || self.placements.iter().filter(|placement| placement.rank_of(leaver).is_some());
            let may_wait = self.input.present[&leaver].intent == Intent::HandOver
                && !is_stuck
                && self.cluster_state.view.halt.is_none();
            if may_wait && held().any(Placement::is_filling) {
                continue;
            }
            if held().all(|placement| staying_copies(placement, &self.staying) > 0) || is_quiesced {
                self.members.retain(|&node| node != leaver);
                self.placements
                    .iter_mut()
                    .filter(|placement| placement.rank_of(leaver).is_some())
                    .for_each(|placement| drop_copy_of(placement, leaver));
            } else {
                may_go_on = false;
            }
        }
        may_go_on
    }

    pub fn node_records(&self) -> BTreeMap<NodeId, NodeRecord> {
        let (old, present) = (&self.cluster_state.view, &self.input.present);
        let mut nodes = old.nodes.clone();
        for node in old.members() {
            let record = nodes.get_mut(&node).expect("a member has a record");
            let is_alive =
                present.get(&node).is_some_and(|now| now.incarnation == record.incarnation);
            record.state = if is_alive {
                MemberState::Left(self.epoch)
            } else {
                MemberState::Removed(self.epoch)
            };
        }
        for (&node, present_node) in present.iter().filter(|(node, _)| self.members.contains(node))
        {
            let &PresentNode { incarnation, arena_bytes, has_data_dir, .. } = present_node;
            let state = MemberState::Member(old.admitted(node, incarnation).unwrap_or(self.epoch));
            nodes.insert(node, NodeRecord { incarnation, arena_bytes, has_data_dir, state });
        }
        nodes
    }
}

/// The whole copies on nodes that stay.
fn staying_copies(placement: &Placement, staying: &[NodeId]) -> usize {
    let stays = |replica: &&Replica| replica.is_whole && staying.contains(&replica.node);
    placement.replicas.iter().filter(stays).count()
}

/// Drops the copies that are no longer wanted, and makes the best of the rest the primary.
pub(super) fn drop_surplus(
    placement: &mut Placement,
    homes: &[NodeId],
    staying: &[NodeId],
    copies: usize,
) {
    let is_short = staying_copies(placement, staying) < copies;
    let replicas = &mut placement.replicas;
    replicas.sort_by_key(|Replica { node, is_whole, .. }| {
        (
            !is_whole,
            homes.iter().position(|home| home == node).unwrap_or(usize::MAX),
            !staying.contains(node),
        )
    });
    let mut rank = 0..;
    replicas.retain(|replica| {
        (rank.next() < Some(copies) && replica.is_whole)
            || (!replica.is_whole && if is_short { staying } else { homes }.contains(&replica.node))
    });
}

/// Takes a leaver's copy away. If no other is whole, the partition waits for that node.
fn drop_copy_of(placement: &mut Placement, leaver: NodeId) {
    if placement.replicas.iter().any(|replica| replica.is_whole && replica.node != leaver) {
        placement.replicas.retain(|replica| replica.node != leaver);
    } else {
        placement.replicas.retain(|replica| replica.is_whole);
        placement.condition = Condition::Down(leaver);
    }
}
