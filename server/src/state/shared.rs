//! What all of a node's threads know about it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use locokv_cluster::{Health, Membership, Unready};
use locokv_commands::{COMMANDS, CommitCost, LiveSettings, NodeContext, Shutdown};
use locokv_store::clock::unix_seconds;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::clients::Clients;
use crate::config::Config;

pub(crate) struct Shared {
    pub config: Config,
    pub port: u16,
    pub started: Instant,
    started_unix_seconds: u64,
    pub membership: Arc<Membership>,
    pub stopping: AtomicBool,
    pub stop: watch::Sender<Option<Shutdown>>,
    pub run_id: String,
    pub clients: Arc<Clients>,

    pub protocol_errors: AtomicU64,
    /// What each count of INFO was at the last CONFIG RESETSTAT.
    pub reset_counts: Mutex<BTreeMap<String, u64>>,
    pub commands: Arc<NodeContext>,
}

impl Shared {
    pub fn new(config: Config, port: u16, membership: Arc<Membership>, clients: Clients) -> Self {
        let commit_cost = CommitCost::new(&config.cluster, config.copies);
        let (store, eviction) = (membership.node_state().clone(), config.store.eviction.clone());
        let live = LiveSettings::new(store, eviction, |setting| config.initial(setting));
        Self {
            commands: Arc::new(NodeContext::new(
                config.commands(),
                live,
                commit_cost,
                COMMANDS.names(),
            )),
            config,
            port,
            started: Instant::now(),
            started_unix_seconds: unix_seconds(),
            membership,
            stopping: AtomicBool::new(false),
            stop: watch::Sender::new(None),
            run_id: format!("{:032x}{:08x}", rand::random::<u128>(), rand::random::<u32>()),
            clients: Arc::new(clients),
            reset_counts: Mutex::default(),
            protocol_errors: AtomicU64::new(0),
        }
    }

    /// Before the first save, Redis gives the time at which it started.
    pub fn last_save_unix_seconds(&self, health: &Health) -> u64 {
        if health.saves > 0 { health.last_save_unix_seconds } else { self.started_unix_seconds }
    }

    /// Whether this node can serve every key, or else what it is doing.
    pub fn readiness(&self) -> Result<(), Unready> {
        if self.stopping.load(Relaxed) {
            Err(Unready::Stopping)
        } else {
            self.membership.readiness()
        }
    }
}
