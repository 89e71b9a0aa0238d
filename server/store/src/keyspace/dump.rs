//! Reading a node's own copy of a partition for a snapshot, with no lock, while it is being written.
//!
//! A key that nobody changes meanwhile is shown exactly once. Any other may be shown with any value that it had, or
//! not at all, so the log must make up for it. But a key that exists throughout is always shown, and so a root that
//! is not found has no need of its pages.
//!
//! A slot is freed only once this node's index has dropped it. So if the index has not changed while a hash's slots
//! were read, those were its own. Live slots need only have the same entries as before.

use std::collections::BTreeSet;
use std::io;

use loco_core::Buffer;
use smallvec::SmallVec;

use crate::error::Error;
use crate::fault::Fault;
use crate::layout::slot::{self, Load, MAX_KEY_START};
use crate::layout::{Item, KeyHash, PageName, Partition};
use crate::limits::MAX_KEY_BYTES;
use crate::node::Node;

/// Takes what is dumped.
pub trait DumpSink {
    fn add(&mut self, item: Item<'_>) -> io::Result<()>;

    /// Lets a write that is under way get on. `attempts` says how often it has been called for this key.
    fn wait(&mut self, attempts: usize) -> io::Result<()>;
}

struct Dump<'a> {
    node: &'a Node,
    rank: usize,
}

/// Shows `sink` each page that a root owns, and then each key.
pub(crate) fn dump(node: &Node, partition: Partition, sink: &mut dyn DumpSink) -> io::Result<()> {
    let rank =
        node.map.route(partition).rank_of(node.manager.node()).expect("this node has a copy");
    let (dump, mut keys, mut pages) = (Dump { node, rank }, Vec::new(), Vec::new());
    node.index_logs.catch_up(&node.manager);
    node.state.index.for_each(partition, |hash, _| {
        if hash.is_page() { &mut pages } else { &mut keys }.push(hash)
    });
    for hashes in [&mut keys, &mut pages] {
        hashes.sort_unstable();
        hashes.dedup();
    }
    let mut owned = BTreeSet::new();
    for &hash in keys.iter().filter(|_| !pages.is_empty()) {
        dump.read(hash, Load::Presence, sink, |_, item| {
            owned.extend(item.part.root_head().map(|head| head.value));
            Ok(())
        })?;
    }
    for hash in pages {
        dump.read(hash, Load::Value, sink, |sink, item| match PageName::from_bytes(item.key) {
            Some(name) if owned.contains(&name.value) => sink.add(item),
            _ => Ok(()),
        })?;
    }
    keys.into_iter()
        .try_for_each(|hash| dump.read(hash, Load::Value, sink, |sink, item| sink.add(item)))
}

impl Dump<'_> {
    /// Shows `visit` the live slots of a hash, once none of them is being written.
    fn read(
        &self,
        hash: KeyHash,
        load: Load,
        sink: &mut dyn DumpSink,
        mut visit: impl FnMut(&mut dyn DumpSink, Item<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let (node, me) = (self.node, self.node.manager.node());
        let most = if load == Load::Value { usize::MAX } else { MAX_KEY_START + MAX_KEY_BYTES };
        for attempts in 1.. {
            let generation = node.state.index.lookup(hash).generation;
            let (entries, mut copies) =
                (node.state.index.entries(hash), SmallVec::<[(_, Buffer); 1]>::new());
            // In a later epoch, the index has other columns.
            node.manager.reach(me).map_err(io::Error::other)?;
            for slots in &entries {
                let location =
                    slots.column(self.rank).ok_or_else(|| io::Error::other(Error::Damaged(me)))?;
                let address = node.arenas.address(me, location);
                copies.push((address, node.manager.read(address, location.capacity().min(most))));
            }
            let opened = copies
                .iter()
                .filter_map(|(address, copy)| slot::open(copy, load, node.objects.seal, *address));
            let items: SmallVec<[_; 1]> = opened.collect();
            // Its first word alone does not tell: the compactor may be sliding a live slot over that.
            let vacant = copies
                .iter()
                .filter(|(address, copy)| slot::is_vacant(copy, load, node.objects.seal, *address));
            if items.len() < copies.len() {
                // A slot that is retired may have a successor.
                node.index_logs.catch_up(&node.manager);
            }
            let is_settled = match node.state.index.is_current(hash, generation) {
                true => items.len() + vacant.count() == copies.len(),
                false => items.len() == copies.len() && node.state.index.entries(hash) == entries,
            };
            if is_settled || node.options.has(Fault::DumpSkipsBusySlots) {
                return items.into_iter().try_for_each(|item| visit(sink, item));
            }
            sink.wait(attempts)?;
        }
        unreachable!("the attempts are not counted out")
    }
}
