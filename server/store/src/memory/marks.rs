//! A bit for each word of an arena.

use crate::layout::Extent;
use crate::layout::words::WORD;

const UNIT: u64 = WORD as u64;
const BITS: u64 = u64::BITS as u64;

pub(super) struct Marks {
    bits: Vec<u64>,
    end: u64,
}

impl Marks {
    /// For the bytes before `end`, with none marked. The kernel zeroes the bits as they are first touched.
    pub fn new(end: u64) -> Self {
        Self { bits: vec![0; end.div_ceil(UNIT * BITS) as usize], end }
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    /// What lies past the end is left out.
    pub fn mark(&mut self, extent: Extent) {
        let (mut bit, end) = (extent.offset / UNIT, extent.end().min(self.end) / UNIT);
        while bit < end {
            let count = (BITS - bit % BITS).min(end - bit);
            self.bits[(bit / BITS) as usize] |= u64::MAX >> (BITS - count) << (bit % BITS);
            bit += count;
        }
    }

    /// The offset of the first word from `start` on that is marked, or that is not. `end` if none before that is.
    pub fn find(&self, is_marked: bool, start: u64, end: u64) -> u64 {
        let mut bit = start / UNIT;
        while bit * UNIT < end {
            let bits = self.bits[(bit / BITS) as usize];
            let wanted = if is_marked { bits } else { !bits } >> (bit % BITS);
            if wanted != 0 {
                return end.min((bit + u64::from(wanted.trailing_zeros())) * UNIT);
            }
            bit += BITS - bit % BITS;
        }
        end
    }
}
