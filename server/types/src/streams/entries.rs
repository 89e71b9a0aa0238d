//! Adding, reading, deleting and trimming entries.
//!
//! ```text
//! a cell:  | id, less the base milliseconds | payload, as an element |
//! ```
//!
//! An entry that is added to an empty stream sets the base and the master names.

use std::ops::{Deref, DerefMut, Range, RangeInclusive};

use locokv_store::Entry;

use super::error::StreamError;
use super::history::History;
use super::id::{Id, NewId};
use super::payload::{self, Fields};
use super::stream::Stream;
use crate::error::Result;
use crate::storage::element;
use crate::storage::tree::Seek;

/// How many small entries Redis keeps in a node, and so removes together when it trims approximately.
const NODE_ENTRIES: u64 = 100;
/// The most that Redis takes in one entry's names and values.
const MAX_ENTRY_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, Debug)]
pub struct Trim {
    pub threshold: Threshold,
    /// If there is one, the trimming is approximate, and removes at most so many entries.
    pub limit: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    MaxLen(u64),
    MinId(Id),
}

impl Trim {
    pub const DEFAULT_LIMIT: u64 = 100 * NODE_ENTRIES;
}

impl<'v, E: Deref<Target = Entry<'v>>> Stream<E> {
    /// The ranks of the entries with some ids.
    pub fn ranks(&self, ids: RangeInclusive<Id>) -> Result<Range<u64>> {
        let start = self.rank_before(*ids.start())?;
        let end = ids.end().next().map_or(Ok(self.len()), |next| self.rank_before(next))?;
        Ok(start..end.max(start))
    }

    /// The ranks of the first `count` entries whose ids are greater than `id`.
    pub fn ranks_after(&self, id: Id, count: u64) -> Result<Range<u64>> {
        let start = id.next().map_or(Ok(self.len()), |next| self.rank_before(next))?;
        Ok(start..self.len().min(start.saturating_add(count)))
    }

    /// Shows the entries with some ranks, for as long as `visit` gives true.
    pub fn for_each(
        &self,
        ranks: Range<u64>,
        is_reversed: bool,
        mut visit: impl FnMut(Id, Fields<'_>) -> Result<bool>,
    ) -> Result<()> {
        self.entries.tree.expect(&self.entry, ranks.end - ranks.start)?;
        self.entries.tree.for_each(&self.entry, ranks, is_reversed, |cell| {
            let (id, payload) = self.split(cell);
            visit(id, Fields::new(&self.head.master_names, &element::text(&self.entry, payload)?))
        })
    }

    /// Shows `read` an entry's fields, if the stream has it.
    pub fn get<T>(&self, id: Id, read: impl FnOnce(Fields<'_>) -> T) -> Result<Option<T>> {
        let read = |payload: &[u8]| {
            Ok(read(Fields::new(&self.head.master_names, &element::text(&self.entry, payload)?)))
        };
        self.find(id, read)?.transpose()
    }

    pub(super) fn contains(&self, id: Id) -> Result<bool> {
        Ok(self.find(id, |_| ())?.is_some())
    }

    pub(super) fn ids(&self, ranks: Range<u64>) -> Result<Vec<Id>> {
        let mut ids = Vec::new();
        self.entries.tree.expect(&self.entry, ranks.end - ranks.start)?;
        self.entries.tree.for_each(&self.entry, ranks, false, |cell| {
            ids.push(self.split(cell).0);
            Ok(true)
        })?;
        Ok(ids)
    }

    fn id_at(&self, rank: u64) -> Result<Id> {
        self.entries.tree.get(&self.entry, rank, |cell| self.split(cell).0)
    }

    /// How many entries have smaller ids. It reads no page if that is none, or if `id` is yet to come.
    fn rank_before(&self, id: Id) -> Result<u64> {
        if id <= self.history().first_id {
            Ok(0)
        } else if id > self.history().last_id || self.is_empty() {
            Ok(self.len())
        } else {
            self.entries.rank_before(&self.entry, &self.key(id))
        }
    }

    fn find<T>(&self, id: Id, read: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        if self.is_empty() || id < self.history().first_id {
            return Ok(None);
        }
        self.entries.get(&self.entry, &self.key(id), read)
    }

    #[inline]
    fn key(&self, id: Id) -> Vec<u8> {
        let mut key = Vec::with_capacity(64);
        Id { ms: id.ms - self.head.base_ms, ..id }.push_to(&mut key);
        key
    }

    #[inline]
    fn split<'c>(&self, mut cell: &'c [u8]) -> (Id, &'c [u8]) {
        let id = Id::take(&mut cell);
        (Id { ms: id.ms + self.head.base_ms, ..id }, cell)
    }
}

impl<'v, E: DerefMut<Target = Entry<'v>>> Stream<E> {
    /// `fields` are names and values by turns, and at least one of each.
    pub fn add<'f>(
        &mut self,
        id: NewId,
        fields: impl Iterator<Item = &'f [u8]> + Clone,
        now_ms: u64,
    ) -> std::result::Result<Id, StreamError> {
        let id = id.after(self.history().last_id, now_ms)?;
        if fields.clone().map(<[u8]>::len).sum::<usize>() > MAX_ENTRY_BYTES {
            return Err(StreamError::EntryTooLarge);
        }
        if self.is_empty() {
            self.head.master_names = payload::master_names(fields.clone());
            (self.head.base_ms, self.head.history.first_id) = (id.ms, id);
            self.head.has_long_entries = false;
        }
        let (payload, mut cell) = (payload::build(&self.head.master_names, fields), self.key(id));
        let payload = element::cell(&mut self.entry, self.sizes, &payload);
        cell.extend_from_slice(&payload);
        self.head.has_long_entries |= element::has_pages(&payload);
        self.head.history.last_id = id;
        self.head.history.entries_added = self.history().entries_added.wrapping_add(1);
        self.is_changed = true;
        let end = Seek::Rank(self.len());
        self.entries.tree.insert(&mut self.entry, end, &cell)?;
        Ok(id)
    }

    /// Gives whether the stream had the entry. It stays pending wherever it is.
    pub fn delete(&mut self, id: Id) -> Result<bool> {
        if !self.contains(id)? {
            return Ok(false);
        }
        let rank = self.rank_before(id)?;
        self.head.history.max_deleted_id = self.history().max_deleted_id.max(id);
        self.remove(rank..rank + 1).map(|()| true)
    }

    /// Gives how many entries it has removed. An approximate trim removes all, or stops where one of
    /// Redis's nodes would end.
    pub fn trim(&mut self, Trim { threshold, limit }: Trim) -> Result<u64> {
        let excess = match threshold {
            Threshold::MaxLen(len) => self.len().saturating_sub(len),
            Threshold::MinId(id) => self.rank_before(id)?,
        };
        let mut count = excess.min(limit.unwrap_or(u64::MAX));
        if limit.is_some() && count < self.len() {
            let gone = (self.history().entries_added as u64).wrapping_sub(self.len());
            count = count.saturating_sub(gone.wrapping_add(count) % NODE_ENTRIES);
        }
        self.remove(0..count).map(|()| count)
    }

    /// Sets the last id, and whichever other parts of the history are given.
    pub fn set_history(
        &mut self,
        last_id: Id,
        entries_added: Option<i64>,
        max_deleted_id: Option<Id>,
    ) -> std::result::Result<(), StreamError> {
        if !self.is_empty() && last_id < self.id_at(self.len() - 1)? {
            return Err(StreamError::LastIdTooSmall);
        } else if entries_added.is_some_and(|added| added < self.len() as i64) {
            return Err(StreamError::TooFewAdded);
        }
        let old = self.history();
        self.head.history = History {
            last_id,
            entries_added: entries_added.unwrap_or(old.entries_added),
            max_deleted_id: max_deleted_id.unwrap_or(old.max_deleted_id),
            ..old
        };
        self.is_changed |= self.history() != old;
        Ok(())
    }

    fn remove(&mut self, ranks: Range<u64>) -> Result<()> {
        if ranks.is_empty() {
            return Ok(());
        }
        let mut long = Vec::new();
        if self.head.has_long_entries {
            self.entries.tree.for_each(&self.entry, ranks.clone(), false, |cell| {
                let (_, payload) = self.split(cell);
                long.extend(element::has_pages(payload).then(|| payload.to_vec()));
                Ok(true)
            })?;
        }
        self.is_changed = true;
        long.iter().for_each(|payload| element::release(&mut self.entry, payload));
        self.entries.tree.remove_range(&mut self.entry, ranks.clone())?;
        if ranks.start == 0 {
            self.head.history.first_id = if self.is_empty() { Id::ZERO } else { self.id_at(0)? };
        }
        Ok(())
    }
}
