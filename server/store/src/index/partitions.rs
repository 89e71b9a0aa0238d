//! Whole partitions of the index: for recovery, scans and counts.

use super::Index;
use super::entry::Entry;
use super::stale::ColumnMap;
use super::totals::{Digest, Kind, Totals};
use crate::layout::words::{push_words, take_word};
use crate::layout::{Database, KeyHash, Location, Partition, Slots};

impl Index {
    /// Shows the entries in an order in which it is safe to add them to an index, or to remove them.
    pub fn for_each(&self, partition: Partition, mut visit: impl FnMut(KeyHash, Slots)) {
        let visit = |entry: Entry| visit(KeyHash::new(partition, entry.tag()), entry.slots());
        self.shard(partition).lock().view(|view| view.scattered().for_each(visit));
    }

    /// The entries whose hashes are wanted.
    pub fn select(
        &self,
        partition: Partition,
        is_wanted: impl Fn(KeyHash) -> bool,
    ) -> Vec<(KeyHash, Slots)> {
        let wanted = |entry: Entry| {
            let hash = KeyHash::new(partition, entry.tag());
            is_wanted(hash).then(|| (hash, entry.slots()))
        };
        self.shard(partition).lock().view(|view| view.entries_from(0).filter_map(wanted).collect())
    }

    /// Gives the partition new columns, each of which is an old one or empty. Entries with no primary are dropped.
    pub fn reshape(&self, partition: Partition, sources: &[Option<usize>]) {
        self.shard(partition).lock().reshape(ColumnMap::new(sources));
    }

    /// Whether every entry of the partition has a copy in `column`.
    pub fn is_whole(&self, partition: Partition, column: usize) -> bool {
        self.shard(partition).is_whole(column)
    }

    /// Drops the partition's entries of one database, or of all.
    pub fn clear(&self, partition: Partition, database: Option<Database>) {
        self.shard(partition).lock().clear(database);
    }

    /// Rewrites the partition's table if it is stale, and gives how many places that has gone through.
    pub fn refresh(&self, partition: Partition) -> usize {
        let (shard, mut locked) = (self.shard(partition), self.shard(partition).lock());
        let places = shard.shape().places();
        if locked.refresh() { places } else { 0 }
    }

    /// Has the partition keep the entries that are removed from now on for [`Index::take_column`], or not.
    pub fn keep_removed(&self, partition: Partition, is_on: bool) {
        self.shard(partition).lock().keep_removed(is_on);
    }

    /// The slots in one column, with those that the partition has kept. It keeps no more.
    pub fn take_column(&self, partition: Partition, column: usize) -> Vec<Location> {
        let mut locked = self.shard(partition).lock();
        let removed = locked.keep_removed(false);
        locked.view(|view| {
            let all = view.entries_from(0).map(|entry| entry.slots()).chain(removed);
            all.filter_map(|slots| slots.column(column)).collect()
        })
    }

    pub fn digest(&self, partition: Partition) -> Digest {
        self.shard(partition).totals(None).fold(Digest::default(), |sums, totals| {
            std::array::from_fn(|column| sums[column].wrapping_add(totals.digest(column)))
        })
    }

    /// Appends the length of the partition's entries in bytes, and those.
    pub fn export(&self, partition: Partition, out: &mut Vec<u8>) {
        let locked = self.shard(partition).lock();
        let words = 2 + locked.backups();
        out.reserve((locked.len() * words + 1) * 8);
        push_words(out, [(locked.len() * words * 8) as u64]);
        let push = |entry: Entry| {
            let slots = entry.slots();
            let head = u64::from(entry.tag())
                | u64::from(slots.is_volatile) << 32
                | u64::from(self.age_of(entry.stamp())) << 40;
            push_words(
                out,
                [head, slots.primary.bits()].into_iter().chain(slots.backups).take(words),
            );
        };
        locked.view(|view| view.entries_from(0).for_each(push));
    }

    /// Replaces the partition's entries with those of a node where it has as many backups. `bytes` are what that has
    /// exported, after the length.
    pub fn import(&self, partition: Partition, bytes: &[u8]) {
        let backups = self.shard(partition).lock().backups();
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

    /// How many keys and pages the partition has in one database, or in all.
    pub fn entries_in(&self, partition: Partition, database: Option<Database>) -> u64 {
        self.shard(partition).totals(database).map(|totals| u64::from(totals.entries())).sum()
    }

    /// How many keys the partition has, and how many of those have an expiry.
    pub fn size_of(&self, partition: Partition) -> (u64, u64) {
        size(self.shard(partition).totals(None))
    }

    /// How many pages the partition has in one database, or in all.
    pub fn pages_in(&self, partition: Partition, database: Option<Database>) -> u64 {
        self.shard(partition).totals(database).map(|totals| totals.count(Kind::Page)).sum()
    }

    /// The partition's pages whose hashes are wanted, in the order of those.
    pub fn pages(
        &self,
        partition: Partition,
        is_wanted: impl Fn(KeyHash) -> bool,
    ) -> Vec<(KeyHash, Location)> {
        let mut pages = self.select(partition, |hash| hash.is_page() && is_wanted(hash));
        pages.sort_unstable_by_key(|&(hash, _)| hash);
        pages.into_iter().map(|(hash, slots)| (hash, slots.primary)).collect()
    }

    /// How much of an arena one whole copy of the partition takes.
    pub fn bytes_of(&self, partition: Partition) -> u64 {
        self.shard(partition).totals(None).map(|totals| totals.bytes(0)).sum()
    }

    /// What the slots take that are in the column which `column_of` gives for each partition.
    pub fn bytes_in(&self, column_of: impl Fn(Partition) -> Option<usize>) -> u64 {
        let all = self.0.shards.totals.by_database().flat_map(|all| Partition::all().zip(all));
        all.filter_map(|(partition, totals)| Some(totals.bytes(column_of(partition)?))).sum()
    }

    pub fn size_in(&self, partition: Partition, database: Database) -> (u64, u64) {
        size(self.shard(partition).totals(Some(database)))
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
        let entry = self.shard(partition).lock().view(|view| {
            let first = (rand::random::<u32>() as usize).checked_rem(view.places())?;
            let mut entries = view.entries_from(first).chain(view.entries_from(0));
            entries.find(|entry| !entry.is_page() && (!only_volatile || entry.slots().is_volatile))
        })?;
        Some((KeyHash::new(partition, entry.tag()), entry.slots(), self.age_of(entry.stamp())))
    }
}

/// How many keys they count, and how many of those have an expiry.
fn size<'a>(totals: impl Iterator<Item = &'a Totals>) -> (u64, u64) {
    totals.fold((0, 0), |(keys, volatile), totals| {
        let more = totals.count(Kind::VolatileKey);
        (keys + totals.count(Kind::PersistentKey) + more, volatile + more)
    })
}
