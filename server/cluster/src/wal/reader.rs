//! Reading a segment, which may hold any bytes at all.
//!
//! A power cut may leave any of the blocks that were not synced, or any parts of them. So the first block that is not
//! whole ends the segment, unless something says that it had been synced: a later block, or the next segment.

use std::io::{self, Read, Seek, SeekFrom};

use xxhash_rust::xxh3::xxh3_64;

use locokv_store::{Batch, BatchHead, LogEntry};

use super::format::{
    BLOCK_HEAD_BYTES, BlockHead, Body, HEADER_BYTES, Header, decode_block_head, decode_header,
};
use crate::disk::ALIGNMENT;

pub(crate) struct Reader<R> {
    input: R,
    header: Header,
    file_len: u64,
    /// How long the segment is, if that is known.
    known_len: Option<u64>,
    offset: u64,
    buffer: Vec<u8>,
}

pub(crate) struct Block<'a> {
    pub head: BlockHead,
    pub batches: &'a [u8],
    pub sizes: &'a [u8],
}

impl<R: Read + Seek> Reader<R> {
    pub fn new(mut input: R, known_len: Option<u64>) -> io::Result<Self> {
        let (file_len, mut bytes) = (input.seek(SeekFrom::End(0))?, [0; HEADER_BYTES]);
        if file_len < ALIGNMENT as u64 {
            return Err(invalid("it is truncated"));
        }
        input.rewind()?;
        input.read_exact(&mut bytes)?;
        let header = decode_header(&bytes).map_err(invalid)?;
        Ok(Self {
            input,
            header,
            file_len,
            known_len,
            offset: ALIGNMENT as u64,
            buffer: Vec::new(),
        })
    }

    pub fn header(&self) -> Header {
        self.header
    }

    /// How much has been read, and is whole.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// `None` at the end, or at a torn tail.
    pub fn next_block(&mut self) -> io::Result<Option<Block<'_>>> {
        if self.known_len.is_some_and(|len| self.offset >= len) {
            return Ok(None);
        }
        let Some((head, body)) = self.read_block()? else {
            return match self.known_len.is_some() || self.was_synced()? {
                true => Err(invalid(format!("it is truncated or corrupt at byte {}", self.offset))),
                false => Ok(None),
            };
        };
        self.offset += (BLOCK_HEAD_BYTES + self.buffer.len()).next_multiple_of(ALIGNMENT) as u64;
        let (batches, sizes) = self.buffer.split_at(body.batches_len as usize);
        Ok(Some(Block { head, batches, sizes }))
    }

    fn read_block(&mut self) -> io::Result<Option<(BlockHead, Body)>> {
        let Some((head, body)) = self.read_head(self.offset)? else { return Ok(None) };
        let len = body.batches_len.saturating_add(body.sizes_len);
        if len > self.file_len - self.offset - BLOCK_HEAD_BYTES as u64 {
            return Ok(None);
        }
        self.buffer.resize(len as usize, 0);
        self.input.read_exact(&mut self.buffer)?;
        Ok((xxh3_64(&self.buffer) == body.checksum).then_some((head, body)))
    }

    fn read_head(&mut self, offset: u64) -> io::Result<Option<(BlockHead, Body)>> {
        if offset + BLOCK_HEAD_BYTES as u64 > self.file_len {
            return Ok(None);
        }
        let mut bytes = [0; BLOCK_HEAD_BYTES];
        self.input.seek(SeekFrom::Start(offset))?;
        self.input.read_exact(&mut bytes)?;
        Ok(decode_block_head((&self.header, offset), &bytes))
    }

    /// Whether a later block says that the next one was on disk.
    fn was_synced(&mut self) -> io::Result<bool> {
        for offset in (self.offset..self.file_len).step_by(ALIGNMENT) {
            if self.read_head(offset)?.is_some_and(|(head, _)| head.synced_len > self.offset) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// The entries in a block's batches, up to the first that is not whole.
pub(crate) struct Entries<'a> {
    batches: &'a [u8],
    current: Option<Batch<'a>>,
}

impl<'a> Entries<'a> {
    pub fn new(batches: &'a [u8]) -> Self {
        Self { batches, current: None }
    }

    pub fn is_at_end(&self) -> bool {
        self.batches.is_empty() && self.current.is_none()
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = (BatchHead, LogEntry<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(Batch { head, entries }) = &mut self.current
                && !entries.is_empty()
            {
                return Some((*head, LogEntry::take(entries)?));
            }
            self.current = Batch::take(&mut self.batches);
            self.current.as_ref()?;
        }
    }
}

pub(super) fn invalid(problem: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem.into())
}
