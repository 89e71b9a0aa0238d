//! A simulated cluster that reorders all that the memory model allows, repeatably from a seed.
//!
//! Real hardware reorders far more than shared memory does. The same objects run here unchanged, on
//! one OS thread, in virtual time. At each step the simulation picks one thing that may happen next:
//! a thread runs until its tasks wait, a store buffer drains a few words, or an operation reads or
//! writes a few of its own. Each of those gets a speed that changes now and then, so that some lag
//! far behind the rest. A thread that nobody wakes stays asleep.
//!
//! ```
//! use loco_core::sim::{self, Simulation};
//! use loco_core::{NodeId, ThreadId};
//!
//! // A put reads its source late, so this sends 0 under some seeds and 1 under others.
//! let sent = |seed| {
//!     let (mut simulation, nodes) = Simulation::start(seed, sim::configs(&[1, 1]), |manager| {
//!         let channel = manager.channel("example", manager.nodes());
//!         let word = channel.region("word", 8).unwrap();
//!         channel.join().unwrap();
//!         (manager, word)
//!     });
//!     let (manager, word) = &nodes[0];
//!     let (here, there) = (word.at(NodeId(1), 0), word.at(NodeId(2), 0));
//!     let thread = simulation.add(manager.driver(ThreadId(0)).unwrap());
//!     let job = simulation.spawn(&thread, async move |thread| {
//!         thread.put_from(there, here, 8);
//!         thread.store(here, 1);
//!         thread.fence(NodeId(2)).await.unwrap();
//!         thread.fetch_add(there, 0).await.unwrap()
//!     });
//!     simulation.finish(job).unwrap()
//! };
//! assert!((0..500).any(|seed| sent(seed) == 0) && (0..500).any(|seed| sent(seed) == 1));
//! ```
//!
//! It does not interleave two threads between waits, except through their store buffers, and it does
//! not model private memory. It samples executions, and does not enumerate them.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use parking_lot::Mutex;

#[doc(hidden)]
pub use crate::bug::Bug;
use crate::fabric::sim::{ThreadStatus, World};
use crate::ids::NodeId;
use crate::manager::{Config, Manager, Peer, Secret};
use crate::thread::{Driver, Thread};

/// A job that has not finished after this many steps is taken to be stuck.
const MAX_STEPS: u64 = 20_000_000;

/// A cluster under simulation.
pub struct Simulation {
    world: Arc<Mutex<World>>,
    configs: Vec<Config>,
    threads: Vec<Simulated>,
}

struct Simulated {
    cpu: usize,
    driver: Driver,
    woken: Arc<Woken>,
    timer: Option<Duration>,
}

struct Woken(AtomicBool);

/// A task that runs under a [`Simulation`].
pub struct Job<T>(Rc<Cell<Option<T>>>);

/// A job can never finish: nothing is left to happen, or what happens leads nowhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the simulation is stuck")]
#[non_exhaustive]
pub struct Stuck;

/// Configurations for nodes 1, 2 and so on, with the given numbers of threads.
pub fn configs(threads: &[usize]) -> Vec<Config> {
    let peers: Vec<_> = (1..=threads.len() as u8)
        .map(|id| Peer { id: NodeId(id), address: format!("simulated:{id}") })
        .collect();
    let config = |(peer, &threads): (&Peer, _)| Config {
        threads,
        ..Config::new(peer.id, peers.clone(), Secret::new("simulated"))
    };
    peers.iter().zip(threads).map(config).collect()
}

impl Simulation {
    /// Makes a manager for each configuration, whatever fabric it names, and gives each to `set_up`.
    /// The calls run at the same time, so that they can join channels, and must use no driver.
    ///
    /// # Panics
    /// If a configuration is invalid.
    pub fn start<T: Send>(
        seed: u64,
        configs: Vec<Config>,
        set_up: impl Fn(Manager) -> T + Sync,
    ) -> (Self, Vec<T>) {
        let world = Arc::new(Mutex::new(World::new(seed)));
        let simulation = Self { world, configs, threads: Vec::new() };
        let results = set_up_all(simulation.managers(simulation.configs.clone()), set_up);
        (simulation, results)
    }

    /// Starts a new generation among `members`, as [`Host::form`](crate::Host::form) would, and
    /// otherwise like [`Simulation::start`]. Their old drivers end, and what they had queued is lost.
    /// A member that had crashed starts with empty memory. The other nodes run on in their own
    /// generation, and reach no member.
    pub fn form<T: Send>(
        &mut self,
        members: &[NodeId],
        set_up: impl Fn(Manager) -> T + Sync,
    ) -> Vec<T> {
        self.threads.retain(|thread| !members.contains(&thread.driver.thread().node()));
        self.world.lock().start_generation(members);
        let configs = self.configs.iter().filter(|config| members.contains(&config.node));
        let managers = self.managers(configs.cloned().collect());
        set_up_all(managers.into_iter().map(Manager::with_generations).collect(), set_up)
    }

    fn managers(&self, configs: Vec<Config>) -> Vec<Manager> {
        let managers = Manager::simulated(configs, &self.world);
        let attach =
            |manager: &Manager| self.world.lock().attach(manager.node(), manager.liveness());
        managers.iter().for_each(attach);
        managers
    }

    /// Runs `driver`, which one of this simulation's managers made, from now on.
    pub fn add(&mut self, driver: Driver) -> Thread {
        let thread = driver.thread().clone();
        let cpu = self.world.lock().cpu_of(thread.id());
        self.threads.push(Simulated {
            cpu,
            driver,
            woken: Arc::new(Woken(AtomicBool::new(true))),
            timer: None,
        });
        thread
    }

    /// Starts `task` on `thread`.
    pub fn spawn<T: 'static>(
        &self,
        thread: &Thread,
        task: impl AsyncFnOnce(Thread) -> T + 'static,
    ) -> Job<T> {
        let (job, own) = (Rc::new(Cell::new(None)), thread.clone());
        let result = job.clone();
        thread.spawn(async move { result.set(Some(task(own).await)) });
        Job(job)
    }

    /// Steps until `job` is done.
    pub fn finish<T>(&mut self, job: Job<T>) -> Result<T, Stuck> {
        for _ in 0..MAX_STEPS {
            if let Some(result) = job.0.take() {
                return Ok(result);
            }
            if !self.step() {
                break;
            }
        }
        Err(Stuck)
    }

    /// Lets one thing happen. Gives false if nothing ever will.
    pub fn step(&mut self) -> bool {
        let statuses = self.threads.iter().map(|thread| ThreadStatus {
            cpu: thread.cpu,
            woken: thread.woken.0.load(Relaxed),
            timer: thread.timer,
        });
        let Some(chosen) = self.world.lock().step(statuses) else { return false };
        if let Some(thread) =
            chosen.and_then(|cpu| self.threads.iter_mut().find(|thread| thread.cpu == cpu))
        {
            thread.woken.0.store(false, Relaxed);
            thread.timer = thread
                .driver
                .simulate(&mut Context::from_waker(&Waker::from(thread.woken.clone())));
        }
        true
    }

    /// The virtual time.
    pub fn now(&self) -> Duration {
        self.world.lock().now
    }

    /// Stops `node` for good. Its store buffers are lost, and so is any suffix of each of its
    /// queues, even part of a put. The others notice within a few milliseconds.
    pub fn crash(&mut self, node: NodeId) {
        self.world.lock().crash(node);
    }

    /// Stops or restarts the threads of `node`. Its memory stays reachable, and nobody notices.
    pub fn set_paused(&mut self, node: NodeId, paused: bool) {
        self.world.lock().set_paused(node, paused);
    }

    /// Cuts or restores the link between two nodes. They lose each other if it stays cut for a few
    /// milliseconds.
    pub fn set_cut(&mut self, one: NodeId, other: NodeId, cut: bool) {
        self.world.lock().set_cut(one, other, cut);
    }

    /// From now on, lets a node's CPUs see the puts of one queue in any order, as they may behind a
    /// NIC. The paper's model does not allow that. See [`Thread::put_fence`].
    pub fn relax_put_order(&mut self) {
        self.world.lock().relax_put_order();
    }

    /// Has each thread that is [formed](Simulation::form) from now on reach its own node's memory
    /// with its CPU, as on `tcp`. Stores are then not buffered, and atomics are not split.
    #[doc(hidden)]
    pub fn map_own_memory(&mut self) {
        assert!(self.threads.is_empty(), "no thread runs yet");
        self.world.lock().maps_own_memory = true;
    }

    #[doc(hidden)]
    pub fn plant(&mut self, bug: Bug) {
        self.world.lock().bugs.push(bug);
    }
}

fn set_up_all<T: Send>(managers: Vec<Manager>, set_up: impl Fn(Manager) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let running: Vec<_> =
            managers.into_iter().map(|manager| scope.spawn(|| set_up(manager))).collect();
        running
            .into_iter()
            .map(|node| node.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}
