//! The queue between the store and the thread that writes this node's log. It outlasts epochs.
//!
//! The store adds batches, and *seals* a stamp once it has added all entries up to that. The writer stores them, and
//! says how far it has *synced*. A stamp is *durable* once every member has synced it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use crate::layout::Epoch;
use crate::layout::wal::{Batch, BatchKind, Stamp, SyncPolicy};

/// The writer is woken for so much, and writers of keys wait while there is so much.
const WAKE_BYTES: usize = 1 << 20;
const MAX_BYTES: usize = 32 << 20;

#[derive(Default)]
pub struct WalQueue {
    state: Mutex<State>,
    has_work: Condvar,
    /// The one task that makes the cuts has something to look at.
    pub(crate) cutter_woken: Notify,
    room_freed: Notify,
    settled: Notify,
}

/// Whole batches.
pub type Chunk = Arc<Vec<u8>>;

/// What the writer has yet to store.
pub struct WalWork {
    pub chunks: Vec<Chunk>,
    pub sealed: Stamp,
    pub durable: Stamp,
    pub policy: SyncPolicy,
}

#[derive(Default)]
struct State {
    policy: SyncPolicy,
    chunks: Vec<Chunk>,
    bytes: usize,
    is_woken: bool,
    sealed: Stamp,
    synced: Stamp,
    is_failing: bool,
    durable: Stamp,
    /// With [`SyncPolicy::Always`], the chunks with writes that are not durable, each with the last of those.
    undurable: VecDeque<(Stamp, Chunk)>,
    /// Writes of earlier epochs that were not durable then may have been lost.
    unbroken_since: Epoch,
    lagging_since: Option<Instant>,
}

/// For the writer.
impl WalQueue {
    /// Waits until there is work, for no longer than `time`.
    pub fn wait(&self, time: Duration) {
        self.has_work.wait_while_for(&mut self.state.lock(), |state| !state.is_woken, time);
    }

    pub fn wake_writer(&self) {
        self.state.lock().is_woken = true;
        self.has_work.notify_one();
    }

    pub fn is_writer_woken(&self) -> bool {
        self.state.lock().is_woken
    }

    pub fn take(&self) -> WalWork {
        let state = &mut *self.state.lock();
        if std::mem::take(&mut state.bytes) >= MAX_BYTES {
            self.room_freed.notify_waiters();
        }
        state.is_woken = false;
        let State { sealed, durable, policy, .. } = *state;
        WalWork { chunks: std::mem::take(&mut state.chunks), sealed, durable, policy }
    }

    /// `synced` is on disk, and `is_failing` says whether the last attempt to store more has failed.
    pub fn report(&self, synced: Stamp, is_failing: bool) {
        {
            let state = &mut *self.state.lock();
            (state.synced, state.is_failing) = (synced, is_failing);
        }
        self.cutter_woken.notify_one();
        if is_failing {
            self.room_freed.notify_waiters();
        }
    }
}

/// For those who wait for the log, or show how it is doing.
impl WalQueue {
    /// Whether all that was committed up to `stamp` is durable, or may be lost. `None` if that is still open.
    pub fn outcome(&self, stamp: Stamp) -> Option<bool> {
        let state = self.state.lock();
        match stamp.epoch < state.unbroken_since {
            true => Some(false),
            false => (stamp <= state.durable).then_some(true),
        }
    }

    /// Completes once more [outcomes](WalQueue::outcome) are known than when it was called.
    pub fn settled(&self) -> Notified<'_> {
        self.settled.notified()
    }

    /// For how long the oldest write that this node knows of has not been durable.
    pub fn lag(&self) -> Duration {
        self.state.lock().lagging_since.map_or(Duration::ZERO, |since| since.elapsed())
    }
}

impl WalQueue {
    pub(crate) fn begin_epoch(&self, policy: SyncPolicy, unbroken_since: Epoch) {
        let state = &mut *self.state.lock();
        state.unbroken_since = state.unbroken_since.max(unbroken_since);
        if std::mem::replace(&mut state.policy, policy) != policy {
            (state.undurable, state.lagging_since) = Default::default();
        }
        self.settled.notify_waiters();
    }

    pub(crate) fn push(&self, batches: Vec<u8>) {
        if batches.is_empty() {
            return;
        }
        let (chunk, state) = (Arc::new(batches), &mut *self.state.lock());
        if state.policy == SyncPolicy::Always {
            let writes = Batch::all(&chunk).filter(|batch| batch.head.kind == BatchKind::Writes);
            state
                .undurable
                .extend(writes.map(|batch| batch.head.stamp).max().zip(Some(chunk.clone())));
        }
        state.bytes += chunk.len();
        state.chunks.push(chunk);
        if state.bytes >= WAKE_BYTES {
            state.is_woken = true;
            self.has_work.notify_one();
        }
    }

    /// While the log fails there is always room, since writes are refused and those under way must end.
    pub(crate) async fn await_room(&self) {
        loop {
            let freed = self.room_freed.notified();
            if matches!(&*self.state.lock(), state if state.bytes < MAX_BYTES || state.is_failing) {
                return;
            }
            freed.await;
        }
    }

    pub(crate) fn seal(&self, stamp: Stamp) {
        self.state.lock().sealed = stamp;
        self.wake_writer();
    }

    /// What the writer has last [reported](WalQueue::report).
    pub(crate) fn progress(&self) -> (Stamp, bool) {
        let state = self.state.lock();
        (state.synced, state.is_failing)
    }

    pub(crate) fn note_durable(&self, stamp: Stamp) {
        {
            let state = &mut *self.state.lock();
            state.durable = stamp;
            state.undurable.retain(|&(last, _)| last > stamp);
        }
        self.settled.notify_waiters();
    }

    pub(crate) fn note_lag(&self, lag: Option<Duration>) {
        self.state.lock().lagging_since = lag.and_then(|lag| Instant::now().checked_sub(lag));
    }

    /// The durable stamp, and the chunks that hold all later writes to this node's copies.
    pub(crate) fn undurable(&self) -> (Stamp, Vec<Chunk>) {
        let state = self.state.lock();
        (state.durable, state.undurable.iter().map(|(_, chunk)| chunk.clone()).collect())
    }
}
