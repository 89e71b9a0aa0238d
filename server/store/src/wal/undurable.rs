//! Which keys must not be read while the log is stalled, with `always`.
//!
//! A reply usually waits until all that its node could have seen is durable. If a disk has failed, that would stop
//! every read. So each node then lists the keys of its own undurable entries for the others. A node that has all lists
//! refuses those keys, and answers for the rest at once.

use std::collections::BTreeMap;

use loco_core::NodeId;

use crate::layout::KeyHash;
use crate::layout::wal::{Batch, BatchHead, BatchKind, Batches, LogEntry, Logged, Stamp};
use crate::node::{Node, Undurable};

/// The lists that have come, by node.
#[derive(Default)]
pub(super) struct Lists(BTreeMap<NodeId, List>);

#[derive(Default)]
struct List {
    /// For how many intervals it is complete.
    count: u64,
    keys: Undurable,
    /// The part of the next list that has come.
    next: Undurable,
}

/// This node's list, which is complete up to `sealed`.
pub(super) fn write_list(node: &Node, sealed: Stamp, out: &mut Batches) {
    let (durable, chunks) = node.state.wal.undurable();
    let head = BatchHead { kind: BatchKind::Undurable, stamp: sealed, flushes: 0 };
    let batches = chunks.iter().flat_map(|chunk| Batch::all(chunk));
    for Batch { mut entries, .. } in
        batches.filter(|batch| batch.head.kind == BatchKind::Writes && batch.head.stamp > durable)
    {
        while let Some(entry) = LogEntry::take(&mut entries) {
            let listed = match entry.change {
                Logged::Put(item) | Logged::Delete(item) => {
                    LogEntry::reset(node.hash_of(item.name()).expect("a slot had this name"))
                }
                Logged::Reset { .. } | Logged::Flush(_) => entry,
            };
            out.push(head, &listed);
        }
    }
    out.start(BatchHead { kind: BatchKind::AllUndurable, ..head });
}

impl Lists {
    pub fn add(&mut self, from: NodeId, Batch { head, mut entries }: Batch<'_>) {
        let list = self.0.entry(from).or_default();
        while let Some(LogEntry { partition, change, .. }) = LogEntry::take(&mut entries) {
            match change {
                Logged::Reset { tag } => _ = list.next.hashes.insert(KeyHash::new(partition, tag)),
                _ => list.next.has_flush = true,
            }
        }
        if head.kind == BatchKind::AllUndurable {
            (list.count, list.keys) = (head.stamp.interval + 1, std::mem::take(&mut list.next));
        }
    }

    /// For how many intervals the list of `node` is complete.
    pub fn count_of(&self, node: NodeId) -> u64 {
        self.0.get(&node).map_or(0, |list| list.count)
    }

    /// Has the workers go by these lists for as long as they cover an interval that is not durable.
    pub fn publish(&self, node: &Node, durable_count: u64) {
        let counts = node.manager.nodes().iter().map(|&each| self.count_of(each));
        let count = counts.min().filter(|&count| count > durable_count).unwrap_or(0);
        if count != node.intervals.listed_count() {
            let lists = || self.0.values().filter(|_| count > 0).map(|list| &list.keys);
            let hashes = lists().flat_map(|keys| &keys.hashes).copied().collect();
            let has_flush = lists().any(|keys| keys.has_flush);
            node.intervals.list_undurable(count, Undurable { hashes, has_flush });
        }
    }
}
