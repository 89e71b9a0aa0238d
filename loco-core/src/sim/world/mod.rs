//! The state of a simulated cluster, and the choice of what happens next.

mod faults;
mod nic;
mod visibility;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::Bug;
use super::cpu::CpuState;
use super::queue::{KINDS, Kind, Queue, Target};
use crate::fabric::Doorbells;
use crate::manager::Liveness;
use crate::memory::Memory;
use crate::{Config, NodeId, Participant, ThreadId};
use visibility::HiddenWords;

/// The weights that an actor may have in the draw. The slowest lags the fastest by whole round trips.
const SPEEDS: [u32; 5] = [1, 64, 512, 4096, 32768];
/// The weight of letting a timer fire first, which leaves the slowest actors far behind in time too.
const SKIP_SPEED: u32 = 8;
/// All speeds are drawn again after this many steps, on average.
const STEPS_AT_ONE_SPEED: u32 = 400;
const MAX_STEP_NS: u64 = 200;
/// A timer this close may fire before other things that are ready. A later one, such as a timeout, not.
const NEAR: Duration = Duration::from_micros(300);

pub(super) struct World {
    pub random: fastrand::Rng,
    pub now: Duration,
    pub bugs: Vec<Bug>,
    pub cpus: Vec<CpuState>,
    pub hidden: HiddenWords,
    is_put_order_relaxed: bool,
    nodes: BTreeMap<NodeId, Node>,
    queues: Vec<Queue>,
    /// Pairs of nodes, both ways round.
    cuts: BTreeSet<(NodeId, NodeId)>,
    /// When which node will find which other lost.
    losses: BTreeSet<(Duration, NodeId, NodeId)>,
    /// Two for each CPU, then [`KINDS`] for each queue, then one for showing hidden words if there can be any.
    speeds: Vec<u32>,
    candidates: Vec<(u32, Step)>,
}

struct Node {
    doorbells: Arc<Doorbells>,
    device: Memory,
    liveness: Option<Arc<Liveness>>,
    crashed: bool,
    paused: bool,
    atomic_in_progress: bool,
}

/// A thread that the simulation runs.
pub(super) struct Turn {
    pub cpu: usize,
    pub woken: bool,
    pub timer: Option<Duration>,
}

#[derive(Clone, Copy)]
enum Step {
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
    pub fn seat(&mut self, config: &Config, doorbells: Arc<Doorbells>, device: Memory) {
        let node = Node {
            doorbells,
            device,
            liveness: None,
            crashed: false,
            paused: false,
            atomic_in_progress: false,
        };
        if self.nodes.insert(config.node, node).is_some() {
            return;
        }
        for thread in (0..config.threads as u8).map(ThreadId) {
            let queue = |target| Queue {
                cpu: self.cpus.len(),
                target,
                operations: VecDeque::new(),
                completed: 0,
                severed: false,
                revoked: false,
            };
            self.queues.extend(config.nodes().into_iter().map(queue));
            let id = Participant { node: config.node, thread };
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

    /// Takes one step, or gives the CPU whose thread is to run. `None` if nothing is left to happen.
    pub fn step(&mut self, turns: impl Iterator<Item = Turn>) -> Option<Option<usize>> {
        self.deliver_losses();
        self.list_hardware_steps();
        let mut next_time = self.losses.first().map(|&(time, ..)| time);
        for Turn { cpu, woken, timer } in turns {
            let node = &self.nodes[&self.cpus[cpu].id.node];
            if node.crashed || node.paused {
                continue;
            }
            if woken || self.cpus[cpu].rung || timer.is_some_and(|time| time <= self.now) {
                self.candidates.push((self.speeds[2 * cpu], Step::Run(cpu)));
            } else {
                next_time = next_time.into_iter().chain(timer).min();
            }
        }
        if let Some(time) =
            next_time.filter(|&time| self.candidates.is_empty() || time <= self.now + NEAR)
        {
            self.candidates.push((SKIP_SPEED, Step::SkipTo(time)));
        }
        let step = self.pick()?;
        Some(self.take(step))
    }

    /// Lets the hardware move on, perhaps, in the middle of a thread's turn.
    pub fn meanwhile(&mut self) {
        let steps = match self.random.u8(..16) {
            0 => self.random.u32(..40),
            1..4 => self.random.u32(1..4),
            _ => 0,
        };
        for _ in 0..steps {
            self.list_hardware_steps();
            // The thread counts as a candidate, or a slow step would be taken for want of any other.
            self.candidates.push((SPEEDS[1], Step::SkipTo(self.now)));
            let step = self.pick().expect("there is a candidate");
            self.take(step);
        }
    }

    /// How many of `count` words to handle in one step.
    pub fn some_of(&mut self, count: usize) -> usize {
        if count < 2 || self.random.bool() { count } else { self.random.usize(1..count) }
    }

    fn list_hardware_steps(&mut self) {
        self.candidates.clear();
        if !self.hidden.is_empty() {
            self.candidates.push((self.speeds[self.speeds.len() - 1], Step::ShowHidden));
        }
        for (index, _) in self.cpus.iter().enumerate().filter(|(_, cpu)| !cpu.buffer.is_empty()) {
            self.candidates.push((self.speeds[2 * index + 1], Step::Drain(index)));
        }
        for (index, queue) in
            self.queues.iter().enumerate().filter(|(_, queue)| !queue.operations.is_empty())
        {
            let node = &self.nodes[&queue.target];
            let reachable = !node.crashed
                && !queue.revoked
                && !self.cuts.contains(&(self.cpus[queue.cpu].id.node, queue.target));
            queue.steps(
                Target { reachable, atomic_in_progress: node.atomic_in_progress },
                |kind, place| {
                    let speed = self.speeds[2 * self.cpus.len() + KINDS * index + kind as usize];
                    self.candidates.push((speed, Step::Nic(index, kind, place)));
                },
            );
        }
    }

    fn pick(&mut self) -> Option<Step> {
        if self.random.u32(..STEPS_AT_ONE_SPEED) == 0 {
            self.draw_speeds();
        }
        let total: u32 = self.candidates.iter().map(|(speed, _)| speed).sum();
        let mut point = self.random.u32(..total.max(1));
        self.candidates
            .iter()
            .find(|&&(speed, _)| point.checked_sub(speed).map(|rest| point = rest).is_none())
            .map(|&(_, step)| step)
    }

    fn draw_speeds(&mut self) {
        let actors = 2 * self.cpus.len()
            + KINDS * self.queues.len()
            + usize::from(self.is_put_order_relaxed);
        self.speeds =
            (0..actors).map(|_| SPEEDS[self.random.u8(..SPEEDS.len() as u8) as usize]).collect();
    }

    fn take(&mut self, step: Step) -> Option<usize> {
        self.now += Duration::from_nanos(self.random.u64(1..=MAX_STEP_NS));
        match step {
            Step::Run(cpu) => {
                self.cpus[cpu].rung = false;
                return Some(cpu);
            }
            Step::Drain(cpu) => self.drain(cpu),
            Step::Nic(queue, Kind::Completion, place) => self.report(queue, place),
            Step::Nic(queue, _, place) => self.advance(queue, place),
            Step::ShowHidden => self.hidden.show_some(&mut self.random),
            Step::SkipTo(time) => self.now = self.now.max(time),
        }
        None
    }

    fn node_mut(&mut self, node: NodeId) -> &mut Node {
        self.nodes.get_mut(&node).expect("a node of the simulation")
    }

    fn queue_of(&self, cpu: usize, target: NodeId) -> usize {
        self.queues
            .iter()
            .position(|queue| (queue.cpu, queue.target) == (cpu, target))
            .expect("a node of the cluster")
    }
}
