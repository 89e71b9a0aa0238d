//! How far a run has got through requests that only share their commit. Any but the first may be left for the next.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// A run starts no further request once it has taken so long, or has so much to write and to answer.
const MAX_TIME: Duration = Duration::from_millis(10);
const MAX_BYTES: usize = 256 << 10;

pub(super) struct Batch {
    /// How many requests the current run is for, and how many of them have their replies.
    count: Cell<usize>,
    pub ran: Cell<usize>,
    /// A bit for each whose reply is an error.
    pub failed: Cell<u128>,
    /// `None` until the first run.
    started: Cell<Option<Instant>>,
}

impl Batch {
    pub fn new(count: usize) -> Self {
        Self { count: count.into(), ran: 0.into(), failed: 0.into(), started: None.into() }
    }

    /// Gives how many requests a run is for. A batch shrinks when it starts again, so that the conflicts of
    /// several requests do not add up to a pause of all writes.
    pub fn begin_run(&self, is_alone: bool) -> usize {
        let (ran, is_again) =
            (self.ran.take(), self.started.replace(Some(Instant::now())).is_some());
        self.failed.set(0);
        self.count.update(|count| match is_again {
            false => count,
            true if ran == count => 1,
            // The pause is for the request that was interrupted.
            true if is_alone => ran + 1,
            true => ran.max(1),
        });
        self.count.get()
    }

    /// `bytes` is what the run has added to its keys and its output. Gives whether it may go on.
    pub fn note_reply(&self, reply: &[u8], bytes: usize) -> bool {
        let index = self.ran.replace(self.ran.get() + 1);
        self.failed.update(|bits| bits | u128::from(reply[0] == b'-') << index);
        let may_go_on = bytes <= MAX_BYTES
            && self.started.get().is_some_and(|started| started.elapsed() < MAX_TIME);
        if !may_go_on {
            self.count.set(index + 1);
        }
        may_go_on
    }
}
