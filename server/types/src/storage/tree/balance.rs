//! Keeping a tree's nodes neither too full nor too empty.
//!
//! A node that outgrows its page is halved. If that happens at an end of the tree, it keeps all that fits
//! instead, so a list or a stream has full pages. A node that is down to a quarter joins its neighbour if
//! both fit well. One at an end does not, since a queue would soon empty or fill it anyway.

use locokv_store::Entry;

use super::node::{Node, Order, Tree, count_of, inner_cell, separator_of, set_count};
use crate::error::Result;
use crate::storage::block::{self, Block};

/// Where in the tree a change was.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    Start,
    Within,
    End,
}

impl Tree {
    /// Splits, merges or removes the child at `index`, which has changed. Its count must be up to date.
    pub(super) fn balance_child(
        &mut self,
        entry: &mut Entry<'_>,
        parent: Node,
        index: usize,
        child: Node,
        place: Place,
    ) -> Result<()> {
        if child.len == 0 {
            return self.remove_child(entry, parent, index, child);
        }
        let (bytes, most) = (entry.page(child.number())?.len(), self.page_bytes(child.height));
        if bytes > most {
            self.split(entry, parent, index, place)
        } else if bytes < most / 4 && !child.is_first && !child.is_last {
            self.merge(entry, parent, index.saturating_sub(1))
        } else {
            Ok(())
        }
    }

    /// Adds a level if the root is too full, and drops those that are no longer needed.
    #[inline]
    pub(super) fn balance_root(&mut self, entry: &mut Entry<'_>, place: Place) -> Result<()> {
        while self.root.len() > self.root_bytes(self.height)
            && self.root_cells() >= 2 * least_cells(self.height)
        {
            let (root, node) = (std::mem::take(&mut self.root), self.root_node());
            let number = self.add_node(entry, node, root);
            self.root = block::build([&inner_cell(number, self.len, &[])[..]].into_iter());
            self.height += 1;
            self.split(entry, self.root_node(), 0, place)?;
        }
        while self.height > 0 && self.root_cells() <= 1 {
            if self.len == 0 {
                self.height = 0;
                break;
            }
            let child = self.root_node().child_at(&Block::new(&self.root), 0);
            let page = entry.page(child.number())?;
            if page.len() > self.root_bytes(child.height) / 2 && Block::new(&page).len() > 1 {
                break;
            }
            (self.root, self.height) = (page.to_vec(), child.height);
            entry.remove_page(child.number());
        }
        Ok(())
    }

    #[inline]
    fn root_bytes(&self, height: u8) -> usize {
        if height == 0 { self.sizes.packed_bytes } else { self.sizes.node_bytes }
    }

    fn remove_child(
        &mut self,
        entry: &mut Entry<'_>,
        parent: Node,
        index: usize,
        child: Node,
    ) -> Result<()> {
        entry.remove_page(child.number());
        self.edit_node(entry, parent, |bytes| block::splice(bytes, index..index + 1, &[]))
    }

    /// Splits the child at `index` until its parts fit, or have too few cells to be split.
    fn split(
        &mut self,
        entry: &mut Entry<'_>,
        parent: Node,
        index: usize,
        place: Place,
    ) -> Result<()> {
        let child =
            self.read_node(entry, parent, |bytes| parent.child_at(&Block::new(bytes), index))?;
        let (page, most) = (entry.page(child.number())?, self.page_bytes(child.height));
        let (cells, least) = (Block::new(&page), least_cells(child.height));
        if page.len() <= most || cells.len() < 2 * least {
            return Ok(());
        }
        let kept = match place {
            Place::Start => cells.len() - fitting(cells.clone().rev(), most),
            Place::Within => fitting(cells.clone(), page.len() / 2),
            Place::End => fitting(cells.clone(), most),
        };
        let kept = kept.clamp(least, cells.len() - least);
        let (left, right, first) =
            (cells.slice(0..kept), cells.slice(kept..cells.len()), cells.get(kept));
        let (moved, separator) = match (child.height, self.order) {
            (1.., _) => (right.clone().map(count_of).sum(), separator_of(first)),
            (0, Order::Unsorted) => (right.len() as u64, &[][..]),
            (0, Order::Rising(prefix) | Order::Sorted(prefix)) => {
                (right.len() as u64, &first[..prefix(cells.get(kept - 1), first)])
            }
        };
        let number = self.add_node(entry, Node { is_first: false, ..child }, block::build(right));
        let (left, cell) = (block::build(left), inner_cell(number, moved, separator));
        drop(page);
        self.edit_node(entry, Node { is_last: false, ..child }, |bytes| *bytes = left)?;
        self.edit_node(entry, parent, |bytes| {
            set_count(bytes, index, child.len - moved);
            block::splice(bytes, index + 1..index + 1, &[&cell]);
        })?;
        self.split(entry, parent, index + 1, place)?;
        self.split(entry, parent, index, place)
    }

    /// Moves the cells of the child after `index` into that one, if there is such a child and they fit.
    fn merge(&mut self, entry: &mut Entry<'_>, parent: Node, index: usize) -> Result<()> {
        let pair = self.read_node(entry, parent, |bytes| {
            let cells = Block::new(bytes);
            let children = || [index, index + 1].map(|index| parent.child_at(&cells, index));
            (index + 1 < cells.len())
                .then(|| (children(), separator_of(cells.get(index + 1)).to_vec()))
        })?;
        let Some(([left, right], separator)) = pair else { return Ok(()) };
        let page = entry.page(right.number())?;
        if entry.page(left.number())?.len() + page.len() > self.page_bytes(left.height) * 7 / 8 {
            return Ok(());
        }
        let mut moved = Block::new(&page);
        // Its first child's separator has meant nothing so far.
        let first = moved.next().expect("no node is empty");
        let first = match right.height {
            0 => first.to_vec(),
            _ => inner_cell(right.child(first, 0, 1).number(), count_of(first), &separator),
        };
        self.edit_node(entry, Node { is_last: right.is_last, ..left }, |bytes| {
            *bytes = block::build(Block::new(bytes).chain([&first[..]]).chain(moved))
        })?;
        self.edit_node(entry, parent, |bytes| set_count(bytes, index, left.len + right.len))?;
        self.remove_child(entry, parent, index + 1, right)
    }
}

/// The fewest cells that a split leaves in a node. With less, long separators would make a tree grow for ever.
fn least_cells(height: u8) -> usize {
    if height == 0 { 1 } else { 2 }
}

/// How many of `cells` make a block of at most `bytes`.
fn fitting<'a>(cells: impl Iterator<Item = &'a [u8]>, bytes: usize) -> usize {
    let (mut total, mut width) = (block::EMPTY.len(), 1);
    let fits = |&(count, cell): &(usize, &[u8])| {
        total += cell.len();
        width = width.max(1 + usize::from(cell.len() > u8::MAX.into()));
        total + count * width <= bytes
    };
    (1..).zip(cells).take_while(fits).count()
}
