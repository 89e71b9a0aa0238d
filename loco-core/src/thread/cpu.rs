//! What a thread does with its own CPU: accesses to its node's memory, and reading the clock.

use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::fence;
use std::time::Duration;

use super::handle::Thread;
use crate::buffer::Buffer;
use crate::bug::Bug;
use crate::fabric::Atomic;
use crate::ids::Address;
use crate::memory::{CACHE_LINE, Memory, prefetch};

/// Returns `$result` if the thread is simulated.
macro_rules! if_simulated {
    ($thread:expr, |$cpu:ident| $result:expr) => {
        #[cfg(feature = "sim")]
        if let Some($cpu) = &$thread.0.simulated_cpu {
            return $result;
        }
    };
}

/// The CPU's accesses, which panic on another node's address.
impl Thread {
    /// Loads a word of this node's memory.
    #[inline]
    pub fn load(&self, address: Address) -> u64 {
        if_simulated!(self, |cpu| cpu.load(self.own(address)));
        self.0.memory.load(self.own(address))
    }

    /// Stores a word of this node's memory.
    #[inline]
    pub fn store(&self, address: Address, value: u64) {
        self.write(address, &value.to_ne_bytes());
    }

    /// Copies out of this node's memory. The copy may be torn between words.
    #[inline]
    pub fn read(&self, address: Address, len: usize) -> Buffer {
        if_simulated!(self, |cpu| cpu.read(self.own(address), len));
        copy_out(&self.0.memory, self.own(address), len)
    }

    /// As [`Thread::read`], into a buffer. For another node that is [mapped](Thread::is_mapped), it is
    /// a get, except that the caller must see to it that the node is [reached](Thread::reach).
    #[inline(always)]
    #[doc(hidden)]
    pub fn read_into(&self, address: Address, len: usize, bytes: &mut Buffer) {
        let Some(memory) = self.mapped(address.node) else {
            return *bytes = self.read(address, len);
        };
        self.0.counters.gets.add((address.node != self.node()).into());
        self.fenced_read(
            #[inline(always)]
            || memory.read_to_vec(address.offset, len, bytes),
        );
    }

    /// Goes on with a [read](Thread::read_into), and appends the copy to `bytes`.
    #[inline]
    #[doc(hidden)]
    pub fn read_rest(&self, address: Address, len: usize, bytes: &mut Vec<u8>) {
        match self.mapped(address.node) {
            Some(memory) => self.fenced_read(|| memory.append_to_vec(address.offset, len, bytes)),
            None => bytes.extend_from_slice(&self.read(address, len)),
        }
    }

    #[inline(always)]
    fn fenced_read(&self, read: impl FnOnce()) {
        // The CPU would let these loads pass an earlier put.
        self.memory_fence();
        read();
        // Keeps later accesses from being satisfied before these loads.
        fence(Acquire);
    }

    /// Copies into this node's memory. The words become visible in any order.
    #[inline]
    pub fn write(&self, address: Address, bytes: &[u8]) {
        if_simulated!(self, |cpu| cpu.write(self.own(address), bytes));
        self.copy_in(&self.0.memory, self.own(address), bytes);
    }

    /// The CPU's own compare-and-swap, which is also a memory fence. It gives the earlier value.
    /// It is not atomic against [`Thread::compare_swap`].
    pub fn local_compare_swap(&self, address: Address, expected: u64, new: u64) -> u64 {
        let atomic = Atomic::CompareSwap { expected, new };
        if_simulated!(self, |cpu| cpu.atomic(self.own(address), atomic));
        self.memory_fence();
        self.0.unfenced_store.set(true);
        let earlier = atomic.perform(&self.0.memory, self.own(address));
        self.memory_fence();
        earlier
    }

    /// Keeps later loads from passing earlier stores.
    #[inline]
    pub fn memory_fence(&self) {
        if_simulated!(self, |cpu| cpu.fence());
        if self.0.unfenced_store.replace(false) {
            fence(SeqCst);
        }
    }

    /// Hints that `len` bytes at `address`, on any node, will be used soon.
    #[inline]
    pub fn prefetch(&self, address: Address, len: usize) {
        if let Some(start) = self.cpu_address(address) {
            // The hardware takes over on longer runs.
            prefetch(start);
            prefetch(start + len.clamp(1, CACHE_LINE as usize + 1) - 1);
        }
    }

    /// Where `address` is for this CPU, if it reaches that memory. It is good only for a [`prefetch`].
    #[inline(always)]
    #[doc(hidden)]
    pub fn cpu_address(&self, address: Address) -> Option<usize> {
        let own = (address.node == self.node()).then_some(&*self.0.memory);
        Some(self.mapped(address.node).or(own)?.cpu_address(address.offset))
    }

    /// The time on this thread's clock, which never runs backwards.
    pub fn now(&self) -> Duration {
        if_simulated!(self, |cpu| cpu.now());
        self.0.started.elapsed()
    }

    #[inline]
    pub(crate) fn has_bug(&self, _bug: Bug) -> bool {
        if_simulated!(self, |cpu| cpu.has_bug(_bug));
        false
    }

    /// In a simulation, lets other nodes' operations land before an access to mapped memory.
    #[inline(always)]
    pub(super) fn interleave(&self) {
        if_simulated!(self, |cpu| cpu.step_hardware());
    }

    /// `spans` come to `total` bytes, and are on this node or one that is mapped.
    #[inline]
    pub(super) fn copy_spans(
        &self,
        spans: impl Iterator<Item = (Address, usize)>,
        total: usize,
    ) -> Buffer {
        let (mut bytes, mut end) = (Buffer::to_fill(total), 0);
        for (address, len) in spans {
            end += len;
            match self.mapped(address.node) {
                Some(memory) => {
                    // The CPU would let these loads pass an earlier put.
                    self.memory_fence();
                    memory.read(address.offset, &mut bytes[end - len..end]);
                }
                None => bytes[end - len..end].copy_from_slice(&self.read(address, len)),
            }
        }
        // Keeps later accesses from being satisfied before these loads.
        fence(Acquire);
        bytes
    }

    #[inline]
    pub(super) fn copy_in(&self, memory: &Memory, offset: u64, bytes: &[u8]) {
        self.interleave();
        // Keeps these stores from landing before earlier ones.
        fence(Release);
        memory.write(offset, bytes);
        self.0.unfenced_store.set(true);
    }
}

#[inline]
pub(crate) fn copy_out(memory: &Memory, offset: u64, len: usize) -> Buffer {
    let mut bytes = Buffer::to_fill(len);
    memory.read(offset, &mut bytes);
    // Keeps later accesses from being satisfied before these loads.
    fence(Acquire);
    bytes
}
