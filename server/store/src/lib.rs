//! The key-value store: one linearizable keyspace over all nodes' memory. This crate is internal to
//! LocoKV, and may change in any release. Programs use what `locokv_server::store` offers of it.
//!
//! A key hashes to a partition, whose primary node holds the key's slot and its lock. Every node
//! holds an index of all slots. A read looks in its own index and gets the slot, with no lock. A
//! write takes the lock, reads, decides and commits. If it needs a new slot or gives one up, it
//! puts that in a log on every node, which that node's index follows.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `limits`, `error`, `fault`, [`clock`], `prefetch`, `stream` | what all others use |
//! | `layout/` | where a key lives, and the bytes of slots, records and messages |
//! | `eviction_policy`, `options` | the settings |
//! | `index/` | from a key's hash to its slots |
//! | `memory/` | the arenas, and their free space |
//! | `node/` | what the threads of one node share |
//! | `operation/` | keys, entries, deadlines: what every operation is made of |
//! | `read/` | the read protocol, and getting a value's pages |
//! | `commit/` | making changes take effect on all copies |
//! | `messaging/` | interests, messages between workers, and waiting for keys |
//! | `write/` | the write protocol |
//! | `keyspace/` | scans, flushes and dumps |
//! | `maintenance/` | expiry, eviction, freeing pages, compaction, and supplying new backups and nodes |
//! | `transaction/` | atomic operations whose keys are not all known beforehand |
//! | `forward/` | running a write on its key's primary |
//! | `wal/` | the write-ahead log's cuts |
//! | `recovery/` | starting an epoch from what the last has left |
//! | `tracker` | the thread that follows the other nodes' announcements |
//! | `parts`, `worker`, `store` | putting it together, as [`Worker`] and [`Store`] |
//! | `saving` | what a save asks of a store |
//! | `simulation` | with the `sim` feature: what simulated tests need |
//!
//! The types that `locokv_server::store` offers are released. Whatever only the server needs of them
//! stands in blocks marked `#[doc(hidden)]`.

#![expect(missing_docs, reason = "internal: only what a name does not say is documented")]

pub mod clock;
mod commit;
mod error;
mod eviction_policy;
mod fault;
mod forward;
mod index;
mod keyspace;
mod layout;
mod limits;
mod maintenance;
mod memory;
mod messaging;
mod node;
mod operation;
mod options;
mod parts;
mod prefetch;
mod read;
mod recovery;
mod saving;
#[cfg(feature = "sim")]
mod simulation;
mod store;
mod stream;
mod tracker;
mod transaction;
mod wal;
mod worker;
mod write;

pub use error::{Error, ErrorKind};
pub use eviction_policy::{Eviction, EvictionPolicy};
#[cfg(feature = "faults")]
pub use fault::Fault;
pub use forward::{Answer, Answers, Executor, Forwarded, MAX_FORWARDED_BYTES, MAX_REPLY_BYTES};
pub use keyspace::DumpSink;
pub use layout::record::MAX_IMAGE_BYTES;
pub use layout::slot::{Load, PAGE_OVERHEAD_BYTES};
pub use layout::wal::{Batch, BatchHead, BatchKind, Batches, LogEntry, Logged, Stamp, SyncPolicy};
pub use layout::{
    Attributes, Condition, Database, Encoding, Epoch, Geometry, Item, PARTITIONS, PageName, Part,
    Partition, Placement, Priority, Replica, RootHead, Topic, ValueId, ValueType,
};
pub use limits::{MAX_KEY_BYTES, MAX_WORKERS};
pub use messaging::{Interest, Listener, Receiver, Removal, Served, Waiter, Wakeups};
pub use node::{
    Chunk, EpochConfig, Lease, Listeners, Look, NodeState, Offer, Stats, WalQueue, WalWork, Want,
    lease_clock,
};
pub use operation::{Change, Entries, Entry, Key, PagedChange, Use, Watch};
pub use options::{Forwarding, Options};
pub use read::{PAGE_CACHE_BYTES, Page, PageUnavailable};
pub use saving::LoggingGuard;
pub use store::{FreezeGuard, Store};
pub use transaction::{Declared, Name, Places, Savepoint, Transaction, Verdict};
pub use wal::Exposure;
pub use worker::Worker;
