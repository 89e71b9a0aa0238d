//! The kinds of number that name things.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A node, by the number that the configuration gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u8);

/// One of a node's threads, counted from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ThreadId(pub u8);

/// One thread of one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Participant {
    /// The node that the thread runs on.
    pub node: NodeId,
    /// The thread.
    pub thread: ThreadId,
}

/// A word in some node's network memory. [`Region::at`](crate::Region::at) makes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub(crate) node: NodeId,
    pub(crate) offset: u64,
}

impl NodeId {
    /// The node's place in a table that is indexed by id.
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl ThreadId {
    /// The thread's place in a table that is indexed by id.
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl Address {
    /// The node whose memory this is.
    #[inline]
    pub fn node(self) -> NodeId {
        self.node
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl fmt::Display for Participant {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.node, self.thread.0)
    }
}

/// The length of a table with a place for each of `nodes`.
pub(crate) fn table_len(nodes: &[NodeId]) -> usize {
    nodes.iter().map(|node| node.index() + 1).max().unwrap_or(0)
}

/// The nodes that `participants` run on, each once.
pub(crate) fn nodes_of<'a>(participants: impl IntoIterator<Item = &'a Participant>) -> Vec<NodeId> {
    let mut nodes: Vec<_> = participants.into_iter().map(|participant| participant.node).collect();
    nodes.sort_unstable();
    nodes.dedup();
    nodes
}
