//! Where staging memory and the regions lie in a node's network memory.

use std::net::IpAddr;

use super::config::Config;
use crate::fabric::{DEVICE_MEMORY, FabricConfig};
use crate::memory::{HEADER_BYTES, HUGE_PAGE};
use crate::thread::STAGING_BYTES;

/// What the fabric must provide for the node of `config`, which meets its peers at `address`.
pub(super) fn fabric_config(config: &Config, address: Option<IpAddr>) -> FabricConfig<'_> {
    FabricConfig {
        node: config.node,
        threads: config.threads,
        memory_bytes: memory_bytes(config),
        regions: regions_offset(config),
        address,
        verbs: &config.verbs,
    }
}

fn memory_bytes(config: &Config) -> usize {
    regions_offset(config).saturating_add(config.region_bytes).min(DEVICE_MEMORY) as usize
}

/// Where the staging memory of `thread` starts.
pub(super) fn staging_offset(thread: usize, nodes: usize) -> u64 {
    HEADER_BYTES + (thread * nodes) as u64 * STAGING_BYTES
}

/// Where the regions start: on the first huge page after the last thread's staging memory, so that
/// all pages of the first region can be given back.
pub(super) fn regions_offset(config: &Config) -> u64 {
    staging_offset(config.threads, config.nodes().len()).next_multiple_of(HUGE_PAGE as u64)
}
