//! The settings that membership needs.

use std::path::PathBuf;
use std::time::Duration;

use locokv_store::{Options, SyncPolicy};

/// A lease lasts this many ticks, and a peer that has not answered for as many is not heard.
/// Ticks count only while this process runs, so its own stalls are not blamed on others.
pub(crate) const TICKS_PER_LEASE: u32 = 8;

/// The program has checked these.
#[derive(Clone)]
pub struct Config {
    pub cluster_name: String,
    pub cluster: loco_core::Config,
    pub data_dir: Option<PathBuf>,
    pub copies: usize,
    pub lease: Duration,
    /// Zero for no scheduled saves.
    pub save_every: Duration,
    /// Off unless there is a `data_dir`.
    pub sync: SyncPolicy,
    pub store: Options,
}

impl Config {
    /// The interval between pings, and the unit of most timeouts here.
    pub(crate) fn tick(&self) -> Duration {
        self.lease / TICKS_PER_LEASE
    }
}
