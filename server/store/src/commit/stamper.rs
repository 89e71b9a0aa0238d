//! Giving one worker's commits their intervals. `wal` explains why these make consistent cuts.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use futures_util::future::try_join_all;
use loco_core::{NodeId, Unreachable};

use crate::fault::Fault;
use crate::layout::wal::{BatchHead, BatchKind, Stamp};
use crate::node::NO_INTERVAL;
use crate::operation::Context;

pub(crate) struct Stamper {
    context: Rc<Context>,
    /// The intervals of the commits that have not ended, oldest first, each with how many there are.
    unfinished: RefCell<VecDeque<(u64, usize)>>,
    /// What this worker has published as its oldest interval.
    oldest: Cell<u64>,
    last: Cell<u64>,
}

/// The place of a commit in the log. Until it has been [ended](Stamper::end), no cut gets past it.
#[must_use]
pub(crate) struct Stamped(pub(super) BatchHead);

impl Stamped {
    pub fn interval(&self) -> u64 {
        self.0.stamp.interval
    }
}

impl Stamper {
    pub fn new(context: Rc<Context>) -> Self {
        Self {
            context,
            unfinished: RefCell::default(),
            oldest: Cell::new(NO_INTERVAL),
            last: Cell::new(0),
        }
    }

    /// For a commit that holds all its locks.
    #[inline]
    pub fn stamp(&self, kind: BatchKind) -> Stamped {
        let (node, intervals) = (self.context.node(), &self.context.node().intervals);
        let mut interval = self.context.opened_interval().max(intervals.closed.load(Relaxed) + 1);
        if self.oldest.get() == NO_INTERVAL {
            self.publish_oldest(interval);
            interval = interval.max(intervals.closed.load(SeqCst) + 1);
        }
        if self.last.replace(interval) != interval
            && intervals.used.fetch_max(interval, SeqCst) < interval
        {
            node.state.wal.cutter_woken.notify_one();
        }
        let unfinished = &mut *self.unfinished.borrow_mut();
        match unfinished.back_mut() {
            Some((last, count)) if *last == interval => *count += 1,
            _ => unfinished.push_back((interval, 1)),
        }
        let stamp = Stamp { epoch: node.epoch(), interval };
        Stamped(BatchHead { kind, stamp, flushes: node.gate.clears() as u32 })
    }

    /// For a flush, which counts itself.
    pub fn stamp_flush(&self) -> Stamped {
        let Stamped(head) = self.stamp(BatchKind::Writes);
        Stamped(BatchHead { flushes: head.flushes + 1, ..head })
    }

    /// Whether the commit may be seen without a [`Stamper::spread`].
    #[inline]
    pub fn is_spread(&self, stamped: &Stamped) -> bool {
        stamped.interval() <= self.context.node().intervals.spread.load(Acquire)
            || stamped.0.kind == BatchKind::Background
            || self.context.has(Fault::StampsUnspread)
    }

    /// Opens the commit's interval on every node. Without this, a write through another node could follow the
    /// commit and yet get an earlier stamp.
    pub async fn spread(&self, stamped: &Stamped) -> Result<(), Unreachable> {
        if !self.is_spread(stamped) {
            let (node, interval) = (self.context.node(), stamped.interval());
            try_join_all(node.manager.nodes().iter().map(|&each| self.open_on(each, interval)))
                .await?;
            node.intervals.spread.fetch_max(interval, Release);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn end(&self, stamped: Stamped) {
        let unfinished = &mut *self.unfinished.borrow_mut();
        let own = unfinished.iter_mut().find(|(interval, _)| *interval == stamped.interval());
        own.expect("a stamp is counted").1 -= 1;
        while unfinished.pop_front_if(|(_, count)| *count == 0).is_some() {}
    }

    /// The first interval in which a commit has not ended.
    pub(super) fn first_unfinished(&self) -> u64 {
        self.unfinished.borrow().front().map_or(NO_INTERVAL, |&(interval, _)| interval)
    }

    /// Whether a cut is waiting for this worker.
    #[inline]
    pub(super) fn is_awaited(&self) -> bool {
        self.oldest.get() <= self.context.node().intervals.closed.load(SeqCst)
    }

    /// Gives what it was before.
    pub(super) fn publish_oldest(&self, interval: u64) -> u64 {
        let sender = self.context.node().intervals.sender(self.context.thread().id().thread);
        sender.oldest.store(interval, SeqCst);
        self.oldest.replace(interval)
    }

    async fn open_on(&self, node: NodeId, interval: u64) -> Result<(), Unreachable> {
        let (thread, address) =
            (self.context.thread(), self.context.node().objects.opened.at(node, 0));
        let mut expected = self.context.node().intervals.spread.load(Relaxed);
        while expected < interval {
            let swap = thread.compare_swap(address, expected, interval);
            // A NIC may answer an atomic before its write is in memory. A get waits for that.
            let landing = thread.get(address, size_of::<u64>());
            let found = swap.await?;
            landing.await?;
            expected = if found == expected { interval } else { found };
        }
        Ok(())
    }
}
