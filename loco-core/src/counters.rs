//! Counts of fabric operations, kept by each thread and summed on demand.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A count that one thread raises and any thread reads. Raising it costs no locked instruction.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Raises the count. Additions from two threads at once can be lost.
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    /// The count so far.
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What a node's threads have asked of the fabric since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FabricCounts {
    /// Gets, not counting those that serve as fences.
    pub gets: u64,
    /// Puts.
    pub puts: u64,
    /// Fetch-adds and compare-swaps.
    pub atomics: u64,
    /// Round trips made only to learn that puts have landed.
    pub fences: u64,
    /// Work requests handed to a device.
    pub work_requests: u64,
    /// Chains of work requests, each posted with one doorbell.
    pub chains: u64,
    /// Operations that failed because their node was unreachable.
    pub errors: u64,
}

/// One thread's share of [`FabricCounts`], on cache lines of its own.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct Counters {
    pub gets: Counter,
    pub puts: Counter,
    pub atomics: Counter,
    pub fences: Counter,
    pub work_requests: Counter,
    pub chains: Counter,
    pub errors: Counter,
}

impl Counters {
    pub fn total(threads: &[Arc<Self>]) -> FabricCounts {
        let sum = |pick: fn(&Self) -> &Counter| threads.iter().map(|each| pick(each).get()).sum();
        FabricCounts {
            gets: sum(|counters| &counters.gets),
            puts: sum(|counters| &counters.puts),
            atomics: sum(|counters| &counters.atomics),
            fences: sum(|counters| &counters.fences),
            work_requests: sum(|counters| &counters.work_requests),
            chains: sum(|counters| &counters.chains),
            errors: sum(|counters| &counters.errors),
        }
    }
}
