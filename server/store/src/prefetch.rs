//! Starting many cache misses at once.
//!
//! A prefetch that misses the TLB holds its CPU up until the page is found, and only those that
//! follow within a few hundred instructions overlap with it. So addresses are worked out first, and
//! prefetched in a loop that does nothing else.

/// A longer burst is partly lost: with 32 pieces, reads are a fifth slower on AMD's Zen 3.
const BATCH: usize = 12;
/// Two cache lines, after which the hardware takes over.
pub(crate) const PIECE_BYTES: usize = 128;
const SLOT_BYTES: usize = 512;

/// Prefetches what it is given, at the latest when it is dropped.
pub(crate) struct Prefetcher {
    /// The first and the last byte of each piece.
    pieces: [[usize; 2]; BATCH],
    len: usize,
}

impl Prefetcher {
    #[inline]
    pub fn new() -> Self {
        Self { pieces: [[0; 2]; BATCH], len: 0 }
    }

    /// Adds the first two cache lines of some bytes.
    #[inline(always)]
    pub fn add(&mut self, address: usize, len: usize) {
        self.pieces[self.len.min(BATCH - 1)] =
            [address, address.wrapping_add(len.clamp(1, PIECE_BYTES / 2 + 1) - 1)];
        self.len += 1;
        if self.len == BATCH {
            self.flush();
        }
    }

    /// As [`Prefetcher::add`], for a slot, of which a packed collection needs more than two lines.
    #[inline(always)]
    pub fn add_slot(&mut self, address: usize, len: usize) {
        self.add(address, len);
        if len > PIECE_BYTES {
            self.add_rest(address, len);
        }
    }

    #[inline(never)]
    fn add_rest(&mut self, address: usize, len: usize) {
        for start in (PIECE_BYTES..len.min(SLOT_BYTES)).step_by(PIECE_BYTES) {
            self.add(address + start, len - start);
        }
    }

    pub fn flush(&mut self) {
        let pieces = &self.pieces[..std::mem::take(&mut self.len)];
        // The second lines come after all first ones, by when their pages have been found.
        pieces.iter().for_each(|&[first, _]| loco_core::prefetch(first));
        pieces.iter().for_each(|&[_, last]| loco_core::prefetch(last));
    }
}

impl Drop for Prefetcher {
    #[inline]
    fn drop(&mut self) {
        self.flush();
    }
}
