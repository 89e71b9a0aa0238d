//! Puts that have landed, and that their target's CPUs do not see yet.
//!
//! Under relaxed put order, each word of a put stays hidden from those CPUs for a while. A get, an
//! atomic or a wake shows them all of its queue's earlier puts. Any access to a word but a CPU's load
//! shows that word, so that each word still has one history.

use std::collections::BTreeMap;

use crate::ids::NodeId;

#[derive(Default)]
pub(super) struct HiddenWords(BTreeMap<(NodeId, u64), Hidden>);

struct Hidden {
    queue: usize,
    /// What the CPUs see in its place.
    earlier: u64,
}

impl HiddenWords {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// What the CPUs of `node` see at `offset`, if that is not what its memory holds.
    pub fn seen_at(&self, node: NodeId, offset: u64) -> Option<u64> {
        self.0.get(&(node, offset)).map(|word| word.earlier)
    }

    pub fn hide(&mut self, node: NodeId, offset: u64, queue: usize, earlier: u64) {
        self.0.insert((node, offset), Hidden { queue, earlier });
    }

    pub fn show(&mut self, node: NodeId, offset: u64) {
        self.0.remove(&(node, offset));
    }

    pub fn show_queue(&mut self, queue: usize) {
        self.0.retain(|_, word| word.queue != queue);
    }

    pub fn show_nodes(&mut self, nodes: &[NodeId]) {
        self.0.retain(|(node, _), _| !nodes.contains(node));
    }

    pub fn show_some(&mut self, random: &mut fastrand::Rng) {
        self.0.retain(|_, _| random.bool());
    }
}
