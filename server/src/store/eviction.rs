//! Making room by deleting the keys that were used least recently.
//!
//! A read writes nothing, so use is noted in the index. Each entry has a stamp from a clock that ticks
//! as keys are inserted. A node that uses a key whose stamp is old renews it, and tells the other
//! nodes. So every node knows of all use, for at most one word on a ring for each key and tick.
//!
//! A writer that is refused a slot samples the full node's keys, and deletes the oldest. If that
//! leaves only holes which are too small, it clears the stretch of the arena around the oldest.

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
/// One eviction takes at most this share of the node's keys and of its arena.
const SHARE: u64 = 64;
/// Finding the keys of a stretch takes a pass over the index, so it is at least this share of the arena.
const STRETCH_SHARE: u64 = 256;
/// After so many evictions for one write, the holes are taken to be too small.
const SCATTERED_ATTEMPTS: usize = 3;
/// With no key left to evict, a writer waits this long and this often for others' spares to return.
const SET_ASIDE_PAUSE: std::time::Duration = std::time::Duration::from_millis(10);
const EMPTY_ATTEMPTS: usize = 30;

impl Worker {
    /// Tells the other nodes of the stamps that looking `keys` up has renewed.
    pub(super) fn report_use(&self, keys: &[Key<'_>]) {
        let renewed: Vec<_> =
            keys.iter().filter(|key| key.lookup.has_renewed).map(|key| key.hash).collect();
        renewed.chunks(MAX_SIZES).for_each(|hashes| self.mention(&Message::Touch(hashes.to_vec())));
    }

    /// Runs a write that `node` has had no room for again, with keys deleted before each attempt.
    pub(crate) async fn evicting<T>(
        &self,
        mut node: NodeId,
        mut attempt: impl AsyncFnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (deadline, mut refusals) = (self.deadline(), 0);
        while self.thread().now() < deadline {
            refusals += 1;
            self.make_room(node, refusals).await?;
            match attempt().await {
                Err(Error::Full(full)) => node = full,
                outcome => return outcome,
            }
        }
        Err(Error::TimedOut)
    }

    /// Deletes keys on `node`, after it has refused a write `refusals` times. Fails with
    /// [`Error::Full`] if trying again is no use.
    async fn make_room(&self, node: NodeId, refusals: usize) -> Result<(), Error> {
        let (supply, arena_bytes) = (&self.0.supplies[node.index()], self.node().arena_bytes(node));
        let needed = supply.refused_bytes.get().min(arena_bytes);
        if !self.node().options.evicts {
            return Err(Error::Full(node));
        }
        // The writes of a window are refused together, and one eviction serves many of them.
        let Ok(_alone) = supply.eviction.try_lock() else {
            return self
                .limit(pin!(supply.eviction.lock().map(|_| Ok(()))), || Err(Error::TimedOut))
                .await;
        };
        let mut victims = self.oldest_on(node);
        let Some(&(_, oldest)) = victims.first() else {
            // The room may be set aside for other writers, who give it back soon.
            self.thread().sleep(SET_ASIDE_PAUSE).await;
            return if refusals > EMPTY_ATTEMPTS { Err(Error::Full(node)) } else { Ok(()) };
        };
        if refusals > SCATTERED_ATTEMPTS && (oldest.capacity() as u64) < needed {
            let enough = needed.max(arena_bytes / STRETCH_SHARE);
            let start = oldest.offset().min(arena_bytes - enough);
            victims = self.within(node, start..start + enough);
        } else {
            let (enough, mut freed) = (needed.max(arena_bytes / SHARE), 0);
            victims.retain(|(_, location)| {
                let is_needed = freed < enough;
                freed += location.capacity() as u64;
                is_needed
            });
        }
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

    fn within(&self, node: NodeId, stretch: std::ops::Range<u64>) -> Vec<(KeyHash, Location)> {
        let overlaps = |slot: &Location| {
            slot.offset() < stretch.end && slot.offset() + slot.capacity() as u64 > stretch.start
        };
        let mut found = Vec::new();
        for (partition, rank) in self.partitions_on(node) {
            let visit = |hash, slots: super::slot::Slots| {
                found.extend(slots.column(rank).filter(overlaps).map(|slot| (hash, slot)))
            };
            self.node().holdings.index.for_each(partition, visit);
        }
        found
    }
}
