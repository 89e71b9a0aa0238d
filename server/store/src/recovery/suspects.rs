//! Settling the keys that were being written when the last epoch ended.
//!
//! Only for those can an index differ from another, or name a slot that is not live. Each is a *suspect* on some member:
//!
//! - A commit's entries in the index logs are remembered, wherever they have landed, until it is finished.
//! - A commit retires a slot only behind its redo record, or if it has added that slot itself.
//! - The last copies that were filled or moved are remembered too.
//!
//! The members pool their suspects. Each primary drops those of their slots that are not live, which were never committed
//! or were given up, and all take its entries. So the work follows the writes under way, and not the number of keys.

use loco_core::{Thread, Unreachable};

use super::exchange::Exchange;
use crate::fault::Fault;
use crate::layout::slot::{self, Load, SealWord, State};
use crate::layout::words::{WORD, push_words, take_word};
use crate::layout::{IndexChange, KeyHash, Partition, Slots};
use crate::node::{EpochConfig, Node};

pub(super) struct Suspects<'a> {
    node: &'a Node,
    config: &'a EpochConfig,
    thread: &'a Thread,
}

impl<'a> Suspects<'a> {
    pub fn new(node: &'a Node, config: &'a EpochConfig, thread: &'a Thread) -> Self {
        Self { node, config, thread }
    }

    pub async fn settle(&self, exchange: &mut Exchange) -> Result<(), Unreachable> {
        self.drop_torn();
        let (index, mut ours) = (&self.node.state.index, Vec::new());
        for hash in self.gather(exchange).await? {
            if self.is_primary_of(hash.partition()) {
                let dead = index.entries(hash).into_iter().filter(|slots| !self.is_live(slots));
                dead.for_each(|slots| _ = index.remove(hash, slots.primary));
                self.push_entries(&mut ours, hash);
            }
        }
        exchange.all_gather(ours).await?.values().for_each(|message| self.take_entries(message));
        Ok(())
    }

    /// With no backup, an overwrite has no record. Only its lock tells of it.
    fn drop_torn(&self) {
        let (state, locks) = (&self.node.state, self.node.options.geometry.locks);
        let backlog = &mut *state.backlog.lock();
        for partition in Partition::all().filter(|&each| self.is_primary_of(each)) {
            let taken: Vec<_> =
                backlog.taken_locks.range(locks.locks_of(partition)).copied().collect();
            if taken.is_empty() {
                continue;
            }
            let was_taken = |hash| taken.binary_search(&locks.lock_of(hash)).is_ok();
            for (hash, slots) in state.index.select(partition, was_taken) {
                if self.is_live(&slots) && self.is_torn(&slots) {
                    tracing::warn!(
                        "a key was lost: its writer died while it overwrote the only copy"
                    );
                    state.torn_slots.add(1);
                    backlog.suspects.insert(hash);
                    state.index.remove(hash, slots.primary);
                }
            }
        }
    }

    /// Gives the suspects of all members. On the way, all take each member's entries for the keys that it was moving.
    /// It held their locks, so those entries are exact, and the primary's may not be.
    async fn gather(&self, exchange: &mut Exchange) -> Result<Vec<KeyHash>, Unreachable> {
        let mut ours = Vec::new();
        self.node.state.with_backlog(|backlog| {
            backlog.suspects.extend(backlog.recorded.iter().chain(&backlog.relocated));
            push_words(&mut ours, [backlog.suspects.len() as u64]);
            push_words(&mut ours, backlog.suspects.iter().map(|hash| hash.bits()));
            if !self.node.options.has(Fault::SilentRelocation) {
                backlog.relocated.iter().for_each(|&hash| self.push_entries(&mut ours, hash));
            }
        });
        let all = exchange.all_gather(ours).await?;
        // They are kept, since this recovery may be cut short with only some indexes changed.
        let suspects = &mut self.node.state.backlog.lock().suspects;
        for mut message in all.values().map(Vec::as_slice) {
            let count = take_word(&mut message) as usize;
            let (hashes, relocated) = message.split_at(count * WORD);
            suspects.extend(
                hashes.chunks(WORD).map(|mut word| KeyHash::from_bits(take_word(&mut word))),
            );
            self.take_entries(relocated);
        }
        Ok(suspects.iter().copied().collect())
    }

    fn push_entries(&self, message: &mut Vec<u8>, hash: KeyHash) {
        let entries = self.node.state.index.entries(hash);
        push_words(message, [hash.bits(), entries.len() as u64]);
        for slots in entries {
            message.extend_from_slice(IndexChange::Add(hash, slots).encode(0).as_flattened());
        }
    }

    /// Replaces our entries for each hash that `message` names.
    fn take_entries(&self, mut message: &[u8]) {
        let index = &self.node.state.index;
        while !message.is_empty() {
            let hash = KeyHash::from_bits(take_word(&mut message));
            let (mut surplus, mut missing) = (index.entries(hash), Vec::new());
            for _ in 0..take_word(&mut message) {
                let entry = [(); 4].map(|()| take_word(&mut message).to_ne_bytes());
                let added = IndexChange::decode(&entry, 0).expect("a whole entry");
                match surplus.iter().position(|&slots| IndexChange::Add(hash, slots) == added) {
                    Some(place) => _ = surplus.swap_remove(place),
                    None => missing.push(added),
                }
            }
            surplus.iter().for_each(|slots| _ = index.remove(hash, slots.primary));
            self.node.index_logs.apply_own(&missing);
        }
    }

    fn is_primary_of(&self, partition: Partition) -> bool {
        self.config.placement(partition).primary() == Some(self.thread.node())
    }

    fn is_live(&self, slots: &Slots) -> bool {
        let address = self.node.arenas.own_address(slots.primary.offset());
        SealWord::new(self.thread.load(address)).state() == State::Live
    }

    fn is_torn(&self, slots: &Slots) -> bool {
        let address = self.node.arenas.own_address(slots.primary.offset());
        let copy = self.thread.read(address, slots.primary.capacity());
        slot::open(&copy, Load::Value, self.node.objects.seal, address).is_none()
    }
}
