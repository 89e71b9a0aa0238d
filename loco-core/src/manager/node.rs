//! The manager: one node's peers, network memory and threads, for one generation.
//! `host` has the method that starts one, and `channel` the one that makes a channel.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::allocator::{Allocator, Placement};
use super::config::Config;
use super::layout::{regions_offset, staging_offset};
use super::link::Link;
use super::mailbox::{Mailbox, Message};
use super::mesh::{Mesh, OFFER_TIMEOUT, PeerLinks, spawn};
use crate::buffer::Buffer;
use crate::counters::{Counters, FabricCounts};
use crate::error::{During, Error, Unreachable};
use crate::fabric::{DEVICE_MEMORY, Fabric, Liveness, Streams};
use crate::ids::{Address, NodeId, Participant, ThreadId};
use crate::memory::CACHE_LINE;
use crate::thread::{Driver, Parts, copy_out};

/// One node's membership of a cluster. Its peers lose the node when this is dropped.
pub struct Manager {
    pub(super) config: Config,
    nodes: Vec<NodeId>,
    fabric: Box<dyn Fabric>,
    pub(super) peers: BTreeMap<NodeId, PeerState>,
    pub(super) liveness: Arc<Liveness>,
    pub(super) mailbox: Arc<Mailbox>,
    counters: Vec<Arc<Counters>>,
    allocator: Mutex<Allocator>,
    /// The threads whose drivers have been taken.
    drivers: Mutex<HashSet<ThreadId>>,
    /// Whether it is one of several generations, so that an earlier one may have written the memory.
    pub(super) has_generations: bool,
    _mesh: Option<Arc<Mesh>>,
}

pub(super) struct PeerState {
    pub threads: usize,
    pub outbound: Outbound,
}

pub(super) enum Outbound {
    Link(Mutex<Link>),
    #[cfg(feature = "sim")]
    Mailbox(Arc<Mailbox>),
}

impl Manager {
    /// This node.
    pub fn node(&self) -> NodeId {
        self.config.node
    }

    /// Every node, in rising order.
    pub fn nodes(&self) -> &[NodeId] {
        &self.nodes
    }

    /// The threads of `node`.
    ///
    /// # Panics
    /// If it is not a node of the cluster.
    pub fn threads(&self, node: NodeId) -> impl DoubleEndedIterator<Item = Participant> + use<> {
        let count =
            if node == self.node() { self.config.threads } else { self.peers[&node].threads };
        (0..count as u8).map(move |thread| Participant { node, thread: ThreadId(thread) })
    }

    /// Thread 0 of every node.
    pub fn first_threads(&self) -> Vec<Participant> {
        self.nodes.iter().map(|&node| Participant { node, thread: ThreadId(0) }).collect()
    }

    /// Fails if `node` has died or been expelled, or a queue to it has broken.
    pub fn reach(&self, node: NodeId) -> Result<(), Unreachable> {
        self.liveness.check(node)
    }

    /// Gives the calling thread the queues of `thread`, which can be taken once.
    pub fn driver(&self, thread: ThreadId) -> Result<Driver, Error> {
        if thread.index() >= self.config.threads || !self.drivers.lock().insert(thread) {
            let (thread, threads) = (thread.0, self.config.threads);
            return Err(Error::Config(format!(
                "thread {thread} is taken, or beyond the {threads} configured. Take each driver once, or raise `threads`"
            )));
        }
        Driver::new(Parts {
            me: Participant { node: self.node(), thread },
            nodes: self.nodes.clone(),
            port: self.fabric.port(thread)?,
            doorbells: self.fabric.doorbells().clone(),
            staging: staging_offset(thread.index(), self.nodes.len()),
            may_reorder_puts: self.may_reorder_puts(),
            liveness: self.liveness.clone(),
            counters: self.counters[thread.index()].clone(),
        })
    }

    /// A number that is the same on every node, differs by `purpose`, and cannot be guessed
    /// without the secret.
    pub fn secret_seed(&self, purpose: &str) -> u64 {
        let key = self.config.secret.derive(&[b"seed", purpose.as_bytes()]);
        u64::from_le_bytes(*key.as_bytes().first_chunk().expect("a key has 32 bytes"))
    }

    /// What this node's threads have asked of the fabric.
    pub fn counts(&self) -> FabricCounts {
        Counters::total(&self.counters)
    }

    /// Copies out of this node's memory, on any thread. The copy may be torn between words.
    ///
    /// An address of the generation before is good until this manager makes its first region.
    ///
    /// # Panics
    /// On another node's address.
    pub fn read(&self, address: Address, len: usize) -> Buffer {
        assert!(address.node == self.node(), "the CPU reaches only its own node's memory");
        copy_out(&self.fabric.doorbells().memory, address.offset, len)
    }

    /// Hints that `len` bytes of this node's memory are about to be used, all over. It may take
    /// a millisecond for each 2 MiB that are new.
    ///
    /// # Panics
    /// On another node's address.
    #[doc(hidden)]
    pub fn expect_use(&self, address: Address, len: u64) {
        assert!(address.node == self.node(), "the CPU reaches only its own node's memory");
        self.fabric.doorbells().memory.expect_use(address.offset, len);
    }

    /// Says that `len` bytes at `address`, on this node, hold nothing and will not be used soon. Where
    /// the fabric allows it, the whole huge pages among them go back to the kernel and read as zeros.
    #[doc(hidden)]
    pub fn release(&self, address: Address, len: u64) {
        assert!(address.node == self.node(), "the CPU reaches only its own node's memory");
        if self.fabric.may_release_memory() {
            self.fabric.doorbells().memory.release(address.offset, len);
        }
    }

    /// Loses `node` now, as if it had died.
    pub fn expel(&self, node: NodeId) {
        self.liveness.lose_quietly(node);
    }

    /// Stops logging lost nodes, since the generation is about to end.
    #[doc(hidden)]
    pub fn expect_losses(&self) {
        self.liveness.stop_logging();
    }

    /// Ends the generation. Every operation fails from now on, those on this node too. Once this
    /// returns no peer reaches the node's memory, except through shared memory.
    pub fn close(&self) {
        self.expect_losses();
        self.nodes.iter().for_each(|&node| self.expel(node));
        self.fabric.revoke();
    }

    pub(crate) fn may_reorder_puts(&self) -> bool {
        self.fabric.may_reorder_puts()
    }

    /// Hands out `len` bytes for the region `name`, and gives their offset.
    pub(super) fn allocate(
        &self,
        name: &str,
        len: u64,
        placement: Placement,
    ) -> Result<u64, Error> {
        let offset = self.allocator.lock().allocate(name, len, placement)?;
        if self.has_generations && offset & DEVICE_MEMORY == 0 && placement != Placement::Lasting {
            self.fabric.doorbells().memory.zero(offset, len.next_multiple_of(CACHE_LINE) as usize);
        }
        Ok(offset)
    }

    /// Connects `fabric` to the peers at the far ends of `peer_links`, and starts listening to them.
    pub(super) fn connect(
        config: Config,
        nodes: Vec<NodeId>,
        mut fabric: Box<dyn Fabric>,
        mut peer_links: Vec<PeerLinks>,
        mesh: Option<Arc<Mesh>>,
        counters: Vec<Arc<Counters>>,
        has_generations: bool,
    ) -> Result<Self, Error> {
        exchange_offers(fabric.as_mut(), &mut peer_links, &mesh)?;
        let mut manager = Self::unconnected(config, nodes, fabric);
        for (peer, stream) in mesh.iter().flat_map(|mesh| mesh.take_closers()) {
            manager.liveness.add_link(peer, stream);
        }
        (manager.counters, manager._mesh, manager.has_generations) =
            (counters, mesh, has_generations);
        for links in peer_links {
            manager.listen_to(links).during("listen to a peer")?;
        }
        Ok(manager)
    }

    pub(super) fn unconnected(config: Config, nodes: Vec<NodeId>, fabric: Box<dyn Fabric>) -> Self {
        Self {
            liveness: Arc::new(Liveness::new(config.node, fabric.doorbells().clone())),
            counters: (0..config.threads).map(|_| Arc::default()).collect(),
            nodes,
            peers: BTreeMap::new(),
            mailbox: Arc::default(),
            allocator: Mutex::new(Allocator::new(
                regions_offset(&config),
                config.region_bytes,
                fabric.device_bytes(),
            )),
            drivers: Mutex::default(),
            has_generations: false,
            config,
            fabric,
            _mesh: None,
        }
    }

    fn listen_to(
        &mut self,
        PeerLinks { node, threads, outbound, mut inbound }: PeerLinks,
    ) -> io::Result<()> {
        inbound.set_read_timeout(None)?;
        self.liveness.add_link(node, inbound.closer()?);
        self.liveness.add_link(node, outbound.closer()?);
        self.peers
            .insert(node, PeerState { threads, outbound: Outbound::Link(Mutex::new(outbound)) });
        let (liveness, mailbox) = (self.liveness.clone(), self.mailbox.clone());
        let has_generations = self.has_generations;
        spawn("loco-peer", move || {
            let error = loop {
                match inbound.receive() {
                    Ok(message) => mailbox.deliver(node, message),
                    Err(error) => break error,
                }
            };
            match error.kind() {
                // Nodes close a generation on purpose, and their program knows better than we why.
                io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset
                    if has_generations =>
                {
                    liveness.lose_quietly(node)
                }
                io::ErrorKind::UnexpectedEof => liveness.lose(node, "it closed its connection"),
                _ => liveness.lose(node, &error.to_string()),
            }
            mailbox.interrupt();
        })
    }

    pub(super) fn send(&self, peer: NodeId, message: Message) -> Result<(), Unreachable> {
        match &self.peers[&peer].outbound {
            Outbound::Link(link) => link.lock().send(&message).map_err(|_| Unreachable(peer)),
            #[cfg(feature = "sim")]
            Outbound::Mailbox(mailbox) => {
                mailbox.deliver(self.node(), message);
                Ok(())
            }
        }
    }
}

impl Drop for Manager {
    fn drop(&mut self) {
        self.liveness.close_links();
    }
}

fn exchange_offers(
    fabric: &mut dyn Fabric,
    peer_links: &mut [PeerLinks],
    streams: &dyn Streams,
) -> Result<(), Error> {
    let remedy = "It stopped, or gave up, while the cluster was forming. See its log";
    for PeerLinks { node, threads, outbound, .. } in peer_links.iter_mut() {
        outbound
            .send(&fabric.offer(*node, *threads)?)
            .during_with(format!("connect to node {node}"), remedy)?;
    }
    let mut offers = Vec::new();
    for PeerLinks { node, inbound, .. } in peer_links {
        let offer = inbound.set_read_timeout(Some(OFFER_TIMEOUT)).and_then(|()| inbound.receive());
        offers.push((*node, offer.during_with(format!("connect to node {node}"), remedy)?));
    }
    fabric.connect(&offers, streams)
}
