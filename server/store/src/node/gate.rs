//! The gate through which this node's operations pass, so that the whole store can be stopped.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use loco_core::ThreadId;

/// How often those who wait on a gate or a stalled node look again. Both are rare.
pub(crate) const GATE_POLL: Duration = Duration::from_micros(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Setting {
    Open = 0,
    /// No new lock may be taken.
    Paused = 1,
    /// No new read may start either.
    Closed = 2,
}

const SETTING_MASK: usize = 3;
/// Set while this node lacks a part of its index. No lock may be taken and no read may start.
const LACKS_INDEX: usize = 4;
/// A freeze is like a pause, but is this node's own, and keeps flushes from starting too.
const FREEZE: usize = 8;

pub(crate) struct Gate {
    /// The setting and [`LACKS_INDEX`], plus [`FREEZE`] for each freeze.
    state: AtomicUsize,
    flushes: AtomicUsize,
    clears: AtomicU64,
    writers: Vec<Writers>,
}

/// How many of one worker's operations are inside. Only that worker changes it.
#[derive(Default)]
#[repr(align(128))]
struct Writers(AtomicUsize);

impl Gate {
    pub fn new(workers: usize) -> Self {
        let writers = (0..workers).map(|_| Writers::default()).collect();
        Self {
            state: AtomicUsize::new(Setting::Open as usize),
            flushes: AtomicUsize::new(0),
            clears: AtomicU64::new(0),
            writers,
        }
    }

    pub fn set(&self, setting: Setting) {
        self.state.update(SeqCst, SeqCst, |state| state & !SETTING_MASK | setting as usize);
    }

    pub fn is(&self, setting: Setting) -> bool {
        self.state.load(SeqCst) & SETTING_MASK == setting as usize
    }

    pub fn set_lacks_index(&self, lacks_index: bool) {
        let bit = if lacks_index { LACKS_INDEX } else { 0 };
        self.state.update(SeqCst, SeqCst, |state| state & !LACKS_INDEX | bit);
    }

    #[inline]
    pub fn lacks_index(&self) -> bool {
        self.state.load(SeqCst) & LACKS_INDEX != 0
    }

    #[inline]
    pub fn is_shut_to_reads(&self) -> bool {
        self.state.load(SeqCst) & (Setting::Closed as usize | LACKS_INDEX) != 0
    }

    #[inline]
    pub fn try_enter(&self, worker: ThreadId) -> bool {
        self.try_enter_unless(worker, usize::MAX)
    }

    /// For sending a part of the index, which changes no key and needs no other part.
    pub fn try_enter_unless_paused(&self, worker: ThreadId) -> bool {
        self.try_enter_unless(worker, SETTING_MASK)
    }

    #[inline]
    fn try_enter_unless(&self, worker: ThreadId, obstacles: usize) -> bool {
        // SeqCst here and in `is_empty`: either we see the pause, or the pauser sees us.
        self.writers[worker.index()].0.fetch_add(1, SeqCst);
        let entered = self.state.load(SeqCst) & obstacles == 0;
        if !entered {
            self.leave(worker);
        }
        entered
    }

    /// For the operation that has paused the gate.
    pub fn enter_regardless(&self, worker: ThreadId) {
        self.writers[worker.index()].0.fetch_add(1, SeqCst);
    }

    #[inline]
    pub fn leave(&self, worker: ThreadId) {
        let writers = &self.writers[worker.index()].0;
        writers.store(writers.load(Relaxed) - 1, Release);
    }

    pub fn is_empty(&self) -> bool {
        self.writers.iter().all(|writers| writers.0.load(SeqCst) == 0)
    }

    pub fn freeze(&self) {
        self.state.fetch_add(FREEZE, SeqCst);
    }

    pub fn unfreeze(&self) {
        self.state.fetch_sub(FREEZE, SeqCst);
    }

    pub fn try_start_flush(&self) -> bool {
        // SeqCst here and in `is_drained`: either we see the freeze, or its owner sees us.
        self.flushes.fetch_add(1, SeqCst);
        let started = self.state.load(SeqCst) < FREEZE;
        if !started {
            self.end_flush();
        }
        started
    }

    pub fn end_flush(&self) {
        self.flushes.fetch_sub(1, SeqCst);
    }

    pub fn is_drained(&self) -> bool {
        self.is_empty() && self.flushes.load(SeqCst) == 0
    }

    /// How often this node has dropped all keys in this epoch.
    #[inline]
    pub fn clears(&self) -> u64 {
        self.clears.load(Acquire)
    }

    pub fn count_clear(&self) {
        self.clears.fetch_add(1, Release);
    }
}
