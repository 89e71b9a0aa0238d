//! Composable objects on network memory, after *A Verified High-Performance Composable Object
//! Library for Remote Direct Memory Access* (Ambal, Hodgkins, Madler, Chockler, Dongol,
//! Izraelevitz, Raad and Vafeiadis).
//!
//! A program starts one [`Manager`] on each node, builds the same [`objects`] on a named
//! [`Channel`] everywhere, and joins the channel. Each of its threads then takes a [`Driver`] and
//! uses the objects through that driver's [`Thread`].
//!
//! ```
//! use loco_core::{Config, Manager, NodeId, ThreadId, objects::AtomicVariable};
//!
//! let manager = Manager::start(Config::alone(NodeId(1)), |_waiting_for| {})?;
//! let channel = manager.channel("visits", manager.nodes());
//! let visits = AtomicVariable::new(&channel, NodeId(1))?;
//! channel.join()?;
//!
//! let mut driver = manager.driver(ThreadId(0))?;
//! let thread = driver.thread().clone();
//! assert_eq!(driver.block_on(visits.fetch_add(&thread, 5))?, 0);
//! assert_eq!(driver.block_on(visits.load(&thread))?, 5);
//! # Ok::<(), loco_core::Error>(())
//! ```
//!
//! # Modules
//!
//! The lowest layer comes first. A module imports only from the rows before its own, and by the
//! defining module's path, as in `crate::ids::NodeId`: the re-exports here are for other crates. The
//! `mod.rs` of `fabric`, `thread` and `manager` each give the order of the files inside.
//!
//! | module | job |
//! |---|---|
//! | `ids`, `error`, `counters`, `buffer`, `random`, `bug` | small types that all layers share |
//! | `fiber` | lets a plain function wait, on a stack of its own |
//! | `memory` | maps network memory and copies in and out of it |
//! | `fabric` | carries puts, gets and atomics over `shm`, `tcp`, `verbs` or `sim`, and records which nodes are lost |
//! | `thread` | one thread's queues, timers and sleep; [`Thread`] states the memory model |
//! | `manager` | finds and authenticates peers, and matches channels by name; a [`Host`] forms one after another |
//! | [`objects`] | variables, state table, checksummed and guarded values, barriers, ring buffer, ticket locks |
//! | `sim` | with the `sim` feature: runs a whole cluster on the simulated fabric, for tests |
//! | `deprecated` | released names that forward to their successors |
//! | `doc_examples`, `testing` | run the examples in this documentation, and seed the tests |
//!
//! # Adding a fabric
//!
//! A new fabric is a module beside `fabric/tcp`, declared in `fabric/mod.rs`, that implements the
//! three traits in `fabric/traits.rs`. The only other file of the library that must learn of it is
//! `fabric/kind.rs`: add a variant to [`FabricKind`], and list it in `ALL`, `name` and `open` there.
//! To run the conformance suite on it, add it to the fabrics in `tests/core/cluster.rs`.

mod buffer;
mod bug;
mod counters;
mod deprecated;
mod doc_examples;
mod error;
mod fabric;
mod fiber;
mod ids;
mod manager;
mod memory;
pub mod objects;
mod random;
#[cfg(feature = "sim")]
pub mod sim;
#[cfg(test)]
mod testing;
mod thread;

pub use buffer::Buffer;
pub use counters::{Counter, FabricCounts};
#[doc(hidden)]
#[expect(deprecated)]
pub use deprecated::{PortSurvey, survey_ports};
#[doc(hidden)]
pub use doc_examples::demonstrate;
pub use error::{Error, Unreachable};
pub use fabric::{FabricKind, VerbsOptions};
#[doc(hidden)]
pub use fabric::{PortInfo, list_ports};
#[doc(hidden)]
pub use fiber::Fiber;
pub use ids::{Address, NodeId, Participant, ThreadId};
pub use manager::{Channel, Config, Host, Link, Manager, Peer, Region, Secret};
#[doc(hidden)]
pub use memory::{Words, prefetch};
pub use thread::{AckKey, Driver, Thread, Window, Work, WorkId};
#[cfg(fuzzing)]
#[doc(hidden)]
pub use {fabric::check_responder, manager::check_link};
