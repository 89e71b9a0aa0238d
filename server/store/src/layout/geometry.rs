//! How many locks a node has, and how large its rings are.

use std::ops::Range;

use super::key_hash::{KeyHash, PAGE_BITS, PARTITIONS, Partition};

/// The same on all nodes.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub(crate) locks: LockTable,
    /// Each node's workers divide this much of every node's memory among their rings to the trackers.
    pub(crate) announcement_bytes: u64,
    /// This much among their index logs.
    pub(crate) index_log_bytes: u64,
    /// And this much among their redo logs.
    pub(crate) log_bytes: u64,
    /// Each node's workers divide this much among their rings to one node's write-ahead log.
    pub(crate) wal_bytes: u64,
    /// The size of each tracker's ring for recovery.
    pub(crate) exchange_bytes: u64,
    /// Each worker divides this much among its rings to the workers of one node.
    pub(crate) link_bytes: u64,
    /// A joining node that lacks more index entries than this gets them behind the service.
    pub(crate) max_awaited_entries: u64,
    /// A step of the pass that reclaims memory ends after about so many entries.
    pub(crate) reclaim_step_entries: usize,
}

/// Numbers the locks. Every node has room for all, so that any node can be any partition's primary.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LockTable {
    /// How many low bits of a hash play no part in choosing its lock.
    shift: u8,
}

impl Geometry {
    pub const FULL: Self = Self::new(256, 512 << 10, 4 << 20);
    /// For simulations. The rings wrap and fill within a short history, and each of the many
    /// recoveries has few locks to read.
    #[cfg(any(test, feature = "sim"))]
    pub const SMALL: Self = Self {
        index_log_bytes: 2 << 10,
        wal_bytes: 4 << 10,
        exchange_bytes: 2 << 10,
        link_bytes: 1 << 10,
        max_awaited_entries: 1,
        reclaim_step_entries: 1,
        ..Self::new(2, 8 << 10, 8 << 10)
    };

    const fn new(locks_per_partition: u32, ring_bytes: u64, log_bytes: u64) -> Self {
        assert!(locks_per_partition.ilog2() <= 32 - PAGE_BITS, "a page has its key's lock");
        Self {
            locks: LockTable { shift: 32 - locks_per_partition.ilog2() as u8 },
            announcement_bytes: ring_bytes,
            index_log_bytes: ring_bytes,
            log_bytes,
            wal_bytes: 2 * ring_bytes,
            exchange_bytes: ring_bytes / 2,
            link_bytes: ring_bytes / 4,
            max_awaited_entries: 64 << 10,
            reclaim_step_entries: 4 << 10,
        }
    }
}

impl LockTable {
    pub fn len(self) -> u32 {
        PARTITIONS as u32 * self.per_partition()
    }

    /// Rises with the hash, so sorting by hash brings the keys of one lock together.
    #[inline]
    pub fn lock_of(self, hash: KeyHash) -> u32 {
        (hash.bits() >> self.shift) as u32
    }

    pub fn locks_of(self, partition: Partition) -> Range<u32> {
        let first = partition.index() as u32 * self.per_partition();
        first..first + self.per_partition()
    }

    pub fn partition_of(self, lock: u32) -> Partition {
        Partition::new((lock / self.per_partition()) as usize)
    }

    fn per_partition(self) -> u32 {
        1 << (32 - self.shift)
    }
}

#[test]
fn a_lock_belongs_to_one_partition() {
    for (locks, per_partition) in [(Geometry::FULL.locks, 256), (Geometry::SMALL.locks, 2)] {
        let highest = KeyHash::from_bits(u64::MAX);
        assert_eq!(locks.lock_of(highest), locks.len() - 1);
        assert_eq!(highest.partition().index(), PARTITIONS - 1);
        assert_eq!(locks.lock_of(KeyHash::from_bits(1 << 32)), per_partition);
        assert_eq!(locks.locks_of(Partition::new(1)), per_partition..2 * per_partition);
    }
}
