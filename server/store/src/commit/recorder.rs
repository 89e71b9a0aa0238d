//! Sending redo records, however long they are.

use std::cell::Cell;
use std::rc::Rc;

use loco_core::{NodeId, Unreachable};
use tokio::sync::Notify;

use super::announcer::Announcer;
use super::redo_log::{Logged, RedoLog, STAGED};
use crate::error::Error;
use crate::layout::words::encode_words;
use crate::layout::{Message, RingKind};
use crate::operation::Context;

const POINTER_BYTES: usize = 16;

pub(crate) struct Recorder {
    context: Rc<Context>,
    announcer: Rc<Announcer>,
    log: RedoLog,
    staged_count: Cell<u64>,
    room_freed: Notify,
    has_waiters: Cell<bool>,
}

/// A record that has been sent, or is about to be. It stays until it is given to [`Recorder::finish`].
#[derive(Default)]
pub(crate) struct Recorded {
    pub(super) logged: Logged,
    pub(super) staged: Option<Staged>,
}

/// The number of a [staged record](crate::node::StagedRecords), which no other has in this epoch:
/// `| node: 8 bits | thread: 8 | count: 48 |`.
#[derive(Clone, Copy)]
pub(crate) struct Staged {
    number: u64,
}

impl Recorder {
    pub fn new(context: Rc<Context>, announcer: Rc<Announcer>) -> Self {
        let objects = &context.node().objects;
        let log = RedoLog::new(objects.logs[&context.thread().id()].clone(), objects.seal);
        Self {
            context,
            announcer,
            log,
            staged_count: Cell::new(0),
            room_freed: Notify::new(),
            has_waiters: Cell::new(false),
        }
    }

    #[inline]
    pub fn log(&self) -> &RedoLog {
        &self.log
    }

    /// Has those who wait for room look again.
    pub fn wake_waiters(&self) {
        if self.has_waiters.take() {
            self.room_freed.notify_waiters();
        }
    }

    #[inline]
    pub(super) fn has_waiters(&self) -> bool {
        self.has_waiters.get()
    }

    /// Whether `record` can be sent to `nodes` now, with no staging.
    #[inline]
    pub fn has_room_for(&self, record: &[u8], nodes: &[NodeId]) -> bool {
        self.log.fits(record) && self.log.has_room(nodes, record.len())
    }

    /// Waits until `record` can be sent to `nodes`. It calls `on_wait` before each wait. What this leaves in `staged` is the
    /// caller's to [finish](Recorder::finish), even after an error.
    pub(super) async fn make_room_for(
        &self,
        record: &[u8],
        nodes: &[NodeId],
        staged: &mut Option<Staged>,
        on_wait: impl Fn(),
    ) -> Result<(), Error> {
        if !self.log.fits(record) {
            Box::pin(self.stage(*staged.insert(self.next_staged()), record)).await?;
        }
        let len = if staged.is_none() { record.len() } else { POINTER_BYTES };
        while !self.log.has_room(nodes, len) {
            // The commits that hold the room may have been left to recovery.
            self.context.may_commit()?;
            on_wait();
            self.has_waiters.set(true);
            self.room_freed.notified().await;
        }
        Ok(())
    }

    /// Sends a commit's record. The caller has found room for it, and has not waited since.
    #[inline(always)]
    pub fn record(&self, record: &[u8], nodes: &[NodeId], recorded: &mut Recorded) {
        let pointer = recorded.staged.map(|staged| encode_words([STAGED, staged.number]));
        let frame = pointer.as_ref().map_or(record, |pointer| pointer);
        recorded.logged = self.log.write(self.context.thread(), nodes, frame);
        self.context.counters().redo_records.add(1);
    }

    /// Lets the nodes drop a record whose commit has left nothing for recovery to do.
    #[inline]
    pub async fn finish(&self, Recorded { logged, staged }: Recorded) {
        self.log.finish(logged);
        if let Some(Staged { number }) = staged {
            Box::pin(self.announcer.announce(&Message::Unstage { record: number })).await;
        }
    }

    /// The same, for one that was not staged.
    #[inline(always)]
    pub fn finish_at_once(&self, recorded: Recorded) {
        self.log.finish(recorded.logged);
    }

    /// Sends the other nodes `bytes` as if they were a long record, and gives its number. A later message must take it.
    pub async fn stage_on_others(&self, bytes: &[u8]) -> u64 {
        let staged = self.next_staged();
        for message in self.pieces(staged, bytes) {
            self.announcer.broadcast(&message).await;
        }
        staged.number
    }

    fn next_staged(&self) -> Staged {
        let me = self.context.thread().id();
        let count = self.staged_count.replace(self.staged_count.get() + 1);
        Staged { number: u64::from(me.node.0) << 56 | u64::from(me.thread.0) << 48 | count }
    }

    /// Returns once every node has all of `bytes`.
    async fn stage(&self, staged: Staged, bytes: &[u8]) -> Result<(), Unreachable> {
        let mut last = None;
        for message in self.pieces(staged, bytes) {
            last = Some(self.announcer.announce(&message).await);
        }
        self.announcer.applied(last.expect("a record is not empty")).await
    }

    fn pieces(&self, staged: Staged, bytes: &[u8]) -> impl Iterator<Item = Message> {
        let rings = &self.context.node().objects.announcements[&self.context.thread().id()];
        let pieces = bytes.chunks(rings[RingKind::Slots as usize].max_message() / 32 * 8);
        pieces.map(move |piece| Message::Stage { record: staged.number, piece: piece.to_vec() })
    }
}
