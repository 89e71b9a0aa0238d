//! Snapshot files: the keys of one node's partitions, as of one cut of the whole cluster.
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

mod reader;
mod writer;

use std::fmt;

use loco_core::NodeId;
use serde::{Deserialize, Serialize};

pub(crate) use reader::{Block, Reader};
pub(crate) use writer::Writer;

pub(crate) const PREFIX: &str = "snapshot-";
const MAGIC: [u8; 8] = *b"LOCOKVSN";
const FORMAT: u32 = 1;
const HEADER: u16 = 0xfffe;
const END: u16 = 0xffff;
const BLOCK_HEAD_BYTES: usize = 6;
const HAS_EXPIRY: u8 = 1 << 6;

/// Tells a cluster from others, even of the same name. It is drawn when the cluster first forms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ClusterId(pub u64);

/// Names a save. It prints as the name of its files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SaveId {
    /// One more than that of the last save that completed.
    pub number: u64,
    /// Tells attempts with one number apart.
    pub nonce: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub cluster: ClusterId,
    pub save: SaveId,
    pub node: NodeId,
}

impl SaveId {
    pub fn of_file(name: &str) -> Option<Self> {
        let (number, nonce) = name.strip_prefix(PREFIX)?.split_once('-')?;
        let id = Self { number: number.parse().ok()?, nonce: u64::from_str_radix(nonce, 16).ok()? };
        (id.to_string() == name).then_some(id)
    }
}

impl fmt::Display for SaveId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{PREFIX}{:06}-{:016x}", self.number, self.nonce)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use locokv_store::{Attributes, Database, Encoding, Item, Partition};

    type Keys = Vec<(usize, Vec<u8>, Vec<u8>)>;

    const SAMPLE: Header =
        Header { cluster: ClusterId(7), save: SaveId { number: 2, nonce: 3 }, node: NodeId(4) };

    fn item<'a>(key: &'a [u8], value: &'a [u8]) -> Item<'a> {
        let (bits, expires_at) =
            (value.len() as u64, key.first().map(|&byte| u64::from(byte) << 55));
        Item {
            database: Database::wrapping(bits),
            key,
            value,
            attributes: Attributes { expires_at, encoding: Encoding::from_bits(bits % 3) },
        }
    }

    fn write(keys: &Keys) -> Vec<u8> {
        let mut writer = Writer::new(Vec::new(), SAMPLE).unwrap();
        for (partition, key, value) in keys {
            writer.add(Partition::new(*partition), item(key, value)).unwrap();
        }
        writer.finish().unwrap()
    }

    fn read(bytes: &[u8]) -> std::io::Result<Keys> {
        let (mut reader, mut keys) = (Reader::new(bytes)?, Keys::new());
        assert_eq!(reader.header(), SAMPLE);
        while let Some(block) = reader.next_block()? {
            assert!(block.items.iter().all(|read| *read == item(read.key, read.value)));
            keys.extend(
                block
                    .items
                    .iter()
                    .map(|item| (block.partition.index(), item.key.into(), item.value.into())),
            );
        }
        Ok(keys)
    }

    fn keys() -> impl Strategy<Value = Keys> {
        vec((0..3usize, vec(any::<u8>(), 0..9), vec(any::<u8>(), 0..40)), 0..12)
    }

    #[test]
    fn keys_read_back_as_they_were_written() {
        locokv_testing::check(keys(), |keys| assert_eq!(read(&write(&keys)).unwrap(), keys));
    }

    #[test]
    fn any_truncation_any_flipped_bit_and_anything_appended_is_noticed() {
        locokv_testing::check(
            (keys(), any::<prop::sample::Index>(), 0..8u8),
            |(keys, place, bit)| {
                let mut bytes = write(&keys);
                let place = place.index(bytes.len());
                assert!(read(&bytes[..place]).is_err());
                assert!(read(&[&bytes[..], b"x"].concat()).is_err());
                bytes[place] ^= 1 << bit;
                assert!(read(&bytes).is_err());
            },
        );
    }

    #[test]
    fn only_the_exact_name_of_a_save_is_taken_for_one() {
        assert_eq!(SaveId::of_file(&SAMPLE.save.to_string()), Some(SAMPLE.save));
        assert_eq!(SaveId::of_file(&format!("{}.backup", SAMPLE.save)), None);
    }
}
