//! What the store counts.

use loco_core::Counter;

use super::holdings::NodeState;

macro_rules! counters {
    ($($name:ident),*) => {
        /// One worker's counts, on cache lines of its own.
        #[derive(Default)]
        #[repr(align(128))]
        pub(super) struct Counters {
            $(pub $name: Counter,)*
        }

        /// A node's counts and sizes. `metrics` says what each means.
        pub struct Stats {
            $(pub $name: u64,)*
            pub keys: u64,
            pub arena_bytes: u64,
            pub arena_used_bytes: u64,
            pub arena_largest_free_bytes: u64,
            pub index_bytes: u64,
            pub torn_slots: u64,
        }

        impl NodeState {
            pub fn stats(&self) -> Stats {
                let (arena_bytes, arena_used_bytes) = (self.arena_bytes, self.arena_used_bytes());
                Stats {
                    $($name: self.counters.iter().map(|counters| counters.$name.get()).sum(),)*
                    keys: self.index.len(),
                    arena_bytes,
                    arena_used_bytes,
                    arena_largest_free_bytes: self.arena.lock().largest_hole().len,
                    index_bytes: self.index.bytes(),
                    torn_slots: self.torn_slots.get(),
                }
            }
        }
    };
}

counters!(
    local_reads,
    remote_reads,
    index_misses,
    checksum_retries,
    read_retries,
    locked_reads,
    locks,
    lock_waits,
    announcements,
    tracker_rounds_started,
    tracker_rounds,
    tracker_lag_ns,
    timeouts,
    changes,
    expired_keys,
    evicted_keys,
    redo_records,
    copied_keys,
    compacted_bytes
);
