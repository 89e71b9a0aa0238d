//! Making the cuts, on one worker of each node.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::time::Duration;

use futures_util::future::select;
use loco_core::objects::OwnedVariable;
use loco_core::{NodeId, Participant, Unreachable};

use super::receiver::receive;
use super::undurable::{Lists, write_list};
use crate::commit::Shipper;
use crate::fault::Fault;
use crate::layout::wal::{Batch, BatchKind, Batches, Stamp, SyncPolicy};
use crate::node::Admission;
use crate::operation::Context;

/// A node's row only rises:
/// `| synced intervals: 40 bits | GATHERED | how often its log has begun or ceased to fail: 23 |`.
const COUNT_SHIFT: u32 = 24;
/// The node expects no more of the clients that waited for those intervals.
const GATHERED: u64 = 1 << 23;
/// With `always`, a cut waits for the clients of the last one for twice as long as that took, but no longer than this.
const MAX_GATHERING: Duration = Duration::from_millis(2);

pub(crate) struct Cutter {
    context: Rc<Context>,
    shipper: Rc<Shipper>,
    /// The last interval that each other node has announced as closed.
    announced: RefCell<BTreeMap<NodeId, u64>>,
    lists: RefCell<Lists>,
}

/// Since when intervals have been waiting, each for all up to it. The oldest comes first.
#[derive(Default)]
struct Timers {
    to_close: VecDeque<(u64, Duration)>,
    /// From their first commits, and from their closing.
    lagging: VecDeque<(u64, Duration)>,
    to_sync: VecDeque<(u64, Duration)>,
    noted: u64,
    gathering_until: Duration,
}

impl Cutter {
    pub fn start(context: Rc<Context>, shipper: Rc<Shipper>) {
        let (node, thread) = (context.node(), context.thread());
        let others = node.manager.nodes().iter().filter(|&&each| each != thread.node());
        let announced = RefCell::new(others.map(|&each| (each, 0)).collect());
        let cutter = Rc::new(Self {
            context: context.clone(),
            shipper,
            announced,
            lists: RefCell::default(),
        });
        for &(from, _) in node.objects.wal_rings.keys().filter(|(_, to)| *to == thread.node()) {
            let cutter = cutter.clone();
            thread.spawn(async move { _ = cutter.receive_from(from).await });
        }
        for row in node.objects.synced.rows().iter().filter(|row| row.owner() != thread.id()) {
            let (cutter, row) = (cutter.clone(), row.clone());
            thread.spawn(async move { _ = cutter.follow(row).await });
        }
        thread.spawn(async move { cutter.run().await });
    }

    async fn run(&self) {
        let (node, thread, mut timers) =
            (self.context.node(), self.context.thread(), Timers::default());
        if node.intervals.policy.is_on() {
            timers.lagging.push_back((0, thread.now()));
            timers.to_sync.push_back((0, thread.now()));
        }
        loop {
            let (woken, now) = (pin!(node.state.wal.cutter_woken.notified()), thread.now());
            self.seal();
            self.publish_synced();
            let (durable_count, failing) = self.read_rows();
            let deadline = |waiting: &VecDeque<(u64, Duration)>| {
                waiting.front().map(|&(_, since)| since + node.options.cut_every)
            };
            if let Some(&(_, since)) =
                timers.to_sync.front().filter(|(first, _)| *first < durable_count)
            {
                timers.gathering_until = now + (2 * (now - since)).min(MAX_GATHERING);
            }
            for waiting in [&mut timers.lagging, &mut timers.to_sync] {
                while waiting.pop_front_if(|(interval, _)| *interval < durable_count).is_some() {}
            }
            let is_late = deadline(&timers.to_sync).is_some_and(|time| time <= now);
            let is_stalled = is_late || failing.is_some();
            let is_due = match node.intervals.policy {
                SyncPolicy::Always => {
                    let is_gathered = || timers.gathering_until <= now || self.is_gathered();
                    is_stalled || (timers.to_sync.is_empty() && is_gathered())
                }
                _ => deadline(&timers.to_close).is_some_and(|time| time <= now),
            };
            self.close(&mut timers, is_due, now);
            if node.intervals.policy.is_on() {
                let is_held =
                    (is_late || durable_count == 0) && !self.context.has(Fault::IgnoresLag);
                let admission = if is_held { Admission::Held } else { Admission::Open };
                node.intervals.set_admission(failing.map_or(admission, Admission::Refused));
                node.state.wal.note_lag(timers.lagging.front().map(|&(_, since)| now - since));
            }
            if node.intervals.policy == SyncPolicy::Always {
                self.list_undurable(is_stalled, durable_count);
            }
            let deadlines = [&timers.to_close, &timers.to_sync].into_iter().filter_map(deadline);
            let is_gathering = node.intervals.policy == SyncPolicy::Always
                && timers.to_sync.is_empty()
                && !timers.to_close.is_empty();
            let deadlines = deadlines.chain(is_gathering.then_some(timers.gathering_until));
            match deadlines.filter(|&time| time > now).min() {
                Some(time) => drop(select(woken, thread.sleep_until(time)).await),
                None => woken.await,
            }
        }
    }

    /// Whether all nodes have their groups together. If only this one has, it tells the others.
    fn is_gathered(&self) -> bool {
        let (node, thread) = (self.context.node(), self.context.thread());
        if !node.intervals.group.is_complete() {
            return false;
        }
        let synced = &node.objects.synced;
        let mut others = synced.rows().iter().filter(|row| row.owner() != thread.id());
        let is_last = others.all(|row| row.load(thread) & GATHERED != 0);
        let own = synced.mine(thread).load(thread);
        if !is_last && own & GATHERED == 0 {
            synced.publish(thread, own | GATHERED);
        }
        is_last
    }

    /// Step 1. The shipper does step 2.
    fn close(&self, timers: &mut Timers, is_due: bool, now: Duration) {
        let intervals = &self.context.node().intervals;
        let wanted =
            self.announced.borrow().values().copied().fold(intervals.wanted.load(SeqCst), u64::max);
        // A command that was forwarded has left only this trace here.
        let is_awaited = intervals.policy == SyncPolicy::Always && intervals.group.is_complete();
        let opened = if is_awaited { self.context.opened_interval() } else { 0 };
        let highest = wanted.max(intervals.used.load(SeqCst)).max(opened);
        if highest > std::mem::replace(&mut timers.noted, highest) {
            timers.to_close.push_back((highest, now));
            timers.lagging.push_back((highest, now));
        }
        let interval = if is_due { highest } else { wanted };
        if interval > intervals.closed.load(Relaxed) {
            while timers.to_close.pop_front_if(|(waiting, _)| *waiting <= interval).is_some() {}
            timers.to_sync.push_back((interval, now));
            intervals.close(interval);
            self.shipper.wake();
        }
    }

    /// Step 3.
    fn seal(&self) {
        let node = self.context.node();
        let interval =
            self.announced.borrow().values().copied().fold(self.shipper.announced(), u64::min);
        let is_logged = interval > 0 || node.intervals.policy.is_on();
        if is_logged && interval >= node.intervals.sealed_count.load(Relaxed) {
            node.state.wal.seal(Stamp { epoch: node.epoch(), interval });
            node.intervals.sealed_count.store(interval + 1, Release);
        }
    }

    /// Step 4.
    fn publish_synced(&self) {
        let (node, thread) = (self.context.node(), self.context.thread());
        let (synced, is_failing) = node.state.wal.progress();
        let count = match self.context.has(Fault::RepliesBeforeSync) {
            true => node.intervals.sealed_count.load(Relaxed),
            false if synced.epoch == node.epoch() => synced.interval + 1,
            false => 0,
        };
        let before = node.objects.synced.mine(thread).load(thread);
        let (failures, count_before) = (before % GATHERED, before >> COUNT_SHIFT);
        let gathered = match count == count_before {
            true => before & GATHERED,
            false if node.intervals.group.has_waiters(count_before..count) => 0,
            false => GATHERED,
        };
        let row =
            (count << COUNT_SHIFT) + gathered + failures + ((failures % 2) ^ u64::from(is_failing));
        if row != before {
            node.objects.synced.publish(thread, row);
        }
    }

    /// How many intervals are durable, and a node whose log is failing.
    fn read_rows(&self) -> (u64, Option<NodeId>) {
        let (node, thread) = (self.context.node(), self.context.thread());
        let (mut count, mut failing) = (u64::MAX, None);
        for row in node.objects.synced.rows() {
            let value = row.load(thread);
            count = count.min(value >> COUNT_SHIFT);
            failing = failing.or((value % 2 == 1).then_some(row.owner().node));
        }
        let before = node.intervals.durable_count.load(Relaxed);
        if count > before {
            node.intervals.group.release(before..count);
            node.state.wal.note_durable(Stamp { epoch: node.epoch(), interval: count - 1 });
            node.intervals.durable_count.store(count, Release);
        }
        (count, failing)
    }

    fn list_undurable(&self, is_stalled: bool, durable_count: u64) {
        let (node, me, lists) =
            (self.context.node(), self.context.thread().node(), &mut *self.lists.borrow_mut());
        let (opened, sealed_count) =
            (self.context.opened_interval(), node.intervals.sealed_count.load(Relaxed));
        if is_stalled && (lists.count_of(me).max(durable_count)..sealed_count).contains(&opened) {
            let (sealed, mut own) =
                (Stamp { epoch: node.epoch(), interval: sealed_count - 1 }, Batches::default());
            write_list(node, sealed, &mut own);
            Batch::all(&own.take()).for_each(|batch| lists.add(me, batch));
            self.shipper.broadcast(|out| write_list(node, sealed, out));
        }
        lists.publish(node, durable_count);
    }

    async fn receive_from(&self, from: Participant) -> Result<(), Unreachable> {
        let (node, thread) = (self.context.node(), self.context.thread());
        let on_control = |batch: Batch<'_>| {
            match batch.head.kind {
                BatchKind::Closed => {
                    _ = self.announced.borrow_mut().insert(from.node, batch.head.stamp.interval)
                }
                _ => self.lists.borrow_mut().add(from.node, batch),
            }
            node.state.wal.cutter_woken.notify_one();
        };
        receive(
            &node.objects.wal_rings[&(from, thread.node())],
            thread,
            &node.state.wal,
            on_control,
        )
        .await
    }

    async fn follow(&self, row: OwnedVariable) -> Result<(), Unreachable> {
        let (thread, mut seen) = (self.context.thread(), 0);
        loop {
            seen = thread.without_polling(row.reached(thread, seen + 1)).await?;
            self.context.node().state.wal.cutter_woken.notify_one();
        }
    }
}
