//! The keys that a worker may have left half done in the indexes, if the epoch ended now.

use std::collections::VecDeque;

use crate::layout::KeyHash;

/// The room that stays after a long commit.
const KEPT_CAPACITY: usize = 4096;

/// The hashes of one worker's index changes, from the first whose commit is not known to be finished.
#[derive(Default)]
pub(crate) struct Unfinished {
    /// How many came before those.
    start: u64,
    hashes: VecDeque<KeyHash>,
}

impl Unfinished {
    /// The position of the next.
    #[inline]
    pub fn end(&self) -> u64 {
        self.start + self.hashes.len() as u64
    }

    #[inline]
    pub fn extend(&mut self, hashes: impl IntoIterator<Item = KeyHash>) {
        self.hashes.extend(hashes);
    }

    #[inline]
    pub fn forget_before(&mut self, position: u64) {
        let start = position.clamp(self.start, self.end());
        self.hashes.drain(..(start - self.start) as usize);
        self.start = start;
        if self.hashes.capacity() > KEPT_CAPACITY.max(4 * self.hashes.len()) {
            self.hashes.shrink_to(KEPT_CAPACITY.max(2 * self.hashes.len()));
        }
    }

    pub fn hashes(&self) -> impl Iterator<Item = KeyHash> {
        self.hashes.iter().copied()
    }
}
