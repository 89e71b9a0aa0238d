//! What the threads of one node share.
//!
//! | file | holds |
//! |---|---|
//! | `lease`, `epoch_config` | what the cluster gives this node for an epoch |
//! | `gate` | the means to stop all operations, for a flush or a save |
//! | `stats` | the counters |
//! | `staged` | long redo records that other nodes have sent |
//! | `garbage` | the pages of dropped values, until they are freed |
//! | `unfinished` | the keys that a worker may leave half done |
//! | `index_logs` | the slots that other nodes have added and removed, until the index has followed |
//! | `transfers` | the parts of the index that joining nodes have yet to get |
//! | `backlog` | what recovery has yet to do |
//! | `interests` | which workers want to hear of which topics |
//! | `wait_queues` | this node's clients that wait for keys |
//! | `wal_queue` | what waits to be written to this node's log |
//! | `group` | how many commands wait for the next cut |
//! | `intervals` | how far the log's cuts have come in this epoch |
//! | `state` | all that outlasts an epoch |
//! | `objects` | the locks, rings and tables that the nodes build together |
//! | `shared` | [`Node`], which has all these, and applies announcements to them |

mod backlog;
mod epoch_config;
mod garbage;
mod gate;
mod group;
mod index_logs;
mod interests;
mod intervals;
mod lease;
mod objects;
mod shared;
mod staged;
mod state;
mod stats;
mod transfers;
mod unfinished;
mod wait_queues;
mod wal_queue;

pub(crate) use backlog::{Backlog, PreviousEpoch};
pub use epoch_config::EpochConfig;
pub(crate) use gate::{GATE_POLL, Setting};
pub use interests::Listeners;
pub(crate) use intervals::{Admission, NO_INTERVAL, Sender, Undurable};
pub use lease::{Lease, lease_clock};
pub(crate) use objects::{LinkObjects, configure};
pub(crate) use shared::Node;
pub(crate) use staged::StagedRecords;
pub use state::NodeState;
pub(crate) use stats::Counters;
pub use stats::Stats;
pub(crate) use transfers::IndexTransfers;
pub(crate) use wait_queues::{KeyName, WaitQueues, Wakeup};
pub use wait_queues::{Look, Offer, Want};
pub use wal_queue::{Chunk, WalQueue, WalWork};
