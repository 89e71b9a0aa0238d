//! The [write protocol](super::protocol) for overwrites whose primary this CPU reaches itself.
//!
//! Locking, reading and deciding then never wait, and a key leaves nothing behind but its part of the
//! redo record: no future, no timer and no place in its lock's queue. This takes only a prefetched key
//! with one slot that nobody else is writing, and leaves whatever is unusual to the general path.

use std::pin::pin;
use std::rc::Rc;

use loco_core::{Buffer, Unreachable};

use super::planning::plan_overwrite;
use super::protocol::Writer;
use crate::commit::{Logged, await_backups, overwrite_backups, overwrite_primaries};
use crate::error::Error;
use crate::layout::Route;
use crate::layout::record::{MAX_HEAD_BYTES, for_each_overwrite, start_commit};
use crate::layout::slot::Load;
use crate::operation::{Change, Deadline, Entry, GateGuard, Key, Progress, Stage};

/// The longest record of keys with no backup, which is never sent.
const MAX_UNSENT_BYTES: usize = 1 << 20;

/// Overwrites of keys with the same nodes, whose locks are held. They must be committed or
/// [given up](Overwrites::give_up) before the thread does anything else.
pub(crate) struct Overwrites {
    route: Route,
    record: Buffer,
    /// How much longer the record may get.
    room: usize,
    count: usize,
    _gate: GateGuard,
}

/// What has become of a key that was offered to [`Overwrites`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Offered {
    /// Its decision holds if the commit succeeds.
    Decided,
    /// It would fit another commit, but not this one.
    NoRoom,
    /// Its lock is not free.
    Locked,
    /// It needs the general path. Its decision, if it was made, is void.
    Unusual,
}

#[inline(always)]
pub(crate) fn write_at_once<'value>(
    writer: &Writer,
    key: &Key<'_>,
    load: Load,
    entry: &mut Entry<'value>,
    decide: impl FnOnce(&mut Entry<'value>),
) -> Option<Result<(), Error>> {
    let (thread, nodes) = (writer.context().thread(), key.route.nodes());
    let is_forwarded = writer.context().node().options.forwards_any(nodes, thread.node());
    if is_forwarded || key.lookup.count != 1 || !nodes.iter().all(|&node| thread.is_mapped(node)) {
        return None;
    }
    let mut overwrites = Overwrites::begin(writer, key.route)?;
    if overwrites.offer(writer, key, load, entry, decide) != Offered::Decided {
        return None;
    }
    let logged = overwrites.replicate(writer)?;
    // This CPU's stores land in order, so they need no fence. They have landed unless a node is lost.
    let landed = key.route.backups().iter().try_for_each(|&backup| thread.reach(backup));
    Some(landed.and_then(|()| overwrites.publish(writer, logged)).map_err(|_| Error::InDoubt))
}

impl Overwrites {
    /// Step 1. `None` if the keys of `route` cannot be written this way now.
    #[inline(always)]
    pub fn begin(writer: &Writer, route: Route) -> Option<Self> {
        let context = writer.context();
        if !context.thread().is_mapped(route.primary()) || context.may_commit().is_err() {
            return None;
        }
        let room = match route.backups() {
            [] => MAX_UNSENT_BYTES,
            _ => writer.committer().recorder().log().longest_record(),
        };
        let _gate = GateGuard::try_enter(context)?;
        Some(Self { route, record: start_commit(), room, count: 0, _gate })
    }

    /// Steps 2 to 5 for one key, with `entry` as scratch.
    #[inline(always)]
    pub fn offer<'value>(
        &mut self,
        writer: &Writer,
        key: &Key<'_>,
        load: Load,
        entry: &mut Entry<'value>,
        decide: impl FnOnce(&mut Entry<'value>),
    ) -> Offered {
        if key.lookup.count != 1 || key.check().is_err() {
            return Offered::Unusual;
        } else if self.record.len() + MAX_HEAD_BYTES + key.size_hint() > self.room {
            return if self.count == 0 { Offered::Unusual } else { Offered::NoRoom };
        }
        let Some(sequence) = writer.locks().lock_at_once(key.lock()) else {
            return Offered::Locked;
        };
        let mut is_unchanged = false;
        if writer.reader().read_under_lock_at_once(key, load, entry) {
            decide(entry);
            if plan_overwrite(writer.context(), key, entry, sequence, &mut self.record) {
                writer.waker().note_write(key, entry);
                self.count += 1;
                return Offered::Decided;
            }
            is_unchanged = matches!(entry.change, Change::None);
        }
        match writer.locks().unlock_at_once(key.lock()) {
            Ok(()) if is_unchanged => Offered::Decided,
            _ => Offered::Unusual,
        }
    }

    /// Step 6. `None` if nothing has changed, and all its keys need the general path.
    pub async fn commit(
        mut self,
        writer: &Rc<Writer>,
        deadline: &Deadline,
    ) -> Option<Result<(), Error>> {
        let logged = self.replicate(writer)?;
        if logged.is_empty() {
            return Some(self.publish(writer, logged).map_err(|_| Error::InDoubt));
        }
        let (own, progress) = (writer.clone(), Progress::default());
        progress.share().set(Stage::Committing);
        let committing = writer.protocols().run(async move {
            // If a node is lost, the locks and the record stay for recovery.
            let backups = self.route.backups().iter().copied();
            let landed = await_backups(own.context(), backups).await;
            let outcome = landed.and_then(|()| self.publish(&own, logged));
            own.committer().recorder().wake_waiters();
            outcome.map_err(|_| Error::InDoubt)
        });
        Some(deadline.limit_write(pin!(committing), &progress).await)
    }

    /// Confirms what was read, and sends the record and the backups' images. Or else gives up.
    #[inline(always)]
    fn replicate(&mut self, writer: &Writer) -> Option<Logged> {
        let (recorder, nodes) = (writer.committer().recorder(), self.route.nodes());
        let is_recorded = nodes.len() > 1 && self.count > 0;
        if writer.confirm().is_err() || (is_recorded && !recorder.has_room_for(&self.record, nodes))
        {
            self.give_up(writer);
            return None;
        } else if !is_recorded {
            return Some(Logged::default());
        }
        let logged = recorder.record(&self.record, nodes, None);
        overwrite_backups(writer.context(), &mut self.record);
        Some(logged)
    }

    /// Overwrites the primaries and unlocks, once the backups have their images.
    #[inline(always)]
    fn publish(&mut self, writer: &Writer, logged: Logged) -> Result<(), Unreachable> {
        let (route, mut outcome) = (self.route, Ok(()));
        overwrite_primaries(writer.context(), &mut self.record, |hash| {
            outcome = outcome.and(writer.locks().unlock_at_once(route.lock_of(hash)));
        });
        outcome.map(|()| writer.committer().recorder().log().finish(logged))
    }

    #[cold]
    fn give_up(&mut self, writer: &Writer) {
        // A lost node's locks do not matter.
        for_each_overwrite(&mut self.record, |hash, _, _| {
            _ = writer.locks().unlock_at_once(self.route.lock_of(hash))
        });
    }
}
