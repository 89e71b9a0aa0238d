//! Expiry on nodes whose clocks disagree.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use locokv_store::{Attributes, Entries, Error, Fault, Load, Worker};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::checker::{KEYS, Verdict, assert_caught, seeds};
use super::fixed_cluster::{Failure, FixedCluster, SKEW_MS};

/// Whether a key exists, by one of the ways in which a command can find out.
async fn exists(worker: &Worker, key: usize, way: u8) -> Result<bool, Error> {
    let mut keys = [key, (key + 1) % KEYS.len()].map(|key| worker.key(KEYS[key]));
    let (first, mut found) = (|entries: &mut Entries<'_, '_>| entries[0].exists(), None);
    worker.prefetch(&mut keys);
    match way {
        0 => {
            worker
                .read_each(&[(&keys[0], Load::Value)], |_, entry| found = Some(entry.exists()))
                .await?
        }
        1 => return worker.read_many(&keys, Load::Value, first).await,
        2 => return worker.write(&keys[0], Load::Presence, |entry| entry.exists()).await,
        3 => return worker.write_many(&keys, Load::Presence, first).await,
        _ => {}
    }
    match found {
        Some(found) => Ok(found),
        None => Ok(worker.read(&keys[0], Load::Presence).await?.exists()),
    }
}

/// All workers ask for the keys until each has found them gone.
fn simulate(seed: u64, fault: Option<Fault>) -> Verdict {
    let (mut cluster, mut random) =
        (FixedCluster::start(seed, fault, Failure::None), SmallRng::seed_from_u64(seed));
    let (writer, expiries) =
        (cluster.workers[0].clone(), KEYS.map(|_| random.random_range(2 * SKEW_MS..5 * SKEW_MS)));
    let job = cluster.simulation.spawn(cluster.workers[0].thread(), async move |_| {
        for (key, expires_at) in KEYS.iter().zip(expiries) {
            let attributes = Attributes { expires_at: Some(expires_at), ..Attributes::default() };
            writer
                .write(&writer.key(key), Load::Presence, |entry| {
                    entry.set_with(b"value", attributes)
                })
                .await
                .unwrap();
        }
    });
    cluster.simulation.finish(job).unwrap();
    let (is_gone, mut jobs) = (Rc::new(KEYS.map(|_| Cell::new(false))), Vec::new());
    for worker in &cluster.workers {
        let (own, is_gone, mut random) =
            (worker.clone(), is_gone.clone(), SmallRng::from_rng(&mut random));
        jobs.push(cluster.simulation.spawn(worker.thread(), async move |thread| {
            let mut remains = KEYS.map(|_| true);
            while remains.contains(&true) {
                let key = random.random_range(0..KEYS.len());
                let was_gone = is_gone[key].get();
                remains[key] = exists(&own, key, random.random_range(0..6)).await.unwrap();
                if was_gone && remains[key] {
                    return false;
                }
                is_gone[key].update(|is_gone| is_gone || !remains[key]);
                thread.sleep(Duration::from_micros(random.random_range(0..8000))).await;
            }
            true
        }));
    }
    let stays_gone = jobs.into_iter().all(|job| cluster.simulation.finish(job).unwrap());
    if stays_gone { Verdict::Linearizable } else { Verdict::NotLinearizable }
}

#[test]
fn an_expired_key_never_comes_back() {
    seeds(200).for_each(|seed| {
        assert_eq!(simulate(seed, None), Verdict::Linearizable, "LOCO_SEED={seed}")
    });
}

#[test]
fn a_nil_that_leaves_the_key_is_caught() {
    assert_caught(|seed| simulate(seed, Some(Fault::NoReaping)));
}
