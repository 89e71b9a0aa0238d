//! Clusters inside the test process, on each fabric under test.

use std::io::Write;
use std::rc::Rc;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU16, Ordering};
use std::thread::scope;

use loco_core::sim::{self, Simulation};
use loco_core::{
    Channel, Config, Error, FabricCounts, FabricKind, Manager, NodeId, Participant, Peer, Secret,
    Thread, ThreadId, objects,
};

pub const ONE: NodeId = NodeId(1);
pub const TWO: NodeId = NodeId(2);
pub const THREE: NodeId = NodeId(3);
pub const FIRST: Participant = Participant { node: ONE, thread: ThreadId(0) };
const SIMULATIONS: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fabric {
    Real(FabricKind),
    Sim { seed: u64 },
}

/// What a test's body works with.
pub struct Actor {
    pub thread: Thread,
    pub fabric: Fabric,
    barrier: objects::Barrier,
}

impl Actor {
    pub async fn synchronize(&self) {
        self.barrier.wait(&self.thread).await.unwrap();
    }

    /// `full` on shared memory, and less where an operation costs more.
    pub fn rounds(&self, full: u64) -> u64 {
        match self.fabric {
            Fabric::Real(FabricKind::Shm) => full,
            Fabric::Real(FabricKind::Tcp) => full / 10,
            Fabric::Real(_) => full / 50,
            Fabric::Sim { .. } => full / 200,
        }
    }
}

/// `count` seeds. `LOCO_SEED` gives the first.
pub fn seeds(count: u64) -> std::ops::Range<u64> {
    let first = std::env::var("LOCO_SEED")
        .map_or_else(|_| fastrand::u64(..1 << 48), |seed| seed.parse().unwrap());
    println!("LOCO_SEED={first}");
    first..first + count
}

fn named_fabric() -> Option<FabricKind> {
    std::env::var("LOCO_TEST_FABRIC").ok().map(|name| name.parse().unwrap())
}

fn fabrics() -> impl Iterator<Item = Fabric> {
    let all = || {
        seeds(SIMULATIONS)
            .map(|seed| Fabric::Sim { seed })
            .chain([FabricKind::Shm, FabricKind::Tcp].map(Fabric::Real))
            .collect()
    };
    named_fabric()
        .map_or_else(all, |kind| vec![Fabric::Real(kind)])
        .into_iter()
        .inspect(|fabric| println!("on {fabric:?}"))
}

/// A node for each entry of `threads`, on a loopback address that no other test uses.
pub fn configs(threads: &[usize]) -> Vec<Config> {
    static CLUSTERS: AtomicU16 = AtomicU16::new(0);
    let ([low, high, ..], cluster) =
        (std::process::id().to_le_bytes(), CLUSTERS.fetch_add(1, Ordering::Relaxed));
    let peer = |id| Peer {
        id: NodeId(id),
        address: format!("127.{}.{low}.1:{}", 64 + high % 64, 17000 + 4 * cluster + u16::from(id)),
    };
    let peers: Vec<_> = (1..=threads.len() as u8).map(peer).collect();
    let config = |(peer, &threads): (&Peer, _)| {
        let mut config = Config::new(peer.id, peers.clone(), Secret::new("a secret for tests"));
        (config.fabric, config.threads) = (named_fabric().unwrap_or_default(), threads);
        with_test_memory(config)
    };
    peers.iter().zip(threads).map(config).collect()
}

fn with_test_memory(mut config: Config) -> Config {
    (config.region_bytes, config.verbs.device_memory_bytes) = (8 << 20, 4096);
    config
}

/// Applies `body` to each item on a thread of its own.
pub fn together<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    body: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    scope(|scope| {
        let running: Vec<_> = items.into_iter().map(|item| scope.spawn(|| body(item))).collect();
        running.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

pub fn everyone(channel: &Channel) -> Vec<Participant> {
    channel.nodes().iter().flat_map(|&node| channel.manager().threads(node)).collect()
}

/// A node, with the objects that are built on it.
pub struct Node<T> {
    pub manager: Manager,
    pub objects: T,
    barrier: objects::Barrier,
}

impl<T> Node<T> {
    fn build(manager: Manager, objects: impl Fn(&Channel) -> Result<T, Error>) -> Self {
        let channel = manager.channel("test", manager.nodes());
        let barrier = objects::Barrier::new(&channel.sub("meeting"), &everyone(&channel)).unwrap();
        let objects = objects(&channel).unwrap();
        channel.join().unwrap();
        Self { manager, objects, barrier }
    }

    fn actor(&self, thread: &Thread, fabric: Fabric) -> Actor {
        Actor { thread: thread.clone(), fabric, barrier: self.barrier.clone() }
    }
}

fn start<T: Send>(
    kind: FabricKind,
    threads: &[usize],
    objects: &(impl Fn(&Channel) -> Result<T, Error> + Sync),
) -> Vec<Node<T>> {
    together(configs(threads), |mut config| {
        let _abort = AbortOnPanic;
        config.fabric = kind;
        Node::build(Manager::start(config, |_| {}).unwrap(), objects)
    })
}

pub type OnNode<T> = (Thread, Rc<Node<T>>);

/// A simulated cluster, with all its threads in order.
pub fn simulate<T: Send>(
    seed: u64,
    threads: &[usize],
    objects: impl Fn(&Channel) -> Result<T, Error> + Sync,
) -> (Simulation, Vec<OnNode<T>>) {
    let configs = sim::configs(threads).into_iter().map(with_test_memory).collect();
    let (mut simulation, nodes) =
        Simulation::start(seed, configs, |manager| Node::build(manager, &objects));
    let mut threads = Vec::new();
    for node in nodes.into_iter().map(Rc::new) {
        for id in node.manager.threads(node.manager.node()) {
            threads.push((simulation.add(node.manager.driver(id.thread).unwrap()), node.clone()));
        }
    }
    (simulation, threads)
}

/// Runs `body` on every thread of a cluster, on each fabric. Half the simulations relax the order of puts.
pub fn run<T: Send + Sync + 'static>(
    threads: &[usize],
    objects: impl Fn(&Channel) -> Result<T, Error> + Sync,
    body: impl AsyncFn(&Actor, &T) + Sync + Copy + 'static,
) {
    let act = async move |actor: Actor, objects: &T| {
        body(&actor, objects).await;
        actor.synchronize().await;
    };
    for fabric in fabrics() {
        match fabric {
            Fabric::Sim { seed } => {
                let (mut simulation, threads) = simulate(seed, threads, &objects);
                if seed % 2 == 1 {
                    simulation.relax_put_order();
                }
                let spawn = |(thread, node): (_, Rc<Node<T>>)| {
                    simulation.spawn(&thread, async move |thread| {
                        act(node.actor(&thread, fabric), &node.objects).await
                    })
                };
                let jobs: Vec<_> = threads.into_iter().map(spawn).collect();
                jobs.into_iter().for_each(|job| simulation.finish(job).unwrap());
            }
            Fabric::Real(kind) => {
                let (nodes, finished) =
                    (start(kind, threads, &objects), Barrier::new(threads.iter().sum()));
                together(
                    nodes.iter().flat_map(|node| {
                        node.manager.threads(node.manager.node()).map(move |id| (node, id))
                    }),
                    |(node, id)| {
                        let _abort = AbortOnPanic;
                        let mut driver = node.manager.driver(id.thread).unwrap();
                        driver.block_on(act(node.actor(driver.thread(), fabric), &node.objects));
                        finished.wait();
                    },
                );
            }
        }
    }
}

/// On each fabric: starts three nodes, loses the third, and runs `body` on the first.
pub fn run_after_node_loss<T: Send + 'static>(
    objects: impl Fn(&Channel) -> Result<T, Error> + Sync,
    body: impl AsyncFn(&Thread, &T) + Copy + 'static,
) -> Vec<(Fabric, FabricCounts)> {
    let run = |fabric| match fabric {
        Fabric::Sim { seed } => {
            let (mut simulation, threads) = simulate(seed, &[1, 1, 1], &objects);
            let (thread, node) = threads[0].clone();
            simulation.crash(THREE);
            let job =
                simulation.spawn(&thread, async move |thread| body(&thread, &node.objects).await);
            simulation.finish(job).unwrap();
            (fabric, threads[0].1.manager.counts())
        }
        Fabric::Real(kind) => {
            let mut nodes = start(kind, &[1, 1, 1], &objects);
            nodes.pop();
            let mut driver = nodes[0].manager.driver(ThreadId(0)).unwrap();
            driver.block_on(body(&driver.thread().clone(), &nodes[0].objects));
            (fabric, nodes[0].manager.counts())
        }
    };
    fabrics().map(run).collect()
}

/// The other threads would wait for ever for one that has failed.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            // Not `eprintln!`, whose output the test harness would hold back.
            let _ = std::io::stderr()
                .write_all(b"a test's thread panicked: see why with --nocapture\n");
            std::process::abort();
        }
    }
}
