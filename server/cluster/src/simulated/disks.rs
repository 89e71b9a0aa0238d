//! What a simulated node keeps on its disk, in the real formats, and the thread that writes its log.

use std::sync::Arc;
use std::time::Duration;

use locokv_store::NodeState;

use crate::fatal::Fatal;
use crate::simulated_disk::SimDisk;
use crate::snapshot::{self, FileSizes};
use crate::state::{ClusterId, ClusterState, DiskId, Group, GroupId};
use crate::wal::{Wal, sizes_to_log};

pub const CLUSTER: ClusterId = ClusterId(1);

pub struct NodeDisk {
    pub id: DiskId,
    pub files: SimDisk,
    pub wal: Arc<Wal>,
    pub sizes: FileSizes,
    /// What its `membership` file would hold.
    pub stored: ClusterState,
    /// When the log's writer runs next, if it has work.
    pub due: Option<Duration>,
    /// The longest that the disk takes.
    pub latency: Duration,
    pub is_failing: bool,
}

impl NodeDisk {
    /// As a process that starts does.
    pub fn open(
        id: DiskId,
        files: SimDisk,
        stored: ClusterState,
        node_state: &NodeState,
    ) -> Result<Self, Fatal> {
        let (initial_voters, initial_state) = Default::default();
        let group = Group {
            id: GroupId { cluster: CLUSTER, generation: 0 },
            hash_seed: 1,
            initial_voters,
            initial_state,
        };
        let sizes = snapshot::check_all(&files, Some(&group), id, &stored)?;
        let wal =
            Arc::new(Wal::open(Arc::new(files.clone()), id, &stored, node_state.wal.clone())?);
        Ok(Self {
            id,
            files,
            wal,
            sizes,
            stored,
            due: None,
            latency: Duration::from_micros(50),
            is_failing: false,
        })
    }

    pub fn store(&mut self, cluster_state: &ClusterState) {
        self.stored = cluster_state.clone();
        self.wal.prune(cluster_state);
    }

    pub fn write_log(&mut self, node_state: &NodeState, has_summary: bool) {
        let view = &self.stored.view;
        let sizes = || sizes_to_log(view, node_state, &self.wal.stored_sizes(view, &self.sizes));
        (self.due, self.is_failing) =
            (None, !self.wal.turn(node_state.arena_used_bytes(), has_summary.then_some(&sizes)));
    }
}
