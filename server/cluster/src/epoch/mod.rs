//! Carrying out each view on this node. A view has one epoch, and an epoch has one store.
//!
//! | module | holds |
//! |---|---|
//! | `event` | what the threads that have workers are told as epochs begin and end |
//! | `loader` | bringing keys into new copies, from a disk or from the primary |
//! | `maintenance` | the `maintenance` thread, which loads, fills, sweeps and compacts |
//! | `runner` | the `epochs` thread, which ends each epoch's store and starts the next |

mod event;
mod loader;
mod maintenance;
mod runner;

pub use event::{Ack, EpochEvent, EpochEventSender};
#[cfg(test)]
pub(crate) use loader::{fill, load};
pub(crate) use maintenance::Maintenance;
pub(crate) use runner::EpochRunner;
