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
//! | module | job |
//! |---|---|
//! | `memory` | maps network memory and copies in and out of it |
//! | `fabric` | carries puts, gets and atomics |
//! | `manager` | finds and authenticates peers, and matches channels by name; a [`Host`] forms one after another |
//! | `thread` | one thread's queues, timers and sleep; [`Thread`] states the memory model |
//! | [`objects`] | variables, state table, checksummed and guarded values, barriers, ring buffer, ticket locks |
//! | `sim` | with the `sim` feature: a cluster that reorders all that it may, for tests |

mod cluster;
mod counters;
mod error;
mod fabric;
mod ids;
mod manager;
mod memory;
pub mod objects;
#[cfg(feature = "sim")]
pub mod sim;
#[cfg(test)]
mod testing;
mod thread;

#[doc(hidden)]
pub use cluster::demonstrate;
pub use counters::{Counter, FabricCounts};
pub use error::{Error, Unreachable};
pub use fabric::{FabricKind, VerbsOptions};
#[doc(hidden)]
pub use fabric::{PortSurvey, survey_ports};
pub use ids::{Address, NodeId, Participant, ThreadId};
pub use manager::{Channel, Config, Host, Link, Manager, Peer, Region, Secret};
#[doc(hidden)]
pub use memory::prefetch;
pub use thread::{AckKey, Buffer, Driver, Thread, Window, Work, WorkId};
#[cfg(fuzzing)]
#[doc(hidden)]
pub use {fabric::check_responder, manager::check_link};
