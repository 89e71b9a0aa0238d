//! Dropping all keys, or all of one database, atomically.
//!
//! Taking every lock would cost a round trip each. Instead the caller moves all nodes' gates, and
//! waits for every tracker after each step:
//!
//! 1. **Pause**: no new writes. Each node reports when those under way have finished. If the one database that is to be
//!    flushed is empty, that is all.
//! 2. **Close**: no new reads. Up to here the flush can be aborted.
//! 3. **Record** the flush on every node, so that recovery finishes it if any has begun to clear.
//! 4. **Clear**: each node drops the entries and counts their slots as free, which takes no pass over them.
//!    No reader can see one node cleared and
//!    another not, unless its read began before the flush took effect.
//! 5. **Open**.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;

use futures_util::future::{Either, select};
use loco_core::Unreachable;

use super::pause::{Pause, Pauser};
use crate::commit::{Announcer, Recorded, Recorder, Shipper, Stamped};
use crate::error::Error;
use crate::layout::record::{Flush, encode_flush};
use crate::layout::wal::{BatchKind, LogEntry};
use crate::layout::{Database, Message, Partition};
use crate::operation::{Context, Deadline, GateGuard, Progress, Protocols, Stage};

pub(crate) struct Flusher {
    context: Rc<Context>,
    announcer: Rc<Announcer>,
    recorder: Rc<Recorder>,
    shipper: Rc<Shipper>,
    protocols: Rc<Protocols>,
    pauser: Rc<Pauser>,
}

impl Flusher {
    pub fn new(
        context: Rc<Context>,
        announcer: Rc<Announcer>,
        recorder: Rc<Recorder>,
        shipper: Rc<Shipper>,
        protocols: Rc<Protocols>,
        pauser: Rc<Pauser>,
    ) -> Self {
        Self { context, announcer, recorder, shipper, protocols, pauser }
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
            self.flush_paused(self.pauser.pause().await?, database, &progress).await
        });
        deadline.limit_write(flushing, &progress).await
    }

    /// Steps 2 to 5. They go on even if this is dropped.
    pub async fn flush_paused(
        self: &Rc<Self>,
        pause: Pause,
        database: Option<Database>,
        progress: &Progress,
    ) -> Result<(), Error> {
        let (flusher, stage) = (self.clone(), progress.share());
        self.protocols.run(async move { flusher.run(pause, database, stage).await }).await
    }

    async fn run(
        &self,
        pause: Pause,
        database: Option<Database>,
        stage: Rc<Cell<Stage>>,
    ) -> Result<(), Error> {
        let (node, thread) = (self.context.node(), self.context.thread());
        let index = self.context.index();
        if database.is_some() && Partition::all().all(|each| index.entries_in(each, database) == 0)
        {
            pause.check()?;
            self.context.counters().changes.add(1);
            return Ok(());
        }
        let gate = GateGuard::despite_pause(&self.context);
        let is_wanted =
            || if stage.get() == Stage::Abandoned { Err(Error::TimedOut) } else { Ok(()) };
        if gate.is_logged() {
            self.shipper.admit(BatchKind::Writes, is_wanted).await?;
        }
        let closed = self.announcer.applied(self.announcer.announce(&Message::Close).await);
        // The gates must not stay shut for a caller that has left, so this has a limit of its own.
        match select(closed, thread.sleep(node.options.timeout)).await {
            Either::Left((closed, _)) if stage.get() != Stage::Abandoned => closed?,
            _ => return Err(Error::TimedOut),
        }
        let (stamped, mut recorded) =
            (gate.is_logged().then(|| self.shipper.stamp_flush()), Recorded::default());
        let (interval, count) =
            (stamped.as_ref().map_or(0, Stamped::interval), node.gate.clears() as u32 + 1);
        let flush = Flush { epoch: node.epoch(), round: pause.round, database, interval, count };
        let preparing = async {
            if let Some(stamped) = &stamped {
                self.shipper.spread(stamped).await?;
            }
            self.shipper
                .make_room_for(&encode_flush(flush), node.manager.nodes(), &mut recorded)
                .await?;
            is_wanted().and(pause.check())
        };
        if let Err(error) = preparing.await {
            stamped.into_iter().for_each(|stamped| self.shipper.end(stamped, Recorded::default()));
            return Err(error);
        }
        stage.set(Stage::Committing);
        match self.clear(flush, stamped, recorded).await {
            Ok(()) => stage.set(Stage::Committed),
            // Nobody may write a key that recovery would then clear.
            Err(lost) if node.is_recoverable() => pause.abandon(lost),
            // A node that missed it misses the opening too, and so answers nothing.
            Err(_) => {}
        }
        if stage.get() == Stage::Committed { Ok(()) } else { Err(Error::InDoubt) }
    }

    async fn clear(
        &self,
        flush: Flush,
        stamped: Option<Stamped>,
        mut recorded: Recorded,
    ) -> Result<(), Unreachable> {
        let (node, Flush { round, database, .. }) = (self.context.node(), flush);
        let nodes = node.manager.nodes();
        if node.is_recoverable() {
            self.recorder.record(&encode_flush(flush), nodes, &mut recorded);
            self.context.thread().global_fence(nodes.iter().copied()).await?;
        }
        // As each tracker does, or an earlier insert would be applied after the clear.
        self.context.catch_up();
        self.announcer
            .applied(self.announcer.announce(&Message::Clear { round, database }).await)
            .await?;
        match stamped {
            Some(stamped) => {
                self.shipper.log(&stamped, nodes.iter().copied(), &LogEntry::flush(database));
                self.shipper.end(stamped, recorded);
            }
            None => self.recorder.finish_at_once(recorded),
        }
        self.context.counters().changes.add(1);
        Ok(())
    }
}
