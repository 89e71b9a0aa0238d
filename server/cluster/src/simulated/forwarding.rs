//! Forwarded writes, with primaries that are slow and rings that are full. `failover` has them too.

use std::time::Duration;

use futures_util::future::{join, join_all};
use loco_core::NodeId;
use locokv_store::{Answer, Error, Fault, Forwarded, Forwarding, Load, Worker};
use locokv_testing::history::{Input, Mix, Output};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::checker::{LONG, Verdict, assert_caught, blob, seeds};
use super::cluster::{FORWARDED, MIXED, NODES, Settings, SimCluster};
use super::commands;
use crate::status::Intent;

const OPERATIONS: u32 = 8;
/// The simulation's timeout is 100 ms, and an origin cancels after an eighth of that.
const SHORT_PAUSE: Duration = Duration::from_millis(30);

fn start(seed: u64, forwarding: [Forwarding; 3], fault: Option<Fault>) -> SimCluster {
    let (copies, maps_own_memory) = (1 + seed as usize % 2, seed / 6 % 2 == 1);
    let settings = Settings { forwarding, maps_own_memory, ..Settings::new(copies, fault) };
    let mut cluster = SimCluster::with(&NODES, seed, settings);
    // The links open.
    while cluster.step() {}
    cluster
}

fn start_clients(cluster: &mut SimCluster, mix: Mix, nodes: &[NodeId]) {
    for (&node, client) in nodes.iter().cycle().zip(0..5) {
        let ids = client * OPERATIONS..(client + 1) * OPERATIONS;
        let inputs = ids.map(|id| mix.draw(&mut cluster.random, id, LONG)).collect();
        cluster.start_client(node, inputs);
    }
}

fn count(cluster: &SimCluster, pick: fn(&locokv_store::Stats) -> u64) -> u64 {
    cluster.processes.values().map(|process| pick(&process.node_state.stats())).sum()
}

/// Also gives how many writes were forwarded, and how often a link was cancelled.
fn simulate(
    seed: u64,
    mix: Mix,
    forwarding: [Forwarding; 3],
    pause: Duration,
    fault: Option<Fault>,
) -> (Verdict, [u64; 2]) {
    let mut cluster = start(seed, forwarding, fault);
    start_clients(&mut cluster, mix, &NODES);
    let (steps, node) =
        (cluster.random.random_range(0..1500), *NODES.choose(&mut cluster.random).unwrap());
    cluster.run_for(steps);
    let until = cluster.simulation.now() + pause;
    cluster.simulation.set_paused(node, true);
    while cluster.simulation.now() < until && cluster.step() {}
    cluster.simulation.set_paused(node, false);
    let verdict = cluster.check_history();
    (
        verdict,
        [
            count(&cluster, |stats| stats.forwarded_writes),
            count(&cluster, |stats| stats.forwarding_stalls),
        ],
    )
}

fn check_seeds(number: u64, pause: Duration, fault: Option<Fault>) -> [u64; 2] {
    seeds(number).fold([0, 0], |[writes, stalls], seed| {
        let mix = Mix::ALL[seed as usize % Mix::ALL.len()];
        let forwarding = [FORWARDED, MIXED, [Forwarding::Contended; 3]][seed as usize % 3];
        let (verdict, counts) = simulate(seed, mix, forwarding, pause, fault);
        assert_eq!(verdict, Verdict::Linearizable, "LOCO_SEED={seed}, {mix:?}, {forwarding:?}");
        [writes + counts[0], stalls + counts[1]]
    })
}

#[test]
fn histories_with_forwarded_and_one_sided_writes_are_linearizable() {
    assert!(check_seeds(400, Duration::ZERO, None)[0] > 100);
}

#[test]
fn forwarded_writes_of_keys_with_one_hash_are_linearizable() {
    assert!(check_seeds(100, Duration::ZERO, Some(Fault::OneHash))[0] > 20);
}

#[test]
fn a_write_that_goes_around_a_slow_primary_runs_once() {
    assert!(check_seeds(200, SHORT_PAUSE, None)[1] > 0);
}

#[test]
fn a_primary_that_is_silent_past_the_timeout_makes_no_answer_wrong() {
    assert!(check_seeds(100, 5 * SHORT_PAUSE, None)[1] > 0);
}

#[test]
fn a_primary_that_runs_cancelled_requests_is_caught() {
    let fault = Some(Fault::RunsCancelled);
    assert_caught(|seed| simulate(seed, Mix::Counters, FORWARDED, SHORT_PAUSE, fault).0);
}

#[test]
fn combined_writes_that_do_not_see_each_other_are_caught() {
    let fault = Some(Fault::CombinesFromStored);
    assert_caught(|seed| simulate(seed, Mix::Counters, FORWARDED, Duration::ZERO, fault).0);
}

/// With one copy, so that all of a primary's overwrites take the short path.
#[test]
fn an_unlock_before_its_write_is_caught_in_mapped_memory() {
    let fault = Some(Fault::UnlockBeforeWriteAtOnce);
    assert_caught(|seed| {
        let settings = Settings { maps_own_memory: true, ..Settings::new(1, fault) };
        let mut cluster = SimCluster::with(&NODES, seed, settings);
        start_clients(&mut cluster, Mix::Counters, &NODES);
        cluster.check_history()
    });
}

#[test]
fn a_planned_change_of_members_leaves_no_forwarded_write_in_doubt() {
    for seed in seeds(100) {
        let mut cluster = start(seed, FORWARDED, None);
        start_clients(&mut cluster, Mix::Counters, &NODES);
        let steps = cluster.random.random_range(0..1500);
        cluster.run_for(steps);
        cluster.process(NODES[seed as usize % 3]).intent = Intent::HandOver;
        cluster.next_epoch(true);
        assert!(!cluster.log.errors.borrow().contains(&Error::InDoubt), "LOCO_SEED={seed}");
        assert!(cluster.log.is_linearizable(), "LOCO_SEED={seed}");
    }
}

/// Keys that are forwarded to one worker and have one backup. Also gives their primary and backup.
fn keys_of_one_queue<const N: usize>(cluster: &mut SimCluster) -> ([String; N], [NodeId; 2]) {
    let worker = cluster.process(NODES[0]).workers[0].clone();
    let place = |name: &str| {
        let key = worker.key(name.as_bytes());
        (key.nodes().to_vec(), worker.forwarding_target(&key, Load::Value).unwrap())
    };
    let names = (0..).map(|number| format!("key{number}"));
    let mut alike = names.filter(|name| place(name) == place("key0"));
    (std::array::from_fn(|_| alike.next().unwrap()), place("key0").0.try_into().unwrap())
}

async fn increment(worker: &Worker, name: &str) -> Option<Result<Output, Error>> {
    commands::forward(worker, &worker.key(name.as_bytes()), Load::Value, &Input::Incr(0)).await
}

/// Two writes queue behind a turn, and a pause of their primary outlasts the time of one.
#[test]
fn a_write_that_shares_its_turn_with_an_older_one_is_not_left_in_doubt() {
    let mut most_forwarded = 0;
    let (time_left, pause) = (Duration::from_millis(55), Duration::from_millis(45));
    for (seed, maps_own_memory) in seeds(100).flat_map(|seed| [(seed, true), (seed, false)]) {
        let settings =
            Settings { forwarding: FORWARDED, maps_own_memory, ..Settings::new(2, None) };
        let mut cluster = SimCluster::with(&NODES, seed, settings);
        while cluster.step() {}
        let (names, [primary, backup]) = keys_of_one_queue::<3>(&mut cluster);

        let increment_all = |cluster: &mut SimCluster| {
            let [first, old, young] = names.clone();
            cluster.start_task(primary, async move |worker, _| {
                let hurried = worker.with_time(time_left);
                let both = async {
                    worker.thread().sleep(Duration::from_nanos(1)).await;
                    join(increment(&hurried, &old), increment(worker, &young)).await
                };
                let (_, (_, answer)) = join(increment(worker, &first), both).await;
                assert_ne!(answer, Some(Err(Error::InDoubt)), "LOCO_SEED={seed}");
            });
        };
        increment_all(&mut cluster);
        while cluster.step() {}
        increment_all(&mut cluster);
        let steps = cluster.random.random_range(0..20);
        cluster.run_for(steps);
        let until = cluster.simulation.now() + pause;
        cluster.simulation.set_paused(primary, true);
        // It keeps the clock going.
        cluster.start_task(backup, async move |worker, _| worker.thread().sleep_until(until).await);
        while cluster.simulation.now() < until && cluster.step() {}
        cluster.simulation.set_paused(primary, false);
        cluster.await_clients();
        most_forwarded = most_forwarded.max(count(&cluster, |stats| stats.forwarded_writes));
    }
    assert_eq!(most_forwarded, 6, "all writes of both rounds are forwarded under some seed");
}

/// A paused node holds up inserts, once its index log is full. One of them shares its request with an update, and its commit with
/// a write that has more time.
#[test]
fn a_write_that_is_done_is_answered_though_another_of_its_request_is_stuck() {
    const INDEX_LOG_ENTRIES: usize = 16;
    for (seed, maps_own_memory) in seeds(50).flat_map(|seed| [(seed, true), (seed, false)]) {
        let settings =
            Settings { forwarding: FORWARDED, maps_own_memory, ..Settings::new(2, None) };
        let mut cluster = SimCluster::with(&NODES, seed, settings);
        while cluster.step() {}
        let ([updated, stuck, young, fillers @ ..], [primary, origin]) =
            keys_of_one_queue::<{ 3 + INDEX_LOG_ENTRIES }>(&mut cluster);
        let name = updated.clone();
        cluster.start_task(origin, async move |worker, _| drop(increment(worker, &name).await));
        while cluster.step() {}

        let paused = NODES.into_iter().find(|node| ![primary, origin].contains(node)).unwrap();
        cluster.simulation.set_paused(paused, true);
        cluster.start_task(origin, async move |worker, _| {
            for name in &fillers {
                assert!(matches!(increment(worker, name).await, Some(Ok(_))), "LOCO_SEED={seed}");
            }
            let keys = [&updated, &stuck].map(|name| worker.key(name.as_bytes()));
            let mut writes =
                Forwarded::new(worker.forwarding_target(&keys[0], Load::Value).unwrap());
            for key in &keys {
                writes.push(key, Load::Value, 0, |out| commands::encode(&Input::Incr(0), out));
            }
            let hurried = worker.with_time(Duration::from_millis(55));
            let (answers, _) = join(hurried.forward(writes), increment(worker, &young)).await;
            assert!(matches!(answers.get(0), Answer::Done(b"2")), "LOCO_SEED={seed}");
            assert!(!matches!(answers.get(1), Answer::Done(_)), "LOCO_SEED={seed}");
        });
        cluster.await_clients();
    }
}

/// Each request is several times as long as a ring.
#[test]
fn two_nodes_whose_rings_to_each_other_are_full_both_get_on() {
    let settings = Settings {
        forwarding: FORWARDED,
        timeout: Duration::from_secs(60),
        ..Settings::new(1, None)
    };
    let mut cluster = SimCluster::with(&NODES, locokv_testing::seed(), settings);
    while cluster.step() {}
    for (from, to) in [(NODES[0], NODES[2]), (NODES[2], NODES[0])] {
        cluster.start_task(from, async move |worker, _| {
            let names = (0..).map(|number| format!("key{number}"));
            let theirs = names.filter(|name| worker.key(name.as_bytes()).primary() == to);
            let forward = async |name: String| {
                let key = worker.key(name.as_bytes());
                let mut writes =
                    Forwarded::new(worker.forwarding_target(&key, Load::Presence).unwrap());
                writes.push(&key, Load::Presence, 0, |out| {
                    commands::encode(&Input::Set(vec![0], blob(1, 4000)), out)
                });
                assert!(matches!(worker.forward(writes).await.get(0), Answer::Done(_)));
            };
            join_all(theirs.take(10).map(forward)).await;
        });
    }
    cluster.await_clients();
    assert_eq!(cluster.process(NODES[1]).store.as_ref().unwrap().key_count(), 20);
}
