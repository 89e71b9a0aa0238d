//! Whole partitions of the index: for recovery, scans and counts.

use std::sync::atomic::Ordering::Relaxed;

use super::Index;
use super::table::{Table, kind, with_entries};
use crate::layout::words::{push_words, take_word};
use crate::layout::{Database, KIND_BITS, KeyHash, Location, Partition, Slots};

impl Index {
    pub fn for_each(&self, partition: Partition, mut visit: impl FnMut(KeyHash, Slots)) {
        let table = self.0.shards[partition.index()].table.read();
        table.for_each(|tag, slots, _| visit(KeyHash::new(partition, tag), slots));
    }

    /// Gives the partition so many backups, and replaces or drops each entry as `change` says.
    pub fn rewrite(
        &self,
        partition: Partition,
        backups: usize,
        mut change: impl FnMut(KeyHash, Slots) -> Option<Slots>,
    ) {
        let mut change = |tag, slots| change(KeyHash::new(partition, tag), slots);
        self.replace(partition, |table| {
            if table.backups() == backups {
                return with_entries!(table, |entries| {
                    entries.retain(|entry| {
                        change(entry.tag(), entry.slots()).map(|slots| entry.set(slots)).is_some()
                    })
                });
            }
            let old = std::mem::replace(table, Table::new(backups, table.len()));
            old.for_each(|tag, slots, stamp| {
                change(tag, slots).into_iter().for_each(|new| table.insert(tag, new, stamp))
            });
        });
    }

    /// Drops the entries of one database, or of all.
    pub fn clear(&self, database: Option<Database>) {
        for partition in Partition::all() {
            let (keys, _) = self.size_of(partition);
            let dropped = database.map_or(keys, |database| self.count_in(partition, database));
            self.replace(partition, |table| match database {
                _ if dropped == keys => *table = Table::new(table.backups(), 0),
                _ if dropped == 0 => {}
                _ => {
                    with_entries!(table, |entries| entries
                        .retain(|entry| Some(KeyHash::new(partition, entry.tag()).database())
                            != database))
                }
            });
        }
    }

    /// A sum that is the same wherever the partition's entries are, and zero if it has none.
    pub fn digest(&self, partition: Partition) -> u64 {
        let mix = |state: u64, word: u64| {
            let product = u128::from(state ^ word) * 0x9e37_79b9_7f4a_7c15;
            product as u64 ^ (product >> 64) as u64
        };
        let mut sum = 0u64;
        self.for_each(partition, |hash, slots| {
            let words = [hash.bits() | u64::from(slots.is_volatile), slots.primary.bits()];
            sum = sum.wrapping_add(words.into_iter().chain(slots.backups).fold(!0, mix));
        });
        sum
    }

    /// Appends the length of the partition's entries in bytes, and those.
    pub fn export(&self, partition: Partition, out: &mut Vec<u8>) {
        let table = self.0.shards[partition.index()].table.read();
        push_words(out, [(table.len() * (2 + table.backups()) * 8) as u64]);
        table.for_each(|tag, slots, stamp| {
            let head = u64::from(tag)
                | u64::from(slots.is_volatile) << 32
                | u64::from(self.age_of(stamp)) << 40;
            push_words(
                out,
                [head, slots.primary.bits()]
                    .into_iter()
                    .chain(slots.backups)
                    .take(2 + table.backups()),
            );
        });
    }

    /// Replaces the partition's entries with those of a node where it has as many backups.
    pub fn import(&self, partition: Partition, bytes: &[u8]) {
        self.replace(partition, |table| {
            let (backups, entries) = (table.backups(), bytes.chunks((2 + table.backups()) * 8));
            *table = Table::new(backups, entries.len());
            for mut entry in entries {
                let head = take_word(&mut entry);
                let mut slots =
                    Slots::alone(Location::from_bits(take_word(&mut entry)), head >> 32 & 1 == 1);
                slots.backups[..backups].fill_with(|| take_word(&mut entry));
                table.insert(head as u32, slots, self.now().wrapping_sub((head >> 40) as u8));
            }
        });
    }

    /// How many entries the partition has, and how many of those have an expiry.
    pub fn size_of(&self, partition: Partition) -> (u64, u64) {
        Database::all()
            .map(|database| self.size_in(partition, database))
            .fold((0, 0), |sum, size| (sum.0 + size.0, sum.1 + size.1))
    }

    /// How much of an arena one copy of the partition takes.
    pub fn bytes_of(&self, partition: Partition) -> u64 {
        self.0.slot_bytes[partition.index()].load(Relaxed)
    }

    pub fn size_in(&self, partition: Partition, database: Database) -> (u64, u64) {
        let count = |kind: usize| {
            u64::from(self.0.counts[partition.index()][2 * database.index() + kind].load(Relaxed))
        };
        (count(0) + count(1), count(1))
    }

    pub fn count_in(&self, partition: Partition, database: Database) -> u64 {
        self.size_in(partition, database).0
    }

    /// Unlike [`Index::count_in`], this cannot miss a key that gains or loses its expiry meanwhile.
    pub fn count_exactly(&self, partition: Partition, database: Database) -> u64 {
        let _unchanging = self.0.shards[partition.index()].table.read();
        self.count_in(partition, database)
    }

    /// The hash of a random entry of `database`. `None` if there is none, or the one drawn has just gone.
    pub fn any_in(&self, database: Database) -> Option<KeyHash> {
        let counts: Vec<_> =
            Partition::all().map(|partition| self.count_in(partition, database)).collect();
        let mut place = rand::random::<u64>().checked_rem(counts.iter().sum())?;
        let partition = counts
            .iter()
            .position(|&count| place.checked_sub(count).map(|rest| place = rest).is_none())?;
        let mut hashes = Vec::new();
        self.for_each(Partition::new(partition), |hash, _| {
            hashes.extend((hash.database() == database).then_some(hash))
        });
        hashes.get(place as usize).copied()
    }

    /// A random entry, and how many ticks ago its key was last used.
    pub fn sample(&self, partition: Partition) -> Option<(KeyHash, Slots, u8)> {
        with_entries!(&*self.0.shards[partition.index()].table.read(), |entries| {
            let buckets = entries.num_buckets();
            let first = (rand::random::<u32>() as usize).checked_rem(buckets)?;
            let entry =
                (first..buckets).chain(0..first).find_map(|bucket| entries.get_bucket(bucket))?;
            Some((
                KeyHash::new(partition, entry.tag()),
                entry.slots(),
                self.age_of(entry.stamp.load(Relaxed)),
            ))
        })
    }

    fn replace(&self, partition: Partition, body: impl FnOnce(&mut Table)) {
        let shard = &self.0.shards[partition.index()];
        shard.change(|table| {
            body(table);
            let (mut counts, mut bytes) = ([0; 1 << KIND_BITS], 0);
            table.for_each(|tag, slots, _| {
                counts[kind(tag, slots)] += 1;
                bytes += slots.primary.capacity() as u64;
            });
            self.0.slot_bytes[partition.index()].store(bytes, Relaxed);
            self.0.counts[partition.index()]
                .iter()
                .zip(counts)
                .for_each(|(count, new)| count.store(new, Relaxed));
            shard.layout.store(table.layout().unwrap_or(0), Relaxed);
        });
    }
}
