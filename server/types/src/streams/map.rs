//! A [tree](crate::storage::tree) as an ordered map.
//!
//! ```text
//! a cell:  | key | value |
//! ```
//!
//! No key is a prefix of another, so cells sort as their keys do, and need not say where those end.

use std::ops::Range;

use locokv_store::Entry;

use crate::error::Result;
use crate::sizes::Sizes;
use crate::storage::block::{self, Block};
use crate::storage::tree::{Order, Seek, Tree};

pub(super) struct Map {
    pub tree: Tree,
}

impl Map {
    /// An empty one, if there are no `bytes`. If it `is_rising`, keys are only ever added at its end.
    #[inline]
    pub fn open(bytes: Option<&[u8]>, is_rising: bool, sizes: &'static Sizes) -> Self {
        let order = if is_rising { Order::Rising } else { Order::Sorted };
        Self { tree: Tree::open(bytes, order(separator_len), sizes) }
    }

    /// Shows `read` a key's value, if it has one.
    pub fn get<T>(
        &self,
        entry: &Entry<'_>,
        key: &[u8],
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        self.tree.read_leaf(entry, Seek::After(&|cell| is_up_to(cell, key)), |cells, after| {
            cells.get(after.checked_sub(1)?).strip_prefix(key).map(read)
        })
    }

    /// How many keys sort before `prefix`.
    pub fn rank_before(&self, entry: &Entry<'_>, prefix: &[u8]) -> Result<u64> {
        self.tree.rank_after(entry, &|cell| cell < prefix)
    }

    /// How many keys sort before `prefix`, or start with it.
    pub fn rank_after(&self, entry: &Entry<'_>, prefix: &[u8]) -> Result<u64> {
        self.tree.rank_after(entry, &|cell| is_up_to(cell, prefix))
    }

    /// The ranks of the keys that start with `prefix`.
    pub fn ranks(&self, entry: &Entry<'_>, prefix: &[u8]) -> Result<Range<u64>> {
        Ok(self.rank_before(entry, prefix)?..self.rank_after(entry, prefix)?)
    }

    pub fn count(&self, entry: &Entry<'_>, prefix: &[u8]) -> Result<u64> {
        self.ranks(entry, prefix).map(|ranks| ranks.end - ranks.start)
    }

    /// Adds a key, or replaces its value.
    pub fn put(&mut self, entry: &mut Entry<'_>, key: &[u8], value: &[u8]) -> Result<()> {
        self.replace(entry, key, &[&[key, value].concat()])
    }

    /// Removes a key that the map has.
    pub fn remove(&mut self, entry: &mut Entry<'_>, key: &[u8]) -> Result<()> {
        self.replace(entry, key, &[])
    }

    pub fn remove_all(&mut self, entry: &mut Entry<'_>, prefix: &[u8]) -> Result<()> {
        let ranks = self.ranks(entry, prefix)?;
        self.tree.remove_range(entry, ranks)
    }

    fn replace(&mut self, entry: &mut Entry<'_>, key: &[u8], new: &[&[u8]]) -> Result<()> {
        self.tree.edit_leaf(entry, Seek::After(&|cell| is_up_to(cell, key)), &mut |bytes, after| {
            let is_there = after > 0 && Block::new(bytes).get(after - 1).starts_with(key);
            assert!(is_there || !new.is_empty(), "the map has the key that is to be removed");
            block::splice(bytes, after - usize::from(is_there)..after, new);
        })
    }
}

#[inline]
fn is_up_to(cell: &[u8], prefix: &[u8]) -> bool {
    cell[..cell.len().min(prefix.len())] <= *prefix
}

fn separator_len(last: &[u8], first: &[u8]) -> usize {
    last.iter().zip(first).take_while(|(one, other)| one == other).count() + 1
}
