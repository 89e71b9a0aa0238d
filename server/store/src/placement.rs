//! From a key to its partition, its lock and its nodes.

use std::ops::Range;

use loco_core::NodeId;
use loco_core::objects::LockId;

use super::charter::{Condition, MAX_BACKUPS, Placement};

pub const PARTITIONS: usize = 1024;
/// The simulation has few, since each of its many recoveries reads them all.
const LOCKS_PER_PARTITION: u32 = if cfg!(test) { 2 } else { 256 };
/// Every node has room for all locks, so that any node can be any partition's primary.
pub(super) const LOCKS: u32 = PARTITIONS as u32 * LOCKS_PER_PARTITION;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub struct Partition(u16);

/// The low bits of a [`KeyHash`], which are not of the hash.
pub(super) const KIND_BITS: u32 = 5;

/// One of the sixteen keyspaces that SELECT chooses from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Database(u8);

/// What the store knows a key by. Keys that share it share a lock.
///
/// ```text
/// | partition: 10 bits | more of the hash: 27 bits | database: 4 bits | zero: 1 bit |
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct KeyHash(u64);

/// The nodes that hold each partition.
pub(super) struct PartitionMap {
    routes: [Route; PARTITIONS],
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Route {
    nodes: [NodeId; 1 + MAX_BACKUPS],
    count: u8,
    pub condition: Condition,
    /// Whether this is the way of a key that comes from a snapshot.
    pub is_loading: bool,
}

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

    pub(super) fn locks(self) -> Range<u32> {
        let first = self.index() as u32 * LOCKS_PER_PARTITION;
        first..first + LOCKS_PER_PARTITION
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
        Self::from_bits(hash << KIND_BITS | u64::from(database.0) << 1)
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

    /// What tells keys apart within their partition.
    #[inline]
    pub fn tag(self) -> u32 {
        self.0 as u32
    }

    /// Rises with the hash, so sorting by hash brings the keys of one lock together.
    #[inline]
    pub fn lock(self) -> u32 {
        (self.0 / ((1 << 32) / u64::from(LOCKS_PER_PARTITION))) as u32
    }
}

impl PartitionMap {
    /// Deals out partitions in proportion to the nodes' arenas, so that all fill at the same rate.
    pub fn by_arena(arenas: &[(NodeId, u64)]) -> Self {
        let mut dealt = vec![0u128; arenas.len()];
        let routes = std::array::from_fn(|_| {
            let load_with_one_more =
                |index: usize| ((dealt[index] + 1) << 64) / u128::from(arenas[index].1);
            let lightest = (0..arenas.len())
                .min_by_key(|&index| load_with_one_more(index))
                .expect("there is a node");
            dealt[lightest] += 1;
            Route::alone(arenas[lightest].0, Condition::Serving)
        });
        Self { routes }
    }

    /// A partition that is down is routed to `me`, where its keys are refused.
    pub fn of(placements: &[Placement], me: NodeId) -> Self {
        let routes = std::array::from_fn(|index| {
            let mut route = Route::alone(me, placements[index].condition);
            for (rank, replica) in placements[index].in_use().iter().enumerate() {
                (route.nodes[rank], route.count) = (replica.node, rank as u8 + 1);
            }
            route
        });
        Self { routes }
    }

    #[inline]
    pub fn route(&self, partition: Partition) -> Route {
        self.routes[partition.index()]
    }

    pub fn lock_of(&self, hash: KeyHash) -> LockId {
        LockId { node: self.route(hash.partition()).primary(), index: hash.lock() }
    }
}

impl Route {
    fn alone(node: NodeId, condition: Condition) -> Self {
        Self { nodes: [node; 1 + MAX_BACKUPS], count: 1, condition, is_loading: false }
    }

    #[inline]
    pub fn primary(&self) -> NodeId {
        self.nodes[0]
    }

    /// The primary, then the backups.
    #[inline]
    pub fn nodes(&self) -> &[NodeId] {
        &self.nodes[..self.count.into()]
    }

    pub fn rank_of(&self, node: NodeId) -> Option<usize> {
        self.nodes().iter().position(|&holder| holder == node)
    }

    #[inline]
    pub fn backups(&self) -> &[NodeId] {
        &self.nodes()[1..]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn partitions_follow_the_sizes_of_the_arenas() {
        let map = PartitionMap::by_arena(&[
            (NodeId(1), 1 << 30),
            (NodeId(5), 2 << 30),
            (NodeId(9), 1 << 30),
        ]);
        let share = |node| map.routes.iter().filter(|route| route.primary().0 == node).count();
        assert_eq!([share(1), share(5), share(9)], [256, 512, 256]);
    }

    #[test]
    fn a_lock_belongs_to_one_partition() {
        let highest = KeyHash::from_bits(u64::MAX);
        assert_eq!((highest.lock(), highest.partition().index()), (LOCKS - 1, PARTITIONS - 1));
        assert_eq!(KeyHash::from_bits(1 << 32).lock(), LOCKS_PER_PARTITION);
    }
}
