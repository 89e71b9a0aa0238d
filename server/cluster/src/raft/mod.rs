//! `openraft`, with the cluster state as its state machine.
//!
//! It runs no timers of its own. The pings already tell who is alive, so the `election` module
//! campaigns only when a majority has no leader, and only on the node that will win. A node that
//! returns therefore displaces no leader, and an idle group sends nothing.
//!
//! A node whose `data_dir` has been put back from a copy has less of the log than it has confirmed.
//! The pings tell it so, and it exits. The leader may notice first, and without the crate's feature
//! `loosen-follower-log-revert` it would panic, or send for ever what that node cannot append.
//!
//! | module | holds |
//! |---|---|
//! | `storage` | Raft's log and state machine, on the journal |
//! | `network` | sending Raft's messages |
//! | `handle` | starting and stopping this node's instance, proposing to it, and answering its peers |

mod handle;
mod network;
mod storage;

pub(crate) use handle::{Raft, RaftHandle, while_leading};
