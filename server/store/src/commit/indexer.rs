//! A worker's end of its index logs, which `node::index_logs` explains.
//!
//! A commit waits only until its entries have landed. Now and then the worker **settles** them: it has every tracker
//! catch up. That frees their room in the logs, and the slots that they removed. It also tells them which entries are of
//! finished commits, so that recovery need not look at those.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::select;
use loco_core::{NodeId, Region, Unreachable};
use smallvec::SmallVec;
use tokio::sync::Notify;

use super::allocator::Allocator;
use super::announcer::Announcer;
use crate::fault::Fault;
use crate::layout::{IndexChange, Location, Message};
use crate::operation::Context;

/// Entries are settled after this long, or once there are so many. That bounds the work of a thread that catches up.
const SETTLE_DELAY: Duration = Duration::from_millis(20);
const SETTLE_ENTRIES: u64 = 512;

pub(crate) struct Indexer {
    context: Rc<Context>,
    announcer: Rc<Announcer>,
    allocator: Rc<Allocator>,
    log: Region,
    others: Vec<NodeId>,
    capacity: u64,
    /// How many entries have been put, how many of them have landed, and how many every node has applied. A node that is
    /// lost does not count.
    written: Cell<u64>,
    landed: Cell<u64>,
    settled: Cell<u64>,
    /// How many the other nodes know to be of finished commits.
    reported: Cell<u64>,
    commits: RefCell<OpenCommits>,
    encoded: RefCell<Vec<u8>>,
    retired: RefCell<Retired>,
    has_unsettled: Notify,
    has_many: Notify,
}

/// Stands for a commit that has changed the indexes. Recovery looks at its keys unless it is [finished](Indexer::finish).
pub(crate) struct Ticket(u64);

/// The commits that have changed the indexes, from the oldest unfinished one on.
#[derive(Default)]
struct OpenCommits {
    first_ticket: u64,
    commits: VecDeque<OpenCommit>,
}

struct OpenCommit {
    /// No entry of it comes before these positions, in the log and in the order of this node's own index.
    in_log: u64,
    in_own: u64,
    is_finished: bool,
}

/// Slots whose removals have landed, and that are to be freed once those are settled.
#[derive(Default)]
struct Retired {
    places: Vec<(NodeId, Location)>,
    /// How often the store had been cleared then.
    clears: u64,
    /// With those that are being freed.
    bytes: u64,
}

impl Indexer {
    pub fn new(context: Rc<Context>, announcer: Rc<Announcer>, allocator: Rc<Allocator>) -> Self {
        let (node, me) = (context.node(), context.thread().id());
        let log = node.objects.index_logs[&me].clone();
        Self {
            others: node.manager.nodes().iter().copied().filter(|&each| each != me.node).collect(),
            capacity: log.len(me.node) / IndexChange::BYTES as u64,
            log,
            context,
            announcer,
            allocator,
            written: Cell::new(0),
            landed: Cell::new(0),
            settled: Cell::new(0),
            reported: Cell::new(0),
            commits: RefCell::default(),
            encoded: RefCell::default(),
            retired: RefCell::default(),
            has_unsettled: Notify::new(),
            has_many: Notify::new(),
        }
    }

    /// Applies `changes` here, and returns once they have landed on the other nodes. If one is lost, they still go to
    /// the rest. It needs their trackers only if the log is full, and must not be dropped halfway.
    pub async fn publish(
        &self,
        changes: &[IndexChange],
        ticket: &mut Option<Ticket>,
    ) -> Result<(), Unreachable> {
        if !changes.is_empty() {
            self.note_unfinished(changes, ticket);
        }
        self.context.node().index_logs.apply_own(changes);
        let mut outcome = Ok(());
        if self.others.is_empty() {
            return outcome;
        }
        for changes in changes.chunks(self.capacity as usize / 2) {
            while self.written.get() + changes.len() as u64 > self.settled.get() + self.capacity {
                // A lost node's log needs no room.
                let _ = Box::pin(self.settle()).await;
            }
            outcome = outcome.and(self.append(changes).await);
        }
        outcome
    }

    /// Notes that a commit has left nothing for recovery to do.
    pub fn finish(&self, Ticket(ticket): Ticket) {
        {
            let OpenCommits { first_ticket, commits } = &mut *self.commits.borrow_mut();
            commits[(ticket - *first_ticket) as usize].is_finished = true;
            while commits.pop_front_if(|commit| commit.is_finished).is_some() {
                *first_ticket += 1;
            }
            let mut own =
                self.context.node().index_logs.unfinished_of(self.context.thread().id().thread);
            own.forget_before(commits.front().map_or(u64::MAX, |oldest| oldest.in_own));
        }
        if self.has_much_to_report() {
            self.has_unsettled.notify_one();
        }
    }

    /// Frees slots whose removals have landed. It waits until they are free only if somebody may need their room.
    /// The caller must be inside the gate.
    pub async fn free(&self, places: Vec<(NodeId, Location)>) {
        let (clears, is_alone) = (self.context.node().gate.clears(), self.others.is_empty());
        if places.is_empty() || (!is_alone && self.defer(&places, clears)) {
            return;
        }
        // A node that is cut off from us keeps its entries, so their slots must stay as they are.
        let is_hasty = self.context.has(Fault::FreesUnsettled);
        if is_alone || is_hasty || Box::pin(self.settle()).await.is_ok() {
            self.allocator.give_back(places).await;
        }
    }

    /// Settles what commits have left, for as long as the worker runs.
    pub async fn run(&self) {
        loop {
            self.has_unsettled.notified().await;
            select(pin!(self.has_many.notified()), self.context.thread().sleep(SETTLE_DELAY)).await;
            let (mut places, clears) = {
                let retired = &mut *self.retired.borrow_mut();
                (std::mem::take(&mut retired.places), retired.clears)
            };
            if places.is_empty()
                && self.settled.get() == self.landed.get()
                && !self.has_much_to_report()
            {
                continue;
            }
            if self.settle().await.is_ok() {
                self.allocator.give_back_later(&mut places, clears).await;
            }
            self.retired.borrow_mut().bytes -= bytes_of(&places);
        }
    }

    fn note_unfinished(&self, changes: &[IndexChange], ticket: &mut Option<Ticket>) {
        let mut own =
            self.context.node().index_logs.unfinished_of(self.context.thread().id().thread);
        ticket.get_or_insert_with(|| {
            let OpenCommits { first_ticket, commits } = &mut *self.commits.borrow_mut();
            commits.push_back(OpenCommit {
                in_log: self.written.get(),
                in_own: own.end(),
                is_finished: false,
            });
            Ticket(*first_ticket + commits.len() as u64 - 1)
        });
        own.extend(changes.iter().map(IndexChange::hash));
    }

    /// The position in the log before which all entries are of finished commits.
    fn finished(&self) -> u64 {
        self.commits.borrow().commits.front().map_or(self.written.get(), |oldest| oldest.in_log)
    }

    fn has_much_to_report(&self) -> bool {
        self.finished() >= self.reported.get() + SETTLE_ENTRIES
    }

    /// The log must have room.
    async fn append(&self, changes: &[IndexChange]) -> Result<(), Unreachable> {
        let (thread, counts) = (self.context.thread(), &self.context.node().objects.index_counts);
        let end = self.put(changes);
        self.context.counters().announcements.add(1);
        let count_on = |&node: &NodeId| {
            // The node's CPUs see the puts once this has taken effect.
            drop(thread.fetch_add(counts.at(node, 0), 1));
            // A NIC may answer an atomic before its write is in memory. A get waits for that.
            thread.get(counts.at(node, 0), size_of::<u64>())
        };
        let landings: SmallVec<[_; 4]> = self.others.iter().map(count_on).collect();
        let mut outcome = Ok(());
        for landing in landings.into_iter().filter(|_| !self.context.has(Fault::NoIndexFence)) {
            outcome = outcome.and(landing.await.map(drop));
        }
        // Without this, a later store to mapped memory could be seen before the counts.
        thread.memory_fence();
        self.landed.update(|landed| landed.max(end));
        self.has_unsettled.notify_one();
        let threshold = SETTLE_ENTRIES.min(self.capacity / 4);
        if end / threshold != (end - changes.len() as u64) / threshold {
            self.has_many.notify_one();
        }
        outcome
    }

    /// Gives the position after the entries.
    fn put(&self, mut changes: &[IndexChange]) -> u64 {
        let (thread, bytes) = (self.context.thread(), &mut *self.encoded.borrow_mut());
        while !changes.is_empty() {
            let start = self.written.get();
            let (lap, place) = (start / self.capacity, start % self.capacity);
            let run = changes.len().min((self.capacity - place) as usize);
            bytes.clear();
            for change in changes.split_off(..run).expect("there are so many") {
                bytes.extend_from_slice(change.encode(lap).as_flattened());
            }
            for &node in &self.others {
                thread.put(self.log.at(node, place * IndexChange::BYTES as u64), bytes);
            }
            self.written.set(start + run as u64);
        }
        self.written.get()
    }

    /// Waits until every node has applied the entries that have landed. If one is lost, it still waits for the others.
    async fn settle(&self) -> Result<(), Unreachable> {
        let (landed, finished) = (self.landed.get(), self.finished());
        self.reported.set(finished);
        let message = Message::Settle { worker: self.context.thread().id(), finished };
        let outcome = self.announcer.applied(self.announcer.broadcast(&message).await).await;
        self.settled.update(|settled| settled.max(landed));
        outcome
    }

    /// Leaves `places` to the background if nobody will miss their room, and gives whether it has.
    fn defer(&self, places: &[(NodeId, Location)], clears: u64) -> bool {
        let retired = &mut *self.retired.borrow_mut();
        let bytes = retired.bytes + bytes_of(places);
        // The library's caller may stop driving its worker at any time, and does not try a refused write again.
        let may_defer =
            self.context.node().is_recoverable() && !self.context.has(Fault::FreesUnsettled);
        if !(may_defer && self.allocator.can_spare(places, bytes)) {
            return false;
        }
        retired.bytes = bytes;
        // A clear has freed the earlier ones.
        if std::mem::replace(&mut retired.clears, clears) != clears {
            retired.bytes -= bytes_of(&std::mem::take(&mut retired.places));
        }
        retired.places.extend_from_slice(places);
        self.has_unsettled.notify_one();
        true
    }
}

fn bytes_of(places: &[(NodeId, Location)]) -> u64 {
    places.iter().map(|(_, location)| location.capacity() as u64).sum()
}
