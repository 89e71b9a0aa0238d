//! What all of a node's threads know about it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use tokio::sync::watch;

use super::Clients;
use super::memory::ClientMemory;
use crate::commands::{CommitCost, Scripts, SlowLog};
use crate::config::Config;
use crate::metrics::CommandCounts;
use locokv_cluster::{Membership, Unready};
use locokv_store::clock::unix_seconds;

pub(crate) struct Shared {
    pub config: Config,
    pub port: u16,
    pub started: Instant,
    pub started_unix_seconds: u64,
    pub membership: Arc<Membership>,
    pub stopping: AtomicBool,
    pub stop: watch::Sender<Option<Stop>>,
    pub run_id: String,
    pub clients: Arc<Clients>,
    pub client_memory: Arc<ClientMemory>,
    pub commit_cost: CommitCost,
    pub scripts: Arc<Scripts>,
    pub slow_log: SlowLog,
    pub protocol_errors: AtomicU64,
    pub commands: CommandCounts,
}

/// How a client has asked the node to stop.
#[derive(Clone, Copy)]
pub(crate) enum Stop {
    /// As on SIGTERM.
    Orderly,
    /// As on a second SIGTERM.
    Hurried,
    /// With no hand-over and no save.
    AtOnce,
}

impl Shared {
    pub fn new(config: Config, port: u16, membership: Arc<Membership>, clients: Clients) -> Self {
        Self {
            commands: CommandCounts::new(config.store.workers),
            client_memory: Arc::new(ClientMemory::new(
                config.limits.client_bytes,
                config.store.workers,
            )),
            commit_cost: CommitCost::new(&config),
            scripts: Arc::new(Scripts::new(config.limits.client_bytes)),
            config,
            port,
            started: Instant::now(),
            started_unix_seconds: unix_seconds(),
            membership,
            stopping: AtomicBool::new(false),
            stop: watch::Sender::new(None),
            run_id: format!("{:032x}{:08x}", rand::random::<u128>(), rand::random::<u32>()),
            clients: Arc::new(clients),
            slow_log: SlowLog::default(),
            protocol_errors: AtomicU64::new(0),
        }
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
