//! This node's index of every slot in the cluster.
//!
//! An entry is 10 bytes: 32 bits of hash and a [`Location`]. Its partition gives the rest of the
//! hash and the nodes. Each backup of the partition adds 5 bytes, for where its copy is. Each partition has a table of its own, so growing one stalls little.
//!
//! The paper keeps a counter in each entry, to notice a slot that was reused. Here each partition
//! counts its changes instead, which costs nothing a key: a reader that finds its key in none of
//! the slots that it looked up concludes so only if the partition has not changed since.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use hashbrown::HashTable;
use parking_lot::RwLock;
use smallvec::SmallVec;

use super::charter::MAX_BACKUPS;
use super::placement::{KeyHash, PARTITIONS, Partition};
use super::record::{push_words, take_word};
use super::slot::{Location, Slots};

/// Clones share the index.
#[derive(Clone)]
pub(super) struct Index {
    shards: Arc<[Shard; PARTITIONS]>,
}

/// The slots whose keys have some hash: almost always none or one.
#[derive(Clone, Debug, Default)]
pub(super) struct Lookup {
    pub locations: SmallVec<[Location; 2]>,
    /// Zero if no look-up was made.
    generation: u64,
}

#[derive(Default)]
#[repr(align(64))]
struct Shard {
    table: RwLock<Table>,
    generation: AtomicU64,
    /// For prefetching: `| address above the first bucket: 52 bits | log2 of buckets: 6 | entry size: 6 |`.
    buckets: AtomicU64,
}

/// A table for as many backups as the partition has.
enum Table {
    None(HashTable<Entry<0>>),
    One(HashTable<Entry<1>>),
    Two(HashTable<Entry<MAX_BACKUPS>>),
}

/// Evaluates `$body` with `$entries` bound to the table's entries, whatever their width.
macro_rules! with_entries {
    ($table:expr, |$entries:ident| $body:expr) => {
        match $table {
            Table::None($entries) => $body,
            Table::One($entries) => $body,
            Table::Two($entries) => $body,
        }
    };
}

#[derive(Clone, Copy)]
struct Entry<const BACKUPS: usize> {
    tag: [u8; 4],
    location: [u8; 6],
    backups: [[u8; 5]; BACKUPS],
}

const _: () = assert!(size_of::<Entry<0>>() == 10 && size_of::<Shard>() == 64);

impl Index {
    pub fn new() -> Self {
        let shard = |_| Shard { generation: AtomicU64::new(1), ..Shard::default() };
        Self { shards: Arc::new(std::array::from_fn(shard)) }
    }

    /// Starts loading what a look-up of `hash` will touch, without the lock.
    ///
    /// hashbrown offers no prefetch. It keeps its buckets in descending order, right below their
    /// control bytes. Should that change, this costs speed and nothing else.
    #[inline]
    pub fn prefetch(&self, hash: KeyHash) {
        let buckets = self.shard(hash).buckets.load(Relaxed) as usize;
        let (end, bucket) = (buckets >> 12, hash.tag() as usize & ((1 << (buckets >> 6 & 63)) - 1));
        loco_core::prefetch(end.wrapping_add(bucket));
        loco_core::prefetch(end.wrapping_sub((bucket + 1) * (buckets & 63)));
    }

    #[inline]
    pub fn prefetch_shard(&self, hash: KeyHash) {
        loco_core::prefetch(std::ptr::from_ref(self.shard(hash)).addr());
    }

    #[inline]
    pub fn lookup(&self, hash: KeyHash) -> Lookup {
        let mut lookup = Lookup::default();
        self.lookup_into(hash, &mut lookup);
        lookup
    }

    #[inline]
    pub fn lookup_into(&self, hash: KeyHash, lookup: &mut Lookup) {
        let shard = self.shard(hash);
        let table = shard.table.read();
        lookup.generation = shard.generation.load(Relaxed);
        lookup.locations.clear();
        with_entries!(&*table, |entries| {
            for entry in entries.iter_hash(spread(hash.tag())) {
                if entry.tag() == hash.tag() {
                    lookup.locations.push(entry.location());
                }
            }
        })
    }

    /// All copies of the slot that is at `primary`.
    #[inline]
    pub fn slots(&self, hash: KeyHash, primary: Location) -> Option<Slots> {
        with_entries!(&*self.shard(hash).table.read(), |entries| {
            entries
                .find(spread(hash.tag()), |entry| entry.is(hash, primary))
                .map(|entry| entry.slots())
        })
    }

    /// Whether the partition is still as it was at `lookup`.
    #[inline]
    pub fn is_current(&self, hash: KeyHash, lookup: &Lookup) -> bool {
        self.shard(hash).generation.load(Acquire) == lookup.generation
    }

    pub fn add(&self, hash: KeyHash, slots: Slots) {
        self.shard(hash).change(|table| table.insert(hash.tag(), slots));
    }

    /// Notes more copies of a slot. Readers do not look at those, so no look-up is outdated.
    pub fn set_backups(&self, hash: KeyHash, slots: Slots) {
        with_entries!(&mut *self.shard(hash).table.write(), |entries| {
            if let Some(entry) =
                entries.find_mut(spread(hash.tag()), |entry| entry.is(hash, slots.primary))
            {
                *entry = Entry::new(hash.tag(), slots);
            }
        })
    }

    pub fn remove(&self, hash: KeyHash, location: Location) {
        self.shard(hash).change(|table| {
            with_entries!(table, |entries| {
                if let Ok(entry) =
                    entries.find_entry(spread(hash.tag()), |entry| entry.is(hash, location))
                {
                    entry.remove();
                }
                if entries.len() < entries.capacity() / 8 {
                    entries.shrink_to(entries.len() * 2, |entry| spread(entry.tag()));
                }
            })
        });
    }

    pub fn clear(&self) {
        self.shards
            .iter()
            .for_each(|shard| shard.change(|table| *table = Table::new(table.backups(), 0)));
    }

    pub fn len(&self) -> u64 {
        self.shards.iter().map(|shard| shard.table.read().len() as u64).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.shards
            .iter()
            .map(|shard| (size_of::<Shard>() + shard.table.read().allocation()) as u64)
            .sum()
    }

    #[inline]
    fn shard(&self, hash: KeyHash) -> &Shard {
        &self.shards[hash.partition().index()]
    }
}

/// Whole partitions.
impl Index {
    pub fn for_each(&self, partition: Partition, mut visit: impl FnMut(KeyHash, Slots)) {
        let table = self.shards[partition.index()].table.read();
        table.for_each(|tag, slots| visit(KeyHash::new(partition, tag), slots));
    }

    /// Gives the partition so many backups, and replaces or drops each entry as `change` says.
    pub fn rewrite(
        &self,
        partition: Partition,
        backups: usize,
        mut change: impl FnMut(KeyHash, Slots) -> Option<Slots>,
    ) {
        let mut change = |tag, slots| change(KeyHash::new(partition, tag), slots);
        self.shards[partition.index()].change(|table| {
            if table.backups() == backups {
                return with_entries!(table, |entries| entries.retain(|entry| {
                    let changed = change(entry.tag(), entry.slots());
                    changed.map(|slots| *entry = Entry::new(entry.tag(), slots)).is_some()
                }));
            }
            let old = std::mem::replace(table, Table::new(backups, table.len()));
            old.for_each(|tag, slots| {
                change(tag, slots).into_iter().for_each(|new| table.insert(tag, new))
            });
        });
    }

    /// A sum that is the same wherever the partition's entries are, and zero if it has none.
    pub fn digest(&self, partition: Partition) -> u64 {
        let mix = |state: u64, word: u64| {
            let product = u128::from(state ^ word) * 0x9e37_79b9_7f4a_7c15;
            product as u64 ^ (product >> 64) as u64
        };
        let mut sum = 0u64;
        self.for_each(partition, |hash, Slots { primary, backups }| {
            sum = sum.wrapping_add(
                [hash.bits(), primary.bits()].into_iter().chain(backups).fold(!0, mix),
            );
        });
        sum
    }

    /// Appends the length of the partition's entries in bytes, and those.
    pub fn export(&self, partition: Partition, out: &mut Vec<u8>) {
        let table = self.shards[partition.index()].table.read();
        push_words(out, [(table.len() * (2 + table.backups()) * 8) as u64]);
        table.for_each(|tag, Slots { primary, backups }| {
            push_words(out, [tag.into(), primary.bits()]);
            push_words(out, backups.into_iter().take(table.backups()));
        });
    }

    /// Replaces the partition's entries with those of a node where it has as many backups.
    pub fn import(&self, partition: Partition, bytes: &[u8]) {
        self.shards[partition.index()].change(|table| {
            let (backups, entries) = (table.backups(), bytes.chunks((2 + table.backups()) * 8));
            with_entries!(&mut *table, |old| old.clear());
            for mut entry in entries {
                let tag = take_word(&mut entry) as u32;
                let mut slots = Slots::alone(Location::from_bits(take_word(&mut entry)));
                slots.backups[..backups].fill_with(|| take_word(&mut entry));
                table.insert(tag, slots);
            }
        });
    }
}

impl Shard {
    #[inline]
    fn change(&self, body: impl FnOnce(&mut Table)) {
        let mut table = self.table.write();
        // Before the change is acknowledged, so that nobody who learns of it trusts an old look-up.
        self.generation.store(self.generation.load(Relaxed) + 1, Release);
        let before = table.allocation();
        body(&mut table);
        if table.allocation() == before {
            return;
        }
        with_entries!(&*table, |entries| {
            if let Some(bucket) = entries.iter_buckets().next()
                && let Some(entry) = entries.get_bucket(bucket)
            {
                let end = std::ptr::from_ref(entry).addr() + (bucket + 1) * size_of_val(entry);
                let shape = (entries.num_buckets().ilog2() as usize) << 6 | size_of_val(entry);
                self.buckets.store((end << 12 | shape) as u64, Relaxed);
            }
        })
    }
}

impl Default for Table {
    fn default() -> Self {
        Self::new(0, 0)
    }
}

impl Table {
    fn new(backups: usize, capacity: usize) -> Self {
        match backups {
            0 => Self::None(HashTable::with_capacity(capacity)),
            1 => Self::One(HashTable::with_capacity(capacity)),
            _ => Self::Two(HashTable::with_capacity(capacity)),
        }
    }

    fn backups(&self) -> usize {
        match self {
            Self::None(_) => 0,
            Self::One(_) => 1,
            Self::Two(_) => 2,
        }
    }

    fn len(&self) -> usize {
        with_entries!(self, |entries| entries.len())
    }

    #[inline]
    fn allocation(&self) -> usize {
        with_entries!(self, |entries| entries.allocation_size())
    }

    #[inline]
    fn insert(&mut self, tag: u32, slots: Slots) {
        with_entries!(self, |entries| {
            entries.insert_unique(spread(tag), Entry::new(tag, slots), |entry| spread(entry.tag()));
        })
    }

    fn for_each(&self, mut visit: impl FnMut(u32, Slots)) {
        with_entries!(self, |entries| entries
            .iter()
            .for_each(|entry| visit(entry.tag(), entry.slots())))
    }
}

impl<const BACKUPS: usize> Entry<BACKUPS> {
    #[inline]
    fn new(tag: u32, slots: Slots) -> Self {
        Self {
            tag: tag.to_le_bytes(),
            location: narrow(slots.primary.bits()),
            backups: std::array::from_fn(|backup| narrow(slots.backups[backup])),
        }
    }

    #[inline]
    fn is(&self, hash: KeyHash, location: Location) -> bool {
        self.tag() == hash.tag() && self.location() == location
    }

    #[inline]
    fn tag(&self) -> u32 {
        u32::from_le_bytes(self.tag)
    }

    #[inline]
    fn location(&self) -> Location {
        Location::from_bits(widen(self.location))
    }

    #[inline]
    fn slots(&self) -> Slots {
        let mut slots = Slots::alone(self.location());
        slots.backups[..BACKUPS].copy_from_slice(&self.backups.map(widen));
        slots
    }
}

#[inline]
fn narrow<const N: usize>(word: u64) -> [u8; N] {
    *word.to_le_bytes().first_chunk().expect("a word is wider")
}

#[inline]
fn widen<const N: usize>(bytes: [u8; N]) -> u64 {
    let mut word = [0; 8];
    word[..N].copy_from_slice(&bytes);
    u64::from_le_bytes(word)
}

/// The table picks a bucket by a hash's low bits and filters by its high ones.
#[inline]
fn spread(tag: u32) -> u64 {
    u64::from(tag) << 32 | u64::from(tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_of_one_hash_come_and_go_singly_and_outdate_look_ups() {
        let (index, hash) = (Index::new(), KeyHash::from_bits(77));
        let [first, second] = [1, (1 << 48) - 1].map(Location::from_bits);
        assert!(!index.is_current(hash, &Lookup::default()));
        index.add(hash, Slots::alone(first));
        index.add(hash, Slots::alone(second));
        let both = index.lookup(hash);
        assert!(both.locations.len() == 2 && index.is_current(hash, &both));
        index.remove(hash, first);
        assert!(!index.is_current(hash, &both));
        assert_eq!(index.lookup(hash).locations[..], [second]);
    }

    #[test]
    fn an_emptied_index_gives_its_memory_back() {
        let index = Index::new();
        let hashes = || (0..100_000u64).map(|key| KeyHash::of(&key.to_le_bytes(), 1));
        hashes().for_each(|hash| index.add(hash, Slots::alone(Location::from_bits(8))));
        let full = index.bytes();
        hashes().for_each(|hash| index.remove(hash, Location::from_bits(8)));
        assert!(index.len() == 0 && index.bytes() < full / 5, "{} of {full}", index.bytes());
    }
}
