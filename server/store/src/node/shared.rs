//! One node in one epoch.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use loco_core::{Manager, NodeId, Participant};
use parking_lot::Mutex;

use super::backlog::PreviousEpoch;
use super::epoch_config::EpochConfig;
use super::garbage::Garbage;
use super::gate::{Gate, Setting};
use super::index_logs::IndexLogs;
use super::interests::Interests;
use super::intervals::Intervals;
use super::objects::{Objects, tracker_of};
use super::staged::StagedRecords;
use super::state::NodeState;
use super::transfers::IndexTransfers;
use crate::error::Error;
use crate::fault::Fault;
use crate::index::Summary;
use crate::layout::slot::Name;
use crate::layout::words::WORD;
use crate::layout::{
    Database, Epoch, KeyHash, Location, Message, PageName, Partition, PartitionMap, Slots,
};
use crate::memory::Arenas;
use crate::options::Options;
use crate::prefetch::Prefetcher;

/// A version has the epoch's low bits above so many of its lock's sequence. Versions are only ever
/// tested for equality, so either part may wrap.
const SEQUENCE_BITS: u32 = 40;

pub(crate) struct Node {
    pub manager: Manager,
    pub options: Options,
    /// `None` for a store with fixed members, which has no epochs.
    pub epoch_config: Option<EpochConfig>,
    pub state: NodeState,
    pub map: PartitionMap,
    pub gate: Gate,
    pub arenas: Arenas,
    pub garbage: Garbage,
    pub interests: Interests,
    pub intervals: Intervals,
    pub objects: Objects,
    pub index_logs: Arc<IndexLogs>,
    pub transfers: Mutex<IndexTransfers>,
    staged: StagedRecords,
    hash_seed: u64,
    epoch_bits: u64,
}

impl Node {
    /// Builds the network objects, and waits until all nodes have.
    pub fn join(
        options: Options,
        manager: Manager,
        state: NodeState,
        epoch_config: Option<EpochConfig>,
    ) -> Result<Self, loco_core::Error> {
        let policy = epoch_config.as_ref().map(|config| config.sync);
        let (objects, slots) = Objects::join(&manager, &options, epoch_config.as_ref())?;
        let arenas = Arenas::new(manager.node(), slots, state.arena.clone(), &options);
        let (staged, locks) = (StagedRecords::default(), options.geometry.locks);
        let (index, watches) = (state.index.clone(), state.watches.clone());
        let index_logs =
            Arc::new(IndexLogs::new(manager.node(), &objects, index, watches, &options));
        let (map, hash_seed, epoch) = if let Some(config) = &epoch_config {
            state.backlog.lock().previous = Some(PreviousEpoch {
                epoch: config.epoch,
                logs: objects.logs.values().cloned().collect(),
                index_logs: index_logs.clone(),
                staged: staged.clone(),
                locks: objects.locks.clone(),
                seal: objects.seal,
            });
            let map = PartitionMap::of(&config.placements, manager.node(), locks);
            (map, config.hash_seed, config.epoch)
        } else {
            let sizes: Vec<_> =
                manager.nodes().iter().map(|&node| (node, arenas.bytes(node))).collect();
            (PartitionMap::by_arena(&sizes, locks), manager.secret_seed("key hash"), Epoch(0))
        };
        Ok(Self {
            gate: Gate::new(options.workers + 1),
            garbage: Garbage::new(manager.nodes()),
            intervals: Intervals::new(policy.unwrap_or_default(), options.workers + 1),
            interests: Interests::new(&objects.linked_workers),
            epoch_bits: epoch.0 << SEQUENCE_BITS,
            manager,
            options,
            epoch_config,
            state,
            map,
            arenas,
            objects,
            index_logs,
            transfers: Mutex::default(),
            staged,
            hash_seed,
        })
    }

    /// Whether a later epoch will finish what a failure leaves half done.
    #[inline]
    pub fn is_recoverable(&self) -> bool {
        self.epoch_config.is_some()
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch_config.as_ref().map_or(Epoch(0), |config| config.epoch)
    }

    /// The version of what is written under a lock's `sequence`.
    #[inline]
    pub fn version(&self, sequence: u64) -> u64 {
        self.epoch_bits | (sequence % (1 << SEQUENCE_BITS))
    }

    /// Empties the index for a flush, unless that flush or a later one has done so.
    pub fn clear_once(&self, epoch: Epoch, round: u64, database: Option<Database>) {
        let (index, watches) = (&self.state.index, &self.state.watches);
        let last_flush = &mut self.state.backlog.lock().last_flush;
        if *last_flush < (epoch, round) {
            *last_flush = (epoch, round);
            let is_flushed =
                |hash: KeyHash| database.is_none_or(|database| database == hash.database());
            watches
                .note_removals(|hash| is_flushed(hash) && !index.lookup(hash).locations.is_empty());
            self.state.sample_peak();
            Partition::all().for_each(|partition| index.clear(partition, database));
        }
    }

    /// Counts all of the arena that the index does not name as free, which voids the writers' spares. The compactor's task
    /// then finds it.
    pub fn free_unindexed(&self) {
        let column_of = |partition| self.map.route(partition).rank_of(self.manager.node());
        self.state.reclaimer.begin(column_of, self.gate.clears());
        self.arenas.demand().wake();
    }

    /// How much of a node's arena the index names.
    pub fn indexed_bytes_on(&self, node: NodeId) -> u64 {
        self.state.index.bytes_in(|partition| self.map.route(partition).rank_of(node))
    }

    /// Fails while this node lacks a part of its index. Once it has all, it has for the rest of the epoch.
    pub fn check_index(&self) -> Result<(), Error> {
        if self.gate.lacks_index() { Err(Error::NotServing) } else { Ok(()) }
    }

    /// Where this node's own copy of an entry is, if it has one.
    pub fn own_copy(&self, hash: KeyHash, slots: Slots) -> Option<Location> {
        slots.column(self.map.route(hash.partition()).rank_of(self.manager.node())?)
    }

    /// Has the cluster cut the log at this interval now.
    pub fn request_cut(&self, interval: u64) {
        self.intervals.wanted.fetch_max(interval, SeqCst);
        self.state.wal.cutter_woken.notify_one();
    }

    /// Fails while some keys must not be read, since the log is stalled.
    pub fn check_durable(&self) -> Result<(), Error> {
        if self.intervals.listed_count() > 0 { Err(Error::Undurable) } else { Ok(()) }
    }

    /// Fails unless every partition serves, and is in the index.
    pub fn check_all_partitions(&self) -> Result<(), Error> {
        self.check_index()?;
        self.check_durable()?;
        Partition::all().try_for_each(|partition| self.map.route(partition).condition.check())
    }

    pub fn tracker(&self) -> Participant {
        tracker_of(&self.manager, self.manager.node())
    }

    #[inline]
    pub fn hash(&self, database: Database, key: &[u8]) -> KeyHash {
        KeyHash::of(
            database,
            if self.options.has(Fault::OneHash) { b"" } else { key },
            self.hash_seed,
        )
    }

    #[inline]
    pub fn page_hash(&self, name: PageName) -> KeyHash {
        let mask = if self.options.has(Fault::OneHash) { 7 } else { u64::MAX };
        name.value.owner().of_page(name.scattered_number() & mask)
    }

    /// `None` if no slot can have that name.
    pub fn hash_of(&self, Name { database, is_page, key }: Name<'_>) -> Option<KeyHash> {
        match is_page {
            true => PageName::from_bytes(key).map(|name| self.page_hash(name)),
            false => Some(self.hash(database, key)),
        }
    }

    #[inline]
    pub fn prefetch(&self, message: &Message, prefetcher: &mut Prefetcher) {
        if let Message::Copy(hash, _) | Message::Move(hash, ..) = *message {
            self.state.index.prefetch_for_change(hash, prefetcher);
        }
    }

    /// Makes this node's state follow a message. The writer does this itself on its own node, and
    /// the tracker on the others.
    #[inline]
    pub fn apply(&self, message: &Message) {
        match *message {
            Message::Barrier => {}
            Message::Settle { worker, finished } => self.index_logs.note_finished(worker, finished),
            Message::Copy(hash, slots) => self.state.index.relocate(hash, slots.primary, slots),
            Message::Move(hash, from, slots) => self.state.index.relocate(hash, from, slots),
            Message::Touch(ref hashes) => hashes
                .iter()
                .for_each(|&hash| self.state.index.summarize(hash, true, &mut Summary::default())),
            Message::Allocate { owner, returned, clears, .. } => {
                if owner == self.manager.node() {
                    self.arenas.take_back(&[returned], clears);
                }
            }
            Message::Free { owner, clears, ref extents } => {
                if owner == self.manager.node() {
                    self.arenas.take_back(extents, clears);
                }
            }
            Message::Compact { owner, bytes } => {
                if owner == self.manager.node() {
                    self.arenas.demand().raise(bytes);
                }
            }
            Message::Dropped(hash, bytes) => {
                let route = self.map.route(hash.partition());
                self.garbage.count(route.nodes(), bytes as i64);
                if route.primary() == self.manager.node() {
                    self.garbage.add_own(hash, bytes);
                }
            }
            Message::Collected(hash, bytes) => {
                self.garbage.count(self.map.route(hash.partition()).nodes(), -(bytes as i64))
            }
            Message::Stage { record, ref piece } => self.staged.extend(record, piece),
            Message::Unstage { record } => drop(self.staged.take(record)),
            Message::Import { partition, record } => self.import(partition, record),
            Message::Interest { worker, topic, is_on } => self.interests.set(worker, topic, is_on),
            Message::AllInterests { worker } => self.interests.note_announced(worker),
            Message::Pause { .. } => self.gate.set(Setting::Paused),
            Message::Close => self.gate.set(Setting::Closed),
            Message::Clear { round, database } => {
                // First, so that a reader which meets the emptied index also sees the count.
                self.gate.count_clear();
                self.state.reclaimer.cancel();
                self.clear_once(
                    self.epoch_config.as_ref().map_or(Epoch(0), |config| config.epoch),
                    round,
                    database,
                );
                self.free_unindexed();
                // Those that wait in a stream's group must learn that it is gone.
                self.state.wait_queues.wake_all();
            }
            Message::Open => self.gate.set(Setting::Open),
        }
    }

    /// Takes a partition's entries from its primary, which holds all its locks.
    #[cold]
    fn import(&self, partition: Partition, record: u64) {
        let exported = self.staged.take(record).expect("its pieces have come first");
        if !self.transfers.lock().lacking.contains(&partition) {
            return;
        }
        self.state.index.import(partition, &exported[WORD..]);
        let lacking = &mut self.transfers.lock().lacking;
        lacking.remove(&partition);
        if lacking.is_empty() {
            self.state.backlog.lock().last_indexed = self.epoch();
            self.gate.set_lacks_index(false);
            self.state.wait_queues.wake_all();
            tracing::info!("this node has the whole index");
        }
    }
}
