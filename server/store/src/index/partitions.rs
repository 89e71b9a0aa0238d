//! Whole partitions of the index: for recovery, scans and counts.

use std::sync::atomic::Ordering::Relaxed;

use super::Index;
use super::entry::{Entry, PAGE};
use crate::layout::words::{push_words, take_word};
use crate::layout::{Database, KeyHash, Location, Partition, Slots};

impl Index {
    /// Shows the entries in an order in which it is safe to add them to an index, or to remove them.
    pub fn for_each(&self, partition: Partition, mut visit: impl FnMut(KeyHash, Slots)) {
        let locked = self.shard(partition).lock();
        let entries = locked.table().scattered();
        entries.for_each(|entry| visit(KeyHash::new(partition, entry.tag()), entry.slots()));
    }

    /// Gives the partition so many backups, and replaces or drops each entry as `change` says.
    pub fn rewrite(
        &self,
        partition: Partition,
        backups: usize,
        mut change: impl FnMut(KeyHash, Slots) -> Option<Slots>,
    ) {
        let mut locked = self.shard(partition).lock();
        let changed = |old: Entry| {
            let slots = change(KeyHash::new(partition, old.tag()), old.slots())?;
            Some(Entry::new(old.tag(), slots, old.stamp(), backups))
        };
        let entries = locked.table().entries_from(0).filter_map(changed).collect();
        locked.replace(backups, entries);
    }

    /// Drops the entries of one database, or of all.
    pub fn clear(&self, database: Option<Database>) {
        for partition in Partition::all() {
            let (shard, all) =
                (self.shard(partition), self.size_of(partition).0 + self.pages_in(partition, None));
            let entries_in = |database| {
                self.count_in(partition, database) + self.pages_in(partition, Some(database))
            };
            match database.map_or(all, entries_in) {
                0 => {}
                dropped if dropped == all => {
                    shard.lock().replace(shard.shape().backups(), Vec::new())
                }
                _ => self.rewrite(partition, shard.shape().backups(), |hash, slots| {
                    (Some(hash.database()) != database).then_some(slots)
                }),
            }
        }
    }

    /// A sum that is the same wherever the partition's entries are, and zero if it has none.
    pub fn digest(&self, partition: Partition) -> u64 {
        let mix = |state: u64, word: u64| {
            let product = u128::from(state ^ word) * 0x9e37_79b9_7f4a_7c15;
            product as u64 ^ (product >> 64) as u64
        };
        let mut sum = 0u64;
        for entry in self.shard(partition).lock().table().entries_from(0) {
            let (hash, slots) = (KeyHash::new(partition, entry.tag()), entry.slots());
            let words = [hash.bits() | u64::from(slots.is_volatile), slots.primary.bits()];
            sum = sum.wrapping_add(words.into_iter().chain(slots.backups).fold(!0, mix));
        }
        sum
    }

    /// Appends the length of the partition's entries in bytes, and those.
    pub fn export(&self, partition: Partition, out: &mut Vec<u8>) {
        let (shard, locked) = (self.shard(partition), self.shard(partition).lock());
        let words = 2 + shard.shape().backups();
        push_words(out, [(locked.len() * words * 8) as u64]);
        for entry in locked.table().entries_from(0) {
            let slots = entry.slots();
            let head = u64::from(entry.tag())
                | u64::from(slots.is_volatile) << 32
                | u64::from(self.age_of(entry.stamp())) << 40;
            push_words(
                out,
                [head, slots.primary.bits()].into_iter().chain(slots.backups).take(words),
            );
        }
    }

    /// Replaces the partition's entries with those of a node where it has as many backups.
    pub fn import(&self, partition: Partition, bytes: &[u8]) {
        let backups = self.shard(partition).shape().backups();
        let decode = |mut entry: &[u8]| {
            let head = take_word(&mut entry);
            let mut slots =
                Slots::alone(Location::from_bits(take_word(&mut entry)), head >> 32 & 1 == 1);
            slots.backups[..backups].fill_with(|| take_word(&mut entry));
            Entry::new(head as u32, slots, self.now().wrapping_sub((head >> 40) as u8), backups)
        };
        let entries = bytes.chunks((2 + backups) * 8).map(decode).collect();
        self.shard(partition).lock().replace(backups, entries);
    }

    /// How many keys the partition has, and how many of those have an expiry.
    pub fn size_of(&self, partition: Partition) -> (u64, u64) {
        Database::all()
            .map(|database| self.size_in(partition, database))
            .fold((0, 0), |sum, size| (sum.0 + size.0, sum.1 + size.1))
    }

    /// How many pages the partition has in one database, or in all.
    pub fn pages_in(&self, partition: Partition, database: Option<Database>) -> u64 {
        let count = |database: Database| {
            u64::from(self.shard(partition).count(PAGE | (2 * database.index())).load(Relaxed))
        };
        database.map_or_else(|| Database::all().map(count).sum(), count)
    }

    /// The partition's pages whose hashes are wanted, in the order of those.
    pub fn pages(
        &self,
        partition: Partition,
        is_wanted: impl Fn(KeyHash) -> bool,
    ) -> Vec<(KeyHash, Location)> {
        let locked = self.shard(partition).lock();
        let pages = locked.table().entries_from(0).filter(Entry::is_page);
        let pages = pages.map(|entry| (KeyHash::new(partition, entry.tag()), entry.location()));
        let mut wanted: Vec<_> = pages.filter(|&(hash, _)| is_wanted(hash)).collect();
        drop(locked);
        wanted.sort_unstable_by_key(|&(hash, _)| hash);
        wanted
    }

    /// How much of an arena one copy of the partition takes.
    pub fn bytes_of(&self, partition: Partition) -> u64 {
        self.shard(partition).slot_bytes()
    }

    pub fn size_in(&self, partition: Partition, database: Database) -> (u64, u64) {
        let count = |kind: usize| {
            u64::from(self.shard(partition).count(2 * database.index() + kind).load(Relaxed))
        };
        (count(0) + count(1), count(1))
    }

    pub fn count_in(&self, partition: Partition, database: Database) -> u64 {
        self.size_in(partition, database).0
    }

    /// Unlike [`Index::count_in`], this cannot miss a key that gains or loses its expiry meanwhile.
    pub fn count_exactly(&self, partition: Partition, database: Database) -> u64 {
        let _unchanging = self.shard(partition).lock();
        self.count_in(partition, database)
    }

    /// The hash of a random key of `database`. `None` if there is none, or the one drawn has just gone.
    pub fn any_in(&self, database: Database) -> Option<KeyHash> {
        let counts: Vec<_> =
            Partition::all().map(|partition| self.count_in(partition, database)).collect();
        let mut place = rand::random::<u64>().checked_rem(counts.iter().sum())?;
        let partition = counts
            .iter()
            .position(|&count| place.checked_sub(count).map(|rest| place = rest).is_none())?;
        let mut hashes = Vec::new();
        self.for_each(Partition::new(partition), |hash, _| {
            hashes.extend((hash.database() == database && !hash.is_page()).then_some(hash))
        });
        hashes.get(place as usize).copied()
    }

    /// A random key, and how many ticks ago it was last used.
    pub fn sample(
        &self,
        partition: Partition,
        only_volatile: bool,
    ) -> Option<(KeyHash, Slots, u8)> {
        let (shard, locked) = (self.shard(partition), self.shard(partition).lock());
        let first = (rand::random::<u32>() as usize).checked_rem(shard.shape().places())?;
        let mut entries = locked.table().entries_from(first).chain(locked.table().entries_from(0));
        let entry = entries
            .find(|entry| !entry.is_page() && (!only_volatile || entry.slots().is_volatile))?;
        Some((KeyHash::new(partition, entry.tag()), entry.slots(), self.age_of(entry.stamp())))
    }
}
