//! The cluster as this node sees it, for INFO, metrics and `/readyz`.

use std::sync::Arc;
use std::time::Duration;

use loco_core::{FabricCounts, Host, NodeId};
use locokv_store::{Condition, Error, NodeState, Placement, Stats, SyncPolicy, lease_clock};

use crate::config::Config;
use crate::local::{Gauges, SharedState};
use crate::save::SaveCoordinator;
use crate::status::{Intent, Status, Traffic};
use crate::wal::Wal;

/// The program's `metrics` module says what each figure means.
pub struct Health {
    pub store: Stats,
    pub fabric: FabricCounts,
    pub nodes: u64,
    pub nodes_lost: u64,
    pub epoch: u64,
    pub members: Vec<NodeId>,
    pub leader: Option<NodeId>,
    pub is_leader: bool,
    pub has_lease: bool,
    pub copies: u64,
    pub primaries: u64,
    pub short: u64,
    pub moving: u64,
    pub down: u64,
    pub loading: u64,
    pub no_room: u64,
    pub reloaded: u64,
    pub rolled_back: u64,
    pub last_loss_unix_seconds: u64,
    pub emptied: u64,
    pub saves: u64,
    /// Zero if there has been none.
    pub last_save_unix_seconds: u64,
    pub is_saving: bool,
    pub has_save_failed: bool,
    pub save_pause_us: u64,
    pub unsaved_changes: u64,
    /// Of the node that has the most left to load. 100 if none is loading.
    pub loaded_percent: u8,
    /// What is in force.
    pub sync: SyncPolicy,
    pub wal_bytes: u64,
    pub wal_lag: Duration,
    pub wal_errors: u64,
    /// The nodes that cannot write their logs.
    pub wal_failing: Vec<NodeId>,
    pub unlogged: u64,
}

pub struct NodeHealth {
    pub id: NodeId,
    pub state: &'static str,
    /// Partitions.
    pub primaries: usize,
    pub backups: usize,
    /// Its arena's bytes in use and in all, and its traffic. `None` if it is silent.
    pub load: Option<(u64, u64, Traffic)>,
}

/// Why a node cannot serve every key.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Unready {
    #[error("{0}")]
    Starting(String),
    #[error("loading its data")]
    Loading,
    #[error("stopping")]
    Stopping,
    #[error("{0}")]
    Impaired(Error),
}

pub(super) struct HealthReporter {
    config: Arc<Config>,
    shared: Arc<SharedState>,
    host: Arc<Host>,
    node_state: NodeState,
    gauges: Arc<Gauges>,
    saves: Arc<SaveCoordinator>,
    wal: Option<Arc<Wal>>,
}

impl HealthReporter {
    pub fn new(
        config: Arc<Config>,
        shared: Arc<SharedState>,
        host: Arc<Host>,
        node_state: NodeState,
        gauges: Arc<Gauges>,
        saves: Arc<SaveCoordinator>,
        wal: Option<Arc<Wal>>,
    ) -> Self {
        Self { config, shared, host, node_state, gauges, saves, wal }
    }

    pub fn health(&self) -> Health {
        let running = self.shared.lock().running.clone();
        running.inspect(|(_, store)| store.catch_up());
        let store = self.node_state.stats();
        let mut local = self.shared.lock();
        self.gauges.refresh(&mut local);
        let (cluster_state, view, copies) =
            (&local.cluster_state, &local.cluster_state.view, self.config.copies);
        let count = |is_counted: &dyn Fn(&Placement) -> bool| {
            view.placements.iter().filter(|placement| is_counted(placement)).count() as u64
        };
        let nodes = local.peers.len() + 1;
        let is_with_us = |&(node, status): &(NodeId, &Status)| {
            node == local.me || view.admitted(node, status.incarnation).is_some()
        };
        Health {
            store,
            fabric: self.host.counts(),
            nodes: nodes as u64,
            nodes_lost: (nodes - local.heard().filter(is_with_us).count()) as u64,
            epoch: view.epoch.0,
            members: view.members().collect(),
            leader: local.leader(),
            is_leader: local.leader() == Some(local.me),
            has_lease: !local.lease.remaining(lease_clock()).is_zero(),
            copies: copies as u64,
            primaries: count(&|placement| placement.primary() == Some(local.me)),
            short: count(&|placement| placement.whole_copies() < copies),
            moving: count(&Placement::is_filling),
            down: count(&Placement::is_down),
            loading: count(&Placement::is_loading),
            no_room: count(&|placement| placement.condition == Condition::NoRoom),
            rolled_back: view.rolled_back,
            last_loss_unix_seconds: view.last_loss_unix_seconds,
            reloaded: view.reloaded,
            emptied: view.emptied,
            saves: cluster_state.last_save_number(),
            // Every partition is saved as of then at least.
            last_save_unix_seconds: cluster_state.saves.first().map_or(0, |save| save.unix_seconds),
            is_saving: self.saves.is_pending() || local.heard().any(|(_, status)| status.is_saving),
            has_save_failed: local.heard().any(|(_, status)| status.failed_save.is_some()),
            save_pause_us: self.saves.last_pause_us(),
            unsaved_changes: self.gauges.unsaved_changes(cluster_state),
            loaded_percent: match view.placements.iter().any(Placement::is_loading) {
                true => {
                    local.heard().filter_map(|(_, status)| status.loaded_percent).min().unwrap_or(0)
                }
                false => 100,
            },
            sync: view.sync,
            wal_bytes: self.wal.as_ref().map_or(0, |wal| wal.bytes()),
            wal_lag: self.node_state.wal.lag(),
            wal_errors: self.wal.as_ref().map_or(0, |wal| wal.errors()),
            wal_failing: local
                .heard()
                .filter(|&(node, status)| {
                    status.wal.is_failing && view.admitted(node, status.incarnation).is_some()
                })
                .map(|(node, _)| node)
                .collect(),
            unlogged: view.unlogged().count() as u64,
        }
    }

    pub fn nodes_health(&self) -> Vec<NodeHealth> {
        let mut local = self.shared.lock();
        self.gauges.refresh(&mut local);
        let view = &local.cluster_state.view;
        let node_health = |id: NodeId| {
            let status = local.heard().find_map(|(node, status)| (node == id).then_some(status));
            let ranks = || view.placements.iter().filter_map(|placement| placement.rank_of(id));
            NodeHealth {
                id,
                state: match status {
                    None => "silent",
                    Some(status) if status.intent != Intent::Stay => "leaving",
                    Some(status) if view.admitted(id, status.incarnation).is_none() => "joining",
                    Some(_) => "member",
                },
                primaries: ranks().filter(|&rank| rank == 0).count(),
                backups: ranks().filter(|&rank| rank > 0).count(),
                load: status.map(|status| (status.used_bytes, status.arena_bytes, status.traffic)),
            }
        };
        self.config.cluster.nodes().into_iter().map(node_health).collect()
    }

    pub fn backups(&self) -> usize {
        let cluster_state = self.shared.lock().cluster_state.clone();
        cluster_state
            .view
            .placements
            .iter()
            .map(Placement::whole_copies)
            .min()
            .unwrap_or(0)
            .min(self.config.copies)
            .saturating_sub(1)
    }

    pub fn readiness(&self) -> Result<(), Unready> {
        let local = self.shared.lock();
        let is_running = local
            .running
            .as_ref()
            .is_some_and(|(_, store)| store.is_intact() && store.has_whole_index());
        let is_serving = is_running && !local.lease.remaining(lease_clock()).is_zero();
        match local.cluster_state.view.worst_condition() {
            _ if local.own.intent != Intent::Stay => Err(Unready::Stopping),
            _ if !local.has_served => {
                let missing = self
                    .config
                    .cluster
                    .peers
                    .iter()
                    .filter(|peer| !local.heard().any(|(node, _)| node == peer.id));
                let missing: Vec<_> =
                    missing.map(|peer| format!("node {} ({})", peer.id, peer.address)).collect();
                Err(Unready::Starting(if missing.is_empty() {
                    "starting".into()
                } else {
                    format!("waiting for {}", missing.join(", "))
                }))
            }
            _ if !is_serving || local.cluster_state.view.halt.is_some() => {
                Err(Unready::Impaired(Error::NotServing))
            }
            Condition::Loading(_) => Err(Unready::Loading),
            condition => condition.check().map_err(Unready::Impaired),
        }
    }
}
