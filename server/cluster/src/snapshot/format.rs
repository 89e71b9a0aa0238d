//! The layout of a snapshot file.
//!
//! ```text
//! a file:    | "LOCOKVSN" | format: u32 | header block | key blocks ... | end block |
//! a block:   | kind: u16 | length: u32 | bytes | checksum: u64 |
//! a header:  | cluster: u64 | save number: u64 | save nonce: u64 | node: u8 |
//! ```
//!
//! Numbers are little-endian. A key block's kind is its partition. A checksum is the XXH3 of the
//! block so far, seeded with the checksum before it, so no block can be lost, moved or replaced.
//! The first is seeded with the format, or with zero in formats 1 and 2.
//!
//! A key block holds items, as the store [encodes](locokv_store::Item::encode) them. An item is a slot: a whole
//! value, a root or a page. Format 1 has only whole strings. A partition's pages come before its keys. The store
//! gives the layout of a head and a name, and `locokv-types` those of roots and pages. Format 2 is format 3 without
//! the compact forms that sets and lists of integers have there.

use loco_core::NodeId;

use crate::state::{ClusterId, SaveId};

pub(super) const MAGIC: [u8; 8] = *b"LOCOKVSN";
pub(super) const FORMAT: u32 = 3;
pub(super) const HEADER: u16 = 0xfffe;
pub(super) const END: u16 = 0xffff;
pub(super) const BLOCK_HEAD_BYTES: usize = 6;

/// The seed of a file's first checksum, so that a damaged format cannot pass for an older one.
pub(super) fn first_seed(format: u32) -> u64 {
    if format < 3 { 0 } else { format.into() }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub cluster: ClusterId,
    pub save: SaveId,
    pub node: NodeId,
}
