//! The simulation as a fabric.

use std::sync::Arc;

use parking_lot::Mutex;

use super::cpu::Cpu;
use super::world::World;
use crate::error::Error;
use crate::fabric::connection::Streams;
use crate::fabric::doorbell::Doorbells;
use crate::fabric::traits::{Fabric, FabricConfig, Port};
use crate::ids::{NodeId, Participant, ThreadId};
use crate::memory::Memory;

struct SimFabric {
    node: NodeId,
    doorbells: Arc<Doorbells>,
    device_bytes: u64,
    world: Arc<Mutex<World>>,
}

/// Adds the node of `config` to `world`. `nodes` are all that the cluster may ever have.
pub(crate) fn open(
    world: &Arc<Mutex<World>>,
    config: &FabricConfig<'_>,
    nodes: &[NodeId],
) -> Box<dyn Fabric> {
    let &FabricConfig { node, threads, memory_bytes, .. } = config;
    let map = |bytes| Memory::sparse(bytes).expect("there is memory to simulate with");
    let device_bytes = config.verbs.device_memory_bytes;
    let doorbells = world.lock().doorbells_of(node).unwrap_or_else(|| {
        Doorbells::new(map(memory_bytes), threads).expect("there are files to simulate with")
    });
    world.lock().add_node(
        node,
        threads,
        nodes,
        doorbells.clone(),
        map(device_bytes.max(8) as usize),
    );
    Box::new(SimFabric { node, doorbells, device_bytes, world: world.clone() })
}

impl Fabric for SimFabric {
    fn doorbells(&self) -> &Arc<Doorbells> {
        &self.doorbells
    }

    fn device_bytes(&self) -> u64 {
        self.device_bytes
    }

    /// Unless memory is mapped, the simulation may be told to at any time.
    fn may_reorder_puts(&self) -> bool {
        !self.world.lock().maps_own_memory
    }

    /// All nodes are in one world already.
    fn offer(&mut self, _: NodeId, _: usize) -> Result<Vec<u8>, Error> {
        Ok(Vec::new())
    }

    fn connect(&mut self, _: &[(NodeId, Vec<u8>)], _: &dyn Streams) -> Result<(), Error> {
        Ok(())
    }

    fn port(&self, thread: ThreadId) -> Result<Box<dyn Port>, Error> {
        let index = self.world.lock().cpu_of(Participant { node: self.node, thread });
        Ok(Box::new(Cpu { world: self.world.clone(), index }))
    }
}
