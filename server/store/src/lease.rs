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

use super::fault::Fault;
use super::{Error, Worker};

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
    fn holds(&self, thread: &Thread) -> bool {
        !self.remaining((self.clock)(thread)).is_zero()
    }
}

impl Worker {
    /// Whether a command that starts now is likely to be served.
    #[inline]
    pub fn is_serving(&self) -> bool {
        self.node().charter.as_ref().is_none_or(|charter| charter.lease.holds(self.thread()))
            && self.may_commit().is_ok()
    }

    /// Succeeds only if all that this thread has read so far was current.
    #[inline]
    pub fn confirm_reads(&self) -> Result<(), Error> {
        let node = self.node();
        let is_current = |lease: &Lease| lease.is_irreplaceable || lease.holds(self.thread());
        if node.charter.as_ref().is_none_or(|charter| is_current(&charter.lease))
            || node.options.has(Fault::NoLeaseCheck)
        {
            return Ok(());
        }
        Err(Error::NotServing)
    }

    /// Fails once the epoch is ending, or is bound to. A commit would then be left in doubt, and
    /// is better made in the next.
    #[inline]
    pub(super) fn may_commit(&self) -> Result<(), Error> {
        let is_broken = self.node().is_recoverable() && self.thread().reach_all().is_err();
        if self.0.is_finishing.get() || is_broken { Err(Error::NotServing) } else { Ok(()) }
    }
}
