//! What the cluster hands to a store at the start of an epoch.

use std::sync::Arc;

use super::lease::Lease;
use crate::layout::wal::SyncPolicy;
use crate::layout::{Epoch, Partition, Placement};

/// All that one node's store needs to know of an epoch.
#[derive(Clone)]
pub struct EpochConfig {
    pub epoch: Epoch,
    /// The epoch from which this node has been a member without a break.
    pub admitted: Epoch,
    pub hash_seed: u64,
    /// By partition.
    pub placements: Arc<[Placement]>,
    pub sync: SyncPolicy,
    /// For each partition that is loading, a bit for each copy that need not log what is loaded.
    pub stored_copies: Arc<[u8]>,
    pub lease: Arc<Lease>,
    /// Whether each lease that this node has granted to a former member is over.
    pub have_old_leases_expired: Arc<dyn Fn() -> bool + Send + Sync>,
}

impl EpochConfig {
    pub(crate) fn placement(&self, partition: Partition) -> &Placement {
        &self.placements[partition.index()]
    }
}
