//! The settings that membership needs.

use std::path::PathBuf;
use std::time::Duration;

use locokv_store::Options;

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
    pub store: Options,
}
