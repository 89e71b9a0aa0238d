//! The state of a simulated cluster.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::queue::{KINDS, Kind, Queue};
use super::visibility::HiddenWords;
use crate::bug::Bug;
use crate::fabric::doorbell::Doorbells;
use crate::fabric::liveness::Liveness;
use crate::fabric::operation::Operation;
use crate::fabric::traits::Event;
use crate::ids::{NodeId, Participant, ThreadId};
use crate::memory::Memory;

/// The weights that an actor may have in the draw. The slowest lags the fastest by whole round trips.
pub(super) const SPEEDS: [u32; 5] = [1, 64, 512, 4096, 32768];

pub(crate) struct World {
    pub(super) random: fastrand::Rng,
    pub now: Duration,
    pub bugs: Vec<Bug>,
    pub(super) cpus: Vec<CpuState>,
    pub(super) hidden: HiddenWords,
    pub(super) is_put_order_relaxed: bool,
    /// Whether a CPU performs the operations on its own node, as on `tcp`.
    pub maps_own_memory: bool,
    pub(super) nodes: BTreeMap<NodeId, Node>,
    pub(super) queues: Vec<Queue>,
    /// Pairs of nodes, both ways round.
    pub(super) cuts: BTreeSet<(NodeId, NodeId)>,
    /// When which node will find which other lost.
    pub(super) losses: BTreeSet<(Duration, NodeId, NodeId)>,
    /// Two for each CPU, then [`KINDS`] for each queue, then one for showing hidden words if there can be any.
    pub(super) speeds: Vec<u32>,
    pub(super) candidates: Vec<(u32, Step)>,
}

pub(super) struct Node {
    pub doorbells: Arc<Doorbells>,
    pub device: Memory,
    pub liveness: Option<Arc<Liveness>>,
    pub crashed: bool,
    pub paused: bool,
    pub atomic_in_progress: bool,
}

pub(super) struct CpuState {
    pub id: Participant,
    pub buffer: VecDeque<Buffered>,
    pub events: Vec<Event>,
    /// Whether its doorbell has rung since it last ran.
    pub rung: bool,
}

/// Operations pass through the store buffer too, which keeps them behind the thread's earlier stores.
pub(super) enum Buffered {
    /// Offsets and values, which reach memory from last to first.
    Words(Vec<(u64, u64)>),
    Post(NodeId, Operation),
}

#[derive(Clone, Copy)]
pub(super) enum Step {
    Run(usize),
    Drain(usize),
    Nic(usize, Kind, usize),
    ShowHidden,
    SkipTo(Duration),
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self {
            random: fastrand::Rng::with_seed(seed),
            now: Duration::ZERO,
            bugs: Vec::new(),
            cpus: Vec::new(),
            hidden: HiddenWords::default(),
            is_put_order_relaxed: false,
            maps_own_memory: false,
            nodes: BTreeMap::new(),
            queues: Vec::new(),
            cuts: BTreeSet::new(),
            losses: BTreeSet::new(),
            speeds: Vec::new(),
            candidates: Vec::new(),
        }
    }

    /// The memory that `node` has, unless it is new or has crashed.
    pub fn doorbells_of(&self, node: NodeId) -> Option<Arc<Doorbells>> {
        self.nodes.get(&node).filter(|node| !node.crashed).map(|node| node.doorbells.clone())
    }

    /// Adds a node, or starts it in a new generation.
    pub fn add_node(
        &mut self,
        node: NodeId,
        threads: usize,
        nodes: &[NodeId],
        doorbells: Arc<Doorbells>,
        device: Memory,
    ) {
        let state = Node {
            doorbells,
            device,
            liveness: None,
            crashed: false,
            paused: false,
            atomic_in_progress: false,
        };
        if self.nodes.insert(node, state).is_some() {
            return;
        }
        for thread in (0..threads as u8).map(ThreadId) {
            let queue = |target| Queue {
                cpu: self.cpus.len(),
                target,
                operations: VecDeque::new(),
                completed: 0,
                disconnected: false,
                revoked: false,
            };
            self.queues.extend(nodes.iter().copied().map(queue));
            let id = Participant { node, thread };
            self.cpus.push(CpuState {
                id,
                buffer: VecDeque::new(),
                events: Vec::new(),
                rung: false,
            });
        }
        self.draw_speeds();
    }

    pub fn relax_put_order(&mut self) {
        assert!(!self.maps_own_memory, "puts to mapped memory stay in order");
        self.is_put_order_relaxed = true;
        self.draw_speeds();
    }

    pub fn attach(&mut self, node: NodeId, liveness: Arc<Liveness>) {
        self.node_mut(node).liveness = Some(liveness);
    }

    pub fn cpu_of(&self, id: Participant) -> usize {
        self.cpus
            .iter()
            .position(|cpu| cpu.id == id)
            .expect("the thread belongs to this simulation")
    }

    pub fn memory_of(&self, cpu: usize) -> &Memory {
        &self.nodes[&self.cpus[cpu].id.node].doorbells.memory
    }

    /// How many of `count` words to handle in one step.
    pub fn some_of(&mut self, count: usize) -> usize {
        if count < 2 || self.random.bool() { count } else { self.random.usize(1..count) }
    }

    pub(super) fn draw_speeds(&mut self) {
        let actors = 2 * self.cpus.len()
            + KINDS * self.queues.len()
            + usize::from(self.is_put_order_relaxed);
        self.speeds =
            (0..actors).map(|_| SPEEDS[self.random.u8(..SPEEDS.len() as u8) as usize]).collect();
    }

    pub(super) fn node_mut(&mut self, node: NodeId) -> &mut Node {
        self.nodes.get_mut(&node).expect("a node of the simulation")
    }

    pub(super) fn queue_of(&self, cpu: usize, target: NodeId) -> usize {
        self.queues
            .iter()
            .position(|queue| (queue.cpu, queue.target) == (cpu, target))
            .expect("a node of the cluster")
    }
}
