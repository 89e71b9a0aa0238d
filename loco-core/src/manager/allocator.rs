//! Handing out a node's network memory as regions. Nothing is freed before the generation ends.

use std::collections::HashSet;

use crate::error::Error;
use crate::fabric::DEVICE_MEMORY;
use crate::memory::CACHE_LINE;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Placement {
    Host,
    DeviceIfAny,
    /// At the start of the regions, and as the last generation left it.
    Lasting,
}

pub(super) struct Allocator {
    host: Extent,
    device: Extent,
    names: HashSet<String>,
}

/// A range of offsets, handed out from its start.
struct Extent {
    start: u64,
    capacity: u64,
    used: u64,
}

impl Allocator {
    /// For `host_bytes` of ordinary memory at the offset `start`, and `device_bytes` of device memory.
    pub fn new(start: u64, host_bytes: u64, device_bytes: u64) -> Self {
        Self {
            host: Extent { start, capacity: host_bytes, used: 0 },
            device: Extent { start: DEVICE_MEMORY, capacity: device_bytes, used: 0 },
            names: HashSet::new(),
        }
    }

    /// The offset of `len` bytes for the region `name`.
    pub fn allocate(&mut self, name: &str, len: u64, placement: Placement) -> Result<u64, Error> {
        if self.names.contains(name) {
            return Err(Error::Config(format!(
                "there is a region {name:?} already. Give each object its own channel"
            )));
        }
        if placement == Placement::Lasting && self.host.used > 0 {
            return Err(Error::Config(format!(
                "the lasting region {name:?} must be its manager's first region"
            )));
        }
        let on_device =
            (placement == Placement::DeviceIfAny).then(|| self.device.take(len)).flatten();
        let offset = on_device.or_else(|| self.host.take(len)).ok_or_else(|| {
            let room = self.host.room();
            Error::Config(format!(
                "region {name:?} needs {len} bytes, and {room} are left. Raise `region_bytes`"
            ))
        })?;
        self.names.insert(name.into());
        Ok(offset)
    }
}

impl Extent {
    fn room(&self) -> u64 {
        self.capacity - self.used
    }

    /// Takes `len` bytes, rounded up to whole cache lines, and gives their offset.
    fn take(&mut self, len: u64) -> Option<u64> {
        let len = len.checked_next_multiple_of(CACHE_LINE).filter(|&len| len <= self.room())?;
        let offset = self.start + self.used;
        self.used += len;
        Some(offset)
    }
}
