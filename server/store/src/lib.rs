//! The key-value store: one linearizable keyspace over all nodes' memory.
//!
//! A key hashes to a partition, whose primary node holds the key's slot and its lock. Every node
//! holds an index of all slots. A read looks in its own index and gets the slot, with no lock. A
//! write takes the lock, reads, decides and commits. If it needs a new slot or gives one up, it
//! tells every node's tracker thread, which keeps that node's index.
//!
//! ```
//! use loco_core::{Config, NodeId};
//! use locokv_store::{Load, Options, Store};
//!
//! let store = Store::open(Config::alone(NodeId(1)), Options::new(1 << 20), |_waiting_for| {})?;
//! let (mut driver, worker) = store.worker(0)?;
//! let key = worker.key(b"greeting");
//! driver.block_on(worker.write(&key, Load::Presence, |entry| entry.set(b"hello")))?;
//! let entry = driver.block_on(worker.read(&key, Load::Value))?;
//! assert_eq!(entry.value(), Some(&b"hello"[..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | module | job |
//! |---|---|
//! | `placement`, `slot` | where a key lives, and the bytes that hold it |
//! | `index`, `arena`, `gate` | what each node keeps privately |
//! | `node` | those, and the network objects that the store is composed of |
//! | `message`, `announcer`, `tracker` | how a writer changes all nodes' private state |
//! | `supply`, `room` | how a writer comes by slots, and what it does when it is refused |
//! | `compaction`, `relocation` | how a node joins the holes in its arena |
//! | `read`, `write`, `commit`, `step`, `flush` | the protocols, each with its argument |
//! | `expiry`, `eviction`, `scan`, `watch` | what a cache and its tools need besides |
//! | `short_cuts`, `handover` | their common cases, made cheaper |
//! | `deadline` | how a caller stops waiting without stopping a protocol |
//! | `charter`, `lease`, `holdings`, `epoch` | a series of stores, one for each membership |
//! | `record`, `redo_log`, `staging`, `recovery`, `exchange`, `fill` | how that series survives a node |
//!
//! [`Store::open`] gives a store with fixed members and one copy of each key. The series is the server's.

#![expect(missing_docs, reason = "internal: only what a name does not say is documented")]

mod announcer;
mod arena;
mod charter;
pub mod clock;
mod commit;
mod compaction;
mod deadline;
mod entry;
mod epoch;
mod eviction;
mod exchange;
mod expiry;
mod fault;
mod fill;
mod flush;
mod gate;
mod handover;
mod holdings;
mod index;
mod lease;
mod message;
mod node;
mod placement;
mod read;
mod record;
mod recovery;
mod redo_log;
mod relocation;
mod room;
mod scan;
mod short_cuts;
#[cfg(feature = "sim")]
mod simulation;
mod slot;
mod staging;
mod stats;
mod step;
mod supply;
mod tracker;
mod watch;
mod worker;
mod write;

use std::sync::Arc;
use std::time::Duration;

use loco_core::{Config, Driver, Manager, NodeId, Peer, Thread, ThreadId, Unreachable};

pub use arena::Priority;
pub use charter::{Condition, Epoch, EpochConfig, Placement, Replica};
pub use entry::Change;
pub use entry::{Entries, Entry, Load};
pub use epoch::FreezeGuard;
#[cfg(feature = "faults")]
#[doc(hidden)]
pub use fault::Fault;
pub use holdings::NodeState;
pub use lease::{Lease, lease_clock};
pub use node::Geometry;
use node::Node;
pub use placement::{Database, PARTITIONS, Partition};
pub use record::MAX_IMAGE_BYTES;
pub use slot::{Attributes, Encoding, Item, footprint};
pub use stats::Stats;
use tracker::Tracker;
pub use watch::Watch;
pub use worker::{Key, Worker};

/// The longest key, in bytes.
pub const MAX_KEY_BYTES: usize = 64 << 10;
const MAX_VALUE_BYTES: usize = 512 << 20;
pub const MAX_WORKERS: usize = 64;

/// One node's part of the store. Its peers lose the node once this and all its workers are dropped.
#[derive(Clone)]
pub struct Store {
    node: Arc<Node>,
    tracker: Arc<Tracker>,
}

/// The settings of a [`Store`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The memory that this node gives to keys and values.
    pub arena_bytes: u64,
    /// How many threads will take a [`Worker`]. One by default.
    pub workers: usize,
    /// The longest value, the same on all nodes. 64 MiB by default.
    pub max_value_bytes: usize,
    /// How long an operation may wait for other nodes. 2.5 s by default.
    pub timeout: Duration,
    /// Whether keys are deleted to make room.
    pub evicts: bool,
    pub geometry: Geometry,
    /// Unix time in milliseconds. A simulation has its own.
    pub wall_clock: fn(&Thread) -> u64,
    #[cfg(feature = "faults")]
    #[doc(hidden)]
    pub fault: Option<Fault>,
}

/// Why an operation failed. All but [`Error::InDoubt`] mean that nothing was changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The arena of the node that would hold a value has no room for it.
    #[error("node {0} has no room for the value")]
    Full(NodeId),
    /// Keys are evicted, but the node would have no room for the values even if it were empty.
    #[error("the values are larger than node {0}'s memory")]
    TooLarge(NodeId),
    /// The node has the room, in holes that it is still joining. Only the server's store says this.
    #[error("node {0} is still compacting its memory for the value; nothing was changed")]
    Compacting(NodeId),
    /// A node that the operation needs is lost.
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
    /// A node or a lock took too long.
    #[error("timed out waiting for a lock or another node; nothing was changed")]
    TimedOut,
    /// A write was sent, and it is not known whether it took effect.
    #[error("a node did not confirm the write; it may or may not have taken effect")]
    InDoubt,
    /// The key is longer than [`MAX_KEY_BYTES`].
    #[error("key is longer than {MAX_KEY_BYTES} bytes")]
    KeyTooLong,
    /// The value is longer than [`Options::max_value_bytes`].
    #[error("string exceeds maximum allowed size (limits.value)")]
    ValueTooLong,
    /// A slot fails its checksum although nobody is writing it.
    #[error("the value's memory on node {0} is damaged")]
    Damaged(NodeId),
    /// The key is with a node that has left the cluster.
    #[error("node {0} is unreachable")]
    Down(NodeId),
    /// The key's partition is being read from a snapshot.
    #[error("LocoKV is loading the dataset in memory")]
    Loading,
    /// The key's partition is in a snapshot that no node has room for.
    #[error(
        "some keys are in a snapshot that no node has room for. Restart the nodes with more `memory`, or delete other keys by name"
    )]
    NotLoaded,
    /// This node has no lease, or the members are changing.
    #[error("this node is not in touch with a majority of the cluster")]
    NotServing,
    /// A value is longer than its reader has memory for. Only the server's own keys have such a limit.
    #[doc(hidden)]
    #[error("the values grew while they were being read; nothing was changed")]
    Outgrown,
}

pub enum ErrorKind {
    OutOfMemory,
    Unavailable,
    Loading,
    TryAgain,
    InDoubt,
    Other,
}

impl Error {
    pub fn kind(self) -> ErrorKind {
        match self {
            Self::Full(_) | Self::TooLarge(_) => ErrorKind::OutOfMemory,
            Self::Unreachable(_) | Self::Down(_) | Self::NotLoaded | Self::NotServing => {
                ErrorKind::Unavailable
            }
            Self::Loading => ErrorKind::Loading,
            Self::TimedOut | Self::Compacting(_) | Self::Outgrown => ErrorKind::TryAgain,
            Self::InDoubt => ErrorKind::InDoubt,
            Self::KeyTooLong | Self::ValueTooLong | Self::Damaged(_) => ErrorKind::Other,
        }
    }

    /// Whether nothing was changed, and the next epoch may well do better.
    pub fn is_transient(self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::NotServing)
    }

    /// Whether [`Worker::retry_with_room`] may help.
    pub fn lacks_room(self) -> bool {
        matches!(self, Self::Full(_) | Self::Compacting(_))
    }
}

impl Options {
    /// The defaults, with an arena of the given size.
    pub fn new(arena_bytes: u64) -> Self {
        Self {
            arena_bytes,
            workers: 1,
            max_value_bytes: 64 << 20,
            timeout: Duration::from_millis(2500),
            evicts: false,
            geometry: Geometry::FULL,
            wall_clock: |_| crate::clock::unix_ms(),
            #[cfg(feature = "faults")]
            fault: None,
        }
    }

    pub fn check(&self) -> Result<(), loco_core::Error> {
        let problem = if !(1..=MAX_WORKERS).contains(&self.workers) {
            format!("a node has 1 to {MAX_WORKERS} worker threads, not {}", self.workers)
        } else if !(1 << 20..=slot::MAX_ARENA_BYTES).contains(&self.arena_bytes) {
            format!(
                "a node's memory is 1 MiB to 2 TiB, not {} bytes. Write a size with its unit",
                self.arena_bytes
            )
        } else if !(MAX_KEY_BYTES..=MAX_VALUE_BYTES).contains(&self.max_value_bytes) {
            format!("the limit on values is 64 KiB to 512 MiB, not {} bytes", self.max_value_bytes)
        } else if self.timeout.is_zero() {
            "the timeout must be above zero".into()
        } else {
            return Ok(());
        };
        Err(loco_core::Error::Config(problem))
    }
}

impl Store {
    /// Starts this node and waits until all nodes have. `on_wait` hears which are missing.
    ///
    /// The threads and region size of `config` are set from `options`.
    pub fn open(
        mut config: Config,
        options: Options,
        on_wait: impl FnMut(&[Peer]),
    ) -> Result<Self, loco_core::Error> {
        options.check()?;
        node::configure(&mut config, &options, false);
        let (holdings, manager) = (NodeState::new(&options), Manager::start(config, on_wait)?);
        let node = Arc::new(Node::join(options, manager, holdings, None)?);
        Ok(Self { tracker: Arc::new(tracker::start(node.clone())?), node })
    }

    /// Gives the calling thread one of the node's workers, and the driver that it must keep running.
    pub fn worker(&self, index: usize) -> Result<(Driver, Worker), loco_core::Error> {
        if index >= self.node.options.workers {
            return Err(loco_core::Error::Config(format!("the store has no worker {index}")));
        }
        let driver = self.node.manager.driver(ThreadId(index as u8))?;
        let worker = Worker::new(self, driver.thread());
        // A store with fixed members has no thread for background work.
        if index == 0 && !self.node.is_recoverable() {
            let compactor = worker.clone();
            driver.thread().spawn(async move { compactor.compact().await });
        }
        Ok((driver, worker))
    }

    /// How many keys the cluster holds. Writes that are under way may or may not be counted.
    pub fn key_count(&self) -> u64 {
        self.node.holdings.index.len()
    }

    pub fn manager(&self) -> &Manager {
        &self.node.manager
    }
}
