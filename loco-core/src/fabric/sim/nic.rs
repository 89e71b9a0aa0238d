//! The NICs: how queued operations take effect and complete.

use std::sync::atomic::Ordering::Relaxed;

use super::queue::{InFlight, Stage};
use super::world::World;
use crate::fabric::operation::{Atomic, DEVICE_MEMORY, Operation};
use crate::fabric::traits::Event;
use crate::ids::{NodeId, Participant};
use crate::memory::WORD;

impl World {
    pub fn enqueue(&mut self, cpu: usize, target: NodeId, operation: Operation) {
        let (index, mut in_flight) = (self.queue_of(cpu, target), InFlight::new(operation));
        self.random.shuffle(&mut in_flight.remaining);
        self.queues[index].operations.push_back(in_flight);
    }

    pub(super) fn report(&mut self, index: usize, place: usize) {
        let queue = &mut self.queues[index];
        queue.operations[place].reported = true;
        queue.completed += 1;
        if !queue.disconnected {
            let cpu = &mut self.cpus[queue.cpu];
            cpu.events.push(Event::Completed { node: queue.target, count: queue.completed });
            cpu.rung = true;
        }
        self.retire(index);
    }

    pub(super) fn retire(&mut self, index: usize) {
        while self.queues[index]
            .operations
            .pop_front_if(|first| first.reported && first.stage == Stage::Done)
            .is_some()
        {}
    }

    pub(super) fn advance(&mut self, index: usize, place: usize) {
        let count = self.some_of(self.queues[index].operations[place].remaining.len());
        let queue = &mut self.queues[index];
        let (target, next) = (queue.target, &mut queue.operations[place]);
        let origin = self.cpus[queue.cpu].id.node;
        let (here, there) = (&*self.nodes[&origin].doorbells.memory, &self.nodes[&target]);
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
        if let (Stage::Modifying, Operation::Atomic { atomic, remote, .. }) =
            (next.stage, next.operation)
        {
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
            self.hidden.show(target, remote);
            next.stage = Stage::Writing;
            self.node_mut(target).atomic_in_progress = false;
            return;
        }
        // The memory that this stage touches, and whether what it writes there is hidden at first.
        let ((node, start), hides) = match (next.operation, next.stage) {
            (Operation::Put { local, .. }, Stage::Reading) => ((origin, local), false),
            (Operation::Put { remote, .. }, _) => ((target, remote), self.is_put_order_relaxed),
            (Operation::Get { remote, .. } | Operation::Atomic { remote, .. }, Stage::Reading) => {
                ((target, remote), false)
            }
            _ => ((origin, destination.1), false),
        };
        if matches!(
            (next.operation, next.stage),
            (Operation::Get { len: 1.., .. } | Operation::Atomic { .. }, Stage::Reading)
                | (Operation::Wake(_), Stage::Writing)
        ) && start & DEVICE_MEMORY == 0
        {
            self.hidden.show_queue(index);
        }
        for word in next.remaining.drain(next.remaining.len() - count..) {
            let at = (word * WORD) as u64;
            if hides {
                self.hidden.hide(node, start + at, index, destination.0.load(destination.1 + at));
            } else {
                self.hidden.show(node, start + at);
            }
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
            // It is a CPU's atomic then, which nothing can come into.
            (Stage::Modifying, _) if self.maps_own_memory => return self.advance(index, place),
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
