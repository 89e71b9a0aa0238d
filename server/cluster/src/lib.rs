//! Which nodes are members, and what follows from that: leases, epochs, copies and saves. None of
//! it is on the data path. This crate is internal to LocoKV, and may change in any release.
//!
//! The program uses it through [`Membership`]. Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `fatal`, `config`, `thread` | errors that end the process, the settings, and named threads |
//! | `disk` | a directory as snapshots and the log use it |
//! | `data_dir`, `simulated_disk` | the node's real directory, and one for tests |
//! | `state` | the state that Raft agrees on: the view and the recorded saves |
//! | `status` | what nodes tell each other about themselves |
//! | `placement` | planning the next view, with no I/O |
//! | `snapshot` | the format of snapshot files, and this node's files |
//! | `wal` | the write-ahead log's files, and loading from them |
//! | `journal` | the file that holds Raft's vote and log |
//! | `local` | what this node knows, under one lock, and the rules of leases |
//! | `rpc` | the requests between nodes, and sending them |
//! | `gossip` | the pings, which spread each node's status and renew leases |
//! | `raft` | `openraft`, on the journal and those requests |
//! | `save` | saving the whole cluster as one cut |
//! | `election` | electing a leader, and the leader's proposals |
//! | `epoch` | carrying out each view on this node, and the maintenance thread |
//! | `membership` | [`Membership`], which builds all these and starts their threads |
//! | `fuzz`, `simulated` | tests: arbitrary bytes, and the store on the simulated fabric |

#![expect(missing_docs, reason = "internal: only what a name does not say is documented")]

mod config;
mod data_dir;
mod disk;
mod election;
mod epoch;
mod fatal;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gossip;
mod journal;
mod local;
mod membership;
mod placement;
mod raft;
mod rpc;
mod save;
#[cfg(test)]
mod simulated;
#[cfg(test)]
mod simulated_disk;
mod snapshot;
mod state;
mod status;
mod thread;
mod wal;

pub use config::Config;
pub use epoch::{Ack, EpochEvent, EpochEventSender};
pub use fatal::Fatal;
pub use membership::{Health, Membership, NodeHealth, Unready};
pub use rpc::{Coverage, SaveError};
pub use status::Traffic;
