//! Making this node's index fit the new placement, the slots, and the other members' indexes.

use std::collections::{BTreeMap, BTreeSet};

use loco_core::{NodeId, Thread, Unreachable};

use super::exchange::Exchange;
use crate::fault::Fault;
use crate::layout::slot::{self, Load, SealWord, State};
use crate::layout::words::{push_words, take_word};
use crate::layout::{IndexChange, KeyHash, Partition, Replica, Slots};
use crate::node::{EpochConfig, Node};

/// How many partitions are sent in one round, which bounds the memory that a joining node costs.
const PARTITIONS_AT_ONCE: usize = 64;

pub(super) struct IndexRepair<'a> {
    node: &'a Node,
    config: &'a EpochConfig,
    thread: &'a Thread,
}

impl<'a> IndexRepair<'a> {
    pub fn new(node: &'a Node, config: &'a EpochConfig, thread: &'a Thread) -> Self {
        Self { node, config, thread }
    }

    pub fn reshape(&self) {
        self.node.state.with_backlog(|backlog| {
            // Of a copy that has been dropped since, we know nothing any more.
            backlog.relocated.retain(|hash| {
                let (index, me) = (hash.partition().index(), self.thread.node());
                let (old, new) = (&backlog.placements[index], &self.config.placements[index]);
                let is_kept = |was: &Replica| new.in_use().iter().any(|kept| was.is(kept));
                old.in_use().iter().any(|was| was.node == me && is_kept(was))
            });
            for partition in Partition::all() {
                let old = backlog.placements[partition.index()].in_use();
                let new = self.config.placement(partition).in_use();
                let columns: Vec<_> =
                    new.iter().map(|kept| old.iter().position(|was| was.is(kept))).collect();
                if columns.iter().copied().eq((0..old.len()).map(Some)) {
                    continue;
                }
                backlog.is_promoted[partition.index()] |= columns.first() != Some(&Some(0));
                self.node.state.index.rewrite(
                    partition,
                    new.len().saturating_sub(1),
                    |_, slots| {
                        Slots::from_columns(
                            columns.iter().map(|&column| slots.column(column?)),
                            slots.is_volatile,
                        )
                    },
                );
            }
            backlog.placements = self.config.placements.clone();
        });
    }

    pub fn sweep(&self) {
        self.node.state.with_backlog(|backlog| {
            let locks = self.node.options.geometry.locks;
            let taken: BTreeSet<_> = backlog.taken_locks.iter().copied().collect();
            for partition in Partition::all() {
                let (placement, is_promoted) =
                    (self.config.placement(partition), backlog.is_promoted[partition.index()]);
                let is_suspect =
                    is_promoted || taken.range(locks.locks_of(partition)).next().is_some();
                if !is_suspect || placement.primary() != Some(self.thread.node()) {
                    continue;
                }
                self.node.state.index.rewrite(
                    partition,
                    placement.replicas.len() - 1,
                    |hash, slots| {
                        let address = self.node.arenas.own_address(slots.primary.offset());
                        let was_taken = taken.contains(&locks.lock_of(hash));
                        if (is_promoted || was_taken)
                            && SealWord::new(self.thread.load(address)).state() != State::Live
                        {
                            return None;
                        }
                        // With no backup, an overwrite has no record.
                        let read = || self.thread.read(address, slots.primary.capacity());
                        let is_torn = was_taken
                            && slot::open(&read(), Load::Value, self.node.objects.seal, address)
                                .is_none();
                        if is_torn {
                            tracing::warn!(
                                "a key was lost: its writer died while it overwrote the only copy"
                            );
                            self.node.state.torn_slots.add(1);
                        }
                        (!is_torn).then_some(slots)
                    },
                );
            }
        });
    }

    /// Gives every member each member's entries for the keys that it was moving. It held
    /// their locks, so those entries are exact.
    pub async fn finish_relocations(&self, exchange: &mut Exchange) -> Result<(), Unreachable> {
        let (index, mut ours) = (&self.node.state.index, Vec::new());
        let relocated = self.node.state.backlog.lock().relocated.clone();
        for hash in
            relocated.into_iter().filter(|_| !self.node.options.has(Fault::SilentRelocation))
        {
            let entries = index.entries(hash);
            push_words(&mut ours, [hash.bits(), entries.len() as u64]);
            for slots in entries {
                ours.extend_from_slice(IndexChange::Add(hash, slots).encode(0).as_flattened());
            }
        }
        for message in exchange.all_gather(ours).await?.values() {
            let mut message = message.as_slice();
            while !message.is_empty() {
                let hash = KeyHash::from_bits(take_word(&mut message));
                index.entries(hash).iter().for_each(|slots| _ = index.remove(hash, slots.primary));
                for _ in 0..take_word(&mut message) {
                    let entry = [(); 4].map(|()| take_word(&mut message).to_ne_bytes());
                    let added = IndexChange::decode(&entry, 0).expect("a whole entry");
                    self.node.index_logs.apply_own(&[added]);
                }
            }
        }
        Ok(())
    }

    pub async fn agree(&self, exchange: &mut Exchange) -> Result<(), Unreachable> {
        let (index, me, mut ours) = (&self.node.state.index, self.thread.node(), Vec::new());
        for partition in Partition::all() {
            let digest = Some(index.digest(partition)).filter(|&digest| digest != 0);
            push_words(
                &mut ours,
                digest.into_iter().flat_map(|digest| [partition.index() as u64, digest]),
            );
        }
        let mut digests: BTreeMap<Partition, BTreeMap<NodeId, u64>> = BTreeMap::new();
        for (&sender, message) in &exchange.all_gather(ours).await? {
            for mut pair in message.chunks(16) {
                let partition = Partition::new(take_word(&mut pair) as usize);
                digests.entry(partition).or_default().insert(sender, take_word(&mut pair));
            }
        }
        let nodes = self.node.manager.nodes();
        digests.retain(|_, by_node| nodes.iter().any(|node| by_node.get(node) != by_node.get(&me)));
        let disputed: Vec<_> = digests.keys().copied().collect();
        for round in disputed.chunks(PARTITIONS_AT_ONCE) {
            let mut ours = Vec::new();
            for &partition in round
                .iter()
                .filter(|&&partition| self.config.placement(partition).primary() == Some(me))
            {
                index.export(partition, &mut ours);
            }
            for (sender, message) in exchange.all_gather(ours).await? {
                let mut tables = message.as_slice();
                for partition in round.iter().filter(|&&partition| {
                    self.config.placement(partition).primary() == Some(sender)
                }) {
                    let len = take_word(&mut tables) as usize;
                    let table = tables.split_off(..len).expect("a whole table");
                    if digests[partition].get(&me) != digests[partition].get(&sender) {
                        index.import(*partition, table);
                    }
                }
            }
        }
        Ok(())
    }
}
