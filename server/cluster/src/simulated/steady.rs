//! Histories of a store with fixed members.

use std::rc::Rc;

use loco_core::NodeId;
use locokv_store::{Entry, Error, Fault, Load, Store};
use locokv_testing::history::{self, Input, Mix};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::checker::{self, LONG, Log, Verdict, seeds};
use super::fixed_cluster::{Failure, FixedCluster};

/// Two clients share a worker, so that locks are handed over.
const CLIENTS: [usize; 5] = [0, 0, 1, 2, 3];
const OPERATIONS: usize = 12;

fn simulate(seed: u64, mix: Mix, fault: Option<Fault>, failure: Failure) -> Verdict {
    let (mut cluster, mut random, log) = (
        FixedCluster::start(seed, fault, failure),
        SmallRng::seed_from_u64(seed),
        Rc::new(Log::default()),
    );
    let mut jobs = Vec::new();
    for (client, worker) in CLIENTS.map(|worker| &cluster.workers[worker]).into_iter().enumerate() {
        let inputs: Vec<_> = (0..OPERATIONS)
            .map(|index| mix.draw(&mut random, (client * OPERATIONS + index) as u32, LONG))
            .collect();
        let (own, log) = (worker.clone(), log.clone());
        jobs.push(cluster.simulation.spawn(worker.thread(), async move |thread| {
            for input in inputs {
                log.record(&own, input).await;
                thread.yield_now().await;
            }
        }));
    }
    cluster.inject_failure(failure, &mut random);
    // The last client is on the node that crashes.
    jobs.truncate(CLIENTS.len() - usize::from(matches!(failure, Failure::Crash)));
    if let Err(stuck) = jobs.into_iter().try_for_each(|job| cluster.simulation.finish(job)) {
        return Verdict::Other(stuck.to_string());
    }
    if !log.is_linearizable() {
        return Verdict::NotLinearizable;
    }
    let is_expected = |error: &Error| match failure {
        Failure::None => false,
        Failure::Pause => matches!(error, Error::TimedOut | Error::InDoubt),
        Failure::Crash | Failure::Cut => {
            matches!(error, Error::TimedOut | Error::InDoubt | Error::Unreachable(_))
        }
    };
    let unexpected =
        log.errors.borrow().iter().find(|error| !is_expected(error)).map(Error::to_string);
    let leftovers =
        || matches!(failure, Failure::None | Failure::Pause).then(|| cluster.leftovers()).flatten();
    unexpected.or_else(leftovers).map_or(Verdict::Linearizable, Verdict::Other)
}

fn check_seeds(count: u64, fault: Option<Fault>, failure: Failure) {
    for seed in seeds(count) {
        let mix = Mix::ALL[seed as usize % Mix::ALL.len()];
        assert_eq!(
            simulate(seed, mix, fault, failure),
            Verdict::Linearizable,
            "LOCO_SEED={seed}, {mix:?}"
        );
    }
}

fn assert_caught(fault: Fault, mix: Mix) {
    checker::assert_caught(|seed| simulate(seed, mix, Some(fault), Failure::None));
}

#[test]
fn histories_are_linearizable_and_leak_nothing() {
    check_seeds(1000, None, Failure::None);
}

#[test]
fn histories_of_keys_with_one_hash_are_linearizable() {
    check_seeds(200, Some(Fault::OneHash), Failure::None);
}

#[test]
fn a_crash_makes_no_answer_wrong() {
    check_seeds(200, None, Failure::Crash);
}

#[test]
fn a_long_pause_makes_no_answer_wrong_and_wedges_nothing() {
    check_seeds(200, None, Failure::Pause);
}

#[test]
fn a_cut_link_makes_no_answer_wrong() {
    check_seeds(200, None, Failure::Cut);
}

/// Such a slot could come back at another size, and the stale entry then overrun it.
#[test]
fn a_slot_that_a_cut_off_index_still_names_is_not_freed() {
    let mut cluster = FixedCluster::start(locokv_testing::seed(), None, Failure::None);
    let worker = cluster.workers[0].clone();
    let key = (0..)
        .map(|key: u32| key.to_string())
        .find(|key| worker.key(key.as_bytes()).primary() == NodeId(3))
        .unwrap();
    let write = |cluster: &mut FixedCluster, decide: fn(&mut Entry<'_>)| {
        let (own, key) = (worker.clone(), key.clone());
        let job = cluster.simulation.spawn(worker.thread(), async move |_| {
            own.write(&own.key(key.as_bytes()), Load::Presence, decide).await
        });
        assert_eq!(cluster.simulation.finish(job), Ok(Ok(())));
        while cluster.simulation.step() {}
        cluster.stores[2].state().arena_used_bytes()
    };
    let used = write(&mut cluster, |entry| entry.set(b"value"));
    cluster.simulation.set_cut(NodeId(1), NodeId(2), true);
    assert_eq!(write(&mut cluster, |entry| entry.delete()), used);
    assert_eq!(cluster.stores.iter().map(Store::key_count).collect::<Vec<_>>(), [0, 1, 0]);
}

#[test]
fn an_unlock_before_its_write_is_caught() {
    assert_caught(Fault::UnlockBeforeWrite, Mix::Counters);
}

#[test]
fn a_reply_before_its_write_has_landed_is_caught() {
    assert_caught(Fault::ReplyBeforeLanding, Mix::Counters);
}

#[test]
fn a_skipped_checksum_is_caught() {
    assert_caught(Fault::NoChecksum, Mix::Overwrites);
}

#[test]
fn a_miss_in_an_index_that_is_behind_is_caught() {
    assert_caught(Fault::NoCatchUp, Mix::Churn);
}

#[test]
fn a_skipped_wait_for_the_index_logs_is_caught() {
    assert_caught(Fault::NoIndexFence, Mix::Churn);
}

#[test]
fn dropping_a_removal_that_is_read_before_its_addition_is_caught() {
    let fault = Some(Fault::DropsEarlyRemoval);
    checker::assert_found("left", |seed| simulate(seed, Mix::Churn, fault, Failure::None));
}

#[test]
fn skipped_pending_marks_are_caught() {
    assert_caught(Fault::NoPendingMarks, Mix::MultiKey);
}

/// One task overwrites a number, and the next, on the same worker, only looks. Another node then reads.
#[test]
fn a_next_holder_that_answers_before_the_write_has_landed_is_caught() {
    let simulate = |seed, fault| {
        let (mut cluster, log) =
            (FixedCluster::start(seed, fault, Failure::None), Rc::new(Log::default()));
        let start = |cluster: &mut FixedCluster, worker: usize, input: Input| {
            let (own, log) = (cluster.workers[worker].clone(), log.clone());
            cluster.simulation.spawn(cluster.workers[worker].thread(), async move |_| {
                log.record(&own, input).await
            })
        };
        let first = start(&mut cluster, 0, Input::Set(vec![0], history::Value::Number(10_000_000)));
        cluster.simulation.finish(first).unwrap();
        let _overwrite =
            start(&mut cluster, 0, Input::Set(vec![0], history::Value::Blob { id: 1, len: 8 }));
        for (worker, input) in [(0, Input::Incr(0)), (3, Input::Get(vec![0]))] {
            let job = start(&mut cluster, worker, input);
            cluster.simulation.finish(job).unwrap();
        }
        if log.is_linearizable() { Verdict::Linearizable } else { Verdict::NotLinearizable }
    };
    assert_eq!(seeds(200).find(|&seed| simulate(seed, None) != Verdict::Linearizable), None);
    checker::assert_caught(|seed| simulate(seed, Some(Fault::NoHandoverFence)));
}
