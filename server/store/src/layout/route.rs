//! From a partition to its nodes and its locks.

use loco_core::NodeId;
use loco_core::objects::LockId;

use super::geometry::LockTable;
use super::key_hash::{KeyHash, PARTITIONS, Partition};
use super::placement::{Condition, MAX_BACKUPS, Placement};

/// The nodes that hold each partition.
pub(crate) struct PartitionMap {
    routes: [Route; PARTITIONS],
}

/// One aligned word, so that copying it is one move.
#[derive(Clone, Copy, Debug)]
#[repr(align(8))]
pub(crate) struct Route {
    nodes: [NodeId; 1 + MAX_BACKUPS],
    count: u8,
    locks: LockTable,
    pub condition: Condition,
    /// Whether the key is being loaded from a snapshot.
    pub is_loading: bool,
}

impl PartitionMap {
    /// Deals out partitions in proportion to the nodes' arenas, so that all fill at the same rate.
    pub fn by_arena(arenas: &[(NodeId, u64)], locks: LockTable) -> Self {
        let mut dealt = vec![0u128; arenas.len()];
        let routes = std::array::from_fn(|_| {
            let load_with_one_more =
                |index: usize| ((dealt[index] + 1) << 64) / u128::from(arenas[index].1);
            let lightest = (0..arenas.len())
                .min_by_key(|&index| load_with_one_more(index))
                .expect("there is a node");
            dealt[lightest] += 1;
            Route::alone(arenas[lightest].0, Condition::Serving, locks)
        });
        Self { routes }
    }

    /// A partition that is down is routed to `me`, where its keys are refused.
    pub fn of(placements: &[Placement], me: NodeId, locks: LockTable) -> Self {
        let routes = std::array::from_fn(|index| {
            let mut route = Route::alone(me, placements[index].condition, locks);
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
        self.route(hash.partition()).lock_of(hash)
    }
}

impl Route {
    fn alone(node: NodeId, condition: Condition, locks: LockTable) -> Self {
        Self { nodes: [node; 1 + MAX_BACKUPS], count: 1, locks, condition, is_loading: false }
    }

    #[inline]
    pub fn primary(&self) -> NodeId {
        self.nodes[0]
    }

    #[inline]
    pub fn lock_of(&self, hash: KeyHash) -> LockId {
        LockId { node: self.primary(), index: self.locks.lock_of(hash) }
    }

    /// The primary, then the backups.
    #[inline]
    pub fn nodes(&self) -> &[NodeId] {
        &self.nodes[..self.count.into()]
    }

    /// A number that is the same for routes with the same nodes, in the same order.
    #[inline]
    pub fn nodes_word(&self) -> u32 {
        self.nodes().iter().fold(0, |word, node| word << 8 | u32::from(node.0))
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
    use crate::layout::Geometry;

    #[test]
    fn partitions_follow_the_sizes_of_the_arenas() {
        let map = PartitionMap::by_arena(
            &[(NodeId(1), 1 << 30), (NodeId(5), 2 << 30), (NodeId(9), 1 << 30)],
            Geometry::FULL.locks,
        );
        let share = |node| map.routes.iter().filter(|route| route.primary().0 == node).count();
        assert_eq!([share(1), share(5), share(9)], [256, 512, 256]);
    }
}
