//! A tree and its nodes.

use std::ops::Range;

use locokv_store::Entry;

use crate::error::Result;
use crate::sizes::Sizes;
use crate::storage::block::{self, Block};
use crate::storage::{root, varint};

/// The parts of an inner cell.
const NUMBER: Range<usize> = 0..6;
const COUNT: Range<usize> = 6..11;
/// A sequence with this many pages gives those at its ends all the room that they can come to need.
const MANY_PAGES: u64 = 8;

pub(crate) struct Tree {
    pub(super) sizes: &'static Sizes,
    pub(super) order: Order,
    pub(super) root: Vec<u8>,
    pub(super) height: u8,
    pub(super) len: u64,
}

/// How a tree's cells are arranged. A function is given the last cell of one leaf and the first of the
/// next, and gives the length of a prefix of that one which sorts after the other.
#[derive(Clone, Copy)]
pub(crate) enum Order {
    /// By their places alone.
    Unsorted,
    /// They are sorted, and nearly always added at the end.
    Rising(fn(&[u8], &[u8]) -> usize),
    Sorted(fn(&[u8], &[u8]) -> usize),
}

/// A place among a tree's cells.
#[derive(Clone, Copy)]
pub(crate) enum Seek<'a> {
    /// That of the cell with this rank, or the end.
    Rank(u64),
    /// Behind all cells of which this holds, and which come first. It is also shown separators.
    After(&'a dyn Fn(&[u8]) -> bool),
}

#[derive(Clone, Copy)]
pub(super) struct Node {
    /// `None` for the root.
    pub page: Option<u64>,
    pub height: u8,
    /// How many cells its leaves have.
    pub len: u64,
    /// Whether it has the tree's first cell, and its last.
    pub is_first: bool,
    pub is_last: bool,
}

impl Tree {
    /// An empty one, if there are no `bytes`.
    #[inline]
    pub fn open(bytes: Option<&[u8]>, order: Order, sizes: &'static Sizes) -> Self {
        let (height, mut rest) =
            bytes.map_or((0, &block::EMPTY[..]), |bytes| (bytes[0], &bytes[1..]));
        let len = if height == 0 { Block::new(rest).len() as u64 } else { varint::take(&mut rest) };
        Self { sizes, order, root: root::copy(rest), height, len }
    }

    /// The most that [`Tree::write_to`] writes.
    #[inline]
    pub fn saved_bytes(&self) -> usize {
        11 + self.root.len()
    }

    #[inline]
    pub fn write_to(&self, out: &mut Vec<u8>) {
        out.reserve(self.saved_bytes());
        out.push(self.height);
        if self.height > 0 {
            varint::push(out, self.len);
        }
        out.extend_from_slice(&self.root);
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.len
    }

    /// All its cells, if it has no pages.
    #[inline]
    pub fn packed(&self) -> Option<Block<'_>> {
        (self.height == 0).then(|| Block::new(&self.root))
    }

    /// How many cells its root has.
    #[inline]
    pub fn root_cells(&self) -> usize {
        Block::new(&self.root).len()
    }

    #[inline]
    pub(super) fn root_node(&self) -> Node {
        Node { page: None, height: self.height, len: self.len, is_first: true, is_last: true }
    }

    /// The most that a page at this height should hold.
    #[inline]
    pub(super) fn page_bytes(&self, height: u8) -> usize {
        match (height, self.order) {
            (0, Order::Unsorted | Order::Rising(_)) => self.sizes.sequence_bytes,
            _ => self.sizes.node_bytes,
        }
    }

    #[inline]
    pub(super) fn read_node<T>(
        &self,
        entry: &Entry<'_>,
        node: Node,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        match node.page {
            None => Ok(read(&self.root)),
            Some(number) => Ok(read(&entry.page(number)?)),
        }
    }

    #[inline]
    pub(super) fn edit_node<T>(
        &mut self,
        entry: &mut Entry<'_>,
        node: Node,
        edit: impl FnOnce(&mut Vec<u8>) -> T,
    ) -> Result<T> {
        let Some(number) = node.page else { return Ok(edit(&mut self.root)) };
        let pages = entry.page_count();
        Ok(entry.edit_page(number, |bytes, room| {
            let output = edit(bytes);
            *room = self.room_for(node, bytes.len(), pages);
            output
        })?)
    }

    /// Gives the number of a new page, which is to be `node`.
    pub(super) fn add_node(&self, entry: &mut Entry<'_>, node: Node, bytes: Vec<u8>) -> u64 {
        let (number, room) =
            (entry.allocate_pages(1), self.room_for(node, bytes.len(), entry.page_count()));
        entry.add_page(number, bytes, room);
        number
    }

    /// A page that has all the room that it can need never moves. Only a sequence's leaves are worth less.
    #[inline]
    fn room_for(&self, node: Node, len: usize, pages: u64) -> usize {
        let most = self.page_bytes(node.height);
        let is_busy = most == self.sizes.node_bytes
            || (pages >= MANY_PAGES && (node.is_first || node.is_last));
        // A slot is whole words, and one more byte than `most` would take the next size of slot.
        most.saturating_sub(len.next_multiple_of(8)).min(if is_busy { most } else { len / 8 + 64 })
    }
}

impl Node {
    /// The child that `cell` names, which is at `index` among `count`.
    #[inline]
    pub fn child(self, cell: &[u8], index: usize, count: usize) -> Self {
        Self {
            page: Some(field(cell, NUMBER).wrapping_neg()),
            height: self.height - 1,
            len: count_of(cell),
            is_first: self.is_first && index == 0,
            is_last: self.is_last && index + 1 == count,
        }
    }

    #[inline]
    pub fn child_at(self, cells: &Block<'_>, index: usize) -> Self {
        self.child(cells.get(index), index, cells.len())
    }

    pub fn number(self) -> u64 {
        self.page.expect("a child has a page")
    }
}

pub(super) fn inner_cell(number: u64, count: u64, separator: &[u8]) -> Vec<u8> {
    let [number, count] = [number.wrapping_neg(), count].map(u64::to_le_bytes);
    [&number[..NUMBER.len()], &count[..COUNT.len()], separator].concat()
}

#[inline]
pub(super) fn count_of(cell: &[u8]) -> u64 {
    field(cell, COUNT)
}

#[inline]
pub(super) fn set_count(node: &mut [u8], index: usize, count: u64) {
    block::cell_mut(node, index)[COUNT].copy_from_slice(&count.to_le_bytes()[..COUNT.len()]);
}

#[inline]
pub(super) fn separator_of(cell: &[u8]) -> &[u8] {
    &cell[COUNT.end..]
}

/// It loads a whole word, of which a cell has at least one.
#[inline(always)]
fn field(cell: &[u8], place: Range<usize>) -> u64 {
    let start = place.end.saturating_sub(8);
    let word = u64::from_le_bytes(*cell[start..].first_chunk().expect("a whole inner cell"));
    (word >> (8 * (place.start - start))) % (1 << (8 * place.len()))
}
