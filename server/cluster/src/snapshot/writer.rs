//! Writing a snapshot.

use std::io::{self, Write};

use locokv_store::{Item, Partition};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::format::{BLOCK_HEAD_BYTES, END, FORMAT, HEADER, Header, MAGIC, first_seed};

/// A block ends with the key that takes it past this.
const BLOCK_BYTES: usize = 256 << 10;

pub(crate) struct Writer<W> {
    out: W,
    kind: u16,
    /// The block so far, with room for its head.
    block: Vec<u8>,
    checksum: u64,
}

impl<W: Write> Writer<W> {
    pub fn new(mut out: W, Header { cluster, save, node }: Header) -> io::Result<Self> {
        out.write_all(&[&MAGIC[..], &FORMAT.to_le_bytes()].concat())?;
        let mut block = vec![0; BLOCK_HEAD_BYTES];
        block.extend([cluster.0, save.number, save.nonce].map(u64::to_le_bytes).as_flattened());
        block.push(node.0);
        Ok(Self { out, kind: HEADER, block, checksum: first_seed(FORMAT) })
    }

    pub fn add(&mut self, partition: Partition, item: Item<'_>) -> io::Result<()> {
        let kind = partition.index() as u16;
        if kind != self.kind || self.block.len() > BLOCK_BYTES {
            self.start_block(kind)?;
        }
        item.encode(&mut self.block);
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<W> {
        // The first call writes out the last keys, and the second the end block.
        self.start_block(END)?;
        self.start_block(END)?;
        Ok(self.out)
    }

    /// Writes out the block before.
    fn start_block(&mut self, kind: u16) -> io::Result<()> {
        let len = (self.block.len() - BLOCK_HEAD_BYTES) as u32;
        self.block[..2].copy_from_slice(&std::mem::replace(&mut self.kind, kind).to_le_bytes());
        self.block[2..BLOCK_HEAD_BYTES].copy_from_slice(&len.to_le_bytes());
        self.checksum = xxh3_64_with_seed(&self.block, self.checksum);
        self.block.extend(self.checksum.to_le_bytes());
        self.out.write_all(&self.block)?;
        self.block.truncate(BLOCK_HEAD_BYTES);
        Ok(())
    }
}
