//! Hashes. The root is a table of fields and their values.

use std::ops::{Deref, DerefMut};

use locokv_store::{Encoding, Entry, ValueType};
use rand::Rng;

use crate::error::Result;
use crate::sizes::Sizes;
use crate::storage::element::{self, inline_cell, inline_text};
use crate::storage::root;
use crate::storage::table::Table;

/// The most fields, and the longest field or value, that Redis keeps in a listpack.
const COMPACT_FIELDS: u64 = 512;
const COMPACT_BYTES: usize = 64;

/// A key's hash, which is empty if the key is absent. Changes must be [saved](Hash::save).
pub struct Hash<E> {
    entry: E,
    sizes: &'static Sizes,
    table: Table,
    encoding: Encoding,
    is_changed: bool,
}

/// A field's value, which has not been read yet if it has pages.
pub struct Value<'a, 'v> {
    entry: &'a Entry<'v>,
    cell: &'a [u8],
}

impl Value<'_, '_> {
    #[inline]
    pub fn bytes(&self) -> Result<impl Deref<Target = [u8]>> {
        element::text(self.entry, self.cell)
    }

    #[expect(clippy::len_without_is_empty, reason = "an empty value is nothing special")]
    pub fn len(&self) -> usize {
        element::text_len(self.cell)
    }
}

impl<'v, E: Deref<Target = Entry<'v>>> Hash<E> {
    #[inline]
    pub fn open(entry: E, sizes: &'static Sizes) -> Result<Self> {
        let table = Table::open(root::open(&entry, ValueType::Hash)?, true, sizes);
        Ok(Self { encoding: entry.attributes().encoding, entry, sizes, table, is_changed: false })
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.table.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Shows `read` the field's value, if it exists.
    #[inline]
    pub fn get<T>(
        &self,
        field: &[u8],
        read: impl FnOnce(Value<'_, 'v>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.table
            .get(&self.entry, &inline_cell(field), |cell| read(Value { entry: &self.entry, cell }))?
            .transpose()
    }

    /// Gets the pages of some fields together, if they would otherwise take a round trip each.
    #[inline]
    pub fn prefetch<'f>(&self, fields: impl Iterator<Item = &'f [u8]>) -> Result<()> {
        self.table.prefetch(&self.entry, fields.map(inline_cell))
    }

    pub fn for_each(
        &self,
        mut visit: impl FnMut(&[u8], Value<'_, 'v>) -> Result<()>,
    ) -> Result<()> {
        let entry = &*self.entry;
        self.table.for_each(entry, |field, cell| {
            visit(&inline_text(field), Value { entry, cell }).map(|()| true)
        })
    }

    /// Shows about `count` fields from `cursor` on, and gives the next cursor, which is zero at the end.
    pub fn scan(
        &self,
        cursor: u64,
        count: u64,
        mut visit: impl FnMut(&[u8], Value<'_, 'v>) -> Result<()>,
    ) -> Result<u64> {
        if self.encoding == Encoding::Natural {
            return self.for_each(visit).map(|()| 0);
        }
        let entry = &*self.entry;
        self.table.scan(entry, cursor, count, |field, cell| {
            visit(&inline_text(field), Value { entry, cell }).map(|()| true)
        })
    }

    /// Shows a random field. The hash must not be empty.
    pub fn random<T>(
        &self,
        random: &mut impl Rng,
        read: impl FnOnce(&[u8], Value<'_, 'v>) -> Result<T>,
    ) -> Result<T> {
        let entry = &*self.entry;
        self.table
            .random(entry, random, |field, cell| read(&inline_text(field), Value { entry, cell }))?
    }
}

impl<'v, E: DerefMut<Target = Entry<'v>>> Hash<E> {
    /// Gives whether the field is new.
    #[inline]
    pub fn insert(&mut self, field: &[u8], value: &[u8]) -> Result<bool> {
        let cell = element::cell(&mut self.entry, self.sizes, value);
        let old =
            self.table.insert(&mut self.entry, &inline_cell(field), &cell, cell_with_pages)?;
        if field.len().max(value.len()) > COMPACT_BYTES || self.len() > COMPACT_FIELDS {
            self.encoding = Encoding::Raw;
        }
        self.is_changed = true;
        Ok(!self.release(old))
    }

    /// Gives whether the field existed.
    pub fn remove(&mut self, field: &[u8]) -> Result<bool> {
        let old = self.table.remove(&mut self.entry, &inline_cell(field), cell_with_pages)?;
        self.is_changed |= old.is_some();
        Ok(self.release(old))
    }

    /// A hash that is left empty stops existing.
    #[inline]
    pub fn save(mut self) {
        match self.len() as usize {
            _ if !self.is_changed => {}
            0 => self.entry.delete(),
            len => root::save(
                &mut self.entry,
                ValueType::Hash,
                self.encoding,
                self.table.into_bytes(),
                len,
            ),
        }
    }

    /// Removes the pages of an old value. Gives whether there was a value.
    #[inline]
    fn release(&mut self, old: Option<Option<Vec<u8>>>) -> bool {
        old.iter().flatten().for_each(|cell| element::release(&mut self.entry, cell));
        old.is_some()
    }
}

#[inline]
fn cell_with_pages(cell: &[u8]) -> Option<Vec<u8>> {
    element::has_pages(cell).then(|| cell.to_vec())
}
