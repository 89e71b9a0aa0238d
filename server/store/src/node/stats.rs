//! What the store counts.

use loco_core::Counter;

macro_rules! counters {
    ($($name:ident),*) => {
        /// One worker's counts, on cache lines of its own.
        #[derive(Default)]
        #[repr(align(128))]
        pub(crate) struct Counters {
            $(pub $name: Counter,)*
        }

        /// A node's counts and sizes. The program's `metrics` says what each means.
        #[derive(Default)]
        pub struct Stats {
            $(pub $name: u64,)*
            pub keys: u64,
            pub pages: u64,
            pub arena_bytes: u64,
            pub arena_used_bytes: u64,
            pub arena_largest_free_bytes: u64,
            pub index_bytes: u64,
            pub peak_used_bytes: u64,
            pub torn_slots: u64,
        }

        impl Stats {
            /// The workers' counts added up, with the sizes left at zero.
            pub(crate) fn sum(workers: &[Counters]) -> Self {
                Self {
                    $($name: workers.iter().map(|counters| counters.$name.get()).sum(),)*
                    ..Self::default()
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
    forwarded_writes,
    forwarded_requests,
    forwarding_stalls,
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
    compacted_bytes,
    page_reads,
    collected_pages,
    transaction_restarts,
    exclusive_transactions,
    wakeups,
    handoffs,
    dropped_messages
);
