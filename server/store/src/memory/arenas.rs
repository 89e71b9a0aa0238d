//! The arenas of all nodes, as one node sees them in one epoch.

use std::sync::Arc;

use loco_core::{Address, Manager, NodeId, Region};
use parking_lot::{Mutex, MutexGuard};

use super::arena::Arena;
use super::demand::Demand;
use crate::layout::{Extent, Grant, Location, Priority};
use crate::options::Options;

pub(crate) struct Arenas {
    me: NodeId,
    region: Region,
    /// The free space of this node's arena, which outlasts the epoch.
    own: Arc<Mutex<Arena>>,
    demand: Demand,
}

impl Arenas {
    pub fn new(me: NodeId, region: Region, own: Arc<Mutex<Arena>>, options: &Options) -> Self {
        Self { me, region, own, demand: Demand::new(options) }
    }

    #[inline]
    pub fn address(&self, node: NodeId, location: Location) -> Address {
        self.region.at(node, location.offset())
    }

    /// The word at `offset` in a slot.
    #[inline]
    pub fn address_in(&self, node: NodeId, location: Location, offset: usize) -> Address {
        self.region.at(node, location.offset() + offset as u64)
    }

    pub fn own_address(&self, offset: u64) -> Address {
        self.region.at(self.me, offset)
    }

    pub fn bytes(&self, node: NodeId) -> u64 {
        self.region.len(node)
    }

    pub fn own(&self) -> MutexGuard<'_, Arena> {
        self.own.lock()
    }

    pub fn demand(&self) -> &Demand {
        &self.demand
    }

    /// Takes slots of `sizes` and a spare from this node's arena.
    pub fn grant(&self, manager: &Manager, sizes: &[(u64, Priority)]) -> Grant {
        let grant = self.change_own(|arena| arena.grant(sizes));
        let slots = grant
            .offsets
            .iter()
            .zip(sizes)
            .filter_map(|(&offset, &(len, _))| Some(Extent { offset: offset?, len }));
        for Extent { offset, len } in slots.chain([grant.spare]).filter(|extent| extent.len > 0) {
            manager.expect_use(self.own_address(offset), len);
        }
        grant
    }

    pub fn take_back(&self, extents: &[Extent], clears: u64) {
        self.change_own(|arena| extents.iter().for_each(|&extent| arena.take_back(extent, clears)));
    }

    fn change_own<T>(&self, change: impl FnOnce(&mut Arena) -> T) -> T {
        let mut arena = self.own();
        let result = change(&mut arena);
        self.demand.review(&arena);
        result
    }
}
