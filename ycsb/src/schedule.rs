//! When a connection's operations are due, at a fixed rate.
//!
//! The moments are fixed in advance, and latency counts from them. So a server that stalls is charged
//! for every operation that should have been sent meanwhile, and not only for those in flight.

use std::time::{Duration, Instant};

/// A timer can be late by about this much, so the rest of a wait is spent polling.
const TIMER_SLACK: Duration = Duration::from_millis(2);

pub struct Schedule {
    started: Instant,
    rate: u64,
    /// The next operation's place among those of all connections, which take turns.
    turn: u64,
    connections: u64,
}

impl Schedule {
    pub fn new(started: Instant, rate: u32, connection: usize, connections: u16) -> Self {
        Self {
            started,
            rate: rate.into(),
            turn: connection as u64,
            connections: connections.into(),
        }
    }

    /// The moment of the next operation, if that is not after `now`.
    pub fn take_due(&mut self, now: Instant) -> Option<Instant> {
        Some(self.next()).filter(|&due| due <= now).inspect(|_| self.turn += self.connections)
    }

    /// Waits until the next operation is due, or until `end`.
    pub async fn wait(&self, end: Instant) {
        let due = self.next().min(end);
        if due > Instant::now() + TIMER_SLACK {
            tokio::time::sleep_until((due - TIMER_SLACK).into()).await;
        }
        while Instant::now() < due {
            tokio::task::yield_now().await;
        }
    }

    fn next(&self) -> Instant {
        let (seconds, rest) = (self.turn / self.rate, self.turn % self.rate);
        self.started + Duration::new(seconds, (rest * 1_000_000_000 / self.rate) as u32)
    }
}
