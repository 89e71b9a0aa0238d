//! Why an operation fails.

use loco_core::{NodeId, Unreachable};

use crate::limits::MAX_KEY_BYTES;

/// Why an operation failed. All but [`Error::InDoubt`] mean that nothing was changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The arena of the node that would hold a value has no room for it.
    #[error("node {0} has no room for the value")]
    Full(NodeId),
    /// Keys are evicted, but the node would have no room for the values even if it were empty.
    #[error("the values are larger than node {0}'s memory")]
    TooLarge(NodeId),
    /// The node has the room, in holes that it is still joining. Only the server's store says this.
    #[error("node {0} is still compacting its memory for the value; nothing was changed")]
    Compacting(NodeId),
    /// A node that the operation needs is lost.
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
    /// A node or a lock took too long.
    #[error("timed out waiting for a lock or another node; nothing was changed")]
    TimedOut,
    /// A write was sent, and it is not known whether it took effect.
    #[error("a node did not confirm the write; it may or may not have taken effect")]
    InDoubt,
    /// The key is longer than [`MAX_KEY_BYTES`].
    #[error("key is longer than {MAX_KEY_BYTES} bytes")]
    KeyTooLong,
    /// The value is longer than [`Options::max_value_bytes`](crate::Options::max_value_bytes).
    #[error("string exceeds maximum allowed size (limits.value)")]
    ValueTooLong,
    /// A slot fails its checksum although nobody is writing it.
    #[error("the value's memory on node {0} is damaged")]
    Damaged(NodeId),
    /// The key is with a node that has left the cluster.
    #[error("node {0} is unreachable")]
    Down(NodeId),
    /// The key's partition is being read from a snapshot.
    #[error("LocoKV is loading the dataset in memory")]
    Loading,
    /// The key's partition is in a snapshot that no node has room for.
    #[error(
        "some keys are in a snapshot that no node has room for. Restart the nodes with more `memory`, or delete other keys by name"
    )]
    NotLoaded,
    /// This node has no lease, or the members are changing.
    #[error("this node is not in touch with a majority of the cluster")]
    NotServing,
    /// A node cannot write its log. Only the server's store has one.
    #[doc(hidden)]
    #[error(
        "node {0} cannot write its log, so writes are refused; nothing was changed. Check the disk under its `data_dir`"
    )]
    LogFailed(NodeId),
    /// The log is stalled, and what was asked for could still be lost.
    #[doc(hidden)]
    #[error(
        "the last write to this data is not on disk yet, and the log is stalled. Check the nodes' disks"
    )]
    Undurable,
    /// A command has run, and its reply cannot be given.
    #[doc(hidden)]
    #[error("the log did not confirm the command; it may or may not have taken effect")]
    Unconfirmed,
    /// A value is longer than its reader has memory for. Only the server's own keys have such a limit.
    #[doc(hidden)]
    #[error("the values grew while they were being read; nothing was changed")]
    Outgrown,
    /// An operation that may not wait has needed pages that were not at hand. Only the server's own
    /// values have pages.
    #[doc(hidden)]
    #[error("the value's pages were not at hand; nothing was changed")]
    MustWait,
}

/// What a client can do about an [`Error`]. The server chooses its error code by this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    OutOfMemory,
    Unavailable,
    Loading,
    TryAgain,
    InDoubt,
    DiskFailure,
    Other,
}

#[doc(hidden)]
impl Error {
    pub fn kind(self) -> ErrorKind {
        match self {
            Self::Full(_) | Self::TooLarge(_) => ErrorKind::OutOfMemory,
            Self::Unreachable(_) | Self::Down(_) | Self::NotLoaded | Self::NotServing => {
                ErrorKind::Unavailable
            }
            Self::Loading => ErrorKind::Loading,
            Self::TimedOut | Self::Compacting(_) | Self::Outgrown | Self::MustWait => {
                ErrorKind::TryAgain
            }
            Self::InDoubt | Self::Unconfirmed => ErrorKind::InDoubt,
            Self::LogFailed(_) | Self::Undurable => ErrorKind::DiskFailure,
            Self::KeyTooLong | Self::ValueTooLong | Self::Damaged(_) => ErrorKind::Other,
        }
    }

    /// Whether nothing was changed, and the next epoch may well do better.
    pub fn is_transient(self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::NotServing)
    }

    /// Whether [`Worker::retry_with_room`](crate::Worker::retry_with_room) may help.
    pub fn lacks_room(self) -> bool {
        matches!(self, Self::Full(_) | Self::Compacting(_))
    }

    /// The error for a write that the store has made of its own accord, such as deleting an expired
    /// key. The caller has asked for no change, so none of its changes is in doubt.
    pub(crate) fn of_own_write(self) -> Self {
        if self == Self::InDoubt { Self::NotServing } else { self }
    }
}
