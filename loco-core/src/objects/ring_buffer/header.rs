//! The word before each message.
//!
//! ```text
//! | 1 | checksum: the bits between | length: as many bits as an offset in the ring |
//! ```
//!
//! The checksum covers the message, and is seeded with its position in the stream and with the
//! cluster's secret. So a message of an earlier lap does not pass for the one that replaces it, nor
//! can a user's bytes. A ring starts as zeros in each generation, and those lack the top bit.
//! On a fabric whose CPUs see puts in order, the word holds only the length.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::memory::WORD;

const WRITTEN: u64 = 1 << 63;

/// How one ring's headers are made and read.
#[derive(Clone, Copy, Debug)]
pub(super) struct Headers {
    length_mask: u64,
    seed: Option<u64>,
}

impl Headers {
    /// With no `seed` there are no checksums.
    pub fn new(capacity: u64, seed: Option<u64>) -> Self {
        Self { length_mask: capacity - 1, seed }
    }

    #[inline]
    pub fn have_checksums(self) -> bool {
        self.seed.is_some()
    }

    #[inline]
    pub fn of(self, position: u64, message: &[u8]) -> [u8; WORD] {
        let checksum = self.seed.map_or(0, |seed| {
            WRITTEN | xxh3_64_with_seed(message, seed.wrapping_add(position)) & !self.length_mask
        });
        (checksum | message.len() as u64).to_ne_bytes()
    }

    /// The message that `stream` starts with, if it has as many bytes as the header says.
    #[inline]
    pub fn message(self, stream: &[u8]) -> Option<&[u8]> {
        let (header, rest) = stream.split_first_chunk()?;
        rest.get(..(u64::from_ne_bytes(*header) & self.length_mask) as usize)
    }

    /// The position after the last whole message of `stream`, which starts at `position`.
    pub fn end_of_whole(self, mut position: u64, mut stream: &[u8]) -> u64 {
        while let Some(message) = self.message(stream)
            && stream[..WORD] == self.of(position, message)
        {
            position += room_for(message) as u64;
            stream = &stream[room_for(message)..];
        }
        position
    }
}

/// The bytes that a message takes in the ring.
#[inline]
pub(super) fn room_for(message: &[u8]) -> usize {
    WORD + message.len().next_multiple_of(WORD)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_message_that_was_written_at_a_position_is_whole_there() {
        let headers = Headers::new(64, Some(crate::testing::seeded().u64(..)));
        let stream = [&headers.of(64, &[7; 16])[..], &[7; 16], &headers.of(88, &[])].concat();
        assert_eq!(headers.end_of_whole(64, &stream), 96);
        assert_eq!(headers.end_of_whole(128, &stream), 128, "an earlier lap's");
        assert_eq!(headers.end_of_whole(0, &[0; 32]), 0, "a new ring's");
        for (word, end) in [64, 64, 64, 88].into_iter().enumerate() {
            for stale in [0, 0xff] {
                let mut torn = stream.clone();
                torn[word * WORD..][..WORD].fill(stale);
                assert_eq!(headers.end_of_whole(64, &torn), end);
            }
        }
    }
}
