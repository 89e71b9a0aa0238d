//! From one view to the next, given what the leader has heard. It does no I/O.
//!
//! A copy moves by being added, filled, and only then dropped elsewhere, so no step lowers the
//! number of whole copies. A partition whose whole copies are all with absent nodes waits for them,
//! since they may be alive. Only when each has come back as a new process does it start over, from
//! its snapshot or empty.
//!
//! Nothing is placed on a node that has no [room] for it. A partition that is only in a
//! snapshot has the first claim, then the copies that belong on that node, then those that stand in
//! for an absent one. Among equals, a partition that is short of a copy goes first.

mod balance;
mod loads;
mod room;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use loco_core::NodeId;

use super::ledger::{
    DiskId, Halt, Incarnation, Ledger, PartitionSet, Seat, Standing, View, majority_of,
};
use super::status::{Intent, Report};
use balance::Homes;
use locokv_store::{Condition, Epoch, Partition, Placement, Replica};
pub(crate) use room::Sizes;
use room::{Limit, Room};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Evidence {
    pub nodes: usize,
    pub copies: usize,
    pub evicts: bool,
    /// Whether the ledger is known to be the cluster's latest.
    pub is_vouched_for: bool,
    /// Those who can be members, if they want to.
    pub present: BTreeMap<NodeId, Witness>,
    /// The members' last reports on this epoch, whether they are present or not.
    pub reports: Vec<Report>,
    /// Whether this epoch has lost a link, and must be formed again.
    pub is_broken: bool,
    /// Whether a change that could wait may be made now.
    pub is_convenient: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Witness {
    pub incarnation: Incarnation,
    pub disk: DiskId,
    pub arena_bytes: u64,
    pub has_data_dir: bool,
    pub intent: Intent,
}

struct Planner<'a> {
    ledger: &'a Ledger,
    evidence: &'a Evidence,
    epoch: Epoch,
    members: Vec<NodeId>,
    staying: Vec<NodeId>,
    placements: Vec<Placement>,
    reloaded: u64,
    emptied: u64,
    rolled_back: u64,
    unchanged: PartitionSet,
}

/// The view that should follow, if any should.
pub(crate) fn next(ledger: &Ledger, evidence: &Evidence, sizes: &Sizes) -> Option<View> {
    let (old, majority) = (&ledger.view, majority_of(evidence.nodes));
    let nodes_where = |wanted: &dyn Fn(NodeId, &Witness) -> bool| {
        let chosen = evidence.present.iter().filter(|&(&node, witness)| wanted(node, witness));
        chosen.map(|(&node, _)| node).collect::<Vec<_>>()
    };
    let staying = nodes_where(&|_, witness| witness.intent == Intent::Stay);
    let members = nodes_where(&|node, witness| {
        witness.intent == Intent::Stay
            || old.admitted(node, witness.incarnation).is_some()
            || old.awaits(node, witness.incarnation)
    });
    // A node that was removed, and has the only copy of something, must be saved before it goes.
    let has_newcomer =
        members.iter().any(|&node| old.awaits(node, evidence.present[&node].incarnation));
    let is_at_rest = ledger.is_at_rest() && !has_newcomer;
    let is_final = staying.len() < majority;
    let is_over = is_final && is_at_rest && old.halt.is_some_and(|halt| halt.is_final);
    if members.len() < majority || is_over {
        return None;
    }
    let (epoch, mut unchanged) = (old.epoch.next(), old.unchanged);
    let saved = ledger.final_save().into_iter().flat_map(|save| &save.files);
    unchanged.extend(saved.flat_map(|(_, partitions)| partitions.iter()));
    let mut planner = Planner {
        ledger,
        evidence,
        epoch,
        members,
        staying,
        placements: old.placements.to_vec(),
        reloaded: old.reloaded,
        emptied: old.emptied,
        rolled_back: old.rolled_back,
        unchanged,
    };
    planner.place(sizes, is_final);
    let must_halt = is_final || !planner.let_go(is_at_rest);
    if !must_halt {
        let serving = Partition::all().filter(|each| planner.placements[each.index()].is_serving());
        planner.unchanged.remove_all(&serving.collect());
    }
    let view = View {
        epoch,
        seats: planner.seats(),
        halt: must_halt.then(|| Halt {
            since: old.halt.filter(|_| !has_newcomer).map_or(epoch, |halt| halt.since),
            is_final,
        }),
        reloaded: planner.reloaded,
        emptied: planner.emptied,
        rolled_back: planner.rolled_back,
        last_loss_unix_seconds: old.last_loss_unix_seconds,
        unchanged: planner.unchanged,
        placements: planner.placements.into(),
    };
    let is_urgent = evidence.is_broken || view.seats != old.seats || view.halt != old.halt;
    (is_urgent || (evidence.is_convenient && view.placements != old.placements)).then_some(view)
}

impl Planner<'_> {
    fn place(&mut self, sizes: &Sizes, is_final: bool) {
        let (Evidence { present, copies, evicts, .. }, all_homes) = (self.evidence, self.homes());
        Partition::all().for_each(|partition| self.take_stock(partition));
        if !self.evidence.is_vouched_for {
            self.unchanged = PartitionSet::default();
        }
        let mut loads = Vec::new();
        for (partition, homes) in Partition::all().zip(&all_homes) {
            let placement = &mut self.placements[partition.index()];
            if placement.replicas.is_empty() {
                loads.extend(self.start_over(partition, homes));
            } else if placement.is_serving() && !is_final {
                shed(placement, &homes.now, &self.staying, *copies);
            }
        }
        let arenas = self.staying.iter().map(|node| (*node, present[node].arena_bytes));
        let mut room = Room::new(arenas, &self.placements, sizes, *evicts);
        self.place_loads(loads, &mut room);
        if !is_final {
            self.add_copies(&all_homes, &mut room);
        }
    }

    fn homes(&self) -> Vec<Homes> {
        let (old, Evidence { present, copies, .. }) = (&self.ledger.view, self.evidence);
        let arenas = old.seats.iter().map(|(&node, seat)| (node, seat.arena_bytes));
        let arenas =
            arenas.chain(present.iter().map(|(&node, witness)| (node, witness.arena_bytes)));
        balance::homes(&arenas.collect(), &self.staying, *copies)
    }

    /// Notes what has been filled or loaded, and drops the copies that are gone, left behind or given up.
    fn take_stock(&mut self, partition: Partition) {
        let Evidence { present, reports, .. } = self.evidence;
        // Nothing has been written since its save, so an absent node has no more than the file.
        let is_on_disk = self.unchanged.contains(partition)
            && self.holders(partition).any(|node| self.staying.contains(&node));
        let is_same_process = |node: &NodeId| {
            let seat = &self.ledger.view.seats[node];
            present.get(node).is_none_or(|now| now.incarnation == seat.incarnation)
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
        let is_at_hand = |replica: &Replica| self.members.contains(&replica.node);
        if let Condition::Loading(loader) = *condition {
            replicas.retain(|replica| self.staying.contains(&replica.node));
            let has_loader = self.staying.contains(&loader) && is_same_process(&loader);
            if is_given_up || !has_loader || replicas.first().map(|first| first.node) != primary {
                replicas.clear();
            }
        } else if replicas.iter().any(|replica| replica.is_whole && is_at_hand(replica)) {
            replicas.retain(is_at_hand);
            *condition = Condition::Serving;
        } else if is_on_disk {
            replicas.clear();
        } else {
            replicas.retain(|replica| replica.is_whole);
            *condition =
                replicas.first().map_or(*condition, |replica| Condition::Down(replica.node));
        }
    }

    fn add_copies(&mut self, all_homes: &[Homes], room: &mut Room) {
        let (staying, copies) = (&self.staying, self.evidence.copies);
        let mut order: Vec<_> = (Partition::all().zip(all_homes).zip(&mut self.placements))
            .filter(|(_, placement)| placement.is_serving() && !placement.is_filling())
            .collect();
        order.sort_by_key(|(_, placement)| lasting_copies(placement, staying));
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
            if !placement.is_filling() && lasting_copies(placement, staying) < copies {
                let is_allowed = |node| placement.rank_of(node).is_none();
                let node = room.take_anywhere(partition, Limit::StandIn, is_allowed);
                placement.replicas.extend(node.map(new_on));
            }
        }
    }

    /// Lets each leaver go whose hand-over is finished or hopeless. Gives false if one must be saved first.
    fn let_go(&mut self, is_at_rest: bool) -> bool {
        let is_stuck = self.evidence.reports.iter().any(|report| !report.out_of_room.is_empty());
        let leavers: Vec<_> =
            self.members.iter().copied().filter(|node| !self.staying.contains(node)).collect();
        let mut may_go_on = true;
        for leaver in leavers {
            let held =
                || self.placements.iter().filter(|placement| placement.rank_of(leaver).is_some());
            let is_patient = self.evidence.present[&leaver].intent == Intent::HandOver
                && !is_stuck
                && self.ledger.view.halt.is_none();
            if is_patient && held().any(Placement::is_filling) {
                continue;
            }
            if held().all(|placement| lasting_copies(placement, &self.staying) > 0) || is_at_rest {
                self.members.retain(|&node| node != leaver);
                self.placements
                    .iter_mut()
                    .filter(|placement| placement.rank_of(leaver).is_some())
                    .for_each(|placement| bequeath(placement, leaver));
            } else {
                may_go_on = false;
            }
        }
        may_go_on
    }

    fn seats(&self) -> BTreeMap<NodeId, Seat> {
        let (old, present) = (&self.ledger.view, &self.evidence.present);
        let mut seats = old.seats.clone();
        for node in old.members() {
            let seat = seats.get_mut(&node).expect("a member has a seat");
            let is_alive =
                present.get(&node).is_some_and(|now| now.incarnation == seat.incarnation);
            seat.standing =
                if is_alive { Standing::Left(self.epoch) } else { Standing::Removed(self.epoch) };
        }
        for (&node, witness) in present.iter().filter(|(node, _)| self.members.contains(node)) {
            let &Witness { incarnation, arena_bytes, has_data_dir, .. } = witness;
            let standing = Standing::Member(old.admitted(node, incarnation).unwrap_or(self.epoch));
            seats.insert(node, Seat { incarnation, arena_bytes, has_data_dir, standing });
        }
        seats
    }
}

/// The whole copies on nodes that stay.
fn lasting_copies(placement: &Placement, staying: &[NodeId]) -> usize {
    let lasts = |replica: &&Replica| replica.is_whole && staying.contains(&replica.node);
    placement.replicas.iter().filter(lasts).count()
}

/// Drops the copies that are no longer wanted, and makes the best of the rest the primary.
fn shed(placement: &mut Placement, homes: &[NodeId], staying: &[NodeId], copies: usize) {
    let is_short = lasting_copies(placement, staying) < copies;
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
fn bequeath(placement: &mut Placement, leaver: NodeId) {
    if placement.replicas.iter().any(|replica| replica.is_whole && replica.node != leaver) {
        placement.replicas.retain(|replica| replica.node != leaver);
    } else {
        placement.replicas.retain(|replica| replica.is_whole);
        placement.condition = Condition::Down(leaver);
    }
}
