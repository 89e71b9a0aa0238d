//! Histories of a store with fixed members.

use std::rc::Rc;
use std::time::Duration;

use loco_core::NodeId;
use loco_core::sim::{self, Simulation};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::{Finding, LONG, Log, WORKERS, perform, seeds};
use locokv_store::{Entry, Error, Fault, Geometry, Load, NodeState, Options, Store, Worker};
use locokv_testing::history::{self, Input, Mix};

/// Two clients share a worker, so that locks are handed over.
const CLIENTS: [usize; 5] = [0, 0, 1, 2, 3];
const OPERATIONS: usize = 12;

#[derive(Clone, Copy, Debug)]
pub(super) enum Mishap {
    None,
    Crash,
    /// For longer than the timeout.
    Pause,
    Cut,
}

pub(super) struct Cluster {
    pub simulation: Simulation,
    pub stores: Vec<Store>,
    pub workers: Vec<Worker>,
}

impl Cluster {
    pub fn start(seed: u64, fault: Option<Fault>, mishap: Mishap) -> Self {
        Self::of(&WORKERS, seed, fault, mishap)
    }

    /// With so many workers on each node.
    pub fn of(workers: &[usize], seed: u64, fault: Option<Fault>, mishap: Mishap) -> Self {
        // A short timeout saves steps where some are expected. It would not do elsewhere: beside
        // tasks that poll a gate, the simulation's slowest NIC takes a millisecond a step.
        let timeout_ms = if matches!(mishap, Mishap::None) { 2500 } else { 100 };
        let options = |node: NodeId| {
            let mut options = Options::new(1 << 20);
            options.workers = workers[node.index() - 1];
            options.timeout = Duration::from_millis(timeout_ms);
            options.fault = fault;
            options.wall_clock = super::expiry::skewed_clock;
            options.geometry = Geometry::SMALL;
            options
        };
        let mut configs = sim::configs(workers);
        configs.iter_mut().for_each(|config| Store::configure_fixed(config, &options(config.node)));
        let join = |manager: loco_core::Manager| {
            let options = options(manager.node());
            Store::without_tracker(&NodeState::new(&options), manager, options, None)
        };
        let (mut simulation, stores) = Simulation::start(seed, configs, join);
        simulation.relax_put_order();
        let mut workers = Vec::new();
        for store in &stores {
            store.track(&simulation.add(store.tracker_driver()));
            for index in 0..store.options().workers {
                let (driver, worker) = store.worker(index).unwrap();
                simulation.add(driver);
                workers.push(worker);
            }
        }
        Self { simulation, stores, workers }
    }

    fn suffer(&mut self, mishap: Mishap, random: &mut SmallRng) {
        (0..random.random_range(0..3000)).for_each(|_| _ = self.simulation.step());
        match mishap {
            Mishap::None => {}
            Mishap::Crash => self.simulation.crash(NodeId(3)),
            Mishap::Cut => {
                self.simulation.set_cut(NodeId(1), NodeId(random.random_range(2..=3)), true)
            }
            Mishap::Pause => {
                let (node, until) = (
                    NodeId(random.random_range(1..=3)),
                    self.simulation.now() + Duration::from_millis(150),
                );
                self.simulation.set_paused(node, true);
                while self.simulation.now() < until && self.simulation.step() {}
                self.simulation.set_paused(node, false);
            }
        }
    }

    /// Deletes all keys, after which nothing may be left in any index or arena.
    fn leftovers(&mut self) -> Option<String> {
        while self.simulation.step() {}
        let worker = self.workers[0].clone();
        let everything = Input::Delete((0..history::KEYS).collect());
        let job = self
            .simulation
            .spawn(self.workers[0].thread(), async move |_| perform(&worker, &everything).await);
        let deleted = self.simulation.finish(job);
        while self.simulation.step() {}
        let left: Vec<_> = self
            .stores
            .iter()
            .map(|store| {
                (store.key_count(), store.state().arena_used_bytes(), store.is_gate_empty())
            })
            .collect();
        (!matches!(deleted, Ok(Ok(_))) || left != [(0, 0, true); 3])
            .then(|| format!("{deleted:?} left {left:?}"))
    }
}

fn examine(seed: u64, mix: Mix, fault: Option<Fault>, mishap: Mishap) -> Finding {
    let (mut cluster, mut random, log) = (
        Cluster::start(seed, fault, mishap),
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
    cluster.suffer(mishap, &mut random);
    // The last client is on the node that crashes.
    jobs.truncate(CLIENTS.len() - usize::from(matches!(mishap, Mishap::Crash)));
    if let Err(stuck) = jobs.into_iter().try_for_each(|job| cluster.simulation.finish(job)) {
        return Finding::Other(stuck.to_string());
    }
    if !log.is_linearizable() {
        return Finding::NotLinearizable;
    }
    let is_expected = |error: &Error| match mishap {
        Mishap::None => false,
        Mishap::Pause => matches!(error, Error::TimedOut | Error::InDoubt),
        Mishap::Crash | Mishap::Cut => {
            matches!(error, Error::TimedOut | Error::InDoubt | Error::Unreachable(_))
        }
    };
    let unexpected =
        log.errors.borrow().iter().find(|error| !is_expected(error)).map(Error::to_string);
    let leftovers =
        || matches!(mishap, Mishap::None | Mishap::Pause).then(|| cluster.leftovers()).flatten();
    unexpected.or_else(leftovers).map_or(Finding::Linearizable, Finding::Other)
}

fn check_seeds(count: u64, fault: Option<Fault>, mishap: Mishap) {
    for seed in seeds(count) {
        let mix = Mix::ALL[seed as usize % Mix::ALL.len()];
        assert_eq!(
            examine(seed, mix, fault, mishap),
            Finding::Linearizable,
            "LOCO_SEED={seed}, {mix:?}"
        );
    }
}

fn assert_caught(fault: Fault, mix: Mix) {
    super::assert_caught(|seed| examine(seed, mix, Some(fault), Mishap::None));
}

#[test]
fn histories_are_linearizable_and_leak_nothing() {
    check_seeds(1000, None, Mishap::None);
}

#[test]
fn histories_of_keys_with_one_hash_are_linearizable() {
    check_seeds(200, Some(Fault::OneHash), Mishap::None);
}

#[test]
fn a_crash_makes_no_answer_wrong() {
    check_seeds(200, None, Mishap::Crash);
}

#[test]
fn a_long_pause_makes_no_answer_wrong_and_wedges_nothing() {
    check_seeds(200, None, Mishap::Pause);
}

#[test]
fn a_cut_link_makes_no_answer_wrong() {
    check_seeds(200, None, Mishap::Cut);
}

/// Such a slot could come back at another size, and the stale entry then overrun it.
#[test]
fn a_slot_that_a_cut_off_index_still_names_is_not_freed() {
    let mut cluster = Cluster::start(locokv_testing::seed(), None, Mishap::None);
    let worker = cluster.workers[0].clone();
    let key = (0..)
        .map(|key: u32| key.to_string())
        .find(|key| worker.key(key.as_bytes()).primary() == NodeId(3))
        .unwrap();
    let write = |cluster: &mut Cluster, decide: fn(&mut Entry<'_>)| {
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
fn a_skipped_wait_for_the_trackers_is_caught() {
    assert_caught(Fault::NoTrackerWait, Mix::Churn);
}

#[test]
fn skipped_pending_marks_are_caught() {
    assert_caught(Fault::NoPendingMarks, Mix::MultiKey);
}

/// One task overwrites a number, and the next, on the same worker, only looks. Another node then reads.
#[test]
fn an_heir_that_answers_before_the_write_has_landed_is_caught() {
    let examine = |seed, fault| {
        let (mut cluster, log) =
            (Cluster::start(seed, fault, Mishap::None), Rc::new(Log::default()));
        let start = |cluster: &mut Cluster, worker: usize, input: Input| {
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
        if log.is_linearizable() { Finding::Linearizable } else { Finding::NotLinearizable }
    };
    assert_eq!(seeds(200).find(|&seed| examine(seed, None) != Finding::Linearizable), None);
    super::assert_caught(|seed| examine(seed, Some(Fault::NoHandoverFence)));
}
