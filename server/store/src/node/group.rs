//! With `always`: counting the commands that wait for the log, so that one sync serves as many as it can.
//!
//! Clients that have just been answered mostly write again at once. If the next cut began without them, they would
//! split into two groups that take turns, and each write would wait for two cuts. The counts only choose the moment
//! of a cut, so they may be a little wrong, and relaxed access will do.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32};

/// Hardly ever are more intervals waited for at once.
const INTERVALS: usize = 4;

#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Group {
    waiting: [AtomicU32; INTERVALS],
    /// How many more commands the last cut has released than have come since.
    missing: AtomicI64,
}

impl Group {
    /// Gives whether this may have made the group complete.
    #[inline]
    pub fn join(&self, interval: u64) -> bool {
        self.waiting_for(interval).fetch_add(1, Relaxed);
        matches!(self.missing.fetch_sub(1, Relaxed), 0 | 1)
    }

    pub fn release(&self, durable: Range<u64>) {
        let released = durable.take(INTERVALS).map(|each| self.waiting_for(each).swap(0, Relaxed));
        self.missing.store(released.map(i64::from).sum(), Relaxed);
    }

    pub fn has_waiters(&self, intervals: Range<u64>) -> bool {
        intervals.take(INTERVALS).any(|each| self.waiting_for(each).load(Relaxed) > 0)
    }

    pub fn is_complete(&self) -> bool {
        self.missing.load(Relaxed) <= 0 && self.waiting.iter().any(|count| count.load(Relaxed) > 0)
    }

    #[inline]
    fn waiting_for(&self, interval: u64) -> &AtomicU32 {
        &self.waiting[interval as usize % INTERVALS]
    }
}

#[test]
fn a_group_is_complete_once_as_many_have_come_as_were_released() {
    let group = Group::default();
    assert!(!group.is_complete() && group.join(1) && group.is_complete());
    assert!(!group.join(1) && !group.join(2));
    assert!(group.has_waiters(0..2));
    group.release(1..2);
    assert!(!group.has_waiters(0..2));
    assert!(!group.is_complete() && !group.join(2) && !group.is_complete());
    assert!(group.join(2) && group.is_complete());
}
