//! How much each node's arena has left, by the real size of each partition.

use std::collections::BTreeMap;
use std::sync::Arc;

use loco_core::NodeId;
use locokv_store::{Partition, Placement, Priority};

use crate::status::PartitionSizes;

const SUBSTITUTE_PERCENT: u64 = 90;

/// What the nodes that are present say of the partitions' sizes.
#[derive(Default, PartialEq)]
pub(crate) struct Sizes(pub BTreeMap<NodeId, Arc<PartitionSizes>>);

/// How full a copy may make its node.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Limit {
    /// For one that belongs on an absent node. Clients must still be able to write.
    Substitute,
    /// For one that belongs there. What a node held before it failed, it can hold again.
    OwnShare,
    /// For one that comes from a snapshot.
    Load,
}

#[derive(Clone)]
pub(super) struct Room {
    /// By node: its arena's bytes, and those of the copies that are placed on it.
    nodes: BTreeMap<NodeId, (u64, u64)>,
    /// By partition.
    sizes: Vec<u64>,
    evicts: bool,
}

impl Sizes {
    /// In memory if it serves, and otherwise in its snapshot. Every index has every partition, so
    /// the leader's own counts the latest writes.
    fn of(&self, partition: Partition, placement: &Placement) -> u64 {
        let is_in_memory = placement.is_serving() && !placement.replicas.is_empty();
        let lists =
            self.0.values().map(|sizes| if is_in_memory { &sizes.in_memory } else { &sizes.saved });
        lists.filter_map(|sizes| sizes.get(partition.index()).copied()).max().unwrap_or(0)
    }
}

impl Limit {
    /// The order in which copies get room. Substitutes come last, or the others would be added on
    /// top.
    pub const ORDER: [Self; 3] = [Self::Load, Self::OwnShare, Self::Substitute];

    fn bytes(self, arena_bytes: u64) -> u64 {
        match self {
            Self::Substitute => arena_bytes / 100 * SUBSTITUTE_PERCENT,
            Self::OwnShare => Priority::Move.usable_bytes(arena_bytes),
            Self::Load => Priority::Load.usable_bytes(arena_bytes),
        }
    }
}

impl Room {
    /// A copy that is being made counts as if it were whole.
    pub fn new(
        arenas: impl Iterator<Item = (NodeId, u64)>,
        placements: &[Placement],
        sizes: &Sizes,
        evicts: bool,
    ) -> Self {
        let mut nodes: BTreeMap<_, _> = arenas.map(|(node, bytes)| (node, (bytes, 0))).collect();
        let sizes: Vec<_> = Partition::all()
            .zip(placements)
            .map(|(each, placement)| sizes.of(each, placement))
            .collect();
        for (placement, size) in placements.iter().zip(&sizes) {
            for replica in placement.in_use() {
                nodes.entry(replica.node).and_modify(|(_, held)| *held += size);
            }
        }
        Self { nodes, sizes, evicts }
    }

    /// Sets room aside on `node`, if it has any.
    pub fn take(&mut self, node: NodeId, partition: Partition, limit: Limit) -> bool {
        let size = self.sizes[partition.index()];
        let fits = size <= self.left_on(node, limit);
        self.nodes.entry(node).and_modify(|(_, held)| *held += if fits { size } else { 0 });
        fits
    }

    /// As [`Room::take`], but a cache evicts to make the room.
    pub fn take_for_copy(&mut self, node: NodeId, partition: Partition, limit: Limit) -> bool {
        self.take(node, partition, limit)
            || (self.evicts && self.sizes[partition.index()] <= limit.bytes(self.nodes[&node].0))
    }

    /// Sets room aside on whichever of the allowed nodes has the most.
    pub fn take_anywhere(
        &mut self,
        partition: Partition,
        limit: Limit,
        is_allowed: impl Fn(NodeId) -> bool,
    ) -> Option<NodeId> {
        let allowed = self.nodes.keys().copied().filter(|&node| is_allowed(node));
        let node = allowed.max_by_key(|&node| self.left_on(node, limit))?;
        self.take(node, partition, limit).then_some(node)
    }

    fn left_on(&self, node: NodeId, limit: Limit) -> u64 {
        let (arena_bytes, held) = self.nodes[&node];
        limit.bytes(arena_bytes).saturating_sub(held)
    }
}
