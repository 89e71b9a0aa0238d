//! An item as snapshots and the write-ahead log store it. Numbers are little-endian.
//!
//! ```text
//! an item:  | key length: u32 | value length: u32 | flags: u8 | kind: u8, if any | expiry: u64, if any |
//!           | root's head: 56 bytes, if it is a root | key | value |
//! flags:    | has a kind: 1 bit | has an expiry: 1 | encoding: 2 | database: 4 |
//! kind:     | zero: 3 bits | is a page: 1 | is a root: 1 | type: 3 |
//! ```
//!
//! An item with no kind is a whole string. A page's key is its name.

use super::item::{Attributes, Encoding, Item, Part, ValueType};
use super::key_hash::Database;
use super::pages::{PageName, RootHead};

const HAS_EXPIRY: u8 = 1 << 6;
const HAS_KIND: u8 = 1 << 7;
const IS_ROOT: u8 = 1 << 3;
const IS_PAGE: u8 = 1 << 4;

impl<'a> Item<'a> {
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        let &Self { database, key, value, attributes, part } = self;
        let kind = attributes.value_type as u8
            | match part {
                Part::Whole => 0,
                Part::Root(_) => IS_ROOT,
                Part::Page { .. } => IS_PAGE,
            };
        let mut head = [0; 9];
        head[..4].copy_from_slice(&(key.len() as u32).to_le_bytes());
        head[4..8].copy_from_slice(&(value.len() as u32).to_le_bytes());
        head[8] = database.index() as u8
            | (attributes.encoding as u8) << 4
            | attributes.expires_at.map_or(0, |_| HAS_EXPIRY)
            | if kind == 0 { 0 } else { HAS_KIND };
        out.extend_from_slice(&head);
        if kind != 0 {
            out.push(kind);
        }
        if let Some(expires_at) = attributes.expires_at {
            out.extend_from_slice(&expires_at.to_le_bytes());
        }
        if let Part::Root(head) = part {
            out.extend_from_slice(&head.to_bytes());
        }
        out.extend_from_slice(key);
        out.extend_from_slice(value);
    }

    /// Takes one off the front of `bytes`, which may be anything.
    #[inline]
    pub fn decode(bytes: &mut &'a [u8]) -> Option<Self> {
        let [key_len, value_len] = [take(bytes)?, take(bytes)?].map(u32::from_le_bytes);
        let [flags] = take(bytes)?;
        let [kind] = if flags & HAS_KIND == 0 { [0] } else { take(bytes)? };
        let expires_at =
            if flags & HAS_EXPIRY == 0 { None } else { Some(u64::from_le_bytes(take(bytes)?)) };
        let part = match kind & !7 {
            0 => Part::Whole,
            IS_ROOT => Part::Root(RootHead::from_bytes(&take(bytes)?)),
            IS_PAGE => Part::Page { stamp: 0 },
            _ => return None,
        };
        let attributes = Attributes {
            expires_at,
            value_type: ValueType::from_bits(kind.into())?,
            encoding: Encoding::from_bits((flags >> 4).into()),
            room: 0,
        };
        let key = bytes.split_off(..key_len as usize)?;
        let value = bytes.split_off(..value_len as usize)?;
        let database = Database::wrapping(flags.into());
        (!part.is_page() || PageName::from_bytes(key).is_some()).then_some(Self {
            database,
            key,
            value,
            attributes,
            part,
        })
    }
}

#[inline]
pub(super) fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}
