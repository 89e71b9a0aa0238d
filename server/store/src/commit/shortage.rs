//! What a writer makes of the slots that nodes have refused it.
//!
//! If a node has enough bytes, in holes that are too small, the writer asks it to compact. If the
//! bytes are in the pages of a deleted value, it waits for those to be freed. Only a lack of bytes beyond
//! that is [`Error::Full`], and only for that does a cache evict.

use loco_core::{NodeId, Unreachable};

use super::allocator::{Allocator, Refusal};
use crate::error::Error;
use crate::layout::Size;
use crate::operation::Context;

/// The slots that one operation needs and was refused.
#[derive(Default)]
pub(crate) struct Shortage {
    lost: Option<Unreachable>,
    nodes: Vec<NodeShortage>,
    /// The nodes that had pages to free when the operation began, and the bytes of those.
    garbage: Vec<(NodeId, u64)>,
}

struct NodeShortage {
    node: NodeId,
    refused_bytes: u64,
    available_bytes: u64,
}

impl Shortage {
    #[inline]
    pub fn expecting_garbage(context: &Context, nodes: &[NodeId]) -> Self {
        let garbage = nodes.iter().map(|&node| (node, context.node().garbage.bytes_on(node)));
        Self { garbage: garbage.filter(|&(_, bytes)| bytes > 0).collect(), ..Self::default() }
    }

    #[cold]
    pub fn add(&mut self, node: NodeId, size: Size, refusal: Refusal) {
        let available_bytes = match refusal {
            Refusal::Lost(lost) => return self.lost = Some(lost),
            Refusal::NoHole { available_bytes } => available_bytes,
        };
        let short = match self.nodes.iter().position(|short| short.node == node) {
            Some(place) => &mut self.nodes[place],
            None => self.nodes.push_mut(NodeShortage { node, refused_bytes: 0, available_bytes }),
        };
        short.refused_bytes += size.bytes() as u64;
        short.available_bytes = short.available_bytes.min(available_bytes);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.lost.is_none() && self.nodes.is_empty()
    }

    /// Gives the operation's error, and starts what may help its next attempt. `needed_on` says how many
    /// bytes that attempt will ask a node for.
    pub async fn report(
        self,
        context: &Context,
        allocator: &Allocator,
        needed_on: impl Fn(NodeId) -> u64,
    ) -> Error {
        if let Some(lost) = self.lost {
            return lost.into();
        }
        let garbage =
            |node| self.garbage.iter().find(|(on, _)| *on == node).map_or(0, |&(_, bytes)| bytes);
        // Garbage is counted without its room to grow, and so may free more than it says.
        let lacking = |short: &NodeShortage| {
            short.refused_bytes.saturating_sub(short.available_bytes + 2 * garbage(short.node))
        };
        let worst = self.nodes.iter().max_by_key(|short| lacking(short)).expect("it is not empty");
        if lacking(worst) > 0 {
            allocator.note_lacking(worst.node, lacking(worst));
            return Error::Full(worst.node);
        }
        for short in self.nodes.iter().filter(|short| short.refused_bytes <= short.available_bytes)
        {
            allocator.request_hole(short.node, needed_on(short.node)).await;
        }
        // To the library's callers, any lack of room is `Full`.
        (if context.node().is_recoverable() { Error::Compacting } else { Error::Full })(worst.node)
    }
}
