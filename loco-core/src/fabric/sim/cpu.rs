//! A simulated thread's port, and its own accesses to memory. Both go through its store buffer.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::world::{Buffered, World};
use crate::buffer::Buffer;
use crate::bug::Bug;
use crate::fabric::operation::{Atomic, Operation};
use crate::fabric::traits::{Event, Port};
use crate::ids::{NodeId, Participant};
use crate::memory::{Memory, WORD};

/// A thread's handle on its part of the world.
#[derive(Clone)]
pub(crate) struct Cpu {
    pub(super) world: Arc<Mutex<World>>,
    pub(super) index: usize,
}

impl Cpu {
    /// The CPU that `port` is, if it is a port of the simulated fabric.
    pub fn of_port(port: &dyn Port) -> Option<Self> {
        (port as &dyn Any).downcast_ref().cloned()
    }

    pub fn load(&self, offset: u64) -> u64 {
        let world = &mut *self.world.lock();
        world.step_hardware();
        world.load(self.index, offset)
    }

    /// The words are loaded in any order, while the rest of the world moves on.
    pub fn read(&self, offset: u64, len: usize) -> Buffer {
        let (world, mut into) = (&mut *self.world.lock(), Buffer::to_fill(len));
        assert!(world.memory_of(self.index).holds(offset, len), "a read is outside network memory");
        let mut unread: Vec<_> = (0..into.len() / WORD).collect();
        world.random.shuffle(&mut unread);
        while !unread.is_empty() {
            world.step_hardware();
            let count = world.some_of(unread.len());
            for index in unread.drain(unread.len() - count..) {
                into.as_chunks_mut().0[index] =
                    world.load(self.index, offset + (index * WORD) as u64).to_ne_bytes();
            }
        }
        into
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) {
        let world = &mut *self.world.lock();
        assert!(
            world.memory_of(self.index).holds(offset, bytes.len()),
            "a write is outside network memory"
        );
        world.step_hardware();
        // Operations on mapped memory would pass a store buffer.
        if world.maps_own_memory {
            return world.memory_of(self.index).write(offset, bytes);
        }
        let mut words: Vec<_> = (offset..)
            .step_by(WORD)
            .zip(bytes.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)))
            .collect();
        world.random.shuffle(&mut words);
        world.cpus[self.index].buffer.push_back(Buffered::Words(words));
    }

    pub fn step_hardware(&self) {
        self.world.lock().step_hardware();
    }

    pub fn fence(&self) {
        self.world.lock().drain_all(self.index);
    }

    pub fn atomic(&self, offset: u64, atomic: Atomic) -> u64 {
        let world = &mut *self.world.lock();
        world.drain_all(self.index);
        world.hidden.show(world.cpus[self.index].id.node, offset);
        atomic.perform(world.memory_of(self.index), offset)
    }

    pub fn now(&self) -> Duration {
        self.world.lock().now
    }

    pub fn has_bug(&self, bug: Bug) -> bool {
        self.world.lock().bugs.contains(&bug)
    }
}

impl Port for Cpu {
    fn post(&mut self, node: NodeId, operation: Operation) {
        let world = &mut *self.world.lock();
        if !world.maps_own_memory || node != world.cpus[self.index].id.node {
            world.post(self.index, node, operation);
        } else if let Operation::Wake(thread) = operation {
            let cpu = world.cpu_of(Participant { node, thread });
            world.cpus[cpu].rung = true;
        } else {
            operation.perform(world.memory_of(self.index), &world.nodes[&node].doorbells);
        }
    }

    fn mapped(&self, node: NodeId) -> Option<Arc<Memory>> {
        let world = self.world.lock();
        let is_mapped = world.maps_own_memory && node == world.cpus[self.index].id.node;
        is_mapped.then(|| world.nodes[&node].doorbells.memory.clone())
    }

    fn poll(&mut self, events: &mut Vec<Event>) {
        events.append(&mut self.world.lock().cpus[self.index].events);
    }

    fn disconnect(&mut self, node: NodeId) {
        self.world.lock().disconnect(self.index, node);
    }
}
