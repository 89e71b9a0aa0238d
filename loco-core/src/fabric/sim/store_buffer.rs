//! Store buffers: how a CPU's stores reach memory, and what its loads see until then.

use std::sync::atomic::Ordering::Relaxed;

use super::world::{Buffered, World};

impl World {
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

    pub(super) fn load(&self, cpu: usize, offset: u64) -> u64 {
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
