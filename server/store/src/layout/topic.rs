//! What a worker may ask to hear of, as one word.
//!
//! ```text
//! | kind: 3 bits | length of a prefix: 6 bits | hash of the name: 55 bits |
//! ```
//!
//! Two names with one hash only bring a worker messages that it has no use for.

use super::key_hash::Database;

/// A longer prefix is cut to this.
pub(crate) const MAX_PREFIX_BYTES: usize = 32;
const HASH_BITS: u32 = 55;
const KIND_SHIFT: u32 = 61;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Topic(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TopicKind {
    /// Writes of a key, for waiters that take from it.
    Consumers,
    /// The same, for waiters that only read it.
    Readers,
    Channel,
    Prefix,
    Keyspace,
    Commands,
}

impl TopicKind {
    pub const ALL: [Self; 6] = [
        Self::Consumers,
        Self::Readers,
        Self::Channel,
        Self::Prefix,
        Self::Keyspace,
        Self::Commands,
    ];
}

impl Topic {
    /// What happens to any key.
    pub const KEYSPACE: Self = Self((TopicKind::Keyspace as u64) << KIND_SHIFT);
    /// Every command that is run.
    pub const COMMANDS: Self = Self((TopicKind::Commands as u64) << KIND_SHIFT);

    pub fn channel(name: &[u8]) -> Self {
        Self::named(TopicKind::Channel, name, 0)
    }

    /// All channels whose names start so.
    pub fn prefix(start: &[u8]) -> Self {
        let start = &start[..start.len().min(MAX_PREFIX_BYTES)];
        Self(Self::named(TopicKind::Prefix, start, 0).0 | (start.len() as u64) << HASH_BITS)
    }

    pub(crate) fn consumers(database: Database, key: &[u8]) -> Self {
        Self::named(TopicKind::Consumers, key, database.index() as u64)
    }

    pub(crate) fn readers(database: Database, key: &[u8]) -> Self {
        Self::named(TopicKind::Readers, key, database.index() as u64)
    }

    pub(crate) fn kind(self) -> TopicKind {
        TopicKind::ALL[(self.0 >> KIND_SHIFT) as usize]
    }

    pub(crate) fn is_of_key(self) -> bool {
        matches!(self.kind(), TopicKind::Consumers | TopicKind::Readers)
    }

    pub(crate) fn prefix_len(self) -> usize {
        (self.0 << (u64::BITS - KIND_SHIFT) >> (u64::BITS - KIND_SHIFT + HASH_BITS)) as usize
    }

    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    fn named(kind: TopicKind, name: &[u8], seed: u64) -> Self {
        let hash: u64 = cityhasher::hash_with_seed(name, seed);
        Self((kind as u64) << KIND_SHIFT | hash >> (u64::BITS - HASH_BITS))
    }
}

#[test]
fn a_prefix_keeps_its_kind_and_its_length() {
    for (len, kept) in [(0, 0), (7, 7), (MAX_PREFIX_BYTES, MAX_PREFIX_BYTES), (99, 32)] {
        let topic = Topic::prefix(&vec![0xff; len]);
        assert_eq!((topic.kind(), topic.prefix_len()), (TopicKind::Prefix, kept));
    }
}
