//! Committing any set of changes, under their locks.
//!
//! 1. **Reserve** a slot on every copy for each insert and each move.
//! 2. **Introduce** them: write each one fresh (a move's: pending), fence, announce it, and wait
//!    for every tracker. Readers see no change yet, so up to here the commit can be called off.
//! 3. **Record** the commit on every node that it touches, ahead of all else in that queue. If there
//!    are several changes, also **mark** all their slots pending. Then fence. From here on no reader
//!    gets a mixture of old and new values, and recovery finishes the commit if the writer cannot.
//! 4. **Publish**: retire old slots, overwrite those that stay, make new ones live, and fence. This
//!    needs no other node's CPU.
//! 5. **Forget** the retired slots in every index, unlock, and free them.
//!
//! One overwrite sends its backups' images right behind the record, and its primary's image right
//! ahead of the unlock. That makes three round trips, with the one for the lock.
//!
//! A commit waits for nothing but living nodes and has no deadline. Its caller has. If a node is lost,
//! the commit keeps its locks and its record, so that recovery finds its keys as it left them.

use std::cell::Cell;
use std::rc::Rc;

use loco_core::objects::LockGuard;
use loco_core::{Buffer, NodeId, Unreachable};
use smallvec::SmallVec;

use super::arena::Priority;
use super::deadline::{Progress, Stage};
use super::fault::Fault;
use super::message::Message;
use super::record::{MAX_HEAD_BYTES, MAX_IMAGE_BYTES, Places, encode_commit};
use super::redo_log::{Logged, Nodes};
use super::room::Shortage;
use super::slot::{Location, Slots, State};
use super::staging::Staged;
use super::step::Step;
use super::worker::Pass;
use super::{Error, Worker};

/// Once the images in a record come to this much, further values move instead. Every node keeps a
/// long record outside its arena, so that must be small beside the request.
const RECORDED_IMAGES_BYTES: usize = 1 << 20;
/// But for those that are hardly longer than the record of a move.
const SMALL_IMAGE_BYTES: usize = 128;

/// Dropping it unlocks, and then leaves the gate.
pub(super) struct Commit {
    guards: SmallVec<[LockGuard; 1]>,
    steps: SmallVec<[Step; 1]>,
    /// Those that hold a copy of any of the keys, or its record.
    nodes: Nodes,
    /// Slots that no index names, and that are to be given back.
    unused: Vec<(NodeId, Location)>,
    staged: Option<Staged>,
    logged: Logged,
    stage: Rc<Cell<Stage>>,
    is_atomic: bool,
    pass: Pass,
}

impl Commit {
    pub fn new(
        pass: Pass,
        guards: impl IntoIterator<Item = LockGuard>,
        steps: impl IntoIterator<Item = Step>,
        progress: &Progress,
    ) -> Self {
        let (steps, mut nodes): (SmallVec<[Step; 1]>, _) =
            (steps.into_iter().collect(), Nodes::new());
        for node in steps.iter().flat_map(|step| step.route.nodes()) {
            if !nodes.contains(node) {
                nodes.push(*node);
            }
        }
        Self {
            guards: guards.into_iter().collect(),
            steps,
            nodes,
            unused: Vec::new(),
            staged: None,
            logged: Logged::default(),
            stage: progress.share(),
            is_atomic: !pass.0.node().options.has(Fault::NoPendingMarks),
            pass,
        }
    }

    pub fn needs_trackers(&self) -> bool {
        let record_bytes = self.steps.iter().map(|step| step.image_bytes() + MAX_HEAD_BYTES);
        !self.steps.iter().all(Step::is_overwrite)
            || record_bytes.sum::<usize>() > self.worker().log().longest_record()
    }

    /// How much it sends, to all copies.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.steps.iter().map(|step| step.image_bytes() * step.route.nodes().len()).sum()
    }

    /// Lets readers see some of the changes before the others.
    pub fn piecemeal(self) -> Self {
        Self { is_atomic: false, ..self }
    }

    pub async fn run(mut self) -> Result<(), Error> {
        if self.steps.is_empty() {
            return Ok(());
        }
        let record = match self.prepare().await {
            Ok(record) => record,
            Err(refusal) => {
                let undone = Box::pin(self.call_off()).await;
                self.end(undone).await;
                return Err(refusal);
            }
        };
        self.stage.set(Stage::Committing);
        let outcome = self.carry_out(record).await;
        self.end(outcome).await;
        if self.stage.get() == Stage::Committed { Ok(()) } else { Err(Error::InDoubt) }
    }

    fn worker(&self) -> &Worker {
        &self.pass.0
    }

    /// Does all that can still be called off, and gives the record if there is to be one.
    async fn prepare(&mut self) -> Result<Option<Buffer>, Error> {
        // One word makes an insert with no backup happen, so there is nothing to finish.
        let is_one_word = |step: &Step| step.is_insert() && step.route.backups().is_empty();
        let is_recorded = self.worker().node().is_recoverable()
            && (self.is_joint() || !self.steps.iter().all(is_one_word));
        if is_recorded {
            self.limit_images();
        }
        if self.steps.iter().any(|step| step.wants_slot().is_some()) {
            self.reserve().await?;
            self.check_wanted()?;
            self.introduce().await?;
        }
        let record = is_recorded.then(|| encode_commit(self.steps.iter_mut().map(Step::redo)));
        if let Some(record) = &record {
            if self.needs_witnesses() {
                self.nodes = self.worker().node().manager.nodes().into();
            }
            self.pass.0.make_room_for(record, &self.nodes, &mut self.staged).await?;
        } else if self.is_joint() {
            self.mark_pending();
            self.fence().await?;
        }
        self.check_wanted().map(|()| record)
    }

    /// With no backups, all nodes that a commit touches may be away at once and come back singly.
    /// They then learn from the others whether it counts.
    fn needs_witnesses(&self) -> bool {
        self.nodes.len() > 1
            && self.steps.iter().any(|step| step.route.backups().is_empty())
            && !self.worker().node().options.has(Fault::NarrowRecord)
    }

    #[inline]
    fn limit_images(&mut self) {
        let mut left = RECORDED_IMAGES_BYTES;
        for step in &mut self.steps {
            step.max_image_bytes = left.clamp(SMALL_IMAGE_BYTES, MAX_IMAGE_BYTES);
            left = left.saturating_sub(if step.needs_slot() { 0 } else { step.image_bytes() });
        }
    }

    fn is_joint(&self) -> bool {
        self.steps.len() > 1 && self.is_atomic
    }

    fn check_wanted(&self) -> Result<(), Error> {
        if self.stage.get() == Stage::Abandoned { Err(Error::TimedOut) } else { Ok(()) }
    }

    /// A value that only shrinks stays where it is if no slot can be had.
    async fn reserve(&mut self) -> Result<(), Error> {
        let worker = &self.pass.0;
        // A lost node may be alive and cut off, and must not miss a key that the others have.
        if let Err(lost) = worker.thread().reach_all() {
            return if self.steps.iter().any(Step::needs_slot) { Err(lost.into()) } else { Ok(()) };
        }
        let priority = self.priority();
        if worker.node().options.evicts {
            self.check_could_fit(priority)?;
        }
        let reserve = |step: &Step| -> SmallVec<[_; 2]> {
            let on_each = |size| {
                step.route
                    .nodes()
                    .iter()
                    .map(move |&node| (node, worker.reserve(node, size, priority)))
            };
            step.wants_slot().into_iter().flat_map(on_each).collect()
        };
        let reservations: SmallVec<[_; 1]> = self.steps.iter().map(reserve).collect();
        let mut shortage = Shortage::default();
        for (step, reservations) in self.steps.iter_mut().zip(reservations) {
            let mut places = Places::new();
            for (node, reservation) in reservations {
                match (reservation.slot().await, step.wants_slot()) {
                    (Ok(location), _) => places.push((node, location)),
                    (Err(refusal), Some(size)) if step.needs_slot() => {
                        shortage.add(node, size, refusal)
                    }
                    (Err(_), _) => {}
                }
            }
            if places.len() == step.route.nodes().len() {
                let columns = places.iter().map(|&(_, location)| Some(location));
                step.reserved = Slots::from_columns(columns, step.is_volatile());
            } else {
                self.unused.extend(places);
            }
        }
        if shortage.is_empty() {
            return Ok(());
        }
        Err(Box::pin(shortage.report(worker, |node| self.needed_on(node))).await)
    }

    /// As in Redis, a full node still takes an `EXPIRE` or a `RENAME`.
    #[inline]
    fn priority(&self) -> Priority {
        if self.steps[0].route.is_loading {
            Priority::Load
        } else if self.steps.iter().map(Step::growth).sum::<isize>() <= 0 {
            Priority::Move
        } else {
            Priority::Growth
        }
    }

    /// Evicting for a write that is refused in the end would empty the node for nothing.
    fn check_could_fit(&self, priority: Priority) -> Result<(), Error> {
        let short = self.nodes.iter().find(|&&node| {
            self.needed_on(node) > priority.usable_bytes(self.worker().node().arena_bytes(node))
        });
        short.map_or(Ok(()), |&node| Err(Error::TooLarge(node)))
    }

    fn needed_on(&self, node: NodeId) -> u64 {
        let steps = self
            .steps
            .iter()
            .filter(|step| step.needs_slot() && step.route.nodes().contains(&node));
        steps.filter_map(Step::wants_slot).map(|size| size.bytes() as u64).sum()
    }

    async fn introduce(&mut self) -> Result<(), Unreachable> {
        self.steps.iter_mut().for_each(|step| step.write_reserved(&self.pass.0));
        // Without this a reader could find the slot as its last tenant left it.
        self.fence().await?;
        let (worker, mut last) = (&self.pass.0, None);
        self.steps
            .iter()
            .for_each(|step| worker.node().holdings.index.prefetch_for_change(step.hash));
        for step in &mut self.steps {
            let Some(slots) = step.reserved else { continue };
            step.is_introduced = true;
            last = Some(worker.announce(&Message::Add(step.hash, slots)).await);
        }
        match last {
            // Without this a node could answer nil after another has answered the value.
            Some(position) if !worker.node().options.has(Fault::NoTrackerWait) => {
                worker.applied(position).await
            }
            _ => Ok(()),
        }
    }

    /// Without a fence after this, a reader could see one key's new value and then another's old one.
    fn mark_pending(&self) {
        for step in &self.steps {
            step.mark_old(self.worker(), State::Pending);
            step.mark_new(self.worker(), State::Pending);
        }
    }

    async fn carry_out(&mut self, record: Option<Buffer>) -> Result<(), Unreachable> {
        let worker = &self.pass.0;
        let skips_fence = worker.node().options.has(Fault::NoRedoFence) && !self.is_joint();
        if let Some(record) = &record {
            self.logged = worker.send_record(record, &self.nodes, self.staged);
            worker.counters().redo_records.add(1);
        }
        let vacates = self.steps.iter().any(|step| step.vacated().is_some());
        if let ([step], 1) = (&mut self.steps[..], self.guards.len())
            && !vacates
            && !step.is_insert()
        {
            step.overwrite_backups(worker);
            // Without this a reader could see a value that then dies with its primary.
            if !skips_fence {
                worker.thread().global_fence(step.route.backups().iter().copied()).await?;
            }
            step.overwrite_primary(worker);
        } else {
            if record.is_some() && self.is_joint() {
                self.mark_pending();
            }
            // Without this a reader could see a change of which no record survives.
            if record.is_some() && !skips_fence {
                self.fence().await?;
            }
            self.steps.iter_mut().for_each(|step| step.publish(worker));
            if vacates || self.guards.len() > 1 || self.nodes.len() > 1 {
                return self.settle().await;
            }
        }
        self.guards.pop().expect("there is one").release_behind_puts().await?;
        self.stage.set(Stage::Committed);
        self.pass.0.give_back(std::mem::take(&mut self.unused)).await;
        Ok(())
    }

    async fn settle(&mut self) -> Result<(), Unreachable> {
        self.steps.iter().for_each(|step| self.pass.0.0.locker.prefetch(step.lock()));
        // No lock may go before all puts have landed: its next holder could otherwise finish, and
        // a reader then still find one of our old values.
        let landed = self.fence().await;
        if landed.is_ok() {
            self.stage.set(Stage::Committed);
        }
        self.forget(landed, Step::vacated).await
    }

    /// Undoes whatever was prepared.
    async fn call_off(&mut self) -> Result<(), Unreachable> {
        for step in &self.steps {
            step.mark_new(self.worker(), State::Retired);
            step.mark_old(self.worker(), State::Live);
        }
        let landed = self.fence().await;
        let unused = self.steps.iter().filter(|step| !step.is_introduced);
        self.unused.extend(unused.flat_map(|step| step.places(step.reserved)));
        self.forget(landed, Step::introduced).await
    }

    /// Removes the slots that `retired` picks from each step from every index, unlocks, and frees
    /// them. `landed` is the outcome of a fence after their marks.
    async fn forget(
        &mut self,
        landed: Result<(), Unreachable>,
        retired: fn(&Step) -> Option<Slots>,
    ) -> Result<(), Unreachable> {
        let (worker, mut last) = (&self.pass.0, None);
        if worker.node().is_recoverable() {
            landed?;
        }
        // On a node that we have lost, the slot may still be live for those who reach it.
        self.steps.retain(|step| worker.thread().reach(step.route.primary()).is_ok());
        for step in &self.steps {
            let Some(slots) = retired(step) else { continue };
            last = Some(worker.announce(&Message::Remove(step.hash, slots.primary)).await);
        }
        // A node that is cut off from us keeps its entries, so their slots must stay as they are.
        if let Some(last) = last {
            worker.applied(last).await?;
        }
        if worker.node().is_recoverable() {
            worker.thread().reach_all()?;
        }
        self.guards.clear();
        if !worker.node().options.has(Fault::NoTrackerWait) {
            self.unused.extend(self.steps.iter().flat_map(|step| step.places(retired(step))));
        }
        worker.give_back(std::mem::take(&mut self.unused)).await;
        landed
    }

    async fn end(&mut self, outcome: Result<(), Unreachable>) {
        let worker = &self.pass.0;
        match outcome {
            Err(lost) if worker.node().is_recoverable() => {
                self.guards.drain(..).for_each(|guard| guard.abandon(lost));
                self.staged = None;
            }
            _ => worker.log().finish(std::mem::take(&mut self.logged)),
        }
        worker.log().notify();
        if let Some(staged) = self.staged {
            Box::pin(worker.unstage(staged)).await;
        }
    }

    async fn fence(&self) -> Result<(), Unreachable> {
        self.worker().thread().global_fence(self.nodes.iter().copied()).await
    }
}
