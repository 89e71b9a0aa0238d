//! A thread's pending timers, and the words of this node's memory that its tasks watch.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::Duration;

use slab::Slab;

#[derive(Default)]
pub(super) struct Waits {
    pub timers: BTreeMap<(Duration, u64), Waker>,
    pub timers_started: u64,
    pub watches: Slab<Watch>,
    /// Set while a future runs whose watches are not worth polling for.
    pub is_in_background: bool,
}

pub(super) struct Watch {
    pub offset: u64,
    pub seen: u64,
    /// Whether the word is likely to change soon.
    pub is_expected: bool,
    pub waker: Option<Waker>,
}

impl Waits {
    pub fn next_timer(&self) -> Option<Duration> {
        self.timers.first_key_value().map(|(&(time, _), _)| time)
    }

    pub fn expects_change(&self) -> bool {
        self.watches.iter().any(|(_, watch)| watch.is_expected)
    }

    pub fn fire_timers(&mut self, now: Duration) -> bool {
        let mut fired = false;
        while let Some(timer) = self.timers.first_entry().filter(|timer| timer.key().0 <= now) {
            timer.remove().wake();
            fired = true;
        }
        fired
    }

    /// Wakes the watchers for which `is_due(offset, seen)` holds.
    pub fn fire_watches(&mut self, is_due: impl Fn(u64, u64) -> bool) -> bool {
        let mut fired = false;
        for (_, watch) in &mut self.watches {
            if let Some(waker) = watch.waker.take_if(|_| is_due(watch.offset, watch.seen)) {
                waker.wake();
                fired = true;
            }
        }
        fired
    }
}
