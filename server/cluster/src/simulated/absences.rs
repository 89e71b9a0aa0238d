//! Which redo records count, when the nodes that hold them have been out of the cluster.

use loco_core::NodeId;
use locokv_store::{Fault, Load};
use locokv_testing::history::Input;
use rand::Rng;
use rand::seq::IteratorRandom;

use super::checker::{KEYS, Verdict, assert_caught, blob, seeds};
use super::cluster::{Liveness, NODES, SimCluster};

/// Sets two keys with different primaries, and gives them and those.
fn set_two_apart(cluster: &mut SimCluster, len: u32) -> (Vec<usize>, [NodeId; 2]) {
    let primary = |key| cluster.holders(key)[0];
    let keys = [0, (1..KEYS.len()).find(|&key| primary(key) != primary(0)).unwrap()];
    let primaries = keys.map(primary);
    cluster.start_client(primaries[0], vec![Input::Set(keys.into(), blob(1, len))]);
    while cluster.step() {}
    (keys.into(), primaries)
}

fn assert_holds_and_is_needed(
    count: u64,
    fault: Fault,
    simulate: fn(u64, Option<Fault>) -> Verdict,
) {
    for seed in seeds(count) {
        assert_eq!(simulate(seed, None), Verdict::Linearizable, "LOCO_SEED={seed}");
    }
    assert_caught(|seed| simulate(seed, Some(fault)));
}

/// With one copy, the nodes of a joint commit are away in turn, and recoveries are cut short.
fn simulate_turns(seed: u64, fault: Option<Fault>) -> Verdict {
    let mut cluster = SimCluster::start(seed, 1, fault);
    let (keys, [first, second]) = set_two_apart(&mut cluster, 40);
    cluster.start_client(first, vec![Input::Set(keys, blob(2, 40))]);
    let others = |but: NodeId| NODES.into_iter().filter(move |&node| node != but);
    // Mostly, the third node never gets the record.
    let third = others(first).find(|&node| node != second).unwrap();
    cluster.simulation.set_cut(first, third, cluster.random.random_bool(0.8));
    let steps = cluster.random.random_range(10..120);
    cluster.run_for(steps);
    let mut away = first;
    for _ in 0..cluster.random.random_range(2..5) {
        others(away).for_each(|node| cluster.simulation.set_cut(away, node, true));
        cluster.run_for(100);
        cluster.process(away).liveness = Liveness::Silent;
        cluster.plan(false);
        cluster.close(false);
        let steps = cluster.random.random_range(0..40);
        let is_cut_short = cluster.random.random_bool(0.7);
        cluster.recover(is_cut_short.then_some(steps));
        cluster.revive(away);
        away = others(away).choose(&mut cluster.random).unwrap();
    }
    cluster.plan(false);
    cluster.close(true);
    cluster.recover(None);
    cluster.check_history()
}

#[test]
fn with_one_copy_a_joint_commit_stays_whole_when_its_nodes_are_away_in_turn() {
    assert_holds_and_is_needed(300, Fault::HastyReplay, simulate_turns);
}

#[derive(Clone, Copy, PartialEq)]
enum Write {
    /// One command, whose values both move.
    Joint,
    /// One command that overwrites in place, so that its record is too long for a ring.
    Staged,
    /// Two commands of a pipeline, whose values both move.
    Batch,
}

/// With one copy on five nodes, both nodes of a commit are away at once, and come back singly.
fn simulate_both_away(seed: u64, fault: Option<Fault>, write: Write) -> Verdict {
    let mut cluster = SimCluster::of(&[1, 2, 3, 4, 5].map(NodeId), seed, 1, fault);
    let (keys, mut primaries) =
        set_two_apart(&mut cluster, if write == Write::Staged { 600 } else { 40 });
    cluster.start_task(primaries[0], async move |worker, log| {
        let value = blob(2, 600);
        if write != Write::Batch {
            return log.record(worker, Input::Set(keys, value)).await;
        }
        keys.iter().for_each(|&key| _ = log.begin(Input::Set(vec![key], value)));
        let keys: Vec<_> = keys.iter().map(|&key| worker.key(KEYS[key])).collect();
        let keys: Vec<_> = keys.iter().map(|key| (key, Load::Presence)).collect();
        let _in_doubt =
            worker.write_each(&keys, &mut 0, |_, entry| entry.set(value.to_bytes())).await;
    });
    // The record goes out late in the commit, and only what follows it is of interest.
    while cluster.process(primaries[0]).node_state.stats().redo_records < 2 {
        assert!(cluster.step());
    }
    let steps = cluster.random.random_range(0..150);
    cluster.run_for(steps);
    primaries.iter().for_each(|&node| cluster.isolate(node));
    cluster.next_epoch(false);
    primaries.rotate_left(seed as usize % 2);
    for node in primaries {
        cluster.revive(node);
        cluster.next_epoch(false);
    }
    cluster.check_history()
}

#[test]
fn with_one_copy_a_joint_commit_stays_whole_when_its_nodes_are_away_at_once() {
    assert_holds_and_is_needed(30, Fault::NarrowRecord, |seed, fault| {
        simulate_both_away(seed, fault, Write::Joint)
    });
}

#[test]
fn so_does_one_whose_record_is_staged() {
    assert_holds_and_is_needed(30, Fault::NarrowRecord, |seed, fault| {
        simulate_both_away(seed, fault, Write::Staged)
    });
}

#[test]
fn with_one_copy_a_batch_of_moves_loses_no_key_when_its_nodes_are_away_at_once() {
    assert_holds_and_is_needed(30, Fault::NarrowRecord, |seed, fault| {
        simulate_both_away(seed, fault, Write::Batch)
    });
}

/// Only its writer has the record of a commit, and the others go on without it. The writer then forms
/// a majority with a new process, while the one node that remembers is away.
fn simulate_newcomer(seed: u64, fault: Option<Fault>) -> Verdict {
    let mut cluster = SimCluster::start(seed, 2, fault);
    let (keys, [writer, survivor]) = set_two_apart(&mut cluster, 40);
    let newcomer = NODES.into_iter().find(|node| ![writer, survivor].contains(node)).unwrap();
    cluster.start_client(writer, vec![Input::Set(keys.clone(), blob(2, 40))]);
    while cluster.process(writer).node_state.stats().redo_records < 2 {
        assert!(cluster.step());
    }
    cluster.isolate(writer);
    cluster.next_epoch(false);
    cluster.await_maintenance();
    cluster.next_epoch(true);
    cluster.start_client(survivor, vec![Input::Set(vec![keys[0]], blob(3, 40)), Input::Get(keys)]);
    cluster.await_clients();

    cluster.crash(newcomer);
    cluster.isolate(survivor);
    [writer, newcomer].into_iter().for_each(|node| cluster.revive(node));
    cluster.next_epoch(false);
    cluster.revive(survivor);
    cluster.next_epoch(false);
    cluster.check_history()
}

#[test]
fn a_record_that_the_others_went_on_without_does_not_count_once_they_have_restarted() {
    assert_holds_and_is_needed(30, Fault::ForgetfulNewcomer, simulate_newcomer);
}
