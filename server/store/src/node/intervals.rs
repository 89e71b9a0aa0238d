//! The intervals of one epoch, as the threads of one node share them. `wal` explains them.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64};

use hashbrown::HashSet;
use loco_core::{NodeId, ThreadId};
use parking_lot::RwLock;
use tokio::sync::Notify;

use super::group::Group;
use crate::layout::KeyHash;
use crate::layout::wal::SyncPolicy;

/// Stands for no interval, where the oldest of some is wanted.
pub(crate) const NO_INTERVAL: u64 = u64::MAX;

pub(crate) struct Intervals {
    pub policy: SyncPolicy,
    /// This node stamps no more commits with this interval. SeqCst here and in [`Sender::oldest`]: either a worker
    /// sees that its interval is closed, or the cutter sees that the worker has a commit in it.
    pub closed: AtomicU64,
    /// Every node is known to have opened this one.
    pub spread: AtomicU64,
    /// The last that this node has stamped a commit with, and the last that somebody waits for.
    pub used: AtomicU64,
    pub wanted: AtomicU64,
    /// How many have all their entries here, and how many are durable. Interval 0 counts.
    pub sealed_count: AtomicU64,
    pub durable_count: AtomicU64,
    /// Whether a save needs the commits logged.
    pub is_saving: AtomicBool,
    pub group: Group,
    /// By worker.
    senders: Box<[Sender]>,
    admission: AtomicU16,
    /// How many intervals `undurable` is complete for.
    listed_count: AtomicU64,
    undurable: RwLock<Undurable>,
}

/// What the other threads know of one worker's entries.
#[repr(align(128))]
pub(crate) struct Sender {
    /// The first interval of which it may have entries that their nodes lack.
    pub oldest: AtomicU64,
    /// Whether it logs its commits, and all that it did not log have ended.
    pub is_logging: AtomicBool,
    pub woken: Notify,
}

/// What becomes of a client's write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    Open,
    /// It waits, since the log is behind.
    Held,
    /// This node cannot write its log.
    Refused(NodeId),
}

/// The keys whose last writes are not durable.
#[derive(Default)]
pub(crate) struct Undurable {
    pub hashes: HashSet<KeyHash>,
    pub has_flush: bool,
}

impl Intervals {
    pub fn new(policy: SyncPolicy, workers: usize) -> Self {
        let sender = |_| Sender {
            oldest: AtomicU64::new(NO_INTERVAL),
            is_logging: AtomicBool::new(policy.is_on()),
            woken: Notify::new(),
        };
        Self {
            policy,
            closed: AtomicU64::new(0),
            spread: AtomicU64::new(0),
            used: AtomicU64::new(0),
            wanted: AtomicU64::new(0),
            sealed_count: AtomicU64::new(0),
            durable_count: AtomicU64::new(0),
            is_saving: AtomicBool::new(false),
            group: Group::default(),
            senders: (0..workers).map(sender).collect(),
            // The last epoch's writes are not durable before this one's first interval is.
            admission: AtomicU16::new(policy.is_on().into()),
            listed_count: AtomicU64::new(0),
            undurable: RwLock::default(),
        }
    }

    #[inline]
    pub fn sender(&self, thread: ThreadId) -> &Sender {
        &self.senders[thread.index()]
    }

    pub fn senders(&self) -> &[Sender] {
        &self.senders
    }

    /// Closes the intervals up to this one, and has the workers send what they have of them.
    pub fn close(&self, interval: u64) {
        self.closed.store(interval, SeqCst);
        let behind = self.senders.iter().filter(|sender| sender.oldest.load(SeqCst) <= interval);
        behind.for_each(|sender| sender.woken.notify_one());
    }

    #[inline]
    pub fn admission(&self) -> Admission {
        match self.admission.load(Relaxed).to_le_bytes() {
            [0, _] => Admission::Open,
            [1, _] => Admission::Held,
            [_, node] => Admission::Refused(NodeId(node)),
        }
    }

    pub fn set_admission(&self, admission: Admission) {
        let bytes = match admission {
            Admission::Open => [0, 0],
            Admission::Held => [1, 0],
            Admission::Refused(node) => [2, node.0],
        };
        // Every commit reads its cache line.
        if self.admission() != admission {
            self.admission.store(u16::from_le_bytes(bytes), Relaxed);
        }
    }

    /// For how many intervals it is known which keys are not durable. Zero unless the log is stalled.
    #[inline]
    pub fn listed_count(&self) -> u64 {
        self.listed_count.load(Acquire)
    }

    #[inline]
    pub fn is_undurable(&self, hash: KeyHash) -> bool {
        self.listed_count() > 0 && self.is_listed(hash)
    }

    pub fn list_undurable(&self, count: u64, undurable: Undurable) {
        *self.undurable.write() = undurable;
        self.listed_count.store(count, Release);
    }

    #[cold]
    fn is_listed(&self, hash: KeyHash) -> bool {
        let undurable = self.undurable.read();
        undurable.has_flush || undurable.hashes.contains(&hash)
    }
}
