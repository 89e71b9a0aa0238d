//! Placing the partitions that no node has in memory.
//!
//! Whichever node has the file reads it, into whichever nodes have room. A partition that fits
//! nowhere stays in its file, and each later plan tries again.

use std::cmp::Reverse;

use loco_core::NodeId;
use locokv_store::{Condition, Epoch, Partition, Placement, Replica, Stamp};

use super::balance::Homes;
use super::planner::Planner;
use super::room::{Limit, Room};

/// A partition that is to be read from a disk.
pub(super) struct Load<'a> {
    partition: Partition,
    homes: &'a Homes,
    /// The staying nodes that have a file of it, the best first.
    holders: Vec<NodeId>,
    /// How recent the state in those files is.
    age: (Stamp, u64),
}

impl Load<'_> {
    fn limit_on(&self, node: NodeId) -> Limit {
        if self.holders.contains(&node) { Limit::Load } else { self.homes.limit_on(node) }
    }
}

/// Finds a source for a partition that nobody has in memory.
pub(super) fn find_source<'a>(
    planner: &mut Planner<'_>,
    partition: Partition,
    homes: &'a Homes,
) -> Option<Load<'a>> {
    planner.choose_state(partition);
    let (mut holders, absent): (Vec<_>, Vec<_>) =
        planner.holders(partition).partition(|node| planner.staying.contains(node));
    let (nodes, condition) = match absent.first() {
        _ if !holders.is_empty() => {
            // From here on, the file is all that there is.
            planner.rolled_back += u64::from(!planner.unchanged.contains(partition));
            planner.unchanged.insert(partition);
            holders.sort_by_key(|node| homes.rank_of(*node));
            let source = planner.sources.of(partition).iter().find(|source| !source.is_behind);
            let age = planner.age_of(source.expect("it has a holder"));
            return Some(Load { partition, homes, holders, age });
        }
        Some(&absent) => (&[][..], Condition::Down(absent)),
        None if homes.now.is_empty() => (&[][..], Condition::Down(planner.members[0])),
        None => {
            planner.emptied += u64::from(planner.cluster_state.view.epoch > Epoch(0));
            (&homes.now[..], Condition::Serving)
        }
    };
    planner.placements[partition.index()] = whole_on(planner.epoch, nodes, condition);
    None
}

/// Gives every load a primary before any gets a backup.
pub(super) fn place_loads(planner: &mut Planner<'_>, mut loads: Vec<Load<'_>>, room: &mut Room) {
    // What the latest save holds did fit, and must not lose its room to what was waiting then.
    loads.sort_by_key(|load| Reverse(load.age));
    let by_save = || loads.chunk_by(|one, other| one.age == other.age);
    // Homes spare a move later. But the holders had room when they saved, however tight it was.
    let attempts = [false, true].map(|prefers_holders| {
        let mut room = room.clone();
        let chosen = by_save().map(|loads| choose_primaries(loads, &mut room, prefers_holders));
        (chosen.collect::<Vec<_>>(), room)
    });
    let unplaced = |nodes: &Vec<Option<_>>| nodes.iter().filter(|node| node.is_none()).count();
    let best = attempts
        .into_iter()
        .min_by_key(|(chosen, _)| chosen.iter().map(unplaced).collect::<Vec<_>>());
    let primaries;
    (primaries, *room) = best.expect("there are two");
    // A cache loads what fits.
    let or_home = |(primary, load): (Option<_>, &Load<'_>)| {
        primary.or(planner.input.evicts.then_some(load.homes.now[0])).into_iter().collect()
    };
    let mut all_nodes: Vec<Vec<NodeId>> =
        primaries.into_iter().flatten().zip(&loads).map(or_home).collect();
    for limit in Limit::ORDER {
        for (load, nodes) in loads.iter().zip(&mut all_nodes) {
            for &home in load.homes.now.iter().filter(|&&home| load.limit_on(home) == limit) {
                let is_wanted =
                    (1..planner.input.copies).contains(&nodes.len()) && !nodes.contains(&home);
                nodes.extend((is_wanted && room.take(home, load.partition, limit)).then_some(home));
            }
        }
    }
    for (Load { partition, holders, .. }, nodes) in loads.iter().zip(all_nodes) {
        let loader = nodes.iter().find(|node| holders.contains(node)).unwrap_or(&holders[0]);
        let condition =
            if nodes.is_empty() { Condition::NoRoom } else { Condition::Loading(*loader) };
        let is_new = !nodes.is_empty() && !planner.placements[partition.index()].is_loading();
        planner.reloaded += u64::from(is_new);
        planner.placements[partition.index()] = whole_on(planner.epoch, &nodes, condition);
    }
}

fn whole_on(epoch: Epoch, nodes: &[NodeId], condition: Condition) -> Placement {
    let replica = |&node| Replica { node, since: epoch, is_whole: true };
    Placement { replicas: nodes.iter().map(replica).collect(), condition }
}

/// For each load, a node with room. Each kind of node is tried for all loads before the next kind,
/// so that none loses its best place to one that has others.
fn choose_primaries(
    loads: &[Load<'_>],
    room: &mut Room,
    prefers_holders: bool,
) -> Vec<Option<NodeId>> {
    let mut primaries = vec![None; loads.len()];
    for is_first_choice in [true, false] {
        for (load, primary) in
            loads.iter().zip(&mut primaries).filter(|(_, primary)| primary.is_none())
        {
            let is_wanted =
                |node: &&NodeId| prefers_holders || !is_first_choice || load.holders.contains(node);
            let nodes =
                if prefers_holders && is_first_choice { &load.holders } else { &load.homes.now };
            let mut wanted = nodes.iter().filter(is_wanted).copied();
            *primary = wanted.find(|&node| room.take(node, load.partition, Limit::Load));
        }
    }
    for (load, primary) in loads.iter().zip(&mut primaries) {
        *primary = primary.or_else(|| room.take_anywhere(load.partition, Limit::Load, |_| true));
    }
    primaries
}
