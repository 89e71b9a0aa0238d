//! Holding back all writes of the cluster, for a flush or for a transaction that needs every key.
//!
//! One thread at a time does so. It pauses each node's gate, and each reports when the writes under way have
//! finished. Reads with no lock go on.

use std::rc::Rc;

use loco_core::Unreachable;
use loco_core::objects::{LockGuard, LockId, Locker};

use crate::commit::Announcer;
use crate::error::Error;
use crate::layout::Message;
use crate::node::GATE_POLL;
use crate::operation::Context;

/// One worker's.
pub(crate) struct Pauser {
    context: Rc<Context>,
    announcer: Rc<Announcer>,
    locker: Locker,
}

/// Nobody else writes while this lives. Dropping it opens the gates, in the background.
pub(crate) struct Pause {
    pauser: Rc<Pauser>,
    lock: Option<LockGuard>,
    pub round: u64,
    is_complete: bool,
}

impl Pauser {
    pub fn new(context: Rc<Context>, announcer: Rc<Announcer>) -> Self {
        let locker = context.node().objects.gate_lock.locker(context.thread());
        Self { context, announcer, locker }
    }

    /// It has no limit of its own, and may be dropped at any point.
    pub async fn pause(self: &Rc<Self>) -> Result<Pause, Error> {
        let (context, node, thread) = (&self.context, self.context.node(), self.context.thread());
        thread.reach_all()?;
        while node.gate.lacks_index() {
            context.wait_at_gate().await?;
        }
        let lock = self.locker.lock(LockId { node: node.manager.nodes()[0], index: 0 }).await?;
        context.may_commit()?;
        while !node.gate.try_start_flush() {
            context.wait_at_gate().await?;
            context.may_commit()?;
        }
        let round = lock.sequence() + 1;
        let mut pause = Pause { pauser: self.clone(), lock: Some(lock), round, is_complete: false };
        self.announcer.announce(&Message::Pause { round }).await;
        let others =
            || node.objects.emptied.rows().iter().filter(|row| row.owner().node != thread.node());
        while !(node.gate.is_empty() && others().all(|row| row.load(thread) >= round)) {
            pause.check()?;
            thread.sleep(GATE_POLL).await;
        }
        pause.is_complete = true;
        Ok(pause)
    }

    async fn open(self: Rc<Self>, _lock: LockGuard, awaits_own_commit: bool) {
        let (gate, thread) = (&self.context.node().gate, self.context.thread());
        // A commit outlives its caller, and another write must not be seen before it.
        while awaits_own_commit && !gate.is_empty() {
            thread.sleep(GATE_POLL).await;
        }
        // The next pause uses another ring, and must not be overtaken by this.
        let _ = self.announcer.applied(self.announcer.announce(&Message::Open).await).await;
        gate.end_flush();
        // Those that wait at the gates get in before the next pause.
        thread.sleep(2 * GATE_POLL).await;
    }
}

impl Pause {
    /// Fails if the epoch is ending.
    pub fn check(&self) -> Result<(), Error> {
        let context = &self.pauser.context;
        context.thread().reach_all()?;
        context.may_commit()?;
        context.confirm_reads()
    }

    /// Leaves the gates shut for the rest of the epoch.
    pub fn abandon(mut self, lost: Unreachable) {
        self.lock.take().expect("it is abandoned once").abandon(lost);
        self.pauser.context.node().gate.end_flush();
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        if let Some(lock) = self.lock.take() {
            self.pauser.context.thread().spawn(self.pauser.clone().open(lock, self.is_complete));
        }
    }
}
