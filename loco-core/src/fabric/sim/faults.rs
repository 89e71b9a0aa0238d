//! Crashes, pauses and cuts, and how nodes learn of them.

use std::time::Duration;

use super::queue::{InFlight, Queue, Stage};
use super::world::{Buffered, World};
use crate::ids::NodeId;

const DETECTION_US: std::ops::Range<u64> = 1..5_000;

impl World {
    pub fn crash(&mut self, node: NodeId) {
        self.node_mut(node).crashed = true;
        let others: Vec<_> = self.nodes.keys().copied().filter(|&other| other != node).collect();
        for cpu in 0..self.cpus.len() {
            if self.cpus[cpu].id.node == node {
                self.cpus[cpu].buffer.clear();
                others.iter().for_each(|&other| self.disconnect(cpu, other));
            }
        }
        others.into_iter().for_each(|other| self.schedule_loss(other, node));
    }

    /// Empties the queues from and to `members`, and makes those between them as good as new.
    pub fn start_generation(&mut self, members: &[NodeId]) {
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
                (queue.completed, queue.disconnected, queue.revoked) =
                    (0, inside == 1, inside == 1);
            }
        }
        self.hidden.show_nodes(members);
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
                && self.is_connected(lost, observer)
                && !self.nodes[&lost].crashed
            {
                self.losses.retain(|&(_, who, whom)| (who, whom) != (observer, lost));
            }
        }
    }

    /// Keeps some prefix of a queue, whose last put may be partial. No source is read any more.
    pub fn disconnect(&mut self, cpu: usize, target: NodeId) {
        self.cpus[cpu]
            .buffer
            .retain(|entry| !matches!(*entry, Buffered::Post(node, _) if node == target));
        let index = self.queue_of(cpu, target);
        let Queue { operations, disconnected, .. } = &mut self.queues[index];
        *disconnected = true;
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

    fn is_connected(&self, observer: NodeId, other: NodeId) -> bool {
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

    pub(super) fn deliver_losses(&mut self) {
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
