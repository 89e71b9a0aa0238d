//! What ties a value's pages to its root.
//!
//! A long value is a *root*, which is its key's slot, and any number of *pages*. A page is a slot like
//! any other, in its key's partition and under its key's lock. It has a name in place of a key.
//!
//! ```text
//! a root's head:  | owner | id | stamp | pages | bytes | allocated | length |
//! a page's name:  | owner | id | number |
//! ```
//!
//! All fields are little-endian words. Snapshots store both, so they are a file format too.

use super::key_hash::KeyHash;
use super::words::WORD;

pub(crate) const NAME_BYTES: usize = 3 * WORD;

/// Tells a paged value from all others that its key has had or will have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ValueId {
    /// The hash of its key.
    owner: u64,
    /// The version of the write that made it.
    id: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RootHead {
    pub value: ValueId,
    /// Counts the value's commits. A page has the stamp of the last one that wrote it.
    pub(crate) stamp: u64,
    pub pages: u64,
    /// What one copy of the pages takes, without their room to grow.
    pub bytes: u64,
    /// How many page numbers have been given out.
    pub(crate) allocated: u64,
    /// The length of a string, which so is known without loading anything.
    pub(crate) len: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PageName {
    pub value: ValueId,
    pub(crate) number: u64,
}

impl ValueId {
    pub(crate) fn new(owner: KeyHash, version: u64) -> Self {
        Self { owner: owner.bits(), id: version }
    }

    #[inline]
    pub(crate) fn owner(self) -> KeyHash {
        KeyHash::from_bits(self.owner)
    }
}

impl RootHead {
    pub const BYTES: usize = 7 * WORD;

    #[inline]
    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        let [owner, id, stamp, pages, bytes, allocated, len] = decode(bytes);
        Self { value: ValueId { owner, id }, stamp, pages, bytes, allocated, len }
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let Self { value: ValueId { owner, id }, stamp, pages, bytes, allocated, len } = self;
        encode([owner, id, stamp, pages, bytes, allocated, len])
    }
}

impl PageName {
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let [owner, id, number] = decode(<&[u8; NAME_BYTES]>::try_from(bytes).ok()?);
        Some(Self { value: ValueId { owner, id }, number })
    }

    #[inline]
    pub(crate) fn to_bytes(self) -> [u8; NAME_BYTES] {
        encode([self.value.owner, self.value.id, self.number])
    }

    /// Its number, shifted so that the values under one lock seldom have pages with the same hash.
    #[inline]
    pub(crate) fn scattered_number(self) -> u64 {
        let shift = (self.value.owner ^ self.value.id).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        self.number.wrapping_add(shift)
    }
}

#[inline]
fn decode<const WORDS: usize>(bytes: &[u8]) -> [u64; WORDS] {
    std::array::from_fn(|index| u64::from_le_bytes(bytes.as_chunks().0[index]))
}

#[inline]
fn encode<const WORDS: usize, const BYTES: usize>(words: [u64; WORDS]) -> [u8; BYTES] {
    words.map(u64::to_le_bytes).as_flattened().try_into().expect("the lengths agree")
}
