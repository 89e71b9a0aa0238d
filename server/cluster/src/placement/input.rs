//! What the leader knows of the nodes when it plans.

use std::collections::BTreeMap;

use loco_core::NodeId;

use crate::state::{DiskId, Incarnation};
use crate::status::{Intent, Report};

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
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PresentNode {
    pub incarnation: Incarnation,
    pub disk: DiskId,
    pub arena_bytes: u64,
    pub has_data_dir: bool,
    pub intent: Intent,
}
