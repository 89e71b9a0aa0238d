//! The verbs fabric: RoCE and InfiniBand.
//!
//! Each thread has a queue pair to each node, and one completion queue for them all. That includes
//! its own node, because the CPU's atomics are not atomic against the NIC's. The far end of each
//! queue pair belongs to no thread, so nodes may have different numbers of threads.
//!
//! What a thread posts in one turn goes out as one chain a node, of which only the last request
//! is signalled.
#![allow(unsafe_code)]

mod choice;
mod device_memory;
mod port;
mod queue_pair;
mod responder;
mod sys;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use ibverbs_sys as ffi;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit, setrlimit};
use serde::{Deserialize, Serialize};

use super::{
    Blueprint, Doorbells, Fabric, LESS_MEMORY, Medium, Port, QUEUE_DEPTH, decode_offer,
    encode_offer,
};
use crate::error::During;
use crate::ids::table_len;
use crate::manager::{Streams, random_bytes};
use crate::memory::{MAX_THREADS, Memory};
use crate::{Error, NodeId, ThreadId};
pub(super) use choice::survey;
use device_memory::DeviceMemory;
use port::VerbsPort;
use queue_pair::{QueuePair, Route, Unconnected};
use responder::{RECEIVES, Responder};
use sys::{Completions, Registration};

pub(super) struct VerbsMedium {
    node: NodeId,
    threads: usize,
    device_memory_bytes: u64,
    route: Route,
    registration: Arc<Registration>,
    doorbells: Arc<Doorbells>,
}

struct Verbs {
    node: NodeId,
    route: Route,
    registration: Arc<Registration>,
    device_memory: Option<DeviceMemory>,
    doorbells: Arc<Doorbells>,
    /// By thread.
    completions: Vec<Arc<Completions>>,
    wakes: Arc<Completions>,
    offered: BTreeMap<NodeId, Ends>,
    /// By thread, then by node, until the thread takes them.
    pairs: Mutex<Vec<Vec<Option<QueuePair>>>>,
    responder: Mutex<Option<Responder>>,
}

/// Our ends of the queue pairs between this node and one other.
struct Ends {
    /// One for each of our threads.
    sending: Vec<Unconnected>,
    /// One for each of its threads.
    responding: Vec<Unconnected>,
}

#[derive(Serialize, Deserialize)]
struct Offer {
    route: Route,
    sending: Vec<u32>,
    responding: Vec<u32>,
}

impl VerbsMedium {
    pub fn open(blueprint: &Blueprint<'_>) -> Result<Self, Error> {
        let choice = choice::choose(blueprint.verbs, blueprint.address)?;
        let bytes = blueprint.memory_bytes;
        let memory = Memory::private(bytes)
            .during_with(format!("map {bytes} bytes of memory"), LESS_MEMORY)?;
        let doorbells = Doorbells::new(memory, blueprint.threads).during("create doorbells")?;
        raise_memlock_limit();
        let registration = Registration::new(choice.device.clone(), doorbells.memory.clone())
            .during_with(
                format!("register {} MiB with {}", bytes.div_ceil(1 << 20), choice.name),
                memlock_remedy(),
            )?;
        let gid = choice.gid;
        tracing::info!(
            "using {} port {}, GID {} at index {}",
            choice.name,
            choice.port,
            gid.address,
            gid.index
        );
        Ok(Self {
            node: blueprint.node,
            threads: blueprint.threads,
            device_memory_bytes: blueprint.verbs.device_memory_bytes,
            route: Route {
                port: choice.port,
                lid: choice.attributes.lid,
                gid: gid.address.octets(),
                gid_index: gid.index,
                is_ethernet: u32::from(choice.attributes.link_layer)
                    == ffi::IBV_LINK_LAYER_ETHERNET,
                mtu: choice.attributes.active_mtu,
                reads: choice.reads,
                address: registration.address(),
                key: registration.remote_key(),
                device_key: 0,
                first_packet: 0,
            },
            registration,
            doorbells,
        })
    }
}

impl Medium for VerbsMedium {
    fn fabric(&self, nodes: &[NodeId]) -> Result<Box<dyn Fabric>, Error> {
        let (device, port) = (&self.registration.device, self.route.port);
        if device.port(port).during("query the RDMA port")?.state
            != ffi::ibv_port_state::IBV_PORT_ACTIVE
        {
            return Err(Error::Config(format!(
                "RDMA port {port} is no longer active. Check its link"
            )));
        }
        let create = |entries| {
            Completions::new(device, entries)
                .during_with("create a completion queue", memlock_remedy())
        };
        let completions = (0..self.threads)
            .map(|_| create(nodes.len() * QUEUE_DEPTH))
            .collect::<Result<_, _>>()?;
        let most_entries = device.attributes().during("query the RDMA device")?.max_cqe as usize;
        let wakes = create(most_entries.min(nodes.len() * MAX_THREADS * RECEIVES))?;
        let device_memory =
            Some(self.device_memory_bytes).filter(|&bytes| bytes > 0).and_then(|bytes| {
                let fall_back = |cause: &io::Error| {
                    tracing::info!("using ordinary memory in place of device memory: {cause}")
                };
                DeviceMemory::new(device, bytes).inspect_err(fall_back).ok()
            });
        let device_key = device_memory.as_ref().map_or(0, DeviceMemory::remote_key);
        let no_pairs = |_| (0..table_len(nodes)).map(|_| None).collect();
        Ok(Box::new(Verbs {
            node: self.node,
            route: Route {
                device_key,
                first_packet: u32::from_ne_bytes(random_bytes()) >> 8,
                ..self.route
            },
            device_memory,
            registration: self.registration.clone(),
            doorbells: self.doorbells.clone(),
            completions,
            wakes,
            offered: BTreeMap::new(),
            pairs: Mutex::new((0..self.threads).map(no_pairs).collect()),
            responder: Mutex::default(),
        }))
    }
}

impl Verbs {
    fn create_ends(&self, peer_threads: usize) -> io::Result<Ends> {
        let create = |completions, sends, receives| {
            Unconnected::new(&self.registration, completions, self.route, sends, receives)
        };
        Ok(Ends {
            sending: self
                .completions
                .iter()
                .map(|completions| create(completions, QUEUE_DEPTH, 1))
                .collect::<Result<_, _>>()?,
            responding: (0..peer_threads)
                .map(|_| create(&self.wakes, 1, RECEIVES))
                .collect::<Result<_, _>>()?,
        })
    }

    /// Connects our ends to those that `peer` offered, and returns the responding ones.
    fn connect_ends(&mut self, peer: NodeId, offer: Offer) -> io::Result<Vec<QueuePair>> {
        let ends = self.offered.remove(&peer).expect("every peer had an offer");
        for ((end, number), pairs) in
            ends.sending.into_iter().zip(offer.responding).zip(self.pairs.get_mut())
        {
            pairs[peer.index()] = Some(end.connect(offer.route, number)?);
        }
        ends.responding
            .into_iter()
            .zip(offer.sending)
            .map(|(end, number)| end.connect(offer.route, number))
            .collect()
    }
}

impl Fabric for Verbs {
    fn doorbells(&self) -> &Arc<Doorbells> {
        &self.doorbells
    }

    fn device_bytes(&self) -> u64 {
        self.device_memory.as_ref().map_or(0, |memory| memory.len)
    }

    fn offer(&mut self, peer: NodeId, threads: usize) -> Result<Vec<u8>, Error> {
        let ends = self
            .create_ends(threads)
            .during_with(format!("create queue pairs for node {peer}"), memlock_remedy())?;
        let numbers = |ends: &[Unconnected]| ends.iter().map(Unconnected::number).collect();
        let offer = Offer {
            route: self.route,
            sending: numbers(&ends.sending),
            responding: numbers(&ends.responding),
        };
        self.offered.insert(peer, ends);
        Ok(encode_offer(&offer))
    }

    fn connect(&mut self, offers: &[(NodeId, Vec<u8>)], _: &dyn Streams) -> Result<(), Error> {
        let loopback = (self.node, self.offer(self.node, self.completions.len())?);
        let mut responding = Vec::new();
        for (peer, offer) in offers.iter().chain([&loopback]) {
            responding.extend(self.connect_ends(*peer, decode_offer(*peer, offer)?).during_with(
                format!("connect queue pairs to node {peer}"),
                "Check that the two nodes' GIDs are of one kind and can reach each other, or set the GID index",
            )?);
        }
        let responder = Responder::start(responding, self.wakes.clone(), self.doorbells.clone());
        *self.responder.get_mut() = Some(responder.during("start answering peers")?);
        Ok(())
    }

    fn port(&self, thread: ThreadId) -> Result<Box<dyn Port>, Error> {
        let pairs = std::mem::take(&mut self.pairs.lock()[thread.index()]);
        Ok(Box::new(VerbsPort::new(pairs, self.completions[thread.index()].clone())))
    }

    fn revoke(&self) {
        self.responder.lock().take();
    }
}

fn raise_memlock_limit() {
    let mut limit = getrlimit(Resource::Memlock);
    limit.current = limit.maximum;
    // If this fails and the limit matters, registering says so.
    let _ = setrlimit(Resource::Memlock, limit);
}

fn memlock_remedy() -> String {
    getrlimit(Resource::Memlock).current.map_or_else(String::new, |bytes| {
        format!(
            "The memlock limit is {} KiB: raise it with `ulimit -l unlimited` or systemd's LimitMEMLOCK=infinity, or use less memory",
            bytes >> 10
        )
    })
}
