//! The state of a simulated cluster, and the choice of what happens next.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Bug;
use super::cpu::{Buffered, CpuState};
use super::queue::{InFlight, KINDS, Kind, Queue, Stage, Target};
use crate::fabric::{Atomic, DEVICE_MEMORY, Doorbells, Event, Operation};
use crate::manager::Liveness;
use crate::memory::{Memory, WORD};
use crate::{Config, NodeId, Participant, ThreadId};

/// The weights that an actor may have in the draw. The slowest lags the fastest by whole round trips.
const SPEEDS: [u32; 5] = [1, 64, 512, 4096, 32768];
/// The weight of letting a timer fire first, which leaves the slowest actors far behind in time too.
const SKIP_SPEED: u32 = 8;
/// All speeds are drawn again after this many steps, on average.
const STEPS_AT_ONE_SPEED: u32 = 400;
const MAX_STEP_NS: u64 = 200;
/// A timer this close may fire before other things that are ready. A later one, such as a timeout, not.
const NEAR: Duration = Duration::from_micros(300);
const DETECTION_US: std::ops::Range<u64> = 1..5_000;

pub(super) struct World {
    pub random: fastrand::Rng,
    pub now: Duration,
    pub bug: Option<Bug>,
    pub cpus: Vec<CpuState>,
    nodes: BTreeMap<NodeId, Node>,
    queues: Vec<Queue>,
    /// Pairs of nodes, both ways round.
    cuts: BTreeSet<(NodeId, NodeId)>,
    /// When which node will find which other lost.
    losses: BTreeSet<(Duration, NodeId, NodeId)>,
    /// Two for each CPU, then [`KINDS`] for each queue.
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
    SkipTo(Duration),
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self {
            random: fastrand::Rng::with_seed(seed),
            now: Duration::ZERO,
            bug: None,
            cpus: Vec::new(),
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
        let actors = 2 * self.cpus.len() + KINDS * self.queues.len();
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

/// The NICs.
impl World {
    pub fn enqueue(&mut self, cpu: usize, target: NodeId, operation: Operation) {
        let (index, mut in_flight) = (self.queue_of(cpu, target), InFlight::new(operation));
        self.random.shuffle(&mut in_flight.remaining);
        self.queues[index].operations.push_back(in_flight);
    }

    fn report(&mut self, index: usize, place: usize) {
        let queue = &mut self.queues[index];
        queue.operations[place].reported = true;
        queue.completed += 1;
        if !queue.severed {
            let cpu = &mut self.cpus[queue.cpu];
            cpu.events.push(Event::Completed { node: queue.target, count: queue.completed });
            cpu.rung = true;
        }
        self.retire(index);
    }

    fn retire(&mut self, index: usize) {
        while self.queues[index]
            .operations
            .pop_front_if(|first| first.reported && first.stage == Stage::Done)
            .is_some()
        {}
    }

    fn advance(&mut self, index: usize, place: usize) {
        let count = self.some_of(self.queues[index].operations[place].remaining.len());
        let queue = &mut self.queues[index];
        let (target, next) = (queue.target, &mut queue.operations[place]);
        let (here, there) =
            (&*self.nodes[&self.cpus[queue.cpu].id.node].doorbells.memory, &self.nodes[&target]);
        let remote_memory = |remote: u64| {
            if remote & DEVICE_MEMORY == 0 {
                (&*there.doorbells.memory, remote)
            } else {
                (&there.device, remote ^ DEVICE_MEMORY)
            }
        };
        let (source, destination) = match next.operation {
            Operation::Put { local, remote, .. } => ((here, local), remote_memory(remote)),
            Operation::Get { local, remote, .. } | Operation::Atomic { local, remote, .. } => {
                (remote_memory(remote), (here, local))
            }
            Operation::RemoteFence | Operation::Wake(_) => ((here, 0), (here, 0)),
        };
        if let (Stage::Modifying, Operation::Atomic { atomic, .. }) = (next.stage, next.operation) {
            // Whatever the CPU or a put has written since the read is lost.
            match atomic {
                Atomic::FetchAdd(amount) => {
                    source.0.word(source.1).store(next.words[0].wrapping_add(amount), Relaxed)
                }
                Atomic::CompareSwap { expected, new } if next.words[0] == expected => {
                    source.0.word(source.1).store(new, Relaxed)
                }
                Atomic::CompareSwap { .. } => {}
            }
            next.stage = Stage::Writing;
            self.node_mut(target).atomic_in_progress = false;
            return;
        }
        for word in next.remaining.drain(next.remaining.len() - count..) {
            let at = (word * WORD) as u64;
            match next.stage {
                Stage::Reading => next.words[word] = source.0.load(source.1 + at),
                _ => destination.0.word(destination.1 + at).store(next.words[word], Relaxed),
            }
        }
        if next.remaining.is_empty() {
            self.end_stage(index, place);
        }
    }

    fn end_stage(&mut self, index: usize, place: usize) {
        let queue = &mut self.queues[index];
        let (target, next) = (queue.target, &mut queue.operations[place]);
        next.stage = match (next.stage, next.operation) {
            (Stage::Reading, Operation::Atomic { .. }) => Stage::Modifying,
            (
                Stage::Reading,
                Operation::Put { .. } | Operation::Get { .. } | Operation::Wake(_),
            ) => Stage::Writing,
            _ => Stage::Done,
        };
        next.remaining.extend(0..next.words.len());
        self.random.shuffle(&mut next.remaining);
        match (next.stage, next.operation) {
            (Stage::Modifying, _) => self.node_mut(target).atomic_in_progress = true,
            (Stage::Done, Operation::Wake(thread)) => {
                let cpu = self.cpu_of(Participant { node: target, thread });
                self.cpus[cpu].rung = true;
            }
            _ => {}
        }
        self.retire(index);
    }
}

/// Faults.
impl World {
    pub fn crash(&mut self, node: NodeId) {
        self.node_mut(node).crashed = true;
        let others: Vec<_> = self.nodes.keys().copied().filter(|&other| other != node).collect();
        for cpu in 0..self.cpus.len() {
            if self.cpus[cpu].id.node == node {
                self.cpus[cpu].buffer.clear();
                others.iter().for_each(|&other| self.sever(cpu, other));
            }
        }
        others.into_iter().for_each(|other| self.schedule_loss(other, node));
    }

    /// Empties the queues from and to `members`, and makes those between them as good as new.
    pub fn renew(&mut self, members: &[NodeId]) {
        for cpu in 0..self.cpus.len() {
            if members.contains(&self.cpus[cpu].id.node) {
                while !self.cpus[cpu].buffer.is_empty() {
                    self.drain(cpu);
                }
                self.cpus[cpu].events.clear();
            }
        }
        for queue in &mut self.queues {
            let ends = [self.cpus[queue.cpu].id.node, queue.target];
            let inside = ends.iter().filter(|node| members.contains(node)).count();
            if inside > 0 {
                if queue.operations.drain(..).any(|next| next.stage == Stage::Modifying) {
                    self.nodes
                        .entry(queue.target)
                        .and_modify(|node| node.atomic_in_progress = false);
                }
                (queue.completed, queue.severed, queue.revoked) = (0, inside == 1, inside == 1);
            }
        }
        self.cuts.retain(|(one, other)| !(members.contains(one) && members.contains(other)));
        self.losses.retain(|(_, observer, _)| !members.contains(observer));
    }

    pub fn set_paused(&mut self, node: NodeId, paused: bool) {
        self.node_mut(node).paused = paused;
    }

    pub fn set_cut(&mut self, one: NodeId, other: NodeId, cut: bool) {
        for (observer, lost) in [(one, other), (other, one)] {
            if cut {
                self.cuts.insert((observer, lost));
                self.schedule_loss(observer, lost);
            } else if self.cuts.remove(&(observer, lost))
                && self.is_in_touch(lost, observer)
                && !self.nodes[&lost].crashed
            {
                self.losses.retain(|&(_, who, whom)| (who, whom) != (observer, lost));
            }
        }
    }

    /// Keeps some prefix of a queue, whose last put may be partial. No source is read any more.
    pub fn sever(&mut self, cpu: usize, target: NodeId) {
        self.cpus[cpu]
            .buffer
            .retain(|entry| !matches!(*entry, Buffered::Post(node, _) if node == target));
        let index = self.queue_of(cpu, target);
        let Queue { operations, severed, .. } = &mut self.queues[index];
        *severed = true;
        // A put whose source is unread has stopped all after it, but for an atomic on device memory.
        let least =
            operations.iter().rposition(InFlight::has_touched_target).map_or(0, |place| place + 1);
        let most = operations
            .iter()
            .position(|next| next.is_put() && next.stage == Stage::Reading)
            .unwrap_or(operations.len());
        operations.truncate(self.random.usize(least..=most.max(least)));
        operations.retain(|next| !(next.is_put() && next.stage == Stage::Reading));
        if let Some(last) =
            operations.back_mut().filter(|last| last.is_put() && last.stage == Stage::Writing)
        {
            last.remaining.truncate(self.random.usize(..=last.remaining.len()));
        }
    }

    fn is_in_touch(&self, observer: NodeId, other: NodeId) -> bool {
        self.nodes[&observer]
            .liveness
            .as_ref()
            .is_some_and(|liveness| liveness.check(other).is_ok())
    }

    fn schedule_loss(&mut self, observer: NodeId, lost: NodeId) {
        self.losses.insert((
            self.now + Duration::from_micros(self.random.u64(DETECTION_US)),
            observer,
            lost,
        ));
    }

    fn deliver_losses(&mut self) {
        while let Some(&(_, observer, lost)) =
            self.losses.first().filter(|(time, ..)| *time <= self.now)
        {
            self.losses.pop_first();
            self.nodes[&observer]
                .liveness
                .iter()
                .for_each(|liveness| liveness.lose(lost, "the simulation says so"));
            self.cpus
                .iter_mut()
                .filter(|cpu| cpu.id.node == observer)
                .for_each(|cpu| cpu.rung = true);
        }
    }
}
