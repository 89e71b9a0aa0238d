//! One partition of the index: its table and its totals, behind a sequence lock.
//!
//! A writer takes the mutex, and makes the generation odd for as long as it changes the table. A
//! reader writes nothing. It trusts what it has found if the generation was even before and is the
//! same after, and otherwise reads again under the mutex.
//!
//! The generation of a [stale](super::stale) shard stays odd. So its readers take the mutex, and those of other shards
//! have nothing more to test.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use smallvec::SmallVec;

use super::entry::{Entry, key_of};
use super::stale::{ColumnMap, Stale, View};
use super::storage::{Shape, Storage};
use super::table::{Table, capacity};
use super::totals::{AllTotals, Totals};
use crate::layout::{Database, Location, PARTITIONS, Partition, Slots};

/// A stale table is rewritten once its overflow has so many entries, and one more for each so many in the shard.
const OVERFLOW_SHARE: usize = 16;
/// Or this many, since an insert moves half of them.
const MAX_OVERFLOW: usize = 2048;

/// How often a partition has changed. The default is that of no moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Generation(u64);

pub(super) struct Shards {
    heads: [Head; PARTITIONS],
    /// By partition. Each is locked only under its head's mutex, and only if that says so.
    deferred: Box<[Mutex<Deferred>]>,
    pub totals: AllTotals,
    storage: Storage,
}

#[repr(align(32))]
struct Head {
    generation: AtomicU64,
    shape: AtomicU64,
    state: Mutex<State>,
}

const _: () = assert!(size_of::<Head>() == 32);

#[derive(Default)]
struct State {
    len: u32,
    is_stale: bool,
    keeps_removed: bool,
}

/// What a shard has only between an epoch change or a flush, and the pass that follows.
#[derive(Default)]
struct Deferred {
    stale: Option<Box<Stale>>,
    removed: Vec<Slots>,
}

#[derive(Clone, Copy)]
pub(super) struct Shard<'a> {
    shards: &'a Shards,
    partition: Partition,
}

/// A shard that nobody else changes.
pub(super) struct Locked<'a> {
    shard: Shard<'a>,
    state: MutexGuard<'a, State>,
}

impl Shards {
    pub fn new() -> Self {
        let head = |_| Head {
            generation: AtomicU64::new(2),
            shape: AtomicU64::new(Shape::default().0),
            state: Mutex::default(),
        };
        Self {
            heads: std::array::from_fn(head),
            deferred: (0..PARTITIONS).map(|_| Mutex::default()).collect(),
            totals: AllTotals::default(),
            storage: Storage::default(),
        }
    }

    #[inline]
    pub fn of(&self, partition: Partition) -> Shard<'_> {
        Shard { shards: self, partition }
    }
}

impl<'a> Shard<'a> {
    /// Runs `body` on the table with no lock. Gives `None` if it may have been shown nonsense.
    #[inline(always)]
    pub fn try_read<T>(self, body: impl FnOnce(Table<'_>) -> T) -> Option<(Generation, T)> {
        let before = self.generation();
        let found = body(self.table());
        // Without this the second load could pass those of the table.
        fence(Acquire);
        (before.0.is_multiple_of(2) && self.head().generation.load(Relaxed) == before.0)
            .then_some((before, found))
    }

    /// Shows `part` each entry with this tag, as they are in one generation.
    #[inline(always)]
    pub fn find<A: smallvec::Array>(
        self,
        tag: u32,
        part: impl Fn(&Entry) -> A::Item,
    ) -> (Generation, SmallVec<A>) {
        let found = self.try_read(|table| {
            let mut found = SmallVec::new();
            table.find(key_of(tag)).for_each(|(_, entry)| found.push(part(&entry)));
            found
        });
        found.unwrap_or_else(|| {
            let (generation, entries) = self.find_locked(tag);
            (generation, entries.iter().map(part).collect())
        })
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

    /// Those of one database, or of all.
    pub fn totals(self, database: Option<Database>) -> impl Iterator<Item = &'a Totals> {
        self.shards.totals.of(self.partition, database)
    }

    /// Whether every entry has a copy in `column`.
    pub fn is_whole(self, column: usize) -> bool {
        self.totals(None).all(|totals| totals.bytes(column) == totals.bytes(0))
    }

    #[inline]
    pub fn shape(self) -> Shape {
        Shape(self.head().shape.load(Relaxed))
    }

    #[inline]
    pub fn lock(self) -> Locked<'a> {
        Locked { shard: self, state: self.head().state.lock() }
    }

    #[cold]
    fn find_locked(self, tag: u32) -> (Generation, SmallVec<[Entry; 2]>) {
        let locked = self.lock();
        (self.generation(), locked.view(|view| view.find(key_of(tag)).collect()))
    }

    #[inline(always)]
    fn table(self) -> Table<'a> {
        self.shards.storage.table(self.partition, self.shape())
    }

    #[inline]
    fn head(self) -> &'a Head {
        &self.shards.heads[self.partition.index()]
    }

    fn deferred(self) -> MutexGuard<'a, Deferred> {
        self.shards.deferred[self.partition.index()].lock()
    }
}

/// Single entries.
impl Locked<'_> {
    #[inline]
    pub fn insert(&mut self, tag: u32, slots: Slots, stamp: u8) {
        if self.state.is_stale {
            return self.change(|own| own.insert_stale(tag, slots, stamp));
        }
        let shape = self.shard.shape();
        let entry = Entry::new(tag, slots, stamp, shape.backups());
        self.change(|own| {
            if own.len() >= capacity(shape.places()) {
                own.resize(places_for(own.len() + 1));
            }
            while own.shard.table().insert(&entry).is_err() {
                own.resize(own.shard.shape().places() * 5 / 4 + 1);
            }
            own.count_in(&entry);
        });
    }

    #[inline]
    pub fn remove(&mut self, tag: u32, location: Location) -> bool {
        if self.state.is_stale {
            return self.change(|own| own.remove_stale(tag, location)).is_some();
        }
        let Some((position, entry)) = self.find(tag, location) else { return false };
        self.change(|own| {
            own.shard.table().remove(position);
            own.count_out(&entry);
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
            if own.state.is_stale {
                if let Some(old) = own.remove_stale(tag, location) {
                    own.insert_stale(tag, slots, old.stamp());
                }
            } else if let Some((position, old)) = own.find(tag, location) {
                let new = Entry::new(tag, slots, old.stamp(), old.backups);
                own.shard.table().set(position, &new);
                own.count_out(&old);
                own.count_in(&new);
            }
        });
    }

    /// Changes only a part of one word, which no reader relies on. So it outdates no look-up.
    pub fn set_stamps(&self, tag: u32, stamp: u8) {
        let table = self.shard.table();
        table.find(key_of(tag)).for_each(|(at, old)| table.set(at, &old.with_stamp(stamp)));
        if self.state.is_stale {
            self.stale().set_stamps(key_of(tag), stamp);
        }
    }

    #[cold]
    fn insert_stale(&mut self, tag: u32, slots: Slots, stamp: u8) {
        let mut stale = self.stale();
        let entry = Entry::new(tag, slots, stamp, stale.backups());
        stale.insert(entry);
        let overflow_len = stale.overflow_len();
        drop(stale);
        self.count_in(&entry);
        if overflow_len > MAX_OVERFLOW.min(self.len() / OVERFLOW_SHARE + OVERFLOW_SHARE) {
            self.rebuild(self.backups(), self.entries());
        }
    }

    #[cold]
    fn remove_stale(&mut self, tag: u32, location: Location) -> Option<Entry> {
        let is_wanted = |entry: &Entry| entry.location() == location;
        let entry = self.stale().remove(self.shard.table(), key_of(tag), is_wanted)?;
        self.count_out(&entry);
        Some(entry)
    }

    #[inline]
    fn find(&self, tag: u32, location: Location) -> Option<(usize, Entry)> {
        self.shard.table().find(key_of(tag)).find(|(_, entry)| entry.location() == location)
    }

    #[inline]
    fn count_in(&mut self, entry: &Entry) {
        self.state.len += 1;
        self.shard.shards.totals.count(self.shard.partition, entry, 1);
    }

    #[inline]
    fn count_out(&mut self, entry: &Entry) {
        self.state.len -= 1;
        self.shard.shards.totals.count(self.shard.partition, entry, -1);
        if self.state.keeps_removed {
            self.shard.deferred().removed.push(entry.slots());
        }
    }
}

/// All entries at once.
impl<'a> Locked<'a> {
    #[inline]
    pub fn len(&self) -> usize {
        self.state.len as usize
    }

    pub fn backups(&self) -> usize {
        if self.state.is_stale { self.stale().backups() } else { self.shard.shape().backups() }
    }

    pub fn view<T>(&self, body: impl FnOnce(View<'_>) -> T) -> T {
        let stale = self.state.is_stale.then(|| self.stale());
        body(View { table: self.shard.table(), stale: stale.as_deref() })
    }

    /// Replaces all entries with `entries`, which have so many backups.
    pub fn replace(&mut self, backups: usize, entries: Vec<Entry>) {
        self.change(|own| {
            own.state.len = 0;
            own.shard.totals(None).for_each(Totals::clear);
            entries.iter().for_each(|entry| own.count_in(entry));
            own.rebuild(backups, entries);
        });
    }

    /// Gives the entries other columns, and drops those that then have no primary. It takes a pass over them only if
    /// some have one and some have not.
    pub fn reshape(&mut self, map: ColumnMap) {
        if map.sources[0].is_none() {
            self.clear(None);
        }
        let is_empty = self.len() == 0 && self.shard.shape().places() == 0;
        if is_empty || map.sources[0].is_some_and(|column| !self.shard.is_whole(column)) {
            let entries = self.entries().into_iter().filter_map(|entry| map.apply(entry));
            return self.replace(map.backups, entries.collect());
        }
        self.change(|own| {
            own.make_stale().reshape(map);
            own.shard.totals(None).for_each(|totals| totals.reshape(map));
        });
    }

    /// Drops the entries of one database, or of all, with no pass over them.
    pub fn clear(&mut self, database: Option<Database>) {
        let dropped: u32 = self.shard.totals(database).map(Totals::entries).sum();
        if dropped > 0 {
            self.change(|own| {
                own.state.len -= dropped;
                own.shard.totals(database).for_each(Totals::clear);
                let only = database.filter(|_| own.len() > 0);
                own.make_stale().clear(only);
            });
        }
    }

    /// Rewrites the table if it is stale, and gives whether it was.
    pub fn refresh(&mut self) -> bool {
        let is_stale = self.state.is_stale;
        if is_stale {
            self.change(|own| own.rebuild(own.backups(), own.entries()));
        }
        is_stale
    }

    /// Starts or stops keeping the entries that are removed, and gives those kept so far.
    pub fn keep_removed(&mut self, is_on: bool) -> Vec<Slots> {
        match std::mem::replace(&mut self.state.keeps_removed, is_on) {
            true => std::mem::take(&mut self.shard.deferred().removed),
            false => Vec::new(),
        }
    }

    #[inline]
    fn change<T>(&mut self, body: impl FnOnce(&mut Self) -> T) -> T {
        let generation = &self.shard.head().generation;
        let odd = (generation.load(Relaxed) + 1) | 1;
        generation.store(odd, Relaxed);
        // Without this a reader could see a part of the change, and then the old generation.
        fence(Release);
        let result = body(self);
        generation.store(odd + 1 + u64::from(self.state.is_stale), Release);
        result
    }

    fn stale(&self) -> MappedMutexGuard<'a, Stale> {
        let new = || Box::new(Stale::new(self.shard.shape().backups()));
        MutexGuard::map(self.shard.deferred(), |own| &mut **own.stale.get_or_insert_with(new))
    }

    fn make_stale(&mut self) -> MappedMutexGuard<'a, Stale> {
        self.state.is_stale = true;
        self.stale()
    }

    fn entries(&self) -> Vec<Entry> {
        let mut entries = Vec::with_capacity(self.len());
        self.view(|view| entries.extend(view.entries_from(0)));
        entries
    }

    #[cold]
    fn resize(&mut self, places: usize) {
        let mut entries = Vec::with_capacity(self.len());
        entries.extend(self.shard.table().entries_from(0));
        self.fill(Shape::with_places(places, self.shard.shape().backups()), &entries);
    }

    /// Makes a table that is not stale out of `entries`, which the totals count already.
    fn rebuild(&mut self, backups: usize, mut entries: Vec<Entry>) {
        // This sort merges runs, and they come in at most two.
        entries.sort_by_key(|entry| !entry.key());
        self.fill(Shape::with_places(places_for(entries.len()), backups), &entries);
        if std::mem::take(&mut self.state.is_stale) {
            self.shard.deferred().stale = None;
        }
    }

    fn fill(&mut self, shape: Shape, entries: &[Entry]) {
        let Shard { shards, partition } = self.shard;
        let shape = shards.storage.rebuild(partition, self.shard.shape(), shape, entries);
        self.shard.head().shape.store(shape.0, Relaxed);
    }
}

/// The places for a table that starts with so many entries.
fn places_for(len: usize) -> usize {
    (len * 10).div_ceil(7)
}
