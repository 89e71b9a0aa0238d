//! How a node's network memory is laid out, and handed out as regions.

use std::collections::HashSet;

use super::{Config, Manager};
use crate::fabric::DEVICE_MEMORY;
use crate::memory::{CACHE_LINE, HEADER_BYTES};
use crate::thread::STAGING_BYTES;
use crate::{Error, ThreadId};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Placement {
    Host,
    DeviceIfAny,
    /// At the start of the regions, and as the last generation left it.
    Lasting,
}

/// What has been handed out.
#[derive(Default)]
pub(super) struct Ledger {
    region_bytes: u64,
    device_bytes: u64,
    regions: HashSet<String>,
    pub drivers: HashSet<ThreadId>,
}

impl Manager {
    pub(super) fn allocate(
        &self,
        name: &str,
        len: u64,
        placement: Placement,
    ) -> Result<u64, Error> {
        let Ledger { region_bytes, device_bytes, regions, .. } = &mut *self.ledger.lock();
        if regions.contains(name) {
            return Err(Error::Config(format!(
                "there is a region {name:?} already. Give each object its own channel"
            )));
        }
        if placement == Placement::Lasting && *region_bytes > 0 {
            return Err(Error::Config(format!(
                "the lasting region {name:?} must be its manager's first region"
            )));
        }
        let take = |used: &mut u64, capacity: u64| {
            let len =
                len.checked_next_multiple_of(CACHE_LINE).filter(|&len| len <= capacity - *used)?;
            Some(std::mem::replace(used, *used + len))
        };
        let on_device = (placement == Placement::DeviceIfAny)
            .then(|| take(device_bytes, self.fabric.device_bytes()))
            .flatten();
        let start = regions_offset(&self.config);
        let offset = on_device
            .map(|offset| offset | DEVICE_MEMORY)
            .or_else(|| Some(start + take(region_bytes, self.config.region_bytes)?));
        let room = self.config.region_bytes - *region_bytes;
        let offset = offset.ok_or_else(|| {
            Error::Config(format!(
                "region {name:?} needs {len} bytes, and {room} are left. Raise `region_bytes`"
            ))
        })?;
        if self.is_in_series && on_device.is_none() && placement != Placement::Lasting {
            self.fabric.doorbells().memory.zero(offset, len.next_multiple_of(CACHE_LINE) as usize);
        }
        regions.insert(name.into());
        Ok(offset)
    }
}

pub(super) fn memory_bytes(config: &Config) -> usize {
    regions_offset(config).saturating_add(config.region_bytes).min(DEVICE_MEMORY) as usize
}

/// Where the staging memory of `thread` starts.
pub(super) fn staging_offset(thread: usize, nodes: usize) -> u64 {
    HEADER_BYTES + (thread * nodes) as u64 * STAGING_BYTES
}

/// Where the regions start: after the last thread's staging memory.
pub(super) fn regions_offset(config: &Config) -> u64 {
    staging_offset(config.threads, config.nodes().len())
}
