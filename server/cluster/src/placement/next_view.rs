//! The planner's steps, in their order.

use loco_core::NodeId;
use locokv_store::Partition;

use super::input::{PlanInput, PresentNode};
use super::loads::{find_source, place_loads};
use super::planner::{Planner, drop_surplus};
use super::restart::Restart;
use super::room::{Room, Sizes};
use crate::state::{ClusterState, Halt, PartitionSet, View, majority_of};
use crate::status::Intent;

/// The view that should follow, if any should.
pub(crate) fn next_view(
    cluster_state: &ClusterState,
    input: &PlanInput,
    sizes: &Sizes,
) -> Option<View> {
    let (old, majority) = (&cluster_state.view, majority_of(input.nodes));
    let nodes_where = |wanted: &dyn Fn(NodeId, &PresentNode) -> bool| {
        let chosen =
            input.present.iter().filter(|&(&node, present_node)| wanted(node, present_node));
        chosen.map(|(&node, _)| node).collect::<Vec<_>>()
    };
    let staying = nodes_where(&|_, present_node| present_node.intent == Intent::Stay);
    let members = nodes_where(&|node, present_node| {
        present_node.intent == Intent::Stay
            || old.admitted(node, present_node.incarnation).is_some()
            || old.awaits(node, present_node.incarnation)
    });
    // A node that was removed, and has the only copy of something, must be saved before it goes.
    let has_newcomer =
        members.iter().any(|&node| old.awaits(node, input.present[&node].incarnation));
    let is_quiesced = cluster_state.is_quiesced() && !has_newcomer;
    let is_final = staying.len() < majority;
    let is_over = is_final && is_quiesced && old.halt.is_some_and(|halt| halt.is_final);
    if members.len() < majority || is_over {
        return None;
    }
    // A cluster that has started over from an old state must not use the stamps in its logs again.
    let logged = input.present.values().map(|present_node| present_node.wal.last_epoch);
    let (epoch, mut unchanged) = (logged.fold(old.epoch, Ord::max).next(), old.unchanged);
    let saved = cluster_state.final_save().into_iter().flat_map(|save| &save.files);
    unchanged.extend(saved.flat_map(|(_, partitions)| partitions.iter()));
    let restart = Restart::find(cluster_state, input);
    if restart.as_ref().is_some_and(|restart| restart.must_wait(old, input, &unchanged)) {
        return None;
    }
    let mut planner = Planner {
        cluster_state,
        input,
        epoch,
        members,
        staying,
        placements: old.placements.to_vec(),
        reloaded: old.reloaded,
        emptied: old.emptied,
        rolled_back: old.rolled_back,
        unchanged,
        sync: old.sync,
        logged_since: if old.sync.is_on() { old.logged_since } else { epoch },
        sources: old.sources.clone(),
        restart,
    };
    place(&mut planner, sizes, is_final);
    let must_halt = is_final || !planner.release_leavers(is_quiesced);
    if !must_halt {
        let serving = Partition::all().filter(|each| planner.placements[each.index()].is_serving());
        planner.unchanged.remove_all(&serving.collect());
    }
    planner.sync =
        planner.members.iter().map(|node| input.present[node].sync).min().unwrap_or(old.sync);
    Partition::all().for_each(|partition| planner.update_sources(partition));
    let view = View {
        epoch,
        nodes: planner.node_records(),
        halt: must_halt.then(|| Halt {
            since: old.halt.filter(|_| !has_newcomer).map_or(epoch, |halt| halt.since),
            is_final,
        }),
        reloaded: planner.reloaded,
        emptied: planner.emptied,
        rolled_back: planner.rolled_back,
        last_loss_unix_seconds: old.last_loss_unix_seconds,
        unchanged: planner.unchanged,
        sync: planner.sync,
        logged_since: planner.logged_since,
        sources: planner.sources,
        placements: planner.placements.into(),
    };
    let is_urgent = input.is_broken || view.nodes != old.nodes || view.halt != old.halt;
    (is_urgent || (input.may_rebalance && view.placements != old.placements)).then_some(view)
}

fn place(planner: &mut Planner<'_>, sizes: &Sizes, is_final: bool) {
    let (PlanInput { present, copies, evicts, .. }, all_homes) = (planner.input, planner.homes());
    for partition in Partition::all() {
        planner.drop_lost_sources(partition);
        planner.apply_reports(partition);
    }
    if !planner.input.is_state_latest {
        planner.unchanged = PartitionSet::default();
    }
    let mut loads = Vec::new();
    for (partition, homes) in Partition::all().zip(&all_homes) {
        let placement = &mut planner.placements[partition.index()];
        if placement.replicas.is_empty() {
            loads.extend(find_source(planner, partition, homes));
        } else if placement.is_serving() && !is_final {
            drop_surplus(placement, &homes.now, &planner.staying, *copies);
        }
    }
    let arenas = planner.staying.iter().map(|node| (*node, present[node].arena_bytes));
    let mut room = Room::new(arenas, &planner.placements, sizes, *evicts);
    place_loads(planner, loads, &mut room);
    if !is_final {
        planner.add_copies(&all_homes, &mut room);
    }
}
