//! What a writer makes of the slots that nodes have refused it.
//!
//! If a node has enough bytes, in holes that are too small, the writer asks it to compact. If the
//! bytes are in the pages of a deleted value, it waits for those to be freed. So it does if an arena has
//! ample room by the index, since other workers free small slots there in the background. Only a lack of bytes beyond
//! that is [`Error::Full`], and only for that does a cache evict.

use loco_core::{NodeId, Unreachable};

use super::allocator::{Allocator, Refusal};
use crate::error::Error;
use crate::layout::{Priority, Size};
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
            let bytes =
                short.refused_bytes.saturating_sub(short.available_bytes + 2 * garbage(short.node));
            if bytes > 0
                && will_have_room(context, short.node, needed_on(short.node))
                && allocator.may_await_frees(short.node)
            {
                0
            } else {
                bytes
            }
        };
        let lacks = self.nodes.iter().map(|short| (lacking(short), short));
        let (lacking_bytes, worst) =
            lacks.max_by_key(|&(bytes, _)| bytes).expect("it is not empty");
        if lacking_bytes > 0 {
            allocator.note_lacking(worst.node, lacking_bytes);
            return Error::Full(worst.node);
        }
        for short in &self.nodes {
            match short.refused_bytes <= short.available_bytes {
                true => allocator.request_hole(short.node, needed_on(short.node)).await,
                false => allocator.forget_requested_hole(short.node),
            }
        }
        // To the library's callers, any lack of room is `Full`.
        (if context.node().is_recoverable() { Error::Compacting } else { Error::Full })(worst.node)
    }
}

/// Whether `node` lacks the bytes only until the slots that no index names have come back to it.
fn will_have_room(context: &Context, node: NodeId, needed_bytes: u64) -> bool {
    context.catch_up();
    let (indexed, arena) =
        (context.node().indexed_bytes_on(node), context.node().arenas.bytes(node));
    indexed < arena / 4 * 3 && indexed + needed_bytes <= Priority::Growth.usable_bytes(arena)
}
