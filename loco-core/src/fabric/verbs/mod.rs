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
mod credits;
mod device_memory;
mod endpoint;
mod inline;
mod ipoib;
mod port;
mod queue_pair;
mod responder;
mod sys;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit, setrlimit};
use serde::{Deserialize, Serialize};

use crate::error::{During, Error};
use crate::fabric::connection::{Streams, decode_offer, encode_offer};
use crate::fabric::doorbell::Doorbells;
use crate::fabric::rdma_port::LinkLayer;
use crate::fabric::traits::{Backend, Fabric, FabricConfig, LESS_MEMORY, Port, QUEUE_DEPTH};
use crate::ids::{NodeId, Participant, ThreadId, table_len};
use crate::memory::{MAX_THREADS, Memory};
use crate::random::random_bytes;
use choice::ChosenPort;
pub(super) use choice::list_ports;
use credits::RECEIVES;
use device_memory::DeviceMemory;
use port::VerbsPort;
use queue_pair::{QueuePair, Route, Unconnected};
use responder::Responder;
use sys::{Completions, Registration};

pub(super) struct VerbsBackend {
    node: NodeId,
    threads: usize,
    regions: u64,
    port: Arc<ChosenPort>,
    registration: Arc<Registration>,
    doorbells: Arc<Doorbells>,
}

struct Verbs {
    node: NodeId,
    regions: u64,
    port: Arc<ChosenPort>,
    route: Route,
    registration: Arc<Registration>,
    /// The counts of returned credits. A late one from another generation has another key.
    credits: Arc<Registration>,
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

impl VerbsBackend {
    pub fn open(config: &FabricConfig<'_>) -> Result<Self, Error> {
        let port = ChosenPort::choose(config.verbs, config.address)?;
        let bytes = config.memory_bytes;
        let memory = Memory::private(bytes)
            .during_with(format!("map {bytes} bytes of memory"), LESS_MEMORY)?;
        let doorbells = Doorbells::new(memory, config.threads).during("create doorbells")?;
        raise_memlock_limit();
        let registration = Registration::new(port.device.clone(), doorbells.memory.clone())
            .during_with(
                format!("register {} MiB with {}", bytes.div_ceil(1 << 20), port.name),
                memlock_remedy(),
            )?;
        tracing::info!("using {} {}", port.name, port.latest());
        Ok(Self {
            node: config.node,
            threads: config.threads,
            regions: config.regions,
            port: Arc::new(port),
            registration,
            doorbells,
        })
    }
}

impl Backend for VerbsBackend {
    fn link_layer(&self) -> Option<LinkLayer> {
        Some(LinkLayer::of(self.port.latest().is_ethernet()))
    }

    fn fabric(&self, nodes: &[NodeId]) -> Result<Box<dyn Fabric>, Error> {
        let (device, endpoint) = (&self.registration.device, self.port.examine()?);
        let create = |entries| {
            Completions::new(device, entries)
                .during_with("create a completion queue", memlock_remedy())
        };
        let completions = (0..self.threads)
            .map(|_| create(nodes.len() * QUEUE_DEPTH))
            .collect::<Result<_, _>>()?;
        let limits = device.attributes().during("query the RDMA device")?;
        // Each queue's receives, and one return of credits.
        let wakes =
            create((nodes.len() * MAX_THREADS * (RECEIVES + 1)).min(limits.max_cqe as usize))?;
        let credits = Memory::sparse(credits::table_bytes(table_len(nodes)))
            .and_then(|memory| Registration::new(device.clone(), Arc::new(memory)))
            .during_with("register memory for flow control", memlock_remedy())?;
        let device_memory = Some(self.port.options.device_memory_bytes)
            .filter(|&bytes| bytes > 0)
            .and_then(|bytes| {
                let fall_back = |cause: &io::Error| {
                    tracing::info!("using ordinary memory in place of device memory: {cause}")
                };
                DeviceMemory::new(device, bytes).inspect_err(fall_back).ok()
            });
        let device_key = device_memory.as_ref().map_or(0, DeviceMemory::remote_key);
        let no_pairs = |_| (0..table_len(nodes)).map(|_| None).collect();
        Ok(Box::new(Verbs {
            node: self.node,
            regions: self.regions,
            port: self.port.clone(),
            route: Route {
                endpoint,
                reads: limits.max_qp_rd_atom.min(limits.max_qp_init_rd_atom).clamp(1, 128) as u8,
                first_packet: u32::from_ne_bytes(random_bytes()) >> 8,
                address: self.registration.address(),
                key: self.registration.remote_key(),
                device_key,
                credits_address: credits.address(),
                credits_key: credits.remote_key(),
            },
            credits,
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

    /// Connects our ends to those that `peer` offered, and returns the responding ones with their senders.
    fn connect_ends(
        &mut self,
        peer: NodeId,
        offer: Offer,
    ) -> io::Result<Vec<(Participant, QueuePair)>> {
        let ends = self.offered.remove(&peer).expect("every peer had an offer");
        for ((end, number), pairs) in
            ends.sending.into_iter().zip(offer.responding).zip(self.pairs.get_mut())
        {
            pairs[peer.index()] = Some(end.connect(offer.route, number)?);
        }
        let senders =
            (0..=u8::MAX).map(|thread| Participant { node: peer, thread: ThreadId(thread) });
        senders
            .zip(ends.responding.into_iter().zip(offer.sending))
            .map(|(sender, (end, number))| Ok((sender, end.connect(offer.route, number)?)))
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

    fn may_reorder_puts(&self) -> bool {
        true
    }

    fn offer(&mut self, peer: NodeId, threads: usize) -> Result<Vec<u8>, Error> {
        // The wait for the peers has no limit, so the port may have changed during it.
        if self.offered.is_empty() {
            self.route.endpoint = self.port.examine()?;
        }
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
            let offer: Offer = decode_offer(*peer, offer)?;
            if let Some(reason) = self.route.endpoint.conflict_with(&offer.route.endpoint) {
                return Err(Error::Mismatch { peer: *peer, reason });
            }
            responding.extend(self.connect_ends(*peer, offer).during_with(
                format!("connect queue pairs to node {peer}"),
                "Check that the two nodes' GIDs are of one kind and can reach each other, or set the GID index",
            )?);
        }
        let responder = Responder::start(
            self.node,
            responding,
            self.wakes.clone(),
            self.credits.clone(),
            self.doorbells.clone(),
        );
        *self.responder.get_mut() = Some(responder.during("start answering peers")?);
        Ok(())
    }

    fn port(&self, thread: ThreadId) -> Result<Box<dyn Port>, Error> {
        let pairs = std::mem::take(&mut self.pairs.lock()[thread.index()]);
        let completions = self.completions[thread.index()].clone();
        Ok(Box::new(VerbsPort::new(thread, pairs, completions, self.credits.clone(), self.regions)))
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
