//! Moving slots within this node's arena, while their keys are served.
//!
//! The node takes the keys' locks, moves its own copies with its CPU, and tells the other indexes.
//! It unlocks once all have followed, so no writer sees an old place. The other copies stay where
//! they are, and the version does not change, so neither `WATCH` nor eviction notices.
//!
//! **Readers.** The old place is marked pending, and may be overwritten at once. A reader whose index
//! is behind finds it pending, torn or foreign. None of those is an answer, so it looks again, and in
//! the end waits for the lock.
//!
//! **Failures.** The bytes, the free space and this node's own index change with no wait between
//! them, so they agree whenever the epoch ends. The other indexes may not have followed by then.
//! A primary's index prevails in recovery anyway. A backup's does not, so each node first says in recovery
//! where the keys that it was moving are. If the node does not return, its copies no longer matter.

use std::rc::Rc;

use loco_core::objects::LockGuard;
use loco_core::{Address, Thread, Unreachable};

use crate::commit::Announcer;
use crate::error::Error;
use crate::layout::slot::{SealWord, State};
use crate::layout::{Extent, KeyHash, Location, Message};
use crate::operation::{Context, Deadline, GateGuard, Protocols};
use crate::write::Locks;

/// A long value is copied in pieces, so that it is not held twice.
const PIECE_BYTES: u64 = 64 << 10;

#[derive(Clone)]
pub(crate) struct Relocator {
    context: Rc<Context>,
    announcer: Rc<Announcer>,
    locks: Rc<Locks>,
    protocols: Rc<Protocols>,
}

impl Relocator {
    pub fn new(
        context: Rc<Context>,
        announcer: Rc<Announcer>,
        locks: Rc<Locks>,
        protocols: Rc<Protocols>,
    ) -> Self {
        Self { context, announcer, locks, protocols }
    }

    /// Moves those of this node's slots that still lie right behind a hole. They are in rising order.
    pub async fn relocate(
        &self,
        slots: Vec<(KeyHash, Location)>,
        deadline: &Deadline,
    ) -> Result<(), Error> {
        let hashes: Vec<_> = slots.iter().map(|&(hash, _)| hash).collect();
        let (gate, guards) = self.locks.enter_and_lock_hashes(&hashes, deadline).await?;
        self.context.node().state.backlog.lock().relocated = hashes;
        let moves = slots.into_iter().filter_map(|(hash, own)| self.move_slot(hash, own)).collect();
        self.protocols
            .run(self.clone().tell_indexes(gate, guards, moves))
            .await
            .map_err(Error::from)
    }

    /// Gives the message for the other indexes.
    fn move_slot(&self, hash: KeyHash, own: Location) -> Option<Message> {
        let (node, thread, old) = (self.context.node(), self.context.thread(), Extent::from(own));
        let mut entries = self.context.index().entries(hash).into_iter();
        let mut slots = entries.find(|&slots| node.own_copy(hash, slots) == Some(own))?;
        let offset = node.arenas.own().begin_move(old)?;
        node.manager.expect_use(node.arenas.own_address(offset), old.len);
        copy(
            thread,
            |within| [old.offset, offset].map(|at| node.arenas.own_address(at + within)),
            old.len,
        );
        // Without this, our stores could land on top of whatever is put here next, or after a reader's get.
        thread.memory_fence();

        let new = Location::new(offset, own.size());
        let message = match node.map.route(hash.partition()).rank_of(thread.node()) {
            Some(rank @ 1..) => {
                slots.set_column(rank, new);
                Message::Copy(hash, slots)
            }
            _ => {
                slots.primary = new;
                Message::Move(hash, own, slots)
            }
        };
        node.apply(&message);
        node.arenas.own().finish_move(old, offset);
        self.context.counters().compacted_bytes.add(old.len);
        Some(message)
    }

    async fn tell_indexes(
        self,
        _gate: GateGuard,
        guards: Vec<LockGuard>,
        moves: Vec<Message>,
    ) -> Result<(), Unreachable> {
        let mut last = None;
        for message in &moves {
            last = Some(self.announcer.broadcast(message).await);
        }
        if let Some(last) = last
            && let Err(lost) = self.announcer.applied(last).await
        {
            guards.into_iter().for_each(|guard| guard.abandon(lost));
            return Err(lost);
        }
        self.context.node().state.backlog.lock().relocated.clear();
        Ok(())
    }
}

/// `places` gives the source and the target of a byte. If they overlap, the target is the lower.
fn copy(thread: &Thread, places: impl Fn(u64) -> [Address; 2], len: u64) {
    let [from, to] = places(0);
    let seal = SealWord::new(thread.load(from));
    // Or the old place would stay live, for those with an old look-up, after the key's next write.
    thread.write(from, &seal.marked(State::Pending));
    for start in (8..len).step_by(PIECE_BYTES as usize) {
        let [from, to] = places(start);
        thread.write(to, &thread.read(from, PIECE_BYTES.min(len - start) as usize));
    }
    thread.write(to, &seal.moved(from, to));
}
