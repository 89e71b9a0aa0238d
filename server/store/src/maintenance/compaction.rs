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
//!
//! Memory that an epoch change or a flush has leaked is in no hole yet, so the task first finishes the pass that
//! reclaims it.

use std::rc::Rc;
use std::time::Duration;

use super::relocation::Relocator;
use crate::commit::Announcer;
use crate::error::Error;
use crate::layout::slot::{self, HEADER_BYTES};
use crate::layout::{Extent, KeyHash, Location};
use crate::operation::{Context, Deadline};

/// A batch holds its keys' locks, so it is kept short.
const BATCH_KEYS: usize = 256;
const BATCH_BYTES: u64 = 1 << 20;
/// After a pass that has failed or fallen short.
const PAUSE: Duration = Duration::from_millis(5);

pub(crate) struct Compactor {
    context: Rc<Context>,
    announcer: Rc<Announcer>,
    relocator: Relocator,
}

impl Compactor {
    pub fn new(context: Rc<Context>, announcer: Rc<Announcer>, relocator: Relocator) -> Self {
        Self { context, announcer, relocator }
    }

    /// Compacts this node's arena whenever that is called for, for as long as it is polled.
    pub async fn compact(&self, deadline: &Deadline) {
        let (arenas, reclaimer) =
            (&self.context.node().arenas, &self.context.node().state.reclaimer);
        loop {
            while reclaimer.step() {
                self.context.thread().yield_now().await;
            }
            arenas.demand().review(&arenas.own());
            if arenas.demand().goal_bytes() == 0 {
                arenas.demand().raised().await;
                continue;
            }
            let outcome = self.grow_hole(deadline).await;
            arenas.demand().clear();
            if outcome != Ok(true) {
                self.context.thread().sleep(PAUSE).await;
            }
        }
    }

    /// Goes from the largest hole to the end, and then from the start. Gives whether it met the goal.
    async fn grow_hole(&self, deadline: &Deadline) -> Result<bool, Error> {
        let arenas = &self.context.node().arenas;
        // If a tracker is stalled, we wait for it here, with no lock taken.
        self.context.may_commit()?;
        self.announcer.await_trackers().await?;
        let largest = arenas.own().largest_hole();
        for mut position in [largest.offset, 0] {
            loop {
                if self.context.node().state.reclaimer.is_running() {
                    return Ok(false);
                }
                let hole = {
                    let arena = arenas.own();
                    let goal_bytes = arenas.demand().goal_bytes().min(arena.free_bytes());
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
                    self.relocator.relocate(batch, deadline).await?;
                }
                self.context.thread().yield_now().await;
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
            let next = self.context.node().arenas.own().hole_from(offset);
            offset = next.filter(|hole| hole.offset <= offset).map_or(offset, Extent::end);
        }
        batch
    }

    /// The bytes at `offset` may be anything. They only say which index entry to look for.
    fn slot_at(&self, offset: u64) -> Option<(KeyHash, Location)> {
        let (node, thread) = (self.context.node(), self.context.thread());
        let read = |len: usize| {
            (offset + len as u64 <= node.arenas.bytes(thread.node()))
                .then(|| thread.read(node.arenas.own_address(offset), len))
        };
        let key_end = slot::key_end(&read(HEADER_BYTES)?);
        let hash = node.hash_of(slot::name(&read(key_end.next_multiple_of(8))?)?)?;
        let entries = self.context.index().entries(hash).into_iter();
        let mut copies = entries.filter_map(|slots| node.own_copy(hash, slots));
        Some((hash, copies.find(|copy| copy.offset() == offset)?))
    }
}
