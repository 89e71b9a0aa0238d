//! The simulation as a fabric.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Cpu;
use super::world::World;
use crate::fabric::{Doorbells, Event, Fabric, Operation, Port};
use crate::manager::Streams;
use crate::memory::Memory;
use crate::{Config, Error, NodeId, Participant, ThreadId};

struct SimFabric {
    node: NodeId,
    doorbells: Arc<Doorbells>,
    device_bytes: u64,
    world: Arc<Mutex<World>>,
}

pub(super) fn open(
    world: &Arc<Mutex<World>>,
    config: &Config,
    memory_bytes: usize,
) -> Box<dyn Fabric> {
    let map = |bytes| Memory::sparse(bytes).expect("there is memory to simulate with");
    let device_bytes = config.verbs.device_memory_bytes;
    let doorbells = world.lock().doorbells_of(config.node).unwrap_or_else(|| {
        Doorbells::new(map(memory_bytes), config.threads).expect("there are files to simulate with")
    });
    world.lock().seat(config, doorbells.clone(), map(device_bytes.max(8) as usize));
    Box::new(SimFabric { node: config.node, doorbells, device_bytes, world: world.clone() })
}

impl Fabric for SimFabric {
    fn doorbells(&self) -> &Arc<Doorbells> {
        &self.doorbells
    }

    fn device_bytes(&self) -> u64 {
        self.device_bytes
    }

    /// The simulation may be told to at any time.
    fn may_reorder_puts(&self) -> bool {
        true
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

impl Port for Cpu {
    fn post(&mut self, node: NodeId, operation: Operation) {
        self.world.lock().post(self.index, node, operation);
    }

    fn poll(&mut self, events: &mut Vec<Event>) {
        events.append(&mut self.world.lock().cpus[self.index].events);
    }

    fn sever(&mut self, node: NodeId) {
        self.world.lock().sever(self.index, node);
    }

    fn simulated_cpu(&self) -> Option<Cpu> {
        Some(self.clone())
    }
}
