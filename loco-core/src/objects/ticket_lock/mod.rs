//! Ticket locks. Each is one [`word`] of network memory.
//!
//! A thread holds at most one ticket for a lock, however many of its tasks want it. They queue
//! locally and pass the lock among themselves, without the fabric, up to [`word::MAX_HANDOVERS`]
//! times and for up to [`locker::MAX_HOLD_TIME`]. The ticket belongs to the thread and not to a
//! task, so a task that gives up blocks nobody: the thread still waits its turn, and then passes
//! the lock on.

mod locker;
mod many;
mod request;
mod word;

use crate::error::Error;
use crate::manager::{Channel, Manager, Region};
use crate::memory::WORD;
use crate::thread::Thread;
pub use locker::{LockGuard, LockId, Locker};
pub use request::LockRequest;
use word::is_free;

/// From this size on, a node's locks are worth a huge page.
const MANY_BYTES: u64 = 1 << 20;

/// The same number of fair locks on each node of a channel.
///
/// ```
/// # use loco_core::{*, objects::*};
/// # demonstrate(2, |channel| {
/// let locks = TicketLocks::new(channel, 1)?;
/// let counter = channel.region("counter", 8)?;
/// # Ok((locks, counter)) }, async |thread, (locks, counter)| {
///
/// // Once the channel is joined, on each node:
/// let (locker, address) = (locks.locker(thread), counter.at(NodeId(1), 0));
/// let guard = locker.lock(LockId { node: NodeId(1), index: 0 }).await?;
/// let mut bytes = thread.get(address, 8).await?;
/// assert_eq!(bytes[0] == 0, guard.sequence() == 0);
/// bytes[0] += 1;
/// thread.put(address, &bytes);
/// guard.release_behind_puts().await?;
/// # Ok(()) });
/// ```
#[derive(Clone, Debug)]
pub struct TicketLocks {
    words: Region,
}

impl TicketLocks {
    /// `count` locks on each of the channel's nodes.
    pub fn new(channel: &Channel<'_>, count: u32) -> Result<Self, Error> {
        let (manager, len) = (channel.manager(), u64::from(count) * WORD as u64);
        let words = channel.region("words", len)?;
        if len >= MANY_BYTES && words.nodes().contains(&manager.node()) {
            manager.expect_use(words.at(manager.node(), 0), len);
        }
        Ok(Self { words })
    }

    /// As [`TicketLocks::new`], but in the NIC's own memory on each node that has enough of it (see
    /// [`VerbsOptions::device_memory_bytes`](crate::VerbsOptions::device_memory_bytes)), and in
    /// ordinary memory on the others.
    ///
    /// Atomics are quicker there, but each is fenced from the operations before and after it, so
    /// they share no round trip.
    pub fn in_device_memory(channel: &Channel<'_>, count: u32) -> Result<Self, Error> {
        Ok(Self { words: channel.atomics_region("words", u64::from(count) * WORD as u64)? })
    }

    /// Which of this node's locks were held or waited for when their generation ended. `manager` is
    /// that of the next generation, and has made no region yet.
    ///
    /// # Panics
    /// If the locks are in device memory.
    pub fn left_taken(&self, manager: &Manager) -> Vec<u32> {
        const PIECE: usize = 8 << 10;
        let (node, mut taken) = (manager.node(), Vec::new());
        let len = self.words.len(node) as usize;
        for start in (0..len).step_by(PIECE) {
            let piece = manager.read(self.words.at(node, start as u64), PIECE.min(len - start));
            let words = piece.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word));
            let indexed = words.zip((start / WORD) as u32..);
            taken.extend(indexed.filter(|&(word, _)| !is_free(word)).map(|(_, index)| index));
        }
        taken
    }

    /// Access for the tasks of `thread`.
    pub fn locker(&self, thread: &Thread) -> Locker {
        Locker::new(thread, &self.words)
    }
}
