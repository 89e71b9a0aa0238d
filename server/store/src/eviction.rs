//! Making room by deleting the keys that were used least recently.
//!
//! A read writes nothing, so use is noted in the index. Each entry has a stamp from a clock that ticks
//! as keys are inserted. A node that uses a key whose stamp is old renews it, and tells the other
//! nodes. So every node knows of all use, for at most one word on a ring for each key and tick.
//!
//! A writer that is refused for lack of bytes samples the full node's keys, and deletes the oldest.
//! Holes that are too small are for compaction to join.

use std::cmp::Reverse;
use std::pin::pin;

use futures_util::FutureExt;
use loco_core::NodeId;
use rand::seq::IndexedRandom;

use super::message::{MAX_SIZES, Message};
use super::placement::{KeyHash, Partition};
use super::slot::Location;
use super::{Entries, Error, Key, Load, Worker};

/// How many keys are looked at for each that is deleted.
const SAMPLES: usize = 8;
const MAX_VICTIMS: usize = 256;
/// Beyond what a write lacks, one eviction takes at most this share of the node's keys and of its arena.
const SHARE: u64 = 64;

impl Worker {
    /// Tells the other nodes of the stamps that looking `keys` up has renewed.
    pub(super) fn report_use(&self, keys: &[Key<'_>]) {
        let renewed: Vec<_> =
            keys.iter().filter(|key| key.lookup.has_renewed).map(|key| key.hash).collect();
        renewed.chunks(MAX_SIZES).for_each(|hashes| self.mention(&Message::Touch(hashes.to_vec())));
    }

    /// Deletes keys on `node`, until it has what refused writes have lacked. Gives whether it had any.
    pub(super) async fn evict(&self, node: NodeId) -> Result<bool, Error> {
        let supply = &self.0.supplies[node.index()];
        // The writes of a window are refused together, and one eviction serves many of them.
        let Ok(_alone) = supply.eviction.try_lock() else {
            let over = pin!(supply.eviction.lock().map(|_| Ok(true)));
            return self.limit(over, || Err(Error::TimedOut)).await;
        };
        let (lacking, mut freed) = (supply.lacking_bytes.take(), 0);
        let enough = lacking.max(self.node().arena_bytes(node) / SHARE);
        while freed == 0 || freed < lacking {
            let mut victims = self.oldest_on(node);
            if victims.is_empty() {
                break;
            }
            victims.retain(|(_, location)| {
                let is_needed = freed < enough;
                freed += location.capacity() as u64;
                is_needed
            });
            self.off_the_clock(self.delete_all(&victims)).await?;
        }
        Ok(freed > 0)
    }

    /// Counts keys that there is no room to load as evicted. Gives false if this is no cache.
    pub fn evict_unloaded(&self, keys: usize) -> bool {
        let evicts = self.node().options.evicts;
        self.counters().evicted_keys.add(if evicts { keys as u64 } else { 0 });
        evicts
    }

    async fn delete_all(&self, victims: &[(KeyHash, Location)]) -> Result<(), Error> {
        for batch in victims.chunks(self.batch_keys()) {
            let listed =
                self.list(&batch.iter().map(|&(hash, _)| hash).collect::<Vec<_>>()).await?;
            let keys: Vec<_> = listed
                .iter()
                .map(|listed| self.key_in(listed.hash.database(), &listed.key))
                .collect();
            let delete = |entries: &mut Entries<'_, '_>| {
                let existing = entries.distinct.iter_mut().filter(|entry| entry.exists());
                existing.map(|entry| entry.delete()).count() as u64
            };
            match self.write_many(&keys, Load::Presence, delete).await {
                Err(Error::InDoubt) => return Err(Error::NotServing),
                deleted => self.counters().evicted_keys.add(deleted?),
            }
        }
        Ok(())
    }

    /// The partitions that have a copy on `node`, with that copy's column.
    fn partitions_on(&self, node: NodeId) -> impl Iterator<Item = (Partition, usize)> {
        let is_serving = |&partition: &Partition| {
            super::worker::admit(self.node().map.route(partition).condition).is_ok()
        };
        Partition::all().filter(is_serving).filter_map(move |partition| {
            Some((partition, self.node().map.route(partition).rank_of(node)?))
        })
    }

    /// The oldest of a sample, oldest first, with their slots on `node`.
    fn oldest_on(&self, node: NodeId) -> Vec<(KeyHash, Location)> {
        let index = &self.node().holdings.index;
        let sized = self
            .partitions_on(node)
            .map(|(partition, rank)| (partition, rank, index.size_of(partition).0));
        let partitions: Vec<_> = sized.filter(|&(.., keys)| keys > 0).collect();
        let count = (partitions.iter().map(|&(.., keys)| keys).sum::<u64>() / SHARE)
            .clamp(1, MAX_VICTIMS as u64) as usize;
        let draw = |_| {
            let &(partition, rank, _) = partitions.choose(&mut rand::rng())?;
            let (hash, slots, age) = index.sample(partition)?;
            Some((Reverse(age), hash, slots.column(rank)?))
        };
        let mut sample: Vec<_> = (0..count * SAMPLES).filter_map(draw).collect();
        sample.sort_by_key(|&(age, ..)| age);
        sample.into_iter().take(count).map(|(_, hash, location)| (hash, location)).collect()
    }
}
