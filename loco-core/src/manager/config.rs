//! What a manager is started with.

use std::collections::BTreeMap;
use std::fmt;

use crate::error::Error;
use crate::fabric::{FabricKind, VerbsOptions};
use crate::ids::NodeId;
use crate::memory::MAX_THREADS;
use crate::random::random_bytes;

const MAX_NODES: usize = 64;

/// The settings of one node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// This node.
    pub node: NodeId,
    /// Every node of the cluster, this one included. Empty for a node on its own.
    pub peers: Vec<Peer>,
    /// What peers must prove that they know before they get any memory key.
    pub secret: Secret,
    /// What carries the operations.
    pub fabric: FabricKind,
    /// Overrides for [`FabricKind::Verbs`].
    pub verbs: VerbsOptions,
    /// How many threads will take a [`Driver`](crate::Driver). Nodes may differ.
    pub threads: usize,
    /// Room for this node's regions, each of which takes a multiple of 64 bytes. Nodes may differ.
    pub region_bytes: u64,
    /// The application's settings, by name, on which all nodes must agree.
    pub settings: BTreeMap<String, String>,
}

/// A node, and where it meets the others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    /// The node.
    pub id: NodeId,
    /// `host:port`, where the host is a name, an IPv4 address or an IPv6 address in brackets.
    pub address: String,
}

/// A cluster's shared secret. It does not print.
#[derive(Clone)]
pub struct Secret([u8; 32]);

impl Config {
    /// One node of a cluster on shared memory, with one thread and 1 MiB for regions.
    pub fn new(node: NodeId, peers: Vec<Peer>, secret: Secret) -> Self {
        Self {
            node,
            peers,
            secret,
            fabric: FabricKind::default(),
            verbs: VerbsOptions::default(),
            threads: 1,
            region_bytes: 1 << 20,
            settings: BTreeMap::new(),
        }
    }

    /// A node with no peers.
    pub fn alone(node: NodeId) -> Self {
        Self::new(node, Vec::new(), Secret(random_bytes()))
    }

    /// Checks what can be checked without touching the network or a device.
    pub fn check(&self) -> Result<(), Error> {
        let nodes = self.nodes();
        let problem = if !(1..=MAX_THREADS).contains(&self.threads) {
            format!("a node has 1 to {MAX_THREADS} threads, not {}", self.threads)
        } else if nodes.len() > MAX_NODES {
            format!("a cluster has at most {MAX_NODES} nodes, not {}", nodes.len())
        } else if let Some(pair) = nodes.windows(2).find(|pair| pair[0] == pair[1]) {
            format!("node {} is listed twice among the peers. Give each node its own id", pair[0])
        } else if !nodes.contains(&self.node) {
            format!(
                "this node's id, {}, is not among the peers. List every node, this one too",
                self.node
            )
        } else if let Some(peer) = self.peers.iter().find(|peer| self.shares_address(peer)) {
            format!("two peers have the address {:?}. Give each its own", peer.address)
        } else {
            return self.verbs.check().and(self.fabric.check_built());
        };
        Err(Error::Config(problem))
    }

    fn shares_address(&self, peer: &Peer) -> bool {
        self.peers.iter().any(|other| other.id != peer.id && other.address == peer.address)
    }

    /// Every node's id, in rising order.
    pub fn nodes(&self) -> Vec<NodeId> {
        let mut nodes: Vec<_> = self.peers.iter().map(|peer| peer.id).collect();
        if nodes.is_empty() {
            nodes.push(self.node);
        }
        nodes.sort_unstable();
        nodes
    }

    pub(super) fn others(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().filter(|peer| peer.id != self.node)
    }
}

impl Secret {
    /// The secret that `text` spells.
    pub fn new(text: impl AsRef<[u8]>) -> Self {
        Self(blake3::derive_key("loco-core cluster secret", text.as_ref()))
    }

    /// A key for one purpose, which tells nothing about the secret or about other keys.
    pub(crate) fn derive(&self, purpose: &[&[u8]]) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new_keyed(&self.0);
        for part in purpose {
            hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
        }
        hasher.finalize()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}
