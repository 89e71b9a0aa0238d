//! What the leader knows of the nodes when it plans.

use std::collections::BTreeMap;

use loco_core::NodeId;
use locokv_store::{Stamp, SyncPolicy};

use crate::state::{DiskId, Incarnation, Source, node_of};
use crate::status::{Intent, Report, WalStatus};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PlanInput {
    pub nodes: usize,
    pub copies: usize,
    pub evicts: bool,
    /// Whether the cluster state is known to be the cluster's latest.
    pub is_state_latest: bool,
    /// Those who can be members, if they want to.
    pub present: BTreeMap<NodeId, PresentNode>,
    /// The members' last reports on this epoch, whether they are present or not.
    pub reports: Vec<Report>,
    /// Whether this epoch has lost a link, and must be formed again.
    pub is_broken: bool,
    /// Whether a change that could wait may be made now.
    pub may_rebalance: bool,
    /// A planted bug: each partition comes back as far as its own logs go.
    pub has_own_cuts: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PresentNode {
    pub incarnation: Incarnation,
    pub disk: DiskId,
    pub arena_bytes: u64,
    pub has_data_dir: bool,
    pub intent: Intent,
    pub sync: SyncPolicy,
    /// It matters only for a node that is no member.
    pub wal: WalStatus,
}

impl PlanInput {
    /// Where the log of a source ends, if its disk is here.
    pub(super) fn last_cut(&self, source: &Source) -> Option<Stamp> {
        let present = self.present.get(&node_of(source.disk))?;
        (present.disk == source.disk).then_some(present.wal.cut)
    }
}
