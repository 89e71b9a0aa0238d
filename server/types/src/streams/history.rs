//! What a stream remembers of its past, and how far behind that puts a group.
//!
//! ```text
//! | first: id | last: id | greatest deleted: id | entries added: varint |
//! ```
//!
//! A group's lag is the entries ever added less those that it has read. That count holds only while no
//! entry ahead of the group has been deleted. Otherwise Redis works it out anew if the group is at either
//! end of the stream, and else says that it is unknown. Clients can set the counts, so they may wrap.

use super::id::Id;
use crate::storage::varint;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// That of the first entry, or zero if there is none.
    pub first_id: Id,
    /// A new entry's must be greater.
    pub last_id: Id,
    /// Trimming does not count as deleting.
    pub max_deleted_id: Id,
    pub entries_added: i64,
}

impl History {
    /// How many entries of a stream of `len` are left for a group that has read so many, up to `id`.
    pub(super) fn lag(&self, len: u64, id: Id, entries_read: Option<i64>) -> Option<i64> {
        let counted = entries_read.filter(|_| self.entries_added != 0 && !self.has_gap(len, id));
        Some(self.entries_added.wrapping_sub(counted.or_else(|| self.added_up_to(len, id))?))
    }

    /// What a group's count of entries read becomes when it reads the one with `id`.
    pub(super) fn count_read(&self, len: u64, id: Id, entries_read: Option<i64>) -> Option<i64> {
        match entries_read {
            Some(count) if !self.has_gap(len, id) => Some(count.wrapping_add(1)),
            _ => self.added_up_to(len, id),
        }
    }

    pub(super) fn push_to(&self, out: &mut Vec<u8>) {
        [self.first_id, self.last_id, self.max_deleted_id].iter().for_each(|id| id.push_to(out));
        varint::push(out, self.entries_added as u64);
    }

    pub(super) fn take(bytes: &mut &[u8]) -> Self {
        let [first_id, last_id, max_deleted_id] = [(); 3].map(|()| Id::take(bytes));
        Self { first_id, last_id, max_deleted_id, entries_added: varint::take(bytes) as i64 }
    }

    /// Whether an entry from `start` on has been deleted, other than before the first that is left.
    fn has_gap(&self, len: u64, start: Id) -> bool {
        len > 0 && self.max_deleted_id >= self.first_id.max(start)
    }

    /// How many entries were ever added with ids up to `id`, if that can be told.
    fn added_up_to(&self, len: u64, id: Id) -> Option<i64> {
        if self.entries_added == 0 || id == self.last_id || (len == 0 && id < self.last_id) {
            return Some(self.entries_added);
        }
        let removed = self.entries_added.wrapping_sub(len as i64);
        (id < self.last_id && id <= self.first_id && !self.has_gap(len, Id::ZERO))
            .then(|| removed.wrapping_add((id == self.first_id).into()))
    }
}
