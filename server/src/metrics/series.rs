//! The node's figures, each named and described once. A new counter or gauge is a row here.

use std::sync::atomic::Ordering::Relaxed;

use locokv_cluster::Health;

use crate::state::Shared;

/// A counter if its name ends in `_total`, and otherwise a gauge.
pub(super) struct Series<Source> {
    pub name: &'static str,
    pub help: &'static str,
    pub value: fn(&Source) -> u64,
}

const fn series<Source>(
    name: &'static str,
    help: &'static str,
    value: fn(&Source) -> u64,
) -> Series<Source> {
    Series { name, help, value }
}

/// Figures about clients and their commands. INFO shows some of them, under Redis's names.
#[rustfmt::skip]
pub(super) const CLIENT_SERIES: &[Series<Shared>] = &[
    series("ready", "Whether this node can serve every key.", |node| node.readiness().is_ok().into()),
    series("connected_clients", "Open client connections.", |node| node.clients.count() as u64),
    series("blocked_clients", "Clients that wait for a key.", |node| node.commands.counts.gauge(|worker| &worker.blocked_clients)),
    series("subscribed_clients", "Clients that wait for messages, or have called MONITOR.", |node| node.commands.counts.gauge(|worker| &worker.subscribed_clients)),
    series("disconnected_subscribers_total", "Subscribers that were disconnected for not reading.", |node| node.commands.counts.sum(|worker| &worker.disconnected_subscribers)),
    series("client_memory_bytes", "Memory reserved for clients.", |node| node.commands.client_bytes() as u64),
    series("connections_total", "Client connections accepted.", |node| node.clients.accepted.load(Relaxed)),
    series("rejected_connections_total", "Connections refused for limits.connections or limits.client_memory.", |node| node.clients.rejected.load(Relaxed)),
    series("keyspace_hits_total", "Keys that a read found.", |node| node.commands.counts.sum(|worker| &worker.hits)),
    series("keyspace_misses_total", "Keys that a read did not find.", |node| node.commands.counts.sum(|worker| &worker.misses)),
    series("protocol_errors_total", "Connections closed for a malformed request.", |node| node.protocol_errors.load(Relaxed)),
];

/// Figures about the cluster, the store and the fabric. INFO shows them in its LocoKV section.
#[rustfmt::skip]
pub(super) const CLUSTER_SERIES: &[Series<Health>] = &[
    series("nodes", "Nodes in the cluster.", |node| node.nodes),
    series("nodes_lost", "Nodes that are no members, or that this one does not hear.", |node| node.nodes_lost),
    series("epoch", "Rises with each change of the members or the partition map.", |node| node.epoch),
    series("members", "Nodes that are members in this epoch.", |node| node.members.len() as u64),
    series("leader", "Whether this node is the Raft leader.", |node| node.is_leader.into()),
    series("lease_valid", "Whether this node holds a lease from a majority.", |node| node.has_lease.into()),
    series("copies", "Copies that each partition should have.", |node| node.copies),
    series("partitions_primary", "Partitions whose primary is this node.", |node| node.primaries),
    series("partitions_short", "Partitions that have fewer whole copies than they should.", |node| node.short),
    series("partitions_copying", "Partitions of which a new copy is being made.", |node| node.moving),
    series("partitions_down", "Partitions that wait for an absent node.", |node| node.down),
    series("partitions_loading", "Partitions that are being read from disk.", |node| node.loading),
    series("partitions_no_room", "Partitions that stay in a snapshot, since no node has room for them.", |node| node.no_room),
    series("partitions_reloaded_total", "Partitions that came back from disk, in the life of the cluster.", |node| node.reloaded),
    series("partitions_emptied_total", "Partitions that came back empty, in the life of the cluster.", |node| node.emptied),
    series("partitions_rolled_back_total", "Partitions that fell back to a snapshot or log that may lack later writes, in the life of the cluster.", |node| node.rolled_back),
    series("last_loss_timestamp_seconds", "When a partition last fell back like that, or came back empty. Zero if none has.", |node| node.last_loss_unix_seconds),
    series("torn_slots_total", "Keys lost because their writer died while it overwrote the only copy.", |node| node.store.torn_slots),
    series("changes_total", "Keys set or deleted, and flushes.", |node| node.store.changes),
    series("expired_keys_total", "Keys that this node found past their expiry.", |node| node.store.expired_keys),
    series("evicted_keys_total", "Keys that this node deleted to make room.", |node| node.store.evicted_keys),
    series("transaction_restarts_total", "Runs of scripts and transactions that were dropped because a key that they reached for was locked.", |node| node.store.transaction_restarts),
    series("exclusive_transactions_total", "Runs of scripts and transactions that held back all other writes.", |node| node.store.exclusive_transactions),
    series("wakeups_total", "Writes that woke blocked consumers.", |node| node.store.wakeups),
    series("handoffs_total", "Pushes that gave their item straight to a blocked consumer.", |node| node.store.handoffs),
    series("dropped_messages_total", "Messages that were not sent, since their node was lost or far behind.", |node| node.store.dropped_messages),
    series("redo_records_total", "Redo records written.", |node| node.store.redo_records),
    series("copied_keys_total", "Keys copied from this node to a new backup.", |node| node.store.copied_keys),
    series("saves_total", "Completed saves, in the life of the cluster.", |node| node.saves),
    series("save_in_progress", "Whether a save is under way.", |node| node.is_saving.into()),
    series("last_save_failed", "Whether the last save failed.", |node| node.has_save_failed.into()),
    series("last_save_timestamp_seconds", "The moment that the last completed save holds. Zero if there is none.", |node| node.last_save_unix_seconds),
    series("last_save_pause_microseconds", "Deprecated: use last_save_pause_seconds.", |node| node.save_pause_us),
    series("wal_bytes", "The size of this node's write-ahead log.", |node| node.wal_bytes),
    series("wal_errors_total", "Attempts to write or sync this node's log that have failed.", |node| node.wal_errors),
    series("wal_failing_nodes", "Nodes that cannot write their logs. Writes are refused while there are any.", |node| node.wal_failing.len() as u64),
    series("partitions_unlogged", "Partitions with a copy that the log does not cover until the next save.", |node| node.unlogged),
    series("keys", "Keys in the whole cluster.", |node| node.store.keys),
    series("pages", "Pages of large values in the whole cluster.", |node| node.store.pages),
    series("collected_pages_total", "Pages of deleted or replaced values that this node has freed.", |node| node.store.collected_pages),
    series("arena_bytes", "This node's memory for keys and values.", |node| node.store.arena_bytes),
    series("arena_used_bytes", "The part of the arena that is in use or set aside for a writer.", |node| node.store.arena_used_bytes),
    series("arena_largest_free_bytes", "The largest free stretch of the arena.", |node| node.store.arena_largest_free_bytes),
    series("compacted_bytes_total", "Bytes that this node has moved to join free stretches.", |node| node.store.compacted_bytes),
    series("index_bytes", "Memory of this node's index.", |node| node.store.index_bytes),
    series("local_reads_total", "Lock-free reads of a slot on this node.", |node| node.store.local_reads),
    series("remote_reads_total", "Lock-free reads of a slot on another node.", |node| node.store.remote_reads),
    series("index_misses_total", "Reads that the index answered by itself, with nil.", |node| node.store.index_misses),
    series("checksum_retries_total", "Copies of a slot that crossed a write and failed their checksum.", |node| node.store.checksum_retries),
    series("read_retries_total", "Reads that started over, for any reason.", |node| node.store.read_retries),
    series("page_reads_total", "Pages read, on any node.", |node| node.store.page_reads),
    series("locked_reads_total", "Reads that started over so often that they took locks.", |node| node.store.locked_reads),
    series("locks_total", "Locks taken.", |node| node.store.locks),
    series("lock_waits_total", "Locks that were not free when asked for.", |node| node.store.lock_waits),
    series("forwarded_writes_total", "Writes that this node has forwarded. One client's pipelined commands on one key count once.", |node| node.store.forwarded_writes),
    series("forwarded_requests_total", "Messages that carried those writes.", |node| node.store.forwarded_requests),
    series("forwarding_stalls_total", "Times that a primary's worker was slow to answer, so that writes went around it.", |node| node.store.forwarding_stalls),
    series("timeouts_total", "Operations that outlasted the timeout.", |node| node.store.timeouts),
    series("announcements_total", "Messages sent to the other nodes' indexes and trackers.", |node| node.store.announcements),
    series("tracker_rounds_total", "Waits for all trackers. One covers many announcements.", |node| node.store.tracker_rounds),
    series("tracker_waiting_workers", "Workers that are in such a wait now.", |node| node.store.tracker_rounds_started.saturating_sub(node.store.tracker_rounds)),
    series("fabric_gets_total", "Gets, on any node.", |node| node.fabric.gets),
    series("fabric_puts_total", "Puts, on any node.", |node| node.fabric.puts),
    series("fabric_atomics_total", "Remote atomics, on any node.", |node| node.fabric.atomics),
    series("fabric_fences_total", "Round trips made only to learn that puts have landed.", |node| node.fabric.fences),
    series("fabric_work_requests_total", "Work requests handed to the device.", |node| node.fabric.work_requests),
    series("fabric_doorbells_total", "Chains of work requests, each posted with one doorbell.", |node| node.fabric.chains),
    series("fabric_errors_total", "Operations that failed because their node was unreachable.", |node| node.fabric.errors),
];
