//! An entry of the index, as words of 32 bits.
//!
//! ```text
//! | rank: 26 bits, is a page: 1, database: 4, has an expiry: 1 |
//! | location: its low 32 bits |
//! | first backup: its high 8 bits, stamp: 8, location: its high 16 |    never zero: a slot has a size
//! | first backup: its low 32 bits |                                     only with a backup
//! | second backup: its low 32 bits | its high 8 bits |                  only with two
//! ```
//!
//! The rank is a permutation of the hash's bits. A table is sorted by it, and would be crowded at one
//! end if keys came or went in that order. They do come and go in the order of their hashes, after SCAN.

use crate::layout::{Database, KIND_BITS, Location, MAX_BACKUPS, Slots};

pub(super) const MAX_WIDTH: usize = 6;
/// Which word tells an entry from a vacant place.
pub(super) const OCCUPIED_WORD: usize = 2;
/// Set in the first word if the slot has an expiry. It is zero in a hash.
pub(super) const VOLATILE: u32 = 1;
/// Set in the first word of a page.
const PAGE: u32 = 1 << 5;
const KIND_MASK: u32 = (1 << KIND_BITS) - 1;
const SCATTER: u32 = 0x04f1_bbcd;
const GATHER: u32 = inverse(SCATTER);

/// The words that its table has no room for mean nothing.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub words: [u32; MAX_WIDTH],
    pub backups: usize,
}

/// How many words an entry takes.
#[inline]
pub(super) fn width(backups: usize) -> usize {
    3 + backups + backups / MAX_BACKUPS
}

/// The first word of an entry with this tag and no expiry.
#[inline]
pub(super) fn key_of(tag: u32) -> u32 {
    permute(tag, SCATTER)
}

impl Entry {
    #[inline]
    pub fn new(tag: u32, slots: Slots, stamp: u8, backups: usize) -> Self {
        let (location, [first, second]) = (slots.primary.bits(), slots.backups);
        let high = (location >> 32) as u32 | u32::from(stamp) << 16 | ((first >> 32) as u32) << 24;
        assert!(high as u16 != 0, "a slot has a size");
        let key = key_of(tag) | u32::from(slots.is_volatile);
        let words =
            [key, location as u32, high, first as u32, second as u32, (second >> 32) as u32];
        Self { words, backups }
    }

    /// What a table is sorted by.
    #[inline]
    pub fn key(&self) -> u32 {
        self.words[0] & !VOLATILE
    }

    #[inline]
    pub fn tag(&self) -> u32 {
        permute(self.key(), GATHER)
    }

    #[inline]
    pub fn database(&self) -> Database {
        Database::wrapping((self.words[0] >> 1).into())
    }

    #[inline]
    pub fn is_page(&self) -> bool {
        self.words[0] & PAGE != 0
    }

    #[inline]
    pub fn location(&self) -> Location {
        Location::from_bits(u64::from(self.words[2] as u16) << 32 | u64::from(self.words[1]))
    }

    /// When its key was last used, if keys are evicted.
    #[inline]
    pub fn stamp(&self) -> u8 {
        (self.words[2] >> 16) as u8
    }

    pub fn with_stamp(mut self, stamp: u8) -> Self {
        self.words[2] = self.words[2] & !(0xff << 16) | u32::from(stamp) << 16;
        self
    }

    #[inline]
    pub fn slots(&self) -> Slots {
        let [key, _, high, first, second, second_high] = self.words.map(u64::from);
        let backup = |rank, offset| if self.backups >= rank { offset } else { Slots::LACKING };
        Slots {
            primary: self.location(),
            backups: [backup(1, high >> 24 << 32 | first), backup(2, second_high << 32 | second)],
            is_volatile: key & u64::from(VOLATILE) != 0,
        }
    }
}

#[inline]
fn permute(word: u32, factor: u32) -> u32 {
    (word & !KIND_MASK).wrapping_mul(factor) | word & KIND_MASK
}

/// Of an odd number, modulo 2^32. Each step of Newton's method doubles the bits that are right.
const fn inverse(odd: u32) -> u32 {
    let mut inverse = odd;
    while odd.wrapping_mul(inverse) != 1 {
        inverse = inverse.wrapping_mul(2u32.wrapping_sub(odd.wrapping_mul(inverse)));
    }
    inverse
}
