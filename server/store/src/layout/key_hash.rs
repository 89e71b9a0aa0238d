//! From a key to its hash and its partition.

pub const PARTITIONS: usize = 1024;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub struct Partition(u16);

/// The low bits of a [`KeyHash`], which are not of the hash.
pub(crate) const KIND_BITS: u32 = 6;
const PAGE: u64 = 1 << 5;
/// A page shares with its key all bits of its hash but so many, and so its partition and its lock.
pub(super) const PAGE_BITS: u32 = 24;

/// One of the sixteen keyspaces that SELECT chooses from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Database(u8);

/// What the store knows a key by. Keys that share it share a lock.
///
/// ```text
/// | partition: 10 bits | more of the hash: 26 bits | is a page: 1 bit | database: 4 bits | zero: 1 bit |
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct KeyHash(u64);

impl Database {
    pub const COUNT: usize = 16;

    pub fn new(index: i64) -> Option<Self> {
        (0..Self::COUNT as i64).contains(&index).then_some(Self(index as u8))
    }

    #[inline]
    pub fn wrapping(bits: u64) -> Self {
        Self(bits as u8 % Self::COUNT as u8)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl Partition {
    pub fn new(index: usize) -> Self {
        Self((index % PARTITIONS) as u16)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..PARTITIONS).map(Self::new)
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % PARTITIONS
    }
}

impl KeyHash {
    #[inline]
    pub fn of(database: Database, key: &[u8], seed: u64) -> Self {
        let hash: u64 = cityhasher::hash_with_seed(key, seed ^ u64::from(database.0));
        // Snapshots are by partition, so that must come from these bits of the hash for ever.
        Self::from_bits(hash << 5 & !PAGE | u64::from(database.0) << 1)
    }

    /// The hash of one of this key's pages. Any 2^18 numbers in a row give different ones.
    #[inline]
    pub fn of_page(self, number: u64) -> Self {
        let own = (number << KIND_BITS) % (1 << PAGE_BITS);
        Self(self.0 >> PAGE_BITS << PAGE_BITS | own | PAGE | (self.0 % PAGE))
    }

    #[inline]
    pub fn is_page(self) -> bool {
        self.0 & PAGE != 0
    }

    #[inline]
    pub fn database(self) -> Database {
        Database::wrapping(self.0 >> 1)
    }

    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits % ((PARTITIONS as u64) << 32))
    }

    #[inline]
    pub fn new(partition: Partition, tag: u32) -> Self {
        Self((partition.index() as u64) << 32 | u64::from(tag))
    }

    #[inline]
    pub fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub fn partition(self) -> Partition {
        Partition((self.0 >> 32) as u16)
    }

    /// The same, spread over all bits as a hash table needs it.
    #[inline]
    pub fn mixed(self) -> u64 {
        self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26)
    }

    /// What tells keys apart within their partition.
    #[inline]
    pub fn tag(self) -> u32 {
        self.0 as u32
    }
}
