//! When compaction is called for: when a writer asks, and when much is free but no hole is large.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Notify;

use super::arena::Arena;
use crate::options::Options;

/// With one part in so many free, a node keeps a hole of at least one part in [`HOLE_SHARE`].
const FREE_SHARE: u64 = 8;
const HOLE_SHARE: u64 = 64;
/// A writer gets a quarter of such a hole more than it asks for, since others use the hole too.
const MAX_MARGIN_BYTES: u64 = 1 << 20;

/// How large a hole this node should make.
pub(crate) struct Demand {
    /// Zero if none. Relaxed: it publishes no other memory, and a writer that is missed asks again.
    goal_bytes: AtomicU64,
    raised: Notify,
    ample_bytes: u64,
    large_hole_bytes: u64,
}

impl Demand {
    pub fn new(options: &Options) -> Self {
        Self {
            goal_bytes: AtomicU64::new(0),
            raised: Notify::new(),
            ample_bytes: options.arena_bytes / FREE_SHARE,
            large_hole_bytes: (options.arena_bytes / HOLE_SHARE)
                .min(options.max_value_bytes as u64),
        }
    }

    /// Asks for a hole of at least `bytes`.
    pub fn raise(&self, bytes: u64) {
        let goal_bytes = bytes + MAX_MARGIN_BYTES.min(self.large_hole_bytes / 4);
        if self.goal_bytes.fetch_max(goal_bytes, Relaxed) == 0 {
            self.raised.notify_one();
        }
    }

    #[inline]
    pub fn review(&self, arena: &Arena) {
        if arena.free_bytes() >= self.ample_bytes
            && arena.largest_hole().len < self.large_hole_bytes
        {
            self.raise(2 * self.large_hole_bytes);
        }
    }

    /// Wakes the compactor with no goal, for a pass that has begun.
    pub fn wake(&self) {
        self.raised.notify_one();
    }

    pub async fn raised(&self) {
        self.raised.notified().await;
    }

    pub fn goal_bytes(&self) -> u64 {
        self.goal_bytes.load(Relaxed)
    }

    pub fn clear(&self) {
        self.goal_bytes.store(0, Relaxed);
    }
}
