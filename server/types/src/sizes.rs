//! When a value gets pages, and how large those are. No stored value depends on these to be read.

use locokv_store::PAGE_OVERHEAD_BYTES;

#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    /// The longest collection that lies packed in its key's slot.
    pub(crate) packed_bytes: usize,
    /// What a hash table's buckets hold on average.
    pub(crate) bucket_bytes: usize,
    /// The pages that are changed at random places: the leaves of a sorted tree, and all inner nodes.
    pub(crate) node_bytes: usize,
    /// Those that are mostly changed at one end: the leaves of lists and streams, and the parts of strings.
    pub(crate) sequence_bytes: usize,
    /// The longest element that lies among its neighbours. A longer one has pages to itself.
    pub(crate) element_bytes: usize,
    /// The longest string that is kept in one slot if it is written whole.
    pub(crate) whole_string_bytes: usize,
    /// Gives the secret that a new hash table hashes its members with.
    pub new_seed: fn() -> u64,
}

impl Sizes {
    pub const FULL: Self = Self {
        packed_bytes: 4 << 10,
        bucket_bytes: 512,
        node_bytes: (1 << 10) - PAGE_OVERHEAD_BYTES,
        sequence_bytes: (8 << 10) - PAGE_OVERHEAD_BYTES,
        element_bytes: 2 << 10,
        whole_string_bytes: 128 << 10,
        new_seed: rand::random,
    };

    /// For tests: a handful of members makes a tree of several levels.
    pub const TINY: Self = Self {
        packed_bytes: 40,
        bucket_bytes: 16,
        node_bytes: 56,
        sequence_bytes: 24,
        element_bytes: 20,
        whole_string_bytes: 48,
        new_seed: || 7,
    };
}
