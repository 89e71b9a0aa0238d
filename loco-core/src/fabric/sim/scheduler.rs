//! The seeded choice of what happens next.

use std::time::Duration;

use super::queue::{KINDS, Kind, Target};
use super::world::{Buffered, SPEEDS, Step, World};
use crate::fabric::operation::Operation;
use crate::ids::NodeId;

/// The weight of letting a timer fire first, which leaves the slowest actors far behind in time too.
const SKIP_SPEED: u32 = 8;
/// All speeds are drawn again after this many steps, on average.
const STEPS_AT_ONE_SPEED: u32 = 400;
const MAX_STEP_NS: u64 = 200;
/// A timer this close may fire before other things that are ready. A later one, such as a timeout, not.
const NEAR: Duration = Duration::from_micros(300);

/// A thread that the simulation runs.
pub(crate) struct ThreadStatus {
    pub cpu: usize,
    pub woken: bool,
    pub timer: Option<Duration>,
}

impl World {
    /// Takes one step, or gives the CPU whose thread is to run. `None` if nothing is left to happen.
    pub fn step(&mut self, statuses: impl Iterator<Item = ThreadStatus>) -> Option<Option<usize>> {
        self.deliver_losses();
        self.list_hardware_steps();
        let mut next_time = self.losses.first().map(|&(time, ..)| time);
        for ThreadStatus { cpu, woken, timer } in statuses {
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
    pub fn step_hardware(&mut self) {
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

    pub(super) fn post(&mut self, cpu: usize, node: NodeId, operation: Operation) {
        self.cpus[cpu].buffer.push_back(Buffered::Post(node, operation));
        self.step_hardware();
    }

    pub(super) fn drain_all(&mut self, cpu: usize) {
        while !self.cpus[cpu].buffer.is_empty() {
            self.drain(cpu);
            self.step_hardware();
        }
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
}
