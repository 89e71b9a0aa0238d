//! The simulated nodes' snapshots, in the real format.

use std::rc::Rc;

use loco_core::NodeId;

use crate::snapshot::FileSizes;
use crate::state::{ClusterState, PartitionSet, SaveId};

#[derive(Default)]
pub struct Disk {
    pub files: Vec<(SaveId, Rc<[u8]>)>,
    /// `None` if it never fills.
    pub capacity_bytes: Option<usize>,
    pub sizes: FileSizes,
}

impl Disk {
    /// The latest files of `partitions`, each with those that it is wanted for.
    pub fn files_with(
        &self,
        cluster_state: &ClusterState,
        node: NodeId,
        partitions: PartitionSet,
    ) -> Vec<(Rc<[u8]>, PartitionSet)> {
        let ours = cluster_state.files().filter(|&(disk, ..)| disk == u64::from(node.0));
        let wanted = ours.map(|(_, save, held)| {
            let (_, bytes) = self.files.iter().find(|&&(id, _)| id == save).unwrap();
            (bytes.clone(), partitions.iter().filter(|&each| held.contains(each)).collect())
        });
        wanted.filter(|(_, wanted): &(_, PartitionSet)| !wanted.is_empty()).collect()
    }
}
