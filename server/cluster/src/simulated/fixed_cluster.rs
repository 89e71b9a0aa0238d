//! Simulated nodes with fixed members, and clocks that disagree.

use std::time::Duration;

use loco_core::sim::{self, Simulation};
use loco_core::{NodeId, Thread};
use locokv_store::{Fault, Geometry, NodeState, Options, Store, Worker};
use locokv_testing::history::{self, Input};
use rand::Rng;
use rand::rngs::SmallRng;

use super::checker::{WORKERS, perform};

pub const SKEW_MS: u64 = 40;

#[derive(Clone, Copy, Debug)]
pub enum Failure {
    None,
    Crash,
    /// For longer than the timeout.
    Pause,
    Cut,
}

pub struct FixedCluster {
    pub simulation: Simulation,
    pub stores: Vec<Store>,
    pub workers: Vec<Worker>,
}

impl FixedCluster {
    pub fn start(seed: u64, fault: Option<Fault>, failure: Failure) -> Self {
        Self::of(&WORKERS, seed, fault, failure)
    }

    /// With so many workers on each node.
    pub fn of(workers: &[usize], seed: u64, fault: Option<Fault>, failure: Failure) -> Self {
        // A short timeout saves steps where some are expected. It would not do elsewhere: beside
        // tasks that poll a gate, the simulation's slowest NIC takes a millisecond a step.
        let timeout_ms = if matches!(failure, Failure::None) { 2500 } else { 100 };
        let options = |node: NodeId| {
            let mut options = Options::new(1 << 20);
            options.workers = workers[node.index() - 1];
            options.timeout = Duration::from_millis(timeout_ms);
            options.fault = fault;
            options.wall_clock = skewed_clock;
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

    pub fn inject_failure(&mut self, failure: Failure, random: &mut SmallRng) {
        (0..random.random_range(0..3000)).for_each(|_| _ = self.simulation.step());
        match failure {
            Failure::None => {}
            Failure::Crash => self.simulation.crash(NodeId(3)),
            Failure::Cut => {
                self.simulation.set_cut(NodeId(1), NodeId(random.random_range(2..=3)), true)
            }
            Failure::Pause => {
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
    pub fn leftovers(&mut self) -> Option<String> {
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

/// Each node is ahead of the one before it.
fn skewed_clock(thread: &Thread) -> u64 {
    thread.now().as_millis() as u64 + SKEW_MS * thread.node().index() as u64
}
