//! From one view to the next, given what the leader has heard. It does no I/O.
//!
//! A copy moves by being added, filled, and only then dropped elsewhere, so no step lowers the
//! number of whole copies. A partition whose whole copies are all with absent nodes waits for them,
//! since they may be alive. Only when each has come back as a new process does it start over, from
//! its snapshot or empty.

use std::collections::BTreeMap;

use loco_core::NodeId;

use super::balance;
use super::ledger::{
    DiskId, Halt, Incarnation, Ledger, Seat, Standing, View, majority_of, node_of,
};
use super::status::{Intent, Report};
use crate::store::{Condition, Epoch, Partition, Placement, Replica};

/// No copy is added to an arena that it would fill beyond so many percent.
const MAX_FILL_PERCENT: u64 = 90;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Evidence {
    pub nodes: usize,
    pub copies: usize,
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
    pub used_bytes: u64,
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
}

/// The view that should follow, if any should.
pub(crate) fn next(ledger: &Ledger, evidence: &Evidence) -> Option<View> {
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
    let placements = old.placements.to_vec();
    let (epoch, reloaded, emptied) = (old.epoch.next(), old.reloaded, old.emptied);
    let mut planner =
        Planner { ledger, evidence, epoch, members, staying, placements, reloaded, emptied };
    planner.place(is_final);
    let must_halt = is_final || !planner.let_go(is_at_rest);
    let view = View {
        epoch,
        seats: planner.seats(),
        halt: must_halt.then(|| Halt {
            since: old.halt.filter(|_| !has_newcomer).map_or(epoch, |halt| halt.since),
            is_final,
        }),
        reloaded: planner.reloaded,
        emptied: planner.emptied,
        placements: planner.placements.into(),
    };
    let is_urgent = evidence.is_broken || view.seats != old.seats || view.halt != old.halt;
    (is_urgent || (evidence.is_convenient && view.placements != old.placements)).then_some(view)
}

impl Planner<'_> {
    fn place(&mut self, is_final: bool) {
        let (old, present) = (&self.ledger.view, &self.evidence.present);
        let arenas = old.seats.iter().map(|(&node, seat)| (node, seat.arena_bytes));
        let arenas =
            arenas.chain(present.iter().map(|(&node, witness)| (node, witness.arena_bytes)));
        let homes = balance::deal(&arenas.collect(), &self.staying, self.evidence.copies);
        for (partition, homes) in Partition::all().zip(&homes) {
            self.take_stock(partition);
            if self.placements[partition.index()].replicas.is_empty() {
                self.start_over(partition, homes);
            }
        }
        if is_final {
            return;
        }
        let serving = |placement: &Placement| placement.condition == Condition::Serving;
        for (placement, homes) in
            self.placements.iter_mut().zip(&homes).filter(|(placement, _)| serving(placement))
        {
            shed(placement, homes, &self.staying, self.evidence.copies);
        }
        let mut room = self.room();
        // Those that are short of a copy have the first claim on room.
        let mut order: Vec<_> = self.placements.iter_mut().zip(&homes).collect();
        order.sort_by_key(|(placement, _)| placement.replicas.len());
        for (placement, homes) in order.into_iter().filter(|(placement, _)| serving(placement)) {
            let wanted =
                homes.iter().find(|&&home| placement.rank_of(home).is_none() && room[&home] > 0);
            if let Some(&node) =
                wanted.filter(|_| placement.replicas.iter().all(|replica| replica.is_whole))
            {
                room.entry(node).and_modify(|room| *room -= 1);
                placement.replicas.push(Replica { node, since: self.epoch, is_whole: false });
            }
        }
    }

    /// Notes what has been filled or loaded, and drops the copies that are gone or left behind.
    fn take_stock(&mut self, partition: Partition) {
        let Evidence { present, reports, .. } = self.evidence;
        // Nothing has been written since the last save, so an absent node has no more than its file.
        let has_file =
            |(disk, _): &(DiskId, _)| self.staying.iter().any(|node| present[node].disk == *disk);
        let is_on_disk = self.ledger.final_save().is_some_and(|save| {
            save.files
                .iter()
                .filter(|file| has_file(file))
                .any(|(_, saved)| saved.contains(partition))
        });
        let Placement { replicas, condition } = &mut self.placements[partition.index()];
        if reports.iter().any(|report| report.done.contains(partition)) {
            replicas.iter_mut().for_each(|replica| replica.is_whole = true);
            *condition = Condition::Serving;
        }
        let loader = replicas
            .first()
            .map(|replica| replica.node)
            .filter(|_| *condition == Condition::Loading);
        replicas.retain(|Replica { node, .. }| {
            present
                .get(node)
                .is_none_or(|now| now.incarnation == self.ledger.view.seats[node].incarnation)
        });
        let is_at_hand = |replica: &Replica| self.members.contains(&replica.node);
        if let Some(loader) = loader {
            replicas.retain(|replica| self.staying.contains(&replica.node));
            if replicas.first().is_none_or(|first| first.node != loader) {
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

    /// Finds a source for a partition that nobody has in memory.
    fn start_over(&mut self, partition: Partition, homes: &[NodeId]) {
        let disk_of = |node| self.evidence.present.get(&node).map(|witness| witness.disk);
        // A node that is back with another disk has lost its file.
        let mut holders: Vec<_> = (self.ledger.files_of(partition))
            .filter(|&(disk, _)| disk_of(node_of(disk)).is_none_or(|now| now == disk))
            .map(|(disk, _)| node_of(disk))
            .collect();
        holders.sort_by_key(|node| {
            (!self.staying.contains(node), !homes.contains(node), homes.first() != Some(node))
        });
        let (nodes, condition): (Vec<_>, _) = match holders.first() {
            Some(absent) if !self.staying.contains(absent) => {
                (Vec::new(), Condition::Down(*absent))
            }
            Some(loader) => {
                self.reloaded += 1;
                // Only those that held it when it was saved are known to have room.
                let backups = homes.iter().filter(|&home| home != loader && holders.contains(home));
                (
                    [loader]
                        .into_iter()
                        .chain(backups)
                        .copied()
                        .take(self.evidence.copies)
                        .collect(),
                    Condition::Loading,
                )
            }
            None if homes.is_empty() => (Vec::new(), Condition::Down(self.members[0])),
            None => {
                self.emptied += u64::from(self.ledger.view.epoch > Epoch(0));
                (homes.to_vec(), Condition::Serving)
            }
        };
        let replica = |node| Replica { node, since: self.epoch, is_whole: true };
        self.placements[partition.index()] =
            Placement { replicas: nodes.into_iter().map(replica).collect(), condition };
    }

    /// How many more copies each staying node has room for, if they are of the average size.
    fn room(&self) -> BTreeMap<NodeId, u64> {
        let held_by = |placements: &[Placement], node| {
            placements.iter().filter(|placement| placement.rank_of(node).is_some()).count() as u64
        };
        let is_at_hand = |replica: &&Replica| self.members.contains(&replica.node);
        let used: u64 =
            self.members.iter().map(|node| self.evidence.present[node].used_bytes).sum();
        let whole = (self.placements.iter().flat_map(Placement::in_use))
            .filter(|replica| replica.is_whole && is_at_hand(replica))
            .count();
        let held = (self.ledger.view.placements.iter().flat_map(Placement::in_use))
            .filter(is_at_hand)
            .count();
        let average = (used / whole.max(held).max(1) as u64).max(1);
        let room = |&node: &NodeId| {
            let fits = self.evidence.present[&node].arena_bytes / 100 * MAX_FILL_PERCENT / average;
            (node, fits.saturating_sub(held_by(&self.placements, node)))
        };
        self.staying.iter().map(room).collect()
    }

    /// Lets each leaver go whose hand-over is finished or hopeless. Gives false if one must be saved first.
    fn let_go(&mut self, is_at_rest: bool) -> bool {
        let is_stuck = self.evidence.reports.iter().any(|report| report.is_out_of_room);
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
            let is_heir =
                |replica: &Replica| replica.is_whole && self.staying.contains(&replica.node);
            if held().all(|placement| placement.replicas.iter().any(is_heir)) || is_at_rest {
                self.members.retain(|&node| node != leaver);
                self.placements
                    .iter_mut()
                    .filter(|placement| !placement.is_down())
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

/// Drops the copies that are no longer wanted, and makes the best of the rest the primary.
fn shed(placement: &mut Placement, homes: &[NodeId], staying: &[NodeId], copies: usize) {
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
            || (!replica.is_whole && homes.contains(&replica.node))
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
