//! When one worker has last used each key, for OBJECT IDLETIME.
//!
//! A read writes nothing to its key, and no node has memory to spare for each. So keys share a fixed number of
//! cells, and a key's idle time is that of the last used key in its cell. It is never too high.

use std::cell::Cell;
use std::time::Instant;

const CELLS: usize = 1 << 15;

pub struct LastUse {
    started: Instant,
    /// In seconds since then.
    cells: Box<[Cell<u32>; CELLS]>,
    /// What a node had noted is lost with it. So every key counts as used when an epoch begins.
    epoch_began: Cell<u32>,
}

impl LastUse {
    pub(crate) fn new() -> Self {
        let cells = vec![Cell::new(0); CELLS].try_into().expect("there are so many");
        Self { started: Instant::now(), cells, epoch_began: Cell::new(0) }
    }

    /// Gives a function that notes the use of a key's hash at `now`.
    #[inline]
    pub fn noting(&self, now: Instant) -> impl Fn(u64) {
        let seconds = self.seconds(now);
        move |hash| self.note(hash, seconds)
    }

    #[inline]
    pub(crate) fn note(&self, hash: u64, seconds: u32) {
        self.cells[hash as usize % CELLS].set(seconds)
    }

    pub(crate) fn begin_epoch(&self) {
        self.epoch_began.set(self.seconds(Instant::now()));
    }

    pub(crate) fn idle_seconds(&self, hash: u64) -> u64 {
        let used = self.cells[hash as usize % CELLS].get().max(self.epoch_began.get());
        (self.seconds(Instant::now()) - used).into()
    }

    #[inline]
    pub(crate) fn seconds(&self, now: Instant) -> u32 {
        (now - self.started).as_secs() as u32
    }
}
