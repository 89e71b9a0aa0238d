//! What a slot holds.

use super::key_hash::Database;
use super::pages::RootHead;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item<'a> {
    pub database: Database,
    /// For a page, its name.
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub attributes: Attributes,
    pub part: Part,
}

/// Which part of its key's value a slot holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Whole,
    Root(RootHead),
    Page { stamp: u64 },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    /// In milliseconds of Unix time.
    pub expires_at: Option<u64>,
    pub value_type: ValueType,
    pub encoding: Encoding,
    /// How many bytes to leave for growth, if the value has to get a new slot. This is not stored.
    pub room: u16,
}

/// Snapshots store these numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ValueType {
    #[default]
    String = 0,
    Hash = 1,
    List = 2,
    Set = 3,
    SortedSet = 4,
    Stream = 5,
}

/// What OBJECT ENCODING says of a value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encoding {
    /// Whichever suits its bytes.
    #[default]
    Natural = 0,
    /// A string was changed in place, or a collection has outgrown Redis's compact encoding.
    Raw = 1,
    /// It is text, even if it spells an integer.
    Text = 2,
}

impl Part {
    #[inline]
    pub fn root_head(self) -> Option<RootHead> {
        if let Self::Root(head) = self { Some(head) } else { None }
    }

    #[inline]
    pub fn is_page(self) -> bool {
        matches!(self, Self::Page { .. })
    }
}

impl ValueType {
    pub const ALL: [Self; 6] =
        [Self::String, Self::Hash, Self::List, Self::Set, Self::SortedSet, Self::Stream];

    #[inline]
    pub fn from_bits(bits: u64) -> Option<Self> {
        Self::ALL.get(bits as usize % 8).copied()
    }
}

impl Encoding {
    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        [Self::Natural, Self::Raw, Self::Text, Self::Raw][bits as usize % 4]
    }
}
