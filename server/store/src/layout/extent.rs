//! Memory as a node grants it to writers.

use super::location::Location;

/// One part in so many of an arena is its reserve.
const RESERVE_SHARE: u64 = 64;

/// How far into the reserve a slot may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// A new key, or a value that grows: not at all.
    Growth = 0,
    /// A key that the cluster has already, on its way to another slot or node: half way.
    Move = 1,
    /// A key from a snapshot: to the end.
    Load = 2,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Extent {
    pub offset: u64,
    pub len: u64,
}

/// The answer to a request for slots.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Grant {
    /// For each size asked for, where it lies. `None` if there was no room.
    pub offsets: Vec<Option<u64>>,
    /// Memory that the writer may cut more slots from, without asking.
    pub spare: Extent,
    /// What is left, in holes of any size.
    pub free_bytes: u64,
}

impl From<Location> for Extent {
    fn from(location: Location) -> Self {
        Self { offset: location.offset(), len: location.capacity() as u64 }
    }
}

impl Priority {
    /// How much of an arena slots of this priority may fill.
    pub fn usable_bytes(self, arena_bytes: u64) -> u64 {
        (arena_bytes & !7) - self.reserved_bytes(arena_bytes)
    }

    pub(crate) fn reserved_bytes(self, arena_bytes: u64) -> u64 {
        arena_bytes / RESERVE_SHARE / 2 * (Self::Load as u64 - self as u64)
    }
}

impl Extent {
    pub fn end(self) -> u64 {
        self.offset + self.len
    }

    /// Cuts `len` bytes off the front, and gives their offset.
    pub fn cut(&mut self, len: u64) -> Option<u64> {
        self.len = self.len.checked_sub(len)?;
        self.offset += len;
        Some(self.offset - len)
    }
}
