//! A worker's end of the write-ahead log: it sends each commit's entries to the nodes that hold the keys.
//!
//! A commit is logged once it has ended, so no entry ever has to be taken back. Entries gather until they are many
//! or a cut needs them, and no commit waits for that. What would be lost with them if the epoch ended is covered by
//! the commit's redo record: that stays until every node has acknowledged the entries, and recovery logs again each
//! key that a record names.

use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use loco_core::objects::RingWriter;
use loco_core::{NodeId, Unreachable};
use smallvec::SmallVec;

use super::recorder::{Recorded, Recorder, Staged};
use super::stamper::{Stamped, Stamper};
use crate::error::Error;
use crate::fault::Fault;
use crate::layout::wal::{BatchHead, BatchKind, Batches, LogEntry, Stamp};
use crate::node::{Admission, GATE_POLL, NO_INTERVAL, Sender};
use crate::operation::Context;
use crate::stream::piece_bytes;

/// Entries go once they come to this share of a redo log's ring. Commits wait while they come to a whole ring.
const SEND_SHARE: usize = 16;

pub(crate) struct Shipper {
    context: Rc<Context>,
    recorder: Rc<Recorder>,
    stamper: Stamper,
    /// By node.
    outboxes: RefCell<Vec<Batches>>,
    rings: Vec<(NodeId, RingWriter, usize)>,
    /// What has ended since the last sending began.
    gathered: RefCell<Gathered>,
    send_bytes: usize,
    is_sending: Cell<bool>,
    /// On the thread that makes the cuts: the last interval that it has announced as closed.
    announced: Cell<u64>,
}

struct Gathered {
    bytes: usize,
    first_interval: u64,
    staged: Vec<Staged>,
    /// Whether the sending has been asked for.
    is_due: bool,
}

impl Default for Gathered {
    fn default() -> Self {
        Self { bytes: 0, first_interval: NO_INTERVAL, staged: Vec::new(), is_due: false }
    }
}

impl Deref for Shipper {
    type Target = Stamper;

    #[inline]
    fn deref(&self) -> &Stamper {
        &self.stamper
    }
}

impl Shipper {
    pub fn new(context: Rc<Context>, recorder: Rc<Recorder>) -> Self {
        let (node, thread) = (context.node(), context.thread());
        let own = node.objects.wal_rings.iter().filter(|((from, _), _)| *from == thread.id());
        let rings =
            own.map(|(&(_, to), ring)| (to, ring.writer(thread).copying_head(), piece_bytes(ring)));
        let highest = node.manager.nodes().last().expect("there is a node");
        Self {
            outboxes: RefCell::new((0..=highest.index()).map(|_| Batches::default()).collect()),
            rings: rings.collect(),
            gathered: RefCell::default(),
            send_bytes: 2 * recorder.log().longest_record() / SEND_SHARE,
            is_sending: Cell::new(false),
            announced: Cell::new(0),
            stamper: Stamper::new(context.clone()),
            context,
            recorder,
        }
    }

    /// Whether every commit needs a redo record that names its keys.
    #[inline]
    pub fn needs_records(&self) -> bool {
        self.context.node().intervals.policy.is_on()
    }

    /// Whether a client's write may be stamped now.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.context.node().intervals.admission() == Admission::Open && self.has_room()
    }

    /// Waits until a commit of this kind may be stamped, for as long as `is_wanted` allows.
    pub async fn admit(
        &self,
        kind: BatchKind,
        is_wanted: impl Fn() -> Result<(), Error>,
    ) -> Result<(), Error> {
        loop {
            match (kind, self.context.node().intervals.admission()) {
                (BatchKind::Writes, Admission::Refused(node)) => {
                    return Err(Error::LogFailed(node));
                }
                (BatchKind::Writes, Admission::Held) => {}
                _ if self.has_room() => return Ok(()),
                _ => {}
            }
            is_wanted()?;
            self.context.may_commit()?;
            self.context.thread().sleep(GATE_POLL).await;
        }
    }

    /// Fails if the log of `node` does, and so could only gather a new copy's keys in memory.
    pub fn check_log_of(&self, node: NodeId) -> Result<(), Error> {
        let mut rows = self.context.node().objects.synced.rows().iter();
        let is_failing =
            rows.any(|row| row.owner().node == node && row.load(self.context.thread()) % 2 == 1);
        if is_failing { Err(Error::LogFailed(node)) } else { Ok(()) }
    }

    /// Waits until `record` can be sent to `nodes`, as [`Recorder::make_room_for`] does. Room is freed by sending entries.
    pub async fn make_room_for(
        &self,
        record: &[u8],
        nodes: &[NodeId],
        recorded: &mut Recorded,
    ) -> Result<(), Error> {
        self.recorder.make_room_for(record, nodes, &mut recorded.staged, || self.wake()).await
    }

    /// Logs a change that has been made on all its copies.
    #[inline]
    pub fn log(
        &self,
        stamped: &Stamped,
        nodes: impl IntoIterator<Item = NodeId>,
        entry: &LogEntry<'_>,
    ) {
        let (outboxes, mut nodes) = (&mut *self.outboxes.borrow_mut(), nodes.into_iter());
        let Some(first) = nodes.next() else { return };
        let bytes = outboxes[first.index()].push(stamped.0, entry);
        for node in nodes {
            let [from, to] =
                outboxes.get_disjoint_mut([first.index(), node.index()]).expect("the nodes differ");
            to.push_encoded(stamped.0, from.last(bytes));
        }
        // About what the change takes in a redo record, too.
        self.gathered.borrow_mut().bytes += bytes + 64;
    }

    /// Ends a commit that has been logged or aborted, and has left nothing for recovery to do.
    #[inline(always)]
    pub fn end(&self, stamped: Stamped, Recorded { logged, staged }: Recorded) {
        let gathered = &mut *self.gathered.borrow_mut();
        gathered.first_interval = gathered.first_interval.min(stamped.interval());
        self.stamper.end(stamped);
        if self.needs_records() {
            self.recorder.log().keep(&logged);
        }
        self.recorder.log().finish(logged);
        if let Some(staged) = staged {
            gathered.staged.push(staged);
        }
        if !gathered.is_due
            && (gathered.bytes >= self.send_bytes
                || self.is_awaited()
                || self.recorder.has_waiters())
        {
            gathered.is_due = true;
            self.wake();
        }
    }

    /// Has all that has gathered sent now.
    #[inline]
    pub fn wake(&self) {
        self.sender().woken.notify_one();
    }

    /// Sends some batches that are not for the log to every other node.
    pub fn broadcast(&self, add: impl Fn(&mut Batches)) {
        self.rings.iter().for_each(|(node, ..)| add(&mut self.outboxes.borrow_mut()[node.index()]));
        self.wake();
    }

    /// The last interval of which every node has, or is being sent, all entries from this node.
    pub fn announced(&self) -> u64 {
        self.announced.get()
    }

    /// Waits until all that has ended has been acknowledged, or a node is lost.
    pub async fn drain(&self) {
        let is_busy =
            || self.is_sending.get() || self.gathered.borrow().first_interval != NO_INTERVAL;
        while is_busy() && self.context.thread().reach_all().is_ok() {
            self.wake();
            self.context.thread().sleep(GATE_POLL).await;
        }
    }

    /// Runs until a node is lost. The records then stay for recovery.
    pub async fn run(&self) -> Result<(), Unreachable> {
        let intervals = &self.context.node().intervals;
        loop {
            self.sender().woken.notified().await;
            self.is_sending.set(true);
            self.send().await?;
            self.is_sending.set(false);
            let is_logging = intervals.policy.is_on() || intervals.is_saving.load(Acquire);
            self.context.set_logging(is_logging);
            self.sender()
                .is_logging
                .store(is_logging && !self.context.has_unlogged_writes(), Release);
        }
    }

    async fn send(&self) -> Result<(), Unreachable> {
        let (node, thread) = (self.context.node(), self.context.thread());
        node.state.wal.await_room().await;
        let (staged, kept) = (self.gathered.take().staged, self.recorder.log().kept());
        let cutter = node.objects.cutter(thread.node()).expect("a store with a log has one");
        let is_cutter = thread.id() == cutter;
        node.state.wal.push(self.outboxes.borrow_mut()[thread.node().index()].take());
        if is_cutter {
            self.announce_closed();
        }
        let take = |(to, ..): &(NodeId, _, _)| self.outboxes.borrow_mut()[to.index()].take();
        let streams: SmallVec<[_; 4]> = self.rings.iter().map(take).collect();
        let mut ends = SmallVec::<[_; 4]>::new();
        for ((_, ring, piece_bytes), bytes) in self.rings.iter().zip(streams) {
            let mut end = None;
            for piece in bytes.chunks(*piece_bytes) {
                end = Some(ring.append_when_free(piece).await);
            }
            ring.publish().await;
            ends.extend(end.map(|end| (ring, end)));
        }
        for (ring, end) in ends {
            thread.without_polling(ring.acknowledged(end)).await?;
        }
        // The ring drops what it has no room for once its reader is lost.
        thread.reach_all()?;
        let oldest = self.first_unfinished().min(self.gathered.borrow().first_interval);
        let was_awaited = self.publish_oldest(oldest) <= node.intervals.closed.load(SeqCst);
        if !is_cutter && was_awaited {
            node.intervals.sender(cutter.thread).woken.notify_one();
        }
        if self.is_awaited() && self.gathered.borrow().first_interval != NO_INTERVAL {
            self.wake();
        }
        self.recorder.log().release(kept);
        for staged in staged {
            self.recorder.finish(Recorded { staged: Some(staged), ..Recorded::default() }).await;
        }
        self.recorder.wake_waiters();
        Ok(())
    }

    /// Tells every node, behind this worker's own entries, up to where this node has sent all.
    fn announce_closed(&self) {
        let (node, me) = (self.context.node(), self.context.thread().id().thread.index());
        let closed = node.intervals.closed.load(SeqCst);
        let others = node.intervals.senders().iter().enumerate().filter(|&(index, _)| index != me);
        let oldest = others.map(|(_, sender)| sender.oldest.load(SeqCst));
        let interval = match self.context.has(Fault::CutsUnfinishedCommits) {
            true => closed,
            false => closed.min(oldest.fold(self.first_unfinished(), u64::min) - 1),
        };
        if interval > self.announced.get() {
            self.announced.set(interval);
            let stamp = Stamp { epoch: node.epoch(), interval };
            let head = BatchHead { kind: BatchKind::Closed, stamp, flushes: 0 };
            self.rings
                .iter()
                .for_each(|(to, ..)| self.outboxes.borrow_mut()[to.index()].start(head));
            node.state.wal.cutter_woken.notify_one();
        }
    }

    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.gathered.borrow().bytes < SEND_SHARE * self.send_bytes
    }

    #[inline]
    fn sender(&self) -> &Sender {
        self.context.node().intervals.sender(self.context.thread().id().thread)
    }
}
