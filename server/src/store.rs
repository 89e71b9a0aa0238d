//! The key-value store: one linearizable keyspace over all nodes' memory.
//!
//! A key hashes to a partition, whose primary node holds the key's slot and its lock. Every node
//! holds an index of all slots. A read looks in its own index and gets the slot, with no lock. A
//! write takes the lock, reads, decides and commits. If it needs a new slot or gives one up, it
//! puts that in a log on every node, which that node's index follows.
//!
//! ```
//! use loco_core::{Config, NodeId};
//! use locokv_server::store::{Load, Options, Store};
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
//! [`Store::open`] gives a store with fixed members and one copy of each key.
//!
//! What these pages show stays in every later release. The types also have methods that the pages
//! hide. Those are the server's own, and may change.

#[cfg(feature = "faults")]
#[doc(hidden)]
pub use locokv_store::Fault;
#[doc(inline)]
pub use locokv_store::{Entries, Entry, Error, Key, Load, MAX_KEY_BYTES, Options, Store, Worker};
