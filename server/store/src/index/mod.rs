//! This node's index of every slot in the cluster.
//!
//! An entry is 11 bytes: 32 bits of a [`KeyHash`], a [`Location`], and when the key was last used. Its
//! partition gives the rest of the hash and the nodes. Each backup of the partition adds 5 bytes, for
//! where its copy is. Each partition has a table of its own, so growing one stalls little.
//!
//! The paper keeps a counter in each entry, to notice a slot that was reused. Here each partition
//! counts its changes instead, which costs nothing a key: a reader that finds its key in none of
//! the slots that it looked up concludes so only if the partition has not changed since.
//!
//! `table` is one partition's entries, `partitions` works on whole partitions, and `watches` counts
//! the removals of watched keys.

mod partitions;
mod table;
mod watches;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU8, AtomicU32, AtomicU64};

use parking_lot::RwLock;
use smallvec::SmallVec;

use crate::layout::{KIND_BITS, KeyHash, Location, PARTITIONS, Slots};
use table::{Table, kind, spread, with_entries};
pub(crate) use watches::Watches;

/// The clock of stamps ticks when this share of the keys has been inserted anew.
const TICKS_A_TURNOVER: u64 = 16;

/// Clones share the index.
#[derive(Clone)]
pub(crate) struct Index(Arc<Shared>);

struct Shared {
    shards: [Shard; PARTITIONS],
    /// By partition and [`kind`]. They change under the shard's lock.
    counts: Box<[[AtomicU32; 1 << KIND_BITS]]>,
    /// By partition: the bytes of one copy. They change under the shard's lock too.
    slot_bytes: Box<[AtomicU64]>,
    /// `None` unless keys are evicted.
    clock: Option<Clock>,
}

#[derive(Default)]
struct Clock {
    now: AtomicU8,
    inserts_left: AtomicI64,
}

/// The slots whose keys have some hash: almost always none or one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Lookup {
    pub locations: SmallVec<[Location; 2]>,
    /// Zero if no look-up was made.
    generation: u64,
    /// Whether it was the key's first use in this tick.
    pub has_renewed: bool,
}

#[derive(Default)]
#[repr(align(64))]
struct Shard {
    table: RwLock<Table>,
    generation: AtomicU64,
    layout: AtomicU64,
}

const _: () = assert!(size_of::<Shard>() == 64);

impl Index {
    pub fn new(notes_use: bool) -> Self {
        Self(Arc::new(Shared {
            shards: std::array::from_fn(|_| Shard {
                generation: AtomicU64::new(1),
                ..Shard::default()
            }),
            counts: (0..PARTITIONS).map(|_| Default::default()).collect(),
            slot_bytes: (0..PARTITIONS).map(|_| Default::default()).collect(),
            clock: notes_use.then(Clock::default),
        }))
    }

    /// Starts loading what a look-up of `hash` will touch, without the lock.
    #[inline]
    pub fn prefetch(&self, hash: KeyHash) {
        table::prefetch(self.shard(hash).layout.load(Relaxed), hash.tag());
    }

    /// Starts loading what adding or removing `hash` will touch.
    #[inline]
    pub fn prefetch_for_change(&self, hash: KeyHash) {
        self.prefetch(hash);
        let count = &self.0.counts[hash.partition().index()][2 * hash.database().index()];
        loco_core::prefetch(std::ptr::from_ref(count).addr());
    }

    #[inline]
    pub fn prefetch_shard(&self, hash: KeyHash) {
        loco_core::prefetch(std::ptr::from_ref(self.shard(hash)).addr());
    }

    #[inline]
    pub fn lookup(&self, hash: KeyHash) -> Lookup {
        let mut lookup = Lookup::default();
        self.lookup_into(hash, false, &mut lookup);
        lookup
    }

    /// `is_use` renews the stamps of what it finds.
    #[inline]
    pub fn lookup_into(&self, hash: KeyHash, is_use: bool, lookup: &mut Lookup) {
        let shard = self.shard(hash);
        let table = shard.table.read();
        lookup.generation = shard.generation.load(Relaxed);
        lookup.locations.clear();
        with_entries!(&*table, |entries| {
            for entry in
                entries.iter_hash(spread(hash.tag())).filter(|entry| entry.tag() == hash.tag())
            {
                lookup.locations.push(entry.location());
                if is_use && entry.stamp.load(Relaxed) != self.now() {
                    entry.stamp.store(self.now(), Relaxed);
                    lookup.has_renewed = true;
                }
            }
        })
    }

    /// All copies of the slot that is at `primary`.
    #[inline]
    pub fn slots(&self, hash: KeyHash, primary: Location) -> Option<Slots> {
        with_entries!(&*self.shard(hash).table.read(), |entries| {
            entries
                .find(spread(hash.tag()), |entry| entry.is(hash.tag(), primary))
                .map(|entry| entry.slots())
        })
    }

    /// All entries of one hash.
    pub fn entries(&self, hash: KeyHash) -> SmallVec<[Slots; 1]> {
        with_entries!(&*self.shard(hash).table.read(), |entries| {
            let alike = entries.iter_hash(spread(hash.tag()));
            alike.filter(|entry| entry.tag() == hash.tag()).map(|entry| entry.slots()).collect()
        })
    }

    /// Whether the partition is still as it was at `lookup`.
    #[inline]
    pub fn is_current(&self, hash: KeyHash, lookup: &Lookup) -> bool {
        self.shard(hash).generation.load(Acquire) == lookup.generation
    }

    pub fn add(&self, hash: KeyHash, slots: Slots) {
        self.shard(hash).change(|table| {
            table.insert(hash.tag(), slots, self.now());
            self.count(hash, slots, 1);
        });
        if let Some(clock) = &self.0.clock
            && clock.inserts_left.fetch_sub(1, Relaxed) == 0
        {
            clock.now.fetch_add(1, Relaxed);
            clock.inserts_left.store((self.len() / TICKS_A_TURNOVER) as i64, Relaxed);
        }
    }

    /// Notes more copies of a slot. Readers do not look at those, so no look-up is outdated.
    pub fn set_backups(&self, hash: KeyHash, slots: Slots) {
        self.shard(hash).table.write().update(hash.tag(), slots.primary, slots);
    }

    /// Notes that the slot at `from` has moved. Its key does not count as used.
    pub fn relocate(&self, hash: KeyHash, from: Location, slots: Slots) {
        self.shard(hash).change(|table| table.update(hash.tag(), from, slots));
    }

    pub fn remove(&self, hash: KeyHash, location: Location) {
        self.shard(hash).change(|table| {
            table
                .remove(hash.tag(), location)
                .into_iter()
                .for_each(|slots| self.count(hash, slots, -1))
        });
    }

    pub fn len(&self) -> u64 {
        self.0.shards.iter().map(|shard| shard.table.read().len() as u64).sum()
    }

    pub fn bytes(&self) -> u64 {
        let tables: usize = self.0.shards.iter().map(|shard| shard.table.read().allocation()).sum();
        (size_of::<Shared>() + size_of_val(&*self.0.counts) + tables) as u64
    }

    #[inline]
    fn shard(&self, hash: KeyHash) -> &Shard {
        &self.0.shards[hash.partition().index()]
    }

    #[inline]
    fn count(&self, hash: KeyHash, slots: Slots, change: i32) {
        let count = &self.0.counts[hash.partition().index()][kind(hash.tag(), slots)];
        count.store(count.load(Relaxed).wrapping_add_signed(change), Relaxed);
        let bytes = &self.0.slot_bytes[hash.partition().index()];
        let change = i64::from(change) * slots.primary.capacity() as i64;
        bytes.store(bytes.load(Relaxed).wrapping_add_signed(change), Relaxed);
    }

    #[inline]
    fn now(&self) -> u8 {
        self.0.clock.as_ref().map_or(0, |clock| clock.now.load(Relaxed))
    }

    fn age_of(&self, stamp: u8) -> u8 {
        self.now().wrapping_sub(stamp)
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
        if table.allocation() != before {
            self.layout.store(table.layout().unwrap_or(0), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::Database;

    #[test]
    fn slots_of_one_hash_come_and_go_singly_and_outdate_look_ups() {
        let (index, hash) = (Index::new(false), KeyHash::from_bits(76));
        let [first, second] = [1, (1 << 48) - 1].map(Location::from_bits);
        assert!(!index.is_current(hash, &Lookup::default()));
        index.add(hash, Slots::alone(first, false));
        index.add(hash, Slots::alone(second, true));
        let both = index.lookup(hash);
        assert!(both.locations.len() == 2 && index.is_current(hash, &both));
        index.remove(hash, first);
        assert!(!index.is_current(hash, &both));
        assert_eq!(index.lookup(hash).locations[..], [second]);
    }

    #[test]
    fn an_emptied_index_gives_its_memory_back() {
        let index = Index::new(false);
        let hashes =
            || (0..100_000u64).map(|key| KeyHash::of(Database::default(), &key.to_le_bytes(), 1));
        hashes().for_each(|hash| index.add(hash, Slots::alone(Location::from_bits(8), false)));
        let full = index.bytes();
        hashes().for_each(|hash| index.remove(hash, Location::from_bits(8)));
        assert!(index.len() == 0 && index.bytes() < full / 4, "{} of {full}", index.bytes());
    }
}
