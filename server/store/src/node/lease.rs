//! The lease: until when no other nodes can have gone on without this one.
//!
//! An operation checks it *after* it has read. What it read was then current, however long the
//! thread was stopped in between. A commit needs no second check: it is acknowledged only if it has
//! landed on every copy, which it cannot do once the others have gone on.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use loco_core::Thread;
use rustix::time::{ClockId, clock_gettime};

/// Belongs to one unbroken membership. A node that is admitted again gets a new one.
pub struct Lease {
    expires_ns: AtomicU64,
    /// Whether the others wait for this process however long it is silent, as on shared memory.
    is_irreplaceable: bool,
    clock: fn(&Thread) -> Duration,
}

/// The clock of leases. Unlike the monotonic one, it counts the time that the host was suspended.
#[inline]
pub fn lease_clock() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().expect("the host has booted")
}

impl Lease {
    pub fn new(is_irreplaceable: bool) -> Self {
        Self { expires_ns: AtomicU64::new(0), is_irreplaceable, clock: |_| lease_clock() }
    }

    #[cfg(feature = "sim")]
    pub fn simulated() -> Self {
        Self { clock: Thread::now, ..Self::new(false) }
    }

    pub fn extend(&self, until: Duration) {
        self.expires_ns.fetch_max(until.as_nanos().try_into().unwrap_or(u64::MAX), Relaxed);
    }

    #[inline]
    pub fn remaining(&self, now: Duration) -> Duration {
        Duration::from_nanos(self.expires_ns.load(Relaxed)).saturating_sub(now)
    }

    #[inline]
    pub(crate) fn holds(&self, thread: &Thread) -> bool {
        !self.remaining((self.clock)(thread)).is_zero()
    }

    /// Whether the other nodes cannot have gone on without this one.
    #[inline]
    pub(crate) fn covers_reads(&self, thread: &Thread) -> bool {
        self.is_irreplaceable || self.holds(thread)
    }
}
