//! Compaction under readers, writers and failures.

use loco_core::NodeId;
use locokv_store::{Attributes, Fault, Load};
use locokv_testing::history::Input;
use rand::Rng;

use super::checker::{KEYS, Verdict, assert_caught, assert_fails, blob, seeds};
use super::cluster::{NODES, SimCluster};

/// Leaves a small hole in front of the keys, on every node. One key alone then slides over itself.
fn behind_a_hole(seed: u64, copies: usize, fault: Option<Fault>) -> SimCluster {
    let mut cluster = SimCluster::start(seed, copies, fault);
    let fillers = |cluster: &mut SimCluster, is_set: bool| {
        cluster.start_task(NODES[0], async move |worker, _| {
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
        while cluster.step() {}
    };
    fillers(&mut cluster, true);
    let keys = (0..if seed.is_multiple_of(2) { 1 } else { 3 }).collect();
    cluster.start_client(NODES[0], vec![Input::Set(keys, blob(1, 400))]);
    while cluster.step() {}
    fillers(&mut cluster, false);
    cluster
}

fn moved_bytes(cluster: &SimCluster) -> u64 {
    cluster.processes.values().map(|process| process.node_state.stats().compacted_bytes).sum()
}

/// Compacts on all nodes, beside readers and a writer. `failure` comes at some step of that.
fn simulate(
    seed: u64,
    copies: usize,
    fault: Option<Fault>,
    failure: fn(&mut SimCluster, NodeId),
) -> Verdict {
    let mut cluster = behind_a_hole(seed, copies, fault);
    NODES.into_iter().for_each(|node| cluster.start_compaction(node));
    while moved_bytes(&cluster) == 0 {
        assert!(cluster.step(), "something is moved");
    }
    NODES.into_iter().for_each(|node| cluster.start_client(node, vec![Input::Get(vec![0]); 4]));
    cluster
        .start_client(NODES[1], vec![Input::Get(vec![0, 1, 2]), Input::Set(vec![0], blob(2, 400))]);
    let (steps, victim) = (cluster.random.random_range(0..300), cluster.random.random_range(0..3));
    cluster.run_for(steps);
    failure(&mut cluster, NODES[victim]);
    cluster.check_history()
}

fn nothing(_: &mut SimCluster, _: NodeId) {}

fn crash(cluster: &mut SimCluster, victim: NodeId) {
    cluster.crash(victim);
    cluster.next_epoch(false);
}

/// The epoch ends abruptly with all nodes alive, so that no copy is dropped.
fn end_epoch_abruptly(cluster: &mut SimCluster, _: NodeId) {
    assert!(cluster.plan(true));
    cluster.close(false);
    let steps = cluster.random.random_range(0..1000);
    assert!(cluster.recover(Some(steps)) || (cluster.plan(true) && cluster.recover(None)));
}

fn away_and_back(cluster: &mut SimCluster, victim: NodeId) {
    cluster.isolate(victim);
    cluster.next_epoch(false);
    cluster.revive(victim);
    cluster.next_epoch(false);
}

fn check(count: u64, copies: usize, fault: Option<Fault>, failure: fn(&mut SimCluster, NodeId)) {
    for seed in seeds(count) {
        assert_eq!(
            simulate(seed, copies, fault, failure),
            Verdict::Linearizable,
            "LOCO_SEED={seed}"
        );
    }
}

#[test]
fn a_key_is_found_while_it_slides() {
    (1..=2).for_each(|copies| check(40, copies, None, nothing));
    assert_caught(|seed| simulate(seed, 2, Some(Fault::ForeignIsMiss), nothing));
}

#[test]
fn compaction_survives_the_loss_of_any_node() {
    check(80, 2, None, crash);
    (1..=2).for_each(|copies| check(40, copies, None, away_and_back));
}

#[test]
fn a_backup_that_has_just_moved_is_found_in_the_next_epoch() {
    check(80, 2, None, end_epoch_abruptly);
    check(40, 2, Some(Fault::OneHash), end_epoch_abruptly);
    assert_fails(|seed| simulate(seed, 2, Some(Fault::SilentRelocation), end_epoch_abruptly));
}

/// A key leaves its slot, and compaction puts it back there while the record is still in the log.
fn simulate_return(seed: u64, fault: Option<Fault>) -> Verdict {
    let mut cluster = SimCluster::start(seed, 2, fault);
    cluster.start_client(NODES[0], vec![Input::Set(vec![0], blob(1, 1000))]);
    while cluster.step() {}
    // Gaining an expiry moves a key, and at this length into a slot of the same size.
    cluster.start_task(NODES[0], async |worker, _| {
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
    while cluster.step() {}
    NODES.into_iter().for_each(|node| cluster.start_compaction(node));
    while cluster.step() {}
    end_epoch_abruptly(&mut cluster, NODES[0]);
    cluster.check_history()
}

#[test]
fn an_old_record_does_not_remove_a_key_that_has_come_back_to_its_place() {
    seeds(10).for_each(|seed| {
        assert_eq!(simulate_return(seed, None), Verdict::Linearizable, "LOCO_SEED={seed}")
    });
    assert_caught(|seed| simulate_return(seed, Some(Fault::LooseVersions)));
}
