//! Recovery: how each epoch starts from whatever the last has left.
//!
//! By now every member has closed its old queues, so nothing of the old epoch can land any more.
//! Each member's tracker then does this, before any worker runs:
//!
//! 1. **Harvest** its redo logs, and note which of its locks were taken.
//! 2. **Reshape** its index to the new partition map. Every index names every copy of a key, so
//!    promoting a backup only swaps two columns.
//! 3. **Replay** on its own copies the records of *all* members, once all hold them. A record goes
//!    ahead of its commit in each queue, and lands on every backup before a reader can see the
//!    change. So a commit that touched a surviving copy, or that anyone saw, has a surviving record
//!    and is finished everywhere.
//! 4. **Sweep**, as a primary, the keys that may have been half done: slots that are not live were
//!    never committed, or were given up.
//! 5. **Agree** on the index: each says where compaction has just [moved](super::relocation) its
//!    copies, and then a primary sends a partition to those whose digest of it differs.
//! 6. **Free** all of its arena that the index does not name.
//! 7. **Outwait** the leases of former members, and meet the others.
//!
//! A node that was out of the cluster may hold a record that the others went on without. It undoes
//! that commit, unless all its keys have been waiting on this node.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use loco_core::objects::{Seal, TicketLocks};
use loco_core::{Manager, NodeId, Region, Thread, Unreachable};

use super::charter::{Epoch, EpochConfig, Placement, Replica};
use super::exchange::Exchange;
use super::fault::Fault;
use super::holdings::{Backlog, NodeState};
use super::message::Message;
use super::node::Node;
use super::placement::{KeyHash, Partition};
use super::record::{Record, Redo, push_words, take_word};
use super::slot::{self, Image, Location, SealWord, Slots, State};
use super::staging::StagedRecords;
use super::{redo_log, relocation};

/// How many partitions are sent in one round, which bounds the memory that a joining node costs.
const PARTITIONS_AT_ONCE: usize = 64;
const LEASE_POLL: Duration = Duration::from_millis(2);

/// An epoch's regions that the next must read before it lays out its own.
pub(super) struct Remains {
    pub epoch: Epoch,
    pub logs: Vec<Region>,
    pub staged: StagedRecords,
    pub locks: TicketLocks,
    pub seal: Seal,
}

struct Recovery<'a> {
    node: &'a Node,
    charter: &'a EpochConfig,
    thread: &'a Thread,
    exchange: Exchange,
}

pub(super) fn harvest(holdings: &NodeState, manager: &Manager) {
    let backlog = &mut *holdings.backlog.lock();
    let Some(Remains { epoch, logs, staged, locks, seal }) = backlog.remains.take() else { return };
    let records = logs.iter().flat_map(|log| redo_log::harvest(manager, log, &staged, seal));
    backlog.records.extend(records.map(|record| (record, epoch)));
    backlog.taken_locks.extend(locks.left_taken(manager));
}

pub(super) async fn recover(
    node: &Node,
    charter: &EpochConfig,
    thread: &Thread,
) -> Result<(), Unreachable> {
    let mut recovery = Recovery { node, charter, thread, exchange: Exchange::new(node, thread) };
    // Keys may have come and gone with no word to this node.
    node.holdings.watches.note_removals(|_| true);
    recovery.reshape();
    recovery.replay().await?;
    recovery.sweep();
    relocation::finish(node, &mut recovery.exchange).await?;
    recovery.agree().await?;
    // Every member has had our word by now, and after the last meeting it could be out of date.
    recovery.with_backlog(|backlog| backlog.relocated.clear());
    node.free_the_rest();
    // A worker of any node may get a repaired slot as soon as it has heard from us.
    thread.memory_fence();
    while !(charter.has_outwaited_leases)() {
        thread.reach_all()?;
        thread.sleep(LEASE_POLL).await;
    }
    recovery.exchange.all_say(Vec::new()).await?;
    recovery.clear_backlog();
    Ok(())
}

impl Recovery<'_> {
    fn placement(&self, partition: Partition) -> &Placement {
        &self.charter.placements[partition.index()]
    }

    fn with_backlog<T>(&self, body: impl FnOnce(&mut Backlog) -> T) -> T {
        body(&mut self.node.holdings.backlog.lock())
    }

    fn reshape(&self) {
        self.with_backlog(|backlog| {
            // Of a copy that has been dropped since, we know nothing any more.
            backlog.relocated.retain(|hash| {
                let (index, me) = (hash.partition().index(), self.thread.node());
                let (old, new) = (&backlog.placements[index], &self.charter.placements[index]);
                let is_kept = |was: &Replica| new.in_use().iter().any(|kept| was.is(kept));
                old.in_use().iter().any(|was| was.node == me && is_kept(was))
            });
            for partition in Partition::all() {
                let old = backlog.placements[partition.index()].in_use();
                let new = self.placement(partition).in_use();
                let columns: Vec<_> =
                    new.iter().map(|kept| old.iter().position(|was| was.is(kept))).collect();
                if columns.iter().copied().eq((0..old.len()).map(Some)) {
                    continue;
                }
                backlog.is_promoted[partition.index()] |= columns.first() != Some(&Some(0));
                self.node.holdings.index.rewrite(
                    partition,
                    new.len().saturating_sub(1),
                    |_, slots| {
                        Slots::from_columns(
                            columns.iter().map(|&column| slots.column(column?)),
                            slots.is_volatile,
                        )
                    },
                );
            }
            backlog.placements = self.charter.placements.clone();
        });
    }

    async fn replay(&mut self) -> Result<(), Unreachable> {
        let agreed = self.gather_records().await?;
        let kept = agreed.iter().map(|record| (record.clone(), self.charter.epoch)).collect();
        let earlier = self.with_backlog(|backlog| {
            backlog.last_agreed = self.charter.epoch;
            std::mem::replace(&mut backlog.records, kept)
        });
        for record in earlier.keys().filter(|&record| !agreed.contains(record)) {
            if let Record::Commit(changes) = Record::decode(record) {
                changes.iter().for_each(|change| self.undo(change));
            }
        }
        // Without this, we could finish our part of a commit that a later majority never hears of.
        if !self.node.options.has(Fault::HastyReplay) {
            self.exchange.all_say(Vec::new()).await?;
        }
        for record in &agreed {
            match Record::decode(record) {
                Record::Commit(changes) => changes.iter().for_each(|change| self.redo(change)),
                Record::Flush(epoch, round, database) => {
                    self.node.clear_once(epoch, round, database)
                }
            }
        }
        Ok(())
    }

    /// The records of all members that count. Each member finds the same.
    async fn gather_records(&mut self) -> Result<BTreeSet<Vec<u8>>, Unreachable> {
        let mut ours = Vec::new();
        self.with_backlog(|backlog| {
            // A new process knows only that the ones before it had ended when it was admitted.
            let is_forgetful = self.node.options.has(Fault::ForgetfulNewcomer);
            let at_most = if is_forgetful { 0 } else { self.charter.admitted.0 - 1 };
            push_words(
                &mut ours,
                [Some(backlog.last_agreed.0).filter(|&epoch| epoch > 0).unwrap_or(at_most)],
            );
            for (record, &received) in &backlog.records {
                push_words(
                    &mut ours,
                    [record.len() as u64, received.0, self.counts(record, received).into()],
                );
                ours.extend_from_slice(record);
            }
        });
        let all = self.exchange.all_say(ours).await?;
        let mut said: Vec<_> = all.values().map(Vec::as_slice).collect();
        let last_agreed: Vec<_> = said.iter_mut().map(take_word).collect();
        // A recovery that went on without a record has told a majority so, and thus one of us.
        let is_latest = |received| {
            !self.node.options.has(Fault::HastyReplay)
                && last_agreed.iter().all(|epoch| *epoch <= received)
        };
        let mut agreed = BTreeSet::new();
        for mut bytes in said {
            while !bytes.is_empty() {
                let [len, received, counts] = [(); 3].map(|()| take_word(&mut bytes));
                let record = bytes.split_off(..len as usize).expect("a whole record");
                agreed.extend((counts == 1 || is_latest(received)).then(|| record.to_vec()));
            }
        }
        Ok(agreed)
    }

    /// Whether this node knows by itself that no epoch can have served the record's keys without having heard of it.
    fn counts(&self, record: &[u8], received: Epoch) -> bool {
        let has_waited_here = |change: &Redo<'_>| {
            let replicas = self.placement(change.hash.partition()).in_use();
            replicas.iter().any(|own| own.node == self.thread.node() && own.since <= received)
        };
        received >= self.charter.admitted
            || matches!(Record::decode(record), Record::Commit(changes) if changes.iter().all(has_waited_here))
    }

    fn redo(&self, change: &Redo<'_>) {
        // A value that has left its old place may have been moved back there by compaction.
        let versions = [change.before, change.after];
        let has_left = change.image.is_empty() && !self.node.options.has(Fault::LooseVersions);
        let versions = &versions[..if has_left { 1 } else { 2 }];
        if let Some((primary, own, _)) = self.own_slot(change.hash, &change.old, versions) {
            if change.image.is_empty() {
                self.node.apply(&Message::Remove(change.hash, primary));
            } else {
                let (mut image, address) = (Image::from_bytes(change.image), self.address(own));
                self.thread.write(address, image.sealed(address, State::Live));
            }
        }
        if let Some((_, own, seal)) = self.own_slot(change.hash, &change.new, &[change.after])
            && seal.state() != State::Retired
        {
            self.thread.write(self.address(own), &seal.marked(State::Live));
        }
    }

    fn undo(&self, change: &Redo<'_>) {
        if let Some((_, own, seal)) = self.own_slot(change.hash, &change.old, &[change.before])
            && seal.state() == State::Pending
        {
            self.thread.write(self.address(own), &seal.marked(State::Live));
        }
    }

    /// The primary's location, our own and its seal, if one of `places` is a slot that this node
    /// still has in use, at one of `versions`.
    fn own_slot(
        &self,
        hash: KeyHash,
        places: &[(NodeId, Location)],
        versions: &[u64],
    ) -> Option<(Location, Location, SealWord)> {
        let (me, index) = (self.thread.node(), &self.node.holdings.index);
        let (_, own) = *places.iter().find(|(node, _)| *node == me)?;
        let rank = self.placement(hash.partition()).rank_of(me)?;
        let is_ours = |&primary: &Location| {
            index.slots(hash, primary).and_then(|slots| slots.column(rank)) == Some(own)
        };
        let primary = index.lookup(hash).locations.into_iter().find(is_ours)?;
        let head = self.thread.read(self.address(own), slot::HEADER_BYTES);
        versions.contains(&slot::version(&head)).then(|| (primary, own, SealWord::of(&head)))
    }

    fn address(&self, location: Location) -> loco_core::Address {
        self.node.address(self.thread.node(), location)
    }

    fn sweep(&self) {
        self.with_backlog(|backlog| {
            let taken: BTreeSet<_> = backlog.taken_locks.iter().copied().collect();
            for partition in Partition::all() {
                let (placement, is_promoted) =
                    (self.placement(partition), backlog.is_promoted[partition.index()]);
                let is_suspect = is_promoted || taken.range(partition.locks()).next().is_some();
                if !is_suspect || placement.primary() != Some(self.thread.node()) {
                    continue;
                }
                self.node.holdings.index.rewrite(
                    partition,
                    placement.replicas.len() - 1,
                    |hash, slots| {
                        let address = self.address(slots.primary);
                        let was_taken = taken.contains(&hash.lock());
                        if (is_promoted || was_taken)
                            && SealWord::new(self.thread.load(address)).state() != State::Live
                        {
                            return None;
                        }
                        // With no backup, an overwrite has no record.
                        let read = || self.thread.read(address, slots.primary.capacity());
                        let is_torn = was_taken
                            && slot::open(&read(), super::Load::Value, self.node.seal, address)
                                .is_none();
                        if is_torn {
                            tracing::warn!(
                                "a key was lost: its writer died while it overwrote the only copy"
                            );
                            self.node.holdings.torn_slots.add(1);
                        }
                        (!is_torn).then_some(slots)
                    },
                );
            }
        });
    }

    async fn agree(&mut self) -> Result<(), Unreachable> {
        let (index, me, mut ours) = (&self.node.holdings.index, self.thread.node(), Vec::new());
        for partition in Partition::all() {
            let digest = Some(index.digest(partition)).filter(|&digest| digest != 0);
            push_words(
                &mut ours,
                digest.into_iter().flat_map(|digest| [partition.index() as u64, digest]),
            );
        }
        let mut digests: BTreeMap<Partition, BTreeMap<NodeId, u64>> = BTreeMap::new();
        for (&speaker, said) in &self.exchange.all_say(ours).await? {
            for mut pair in said.chunks(16) {
                let partition = Partition::new(take_word(&mut pair) as usize);
                digests.entry(partition).or_default().insert(speaker, take_word(&mut pair));
            }
        }
        let nodes = self.node.manager.nodes();
        digests.retain(|_, by_node| nodes.iter().any(|node| by_node.get(node) != by_node.get(&me)));
        let disputed: Vec<_> = digests.keys().copied().collect();
        for round in disputed.chunks(PARTITIONS_AT_ONCE) {
            let mut ours = Vec::new();
            for &partition in
                round.iter().filter(|&&partition| self.placement(partition).primary() == Some(me))
            {
                index.export(partition, &mut ours);
            }
            for (speaker, said) in self.exchange.all_say(ours).await? {
                let mut tables = said.as_slice();
                for partition in round
                    .iter()
                    .filter(|&&partition| self.placement(partition).primary() == Some(speaker))
                {
                    let len = take_word(&mut tables) as usize;
                    let table = tables.split_off(..len).expect("a whole table");
                    if digests[partition].get(&me) != digests[partition].get(&speaker) {
                        index.import(*partition, table);
                    }
                }
            }
        }
        Ok(())
    }

    /// Records stay for as long as a node that may need them is awaited.
    fn clear_backlog(&self) {
        let is_down = |change: &Redo<'_>| self.placement(change.hash.partition()).is_down();
        self.with_backlog(|backlog| {
            backlog.records.retain(|record, _| match Record::decode(record) {
                Record::Commit(changes) => changes.iter().any(is_down),
                Record::Flush(..) => self.charter.placements.iter().any(Placement::is_down),
            });
            backlog.taken_locks.clear();
            backlog.is_promoted.fill(false);
        });
    }
}
