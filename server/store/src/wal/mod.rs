//! The store's part of the write-ahead log: getting each commit's entries to the nodes that hold its keys, and
//! agreeing on how far all logs count. The cluster stores them.
//!
//! **Stamps.** An epoch is divided into *intervals*. Each node has a word that says which is *opened* there. A
//! commit reads its node's word while it holds its locks, and takes that interval, or the next if this node has
//! *closed* it. Before anybody can see the commit, its interval is opened on every node. That costs the first commits
//! of an interval one round trip. So whatever follows a commit, through a lock, a read or a client, finds a word that
//! is no lower, and the commits up to any interval are a consistent cut.
//!
//! **Cuts.** One worker of each node is its *cutter*, and writes go on while it does this:
//!
//! 1. It **closes** an interval when that is due, or when another node has.
//! 2. Once the node's commits in it have ended and their entries are sent, it **announces** that.
//! 3. With every node's announcement it has all entries, and **seals** the interval in the queue to the disk.
//! 4. It publishes how far the disk has **synced**. An interval that all nodes have synced is **durable**.
//!
//! With `everysec` an interval is due a second after its first commit, and writes wait if it is not durable a second
//! later. With `always` it is due once the one before is durable and the clients of that one are back, which is
//! group commit. No reply may then leave before the interval that is opened on its node is durable, so nobody
//! hears of a write that could still be lost.
//!
//! | file | holds |
//! |---|---|
//! | `receiver` | taking the other nodes' entries and announcements |
//! | `undurable` | finding the keys that must not be read while the log is stalled |
//! | `cutter` | the four steps |
//! | `waiting` | what must be durable before a command is answered |
//! | `relog` | what recovery adds to the log |
//!
//! A worker's side is in `commit`: `stamper` and `shipper`.

mod cutter;
mod receiver;
mod relog;
mod undurable;
mod waiting;

pub(crate) use cutter::Cutter;
pub(crate) use relog::{begin_epoch, relog};
pub use waiting::Exposure;
pub(crate) use waiting::await_cut;
