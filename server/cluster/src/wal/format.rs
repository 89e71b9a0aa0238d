//! The layout of a segment of the log.
//!
//! ```text
//! a segment:  | header | blocks ... |       each starts at a multiple of 4,096 bytes, with zeros between
//! a header:   | "LOCOKVWL" | format | disk | number | length of the segment before | its last cut | its last stamp |
//!             | checksum |
//! a block:    | length of the batches | length of the sizes | synced length | cut | durable cut |
//!             | checksum of the batches and sizes | checksum of this head | batches | sizes |
//! a stamp:    | epoch | interval |
//! ```
//!
//! All numbers are little-endian and have 64 bits. Checksums are XXH3. That of a head is seeded with the disk, the
//! segment's number and the block's offset, so a block is valid in one place only.
//!
//! The store gives the layout of [batches](locokv_store::Batch). A block's *cut* says that it and those before have
//! all entries up to that stamp, and its *durable cut* that every member had. The *synced length* is how much of the
//! segment was on disk when the block was written, which tells damage from a torn tail. The *sizes* are empty, or the
//! postcard encoding of how much memory each partition took.

use locokv_store::{Epoch, Stamp};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::disk::AlignedBuffer;
use crate::state::DiskId;

pub(super) const PREFIX: &str = "wal-";
const MAGIC: u64 = u64::from_le_bytes(*b"LOCOKVWL");
const FORMAT: u64 = 1;
pub(super) const HEADER_BYTES: usize = 80;
pub(super) const BLOCK_HEAD_BYTES: usize = 72;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Header {
    pub disk: DiskId,
    /// From 1 on.
    pub number: u64,
    /// How much of the segment before this one counts.
    pub previous_len: u64,
    /// The last cut in all earlier segments, and the highest stamp of their cuts and entries.
    pub cut: Stamp,
    pub highest: Stamp,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BlockHead {
    pub synced_len: u64,
    pub cut: Stamp,
    pub durable: Stamp,
}

/// What a head says of the bytes behind it.
pub(super) struct Body {
    pub batches_len: u64,
    pub sizes_len: u64,
    pub checksum: u64,
}

pub(super) fn name_of(number: u64) -> String {
    format!("{PREFIX}{number:06}")
}

pub(crate) fn number_of(name: &str) -> Option<u64> {
    name.strip_prefix(PREFIX)?.parse().ok().filter(|&number| name_of(number) == name)
}

pub(crate) fn encode_header<'a>(header: &Header, buffer: &'a mut AlignedBuffer) -> &'a [u8] {
    let &Header { disk, number, previous_len, cut, highest } = header;
    let words = [
        MAGIC,
        FORMAT,
        disk,
        number,
        previous_len,
        cut.epoch.0,
        cut.interval,
        highest.epoch.0,
        highest.interval,
    ];
    buffer.reset(HEADER_BYTES);
    let bytes = buffer.padded(HEADER_BYTES);
    seal(bytes, &words, 0);
    bytes
}

pub(super) fn decode_header(bytes: &[u8; HEADER_BYTES]) -> Result<Header, String> {
    let [magic, format, disk, number, previous_len, cut_epoch, cut, epoch, interval, _] =
        words(bytes);
    if magic != MAGIC {
        return Err("it is no log".into());
    } else if format != FORMAT {
        return Err(format!("its format is {format}, and this release reads {FORMAT}"));
    } else if !is_sealed(bytes, 0) {
        return Err("it is corrupt".into());
    }
    Ok(Header {
        disk,
        number,
        previous_len,
        cut: stamp(cut_epoch, cut),
        highest: stamp(epoch, interval),
    })
}

/// The block for `offset` of the segment with `header`.
pub(crate) fn encode_block<'a>(
    (header, offset): (&Header, u64),
    BlockHead { synced_len, cut, durable }: BlockHead,
    batches: &[&[u8]],
    sizes: &[u8],
    buffer: &'a mut AlignedBuffer,
) -> &'a [u8] {
    let batches_len: usize = batches.iter().map(|bytes| bytes.len()).sum();
    let len = BLOCK_HEAD_BYTES + batches_len + sizes.len();
    buffer.reset(len);
    buffer.extend(&[0; BLOCK_HEAD_BYTES]);
    batches.iter().chain([&sizes]).for_each(|bytes| buffer.extend(bytes));
    let bytes = buffer.padded(len);
    let (lengths, checksum) =
        ([batches_len, sizes.len()].map(|len| len as u64), xxh3_64(&bytes[BLOCK_HEAD_BYTES..len]));
    let words = [
        lengths[0],
        lengths[1],
        synced_len,
        cut.epoch.0,
        cut.interval,
        durable.epoch.0,
        durable.interval,
        checksum,
    ];
    seal(bytes, &words, seed(header, offset));
    bytes
}

pub(super) fn decode_block_head(
    (header, offset): (&Header, u64),
    bytes: &[u8; BLOCK_HEAD_BYTES],
) -> Option<(BlockHead, Body)> {
    let [batches_len, sizes_len, synced_len, cut_epoch, cut, epoch, interval, checksum, _] =
        words(bytes);
    let head =
        BlockHead { synced_len, cut: stamp(cut_epoch, cut), durable: stamp(epoch, interval) };
    is_sealed(bytes, seed(header, offset))
        .then_some((head, Body { batches_len, sizes_len, checksum }))
}

fn seed(header: &Header, offset: u64) -> u64 {
    xxh3_64([header.disk, header.number, offset].map(u64::to_le_bytes).as_flattened())
}

/// Writes `words` and then their checksum.
fn seal(bytes: &mut [u8], words: &[u64], seed: u64) {
    let (places, _) = bytes.as_chunks_mut();
    places.iter_mut().zip(words).for_each(|(place, word)| *place = word.to_le_bytes());
    places[words.len()] =
        xxh3_64_with_seed(places[..words.len()].as_flattened(), seed).to_le_bytes();
}

fn is_sealed(bytes: &[u8], seed: u64) -> bool {
    let (covered, checksum) = bytes.split_last_chunk().expect("it has a checksum");
    xxh3_64_with_seed(covered, seed).to_le_bytes() == *checksum
}

fn words<const N: usize>(bytes: &[u8]) -> [u64; N] {
    std::array::from_fn(|index| u64::from_le_bytes(bytes.as_chunks().0[index]))
}

fn stamp(epoch: u64, interval: u64) -> Stamp {
    Stamp { epoch: Epoch(epoch), interval }
}
