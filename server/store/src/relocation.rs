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
//! A primary's index prevails in recovery anyway. A backup's does not, so each node first [says](finish)
//! where the keys that it was moving are. If the node does not return, its copies no longer matter.

use loco_core::objects::LockGuard;
use loco_core::{Address, Thread, Unreachable};

use super::arena::Extent;
use super::exchange::Exchange;
use super::fault::Fault;
use super::message::Message;
use super::node::Node;
use super::placement::KeyHash;
use super::record::{push_words, take_word};
use super::slot::{Location, SealWord, State};
use super::worker::Pass;
use super::{Error, Worker};

/// A long value is copied in pieces, so that it is not held twice.
const PIECE_BYTES: u64 = 64 << 10;

impl Worker {
    /// Moves those of this node's slots that still lie right behind a hole. They are in rising order.
    pub(super) async fn relocate(&self, slots: Vec<(KeyHash, Location)>) -> Result<(), Error> {
        let hashes: Vec<_> = slots.iter().map(|&(hash, _)| hash).collect();
        let (pass, guards) = self.lock_hashes(&hashes).await?;
        self.node().holdings.backlog.lock().relocated = hashes;
        let moves = slots.into_iter().filter_map(|(hash, own)| self.move_slot(hash, own)).collect();
        self.unstoppable(tell_indexes(pass, guards, moves)).await.map_err(Error::from)
    }

    /// Gives the news for the other indexes.
    fn move_slot(&self, hash: KeyHash, own: Location) -> Option<Message> {
        let (node, thread, old) = (self.node(), self.thread(), Extent::from(own));
        let mut entries = node.holdings.index.entries(hash).into_iter();
        let mut slots = entries.find(|&slots| node.own_copy(hash, slots) == Some(own))?;
        let offset = node.holdings.arena.lock().begin_move(old)?;
        node.manager.expect_use(node.own_address(offset), old.len);
        copy(
            thread,
            |within| [old.offset, offset].map(|at| node.own_address(at + within)),
            old.len,
        );
        // Without this, our stores could land on top of the next tenant, or after a reader's get.
        thread.memory_fence();

        let new = Location::new(offset, own.size());
        let news = match node.map.route(hash.partition()).rank_of(thread.node()) {
            Some(rank @ 1..) => {
                slots.set_column(rank, new);
                Message::Copy(hash, slots)
            }
            _ => {
                slots.primary = new;
                Message::Move(hash, own, slots)
            }
        };
        node.apply(&news);
        node.holdings.arena.lock().finish_move(old, offset);
        self.counters().compacted_bytes.add(old.len);
        Some(news)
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

async fn tell_indexes(
    pass: Pass,
    guards: Vec<LockGuard>,
    moves: Vec<Message>,
) -> Result<(), Unreachable> {
    let (worker, mut last) = (&pass.0, None);
    for news in &moves {
        last = Some(worker.tell_others(news).await);
    }
    if let Some(last) = last
        && let Err(lost) = worker.applied(last).await
    {
        guards.into_iter().for_each(|guard| guard.abandon(lost));
        return Err(lost);
    }
    worker.node().holdings.backlog.lock().relocated.clear();
    Ok(())
}

/// In recovery: gives every member each member's entries for the keys that it was moving. It held
/// their locks, so those entries are exact.
pub(super) async fn finish(node: &Node, exchange: &mut Exchange) -> Result<(), Unreachable> {
    let (index, mut ours) = (&node.holdings.index, Vec::new());
    let relocated = node.holdings.backlog.lock().relocated.clone();
    for hash in relocated.into_iter().filter(|_| !node.options.has(Fault::SilentRelocation)) {
        let entries = index.entries(hash);
        push_words(&mut ours, [hash.bits(), entries.len() as u64]);
        for slots in entries {
            let entry = Message::Add(hash, slots).encode();
            push_words(&mut ours, [entry.len() as u64]);
            ours.extend_from_slice(&entry);
        }
    }
    for said in exchange.all_say(ours).await?.values() {
        let mut said = said.as_slice();
        while !said.is_empty() {
            let hash = KeyHash::from_bits(take_word(&mut said));
            index.entries(hash).iter().for_each(|slots| index.remove(hash, slots.primary));
            for _ in 0..take_word(&mut said) {
                let len = take_word(&mut said) as usize;
                node.apply(&Message::decode(said.split_off(..len).expect("a whole entry")));
            }
        }
    }
    Ok(())
}
