//! Lists: a tree of elements, by their places.
//!
//! ```text
//! the root:  | zero: 6 bits | has bare integers: 1 | any element has ever had pages: 1 | tree |
//! ```
//!
//! A list's first element chooses its `Coding` for life, since a change would rewrite every page. A
//! wrong choice costs a byte for each element.

use std::ops::{Deref, DerefMut, Range};

use locokv_store::{Encoding, Entry, ValueType};

use crate::error::Result;
use crate::sizes::Sizes;
use crate::storage::block::{self, Block};
use crate::storage::element::Coding;
use crate::storage::tree::{Order, Seek, Tree};
use crate::storage::{element, root};

const HAS_LONG_ELEMENTS: u8 = 1;
const HAS_BARE_INTEGERS: u8 = 2;

/// A key's list, which is empty if the key is absent. Changes must be [saved](List::save).
pub struct List<E> {
    entry: E,
    sizes: &'static Sizes,
    tree: Tree,
    coding: Coding,
    /// If not, a range can be removed without being read.
    has_long_elements: bool,
    is_changed: bool,
}

impl<'v, E: Deref<Target = Entry<'v>>> List<E> {
    #[inline]
    pub fn open(entry: E, sizes: &'static Sizes) -> Result<Self> {
        let root = root::open(&entry, ValueType::List)?;
        let tree = Tree::open(root.map(|root| &root[1..]), Order::Unsorted, sizes);
        let flags = root.map_or(0, |root| root[0]);
        let has_long_elements = flags & HAS_LONG_ELEMENTS != 0;
        let coding =
            if flags & HAS_BARE_INTEGERS == 0 { Coding::Plain } else { Coding::BareIntegers };
        Ok(Self { entry, sizes, tree, coding, has_long_elements, is_changed: false })
    }

    pub fn entry(&self) -> &Entry<'v> {
        &self.entry
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.tree.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Shows `read` the element at an index that the list has.
    #[inline]
    pub fn get<T>(&self, index: u64, read: impl FnOnce(&[u8]) -> T) -> Result<T> {
        self.tree.get(&self.entry, index, |cell| {
            Ok(read(&element::text(&self.entry, &self.coding.decode(cell))?))
        })?
    }

    pub fn for_each(
        &self,
        indexes: Range<u64>,
        is_reversed: bool,
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.tree.expect(&self.entry, indexes.end.saturating_sub(indexes.start))?;
        self.tree.for_each(&self.entry, indexes, is_reversed, |cell| {
            visit(&element::text(&self.entry, &self.coding.decode(cell))?).map(|()| true)
        })
    }

    /// Shows those of `indexes` whose element is `wanted`, for as long as `visit` gives true.
    pub fn find(
        &self,
        wanted: &[u8],
        indexes: Range<u64>,
        is_reversed: bool,
        mut visit: impl FnMut(u64) -> Result<bool>,
    ) -> Result<()> {
        let mut rest = indexes.clone();
        self.tree.for_each(&self.entry, indexes, is_reversed, |cell| {
            let index = if is_reversed { rest.next_back() } else { rest.next() };
            Ok(!element::is(&self.entry, &self.coding.decode(cell), wanted)?
                || visit(index.expect("each cell has one"))?)
        })
    }
}

impl<'v, E: DerefMut<Target = Entry<'v>>> List<E> {
    /// Inserts an element before the one at `index`, or at the end.
    #[inline]
    pub fn insert(&mut self, index: u64, text: &[u8]) -> Result<()> {
        let cell = self.cell(text);
        self.tree.insert(&mut self.entry, Seek::Rank(index), &cell)
    }

    /// Replaces the element at an index that the list has.
    pub fn set(&mut self, index: u64, text: &[u8]) -> Result<()> {
        let cell = self.cell(text);
        self.replace(index, &[&cell]).map(|old| element::release(&mut self.entry, &old))
    }

    /// Removes the element at an index that the list has, and shows it to `read`.
    #[inline]
    pub fn take<T>(&mut self, index: u64, read: impl FnOnce(&[u8]) -> T) -> Result<T> {
        let old = self.replace(index, &[])?;
        let output = read(&element::text(&self.entry, &old)?);
        element::release(&mut self.entry, &old);
        Ok(output)
    }

    pub fn remove_range(&mut self, indexes: Range<u64>) -> Result<()> {
        let mut long = Vec::new();
        self.is_changed |= !indexes.is_empty();
        if self.has_long_elements {
            self.tree.for_each(&self.entry, indexes.clone(), false, |cell| {
                let cell = self.coding.decode(cell);
                long.extend(element::has_pages(&cell).then(|| cell.to_vec()));
                Ok(true)
            })?;
        }
        long.iter().for_each(|cell| element::release(&mut self.entry, cell));
        self.tree.remove_range(&mut self.entry, indexes)
    }

    /// Has the list written even if nothing has changed, so that a WATCH notices.
    pub fn touch(&mut self) {
        self.is_changed = true;
    }

    /// A list that is left empty stops existing.
    #[inline]
    pub fn save(mut self) {
        if self.is_changed && self.is_empty() {
            self.entry.delete();
        } else if self.is_changed {
            let flag = |is_set, flag| if is_set { flag } else { 0 };
            let mut root = Vec::with_capacity(1 + self.tree.saved_bytes());
            root.push(
                flag(self.has_long_elements, HAS_LONG_ELEMENTS)
                    | flag(self.coding == Coding::BareIntegers, HAS_BARE_INTEGERS),
            );
            self.tree.write_to(&mut root);
            root::save(
                &mut self.entry,
                ValueType::List,
                Encoding::Natural,
                root,
                self.tree.root_cells(),
            );
        }
    }

    #[inline]
    fn cell<'t>(&mut self, text: &'t [u8]) -> element::Bytes<'t> {
        if self.is_empty() {
            self.coding = Coding::suiting(text);
        }
        let cell = element::cell(&mut self.entry, self.sizes, text);
        self.has_long_elements |= element::has_pages(&cell);
        self.is_changed = true;
        self.coding.encode(text, cell)
    }

    /// Gives the old cell.
    #[inline]
    fn replace(&mut self, index: u64, new: &[&[u8]]) -> Result<smallvec::SmallVec<[u8; 64]>> {
        let mut old = smallvec::SmallVec::new();
        self.is_changed = true;
        self.tree.edit_leaf(&mut self.entry, Seek::Rank(index), &mut |bytes, index| {
            old.extend_from_slice(&self.coding.decode(Block::new(bytes).get(index)));
            block::splice(bytes, index..index + 1, new);
        })?;
        Ok(old)
    }
}
