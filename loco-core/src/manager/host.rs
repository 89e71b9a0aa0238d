//! A node that outlives its managers.

use std::sync::Arc;

use super::config::{Config, Peer};
use super::layout::fabric_config;
use super::link::Link;
use super::mesh::Mesh;
use super::node::Manager;
use crate::counters::{Counters, FabricCounts};
use crate::error::Error;
use crate::fabric::Backend;
use crate::ids::NodeId;

/// What a node keeps while its cluster changes: its peer port and its network memory.
///
/// A [`Manager`] serves one fixed set of nodes, and a node that it loses stays lost. A program that
/// survives failures forms one manager after another, each a *generation*. Queues and regions end
/// with their generation, and only a [lasting region](crate::Channel::lasting_region) carries over.
/// Which nodes take part is the program's decision, for which it can [call](Host::call) its peers.
///
/// ```
/// use loco_core::{Config, Host, NodeId, ThreadId};
///
/// let (me, host) = (NodeId(1), Host::open(Config::alone(NodeId(1)))?);
/// for generation in 0..3 {
///     let manager = host.form(generation, &[me])?;
///     let channel = manager.channel("example", &[me]);
///     let regions = [channel.lasting_region("kept", 8)?, channel.region("zeroed", 8)?];
///     channel.join()?;
///     let mut driver = manager.driver(ThreadId(0))?;
///     let earlier = regions.map(|region| driver.thread().fetch_add(region.at(me, 0), 1));
///     assert_eq!(earlier.map(|word| driver.block_on(word)), [Ok(generation), Ok(0)]);
///     manager.close();
/// }
/// # Ok::<(), loco_core::Error>(())
/// ```
pub struct Host {
    config: Config,
    mesh: Option<Arc<Mesh>>,
    backend: Box<dyn Backend>,
    counters: Vec<Arc<Counters>>,
}

impl Manager {
    /// Opens the fabric and waits, without limit, until every peer has proved the secret and
    /// agreed on the settings. `on_wait` hears which peers are missing whenever that changes.
    pub fn start(config: Config, on_wait: impl FnMut(&[Peer])) -> Result<Self, Error> {
        let nodes = config.nodes();
        Host::open(config)?.form_with(None, &nodes, on_wait)
    }
}

impl Host {
    /// Maps the node's memory and listens on its peer port. It waits for nobody.
    pub fn open(config: Config) -> Result<Self, Error> {
        config.check()?;
        let own = config.peers.iter().find(|peer| peer.id == config.node);
        let listener = own.map(|peer| Mesh::bind(&peer.address)).transpose()?;
        let address = listener.as_ref().and_then(|listener| Some(listener.local_addr().ok()?.ip()));
        let backend = config.fabric.open(&fabric_config(&config, address))?;
        let mesh = listener.map(|listener| Mesh::new(&config, listener, backend.link_layer()));
        mesh.iter().try_for_each(Mesh::start)?;
        let counters = (0..config.threads).map(|_| Arc::default()).collect();
        Ok(Self { config, mesh: mesh.map(Arc::new), backend, counters })
    }

    /// A manager among `members`, once all of them have asked for this generation.
    ///
    /// The manager before it must be [closed](Manager::close) and its drivers dropped. On shared
    /// memory, which cannot be revoked, its other nodes must have done the same or exited.
    ///
    /// # Panics
    /// If `members` lacks this node, or has one that is no peer.
    pub fn form(&self, generation: u64, members: &[NodeId]) -> Result<Manager, Error> {
        self.form_with(Some(generation), members, |_| {})
    }

    /// Makes forming this generation, or an earlier one, fail. If it has formed, it loses its peers.
    pub fn give_up(&self, generation: u64) {
        self.mesh.iter().for_each(|mesh| mesh.give_up(generation));
    }

    /// Opens a link to `peer`, which gets the other end from [`Host::answer`].
    ///
    /// # Errors
    /// [`Error::Mismatch`] if the two cannot be in one cluster, and otherwise [`Error::System`].
    ///
    /// # Panics
    /// If it is no peer.
    pub fn call(&self, peer: NodeId) -> Result<Link, Error> {
        self.mesh.as_ref().expect("a node with peers has a mesh").call(peer)
    }

    /// Waits for the next peer to [call](Host::call). `None` if this node has no peer port.
    pub fn answer(&self) -> Option<(NodeId, Link)> {
        self.mesh.as_ref().map(|mesh| mesh.answer())
    }

    /// What this node's threads have asked of the fabric, in all generations.
    pub fn counts(&self) -> FabricCounts {
        Counters::total(&self.counters)
    }

    /// `generation` is `None` for a manager that will be the only one.
    fn form_with(
        &self,
        generation: Option<u64>,
        members: &[NodeId],
        on_wait: impl FnMut(&[Peer]),
    ) -> Result<Manager, Error> {
        let mut nodes = self.config.nodes();
        assert!(members.contains(&self.config.node), "a node is a member of its own managers");
        assert!(members.iter().all(|node| nodes.contains(node)), "{members:?} are not all peers");
        nodes.retain(|node| members.contains(node));
        let fabric = self.backend.fabric(&nodes)?;
        let peer_links = match &self.mesh {
            Some(mesh) => mesh.form(generation.unwrap_or(0), &nodes, on_wait)?,
            None => Vec::new(),
        };
        let (config, mesh, counters) =
            (self.config.clone(), self.mesh.clone(), self.counters.clone());
        Manager::connect(config, nodes, fabric, peer_links, mesh, counters, generation.is_some())
    }
}
