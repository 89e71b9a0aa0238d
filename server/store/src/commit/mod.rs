//! Making decided changes take effect on all copies. The caller holds their locks.
//!
//! | file | holds |
//! |---|---|
//! | `announcer` | a worker's messages to the other nodes' trackers |
//! | `allocator` | how a worker gets slots on any node |
//! | `indexer` | how it adds slots to every index, and removes and frees them |
//! | `shortage` | what it does when a node refuses |
//! | `redo_log`, `recorder` | the rings of redo records, and how a record gets there |
//! | `stamper`, `shipper` | a commit's place in the write-ahead log, and how its entries get there |
//! | `mutation` | the change to one key, and the puts that make it |
//! | `overwrites` | the puts of a commit that only overwrites |
//! | `reservation` | getting the slots for some mutations |
//! | `phases` | the commit protocol |
//! | `committer` | starting a commit |

mod allocator;
mod announcer;
mod committer;
mod indexer;
mod mutation;
mod overwrites;
mod phases;
mod recorder;
pub(crate) mod redo_log;
mod reservation;
mod shipper;
mod shortage;
mod stamper;

pub(crate) use allocator::Allocator;
pub(crate) use announcer::Announcer;
pub(crate) use committer::Committer;
pub(crate) use indexer::Indexer;
pub(crate) use mutation::{Mutation, Slack, stays_in_place};
pub(crate) use overwrites::{await_backups, overwrite_backups, overwrite_primaries};
pub(crate) use phases::Atomicity;
pub(crate) use recorder::{Recorded, Recorder};
pub(crate) use shipper::Shipper;
pub(crate) use shortage::Shortage;
pub(crate) use stamper::Stamped;
