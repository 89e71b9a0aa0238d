//! What each operation costs as the cluster grows. `LOCO_TEST_NODES=3,16,64` gives the manual's table.

use std::time::Duration;

use locokv_store::{Key, Load, Store, Worker};

use super::fixed_cluster::{Failure, FixedCluster};

/// At 64 nodes the simulation gives each only 32 locks.
const BATCH: usize = 16;
const SETTLED: Duration = Duration::from_millis(25);

/// The work requests that all nodes together post while the first worker does `work` to `names`, and for what it leaves
/// to the background.
fn cost(
    cluster: &mut FixedCluster,
    names: &[String],
    work: impl AsyncFnOnce(&Worker, &[Key<'_>]) + 'static,
) -> u64 {
    let posted = |stores: &[Store]| {
        stores.iter().map(|store| store.manager().counts().work_requests).sum::<u64>()
    };
    let (before, worker, names) =
        (posted(&cluster.stores), cluster.workers[0].clone(), names.to_vec());
    let job = cluster.simulation.spawn(cluster.workers[0].thread(), async move |_| {
        work(&worker, &names.iter().map(|name| worker.key(name.as_bytes())).collect::<Vec<_>>())
            .await
    });
    cluster.simulation.finish(job).unwrap();
    // Not so long that the spare memory is given back.
    let thread = cluster.workers[0].thread();
    let pause = cluster.simulation.spawn(thread, async |thread| thread.sleep(SETTLED).await);
    cluster.simulation.finish(pause).unwrap();
    posted(&cluster.stores) - before
}

async fn set(worker: &Worker, keys: &[Key<'_>]) {
    let keys: Vec<_> = keys.iter().map(|key| (key, Load::Presence)).collect();
    worker.write_each(&keys, &mut 0, |_, entry| entry.set(b"sixteen bytes...")).await.unwrap();
}

async fn get(worker: &Worker, keys: &[Key<'_>]) {
    assert!(worker.read(&keys[0], Load::Value).await.unwrap().exists());
}

#[test]
fn only_inserts_cost_more_with_more_nodes_and_a_batch_shares_that() {
    let sizes = std::env::var("LOCO_TEST_NODES").unwrap_or("3,8".into());
    for nodes in sizes.split(',').map(|nodes| nodes.parse::<u64>().unwrap()) {
        let mut cluster =
            FixedCluster::of(&vec![1; nodes as usize], locokv_testing::seed(), None, Failure::None);
        // All on one other node, so that one grant of memory serves them, and each under its own lock.
        let (worker, mut locks) = (cluster.workers[0].clone(), Vec::new());
        let is_suitable = |name: &String| {
            let lock = worker.key(name.as_bytes()).lock();
            lock.node.0 == 2 && !locks.contains(&lock) && *locks.push_mut(lock) == lock
        };
        let names: Vec<_> = (0..)
            .map(|number| format!("{number:016}"))
            .filter(is_suitable)
            .take(2 + BATCH)
            .collect();
        cost(&mut cluster, &names[..1], set);
        let (insert, batch) =
            (cost(&mut cluster, &names[1..2], set), cost(&mut cluster, &names[2..], set));
        while cluster.simulation.step() {}
        let (read, update) =
            (cost(&mut cluster, &names[..1], get), cost(&mut cluster, &names[..1], set));
        println!(
            "{nodes} nodes: read {read}, update {update}, insert {insert}, {BATCH} inserts {batch}"
        );
        assert_eq!((read, update), (1, 4));
        assert!(insert > 4 * (nodes - 1) && batch < insert * BATCH as u64 / 2);
    }
}
