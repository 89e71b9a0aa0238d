//! One partition of the index: its table and its counts, behind a sequence lock.
//!
//! A writer takes the mutex, and makes the generation odd for as long as it changes the table. A
//! reader writes nothing. It trusts what it has found if the generation was even before and is the
//! same after, and otherwise reads again under the mutex.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};

use parking_lot::{Mutex, MutexGuard};

use super::entry::{Entry, key_of};
use super::storage::{Shape, Storage};
use super::table::{Table, capacity};
use crate::layout::{KIND_BITS, Location, PARTITIONS, Partition, Slots};

/// How often a partition has changed. The default is that of no moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Generation(u64);

pub(super) struct Shards {
    heads: [Head; PARTITIONS],
    /// By partition and [kind](Entry::kind). They change under the mutex.
    counts: [[AtomicU32; 1 << KIND_BITS]; PARTITIONS],
    storage: Storage,
}

#[repr(align(32))]
struct Head {
    generation: AtomicU64,
    shape: AtomicU64,
    /// The bytes of one copy of all its slots.
    slot_bytes: AtomicU64,
    len: Mutex<u32>,
}

#[derive(Clone, Copy)]
pub(super) struct Shard<'a> {
    shards: &'a Shards,
    partition: Partition,
}

/// A shard that nobody else changes.
pub(super) struct Locked<'a> {
    shard: Shard<'a>,
    len: MutexGuard<'a, u32>,
}

impl Shards {
    pub fn new() -> Self {
        let head = |_| Head {
            generation: AtomicU64::new(2),
            shape: AtomicU64::new(Shape::default().0),
            slot_bytes: AtomicU64::new(0),
            len: Mutex::new(0),
        };
        let counts = std::array::from_fn(|_| std::array::from_fn(|_| AtomicU32::new(0)));
        Self { heads: std::array::from_fn(head), counts, storage: Storage::default() }
    }

    #[inline]
    pub fn of(&self, partition: Partition) -> Shard<'_> {
        Shard { shards: self, partition }
    }
}

impl<'a> Shard<'a> {
    /// Runs `body` on the table as it is in one generation. It may first be shown nonsense.
    #[inline(always)]
    pub fn read<T>(self, body: impl Fn(Table<'_>) -> T) -> (Generation, T) {
        let before = self.generation();
        let found = body(self.table());
        // Without this the second load could pass those of the table.
        fence(Acquire);
        if before.0.is_multiple_of(2) && self.head().generation.load(Relaxed) == before.0 {
            return (before, found);
        }
        self.read_locked(body)
    }

    #[inline]
    pub fn generation(self) -> Generation {
        Generation(self.head().generation.load(Acquire))
    }

    /// Starts loading what says where the table is.
    #[inline(always)]
    pub fn prefetch_head(self) {
        loco_core::prefetch(std::ptr::from_ref(self.head()).addr());
    }

    /// Where in memory a search for `tag` starts.
    #[inline(always)]
    pub fn home_address(self, tag: u32) -> usize {
        self.table().home_address(key_of(tag))
    }

    #[inline]
    pub fn count(self, kind: usize) -> &'a AtomicU32 {
        &self.shards.counts[self.partition.index()][kind]
    }

    pub fn slot_bytes(self) -> u64 {
        self.head().slot_bytes.load(Relaxed)
    }

    #[inline]
    pub fn shape(self) -> Shape {
        Shape(self.head().shape.load(Relaxed))
    }

    #[inline]
    pub fn lock(self) -> Locked<'a> {
        Locked { shard: self, len: self.head().len.lock() }
    }

    #[cold]
    fn read_locked<T>(self, body: impl Fn(Table<'_>) -> T) -> (Generation, T) {
        let locked = self.lock();
        (self.generation(), body(locked.table()))
    }

    #[inline(always)]
    fn table(self) -> Table<'a> {
        self.shards.storage.table(self.partition, self.shape())
    }

    #[inline]
    fn head(self) -> &'a Head {
        &self.shards.heads[self.partition.index()]
    }
}

impl Locked<'_> {
    #[inline]
    pub fn table(&self) -> Table<'_> {
        self.shard.table()
    }

    #[inline]
    pub fn len(&self) -> usize {
        *self.len as usize
    }

    #[inline]
    pub fn insert(&mut self, tag: u32, slots: Slots, stamp: u8) {
        let shape = self.shard.shape();
        let entry = Entry::new(tag, slots, stamp, shape.backups());
        self.change(|own| {
            if own.len() >= capacity(shape.places()) {
                own.resize(places_for(own.len() + 1));
            }
            while own.table().insert(&entry).is_err() {
                own.resize(own.shard.shape().places() * 5 / 4 + 1);
            }
            own.count(&entry, 1);
        });
    }

    #[inline]
    pub fn remove(&mut self, tag: u32, location: Location) -> bool {
        let Some((position, entry)) = self.find(tag, location) else { return false };
        self.change(|own| {
            own.table().remove(position);
            own.count(&entry, -1);
            let (shape, places) = (own.shard.shape(), 2 * own.len());
            if own.len() < shape.places() / 4
                && Shape::with_places(places, shape.backups()) != shape
            {
                own.resize(places);
            }
        });
        true
    }

    /// Gives other slots of the same size to the entry whose primary is at `location`.
    pub fn update(&mut self, tag: u32, location: Location, slots: Slots) {
        self.change(|own| {
            let Some((position, old)) = own.find(tag, location) else { return };
            own.table().set(position, &Entry::new(tag, slots, old.stamp(), old.backups));
        });
    }

    /// Changes only a part of one word, which no reader relies on. So it outdates no look-up.
    pub fn set_stamps(&self, tag: u32, stamp: u8) {
        for (position, old) in self.table().find(key_of(tag)) {
            self.table().set(position, &Entry::new(tag, old.slots(), stamp, old.backups));
        }
    }

    /// Replaces all entries with `entries`, which have so many backups.
    pub fn replace(&mut self, backups: usize, mut entries: Vec<Entry>) {
        entries.sort_unstable_by_key(|entry| !entry.key());
        let (mut counts, mut bytes) = ([0; 1 << KIND_BITS], 0);
        for entry in &entries {
            counts[entry.kind()] += 1;
            bytes += entry.location().capacity() as u64;
        }
        self.change(|own| {
            own.rebuild(Shape::with_places(places_for(entries.len()), backups), &entries);
            *own.len = entries.len() as u32;
            own.shard.head().slot_bytes.store(bytes, Relaxed);
            (0..).zip(counts).for_each(|(kind, count)| own.shard.count(kind).store(count, Relaxed));
        });
    }

    #[inline]
    fn change(&mut self, body: impl FnOnce(&mut Self)) {
        let generation = &self.shard.head().generation;
        let before = generation.load(Relaxed);
        generation.store(before + 1, Relaxed);
        // Without this a reader could see a part of the change, and then the old generation.
        fence(Release);
        body(self);
        generation.store(before + 2, Release);
    }

    #[inline]
    fn find(&self, tag: u32, location: Location) -> Option<(usize, Entry)> {
        self.table().find(key_of(tag)).find(|(_, entry)| entry.location() == location)
    }

    #[inline]
    fn count(&mut self, entry: &Entry, change: i32) {
        *self.len = self.len.wrapping_add_signed(change);
        let (count, bytes) = (self.shard.count(entry.kind()), &self.shard.head().slot_bytes);
        count.store(count.load(Relaxed).wrapping_add_signed(change), Relaxed);
        let change = i64::from(change) * entry.location().capacity() as i64;
        bytes.store(bytes.load(Relaxed).wrapping_add_signed(change), Relaxed);
    }

    #[cold]
    fn resize(&mut self, places: usize) {
        let mut entries = Vec::with_capacity(self.len());
        entries.extend(self.table().entries_from(0));
        self.rebuild(Shape::with_places(places, self.shard.shape().backups()), &entries);
    }

    fn rebuild(&mut self, shape: Shape, entries: &[Entry]) {
        let Shard { shards, partition } = self.shard;
        let shape = shards.storage.rebuild(partition, self.shard.shape(), shape, entries);
        self.shard.head().shape.store(shape.0, Relaxed);
    }
}

/// The places for a table that starts with so many entries.
fn places_for(len: usize) -> usize {
    (len * 10).div_ceil(7)
}
