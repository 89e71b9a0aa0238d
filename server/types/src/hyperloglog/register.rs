//! The register that an element falls in, and the rank that it offers to it. A register keeps the
//! highest rank that it was offered, or 0.
//!
//! ```text
//! bit 63                                14 13          0
//!    | rank: 1 + the zeros at the low end |    index    |    the element's MurmurHash64A
//! ```

const INDEX_BITS: u32 = 14;
const HASH_SEED: u64 = 0xadc8_3b19;

pub(super) const REGISTERS: usize = 1 << INDEX_BITS;
pub(super) const MAX_RANK: u8 = (u64::BITS - INDEX_BITS + 1) as u8;

#[derive(Clone, Copy)]
pub(super) struct Register {
    pub index: usize,
    pub rank: u8,
}

impl Register {
    pub fn of(element: &[u8]) -> Self {
        let hash = murmur2::murmur64a(element, HASH_SEED);
        let zeros = (hash >> INDEX_BITS).trailing_zeros() as u8;
        Self { index: hash as usize % REGISTERS, rank: MAX_RANK.min(zeros + 1) }
    }
}
