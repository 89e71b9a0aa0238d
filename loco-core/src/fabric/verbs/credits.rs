//! Flow control for wakes.
//!
//! A wake uses up a posted receive, and only the far node's responder thread posts more. A wake that
//! found none would be retried without limit, and hold up all that is behind it in its queue. So a
//! sender has a credit for each receive, and with none left it *skips* the wake. The responder
//! returns credits by putting its count of reposted receives in the sender's memory.
//!
//! A skipped wake is made up for. The wake that takes the last credit says so, and the responder
//! then wakes all its threads: at once, which serves for all that was skipped while it was stopped
//! or starved, and again at doubling intervals, which serves for what was skipped while the credits
//! were on their way. The sender has nothing more to do, so it need not keep running.

use std::time::{Duration, Instant};

use crate::ids::{NodeId, ThreadId};
use crate::memory::{MAX_THREADS, WORD};

/// How many wakes a queue can send before the far end has dealt with any.
pub(super) const RECEIVES: usize = 64;
const RETURNED_AT_ONCE: u64 = RECEIVES as u64 / 2;
const FIRST_INTERVAL: Duration = Duration::from_micros(100);

/// What a wake carries as immediate data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Wake {
    pub thread: ThreadId,
    pub took_last_credit: bool,
}

/// The sending end of one queue.
#[derive(Default)]
pub(super) struct SenderCredits {
    sent: u64,
}

/// The responding end of one queue.
#[derive(Default)]
pub(super) struct ResponderCredits {
    reposted: u64,
    returned: u64,
    is_in_flight: bool,
}

/// When the responder next wakes all threads, in case a wake was skipped.
#[derive(Default)]
pub(super) struct Backoff {
    next: Option<Instant>,
    interval: Duration,
}

/// The size of a node's table of counts, for nodes whose indexes are below `nodes`.
///
/// ```text
/// for each node, for each thread:  | returned by that node to our thread | by us to its thread |
/// ```
pub(super) fn table_bytes(nodes: usize) -> usize {
    nodes * MAX_THREADS * 2 * WORD
}

pub(super) fn returned_by(node: NodeId, thread: ThreadId) -> u64 {
    (table_bytes(node.index()) + thread.index() * 2 * WORD) as u64
}

pub(super) fn returned_to(node: NodeId, thread: ThreadId) -> u64 {
    returned_by(node, thread) + WORD as u64
}

impl Wake {
    pub fn encode(self) -> u32 {
        u32::from_ne_bytes([self.thread.0, self.took_last_credit.into(), 0, 0])
    }

    pub fn decode(immediate: u32) -> Self {
        let [thread, took_last_credit, ..] = immediate.to_ne_bytes();
        Self { thread: ThreadId(thread), took_last_credit: took_last_credit != 0 }
    }
}

impl SenderCredits {
    /// The wake to send, if there is a credit for it when `returned` have come back in all.
    pub fn spend(&mut self, thread: ThreadId, returned: u64) -> Option<Wake> {
        let limit = returned + RECEIVES as u64;
        (self.sent < limit).then(|| {
            self.sent += 1;
            Wake { thread, took_last_credit: self.sent == limit }
        })
    }
}

impl ResponderCredits {
    pub fn note_repost(&mut self) {
        self.reposted += 1;
    }

    pub fn note_completion(&mut self) {
        self.is_in_flight = false;
    }

    /// The count to put in the sender's memory, if one is due. One at a time is in flight.
    pub fn take_due(&mut self) -> Option<u64> {
        (!self.is_in_flight && self.reposted - self.returned >= RETURNED_AT_ONCE).then(|| {
            (self.returned, self.is_in_flight) = (self.reposted, true);
            self.returned
        })
    }
}

impl Backoff {
    pub fn restart(&mut self, now: Instant) {
        *self = Self { next: Some(now), interval: FIRST_INTERVAL };
    }

    /// Whether it is time to wake all threads. If so, the next time is twice as far off as the last.
    pub fn take_due(&mut self, now: Instant) -> bool {
        let is_due = self.next.is_some_and(|time| time <= now);
        if is_due {
            *self = Self { next: Some(now + self.interval), interval: 2 * self.interval };
        }
        is_due
    }

    pub fn time_left(&self, now: Instant) -> Option<Duration> {
        self.next.map(|time| time.saturating_duration_since(now))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    #[test]
    fn no_wake_lacks_a_receive_and_a_skipped_one_follows_a_warning() {
        let mut random = crate::testing::seeded();
        let (mut spending, mut returning) = (SenderCredits::default(), ResponderCredits::default());
        let (mut unhandled, mut in_flight, mut returned) = (VecDeque::new(), None, 0);
        let (mut has_warned, mut skipped) = (false, 0);
        for _ in 0..2_000 {
            for _ in 0..random.usize(..2 * RECEIVES) {
                let Some(wake) = spending.spend(ThreadId(5), returned) else {
                    assert!(has_warned);
                    assert!(!unhandled.is_empty() || in_flight.is_some(), "no credit will come");
                    skipped += 1;
                    continue;
                };
                assert_eq!(Wake::decode(wake.encode()), wake);
                has_warned = wake.took_last_credit;
                unhandled.push_back(wake);
                assert!(unhandled.len() <= RECEIVES);
            }
            for _ in unhandled.drain(..random.usize(..=unhandled.len())) {
                returning.note_repost();
            }
            if let Some(count) = in_flight.take_if(|_| random.bool()) {
                returned = count;
                returning.note_completion();
            }
            if let Some(count) = returning.take_due() {
                assert_eq!(in_flight.replace(count), None);
            }
        }
        assert!(skipped > 0 && returned > 100 * RECEIVES as u64);
    }

    #[test]
    fn all_threads_are_woken_at_once_and_then_ever_more_rarely() {
        let (mut backoff, start) = (Backoff::default(), Instant::now());
        assert_eq!((backoff.take_due(start), backoff.time_left(start)), (false, None));
        backoff.restart(start);
        let due = (0..4_000).filter(|&us| backoff.take_due(start + Duration::from_micros(us)));
        assert_eq!(due.collect::<Vec<_>>(), [0, 100, 300, 700, 1_500, 3_100]);
    }
}
