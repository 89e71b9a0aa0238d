//! Compaction: making one large hole out of many small ones.
//!
//! Each node compacts its own arena. It starts at the largest hole, and [moves](super::relocation)
//! the slots behind that out of the way: into holes elsewhere if they fit, and otherwise down to
//! the hole's other end. Either way the hole advances, and takes in each one that it meets. Sliding
//! needs no room, so it works for values of any size, however full the arena is.
//!
//! The slots are found by walking the arena: a slot holds its key, and the key's index entry gives
//! the slot's length. So the cost follows the bytes moved and not the number of keys. Memory that
//! no entry names is in a writer's hands for a moment. Compaction goes on at the next hole.
//!
//! It runs when a writer asks, and unasked when much is free and no hole is large.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Notify;

use super::arena::{Arena, Extent};
use super::message::Message;
use super::placement::KeyHash;
use super::slot::{self, HEADER_BYTES, Location};
use super::{Error, Options, Worker};

/// A batch holds its keys' locks, so it is kept short.
const BATCH_KEYS: usize = 256;
const BATCH_BYTES: u64 = 1 << 20;
/// With one part in so many free, a node keeps a hole of at least one part in [`HOLE_SHARE`].
const FREE_SHARE: u64 = 8;
const HOLE_SHARE: u64 = 64;
/// A writer gets a quarter of such a hole more than it asks for, since others use the hole too.
const MAX_MARGIN_BYTES: u64 = 1 << 20;
/// After a pass that has failed or fallen short.
const PAUSE: Duration = Duration::from_millis(5);

/// How large a hole this node should make.
pub(super) struct Demand {
    /// Zero if none. Relaxed: it publishes no other memory, and a writer that is missed asks again.
    goal_bytes: AtomicU64,
    raised: Notify,
    ample_bytes: u64,
    large_hole_bytes: u64,
}

impl Demand {
    pub fn new(options: &Options) -> Self {
        Self {
            goal_bytes: AtomicU64::new(0),
            raised: Notify::new(),
            ample_bytes: options.arena_bytes / FREE_SHARE,
            large_hole_bytes: (options.arena_bytes / HOLE_SHARE)
                .min(options.max_value_bytes as u64),
        }
    }

    /// Asks for a hole of at least `bytes`.
    pub fn raise(&self, bytes: u64) {
        let goal_bytes = bytes + MAX_MARGIN_BYTES.min(self.large_hole_bytes / 4);
        if self.goal_bytes.fetch_max(goal_bytes, Relaxed) == 0 {
            self.raised.notify_one();
        }
    }

    #[inline]
    pub fn review(&self, arena: &Arena) {
        if arena.free_bytes() >= self.ample_bytes
            && arena.largest_hole().len < self.large_hole_bytes
        {
            self.raise(2 * self.large_hole_bytes);
        }
    }
}

impl Worker {
    /// Compacts this node's arena whenever that is called for, for as long as it is polled.
    pub async fn compact(&self) {
        let (demand, arena) = (&self.node().demand, &self.node().holdings.arena);
        loop {
            demand.review(&arena.lock());
            demand.raised.notified().await;
            let outcome = self.grow_hole().await;
            demand.goal_bytes.store(0, Relaxed);
            if outcome != Ok(true) {
                self.thread().sleep(PAUSE).await;
            }
        }
    }

    /// Goes from the largest hole to the end, and then from the start. Gives whether it met the goal.
    async fn grow_hole(&self) -> Result<bool, Error> {
        let (demand, arena) = (&self.node().demand, &self.node().holdings.arena);
        // If a tracker is stalled, we wait for it here, with no lock taken.
        self.may_commit()?;
        self.applied(self.announce(&Message::Touch(Vec::new())).await).await?;
        let largest = arena.lock().largest_hole();
        for mut position in [largest.offset, 0] {
            loop {
                let hole = {
                    let arena = arena.lock();
                    let goal_bytes = demand.goal_bytes.load(Relaxed).min(arena.free_bytes());
                    if arena.largest_hole().len >= goal_bytes {
                        return Ok(true);
                    }
                    arena.hole_from(position)
                };
                let Some(hole) = hole else { break };
                let batch = self.slots_from(hole.end());
                // If the last slot moves, this is in the hole.
                position =
                    batch.last().map_or(hole.end(), |&(_, last)| Extent::from(last).end() - 1);
                if !batch.is_empty() {
                    self.relocate(batch).await?;
                }
                self.thread().yield_now().await;
            }
        }
        Ok(false)
    }

    /// The slots from `offset` on, with the holes between them skipped.
    fn slots_from(&self, mut offset: u64) -> Vec<(KeyHash, Location)> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < BATCH_KEYS && bytes < BATCH_BYTES {
            let Some((hash, location)) = self.slot_at(offset) else { break };
            batch.push((hash, location));
            bytes += location.capacity() as u64;
            offset = Extent::from(location).end();
            let next = self.node().holdings.arena.lock().hole_from(offset);
            offset = next.filter(|hole| hole.offset <= offset).map_or(offset, Extent::end);
        }
        batch
    }

    /// The bytes at `offset` may be anything. They only say which index entry to look for.
    fn slot_at(&self, offset: u64) -> Option<(KeyHash, Location)> {
        let (node, thread) = (self.node(), self.thread());
        let read = |len: usize| {
            (offset + len as u64 <= node.arena_bytes(thread.node()))
                .then(|| thread.read(node.own_address(offset), len))
        };
        let (database, key) = slot::key_position(&read(HEADER_BYTES)?);
        let hash = node.hash(database, &read(key.end.next_multiple_of(8))?[key]);
        let entries = node.holdings.index.entries(hash).into_iter();
        let mut copies = entries.filter_map(|slots| node.own_copy(hash, slots));
        Some((hash, copies.find(|copy| copy.offset() == offset)?))
    }
}
