//! What all of a node's threads know about it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use crate::config::Config;
use crate::membership::{Membership, Unready, unix_seconds};
use crate::metrics::CommandCounts;

pub(crate) struct Shared {
    pub config: Config,
    pub port: u16,
    pub started: Instant,
    pub started_unix_seconds: u64,
    pub membership: Arc<Membership>,
    pub stopping: AtomicBool,
    pub clients: AtomicU64,
    pub connections: AtomicU64,
    pub protocol_errors: AtomicU64,
    pub commands: CommandCounts,
}

impl Shared {
    pub fn new(config: Config, port: u16, membership: Arc<Membership>) -> Self {
        Self {
            commands: CommandCounts::new(config.store.workers),
            config,
            port,
            started: Instant::now(),
            started_unix_seconds: unix_seconds(),
            membership,
            stopping: AtomicBool::new(false),
            clients: AtomicU64::new(0),
            connections: AtomicU64::new(0),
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
