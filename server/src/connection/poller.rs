//! Waiting for the next request without going to sleep.
//!
//! To wake a worker takes an interrupt, which costs both its sender and itself as much as several commands. Where
//! nodes share a core, the woken worker also displaces one that may hold the locks it needs. So while requests follow
//! each other closely, a worker that has run out of them looks at its sockets for a little longer. It lets other
//! threads run between the looks.
//!
//! Polling has two costs, and [`Allowance`] bounds both:
//!
//! - **CPU.** A worker's own time in polling is about that for which it has had commands to run, and no more.
//! - **Delay.** A busy process that it yields to keeps the core for a time slice, and no request wakes a worker that is
//!   not asleep. Each time that happens, the worker does without polling for longer.
//!
//! It does not poll while any of its connections waits for another node, or for its client to take replies.

use std::cell::Cell;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

/// Requests that are further apart than this are not polled for, and no wait is polled through for longer.
const MAX_GAP: Duration = Duration::from_millis(1);
const MAX_POLL_TIME: Duration = Duration::from_micros(200);
/// A look that takes longer counts as having given the rest of its time to other threads or tasks.
const MAX_LOOK_TIME: Duration = Duration::from_micros(5);
/// One that takes longer than this has stalled the worker.
const STALL: Duration = Duration::from_millis(1);
/// After a stall, up to so many waits are not polled through.
const MAX_SKIPS: u32 = 4096;

/// One worker's.
#[derive(Default)]
pub(crate) struct Poller {
    /// The connections that are running commands or have replies to send.
    busy: Cell<usize>,
    /// When the first of them became so. It stays until the allowance has been told.
    busy_since: Cell<Option<Instant>>,
    became_idle: Notify,
}

/// For how long a worker may still poll.
struct Allowance {
    left: Duration,
    idle_since: Instant,
    skips_left: u32,
    /// It grows with each stall, and shrinks with each wait that is polled through.
    skips_after_stall: u32,
}

impl Poller {
    pub fn is_busy(&self) -> bool {
        self.busy.get() > 0
    }

    /// Runs for as long as the worker does.
    pub async fn run(&self) {
        let mut allowance = Allowance::new(Instant::now());
        loop {
            self.became_idle.notified().await;
            let Some(busy_since) = self.busy_since.get().filter(|_| !self.is_busy()) else {
                continue;
            };
            self.busy_since.set(None);
            let mut now = Instant::now();
            allowance.note_work(busy_since, now);
            while !allowance.left.is_zero() {
                // The runtime looks at the sockets, and runs the connections that have input.
                tokio::task::yield_now().await;
                if self.busy_since.get().is_some() {
                    break;
                }
                std::thread::yield_now();
                let started = std::mem::replace(&mut now, Instant::now());
                allowance.note_look(started, now);
            }
        }
    }

    /// Counts one more connection as busy.
    #[inline]
    pub(super) fn note_busy(&self) {
        self.busy.update(|busy| busy + 1);
        self.busy_since.update(|since| since.or_else(|| Some(Instant::now())));
    }

    #[inline]
    pub(super) fn note_idle(&self) {
        self.busy.update(|busy| busy - 1);
        if !self.is_busy() {
            self.became_idle.notify_one();
        }
    }
}

impl Allowance {
    fn new(now: Instant) -> Self {
        Self { left: Duration::ZERO, idle_since: now, skips_left: 0, skips_after_stall: 0 }
    }

    fn note_work(&mut self, start: Instant, end: Instant) {
        if start - std::mem::replace(&mut self.idle_since, end) > MAX_GAP {
            self.left = Duration::ZERO;
        } else if self.skips_left > 0 {
            self.skips_left -= 1;
        } else {
            self.left = (self.left + (end - start)).min(MAX_POLL_TIME);
            self.skips_after_stall -= self.skips_after_stall.div_ceil(16);
        }
    }

    fn note_look(&mut self, start: Instant, end: Instant) {
        self.left = self.left.saturating_sub((end - start).min(MAX_LOOK_TIME));
        if end - self.idle_since > MAX_GAP {
            self.left = Duration::ZERO;
        }
        if end - start >= STALL {
            self.skips_after_stall = (8 * (self.skips_after_stall + 1)).min(MAX_SKIPS);
            (self.left, self.skips_left) = (Duration::ZERO, self.skips_after_stall);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Serves a request after a gap, and gives how many looks follow if each takes `look_us`.
    fn looks(allowance: &mut Allowance, gap_us: u64, work_us: u64, look_us: u64) -> usize {
        let start = allowance.idle_since + Duration::from_micros(gap_us);
        allowance.note_work(start, start + Duration::from_micros(work_us));
        let (mut now, mut count) = (allowance.idle_since, 0);
        while !allowance.left.is_zero() {
            let end = now + Duration::from_micros(look_us);
            allowance.note_look(now, end);
            (now, count) = (end, count + 1);
        }
        count
    }

    #[test]
    fn a_worker_polls_only_between_close_requests_and_no_longer_than_it_has_worked() {
        let allowance = &mut Allowance::new(Instant::now());
        let requests = [(900, 8), (300, 120), (1100, 120), (300, 50_000)];
        let polled_us = requests.map(|(gap_us, work_us)| looks(allowance, gap_us, work_us, 1));
        assert_eq!(polled_us, [8, 120, 0, 200]);
        assert_eq!(
            looks(allowance, 300, 200, 400),
            3,
            "other threads' time counts towards the gap"
        );
    }

    #[test]
    fn polling_all_but_ends_beside_a_busy_process_and_resumes_without_it() {
        let allowance = &mut Allowance::new(Instant::now());
        let mut polled_waits = |count, look_us: fn(u32) -> u64| {
            (0..count).filter(|&wait| looks(allowance, 100, 10, look_us(wait)) > 0).count()
        };
        assert!(polled_waits(100_000, |wait| if wait % 4 == 0 { 3000 } else { 1 }) < 200);
        assert!(polled_waits(100_000, |wait| if wait % 500 == 0 { 3000 } else { 1 }) > 90_000);
    }
}
