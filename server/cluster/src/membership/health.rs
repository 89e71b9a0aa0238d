//! The cluster as this node sees it, for INFO, metrics and `/readyz`.

use std::sync::atomic::Ordering::Relaxed;

use loco_core::{FabricCounts, NodeId};

use super::Membership;
use super::status::{Intent, Status, Traffic};
use locokv_store::{Condition, Database, Error, Placement, Stats, lease_clock};

/// `metrics` says what each figure means.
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
    #[error("loading its snapshot")]
    Loading,
    #[error("stopping")]
    Stopping,
    #[error("{0}")]
    Impaired(Error),
}

impl Membership {
    pub fn health(&self) -> Health {
        let store = self.holdings.stats();
        let state = self.state.lock();
        let (ledger, view, copies) = (&state.ledger, &state.ledger.view, self.config.copies);
        let count = |is_counted: &dyn Fn(&Placement) -> bool| {
            view.placements.iter().filter(|placement| is_counted(placement)).count() as u64
        };
        let nodes = state.peers.len() + 1;
        let is_with_us = |&(node, status): &(NodeId, &Status)| {
            node == state.me || view.admitted(node, status.incarnation).is_some()
        };
        Health {
            store,
            fabric: self.host.counts(),
            nodes: nodes as u64,
            nodes_lost: (nodes - state.heard().filter(is_with_us).count()) as u64,
            epoch: view.epoch.0,
            members: view.members().collect(),
            leader: state.leader(),
            is_leader: state.leader() == Some(state.me),
            has_lease: !state.lease.remaining(lease_clock()).is_zero(),
            copies: copies as u64,
            primaries: count(&|placement| placement.primary() == Some(state.me)),
            short: count(&|placement| placement.whole_copies() < copies),
            moving: count(&Placement::is_filling),
            down: count(&Placement::is_down),
            loading: count(&Placement::is_loading),
            no_room: count(&|placement| placement.condition == Condition::NoRoom),
            rolled_back: view.rolled_back,
            last_loss_unix_seconds: view.last_loss_unix_seconds,
            reloaded: view.reloaded,
            emptied: view.emptied,
            saves: ledger.last_save_number(),
            // Every partition is saved as of then at least.
            last_save_unix_seconds: ledger.saves.first().map_or(0, |save| save.unix_seconds),
            is_saving: self.saves_asked.load(Relaxed) > 0
                || state.heard().any(|(_, status)| status.is_saving),
            has_save_failed: state.heard().any(|(_, status)| status.failed_save.is_some()),
            save_pause_us: self.save_pause_us.load(Relaxed),
            unsaved_changes: self.unsaved_changes(ledger),
        }
    }

    /// Has `gauge` asked before each ping, so that any node can show all nodes' traffic.
    pub fn gauge_traffic(&self, gauge: impl Fn() -> Traffic + Send + Sync + 'static) {
        self.traffic.get_or_init(|| Box::new(gauge));
    }

    /// Every node of the cluster, as of its last ping.
    pub fn nodes_health(&self) -> Vec<NodeHealth> {
        let mut state = self.state.lock();
        self.refresh(&mut state);
        let view = &state.ledger.view;
        let node_health = |id: NodeId| {
            let status = state.heard().find_map(|(node, status)| (node == id).then_some(status));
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

    pub fn keyspace_size(&self, database: Database) -> (u64, u64, u64) {
        self.holdings.keyspace_size(database)
    }

    /// How many backups every partition has.
    pub fn backups(&self) -> usize {
        let ledger = self.state.lock().ledger.clone();
        ledger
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
        let state = self.state.lock();
        let is_running = state.running.as_ref().is_some_and(|(_, store)| store.is_intact());
        let is_serving = is_running && !state.lease.remaining(lease_clock()).is_zero();
        match state.ledger.view.worst_condition() {
            _ if state.own.intent != Intent::Stay => Err(Unready::Stopping),
            _ if !state.has_served => {
                let missing = self
                    .config
                    .cluster
                    .peers
                    .iter()
                    .filter(|peer| !state.heard().any(|(node, _)| node == peer.id));
                let missing: Vec<_> =
                    missing.map(|peer| format!("node {} ({})", peer.id, peer.address)).collect();
                Err(Unready::Starting(if missing.is_empty() {
                    "starting".into()
                } else {
                    format!("waiting for {}", missing.join(", "))
                }))
            }
            _ if !is_serving || state.ledger.view.halt.is_some() => {
                Err(Unready::Impaired(Error::NotServing))
            }
            Condition::Loading(_) => Err(Unready::Loading),
            condition => condition.check().map_err(Unready::Impaired),
        }
    }
}
