//! The store's settings.

use std::time::Duration;

use loco_core::{NodeId, Thread};

use crate::eviction_policy::Eviction;
use crate::fault::Fault;
use crate::layout::{Geometry, MAX_ARENA_BYTES};
use crate::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES, MAX_WORKERS};

/// The settings of a [`Store`](crate::Store).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The memory that this node gives to keys and values.
    pub arena_bytes: u64,
    /// How many threads will take a [`Worker`](crate::Worker). One by default.
    pub workers: usize,
    /// The longest value, the same on all nodes. 64 MiB by default.
    pub max_value_bytes: usize,
    /// How long an operation may wait for other nodes. 2.5 s by default.
    pub timeout: Duration,
    #[doc(hidden)]
    pub eviction: Eviction,
    #[doc(hidden)]
    pub forwarding: Forwarding,
    #[doc(hidden)]
    pub geometry: Geometry,
    /// With `everysec`: how long an interval stays open, and how much longer it may take to be durable.
    #[doc(hidden)]
    pub cut_every: Duration,
    /// Unix time in milliseconds. A simulation has its own.
    #[doc(hidden)]
    pub wall_clock: fn(&Thread) -> u64,
    #[cfg(feature = "faults")]
    #[doc(hidden)]
    pub fault: Option<Fault>,
}

/// Which of a node's writes of one key run on that key's primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forwarding {
    Always,
    /// Those whose lock this worker has lately found contended.
    Contended,
    Never,
}

impl Options {
    /// The defaults, with an arena of the given size.
    pub fn new(arena_bytes: u64) -> Self {
        Self {
            arena_bytes,
            workers: 1,
            max_value_bytes: 64 << 20,
            timeout: Duration::from_millis(2500),
            eviction: Eviction::default(),
            forwarding: Forwarding::Contended,
            geometry: Geometry::FULL,
            cut_every: Duration::from_secs(1),
            wall_clock: |_| crate::clock::unix_ms(),
            #[cfg(feature = "faults")]
            fault: None,
        }
    }

    #[doc(hidden)]
    pub fn check(&self) -> Result<(), loco_core::Error> {
        let problem = if !(1..=MAX_WORKERS).contains(&self.workers) {
            format!("a node has 1 to {MAX_WORKERS} worker threads, not {}", self.workers)
        } else if !(1 << 20..=MAX_ARENA_BYTES).contains(&self.arena_bytes) {
            format!(
                "a node's memory is 1 MiB to 2 TiB, not {} bytes. Write a size with its unit",
                self.arena_bytes
            )
        } else if !(MAX_KEY_BYTES..=MAX_VALUE_BYTES).contains(&self.max_value_bytes) {
            format!("the limit on values is 64 KiB to 512 MiB, not {} bytes", self.max_value_bytes)
        } else if self.timeout.is_zero() {
            "the timeout must be above zero".into()
        } else {
            return Ok(());
        };
        Err(loco_core::Error::Config(problem))
    }

    #[doc(hidden)]
    pub fn has_tiny_pages(&self) -> bool {
        self.has(Fault::TinyPages)
    }

    #[doc(hidden)]
    pub fn sync_delay(&self) -> Duration {
        Duration::from_millis(if self.has(Fault::SlowDisk) { 600 } else { 0 })
    }

    /// Whether a write of a key with these nodes is forwarded even if its lock is free.
    #[inline]
    pub(crate) fn forwards_any(&self, nodes: &[NodeId], me: NodeId) -> bool {
        self.forwarding == Forwarding::Always && nodes != [me]
    }

    #[inline]
    pub(crate) fn has(&self, _fault: Fault) -> bool {
        #[cfg(feature = "faults")]
        return self.fault == Some(_fault);
        #[cfg(not(feature = "faults"))]
        false
    }
}
