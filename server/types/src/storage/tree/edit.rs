//! Inserting, replacing and removing a tree's cells.

use std::ops::Range;

use locokv_store::Entry;

use super::balance::Place;
use super::node::{Node, Seek, Tree, set_count};
use super::search::{index_in_leaf, overlapping};
use crate::error::Result;
use crate::storage::block::{self, Block};

impl Tree {
    /// In a sorted tree, a [`Seek::Rank`] must be the end.
    #[inline]
    pub fn insert(&mut self, entry: &mut Entry<'_>, seek: Seek<'_>, cell: &[u8]) -> Result<()> {
        self.edit_leaf(entry, seek, &mut |bytes, index| block::splice(bytes, index..index, &[cell]))
    }

    /// Shows `edit` the block of the leaf that has a place, and the place's index in it. It may
    /// [splice](block::splice) cells in or out there, or right before.
    #[inline]
    pub fn edit_leaf(
        &mut self,
        entry: &mut Entry<'_>,
        seek: Seek<'_>,
        edit: &mut dyn FnMut(&mut Vec<u8>, usize),
    ) -> Result<()> {
        let place;
        (self.len, place) = self.edit_below(entry, self.root_node(), seek, edit)?;
        self.balance_root(entry, place)
    }

    /// Removes the cells with some ranks. It does not read the leaves that go whole.
    pub fn remove_range(&mut self, entry: &mut Entry<'_>, ranks: Range<u64>) -> Result<()> {
        if ranks.is_empty() {
            return Ok(());
        }
        self.remove_below(entry, self.root_node(), ranks.clone())?;
        self.len -= ranks.end - ranks.start;
        self.balance_root(entry, Place::Within)
    }

    /// Gives how many cells `node` then has below it.
    fn edit_below(
        &mut self,
        entry: &mut Entry<'_>,
        node: Node,
        seek: Seek<'_>,
        edit: &mut dyn FnMut(&mut Vec<u8>, usize),
    ) -> Result<(u64, Place)> {
        if node.height == 0 {
            return self.edit_node(entry, node, |bytes| {
                let index = index_in_leaf(bytes, seek);
                edit(bytes, index);
                let place = match index as u64 {
                    rank if node.is_last && rank == node.len => Place::End,
                    0 if node.is_first => Place::Start,
                    _ => Place::Within,
                };
                (Block::new(bytes).len() as u64, place)
            });
        }
        let (index, child, seek) = self.descend(entry, node, seek)?;
        let (len, place) = self.edit_below(entry, child, seek, edit)?;
        if len != child.len {
            self.edit_node(entry, node, |bytes| set_count(bytes, index, len))?;
        }
        self.balance_child(entry, node, index, Node { len, ..child }, place)?;
        Ok((node.len - child.len + len, place))
    }

    fn remove_below(&mut self, entry: &mut Entry<'_>, node: Node, ranks: Range<u64>) -> Result<()> {
        if node.height == 0 {
            let indexes = ranks.start as usize..ranks.end as usize;
            return self.edit_node(entry, node, |bytes| block::splice(bytes, indexes, &[]));
        }
        let children = self.read_node(entry, node, |bytes| overlapping(node, bytes, ranks))?;
        let (first, mut kept) = (children[0].0, 0);
        for (_, child, ranks) in children {
            let (index, len) = (first + kept, child.len - (ranks.end - ranks.start));
            if len == 0 {
                self.remove_pages(entry, child)?;
                self.edit_node(entry, node, |bytes| block::splice(bytes, index..index + 1, &[]))?;
            } else {
                self.remove_below(entry, child, ranks)?;
                self.edit_node(entry, node, |bytes| set_count(bytes, index, len))?;
                kept += 1;
            }
        }
        // From the last, since a merge leaves the indexes before it as they are.
        for index in (first..first + kept).rev() {
            let child =
                self.read_node(entry, node, |bytes| node.child_at(&Block::new(bytes), index))?;
            self.balance_child(entry, node, index, child, Place::Within)?;
        }
        Ok(())
    }

    fn remove_pages(&self, entry: &mut Entry<'_>, node: Node) -> Result<()> {
        if node.height > 0 {
            let children =
                self.read_node(entry, node, |bytes| overlapping(node, bytes, 0..node.len))?;
            children.into_iter().try_for_each(|(_, child, _)| self.remove_pages(entry, child))?;
        }
        entry.remove_page(node.number());
        Ok(())
    }
}
