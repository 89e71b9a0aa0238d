//! Which redo records count, when the nodes that hold them have been out of the cluster.

use loco_core::NodeId;
use rand::Rng;
use rand::seq::IteratorRandom;

use super::series::{Health, NODES, Series};
use super::{Finding, KEYS, assert_caught, blob, seeds};
use locokv_store::{Fault, Load};
use locokv_testing::history::Input;

/// Sets two keys with different primaries, and gives them and those.
fn set_two_apart(series: &mut Series, len: u32) -> (Vec<usize>, [NodeId; 2]) {
    let primary = |key| series.holders(key)[0];
    let keys = [0, (1..KEYS.len()).find(|&key| primary(key) != primary(0)).unwrap()];
    let primaries = keys.map(primary);
    series.start_client(primaries[0], vec![Input::Set(keys.into(), blob(1, len))]);
    while series.step() {}
    (keys.into(), primaries)
}

fn assert_holds_and_is_needed(
    count: u64,
    fault: Fault,
    examine: fn(u64, Option<Fault>) -> Finding,
) {
    for seed in seeds(count) {
        assert_eq!(examine(seed, None), Finding::Linearizable, "LOCO_SEED={seed}");
    }
    assert_caught(|seed| examine(seed, Some(fault)));
}

/// With one copy, the nodes of a joint commit are away in turn, and recoveries are cut short.
fn examine_turns(seed: u64, fault: Option<Fault>) -> Finding {
    let mut series = Series::start(seed, 1, fault);
    let (keys, [first, second]) = set_two_apart(&mut series, 40);
    series.start_client(first, vec![Input::Set(keys, blob(2, 40))]);
    let others = |but: NodeId| NODES.into_iter().filter(move |&node| node != but);
    // Mostly, the third node never gets the record.
    let third = others(first).find(|&node| node != second).unwrap();
    series.simulation.set_cut(first, third, series.random.random_bool(0.8));
    let steps = series.random.random_range(10..120);
    series.run_for(steps);
    let mut away = first;
    for _ in 0..series.random.random_range(2..5) {
        others(away).for_each(|node| series.simulation.set_cut(away, node, true));
        series.run_for(100);
        series.process(away).health = Health::Silent;
        series.plan(false);
        series.close(false);
        let steps = series.random.random_range(0..40);
        let is_cut_short = series.random.random_bool(0.7);
        series.recover(is_cut_short.then_some(steps));
        series.revive(away);
        away = others(away).choose(&mut series.random).unwrap();
    }
    series.plan(false);
    series.close(true);
    series.recover(None);
    series.conclude()
}

#[test]
fn with_one_copy_a_joint_commit_stays_whole_when_its_nodes_are_away_in_turn() {
    assert_holds_and_is_needed(300, Fault::HastyReplay, examine_turns);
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
fn examine_both_away(seed: u64, fault: Option<Fault>, write: Write) -> Finding {
    let mut series = Series::of(&[1, 2, 3, 4, 5].map(NodeId), seed, 1, fault);
    let (keys, mut primaries) =
        set_two_apart(&mut series, if write == Write::Staged { 600 } else { 40 });
    series.start_task(primaries[0], async move |worker, log| {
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
    while series.process(primaries[0]).holdings.stats().redo_records < 2 {
        assert!(series.step());
    }
    let steps = series.random.random_range(0..150);
    series.run_for(steps);
    primaries.iter().for_each(|&node| series.isolate(node));
    series.go_on(false);
    primaries.rotate_left(seed as usize % 2);
    for node in primaries {
        series.revive(node);
        series.go_on(false);
    }
    series.conclude()
}

#[test]
fn with_one_copy_a_joint_commit_stays_whole_when_its_nodes_are_away_at_once() {
    assert_holds_and_is_needed(30, Fault::NarrowRecord, |seed, fault| {
        examine_both_away(seed, fault, Write::Joint)
    });
}

#[test]
fn so_does_one_whose_record_is_staged() {
    assert_holds_and_is_needed(30, Fault::NarrowRecord, |seed, fault| {
        examine_both_away(seed, fault, Write::Staged)
    });
}

#[test]
fn with_one_copy_a_batch_of_moves_loses_no_key_when_its_nodes_are_away_at_once() {
    assert_holds_and_is_needed(30, Fault::NarrowRecord, |seed, fault| {
        examine_both_away(seed, fault, Write::Batch)
    });
}

/// Only its writer has the record of a commit, and the others go on without it. The writer then forms
/// a majority with a new process, while the one node that remembers is away.
fn examine_newcomer(seed: u64, fault: Option<Fault>) -> Finding {
    let mut series = Series::start(seed, 2, fault);
    let (keys, [writer, witness]) = set_two_apart(&mut series, 40);
    let newcomer = NODES.into_iter().find(|node| ![writer, witness].contains(node)).unwrap();
    series.start_client(writer, vec![Input::Set(keys.clone(), blob(2, 40))]);
    while series.process(writer).holdings.stats().redo_records < 2 {
        assert!(series.step());
    }
    series.isolate(writer);
    series.go_on(false);
    series.await_keepers();
    series.go_on(true);
    series.start_client(witness, vec![Input::Set(vec![keys[0]], blob(3, 40)), Input::Get(keys)]);
    series.await_clients();

    series.crash(newcomer);
    series.isolate(witness);
    [writer, newcomer].into_iter().for_each(|node| series.revive(node));
    series.go_on(false);
    series.revive(witness);
    series.go_on(false);
    series.conclude()
}

#[test]
fn a_record_that_the_others_went_on_without_does_not_count_once_they_have_restarted() {
    assert_holds_and_is_needed(30, Fault::ForgetfulNewcomer, examine_newcomer);
}
