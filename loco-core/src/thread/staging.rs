//! Temporary network memory: what a put is sent from and a get lands in.

/// The staging memory of one queue.
pub(crate) const STAGING_BYTES: u64 = 256 << 10;
/// Longer transfers go in pieces of this size, so that values of any size need no more memory.
pub(super) const PIECE_BYTES: usize = STAGING_BYTES as usize / 4;

/// A queue's operations complete in order, so its staging memory is a ring.
pub(super) struct Staging {
    base: u64,
    taken: u64,
    returned: u64,
}

impl Staging {
    pub fn new(base: u64) -> Self {
        Self { base, taken: 0, returned: 0 }
    }

    /// The offset of `len` contiguous bytes, if there is room.
    pub fn take(&mut self, len: usize) -> Option<u64> {
        let len = len as u64;
        let wraps = self.taken % STAGING_BYTES + len > STAGING_BYTES;
        let start = if wraps { self.taken.next_multiple_of(STAGING_BYTES) } else { self.taken };
        if start + len - self.returned > STAGING_BYTES {
            return None;
        }
        self.taken = start + len;
        Some(self.base + start % STAGING_BYTES)
    }

    /// Stands for all that has been taken so far.
    pub fn mark(&self) -> u64 {
        self.taken
    }

    pub fn give_back(&mut self, mark: u64) {
        self.returned = mark;
    }

    /// Starts again with the memory that is likeliest to be cached. None may be in use.
    pub fn rewind(&mut self) {
        *self = Self::new(self.base);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_piece_never_straddles_the_end_or_overlaps_one_in_use() {
        let mut staging = Staging::new(1000);
        assert_eq!(staging.take(8), Some(1000));
        let first = staging.mark();
        for piece in 0..3 {
            assert_eq!(staging.take(PIECE_BYTES), Some(1008 + piece * PIECE_BYTES as u64));
        }
        staging.give_back(first);
        assert_eq!(staging.take(PIECE_BYTES), None);
        staging.give_back(first + PIECE_BYTES as u64);
        assert_eq!(staging.take(PIECE_BYTES), Some(1000));
        assert_eq!(staging.take(16), None);
        staging.give_back(staging.mark());
        staging.rewind();
        assert_eq!(staging.take(STAGING_BYTES as usize), Some(1000));
    }
}
