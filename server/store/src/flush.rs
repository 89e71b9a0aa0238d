//! Dropping all keys, or all of one database, atomically.
//!
//! Taking every lock would cost a round trip each. Instead the caller moves all nodes' gates, and
//! waits for every tracker after each step:
//!
//! 1. **Pause**: no new writes. Each node reports when those under way have finished.
//! 2. **Close**: no new reads. Up to here the flush can be called off.
//! 3. **Record** the flush on every node, so that recovery finishes it if any has begun to clear.
//! 4. **Clear**: each node empties its index and arena. No reader can see one node cleared and
//!    another not, unless its read began before the flush took effect.
//! 5. **Open**.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;

use futures_util::future::{Either, select};
use loco_core::Unreachable;
use loco_core::objects::{LockGuard, LockId};

use super::deadline::{Progress, Stage};
use super::message::Message;
use super::record::encode_flush;
use super::tracker::GATE_POLL;
use super::{Database, Error, Worker};

impl Worker {
    /// Removes every key, on all nodes, as one atomic step.
    pub async fn flush_all(&self) -> Result<(), Error> {
        self.flush_database(None).await
    }

    pub async fn flush_database(&self, database: Option<Database>) -> Result<(), Error> {
        let progress = Progress::default();
        let flushing = pin!(async {
            self.thread().reach_all()?;
            self.check_all_partitions()?;
            let lock = LockId { node: self.node().manager.nodes()[0], index: 0 };
            let guard = self.0.gate_locker.lock(lock).await?;
            self.may_commit()?;
            while !self.node().gate.try_start_flush() {
                self.wait_at_gate().await?;
                self.may_commit()?;
            }
            let (worker, stage) = (self.clone(), progress.share());
            self.unstoppable(async move {
                let outcome = worker.flush(guard, database, stage).await;
                worker.node().gate.end_flush();
                outcome
            })
            .await
        });
        self.limit_write(flushing, &progress).await
    }

    async fn flush(
        &self,
        guard: LockGuard,
        database: Option<Database>,
        stage: Rc<Cell<Stage>>,
    ) -> Result<(), Error> {
        let round = guard.sequence() + 1;
        let mut outcome = self.hold_still(round, &stage).await;
        if outcome.is_ok() {
            stage.set(Stage::Committing);
            match self.clear(round, database).await {
                Ok(()) => stage.set(Stage::Committed),
                // Nobody may write a key that recovery would then clear.
                Err(lost) if self.node().is_recoverable() => {
                    guard.abandon(lost);
                    return Err(Error::InDoubt);
                }
                // A node that missed it misses the opening too, and so answers nothing.
                Err(_) => outcome = Err(Error::InDoubt),
            }
        }
        // The next flush uses another ring, and must not be overtaken by this.
        let _ = self.applied(self.announce(&Message::Open).await).await;
        outcome
    }

    async fn clear(&self, round: u64, database: Option<Database>) -> Result<(), Unreachable> {
        let (node, thread) = (self.node(), self.thread());
        let mut logged = None;
        if let Some(charter) = &node.charter {
            // The gate is empty, so the logs are.
            let nodes = node.manager.nodes();
            logged = Some(self.log().write(
                thread,
                nodes,
                &encode_flush(charter.epoch, round, database),
            ));
            thread.global_fence(nodes.iter().copied()).await?;
        }
        self.applied(self.announce(&Message::Clear { round, database }).await).await?;
        logged.into_iter().for_each(|logged| self.log().finish(logged));
        self.counters().changes.add(1);
        Ok(())
    }

    async fn hold_still(&self, round: u64, stage: &Cell<Stage>) -> Result<(), Error> {
        let (node, thread) = (self.node(), self.thread());
        // The gates must not stay shut for a caller that has left, so this has a limit of its own.
        let give_up_at = thread.now() + node.options.timeout;
        let check = || {
            thread.reach_all()?;
            self.may_commit()?;
            self.confirm_reads()?;
            if stage.get() == Stage::Abandoned || thread.now() >= give_up_at {
                Err(Error::TimedOut)
            } else {
                Ok(())
            }
        };
        self.announce(&Message::Pause { round }).await;
        let others = || node.emptied.rows().iter().filter(|row| row.owner().node != thread.node());
        while !(node.gate.is_empty() && others().all(|row| row.load(thread) >= round)) {
            check()?;
            thread.sleep(GATE_POLL).await;
        }
        let closed = self.applied(self.announce(&Message::Close).await);
        match select(closed, thread.sleep_until(give_up_at)).await {
            Either::Left((closed, _)) => closed.map_err(Error::from).and_then(|()| check()),
            Either::Right(_) => Err(Error::TimedOut),
        }
    }
}
