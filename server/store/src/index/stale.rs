//! A table that has yet to be rewritten for a new placement or a flush.
//!
//! Rewriting all tables would stop the cluster for a time that grows with the keys. So a shard only notes what has
//! become of its columns and databases, and each entry is mapped when it is looked at. New entries may be wider than the
//! table, or of a dropped database, and wait beside it. Changes compose, so a table may be several epochs behind.

use super::entry::Entry;
use super::table::Table;
use crate::layout::{Database, MAX_BACKUPS, Slots};

pub(super) const COLUMNS: usize = 1 + MAX_BACKUPS;

/// How the columns of one placement become those of another.
#[derive(Clone, Copy)]
pub(super) struct ColumnMap {
    /// For each new column, the old one that it was.
    pub sources: [Option<usize>; COLUMNS],
    pub backups: usize,
}

pub(super) struct Stale {
    /// From the table's columns to those of today.
    map: ColumnMap,
    /// A bit for each database whose entries in the table do not count.
    dropped: u16,
    /// The entries that have come or changed since, with today's columns, sorted by key.
    overflow: Vec<Entry>,
}

/// A shard's entries as they are today, whether its table is stale or not.
#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub table: Table<'a>,
    pub stale: Option<&'a Stale>,
}

impl ColumnMap {
    pub fn new(sources: &[Option<usize>]) -> Self {
        Self {
            sources: std::array::from_fn(|column| *sources.get(column)?),
            backups: sources.len().saturating_sub(1),
        }
    }

    /// `None` if the entry has no copy on the new primary.
    #[inline]
    pub fn apply(&self, entry: Entry) -> Option<Entry> {
        let old = entry.slots();
        let columns = self.sources.iter().map(|&source| old.column(source?));
        let slots = Slots::from_columns(columns, old.is_volatile)?;
        Some(Entry::new(entry.tag(), slots, entry.stamp(), self.backups))
    }
}

impl Stale {
    /// For a table with so many backups, of which nothing has changed yet.
    pub fn new(backups: usize) -> Self {
        let sources = std::array::from_fn(|column| (column <= backups).then_some(column));
        Self { map: ColumnMap { sources, backups }, dropped: 0, overflow: Vec::new() }
    }

    pub fn backups(&self) -> usize {
        self.map.backups
    }

    pub fn overflow_len(&self) -> usize {
        self.overflow.len()
    }

    pub fn reshape(&mut self, next: ColumnMap) {
        let sources = next.sources.map(|source| self.map.sources[source?]);
        self.map = ColumnMap { sources, ..next };
        self.overflow.retain_mut(|entry| next.apply(*entry).map(|new| *entry = new).is_some());
    }

    /// Drops the entries of one database, or of all.
    pub fn clear(&mut self, database: Option<Database>) {
        self.dropped |= database.map_or(u16::MAX, |database| 1 << database.index());
        self.overflow.retain(|entry| database.is_some_and(|dropped| entry.database() != dropped));
    }

    pub fn insert(&mut self, entry: Entry) {
        self.overflow.insert(self.places_of(entry.key()).end, entry);
    }

    /// Takes the first entry with this key that `is_wanted` out of `table` or the overflow.
    pub fn remove(
        &mut self,
        table: Table<'_>,
        key: u32,
        is_wanted: impl Fn(&Entry) -> bool,
    ) -> Option<Entry> {
        if let Some(place) = self.places_of(key).find(|&place| is_wanted(&self.overflow[place])) {
            return Some(self.overflow.remove(place));
        }
        let mut found = table.find(key).filter_map(|(at, old)| Some((at, self.current(old)?)));
        let (position, entry) = found.find(|(_, entry)| is_wanted(entry))?;
        table.remove(position);
        Some(entry)
    }

    pub fn set_stamps(&mut self, key: u32, stamp: u8) {
        let places = self.places_of(key);
        self.overflow[places].iter_mut().for_each(|entry| *entry = entry.with_stamp(stamp));
    }

    /// What an entry of the table stands for.
    #[inline]
    fn current(&self, entry: Entry) -> Option<Entry> {
        (self.dropped >> entry.database().index() & 1 == 0).then(|| self.map.apply(entry))?
    }

    fn places_of(&self, key: u32) -> std::ops::Range<usize> {
        let start = self.overflow.partition_point(|entry| entry.key() > key);
        start..start + self.overflow[start..].iter().take_while(|entry| entry.key() == key).count()
    }
}

impl<'a> View<'a> {
    /// The places of the table, and then those of the overflow.
    pub fn places(self) -> usize {
        self.table.places() + self.overflow().len()
    }

    pub fn find(self, key: u32) -> impl Iterator<Item = Entry> {
        let newer = self.stale.map_or(&[][..], |stale| &stale.overflow[stale.places_of(key)]);
        self.join(self.table.find(key).map(|(_, entry)| entry), newer)
    }

    /// The entries from the one in `place` on.
    pub fn entries_from(self, place: usize) -> impl Iterator<Item = Entry> {
        let is_all_dropped = self.stale.is_some_and(|stale| stale.dropped == u16::MAX);
        let first = if is_all_dropped { self.table.places() } else { place };
        let newer = &self.overflow()[place.saturating_sub(self.table.places())..];
        self.join(self.table.entries_from(first), newer)
    }

    /// As [`Table::scattered`].
    pub fn scattered(self) -> impl Iterator<Item = Entry> {
        self.join(self.table.scattered(), self.overflow())
    }

    fn overflow(self) -> &'a [Entry] {
        self.stale.map_or(&[], |stale| &stale.overflow)
    }

    fn join(
        self,
        older: impl Iterator<Item = Entry>,
        newer: &'a [Entry],
    ) -> impl Iterator<Item = Entry> {
        older
            .filter_map(move |entry| self.stale.map_or(Some(entry), |stale| stale.current(entry)))
            .chain(newer.iter().copied())
    }
}
