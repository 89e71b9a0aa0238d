//! Reading a snapshot, which may hold any bytes at all.

use std::io::{self, Read};

use loco_core::NodeId;
use locokv_store::{Item, PARTITIONS, Partition};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::format::{BLOCK_HEAD_BYTES, END, FORMAT, HEADER, Header, MAGIC, first_seed};
use crate::state::{ClusterId, SaveId};

pub(crate) struct Reader<R> {
    blocks: Blocks<R>,
    header: Header,
}

/// Some keys and pages of one partition.
pub(crate) struct Block<'a> {
    pub partition: Partition,
    pub items: Vec<Item<'a>>,
    /// How long it is in the file, about.
    pub bytes: usize,
}

struct Blocks<R> {
    input: R,
    buffer: Vec<u8>,
    checksum: u64,
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> io::Result<Self> {
        let mut blocks = Blocks { input, buffer: Vec::new(), checksum: 0 };
        let start = blocks.read(MAGIC.len() + 4)?;
        let mut format = start.strip_prefix(&MAGIC).ok_or_else(|| invalid("it is no snapshot"))?;
        let format = u32::from_le_bytes(take(&mut format)?);
        if !(1..=FORMAT).contains(&format) {
            return Err(invalid(format!(
                "its format is {format}, and this release reads 1 to {FORMAT}"
            )));
        }
        blocks.checksum = first_seed(format);
        let (HEADER, mut bytes) = blocks.next()? else { return Err(corrupt()) };
        let mut word = || take(&mut bytes).map(u64::from_le_bytes);
        let (cluster, save) = (ClusterId(word()?), SaveId { number: word()?, nonce: word()? });
        let [node] = take(&mut bytes)?;
        Ok(Self { blocks, header: Header { cluster, save, node: NodeId(node) } })
    }

    pub fn header(&self) -> Header {
        self.header
    }

    /// `None` at the end of a file that is whole.
    pub fn next_block(&mut self) -> io::Result<Option<Block<'_>>> {
        let kind = self.blocks.next()?.0;
        if kind == END {
            return if self.blocks.input.read(&mut [0])? == 0 { Ok(None) } else { Err(corrupt()) };
        }
        if usize::from(kind) >= PARTITIONS {
            return Err(corrupt());
        }
        let (mut bytes, mut items) = (self.blocks.body(), Vec::new());
        while !bytes.is_empty() {
            items.push(Item::decode(&mut bytes).ok_or_else(corrupt)?);
        }
        Ok(Some(Block {
            partition: Partition::new(kind.into()),
            items,
            bytes: self.blocks.buffer.len(),
        }))
    }
}

impl<R: Read> Blocks<R> {
    fn next(&mut self) -> io::Result<(u16, &[u8])> {
        self.buffer.clear();
        let mut head = self.read(BLOCK_HEAD_BYTES)?;
        let (kind, len) =
            (u16::from_le_bytes(take(&mut head)?), u32::from_le_bytes(take(&mut head)?));
        self.read(len as usize)?;
        self.checksum = xxh3_64_with_seed(&self.buffer, self.checksum);
        if self.checksum.to_le_bytes() != self.read(8)? {
            return Err(corrupt());
        }
        Ok((kind, self.body()))
    }

    fn body(&self) -> &[u8] {
        &self.buffer[BLOCK_HEAD_BYTES..self.buffer.len() - 8]
    }

    /// Appends to the buffer, which grows with the bytes that exist and not with the length claimed.
    fn read(&mut self, len: usize) -> io::Result<&[u8]> {
        if (&mut self.input).take(len as u64).read_to_end(&mut self.buffer)? < len {
            // A damaged length looks the same.
            return Err(invalid("it is truncated or corrupt"));
        }
        Ok(&self.buffer[self.buffer.len() - len..])
    }
}

fn take<const N: usize>(bytes: &mut &[u8]) -> io::Result<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk().ok_or_else(corrupt)?;
    *bytes = rest;
    Ok(*first)
}

fn corrupt() -> io::Error {
    invalid("it is corrupt")
}

fn invalid(problem: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem.into())
}
