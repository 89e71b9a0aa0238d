//! What an epoch change or a flush leaves to be done behind the service: reclaiming memory, and a joining node's index.

use std::time::Duration;

use locokv_store::{Database, Fault, Load, Store};
use locokv_testing::history::{Input, Mix};
use rand::Rng;

use super::checker::{KEYS, LONG, Verdict, assert_caught, assert_fails, blob, seeds};
use super::cluster::{MIXED, NODES, ONE_SIDED, Settings, SimCluster};

fn with_all_keys(seed: u64, settings: Settings) -> SimCluster {
    let mut cluster = SimCluster::with(&NODES, seed, settings);
    cluster.start_client(NODES[0], vec![Input::Set(vec![0, 1, 2], blob(1, 40))]);
    cluster.await_clients();
    cluster
}

fn start_churn(cluster: &mut SimCluster, first_id: u32) {
    for (node, ids) in NODES.into_iter().zip((first_id..).step_by(4)) {
        let inputs = (ids..ids + 4).map(|id| Mix::Churn.draw(&mut cluster.random, id, LONG));
        let inputs = inputs.filter(|input| *input != Input::FlushAll).collect();
        cluster.start_client(node, inputs);
    }
}

/// Goes through epochs until no copy moves and no key is a suspect. A joiner would get the entries of those in recovery.
fn settle(cluster: &mut SimCluster) {
    while {
        cluster.await_maintenance();
        cluster.plan(false)
    } {
        cluster.close(true);
        assert!(cluster.recover(None));
    }
    restart_epoch(cluster, true);
}

fn restart_epoch(cluster: &mut SimCluster, is_orderly: bool) {
    assert!(cluster.plan(true));
    cluster.close(is_orderly);
    assert!(cluster.recover(None));
}

/// Keys come and go during the passes after a flush of another database, and after an epoch change.
fn simulate_reclaiming(seed: u64, fault: Option<Fault>) -> Verdict {
    let compactor_delay = Duration::from_micros(10 << (seed % 10));
    let mut cluster = with_all_keys(seed, Settings { compactor_delay, ..Settings::new(2, fault) });
    for round in 0..2 {
        cluster.start_task(NODES[1], async |worker, _| {
            let other = Database::wrapping(1);
            let keys = KEYS.map(|name| worker.key_in(other, name));
            let written = worker.write_many(&keys, Load::Presence, |entries| {
                (0..keys.len()).for_each(|index| entries[index].set(&b"other"[..]))
            });
            if written.await.is_ok() && worker.flush_database(Some(other)).await.is_ok() {
                assert_eq!(worker.count_keys(other), Ok(0));
            }
        });
        start_churn(&mut cluster, 10 + 20 * round);
        cluster.await_clients();
        restart_epoch(&mut cluster, true);
    }
    start_churn(&mut cluster, 50);
    cluster.check_history()
}

#[test]
fn memory_is_reclaimed_while_keys_come_and_go() {
    for seed in seeds(100) {
        assert_eq!(simulate_reclaiming(seed, None), Verdict::Linearizable, "LOCO_SEED={seed}");
    }
    assert_fails(|seed| simulate_reclaiming(seed, Some(Fault::SweepsRemovedSlots)));
}

/// A node comes back, as a new process or with an old index, while all nodes have clients. Sometimes the epoch ends
/// before it has its index.
fn simulate_joining(seed: u64, fault: Option<Fault>) -> Verdict {
    let forwarding = [ONE_SIDED, MIXED][seed as usize / 2 % 2];
    let mut cluster = with_all_keys(seed, Settings { forwarding, ..Settings::new(2, fault) });
    settle(&mut cluster);
    let joiner = NODES[cluster.random.random_range(0..NODES.len())];
    if seed.is_multiple_of(2) {
        cluster.crash(joiner)
    } else {
        cluster.isolate(joiner)
    }
    cluster.next_epoch(true);
    cluster.start_client(cluster.members()[0], vec![Input::Set(vec![0, 1, 2], blob(2, 600))]);
    cluster.await_clients();
    settle(&mut cluster);
    cluster.revive(joiner);
    cluster.next_epoch(true);
    let lacking = cluster.process(joiner).store.as_ref().map(Store::lacking_partitions);
    assert_eq!(lacking, Some(KEYS.len()));
    cluster.start_client(joiner, vec![Input::Get(vec![seed as usize % KEYS.len()])]);
    start_churn(&mut cluster, 10);
    if cluster.random.random() {
        let steps = cluster.random.random_range(0..400);
        cluster.run_for(steps);
        restart_epoch(&mut cluster, false);
        start_churn(&mut cluster, 30);
    }
    cluster.check_history()
}

#[test]
fn a_joining_node_gets_its_index_while_the_others_serve() {
    for seed in seeds(100) {
        assert_eq!(simulate_joining(seed, None), Verdict::Linearizable, "LOCO_SEED={seed}");
    }
}

#[test]
fn an_index_that_is_sent_without_its_locks_is_caught() {
    assert_fails(|seed| simulate_joining(seed, Some(Fault::SendsIndexUnlocked)));
}

#[test]
fn a_joining_node_that_serves_without_its_index_is_caught() {
    assert_caught(|seed| simulate_joining(seed, Some(Fault::ServesWithoutIndex)));
}
