//! What one node's threads share: the store's network objects, and the node's private state.

use std::collections::BTreeMap;

use loco_core::objects::{Barrier, RingBuffer, Seal, StateTable, TicketLocks};
use loco_core::{Address, Channel, Config, Manager, NodeId, Participant, Region};

use super::arena::{Arena, Extent, Grant, Priority};
use super::charter::{Epoch, EpochConfig};
use super::compaction::Demand;
use super::fault::Fault;
use super::gate::{Gate, Setting};
use super::holdings::NodeState;
use super::index::Lookup;
use super::message::Message;
use super::placement::{KeyHash, LOCKS, Partition, PartitionMap};
use super::recovery::Remains;
use super::slot::{Location, Slots};
use super::staging::StagedRecords;
use super::{Database, MAX_WORKERS, Options};

/// The version of all that peers share: slots, messages, hashing and the objects built here.
const LAYOUT_VERSION: u32 = 3;
/// The simulation has small rings, so that they wrap and fill within a short history.
const SHRINK: u64 = 1;
#[derive(Clone, Copy, Debug)]
pub struct Geometry;
impl Geometry {
    pub const FULL: Self = Self;
    pub const SMALL: Self = Self;
}
/// Each node's workers divide this much of every node's memory among their rings.
const ANNOUNCEMENT_BYTES: u64 = (1 << 20) / SHRINK;
/// And this much among their redo logs.
const LOG_BYTES: u64 = (1 << 20) / SHRINK;
pub(super) const EXCHANGE_BYTES: u64 = (256 << 10) / SHRINK;
/// Holds the four messages of a flush, and only one runs at a time.
const GATE_BYTES: u64 = 128;
const GRANT_BYTES: u64 = 2 << 10;
/// A version has the epoch's low bits above so many of its lock's sequence. Versions are only ever
/// tested for equality, so either part may wrap.
const SEQUENCE_BITS: u32 = 40;

pub(super) struct Node {
    pub manager: Manager,
    pub options: Options,
    /// `None` for a store that no other will succeed.
    pub charter: Option<EpochConfig>,
    pub holdings: NodeState,
    pub map: PartitionMap,
    pub gate: Gate,
    pub demand: Demand,
    staged: StagedRecords,
    hash_seed: u64,
    epoch_bits: u64,

    slots: Region,
    pub seal: Seal,
    pub locks: TicketLocks,
    /// Lets one thread at a time move the gates.
    pub gate_lock: TicketLocks,
    /// For each node's tracker, the last pause under which its gate emptied.
    pub emptied: StateTable,
    pub started: Barrier,
    /// For each node's tracker, whether that node's workers have finished.
    pub finished: StateTable,
    /// From each worker of the cluster to the other nodes' trackers, by line.
    pub announcements: BTreeMap<Participant, [RingBuffer; 2]>,
    /// From a node's tracker to another node's worker.
    pub grants: BTreeMap<(NodeId, Participant), RingBuffer>,
    /// For each worker of the cluster, its redo log on every node.
    pub logs: BTreeMap<Participant, Region>,
    /// From each node's tracker to the others, for recovery.
    pub exchanges: BTreeMap<NodeId, RingBuffer>,
}

/// Makes room in `config` for the store. Peers' thread counts are not known yet, so it allows for the most.
pub(super) fn configure(config: &mut Config, options: &Options, has_keeper: bool) {
    let rings = (MAX_WORKERS + options.workers + 2) as u64;
    let for_each_node =
        ANNOUNCEMENT_BYTES + LOG_BYTES + EXCHANGE_BYTES + rings * (GRANT_BYTES + 1024);
    config.threads = options.workers + usize::from(has_keeper) + 1;
    config.region_bytes =
        options.arena_bytes + u64::from(LOCKS) * 8 + config.nodes().len() as u64 * for_each_node;
    config.settings.insert("store layout version".into(), LAYOUT_VERSION.to_string());
    config.settings.insert(
        "node.eviction".into(),
        if options.evicts { "allkeys-lru" } else { "noeviction" }.into(),
    );
    config.settings.insert("limits.value".into(), options.max_value_bytes.to_string());
}

impl Node {
    pub fn join(
        options: Options,
        manager: Manager,
        holdings: NodeState,
        charter: Option<EpochConfig>,
    ) -> Result<Self, loco_core::Error> {
        let channel = manager.channel("kv", manager.nodes());
        let trackers: Vec<_> =
            manager.nodes().iter().map(|&node| tracker_of(&manager, node)).collect();
        let slots = channel.lasting_region("arena", options.arena_bytes & !7)?;
        let seal = Seal::new(&channel);
        let locks = TicketLocks::new(&channel.sub("locks"), LOCKS)?;
        let gate_lock = TicketLocks::new(&channel.sub("gate-lock"), 1)?;
        let emptied = StateTable::new(&channel.sub("emptied"), &trackers)?;
        let started = Barrier::new(&channel.sub("started"), &trackers)?;
        let finished = StateTable::new(&channel.sub("finished"), &trackers)?;
        let (mut announcements, mut grants, mut logs, mut exchanges) =
            (BTreeMap::new(), BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        for &speaker in &trackers {
            let others: Vec<_> =
                trackers.iter().copied().filter(|&other| other != speaker).collect();
            let channel = channel.sub(&format!("node{}", speaker.node));
            exchanges
                .insert(speaker.node, RingBuffer::new(&channel, speaker, &others, EXCHANGE_BYTES)?);
            let workers: Vec<_> =
                manager.threads(speaker.node).filter(|&thread| thread != speaker).collect();
            let shares = workers.len().next_power_of_two().max(4) as u64;
            for worker in workers {
                let channel = channel.sub(&format!("worker{worker}"));
                let ring =
                    |name, capacity| RingBuffer::new(&channel.sub(name), worker, &others, capacity);
                let lines =
                    [ring("slots", ANNOUNCEMENT_BYTES / shares)?, ring("gates", GATE_BYTES)?];
                announcements.insert(worker, lines);
                grants.extend(grant_rings(&channel, worker, &others)?);
                logs.insert(worker, channel.region("log", LOG_BYTES / shares)?);
            }
        }
        channel.join()?;

        let staged = StagedRecords::default();
        let (map, hash_seed, epoch) = if let Some(charter) = &charter {
            let (staged, locks, logs) =
                (staged.clone(), locks.clone(), logs.values().cloned().collect());
            holdings.backlog.lock().remains =
                Some(Remains { epoch: charter.epoch, logs, staged, locks, seal });
            (
                PartitionMap::of(&charter.placements, manager.node()),
                charter.hash_seed,
                charter.epoch,
            )
        } else {
            let arenas: Vec<_> =
                manager.nodes().iter().map(|&node| (node, slots.len(node))).collect();
            (PartitionMap::by_arena(&arenas), manager.secret_seed("key hash"), Epoch(0))
        };
        Ok(Self {
            gate: Gate::new(options.workers + 1),
            demand: Demand::new(&options),
            staged,
            epoch_bits: epoch.0 << SEQUENCE_BITS,
            manager,
            options,
            charter,
            holdings,
            map,
            hash_seed,
            slots,
            seal,
            locks,
            gate_lock,
            emptied,
            started,
            finished,
            announcements,
            grants,
            logs,
            exchanges,
        })
    }

    /// Whether a later epoch will finish what a failure leaves half done.
    #[inline]
    pub fn is_recoverable(&self) -> bool {
        self.charter.is_some()
    }

    /// The version of what is written under a lock's `sequence`.
    #[inline]
    pub fn version(&self, sequence: u64) -> u64 {
        self.epoch_bits | (sequence % (1 << SEQUENCE_BITS))
    }

    /// Empties the index for a flush, unless that flush or a later one has done so.
    pub fn clear_once(&self, epoch: Epoch, round: u64, database: Option<Database>) {
        let (index, watches) = (&self.holdings.index, &self.holdings.watches);
        let last_flush = &mut self.holdings.backlog.lock().last_flush;
        if *last_flush < (epoch, round) {
            *last_flush = (epoch, round);
            let is_flushed =
                |hash: KeyHash| database.is_none_or(|database| database == hash.database());
            watches
                .note_removals(|hash| is_flushed(hash) && !index.lookup(hash).locations.is_empty());
            index.clear(database);
        }
    }

    /// Frees all of the arena that the index does not name, which voids the writers' spares.
    pub fn free_the_rest(&self) {
        let (me, holdings, mut used) = (self.manager.node(), &self.holdings, Vec::new());
        for partition in Partition::all() {
            if let Some(rank) = self.map.route(partition).rank_of(me) {
                holdings.index.for_each(partition, |_, slots| used.extend(slots.column(rank)));
            }
        }
        used.sort_unstable_by_key(|location| location.offset());
        let arena = Arena::holding(
            self.arena_bytes(me),
            used.into_iter().map(Extent::from),
            self.gate.clears(),
        );
        // Pings take this lock, so neither arena is built or dropped under it.
        let _old = std::mem::replace(&mut *holdings.arena.lock(), arena);
    }

    /// Takes slots of `sizes` and a spare from this node's arena.
    pub fn grant(&self, sizes: &[(u64, Priority)]) -> Grant {
        let grant = self.change_arena(|arena| arena.grant(sizes));
        let slots = grant
            .offsets
            .iter()
            .zip(sizes)
            .filter_map(|(&offset, &(len, _))| Some(Extent { offset: offset?, len }));
        for Extent { offset, len } in slots.chain([grant.spare]).filter(|extent| extent.len > 0) {
            self.manager.expect_use(self.own_address(offset), len);
        }
        grant
    }

    pub fn take_back(&self, extent: Extent, clears: u64) {
        self.change_arena(|arena| arena.take_back(extent, clears));
    }

    fn change_arena<T>(&self, change: impl FnOnce(&mut Arena) -> T) -> T {
        let mut arena = self.holdings.arena.lock();
        let result = change(&mut arena);
        self.demand.review(&arena);
        result
    }

    pub fn own_address(&self, offset: u64) -> Address {
        self.slots.at(self.manager.node(), offset)
    }

    /// Where this node's own copy of an entry is, if it has one.
    pub fn own_copy(&self, hash: KeyHash, slots: Slots) -> Option<Location> {
        slots.column(self.map.route(hash.partition()).rank_of(self.manager.node())?)
    }

    pub fn arena_bytes(&self, node: NodeId) -> u64 {
        self.slots.len(node)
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
    pub fn address(&self, node: NodeId, location: Location) -> Address {
        self.slots.at(node, location.offset())
    }

    #[inline]
    pub fn prefetch(&self, message: &Message) {
        if let Message::Add(hash, _)
        | Message::Copy(hash, _)
        | Message::Move(hash, ..)
        | Message::Remove(hash, _) = *message
        {
            self.holdings.index.prefetch_for_change(hash);
        }
    }

    /// Makes this node's state follow a message. The writer does this itself on its own node, and
    /// the tracker on the others.
    #[inline]
    pub fn apply(&self, message: &Message) {
        match *message {
            Message::Add(hash, slots) => self.holdings.index.add(hash, slots),
            Message::Copy(hash, slots) => self.holdings.index.set_backups(hash, slots),
            Message::Move(hash, from, slots) => self.holdings.index.relocate(hash, from, slots),
            Message::Remove(hash, location) => {
                self.holdings.index.remove(hash, location);
                self.holdings.watches.note_removal(hash);
            }
            Message::Touch(ref hashes) => hashes.iter().for_each(|&hash| {
                self.holdings.index.lookup_into(hash, true, &mut Lookup::default())
            }),
            Message::Supply { owner, returned, clears, .. } => {
                if owner == self.manager.node() {
                    self.take_back(returned, clears);
                }
            }
            Message::Compact { owner, bytes } => {
                if owner == self.manager.node() {
                    self.demand.raise(bytes);
                }
            }
            Message::Stage { record, ref piece } => self.staged.extend(record, piece),
            Message::Unstage { record } => drop(self.staged.take(record)),
            Message::Pause { .. } => self.gate.set(Setting::Paused),
            Message::Close => self.gate.set(Setting::Closed),
            Message::Clear { round, database } => {
                // First, so that a reader which meets the emptied index also sees the count.
                self.gate.count_clear();
                self.clear_once(
                    self.charter.as_ref().map_or(Epoch(0), |charter| charter.epoch),
                    round,
                    database,
                );
                self.free_the_rest();
            }
            Message::Open => self.gate.set(Setting::Open),
        }
    }
}

fn tracker_of(manager: &Manager, node: NodeId) -> Participant {
    manager.threads(node).next_back().expect("a node has threads")
}

/// The rings from `trackers` to `worker` that start or end on this node.
fn grant_rings(
    channel: &Channel<'_>,
    worker: Participant,
    trackers: &[Participant],
) -> Result<BTreeMap<(NodeId, Participant), RingBuffer>, loco_core::Error> {
    let ring = |&tracker: &Participant| {
        let ring = RingBuffer::new(
            &channel.sub(&format!("grants{}", tracker.node)),
            tracker,
            &[worker],
            GRANT_BYTES,
        )?;
        Ok(((tracker.node, worker), ring))
    };
    let here = channel.manager().node();
    trackers
        .iter()
        .filter(|tracker| here == tracker.node || here == worker.node)
        .map(ring)
        .collect()
}
