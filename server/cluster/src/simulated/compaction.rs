//! Compaction under readers, writers and failures.

use loco_core::NodeId;
use rand::Rng;

use super::series::{NODES, Series};
use super::{Finding, KEYS, assert_caught, blob, seeds};
use locokv_store::{Attributes, Fault, Load};
use locokv_testing::history::Input;

/// Leaves a small hole in front of the keys, on every node. One key alone then slides over itself.
fn behind_a_hole(seed: u64, copies: usize, fault: Option<Fault>) -> Series {
    let mut series = Series::start(seed, copies, fault);
    let fillers = |series: &mut Series, is_set: bool| {
        series.start_task(NODES[0], async move |worker, _| {
            for name in 0..6 {
                let name = [name];
                let key = worker.key(&name);
                let change = worker.write(&key, Load::Presence, |entry| match is_set {
                    true => entry.set(&b""[..]),
                    false => entry.delete(),
                });
                change.await.unwrap();
            }
        });
        while series.step() {}
    };
    fillers(&mut series, true);
    let keys = (0..if seed.is_multiple_of(2) { 1 } else { 3 }).collect();
    series.start_client(NODES[0], vec![Input::Set(keys, blob(1, 400))]);
    while series.step() {}
    fillers(&mut series, false);
    series
}

fn moved_bytes(series: &Series) -> u64 {
    series.processes.values().map(|process| process.holdings.stats().compacted_bytes).sum()
}

/// Compacts on all nodes, beside readers and a writer. `mishap` comes at some step of that.
fn examine(
    seed: u64,
    copies: usize,
    fault: Option<Fault>,
    mishap: fn(&mut Series, NodeId),
) -> Finding {
    let mut series = behind_a_hole(seed, copies, fault);
    NODES.into_iter().for_each(|node| series.start_compaction(node));
    while moved_bytes(&series) == 0 {
        assert!(series.step(), "something is moved");
    }
    NODES.into_iter().for_each(|node| series.start_client(node, vec![Input::Get(vec![0]); 4]));
    series
        .start_client(NODES[1], vec![Input::Get(vec![0, 1, 2]), Input::Set(vec![0], blob(2, 400))]);
    let (steps, victim) = (series.random.random_range(0..300), series.random.random_range(0..3));
    series.run_for(steps);
    mishap(&mut series, NODES[victim]);
    series.conclude()
}

fn nothing(_: &mut Series, _: NodeId) {}

fn crash(series: &mut Series, victim: NodeId) {
    series.crash(victim);
    series.go_on(false);
}

/// The epoch ends abruptly with all nodes alive, so that no copy is dropped.
fn break_off(series: &mut Series, _: NodeId) {
    assert!(series.plan(true));
    series.close(false);
    let steps = series.random.random_range(0..1000);
    assert!(series.recover(Some(steps)) || (series.plan(true) && series.recover(None)));
}

fn away_and_back(series: &mut Series, victim: NodeId) {
    series.isolate(victim);
    series.go_on(false);
    series.revive(victim);
    series.go_on(false);
}

fn check(count: u64, copies: usize, fault: Option<Fault>, mishap: fn(&mut Series, NodeId)) {
    for seed in seeds(count) {
        assert_eq!(examine(seed, copies, fault, mishap), Finding::Linearizable, "LOCO_SEED={seed}");
    }
}

#[test]
fn a_key_is_found_while_it_slides() {
    (1..=2).for_each(|copies| check(40, copies, None, nothing));
    assert_caught(|seed| examine(seed, 2, Some(Fault::ForeignIsMiss), nothing));
}

#[test]
fn compaction_survives_the_loss_of_any_node() {
    check(80, 2, None, crash);
    (1..=2).for_each(|copies| check(40, copies, None, away_and_back));
}

#[test]
fn a_backup_that_has_just_moved_is_found_in_the_next_epoch() {
    check(80, 2, None, break_off);
    check(40, 2, Some(Fault::OneHash), break_off);
    let is_sound = |seed| {
        let examine = || examine(seed, 2, Some(Fault::SilentRelocation), break_off);
        std::panic::catch_unwind(examine).ok() == Some(Finding::Linearizable)
    };
    assert_caught(
        |seed| if is_sound(seed) { Finding::Linearizable } else { Finding::NotLinearizable },
    );
}

/// A key leaves its slot, and compaction puts it back there while the record is still in the log.
fn examine_return(seed: u64, fault: Option<Fault>) -> Finding {
    let mut series = Series::start(seed, 2, fault);
    series.start_client(NODES[0], vec![Input::Set(vec![0], blob(1, 1000))]);
    while series.step() {}
    // Gaining an expiry moves a key, and at this length into a slot of the same size.
    series.start_task(NODES[0], async |worker, _| {
        let key = worker.key(KEYS[0]);
        let expire = worker.write(&key, Load::Value, |entry| {
            let value = entry.take_value();
            entry.set_with(
                value,
                Attributes { expires_at: Some(u64::MAX), ..Attributes::default() },
            );
        });
        expire.await.unwrap();
    });
    while series.step() {}
    NODES.into_iter().for_each(|node| series.start_compaction(node));
    while series.step() {}
    break_off(&mut series, NODES[0]);
    series.conclude()
}

#[test]
fn an_old_record_does_not_remove_a_key_that_has_come_back_to_its_place() {
    seeds(10).for_each(|seed| {
        assert_eq!(examine_return(seed, None), Finding::Linearizable, "LOCO_SEED={seed}")
    });
    assert_caught(|seed| examine_return(seed, Some(Fault::LooseVersions)));
}
