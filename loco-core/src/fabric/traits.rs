//! What a fabric implements. [`Thread`](crate::Thread) states the order that it must keep.

use std::any::Any;
use std::net::IpAddr;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::connection::Streams;
use super::doorbell::Doorbells;
use super::operation::Operation;
use super::rdma_port::{LinkLayer, VerbsOptions};
use crate::error::Error;
use crate::ids::{NodeId, ThreadId};
use crate::memory::Memory;

/// The most operations that may be posted to one queue and not yet complete.
pub(crate) const QUEUE_DEPTH: usize = 512;

/// The remedy for a failure to map a node's memory.
pub(super) const LESS_MEMORY: &str = "Give the node less memory";

/// One node's memory, and what it takes to offer that to peers. It outlives each [`Fabric`].
pub(crate) trait Backend: Send + Sync {
    /// That of its RDMA port, if it has one.
    fn link_layer(&self) -> Option<LinkLayer> {
        None
    }

    /// A fabric among `nodes` that is yet to be connected.
    fn fabric(&self, nodes: &[NodeId]) -> Result<Box<dyn Fabric>, Error>;
}

/// One node's end of a fabric.
pub(crate) trait Fabric: Send + Sync {
    fn doorbells(&self) -> &Arc<Doorbells>;

    /// How much device memory the node has obtained.
    fn device_bytes(&self) -> u64 {
        0
    }

    /// Whether a CPU that polls its own memory may see a queue's later put before an earlier one.
    fn may_reorder_puts(&self) -> bool {
        false
    }

    /// Whether the memory's pages may be given back. A NIC would go on using the old ones.
    fn may_release_memory(&self) -> bool {
        false
    }

    /// What an authenticated `peer` with so many threads needs in order to reach this node.
    fn offer(&mut self, peer: NodeId, threads: usize) -> Result<Vec<u8>, Error>;

    /// Connects to every peer, given what each has offered.
    fn connect(&mut self, offers: &[(NodeId, Vec<u8>)], streams: &dyn Streams)
    -> Result<(), Error>;

    /// The queues of one thread. Each thread's are taken once.
    fn port(&self, thread: ThreadId) -> Result<Box<dyn Port>, Error>;

    /// Ends the peers' access to this node's memory, where that can be done. So does dropping it.
    fn revoke(&self) {}
}

/// One thread's queues, one to each node including its own.
pub(crate) trait Port: Any {
    /// Adds an operation to the queue to `node`. It need not start before the next flush.
    fn post(&mut self, node: NodeId, operation: Operation);

    /// Starts all that has been posted, and returns the number of doorbells that took.
    fn flush(&mut self) -> u64 {
        0
    }

    /// Whether a flush costs so much that it is worth putting off while more is being posted.
    fn is_flush_costly(&self) -> bool {
        false
    }

    /// Adds to `events` what has happened since the last call.
    fn poll(&mut self, _events: &mut Vec<Event>) {}

    /// Stops the queue to `node` for good. What took effect is a prefix of what was posted.
    fn disconnect(&mut self, _node: NodeId) {}

    /// The node's memory, if loads and stores reach it. Operations on such a node are complete
    /// when `post` returns, and raise no event.
    fn mapped(&self, _node: NodeId) -> Option<Arc<Memory>> {
        None
    }

    /// Files of which one becomes ready at the first event after [`Port::arm`].
    fn event_files(&self) -> Vec<BorrowedFd<'_>> {
        Vec::new()
    }

    fn arm(&mut self) {}

    fn disarm(&mut self) {}
}

#[derive(Debug)]
pub(crate) enum Event {
    /// The first `count` operations ever posted to the queue are complete.
    Completed { node: NodeId, count: u64 },
    /// Nothing more on the queue will complete.
    Broken { node: NodeId, cause: String },
}

/// What every fabric needs to know in order to open.
pub(crate) struct FabricConfig<'a> {
    pub node: NodeId,
    pub threads: usize,
    pub memory_bytes: usize,
    /// Where in that memory the regions start.
    pub regions: u64,
    /// The address on which the node meets its peers.
    #[cfg_attr(not(feature = "rdma"), expect(dead_code))]
    pub address: Option<IpAddr>,
    #[cfg_attr(not(any(feature = "rdma", feature = "sim")), expect(dead_code))]
    pub verbs: &'a VerbsOptions,
}
