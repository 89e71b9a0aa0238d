//! What the entries of each partition and database add up to.
//!
//! Bytes and digests are kept for each column by itself, over the entries that have that column. So a new placement
//! only permutes them, and a flush only zeroes them, however many entries there are.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

use super::entry::Entry;
use super::stale::{COLUMNS, ColumnMap};
use crate::layout::{Database, PARTITIONS, Partition};

/// For each column, a sum that is the same wherever the entries are, and zero if none has that column.
pub(crate) type Digest = [u64; COLUMNS];

/// By database and partition. A database takes no memory until it is used.
#[derive(Default)]
pub(super) struct AllTotals {
    databases: [OnceLock<Box<[Totals]>>; Database::COUNT],
    /// A bit for each that has been used, which spares a look at the others.
    used: AtomicU16,
}

/// They change only under their shard's mutex.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Totals {
    /// By [`Kind`].
    counts: [AtomicU32; 3],
    bytes: [AtomicU64; COLUMNS],
    digests: [AtomicU64; COLUMNS],
}

const _: () = assert!(size_of::<Totals>() == 64, "a change touches one cache line");

#[derive(Clone, Copy)]
pub(super) enum Kind {
    PersistentKey,
    VolatileKey,
    Page,
}

impl AllTotals {
    #[inline]
    pub fn get(&self, partition: Partition, database: Database) -> Option<&Totals> {
        Some(&self.databases[database.index()].get()?[partition.index()])
    }

    /// Those of one database, or of all.
    pub fn of(
        &self,
        partition: Partition,
        database: Option<Database>,
    ) -> impl Iterator<Item = &Totals> {
        let wanted = database.map_or(u16::MAX, |one| 1 << one.index());
        self.used_among(wanted).map(move |all| &all[partition.index()])
    }

    /// For each database that has been used, its totals by partition.
    pub fn by_database(&self) -> impl Iterator<Item = &[Totals]> {
        self.used_among(u16::MAX)
    }

    /// Counts an entry in with a `sign` of 1, and out with -1.
    #[inline]
    pub fn count(&self, partition: Partition, entry: &Entry, sign: i32) {
        let database = entry.database().index();
        let all = self.databases[database].get_or_init(|| {
            self.used.fetch_or(1 << database, Relaxed);
            (0..PARTITIONS).map(|_| Totals::default()).collect()
        });
        all[partition.index()].add(entry, sign);
    }

    fn used_among(&self, wanted: u16) -> impl Iterator<Item = &[Totals]> {
        let mut left = wanted & self.used.load(Relaxed);
        let databases = std::iter::from_fn(move || {
            let database = self.databases.get(left.trailing_zeros() as usize)?;
            left &= left - 1;
            Some(database)
        });
        databases.filter_map(|all| Some(&all.get()?[..]))
    }
}

impl Totals {
    pub fn count(&self, kind: Kind) -> u64 {
        self.counts[kind as usize].load(Relaxed).into()
    }

    pub fn entries(&self) -> u32 {
        self.counts.iter().map(|count| count.load(Relaxed)).sum()
    }

    /// What the slots of one column take.
    pub fn bytes(&self, column: usize) -> u64 {
        self.bytes[column].load(Relaxed)
    }

    pub fn digest(&self, column: usize) -> u64 {
        self.digests[column].load(Relaxed)
    }

    /// Every entry must have the column that becomes the primary's.
    pub fn reshape(&self, map: ColumnMap) {
        for sums in [&self.bytes, &self.digests] {
            let old = sums.each_ref().map(|sum| sum.load(Relaxed));
            for (sum, source) in sums.iter().zip(map.sources) {
                sum.store(source.map_or(0, |column| old[column]), Relaxed);
            }
        }
    }

    pub fn clear(&self) {
        self.counts.iter().for_each(|count| count.store(0, Relaxed));
        self.bytes.iter().chain(&self.digests).for_each(|sum| sum.store(0, Relaxed));
    }

    #[inline]
    fn add(&self, entry: &Entry, sign: i32) {
        let slots = entry.slots();
        let kind = match (entry.is_page(), slots.is_volatile) {
            (true, _) => Kind::Page,
            (false, true) => Kind::VolatileKey,
            (false, false) => Kind::PersistentKey,
        };
        let count = &self.counts[kind as usize];
        count.store(count.load(Relaxed).wrapping_add_signed(sign), Relaxed);
        let add = |sum: &AtomicU64, term: u64| {
            sum.store(sum.load(Relaxed).wrapping_add(term.wrapping_mul(sign as u64)), Relaxed)
        };
        let (key, bytes) = (mix(!0, entry.words[0].into()), slots.primary.capacity() as u64);
        for column in 0..COLUMNS {
            if let Some(location) = slots.column(column) {
                add(&self.bytes[column], bytes);
                add(&self.digests[column], mix(key, location.bits()));
            }
        }
    }
}

#[inline]
fn mix(state: u64, word: u64) -> u64 {
    let product = u128::from(state ^ word) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}
