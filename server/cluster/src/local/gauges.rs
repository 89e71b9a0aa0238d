//! The figures in this node's status that change without notice, and so are measured when they are
//! needed.

use std::sync::{Arc, OnceLock};

use locokv_store::{NodeState, Partition};
use parking_lot::Mutex;

use super::local_state::LocalState;
use crate::journal::Journal;
use crate::snapshot::FileSizes;
use crate::state::{ClusterState, SaveId};
use crate::status::{PartitionSizes, Traffic};

/// Its locks may be taken under that of the local state, and never the other way round.
pub(crate) struct Gauges {
    node_state: NodeState,
    journal: Arc<Journal>,
    file_sizes: Mutex<FileSizes>,
    traffic: OnceLock<Box<dyn Fn() -> Traffic + Send + Sync>>,
    /// The count of changes at the last save that counts, and at the last attempt.
    changes_saved: Mutex<(u64, Option<(SaveId, u64)>)>,
}

impl Gauges {
    pub fn new(node_state: NodeState, journal: Arc<Journal>, file_sizes: FileSizes) -> Self {
        Self {
            node_state,
            journal,
            file_sizes: Mutex::new(file_sizes),
            traffic: OnceLock::new(),
            changes_saved: Mutex::default(),
        }
    }

    pub fn set_traffic(&self, gauge: impl Fn() -> Traffic + Send + Sync + 'static) {
        self.traffic.get_or_init(|| Box::new(gauge));
    }

    /// Brings those parts of this node's status up to date that change without notice.
    pub fn refresh(&self, local: &mut LocalState) {
        let used_bytes = self.node_state.arena_used_bytes();
        // Between ticks too, so that the plan after a failure counts the writes just before it.
        if std::mem::replace(&mut local.own.used_bytes, used_bytes) != used_bytes {
            self.measure(local);
        }
        if let Some(wal) = &self.journal.wal {
            local.own.wal = wal.status(&local.cluster_state, used_bytes, local.own.arena_bytes);
        }
        local.own.stored_version = self.journal.stored_version();
        local.own.traffic = self.traffic.get().map(|gauge| gauge()).unwrap_or_default();
        local.own.unsaved_changes = self.unsaved_changes(&local.cluster_state);
        let is_broken = local.running.as_ref().is_some_and(|(_, store)| !store.is_intact());
        local.own.report.iter_mut().for_each(|report| report.is_broken |= is_broken);
    }

    /// Measures the size of each partition.
    pub fn measure(&self, local: &mut LocalState) {
        local.own.sizes = Arc::new(PartitionSizes {
            in_memory: Partition::all().map(|each| self.node_state.partition_bytes(each)).collect(),
            saved: self.journal.wal.as_ref().map_or_else(Vec::new, |wal| {
                wal.stored_sizes(&local.cluster_state.view, &self.file_sizes.lock())
            }),
        });
    }

    /// How many keys have been written through this node since the last save that counts.
    pub fn unsaved_changes(&self, cluster_state: &ClusterState) -> u64 {
        let (saved, attempt) = &mut *self.changes_saved.lock();
        let counts = |&mut (id, _): &mut (SaveId, u64)| {
            cluster_state.saves.last().is_some_and(|save| save.id == id)
        };
        *saved = attempt.take_if(counts).map_or(*saved, |(_, changes)| changes);
        self.node_state.changes() - *saved
    }

    /// If `save` is recorded, the changes so far are saved.
    pub fn note_save_attempt(&self, save: SaveId) {
        self.changes_saved.lock().1 = Some((save, self.node_state.changes()));
    }

    pub fn add_file(&self, save: SaveId, sizes: Vec<u64>, cluster_state: &ClusterState) {
        self.file_sizes.lock().insert(save, sizes, cluster_state);
    }

    pub fn remove_file(&self, save: SaveId) {
        self.file_sizes.lock().remove(save);
    }
}
