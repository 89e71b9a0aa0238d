//! What a save asks of one node's store. It may be called from any thread.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use crate::keyspace::{DumpSink, dump};
use crate::layout::Partition;
use crate::layout::wal::Stamp;
use crate::layout::words::{WORD, take_word};
use crate::store::Store;

/// Has this node log its commits for as long as it lives, whatever the policy.
pub struct LoggingGuard {
    store: Store,
}

#[doc(hidden)]
impl Store {
    /// Only one save at a time may hold this.
    pub fn start_logging(&self) -> LoggingGuard {
        self.set_saving(true);
        LoggingGuard { store: self.clone() }
    }

    /// No commit through this node has had a later stamp so far, nor any that could be seen here.
    pub fn latest_stamp(&self) -> Stamp {
        let (node, me) = (&self.node, self.manager().node());
        let opened = take_word(&mut &node.manager.read(node.objects.opened.at(me, 0), WORD)[..]);
        // An interval is cut only once, and without a log a save that fails takes its cuts with it.
        let first =
            if node.intervals.policy.is_on() { 1 } else { node.intervals.closed.load(SeqCst) + 1 };
        Stamp {
            epoch: node.epoch(),
            interval: opened.max(node.intervals.used.load(SeqCst)).max(first),
        }
    }

    /// Has the cluster cut at `stamp` now.
    pub fn request_cut(&self, stamp: Stamp) {
        self.node.request_cut(stamp.interval);
    }

    /// Whether all commits of the cluster up to `stamp` have ended.
    pub fn is_sealed(&self, stamp: Stamp) -> bool {
        self.node.intervals.sealed_count.load(Acquire) > stamp.interval
    }

    /// Whether every member has synced them.
    pub fn is_durable(&self, stamp: Stamp) -> bool {
        self.node.intervals.durable_count.load(Acquire) > stamp.interval
    }

    /// Shows `sink` this node's copy of a partition.
    pub fn dump(&self, partition: Partition, sink: &mut dyn DumpSink) -> io::Result<()> {
        dump(&self.node, partition, sink)
    }

    fn set_saving(&self, is_saving: bool) {
        self.node.intervals.is_saving.store(is_saving, Release);
        self.node.intervals.senders().iter().for_each(|sender| sender.woken.notify_one());
    }
}

impl LoggingGuard {
    /// Whether all commits that this node has not logged have ended.
    pub fn is_complete(&self) -> bool {
        let mut senders = self.store.node.intervals.senders().iter();
        let pending = senders.find(|sender| !sender.is_logging.load(Acquire));
        pending.inspect(|sender| sender.woken.notify_one()).is_none()
    }
}

impl Drop for LoggingGuard {
    fn drop(&mut self) {
        self.store.set_saving(false);
    }
}
