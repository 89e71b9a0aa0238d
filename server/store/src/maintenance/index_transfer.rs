//! Sending a joining node its index, while the other nodes serve.
//!
//! The joiner follows the index logs from the start of its epoch, and lacks only the older entries. Each primary sends
//! its partitions one at a time, under all their locks. Every change to a partition's entries has landed on all nodes
//! before its lock is released, and a tracker catches up before it applies a message. So the joiner imports exactly
//! what the others have, with no change on its way, and its logs keep it so. A write waits for one partition at most.

use std::pin::pin;
use std::rc::Rc;

use loco_core::Unreachable;
use loco_core::objects::LockGuard;

use crate::commit::{Announcer, Recorder};
use crate::error::Error;
use crate::fault::Fault;
use crate::layout::{Message, Partition};
use crate::operation::{Context, Deadline, GateGuard, Protocols};
use crate::write::Locks;

#[derive(Clone)]
pub(crate) struct IndexSender {
    context: Rc<Context>,
    announcer: Rc<Announcer>,
    recorder: Rc<Recorder>,
    locks: Rc<Locks>,
    protocols: Rc<Protocols>,
}

impl IndexSender {
    pub fn new(
        context: Rc<Context>,
        announcer: Rc<Announcer>,
        recorder: Rc<Recorder>,
        locks: Rc<Locks>,
        protocols: Rc<Protocols>,
    ) -> Self {
        Self { context, announcer, recorder, locks, protocols }
    }

    /// Sends all partitions that this node owes. It fails only once the epoch is ending.
    pub async fn send_all(&self, deadline: &Deadline) -> Result<(), Error> {
        let (thread, owed) =
            (self.context.thread(), self.context.node().transfers.lock().owed.clone());
        for partition in owed {
            let (gate, guards) = loop {
                match deadline.limit(pin!(self.lock(partition))).await {
                    Err(Error::TimedOut) => self.context.may_commit()?,
                    outcome => break outcome?,
                }
            };
            let started = thread.now();
            self.protocols.run(self.clone().send(gate, guards, partition)).await?;
            // The trackers have writers to serve too.
            thread.sleep((thread.now() - started) / 2).await;
        }
        Ok(())
    }

    async fn lock(&self, partition: Partition) -> Result<(GateGuard, Vec<LockGuard>), Error> {
        let gate = GateGuard::enter_unless_paused(&self.context).await?;
        let guards = match self.context.has(Fault::SendsIndexUnlocked) {
            true => Vec::new(),
            false => self.locks.lock_partition(partition).await?,
        };
        self.context.may_commit().map(|()| (gate, guards))
    }

    async fn send(
        self,
        _gate: GateGuard,
        guards: Vec<LockGuard>,
        partition: Partition,
    ) -> Result<(), Unreachable> {
        let mut exported = Vec::new();
        self.context.index().export(partition, &mut exported);
        let record = self.recorder.stage_on_others(&exported).await;
        let sent = self.announcer.broadcast(&Message::Import { partition, record }).await;
        // A node that we have lost may still import it, on top of what later writers have told it.
        let applied = self.announcer.applied(sent).await;
        applied.inspect_err(|&lost| guards.into_iter().for_each(|guard| guard.abandon(lost)))
    }
}
