//! What a simulation needs in order to play a node's threads itself, and to inspect the node.

use std::sync::Arc;

use loco_core::{Config, Driver, Manager, NodeId, Thread, Unreachable};

use crate::layout::Partition;
use crate::node::{self, EpochConfig, Node, NodeState};
use crate::options::Options;
use crate::store::Store;
use crate::{recovery, tracker};

#[doc(hidden)]
impl Store {
    /// As [`Store::configure`], for a store with fixed members.
    pub fn configure_fixed(config: &mut Config, options: &Options) {
        node::configure(config, options, false);
    }

    /// A store that has not recovered yet. The caller runs its tracker.
    pub fn without_tracker(
        state: &NodeState,
        manager: Manager,
        options: Options,
        epoch: Option<EpochConfig>,
    ) -> Self {
        recovery::read_previous_epoch(state, &manager, &options);
        let node = Arc::new(Node::join(options, manager, state.clone(), epoch).unwrap());
        Self { node, tracker: Arc::default() }
    }

    pub fn tracker_driver(&self) -> Driver {
        self.manager().driver(self.node.tracker().thread).unwrap()
    }

    pub async fn recover_and_track(&self, thread: &Thread) -> Result<(), Unreachable> {
        tracker::prepare(&self.node, thread).await
    }

    pub fn track(&self, thread: &Thread) {
        tracker::track(&self.node, thread);
    }

    pub fn state(&self) -> &NodeState {
        &self.node.state
    }

    pub fn options(&self) -> &Options {
        &self.node.options
    }

    pub fn is_gate_empty(&self) -> bool {
        self.node.gate.is_empty()
    }

    /// Starts compaction.
    pub fn request_hole(&self, bytes: u64) {
        self.node.arenas.demand().raise(bytes);
    }

    pub fn nodes_of(&self, partition: Partition) -> Vec<NodeId> {
        self.node.map.route(partition).nodes().to_vec()
    }
}

impl NodeState {
    pub fn index_digest(&self, partition: Partition) -> impl Copy + Eq + use<> {
        self.index.digest(partition)
    }

    /// How many partitions recovery has had to import, although this node was not joining.
    pub fn imported_partitions(&self) -> u64 {
        self.imported_partitions.get()
    }

    /// Whether some memory that counts as free is in no hole yet.
    pub fn has_leaks(&self) -> bool {
        self.arena.lock().has_leaks()
    }

    pub fn partition_keys(&self, partition: Partition) -> u64 {
        self.index.size_of(partition).0
    }

    /// As [`NodeState::partition_bytes`], but added up from the entries.
    pub fn indexed_bytes(&self, partition: Partition) -> usize {
        let mut bytes = 0;
        self.index.for_each(partition, |_, slots| bytes += slots.primary.capacity());
        bytes
    }
}
