//! What a look-up finds.

use smallvec::SmallVec;

use super::shard::Generation;
use crate::layout::{Location, Slots};

/// The slots whose keys have some hash: almost always none or one.
#[derive(Clone, Debug)]
pub(crate) struct Lookup {
    pub locations: SmallVec<[Location; 2]>,
    pub generation: Generation,
}

/// What a key keeps of a look-up that was made ahead of time. With one slot or none, that is all.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Summary {
    pub generation: Generation,
    /// The longest slot, and its copies. It has a size of zero if there is none.
    pub longest: Slots,
    pub count: u32,
    /// Whether it was the key's first use in this tick.
    pub has_renewed: bool,
}

impl Summary {
    #[inline]
    pub fn location(&self) -> Option<Location> {
        (self.count > 0).then_some(self.longest.primary)
    }
}

impl Default for Summary {
    #[inline]
    fn default() -> Self {
        Self {
            generation: Generation::default(),
            longest: Slots::alone(Location::from_bits(0), false),
            count: 0,
            has_renewed: false,
        }
    }
}
