//! Atomic operations whose keys are not all known beforehand: scripts, transactions and SORT.
//!
//! The caller's function runs on a fiber, and may reach for any key. It is tried in up to three ways:
//!
//! 1. **With no lock**, if it only reads the keys that it has declared.
//! 2. **Under locks.** Those of the known keys are taken in order, and any other only if it is free. If it is not,
//!    everything is dropped and the function starts again, with that key among the known ones. Nothing has been
//!    committed by then, and it never waits for a lock out of order, so it cannot deadlock.
//! 3. **Alone**, while all other writes of the cluster are [paused](crate::keyspace::Pauser). That ends the
//!    restarts, so it cannot starve. A function that lists, counts or flushes keys goes here at once.
//!
//! | file | holds |
//! |---|---|
//! | `access` | what the function may ask for |
//! | `unlocked`, `locked` | the answers in the first way, and in the other two |
//! | `runner` | trying the ways in turn |

mod access;
mod locked;
mod runner;
mod unlocked;

pub use access::{Name, Places, Savepoint, Transaction};
pub(crate) use runner::Transactor;
pub use runner::{Declared, Verdict};
