//! Regions: the memory behind a channel's names.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::mailbox::{Description, Span};
use crate::ids::{Address, NodeId, table_len};

/// A named range of network memory, on each node of its channel. It is zeroed at first, unless it is
/// [lasting](crate::Channel::lasting_region).
#[derive(Clone, Debug)]
pub struct Region(Arc<Copies>);

#[derive(Debug)]
struct Copies {
    name: String,
    is_even: bool,
    nodes: Vec<NodeId>,
    spans: Box<[Placed]>,
}

/// One copy's span. Its length is zero until it is placed.
#[derive(Debug, Default)]
struct Placed {
    offset: AtomicU64,
    len: AtomicU64,
    is_placed: AtomicBool,
}

impl Region {
    /// The word that lies `offset` bytes into `node`'s copy.
    ///
    /// # Panics
    /// If the channel is not joined yet, `node` has no copy, or `offset` is outside it.
    #[inline]
    pub fn at(&self, node: NodeId, offset: u64) -> Address {
        match self.0.spans.get(node.index()) {
            Some(placed) if offset < placed.len.load(Acquire) => {
                Address { node, offset: placed.offset.load(Relaxed) + offset }
            }
            _ => self.refuse(node),
        }
    }

    /// The length of `node`'s copy, in bytes.
    pub fn len(&self, node: NodeId) -> u64 {
        self.span(node).len
    }

    /// The nodes that have a copy, in rising order.
    pub fn nodes(&self) -> &[NodeId] {
        &self.0.nodes
    }

    #[cold]
    fn refuse(&self, node: NodeId) -> ! {
        self.span(node);
        panic!("an offset is outside region {}", self.0.name)
    }

    fn span(&self, node: NodeId) -> Span {
        match self.0.spans.get(node.index()).filter(|placed| placed.is_placed.load(Acquire)) {
            Some(placed) => {
                Span { offset: placed.offset.load(Relaxed), len: placed.len.load(Relaxed) }
            }
            None => panic!("region {} is not joined, or not on node {node}", self.0.name),
        }
    }

    pub(super) fn new(name: String, nodes: &[NodeId], is_even: bool) -> Self {
        let spans = (0..table_len(nodes)).map(|_| Placed::default()).collect();
        Self(Arc::new(Copies { name, is_even, nodes: nodes.to_vec(), spans }))
    }

    pub(super) fn name(&self) -> &str {
        &self.0.name
    }

    pub(super) fn describe(&self, node: NodeId) -> Description {
        Description { name: self.0.name.clone(), is_even: self.0.is_even, span: self.span(node) }
    }

    pub(super) fn place(&self, node: NodeId, span: Span) {
        let placed = &self.0.spans[node.index()];
        placed.offset.store(span.offset, Relaxed);
        placed.len.store(span.len, Release);
        assert!(!placed.is_placed.swap(true, Release), "a copy is placed once");
    }
}
