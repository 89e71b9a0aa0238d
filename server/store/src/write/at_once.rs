//! The [write protocol](super::protocol) for overwrites whose primary this CPU reaches itself.
//!
//! Locking, reading and deciding then never wait, and a key leaves nothing behind but its part of the
//! redo record: no future, no timer and no place in its lock's queue. This takes only a prefetched key
//! with one slot that nobody else is writing, and leaves whatever is unusual to the general path.

use std::pin::pin;
use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::join;
use loco_core::{Buffer, Unreachable};
use smallvec::SmallVec;

use super::planning::plan_overwrite;
use super::protocol::Writer;
use crate::commit::{Recorded, Stamped, await_backups, overwrite_backups, overwrite_primaries};
use crate::error::Error;
use crate::layout::record::{MAX_HEAD_BYTES, encode_touch, for_each_overwrite, start_commit};
use crate::layout::slot::{self, Load};
use crate::layout::wal::{BatchKind, LogEntry, Logged};
use crate::layout::{KeyHash, Route};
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
    /// If they are logged: the hash of each key and the sequence of its lock, and then their stamp.
    turns: SmallVec<[(KeyHash, u64); 1]>,
    stamped: Option<Stamped>,
    gate: GateGuard,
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
    let recorded = overwrites.replicate(writer, false)?;
    // This CPU's stores land in order, so they need no fence. They have landed unless a node is lost.
    let landed = key.route.backups().iter().try_for_each(|&backup| thread.reach(backup));
    Some(landed.and_then(|()| overwrites.publish(writer, recorded)).map_err(|_| Error::InDoubt))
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
        let is_admitted =
            |gate: &GateGuard| !gate.is_logged() || writer.committer().shipper().is_open();
        let gate = GateGuard::try_enter(context).filter(is_admitted)?;
        Some(Self {
            route,
            record: start_commit(),
            room,
            count: 0,
            turns: SmallVec::new(),
            stamped: None,
            gate,
        })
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
                if self.gate.is_logged() {
                    self.turns.push((key.hash, sequence));
                }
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
        let recorded = self.replicate(writer, true)?;
        let is_spread = self
            .stamped
            .as_ref()
            .is_none_or(|stamped| writer.committer().shipper().is_spread(stamped));
        if is_spread && (self.count == 0 || self.route.backups().is_empty()) {
            return Some(self.publish(writer, recorded).map_err(|_| Error::InDoubt));
        }
        let (own, progress) = (writer.clone(), Progress::default());
        progress.share().set(Stage::Committing);
        let committing = writer.protocols().run(async move {
            // If a node is lost, the locks and the record stay for recovery.
            let backups = self.route.backups().iter().copied();
            let landing = await_backups(own.context(), backups);
            let landed = match self.stamped.as_ref().filter(|_| !is_spread) {
                Some(stamped) => {
                    let (landed, spread) =
                        join(landing, Box::pin(own.committer().shipper().spread(stamped))).await;
                    landed.and(spread)
                }
                None => landing.await,
            };
            let outcome = landed.and_then(|()| self.publish(&own, recorded));
            own.committer().recorder().wake_waiters();
            outcome.map_err(|_| Error::InDoubt)
        });
        Some(deadline.limit_write(pin!(committing), &progress).await)
    }

    /// Confirms what was read, and sends the record and the backups' images. Or else gives up.
    #[inline(always)]
    fn replicate(&mut self, writer: &Writer, may_wait: bool) -> Option<Recorded> {
        let (recorder, shipper, nodes) =
            (writer.committer().recorder(), writer.committer().shipper(), self.route.nodes());
        let (is_logged, mut recorded) = (!self.turns.is_empty(), Recorded::default());
        let is_touch = is_logged && nodes.len() == 1 && shipper.needs_records();
        let touch = is_touch.then(|| encode_touch(self.turns.iter().map(|&(hash, _)| hash)));
        let record = touch.as_ref().or((nodes.len() > 1 && self.count > 0).then_some(&self.record));
        if writer.confirm().is_err()
            || record.is_some_and(|record| !recorder.has_room_for(record, nodes))
        {
            self.give_up(writer);
            return None;
        }
        if is_logged {
            let stamped = shipper.stamp(BatchKind::Writes);
            if !(may_wait || shipper.is_spread(&stamped) || spread_at_once(writer, &stamped)) {
                shipper.end(stamped, recorded);
                self.give_up(writer);
                return None;
            }
            self.stamped = Some(stamped);
        }
        if let Some(record) = record {
            recorder.record(record, nodes, &mut recorded);
            overwrite_backups(writer.context(), &mut self.record);
        }
        Some(recorded)
    }

    /// Overwrites the primaries and unlocks, once the backups have their images.
    #[inline(always)]
    fn publish(&mut self, writer: &Writer, recorded: Recorded) -> Result<(), Unreachable> {
        let (route, mut outcome) = (self.route, Ok(()));
        overwrite_primaries(writer.context(), &mut self.record, |hash| {
            outcome = outcome.and(writer.locks().unlock_at_once(route.lock_of(hash)));
        });
        outcome.map(|()| match self.stamped.take() {
            Some(stamped) => self.log(writer, stamped, recorded),
            None => writer.committer().recorder().finish_at_once(recorded),
        })
    }

    fn log(&mut self, writer: &Writer, stamped: Stamped, recorded: Recorded) {
        let (shipper, nodes, mut turns) =
            (writer.committer().shipper(), self.route.nodes(), self.turns.iter());
        for_each_overwrite(&mut self.record, |hash, _, image| {
            let &(_, turn) = turns.next().expect("each key has its turn");
            let entry = LogEntry {
                partition: hash.partition(),
                turn,
                change: Logged::Put(slot::item(image)),
            };
            shipper.log(&stamped, nodes.iter().copied(), &entry);
        });
        shipper.end(stamped, recorded);
    }

    #[cold]
    fn give_up(&mut self, writer: &Writer) {
        // A lost node's locks do not matter.
        for_each_overwrite(&mut self.record, |hash, _, _| {
            _ = writer.locks().unlock_at_once(self.route.lock_of(hash))
        });
    }
}

/// Gives whether it could, which it can if this CPU reaches all nodes.
#[cold]
fn spread_at_once(writer: &Writer, stamped: &Stamped) -> bool {
    let context = writer.context();
    context.node().manager.nodes().iter().all(|&node| context.thread().is_mapped(node))
        && writer.committer().shipper().spread(stamped).now_or_never() == Some(Ok(()))
}
