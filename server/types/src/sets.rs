//! Sets. The root is a table of members, or a small set of integers for as long as they fit in one.

use std::ops::{Deref, DerefMut};

use locokv_resp::parse_integer;
use locokv_store::{Encoding, Entry, ValueType};
use rand::Rng;

use crate::error::Result;
use crate::sizes::Sizes;
use crate::storage::element::{inline_cell, inline_text};
use crate::storage::integers::Integers;
use crate::storage::root;
use crate::storage::table::Table;

/// The most integers that Redis keeps in an intset, and so lists in order.
const COMPACT_MEMBERS: u64 = 512;

/// A key's set, which is empty if the key is absent. Changes must be [saved](Set::save).
pub struct Set<E> {
    entry: E,
    sizes: &'static Sizes,
    members: Members,
    encoding: Encoding,
    is_changed: bool,
}

enum Members {
    Integers(Integers),
    Table(Table),
}

impl<'v, E: Deref<Target = Entry<'v>>> Set<E> {
    #[inline]
    pub fn open(entry: E, sizes: &'static Sizes) -> Result<Self> {
        let root = root::open(&entry, ValueType::Set)?;
        let members = Integers::open(root)
            .map_or_else(|| Members::Table(Table::open(root, false, sizes)), Members::Integers);
        Ok(Self { encoding: entry.attributes().encoding, entry, sizes, members, is_changed: false })
    }

    #[inline]
    pub fn len(&self) -> u64 {
        match &self.members {
            Members::Integers(integers) => integers.len() as u64,
            Members::Table(table) => table.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> Result<bool> {
        Ok(match &self.members {
            Members::Integers(integers) => {
                parse_integer(member).is_some_and(|number| integers.contains(number))
            }
            Members::Table(table) => {
                table.get(&self.entry, &inline_cell(member), |_| ())?.is_some()
            }
        })
    }

    /// Gets the pages of some members together, if they would otherwise take a round trip each.
    #[inline]
    pub fn prefetch<'m>(&self, members: impl Iterator<Item = &'m [u8]>) -> Result<()> {
        let Members::Table(table) = &self.members else { return Ok(()) };
        table.prefetch(&self.entry, members.map(inline_cell))
    }

    /// Shows the members, for as long as `visit` gives true. Those of a small set of integers rise.
    pub fn for_each(&self, mut visit: impl FnMut(&[u8]) -> Result<bool>) -> Result<()> {
        let table = match &self.members {
            Members::Integers(integers) => return visit_numbers(integers.iter(), visit),
            Members::Table(table) => table,
        };
        if self.encoding != Encoding::Natural {
            return table.for_each(&self.entry, |cell, _| visit(&inline_text(cell)));
        }
        let mut numbers = Vec::with_capacity(self.len() as usize);
        table.for_each(&self.entry, |cell, _| {
            numbers.extend(parse_integer(&inline_text(cell)));
            Ok(true)
        })?;
        numbers.sort_unstable();
        visit_numbers(numbers.into_iter(), visit)
    }

    /// Shows about `count` members from `cursor` on, and gives the next cursor, which is zero at the end.
    pub fn scan(
        &self,
        cursor: u64,
        count: u64,
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<u64> {
        match &self.members {
            Members::Table(table) if self.encoding != Encoding::Natural => {
                table.scan(&self.entry, cursor, count, |cell, _| {
                    visit(&inline_text(cell)).map(|()| true)
                })
            }
            _ => self.for_each(|member| visit(member).map(|()| true)).map(|()| 0),
        }
    }

    /// Shows a random member. The set must not be empty.
    pub fn random<T>(&self, random: &mut impl Rng, read: impl FnOnce(&[u8]) -> T) -> Result<T> {
        match &self.members {
            Members::Integers(integers) => {
                let number = integers.get(random.random_range(0..integers.len()));
                Ok(read(itoa::Buffer::new().format(number).as_bytes()))
            }
            Members::Table(table) => {
                table.random(&self.entry, random, |cell, _| read(&inline_text(cell)))
            }
        }
    }
}

impl<'v, E: DerefMut<Target = Entry<'v>>> Set<E> {
    /// Gives whether the member is new. If not, nothing is written.
    #[inline]
    pub fn insert(&mut self, member: &[u8]) -> Result<bool> {
        if self.contains(member)? {
            return Ok(false);
        }
        let is_compact = self.encoding == Encoding::Natural && self.len() < COMPACT_MEMBERS;
        let number = is_compact.then(|| parse_integer(member)).flatten();
        match (&mut self.members, number) {
            (Members::Integers(integers), Some(number))
                if integers.bytes_with(number) <= self.sizes.packed_bytes =>
            {
                integers.insert(number)
            }
            (Members::Integers(integers), _) => {
                let mut table = Table::open(None, false, self.sizes);
                let mut add = |member: &[u8]| {
                    table.insert(&mut self.entry, &inline_cell(member), &[], |_| ()).map(|_| true)
                };
                visit_numbers(integers.iter(), &mut add)?;
                add(member)?;
                self.members = Members::Table(table);
            }
            (Members::Table(table), _) => {
                table.insert(&mut self.entry, &inline_cell(member), &[], |_| ())?;
            }
        }
        if number.is_none() {
            self.encoding = Encoding::Raw;
        }
        self.is_changed = true;
        Ok(true)
    }

    /// Gives whether it was a member.
    #[inline]
    pub fn remove(&mut self, member: &[u8]) -> Result<bool> {
        let was_member = match &mut self.members {
            Members::Integers(integers) => {
                parse_integer(member).is_some_and(|number| integers.remove(number))
            }
            Members::Table(table) => {
                table.remove(&mut self.entry, &inline_cell(member), |_| ())?.is_some()
            }
        };
        self.is_changed |= was_member;
        Ok(was_member)
    }

    /// A set that is left empty stops existing.
    #[inline]
    pub fn save(mut self) {
        match self.len() as usize {
            _ if !self.is_changed => {}
            0 => self.entry.delete(),
            len => {
                let bytes = match self.members {
                    Members::Integers(integers) => integers.into_bytes(),
                    Members::Table(table) => table.into_bytes(),
                };
                root::save(&mut self.entry, ValueType::Set, self.encoding, bytes, len)
            }
        }
    }
}

fn visit_numbers(
    numbers: impl Iterator<Item = i64>,
    mut visit: impl FnMut(&[u8]) -> Result<bool>,
) -> Result<()> {
    for number in numbers {
        if !visit(itoa::Buffer::new().format(number).as_bytes())? {
            break;
        }
    }
    Ok(())
}
