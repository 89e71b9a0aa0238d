//! Finding and visiting a tree's cells.

use std::ops::Range;

use locokv_store::Entry;

use super::node::{Node, Seek, Tree, count_of, separator_of};
use crate::error::Result;
use crate::storage::block::Block;

impl Tree {
    /// How many cells at the start are `before`. It is also shown separators.
    pub fn rank_after(&self, entry: &Entry<'_>, is_before: &dyn Fn(&[u8]) -> bool) -> Result<u64> {
        let (mut node, mut rank) = (self.root_node(), 0);
        while node.height > 0 {
            node = self.read_node(entry, node, |bytes| {
                let cells = Block::new(bytes);
                let (index, _) = choose_child(&cells, node, Seek::After(is_before));
                rank += cells.slice(0..index).map(count_of).sum::<u64>();
                node.child_at(&cells, index)
            })?;
        }
        self.read_node(entry, node, |bytes| {
            rank + Block::new(bytes).partition_point(is_before) as u64
        })
    }

    /// Shows `read` the leaf that has a place, and the place's index in it. If a cell is the last of
    /// which [`Seek::After`] holds because it equals what is sought, it is in that leaf.
    #[inline]
    pub fn read_leaf<T>(
        &self,
        entry: &Entry<'_>,
        mut seek: Seek<'_>,
        read: impl FnOnce(Block<'_>, usize) -> T,
    ) -> Result<T> {
        let mut node = self.root_node();
        while node.height > 0 {
            (_, node, seek) = self.descend(entry, node, seek)?;
        }
        self.read_node(entry, node, |bytes| read(Block::new(bytes), index_in_leaf(bytes, seek)))
    }

    /// Shows `read` the cell with a rank that the tree has.
    #[inline]
    pub fn get<T>(&self, entry: &Entry<'_>, rank: u64, read: impl FnOnce(&[u8]) -> T) -> Result<T> {
        self.read_leaf(entry, Seek::Rank(rank), |cells, index| read(cells.get(index)))
    }

    /// Shows the cells with some ranks, for as long as `visit` gives true.
    pub fn for_each(
        &self,
        entry: &Entry<'_>,
        ranks: Range<u64>,
        is_reversed: bool,
        mut visit: impl FnMut(&[u8]) -> Result<bool>,
    ) -> Result<()> {
        if ranks.is_empty() {
            return Ok(());
        }
        self.visit(entry, self.root_node(), &self.root, ranks, is_reversed, &mut visit).map(drop)
    }

    /// Says that so many cells are about to be read. It fails at once if reading them would.
    pub fn expect(&self, entry: &Entry<'_>, cells: u64) -> Result<()> {
        let bytes = entry.root_head().map_or(0, |head| head.bytes / self.len.max(1));
        Ok(entry.expect_pages(bytes.saturating_mul(cells) as usize)?)
    }

    /// The child that has a place, with its index, and the place within that child.
    #[inline]
    pub(super) fn descend<'s>(
        &self,
        entry: &Entry<'_>,
        node: Node,
        seek: Seek<'s>,
    ) -> Result<(usize, Node, Seek<'s>)> {
        self.read_node(entry, node, |bytes| {
            let cells = Block::new(bytes);
            let (index, seek) = choose_child(&cells, node, seek);
            (index, node.child_at(&cells, index), seek)
        })
    }

    fn visit(
        &self,
        entry: &Entry<'_>,
        node: Node,
        bytes: &[u8],
        ranks: Range<u64>,
        is_reversed: bool,
        visit: &mut impl FnMut(&[u8]) -> Result<bool>,
    ) -> Result<bool> {
        if node.height == 0 {
            let mut cells = Block::new(bytes).slice(ranks.start as usize..ranks.end as usize);
            while let Some(cell) = if is_reversed { cells.next_back() } else { cells.next() } {
                if !visit(cell)? {
                    return Ok(false);
                }
            }
            return Ok(true);
        }
        let mut children = overlapping(node, bytes, ranks);
        if is_reversed {
            children.reverse();
        }
        for (place, (_, child, ranks)) in children.iter().enumerate() {
            let upcoming = children[place + 1..].iter().map(|(_, child, _)| child.number());
            let page = entry.page_before(child.number(), upcoming)?;
            if !self.visit(entry, *child, &page, ranks.clone(), is_reversed, visit)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// The children that have any of a node's `ranks`, each with its index and with those of its own.
pub(super) fn overlapping(
    node: Node,
    bytes: &[u8],
    ranks: Range<u64>,
) -> Vec<(usize, Node, Range<u64>)> {
    let (cells, mut children, mut start) = (Block::new(bytes), Vec::new(), 0);
    for (index, cell) in cells.clone().enumerate() {
        let end = start + count_of(cell);
        if end > ranks.start {
            let own = ranks.start.saturating_sub(start)..ranks.end.min(end) - start;
            children.push((index, node.child(cell, index, cells.len()), own));
        }
        if end >= ranks.end {
            break;
        }
        start = end;
    }
    children
}

#[inline]
pub(super) fn index_in_leaf(bytes: &[u8], seek: Seek<'_>) -> usize {
    match seek {
        Seek::Rank(rank) => rank as usize,
        Seek::After(is_before) => Block::new(bytes).partition_point(is_before),
    }
}

#[inline]
fn choose_child<'s>(cells: &Block<'_>, node: Node, seek: Seek<'s>) -> (usize, Seek<'s>) {
    let rank = match seek {
        Seek::Rank(rank) => rank,
        Seek::After(is_before) => {
            let mut later = cells.clone();
            later.next();
            return (later.partition_point(|cell| is_before(separator_of(cell))), seek);
        }
    };
    let (mut counts, mut start) = (cells.clone().map(count_of).enumerate(), 0);
    let found = if rank < node.len / 2 {
        counts.find(|&(_, count)| {
            let is_inside = rank < start + count;
            start += if is_inside { 0 } else { count };
            is_inside
        })
    } else {
        start = node.len;
        counts.rfind(|&(_, count)| {
            start -= count;
            rank >= start
        })
    };
    (found.expect("a node's counts add up").0, Seek::Rank(rank - start))
}
