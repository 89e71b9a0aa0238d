//! A simulated thread's own accesses to memory, through a store buffer.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::Bug;
use super::world::World;
use crate::fabric::{Atomic, Event, Operation};
use crate::memory::WORD;
use crate::{Buffer, NodeId, Participant};

/// A thread's handle on its part of the world.
#[derive(Clone)]
pub(crate) struct Cpu {
    pub(super) world: Arc<Mutex<World>>,
    pub(super) index: usize,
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

impl Cpu {
    pub fn load(&self, offset: u64) -> u64 {
        let world = &mut *self.world.lock();
        world.meanwhile();
        world.load(self.index, offset)
    }

    /// The words are loaded in any order, while the rest of the world moves on.
    pub fn read(&self, offset: u64, len: usize) -> Buffer {
        let (world, mut into) = (&mut *self.world.lock(), Buffer::to_fill(len));
        assert!(world.memory_of(self.index).holds(offset, len), "a read is outside network memory");
        let mut unread: Vec<_> = (0..into.len() / WORD).collect();
        world.random.shuffle(&mut unread);
        while !unread.is_empty() {
            world.meanwhile();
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
        world.meanwhile();
        let mut words: Vec<_> = (offset..)
            .step_by(WORD)
            .zip(bytes.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)))
            .collect();
        world.random.shuffle(&mut words);
        world.cpus[self.index].buffer.push_back(Buffered::Words(words));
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

impl World {
    pub(super) fn post(&mut self, cpu: usize, node: NodeId, operation: Operation) {
        self.cpus[cpu].buffer.push_back(Buffered::Post(node, operation));
        self.meanwhile();
    }

    /// Lets some of the oldest entry of a store buffer out.
    pub(super) fn drain(&mut self, cpu: usize) {
        match self.cpus[cpu].buffer.pop_front() {
            Some(Buffered::Words(mut words)) => {
                let count = self.some_of(words.len());
                for (offset, value) in words.drain(words.len() - count..) {
                    self.hidden.show(self.cpus[cpu].id.node, offset);
                    self.memory_of(cpu).word(offset).store(value, Relaxed);
                }
                if !words.is_empty() {
                    self.cpus[cpu].buffer.push_front(Buffered::Words(words));
                }
            }
            Some(Buffered::Post(node, operation)) => self.enqueue(cpu, node, operation),
            None => {}
        }
    }

    fn drain_all(&mut self, cpu: usize) {
        while !self.cpus[cpu].buffer.is_empty() {
            self.drain(cpu);
            self.meanwhile();
        }
    }

    fn load(&self, cpu: usize, offset: u64) -> u64 {
        let newest = self.cpus[cpu].buffer.iter().rev().find_map(|entry| match entry {
            Buffered::Words(words) => words.iter().find(|(written, _)| *written == offset),
            Buffered::Post(..) => None,
        });
        newest
            .map(|&(_, value)| value)
            .or_else(|| self.hidden.seen_at(self.cpus[cpu].id.node, offset))
            .unwrap_or_else(|| self.memory_of(cpu).load(offset))
    }
}
