//! What can go wrong.

use std::io;

use crate::ids::NodeId;

/// A node has died, or the queue to it has broken. It stays unreachable for this manager.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("node {0} is unreachable")]
pub struct Unreachable(pub NodeId);

/// A failure to set up a node, a channel or an object.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The configuration cannot work as it stands.
    #[error("{0}")]
    Config(String),
    /// The operating system or the device refused.
    #[error("cannot {action}: {cause}{}{remedy}", if remedy.is_empty() { "" } else { ". " })]
    #[non_exhaustive]
    System {
        /// What was tried.
        action: String,
        /// What the system answered.
        cause: io::Error,
        /// What to do about it. Empty if there is no usual remedy.
        remedy: String,
    },
    /// A peer answered, but cannot be in one cluster or channel with this node.
    #[error("cannot join node {peer}: {reason}")]
    #[non_exhaustive]
    Mismatch {
        /// The peer.
        peer: NodeId,
        /// What differs, and what to do.
        reason: String,
    },
    /// A peer was lost during set-up.
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
}

/// Says what a failed system call was for.
pub(crate) trait During<T>: Sized {
    fn during_with(self, action: impl Into<String>, remedy: impl Into<String>) -> Result<T, Error>;

    fn during(self, action: impl Into<String>) -> Result<T, Error> {
        self.during_with(action, "")
    }
}

impl<T, E: Into<io::Error>> During<T> for Result<T, E> {
    fn during_with(self, action: impl Into<String>, remedy: impl Into<String>) -> Result<T, Error> {
        self.map_err(|cause| Error::System {
            action: action.into(),
            cause: cause.into(),
            remedy: remedy.into(),
        })
    }
}
