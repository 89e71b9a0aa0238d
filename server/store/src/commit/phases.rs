//! Committing any set of changes, under their locks.
//!
//! 1. **Reserve** a slot on every copy for each insert and each move.
//! 2. **Index** them: write each one fresh (a move's: pending), fence, and put it in every node's
//!    [index log](super::indexer). Readers see no change yet, so up to here the commit can be aborted.
//! 3. **Record** the commit on every node that it touches, ahead of all else in that queue. If there
//!    are several changes, also **mark** all their slots pending. Then fence. From here on no reader
//!    gets a mixture of old and new values, and recovery finishes the commit if the writer cannot.
//! 4. **Publish**: retire old slots, overwrite those that stay, make new ones live, and fence.
//! 5. **Unindex** the retired slots through the same logs, unlock, and have them freed.
//! 6. **Log** the changes, if there is a [write-ahead log](super::shipper). They get their stamp before step 3.
//!
//! Unless memory or a log runs short, none of this needs another node's CPU.
//!
//! Separate [overwrites](super::overwrites) send their backups' images right behind the record, and their
//! primaries' images right ahead of the unlocks. That makes three round trips, with the one for the locks.
//!
//! A commit waits for nothing but living nodes and has no deadline. Its caller has. If a node is lost,
//! the commit keeps its locks and its record, so that recovery finds its keys as it left them.

use std::cell::Cell;
use std::rc::Rc;

use loco_core::objects::{LockGuard, Locker};
use loco_core::{Buffer, NodeId, Unreachable};
use smallvec::SmallVec;

use super::allocator::Allocator;
use super::announcer::Announcer;
use super::indexer::{Indexer, Ticket};
use super::mutation::Mutation;
use super::overwrites::{await_backups, overwrite_backups, overwrite_primaries};
use super::recorder::{Recorded, Recorder};
use super::redo_log::Nodes;
use super::reservation::reserve;
use super::shipper::Shipper;
use super::stamper::Stamped;
use crate::error::Error;
use crate::fault::Fault;
use crate::layout::record::{MAX_HEAD_BYTES, MAX_IMAGE_BYTES, encode_commit, encode_touch};
use crate::layout::slot::State;
use crate::layout::wal::BatchKind;
use crate::layout::{IndexChange, Location, Message, Slots};
use crate::node::Admission;
use crate::operation::{Context, GateGuard, Progress, Stage};

/// Once the images in a record come to this much, further values move instead. Every node keeps a
/// long record outside its arena, so that must be small beside the request.
const MAX_RECORDED_BYTES: usize = 1 << 20;
/// But for those that are hardly longer than the record of a move.
const SMALL_IMAGE_BYTES: usize = 128;

type IndexChanges = SmallVec<[IndexChange; 4]>;

/// Whether readers may see some changes of one commit before the others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Atomicity {
    AllKeys,
    /// They may. The keys only share their round trips.
    EachKey,
}

/// The parts of a worker that a commit uses. It keeps them, since it may outlive its caller.
pub(super) struct Services {
    pub context: Rc<Context>,
    pub announcer: Rc<Announcer>,
    pub allocator: Rc<Allocator>,
    pub indexer: Rc<Indexer>,
    pub recorder: Rc<Recorder>,
    pub shipper: Rc<Shipper>,
    pub locker: Locker,
}

/// Dropping it unlocks, and then leaves the gate.
pub(super) struct Commit {
    guards: SmallVec<[LockGuard; 1]>,
    mutations: SmallVec<[Mutation; 1]>,
    /// Those that hold a copy of any of the keys, or its record.
    nodes: Nodes,
    /// Slots that no index names, and that are to be given back.
    unused: Vec<(NodeId, Location)>,
    recorded: Recorded,
    /// What it is to the write-ahead log, if anything.
    kind: Option<BatchKind>,
    stamped: Option<Stamped>,
    ticket: Option<Ticket>,
    stage: Rc<Cell<Stage>>,
    is_atomic: bool,
    services: Rc<Services>,
    _gate: GateGuard,
}

impl Commit {
    pub fn new(
        services: Rc<Services>,
        gate: GateGuard,
        guards: SmallVec<[LockGuard; 1]>,
        mutations: SmallVec<[Mutation; 1]>,
        atomicity: Atomicity,
        progress: &Progress,
    ) -> Self {
        let mut nodes = Nodes::new();
        for node in mutations.iter().flat_map(|mutation| mutation.route.nodes()) {
            if !nodes.contains(node) {
                nodes.push(*node);
            }
        }
        Self {
            guards,
            mutations,
            nodes,
            unused: Vec::new(),
            recorded: Recorded::default(),
            kind: None,
            stamped: None,
            ticket: None,
            stage: progress.share(),
            is_atomic: atomicity == Atomicity::AllKeys
                && !services.context.has(Fault::NoPendingMarks),
            services,
            _gate: gate,
        }
    }

    /// Waits until the write-ahead log takes it.
    pub async fn admit(&mut self) -> Result<(), Error> {
        let Services { context, shipper, .. } = &*self.services;
        let is_loading = self.mutations.first().is_some_and(|first| first.route.is_loading);
        let mut nodes =
            self.mutations.iter().flat_map(|mutation| mutation.logging_nodes(context)).peekable();
        if nodes.peek().is_none() {
            return Ok(());
        }
        nodes.filter(|_| is_loading).try_for_each(|node| shipper.check_log_of(node))?;
        let kind = if is_loading { BatchKind::Background } else { BatchKind::Writes };
        let is_expiry = self.mutations.iter().all(|mutation| mutation.is_expiry);
        let is_stalled = || context.node().intervals.admission() != Admission::Open;
        // Reads must go on. Should such a key come back, it has still expired.
        let is_wanted = || if is_expiry && is_stalled() { Err(Error::TimedOut) } else { Ok(()) };
        match shipper.admit(kind, is_wanted).await {
            Err(Error::LogFailed(_) | Error::TimedOut) if is_expiry => {
                // But a root must not come back without its pages, whose removal is logged later.
                let has_pages =
                    self.mutations.iter().any(|mutation| mutation.dropped_page_bytes.is_some());
                self.kind = (has_pages && shipper.has_room()).then_some(BatchKind::Background);
                Ok(())
            }
            outcome => outcome.map(|()| self.kind = Some(kind)),
        }
    }

    pub fn needs_trackers(&self) -> bool {
        let record_bytes =
            self.mutations.iter().map(|mutation| mutation.image_bytes() + MAX_HEAD_BYTES);
        !self.mutations.iter().all(Mutation::is_overwrite)
            || record_bytes.sum::<usize>() > self.services.recorder.log().longest_record()
    }

    /// How much it sends, to all copies.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.mutations
            .iter()
            .map(|mutation| mutation.image_bytes() * mutation.route.nodes().len())
            .sum()
    }

    pub async fn run(mut self) -> Result<(), Error> {
        if self.mutations.is_empty() {
            return Ok(());
        }
        let record = match self.prepare().await {
            Ok(record) => record,
            Err(refusal) => {
                let undone = Box::pin(self.abort()).await;
                self.end(undone).await;
                return Err(refusal);
            }
        };
        self.stage.set(Stage::Committing);
        let outcome = self.publish(record).await;
        self.end(outcome).await;
        if self.stage.get() == Stage::Committed { Ok(()) } else { Err(Error::InDoubt) }
    }

    /// Does all that can still be aborted, and sends the record if there is to be one. Gives it if it can finish the commit.
    async fn prepare(&mut self) -> Result<Option<Buffer>, Error> {
        // One word makes an insert with no backup happen, so there is nothing to finish.
        let is_one_word =
            |mutation: &Mutation| mutation.is_insert() && mutation.route.backups().is_empty();
        let is_in_place = !self.is_atomic && self.mutations.iter().all(Mutation::is_sole_overwrite);
        let is_recorded = self.services.context.node().is_recoverable()
            && !is_in_place
            && (self.needs_marks() || !self.mutations.iter().all(is_one_word));
        if is_recorded {
            self.limit_images();
        }
        if self.mutations.iter().any(|mutation| mutation.wants_slot().is_some()) {
            let Services { context, allocator, .. } = &*self.services;
            reserve(context, allocator, &mut self.mutations, &self.nodes, &mut self.unused).await?;
            self.check_wanted()?;
            self.index_new_slots().await?;
        }
        let Services { recorder, shipper, .. } = &*self.services.clone();
        self.stamped = self.kind.map(|kind| shipper.stamp(kind));
        if let Some(stamped) = self.stamped.as_ref().filter(|stamped| !shipper.is_spread(stamped)) {
            Box::pin(shipper.spread(stamped)).await?;
        }
        let record = is_recorded.then(|| {
            let bytes = self.mutations.iter().map(Mutation::redo_bytes).sum();
            encode_commit(self.mutations.iter_mut().map(Mutation::redo), bytes)
        });
        let is_touch = !is_recorded && self.kind.is_some() && shipper.needs_records();
        let record = record.or_else(|| {
            is_touch.then(|| encode_touch(self.mutations.iter().map(|mutation| mutation.hash)))
        });
        if let Some(record) = &record {
            if is_recorded && self.needs_all_nodes() {
                self.nodes = self.services.context.node().manager.nodes().into();
            }
            shipper.make_room_for(record, &self.nodes, &mut self.recorded).await?;
        } else if self.needs_marks() {
            self.mark_pending();
            self.fence().await?;
        }
        self.check_wanted()?;
        record.iter().for_each(|record| recorder.record(record, &self.nodes, &mut self.recorded));
        Ok(record.filter(|_| is_recorded))
    }

    /// With no backups, all nodes that a commit touches may be away at once and come back singly.
    /// They then learn from the others whether it counts.
    fn needs_all_nodes(&self) -> bool {
        self.nodes.len() > 1
            && self.mutations.iter().any(|mutation| mutation.route.backups().is_empty())
            && !self.services.context.has(Fault::NarrowRecord)
    }

    #[inline]
    fn limit_images(&mut self) {
        // A full node must still take the removal of many members, and has no room to move their pages.
        let keeps_pages = self.mutations.iter().any(|mutation| mutation.hash.is_page())
            && self.mutations.iter().map(Mutation::growth).sum::<isize>() <= 0;
        let mut left = MAX_RECORDED_BYTES;
        for mutation in &mut self.mutations {
            if keeps_pages && mutation.hash.is_page() {
                mutation.max_image_bytes = MAX_IMAGE_BYTES;
                continue;
            }
            mutation.max_image_bytes = left.clamp(SMALL_IMAGE_BYTES, MAX_IMAGE_BYTES);
            left =
                left.saturating_sub(if mutation.needs_slot() { 0 } else { mutation.image_bytes() });
        }
    }

    /// Whether its slots must be marked pending, so that no reader sees only some changes.
    fn needs_marks(&self) -> bool {
        self.mutations.len() > 1 && self.is_atomic
    }

    /// Whether each key may be overwritten and unlocked by itself, given that none leaves its slots.
    fn are_separate_overwrites(&self) -> bool {
        let is_one = self.mutations.len() == 1;
        self.guards.len() == self.mutations.len()
            && (is_one || !self.is_atomic)
            && self.mutations.iter().all(|mutation| {
                !mutation.is_insert() && (is_one || !mutation.route.backups().is_empty())
            })
    }

    fn check_wanted(&self) -> Result<(), Error> {
        if self.stage.get() == Stage::Abandoned { Err(Error::TimedOut) } else { Ok(()) }
    }

    async fn index_new_slots(&mut self) -> Result<(), Unreachable> {
        let Services { context, indexer, .. } = &*self.services;
        self.mutations.iter_mut().for_each(|mutation| mutation.write_reserved(context));
        // Without this a reader could find the slot as its last key left it.
        self.fence().await?;
        let mut added = IndexChanges::new();
        for mutation in &mut self.mutations {
            mutation.is_indexed = mutation.reserved.is_some();
            added.extend(mutation.reserved.map(|slots| IndexChange::Add(mutation.hash, slots)));
        }
        // Until these have landed, a node could answer nil after another has answered the value.
        indexer.publish(&added, &mut self.ticket).await
    }

    /// Without a fence after this, a reader could see one key's new value and then another's old one.
    fn mark_pending(&self) {
        for mutation in &self.mutations {
            mutation.mark_old(&self.services.context, State::Pending);
            mutation.mark_new(&self.services.context, State::Pending);
        }
    }

    async fn publish(&mut self, mut record: Option<Buffer>) -> Result<(), Unreachable> {
        let context = &*self.services.context;
        // The next holder of a lock may read pages with its CPU, and not behind our puts.
        let needs_fence = |mutation: &Mutation| {
            mutation.vacated().is_some()
                || mutation.dropped_page_bytes.is_some()
                || mutation.hash.is_page()
        };
        let needs_fence = self.mutations.iter().any(needs_fence);
        if let Some(record) =
            record.as_mut().filter(|_| !needs_fence && self.are_separate_overwrites())
        {
            let backups = self.nodes.iter().copied().filter(|node| {
                self.mutations.iter().any(|mutation| mutation.route.backups().contains(node))
            });
            overwrite_backups(context, record);
            await_backups(context, backups).await?;
            overwrite_primaries(context, record, drop);
        } else {
            if record.is_some() && self.needs_marks() {
                self.mark_pending();
            }
            // Without this a reader could see a change of which no record survives.
            if record.is_some() && (self.needs_marks() || !context.has(Fault::NoRedoFence)) {
                self.fence().await?;
            }
            self.mutations.iter_mut().for_each(|mutation| mutation.publish(context));
            if needs_fence || self.guards.len() > 1 || self.nodes.len() > 1 {
                return self.unlock_once_landed().await;
            }
        }
        let landings: SmallVec<[_; 1]> =
            self.guards.drain(..).map(LockGuard::release_behind_puts).collect();
        let mut landed = Ok(());
        // After a failure it still waits for the rest, since the gate's guard must outlive them.
        for landing in landings {
            landed = landed.and(landing.await);
        }
        landed?;
        self.stage.set(Stage::Committed);
        self.services.allocator.give_back(std::mem::take(&mut self.unused)).await;
        Ok(())
    }

    async fn unlock_once_landed(&mut self) -> Result<(), Unreachable> {
        self.mutations.iter().for_each(|mutation| self.services.locker.prefetch(mutation.lock()));
        // No lock may go before all puts have landed: its next holder could otherwise finish, and
        // a reader then still find one of our old values.
        let landed = self.fence().await;
        if landed.is_ok() {
            self.stage.set(Stage::Committed);
        }
        self.unindex(landed, Mutation::vacated).await
    }

    /// Undoes whatever was prepared.
    async fn abort(&mut self) -> Result<(), Unreachable> {
        for mutation in &self.mutations {
            mutation.mark_new(&self.services.context, State::Retired);
            mutation.mark_old(&self.services.context, State::Live);
        }
        let landed = self.fence().await;
        let unused = self.mutations.iter().filter(|mutation| !mutation.is_indexed);
        self.unused.extend(unused.flat_map(|mutation| mutation.places(mutation.reserved)));
        self.unindex(landed, Mutation::indexed).await
    }

    /// Removes the slots that `retired` picks from each mutation from every index, unlocks, and frees
    /// them. `landed` is the outcome of a fence after their marks.
    async fn unindex(
        &mut self,
        landed: Result<(), Unreachable>,
        retired: fn(&Mutation) -> Option<Slots>,
    ) -> Result<(), Unreachable> {
        let Services { context, announcer, allocator, indexer, .. } = &*self.services;
        if context.node().is_recoverable() {
            landed?;
        }
        // On a node that we have lost, the slot may still be live for those who reach it.
        self.mutations.retain(|mutation| context.thread().reach(mutation.route.primary()).is_ok());
        let (mut removed, mut places, mut last) = (IndexChanges::new(), Vec::new(), None);
        for mutation in &self.mutations {
            if let Some(bytes) =
                mutation.dropped_page_bytes.filter(|_| self.stage.get() == Stage::Committed)
            {
                last = Some(announcer.announce(&Message::Dropped(mutation.hash, bytes)).await);
            }
            let slots = retired(mutation);
            removed.extend(slots.map(|slots| IndexChange::Remove(mutation.hash, slots.primary)));
            places.extend(mutation.places(slots));
        }
        // A node that is cut off from us keeps its entries, so their slots must stay as they are.
        indexer.publish(&removed, &mut self.ticket).await?;
        if let Some(last) = last {
            announcer.applied(last).await?;
        }
        if context.node().is_recoverable() {
            context.thread().reach_all()?;
        }
        self.guards.clear();
        indexer.free(places).await;
        allocator.give_back(std::mem::take(&mut self.unused)).await;
        landed
    }

    async fn end(&mut self, outcome: Result<(), Unreachable>) {
        let Services { context, indexer, recorder, shipper, .. } = &*self.services;
        match outcome {
            Err(lost) if context.node().is_recoverable() => {
                self.guards.drain(..).for_each(|guard| guard.abandon(lost))
            }
            _ => {
                self.ticket.take().into_iter().for_each(|ticket| indexer.finish(ticket));
                let recorded = std::mem::take(&mut self.recorded);
                match self.stamped.take() {
                    Some(stamped) => {
                        for mutation in
                            self.mutations.iter().filter(|_| self.stage.get() == Stage::Committed)
                        {
                            shipper.log(
                                &stamped,
                                mutation.logging_nodes(context),
                                &mutation.log_entry(),
                            );
                        }
                        shipper.end(stamped, recorded);
                    }
                    None => recorder.finish(recorded).await,
                }
            }
        }
        recorder.wake_waiters();
    }

    async fn fence(&self) -> Result<(), Unreachable> {
        self.services.context.thread().global_fence(self.nodes.iter().copied()).await
    }
}
