//! The layout of a snapshot file.
//!
//! ```text
//! a file:    | "LOCOKVSN" | format: u32 | header block | key blocks ... | end block |
//! a block:   | kind: u16 | length: u32 | bytes | checksum: u64 |
//! a header:  | cluster: u64 | save number: u64 | save nonce: u64 | node: u8 |
//! a key:     | key length: u32 | value length: u32 | flags: u8 | expiry: u64, if any | key | value |
//! flags:     | zero: 1 bit | has an expiry: 1 | encoding: 2 | database: 4 |
//! ```
//!
//! Numbers are little-endian. A key block's kind is its partition. A checksum is the XXH3 of the
//! block so far, seeded with the checksum before it, so no block can be lost, moved or replaced.

use loco_core::NodeId;

use crate::state::{ClusterId, SaveId};

pub(super) const MAGIC: [u8; 8] = *b"LOCOKVSN";
pub(super) const FORMAT: u32 = 1;
pub(super) const HEADER: u16 = 0xfffe;
pub(super) const END: u16 = 0xffff;
pub(super) const BLOCK_HEAD_BYTES: usize = 6;
pub(super) const HAS_EXPIRY: u8 = 1 << 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub cluster: ClusterId,
    pub save: SaveId,
    pub node: NodeId,
}
