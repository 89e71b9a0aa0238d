//! The fabric trait. [`Thread`](crate::Thread) states the order that a fabric must keep.

mod doorbell;
mod shm;
mod survey;
mod tcp;
#[cfg(feature = "rdma")]
mod verbs;

#[cfg(fuzzing)]
pub use tcp::check_responder;

use std::fmt;
use std::net::IpAddr;
use std::os::fd::BorrowedFd;
use std::str::FromStr;
use std::sync::Arc;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::fence;

use crate::manager::Streams;
use crate::memory::Memory;
use crate::{Error, NodeId, ThreadId};
pub(crate) use doorbell::Doorbells;
pub use survey::{PortSurvey, survey_ports};

/// The most operations that may be posted to one queue and not yet complete.
pub(crate) const QUEUE_DEPTH: usize = 512;

/// Set in an offset that counts from the start of a node's device memory.
pub(crate) const DEVICE_MEMORY: u64 = 1 << 55;

/// What carries a cluster's puts, gets and atomics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum FabricKind {
    /// Processes on one host map each other's memory.
    #[default]
    Shm,
    /// RoCE or InfiniBand. Needs the `rdma` feature.
    Verbs,
    /// Any network, with no RDMA. The peer's CPU performs the operations.
    Tcp,
}

/// Overrides for the verbs fabric. What is left unset is chosen automatically.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VerbsOptions {
    /// The device's name, such as `mlx5_0`.
    pub device: Option<String>,
    /// The device's port, counted from one.
    pub port: Option<u8>,
    /// The entry of the port's GID table.
    pub gid_index: Option<u8>,
    /// How much of the NIC's own memory to ask for. It is scarce, so the default is none. See
    /// [`TicketLocks::in_device_memory`](crate::objects::TicketLocks::in_device_memory).
    pub device_memory_bytes: u64,
}

/// One node's memory, and what it takes to offer that to peers. It outlives each [`Fabric`].
pub(crate) trait Medium: Send + Sync {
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
pub(crate) trait Port {
    /// Adds an operation to the queue to `node`. It need not start before the next flush.
    fn post(&mut self, node: NodeId, operation: Operation);

    /// Starts all that has been posted, and returns the number of doorbells that took.
    fn flush(&mut self) -> u64 {
        0
    }

    /// Adds to `events` what has happened since the last call.
    fn poll(&mut self, _events: &mut Vec<Event>) {}

    /// Stops the queue to `node` for good. What took effect is a prefix of what was posted.
    fn sever(&mut self, _node: NodeId) {}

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

    /// What stands in for the thread's own accesses and its clock.
    #[cfg(feature = "sim")]
    fn simulated_cpu(&self) -> Option<crate::sim::Cpu> {
        None
    }
}

/// A one-sided operation. Its fields are offsets into the two nodes' network memory.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Operation {
    Put {
        local: u64,
        remote: u64,
        len: u32,
    },
    Get {
        local: u64,
        remote: u64,
        len: u32,
    },
    /// The word's earlier value is written to `local`.
    Atomic {
        local: u64,
        remote: u64,
        atomic: Atomic,
    },
    /// Later operations in the queue start only once earlier gets and atomics are complete.
    RemoteFence,
    /// Wakes a thread of the node, once the queue's earlier puts have landed.
    Wake(ThreadId),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Atomic {
    FetchAdd(u64),
    CompareSwap { expected: u64, new: u64 },
}

#[derive(Debug)]
pub(crate) enum Event {
    /// The first `count` operations ever posted to the queue are complete.
    Completed { node: NodeId, count: u64 },
    /// Nothing more on the queue will complete.
    Broken { node: NodeId, cause: String },
}

/// What every fabric needs to know in order to open.
pub(crate) struct Blueprint<'a> {
    pub node: NodeId,
    pub threads: usize,
    pub memory_bytes: usize,
    /// Where in that memory the regions start.
    pub regions: u64,
    /// The address on which the node meets its peers.
    #[cfg_attr(not(feature = "rdma"), expect(dead_code))]
    pub address: Option<IpAddr>,
    #[cfg_attr(not(feature = "rdma"), expect(dead_code))]
    pub verbs: &'a VerbsOptions,
}

impl FabricKind {
    pub(crate) fn open(self, blueprint: &Blueprint<'_>) -> Result<Box<dyn Medium>, Error> {
        match self {
            Self::Shm => Ok(Box::new(shm::ShmMedium::open(blueprint)?)),
            Self::Tcp => Ok(Box::new(tcp::TcpMedium::open(blueprint)?)),
            #[cfg(feature = "rdma")]
            Self::Verbs => Ok(Box::new(verbs::VerbsMedium::open(blueprint)?)),
            #[cfg(not(feature = "rdma"))]
            Self::Verbs => unreachable!("the configuration was checked"),
        }
    }

    pub(crate) fn check_built(self) -> Result<(), Error> {
        if self == Self::Verbs && !cfg!(feature = "rdma") {
            return Err(Error::Config(
                "this build has no verbs fabric. Build with `--features rdma`, or choose another fabric".into(),
            ));
        }
        Ok(())
    }
}

impl fmt::Display for FabricKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Shm => "shm",
            Self::Verbs => "verbs",
            Self::Tcp => "tcp",
        })
    }
}

impl FromStr for FabricKind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match name.to_ascii_lowercase().as_str() {
            "shm" => Ok(Self::Shm),
            "verbs" => Ok(Self::Verbs),
            "tcp" => Ok(Self::Tcp),
            _ => {
                Err(Error::Config(format!("there is no fabric {name:?}. Choose shm, tcp or verbs")))
            }
        }
    }
}

impl Operation {
    /// Performs the operation with this CPU, on a `peer` whose memory it can reach.
    #[inline]
    fn perform(self, memory: &Memory, peer: &Doorbells) {
        match self {
            Self::Put { local, remote, len } => {
                // Keeps the put from landing before earlier ones.
                fence(Release);
                memory.copy_to(local, &peer.memory, remote, len as usize);
            }
            Self::Get { local, remote, len } => {
                // Keeps the loads from passing earlier puts, which the CPU would allow.
                fence(SeqCst);
                peer.memory.copy_to(remote, memory, local, len as usize);
                // Keeps later accesses from being satisfied before the get.
                fence(Acquire);
            }
            Self::Atomic { local, remote, atomic } => {
                memory.word(local).store(atomic.perform(&peer.memory, remote), Relaxed)
            }
            Self::RemoteFence => {}
            Self::Wake(thread) => peer.ring(thread),
        }
    }
}

impl Atomic {
    /// Performs the operation with this CPU, and returns the word's earlier value.
    #[inline]
    pub fn perform(self, memory: &Memory, offset: u64) -> u64 {
        // SeqCst keeps a queue's earlier puts before the atomic and its later gets after it.
        let word = memory.word(offset);
        match self {
            Self::FetchAdd(amount) => word.fetch_add(amount, SeqCst),
            Self::CompareSwap { expected, new } => {
                word.compare_exchange(expected, new, SeqCst, SeqCst).unwrap_or_else(|found| found)
            }
        }
    }
}

/// Reads what a peer offered.
fn decode_offer<T: serde::de::DeserializeOwned>(peer: NodeId, offer: &[u8]) -> Result<T, Error> {
    postcard::from_bytes(offer).map_err(|cause| Error::Mismatch {
        peer,
        reason: format!(
            "its fabric's details are unreadable ({cause}). Run one release on all nodes"
        ),
    })
}

fn encode_offer(offer: &impl serde::Serialize) -> Vec<u8> {
    postcard::to_stdvec(offer).expect("an offer is plain data")
}
