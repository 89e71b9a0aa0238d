//! Dropping all keys, or all of one database, atomically.
//!
//! Taking every lock would cost a round trip each. Instead the caller moves all nodes' gates, and
//! waits for every tracker after each step:
//!
//! 1. **Pause**: no new writes. Each node reports when those under way have finished.
//! 2. **Close**: no new reads. Up to here the flush can be aborted.
//! 3. **Record** the flush on every node, so that recovery finishes it if any has begun to clear.
//! 4. **Clear**: each node empties its index and arena. No reader can see one node cleared and
//!    another not, unless its read began before the flush took effect.
//! 5. **Open**.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;

use futures_util::future::{Either, select};
use loco_core::Unreachable;
use loco_core::objects::{LockGuard, LockId, Locker};

use crate::commit::{Announcer, Recorder};
use crate::error::Error;
use crate::layout::record::encode_flush;
use crate::layout::{Database, Message};
use crate::node::GATE_POLL;
use crate::operation::{Context, Deadline, Progress, Protocols, Stage};

pub(crate) struct Flusher {
    context: Rc<Context>,
    announcer: Rc<Announcer>,
    recorder: Rc<Recorder>,
    protocols: Rc<Protocols>,
    gate_locker: Locker,
}

impl Flusher {
    pub fn new(
        context: Rc<Context>,
        announcer: Rc<Announcer>,
        recorder: Rc<Recorder>,
        protocols: Rc<Protocols>,
    ) -> Self {
        let gate_locker = context.node().objects.gate_lock.locker(context.thread());
        Self { context, announcer, recorder, protocols, gate_locker }
    }

    /// Drops the keys of one database, or of all.
    pub async fn flush(
        self: &Rc<Self>,
        database: Option<Database>,
        deadline: &Deadline,
    ) -> Result<(), Error> {
        let progress = Progress::default();
        let flushing = pin!(async {
            self.context.thread().reach_all()?;
            self.context.node().check_all_partitions()?;
            let lock = LockId { node: self.context.node().manager.nodes()[0], index: 0 };
            let guard = self.gate_locker.lock(lock).await?;
            self.context.may_commit()?;
            while !self.context.node().gate.try_start_flush() {
                self.context.wait_at_gate().await?;
                self.context.may_commit()?;
            }
            let (flusher, stage) = (self.clone(), progress.share());
            self.protocols
                .run(async move {
                    let outcome = flusher.run(guard, database, stage).await;
                    flusher.context.node().gate.end_flush();
                    outcome
                })
                .await
        });
        deadline.limit_write(flushing, &progress).await
    }

    async fn run(
        &self,
        guard: LockGuard,
        database: Option<Database>,
        stage: Rc<Cell<Stage>>,
    ) -> Result<(), Error> {
        let round = guard.sequence() + 1;
        let mut outcome = self.shut_gates(round, &stage).await;
        if outcome.is_ok() {
            stage.set(Stage::Committing);
            match self.clear(round, database).await {
                Ok(()) => stage.set(Stage::Committed),
                // Nobody may write a key that recovery would then clear.
                Err(lost) if self.context.node().is_recoverable() => {
                    guard.abandon(lost);
                    return Err(Error::InDoubt);
                }
                // A node that missed it misses the opening too, and so answers nothing.
                Err(_) => outcome = Err(Error::InDoubt),
            }
        }
        // The next flush uses another ring, and must not be overtaken by this.
        let _ = self.announcer.applied(self.announcer.announce(&Message::Open).await).await;
        outcome
    }

    async fn clear(&self, round: u64, database: Option<Database>) -> Result<(), Unreachable> {
        let (node, thread) = (self.context.node(), self.context.thread());
        let mut logged = None;
        if let Some(config) = &node.epoch_config {
            // The gate is empty, so the logs are.
            let nodes = node.manager.nodes();
            logged = Some(self.recorder.log().write(
                thread,
                nodes,
                &encode_flush(config.epoch, round, database),
            ));
            thread.global_fence(nodes.iter().copied()).await?;
        }
        self.announcer
            .applied(self.announcer.announce(&Message::Clear { round, database }).await)
            .await?;
        logged.into_iter().for_each(|logged| self.recorder.log().finish(logged));
        self.context.counters().changes.add(1);
        Ok(())
    }

    async fn shut_gates(&self, round: u64, stage: &Cell<Stage>) -> Result<(), Error> {
        let (node, thread) = (self.context.node(), self.context.thread());
        // The gates must not stay shut for a caller that has left, so this has a limit of its own.
        let give_up_at = thread.now() + node.options.timeout;
        let check = || {
            thread.reach_all()?;
            self.context.may_commit()?;
            self.context.confirm_reads()?;
            if stage.get() == Stage::Abandoned || thread.now() >= give_up_at {
                Err(Error::TimedOut)
            } else {
                Ok(())
            }
        };
        self.announcer.announce(&Message::Pause { round }).await;
        let others =
            || node.objects.emptied.rows().iter().filter(|row| row.owner().node != thread.node());
        while !(node.gate.is_empty() && others().all(|row| row.load(thread) >= round)) {
            check()?;
            thread.sleep(GATE_POLL).await;
        }
        let closed = self.announcer.applied(self.announcer.announce(&Message::Close).await);
        match select(closed, thread.sleep_until(give_up_at)).await {
            Either::Left((closed, _)) => closed.map_err(Error::from).and_then(|()| check()),
            Either::Right(_) => Err(Error::TimedOut),
        }
    }
}
