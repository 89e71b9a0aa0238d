//! Sets. The root is a table of members.

use std::ops::{Deref, DerefMut};

use locokv_resp::parse_integer;
use locokv_store::{Encoding, Entry, ValueType};
use rand::Rng;

use crate::error::Result;
use crate::sizes::Sizes;
use crate::storage::element::{inline_cell, inline_text};
use crate::storage::root;
use crate::storage::table::Table;

/// The most integers that Redis keeps in an intset, and so lists in order.
const COMPACT_MEMBERS: u64 = 512;

/// A key's set, which is empty if the key is absent. Changes must be [saved](Set::save).
pub struct Set<E> {
    entry: E,
    table: Table,
    encoding: Encoding,
    is_changed: bool,
}

impl<'v, E: Deref<Target = Entry<'v>>> Set<E> {
    #[inline]
    pub fn open(entry: E, sizes: &'static Sizes) -> Result<Self> {
        let table = Table::open(root::open(&entry, ValueType::Set)?, false, sizes);
        Ok(Self { encoding: entry.attributes().encoding, entry, table, is_changed: false })
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.table.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> Result<bool> {
        Ok(self.table.get(&self.entry, &inline_cell(member), |_| ())?.is_some())
    }

    /// Gets the pages of some members together, if they would otherwise take a round trip each.
    #[inline]
    pub fn prefetch<'m>(&self, members: impl Iterator<Item = &'m [u8]>) -> Result<()> {
        self.table.prefetch(&self.entry, members.map(inline_cell))
    }

    /// Shows the members, for as long as `visit` gives true. Those of a small set of integers rise.
    pub fn for_each(&self, mut visit: impl FnMut(&[u8]) -> Result<bool>) -> Result<()> {
        if self.encoding != Encoding::Natural {
            return self.table.for_each(&self.entry, |cell, _| visit(&inline_text(cell)));
        }
        let mut numbers = Vec::with_capacity(self.len() as usize);
        self.table.for_each(&self.entry, |cell, _| {
            numbers.extend(parse_integer(&inline_text(cell)));
            Ok(true)
        })?;
        numbers.sort_unstable();
        for number in numbers {
            if !visit(itoa::Buffer::new().format(number).as_bytes())? {
                break;
            }
        }
        Ok(())
    }

    /// Shows about `count` members from `cursor` on, and gives the next cursor, which is zero at the end.
    pub fn scan(
        &self,
        cursor: u64,
        count: u64,
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<u64> {
        if self.encoding == Encoding::Natural {
            return self.for_each(|member| visit(member).map(|()| true)).map(|()| 0);
        }
        self.table
            .scan(&self.entry, cursor, count, |cell, _| visit(&inline_text(cell)).map(|()| true))
    }

    /// Shows a random member. The set must not be empty.
    pub fn random<T>(&self, random: &mut impl Rng, read: impl FnOnce(&[u8]) -> T) -> Result<T> {
        self.table.random(&self.entry, random, |cell, _| read(&inline_text(cell)))
    }
}

impl<'v, E: DerefMut<Target = Entry<'v>>> Set<E> {
    /// Gives whether the member is new. If not, nothing is written.
    #[inline]
    pub fn insert(&mut self, member: &[u8]) -> Result<bool> {
        if self.contains(member)? {
            return Ok(false);
        }
        self.table.insert(&mut self.entry, &inline_cell(member), &[], |_| ())?;
        if self.encoding == Encoding::Natural
            && (self.len() > COMPACT_MEMBERS || parse_integer(member).is_none())
        {
            self.encoding = Encoding::Raw;
        }
        self.is_changed = true;
        Ok(true)
    }

    /// Gives whether it was a member.
    #[inline]
    pub fn remove(&mut self, member: &[u8]) -> Result<bool> {
        let was_member =
            self.table.remove(&mut self.entry, &inline_cell(member), |_| ())?.is_some();
        self.is_changed |= was_member;
        Ok(was_member)
    }

    /// A set that is left empty stops existing.
    #[inline]
    pub fn save(mut self) {
        match self.len() as usize {
            _ if !self.is_changed => {}
            0 => self.entry.delete(),
            len => root::save(
                &mut self.entry,
                ValueType::Set,
                self.encoding,
                self.table.into_bytes(),
                len,
            ),
        }
    }
}
