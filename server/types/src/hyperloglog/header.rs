//! What comes before the registers.
//!
//! ```text
//! 0        4          5        8                          16
//! | "HYLL" | encoding | unused | count, little-endian i64 | registers ...
//! ```
//!
//! A change sets the count's sign bit to mark it as stale, and leaves its other bits.

use super::dense;
use super::error::Error;

const MAGIC: &[u8] = b"HYLL";
const ENCODING_OFFSET: usize = 4;
const COUNT_OFFSET: usize = 8;

pub(super) const BYTES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Encoding {
    Dense = 0,
    Sparse = 1,
}

/// `None` if the value has changed since its count was cached.
pub fn cached_count(value: &[u8]) -> Result<Option<i64>, Error> {
    parse(value)?;
    let count = value[COUNT_OFFSET..].first_chunk().copied().map(i64::from_le_bytes);
    Ok(count.filter(|&count| count >= 0))
}

/// With a count of 0.
pub(super) fn new(encoding: Encoding) -> [u8; BYTES] {
    let mut header = [0; BYTES];
    header[..MAGIC.len()].copy_from_slice(MAGIC);
    set_encoding(&mut header, encoding);
    header
}

/// The encoding, and the bytes after the header.
pub(super) fn parse(value: &[u8]) -> Result<(Encoding, &[u8]), Error> {
    let (header, body) = value
        .split_at_checked(BYTES)
        .filter(|(header, _)| header.starts_with(MAGIC))
        .ok_or(Error::NotAHyperLogLog)?;
    match header[ENCODING_OFFSET] {
        0 if body.len() == dense::BYTES => Ok((Encoding::Dense, body)),
        1 => Ok((Encoding::Sparse, body)),
        _ => Err(Error::NotAHyperLogLog),
    }
}

pub(super) fn set_encoding(value: &mut [u8], encoding: Encoding) {
    value[ENCODING_OFFSET] = encoding as u8;
}

pub(super) fn set_count(value: &mut [u8], count: i64) {
    value[COUNT_OFFSET..BYTES].copy_from_slice(&count.to_le_bytes());
}

pub(super) fn mark_stale(value: &mut [u8]) {
    value[BYTES - 1] |= 0x80;
}
