//! Transactions that reach for keys as they go, as scripts do.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use locokv_store::{
    Database, Declared, Error, Fault, Load, Name, PageUnavailable, Transaction,
    Verdict as Decision, Worker,
};
use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};

use super::checker::{Verdict, assert_found, seeds};
use super::cluster::{Liveness, NODES, Settings, SimCluster};

const COUNTERS: [&[u8]; 6] = [b"a", b"b", b"c", b"d", b"e", b"f"];
/// Three that meet a lock, and one that is alone.
const MAX_RUNS: usize = 4;
/// Far more than all transactions take. Those that wait for each other poll until their timeout.
const MAX_STEPS: usize = 1_000_000;

#[derive(Default)]
struct Tally {
    committed: Cell<u8>,
    in_doubt: Cell<u8>,
    most_runs: Cell<usize>,
    problems: RefCell<Vec<String>>,
}

fn name(key: &[u8]) -> Name<'_> {
    (Database::default(), key)
}

async fn transact(
    worker: &Worker,
    declared: &[Name<'_>],
    mut body: impl FnMut(&mut dyn Transaction<'static>) -> Result<(), PageUnavailable>,
) -> Result<(), Error> {
    let declared = Declared {
        keys: declared,
        load: Load::Value,
        writes: true,
        needs_all_keys: false,
        patience: None,
        restart: &|_| true,
        admit: &|_, _| true,
    };
    let run = |transaction: &mut dyn Transaction<'static>| {
        body(transaction).map_or(Decision::Discard, |()| Decision::Commit)
    };
    worker.transact(&declared, run).await.map(drop)
}

/// Raises a counter, and gives what it was.
fn raise(transaction: &mut dyn Transaction<'static>, key: &[u8]) -> Result<u8, PageUnavailable> {
    let place = transaction.reach(&[name(key)])?[0];
    let entry = &mut transaction.entries()[place];
    let old = entry.value().map_or(0, |value| value[0]);
    entry.set(vec![old + 1]);
    Ok(old)
}

fn start(seed: u64, fault: Option<Fault>) -> SimCluster {
    let timeout = Duration::from_secs(1);
    SimCluster::with(
        &NODES,
        seed,
        Settings { maps_own_memory: seed % 2 == 1, timeout, ..Settings::new(2, fault) },
    )
}

fn crash_any(cluster: &mut SimCluster) {
    let (steps, node) =
        (cluster.random.random_range(0..3000), *NODES.choose(&mut cluster.random).unwrap());
    cluster.run_for(steps);
    cluster.crash(node);
    let is_orderly = cluster.random.random();
    cluster.next_epoch(is_orderly);
}

fn on_a_survivor(cluster: &mut SimCluster, task: impl AsyncFnOnce(&Worker) + 'static) {
    cluster.await_clients();
    let node = NODES.into_iter().find(|node| cluster.processes[node].liveness == Liveness::Up);
    cluster.start_task(node.unwrap(), async |worker, _| task(worker).await);
    cluster.await_clients();
}

/// Each transaction raises all counters, in an order of its own, and declares at most the first. Also gives how
/// many runs were alone.
fn raise_in_any_order(seed: u64, crashes: bool, fault: Option<Fault>) -> (Verdict, u64) {
    let (mut cluster, tally) = (start(seed, fault), Rc::new(Tally::default()));
    for &node in NODES.iter().cycle().take(6) {
        let (mut order, tally, declared) =
            (COUNTERS, tally.clone(), cluster.random.random_range(0..2));
        order.shuffle(&mut cluster.random);
        cluster.start_task(node, async move |worker, _| {
            for _ in 0..3 {
                let (mut runs, mut seen) = (0, Vec::new());
                tally.in_doubt.update(|count| count + 1);
                let outcome = transact(worker, &order.map(name)[..declared], |transaction| {
                    runs += 1;
                    seen = order
                        .iter()
                        .map(|key| raise(transaction, key))
                        .collect::<Result<_, _>>()?;
                    Ok(())
                })
                .await;
                tally.in_doubt.update(|count| count - u8::from(outcome != Err(Error::InDoubt)));
                tally.committed.update(|count| count + u8::from(outcome.is_ok()));
                tally.most_runs.update(|most| most.max(runs));
                match outcome {
                    Ok(()) if seen.iter().all(|&count| count == seen[0]) => {}
                    Err(_) if crashes => {}
                    _ => tally
                        .problems
                        .borrow_mut()
                        .push(format!("{outcome:?} after seeing {seen:?}")),
                }
                order.reverse();
            }
        });
    }
    if crashes {
        crash_any(&mut cluster);
    }
    if !(0..MAX_STEPS).any(|_| cluster.are_clients_done() || !cluster.step()) {
        return (Verdict::Other("transactions deadlock".into()), 0);
    }
    let last = tally.clone();
    on_a_survivor(&mut cluster, async move |worker| {
        let keys = COUNTERS.map(|key| worker.key(key));
        let counts = worker.read_many(&keys, Load::Value, |entries| {
            entries
                .iter()
                .map(|entry| entry.value().map_or(0, |value| value[0]))
                .collect::<Vec<_>>()
        });
        let (counts, least) = (counts.await.unwrap(), last.committed.get());
        if counts.iter().any(|&count| count != counts[0])
            || !(least..=least + last.in_doubt.get()).contains(&counts[0])
        {
            last.problems.borrow_mut().push(format!("{least} commits have left {counts:?}"));
        }
    });
    let mut problems = tally.problems.take();
    problems.extend((tally.most_runs.get() > MAX_RUNS).then(|| "a transaction starves".into()));
    problems.extend(cluster.check_at_rest().err());
    let alone =
        cluster.processes.values().map(|process| process.node_state.stats().exclusive_transactions);
    (
        if problems.is_empty() {
            Verdict::Linearizable
        } else {
            Verdict::Other(problems.join("; "))
        },
        alone.sum(),
    )
}

#[test]
fn transactions_that_take_keys_in_opposite_orders_neither_deadlock_nor_starve() {
    let alone = seeds(150).map(|seed| {
        let (verdict, alone) = raise_in_any_order(seed, seed % 3 == 0, None);
        assert_eq!(verdict, Verdict::Linearizable, "LOCO_SEED={seed}");
        alone
    });
    assert!(alone.sum::<u64>() > 0, "some transactions have had to run alone");
}

#[test]
fn they_do_so_when_all_keys_have_one_lock() {
    for seed in seeds(40) {
        let (verdict, _) = raise_in_any_order(seed, seed % 3 == 0, Some(Fault::OneHash));
        assert_eq!(verdict, Verdict::Linearizable, "LOCO_SEED={seed}");
    }
}

#[test]
fn waiting_for_a_lock_out_of_order_is_caught() {
    assert_found("deadlock", |seed| {
        raise_in_any_order(seed, false, Some(Fault::WaitsOutOfOrder)).0
    });
}

/// On each node, one transaction raises a counter that does not exist yet. They start at any steps.
fn create_at_once(seed: u64, fault: Option<Fault>) -> Verdict {
    let (mut cluster, seen) = (start(seed, fault), Rc::new(RefCell::new(Vec::new())));
    for node in NODES {
        // The requests for other locks make that for the counter's slow.
        let others =
            if node == NODES[0] { (0..100).map(|key| [key]).collect() } else { Vec::new() };
        let seen = seen.clone();
        cluster.start_task(node, async move |worker, _| {
            let mut old = 0;
            let raising = transact(worker, &[], |transaction| {
                transaction.reach(&others.iter().map(|key| name(key)).collect::<Vec<_>>())?;
                raise(transaction, b"new").map(|count| old = count)
            });
            raising.await.unwrap();
            seen.borrow_mut().push(old);
        });
        let steps = cluster.random.random_range(0..100);
        cluster.run_for(steps);
    }
    cluster.await_clients();
    seen.borrow_mut().sort_unstable();
    match seen.take()[..] {
        [0, 1, 2] => Verdict::Linearizable,
        ref other => Verdict::Other(format!("an update is lost: {other:?}")),
    }
}

#[test]
fn a_key_that_was_presumed_absent_is_created_once() {
    for seed in seeds(200) {
        assert_eq!(create_at_once(seed, None), Verdict::Linearizable, "LOCO_SEED={seed}");
    }
}

#[test]
fn trusting_that_presumption_is_caught() {
    assert_found("is lost", |seed| create_at_once(seed, Some(Fault::TrustsPresumption)));
}

#[test]
fn restarting_for_ever_is_caught() {
    assert_found("starves", |seed| raise_in_any_order(seed, false, Some(Fault::RestartsForEver)).0);
}

/// There are always three keys, all with one value. One kind of transaction flushes them and sets three others.
/// The other lists and counts them.
#[test]
fn a_flush_with_writes_and_a_listing_are_atomic() {
    async fn replace_all(worker: &Worker, generation: u8) -> Result<(), Error> {
        transact(worker, &[], |transaction| {
            transaction.flush(Some(Database::default()))?;
            let keys = [0, 1, 2].map(|key| [generation / 2, key]);
            for place in transaction.reach(&keys.each_ref().map(|key| name(key)))? {
                transaction.entries()[place].set(vec![generation]);
            }
            Ok(())
        })
        .await
    }
    async fn assert_whole(worker: &Worker, seed: u64) -> Result<(), Error> {
        let (mut values, mut count) = (Vec::new(), 0);
        transact(worker, &[], |transaction| {
            let (_, keys) = transaction.scan(Database::default(), 0, usize::MAX, None)?;
            let places =
                transaction.reach(&keys.iter().map(|key| name(key)).collect::<Vec<_>>())?;
            values = places
                .iter()
                .map(|&place| transaction.entries()[place].value().map(<[u8]>::to_vec))
                .collect();
            transaction.count_keys(Database::default()).map(|keys| count = keys)
        })
        .await?;
        assert_eq!((count, &values), (3, &vec![values[0].clone(); 3]), "LOCO_SEED={seed}");
        Ok(())
    }
    for seed in seeds(40) {
        let mut cluster = start(seed, None);
        on_a_survivor(&mut cluster, async |worker| replace_all(worker, 0).await.unwrap());
        for (node, first) in NODES.into_iter().zip([1, 3, 5]) {
            cluster.start_task(node, async move |worker, _| {
                for generation in first..first + 2 {
                    let _may_fail =
                        (replace_all(worker, generation).await, assert_whole(worker, seed).await);
                }
            });
        }
        crash_any(&mut cluster);
        on_a_survivor(&mut cluster, async move |worker| assert_whole(worker, seed).await.unwrap());
        assert_eq!(cluster.check_at_rest(), Ok(()), "LOCO_SEED={seed}");
    }
}
