//! What recovery adds to this node's log, so that the log holds what the memory does.
//!
//! When an epoch ends, some commits are unfinished, and the entries of others are still with their workers, which
//! may have died. All of those have redo records. So this node logs again, as interval 0, whatever its copies now
//! hold under each hash that a record names.

use loco_core::Thread;

use crate::fault::Fault;
use crate::layout::record::Flush;
use crate::layout::slot::{self, Load};
use crate::layout::wal::{BatchHead, BatchKind, Batches, LogEntry, Logged, Stamp};
use crate::layout::{Epoch, KeyHash, Placement};
use crate::node::{EpochConfig, Node};

const CHUNK_BYTES: usize = 1 << 20;

/// `before` is where the partitions were in the last epoch that this node has begun.
pub(crate) fn begin_epoch(node: &Node, config: &EpochConfig, before: &[Placement]) {
    let is_lost = |(old, new): (&Placement, &Placement)| {
        old.is_serving()
            && !old.replicas.is_empty()
            && !old.replicas.iter().any(|was| new.in_use().iter().any(|kept| kept.is(was)))
    };
    let is_broken =
        !config.sync.is_on() || before.iter().zip(config.placements.iter()).any(is_lost);
    let unbroken_since = match node.options.has(Fault::TrustsLaterEpoch) {
        true => Epoch(0),
        false if is_broken => config.epoch,
        false => config.admitted,
    };
    node.state.wal.begin_epoch(config.sync, unbroken_since);
}

/// The copies must be repaired, and no worker of any node at work.
pub(crate) fn relog(
    node: &Node,
    thread: &Thread,
    flushes: impl Iterator<Item = Flush>,
    hashes: impl Iterator<Item = KeyHash>,
) {
    if !node.intervals.policy.is_on() || node.options.has(Fault::NoRelog) {
        return;
    }
    let (mut batches, kind) = (Batches::default(), BatchKind::Writes);
    // Each under its own stamp, since later writes of its epoch may be in the log already.
    for Flush { epoch, interval, count, database, .. } in flushes.filter(|flush| flush.interval > 0)
    {
        let head = BatchHead { kind, stamp: Stamp { epoch, interval }, flushes: count };
        batches.push(head, &LogEntry::flush(database));
    }
    let head = BatchHead { kind, stamp: Stamp::start_of(node.epoch()), flushes: 0 };
    for hash in hashes {
        let route = node.map.route(hash.partition());
        let Some(rank) = route.rank_of(thread.node()).filter(|_| route.condition.is_in_memory())
        else {
            continue;
        };
        batches.push(head, &LogEntry::reset(hash));
        for location in node.state.index.entries(hash).iter().filter_map(|slots| slots.column(rank))
        {
            let address = node.arenas.address(thread.node(), location);
            let copy = thread.read(address, location.capacity());
            if let Some(item) = slot::open(&copy, Load::Value, node.objects.seal, address) {
                batches.push(
                    head,
                    // Of equal turns the later entry counts, so every write of this epoch follows it.
                    &LogEntry { partition: hash.partition(), turn: 0, change: Logged::Put(item) },
                );
            }
        }
        if batches.len() >= CHUNK_BYTES {
            node.state.wal.push(batches.take());
        }
    }
    node.state.wal.push(batches.take());
}
