//! One-sided operations, and performing them with the CPU.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::fence;

use super::doorbell::Doorbells;
use crate::ids::ThreadId;
use crate::memory::Memory;

/// Set in an offset that counts from the start of a node's device memory.
pub(crate) const DEVICE_MEMORY: u64 = 1 << 55;

/// A one-sided operation. Its fields are offsets into the two nodes' network memory.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Operation {
    Put {
        local: u64,
        remote: u64,
        len: u32,
    },
    Get {
        local: u64,
        remote: u64,
        len: u32,
    },
    /// The word's earlier value is written to `local`.
    Atomic {
        local: u64,
        remote: u64,
        atomic: Atomic,
    },
    /// Later operations in the queue start only once earlier gets and atomics are complete.
    RemoteFence,
    /// Wakes a thread of the node, once the queue's earlier puts have landed.
    Wake(ThreadId),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Atomic {
    FetchAdd(u64),
    CompareSwap { expected: u64, new: u64 },
}

impl Operation {
    /// Performs the operation with this CPU, on a `peer` whose memory it can reach.
    #[inline]
    pub(super) fn perform(self, memory: &Memory, peer: &Doorbells) {
        match self {
            Self::Put { local, remote, len } => {
                // Keeps the put from landing before earlier ones.
                fence(Release);
                memory.copy_to(local, &peer.memory, remote, len as usize);
            }
            Self::Get { local, remote, len } => {
                // Keeps the loads from passing earlier puts, which the CPU would allow.
                fence(SeqCst);
                peer.memory.copy_to(remote, memory, local, len as usize);
                // Keeps later accesses from being satisfied before the get.
                fence(Acquire);
            }
            Self::Atomic { local, remote, atomic } => {
                memory.word(local).store(atomic.perform(&peer.memory, remote), Relaxed)
            }
            Self::RemoteFence => {}
            Self::Wake(thread) => peer.ring(thread),
        }
    }
}

impl Atomic {
    /// Performs the operation with this CPU, and returns the word's earlier value.
    #[inline]
    pub fn perform(self, memory: &Memory, offset: u64) -> u64 {
        // SeqCst keeps a queue's earlier puts before the atomic and its later gets after it.
        let word = memory.word(offset);
        match self {
            Self::FetchAdd(amount) => word.fetch_add(amount, SeqCst),
            Self::CompareSwap { expected, new } => {
                word.compare_exchange(expected, new, SeqCst, SeqCst).unwrap_or_else(|found| found)
            }
        }
    }
}
