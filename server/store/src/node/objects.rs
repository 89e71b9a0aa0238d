//! The network objects that the store is composed of. Every node builds the same ones.

use std::collections::BTreeMap;

use loco_core::objects::{AtomicVariable, Barrier, RingBuffer, Seal, StateTable, TicketLocks};
use loco_core::{Channel, Config, Manager, NodeId, Participant, Region};

use super::epoch_config::EpochConfig;
use crate::layout::wal::SyncPolicy;
use crate::layout::{Geometry, LAYOUT_VERSION};
use crate::limits::MAX_WORKERS;
use crate::options::Options;

/// Holds the four messages of a flush, and only one runs at a time.
const GATE_BYTES: u64 = 128;
const GRANT_BYTES: u64 = 2 << 10;
/// A cache line each for a link's head, tail and count.
const LINK_WORDS_BYTES: u64 = 3 * 64;

pub(crate) struct Objects {
    pub seal: Seal,
    pub locks: TicketLocks,
    /// Lets one thread at a time move the gates.
    pub gate_lock: TicketLocks,
    /// For each node's tracker, the last pause under which its gate emptied.
    pub emptied: StateTable,
    pub started: Barrier,
    /// For each node's tracker, whether that node's workers have finished.
    pub finished: StateTable,
    /// From each worker of the cluster to the other nodes' trackers, by [`RingKind`](crate::layout::RingKind).
    pub announcements: BTreeMap<Participant, [RingBuffer; 2]>,
    /// From a node's tracker to another node's worker.
    pub grants: BTreeMap<(NodeId, Participant), RingBuffer>,
    /// For each worker of the cluster, its redo log on every node.
    pub logs: BTreeMap<Participant, Region>,
    /// For each worker of the cluster, its index log on every node.
    pub index_logs: BTreeMap<Participant, Region>,
    /// On each node, a word that counts how often those have been added to.
    pub index_counts: Region,
    /// From each node's tracker to the others, for recovery.
    pub exchanges: BTreeMap<NodeId, RingBuffer>,
    /// The workers of all nodes that serve clients, in order. There are none with fixed members.
    pub linked_workers: Vec<Participant>,
    /// From each of those to each other, if one of the two is on this node.
    pub links: BTreeMap<(Participant, Participant), LinkObjects>,
    /// For messages: the same, and from each node's maintenance worker too.
    pub message_rings: BTreeMap<(Participant, Participant), RingBuffer>,
    /// For each worker that serves clients, a word on each node that says what has become of its last offer there.
    pub offers: BTreeMap<(Participant, NodeId), AtomicVariable>,
    /// On each node, a word that says which interval of the write-ahead log is opened there.
    pub opened: Region,
    /// For each node's cutter, how far its log is synced. There are none with fixed members.
    pub synced: StateTable,
    /// From each worker to each other node's cutter, if one of the two is on this node.
    pub wal_rings: BTreeMap<(Participant, NodeId), RingBuffer>,
}

/// What one worker needs in order to forward writes to another, and to answer that one's.
pub(crate) struct LinkObjects {
    pub ring: RingBuffer,
    /// On the reader's node: how many of the ring's requests it has accepted, and whether the rest
    /// are cancelled.
    pub accepted: AtomicVariable,
}

/// Makes room in `config` for the store. Peers' thread counts are not known yet, so it allows for the most.
pub(crate) fn configure(config: &mut Config, options: &Options, has_maintenance: bool) {
    let Geometry {
        locks,
        announcement_bytes,
        index_log_bytes,
        log_bytes,
        wal_bytes,
        exchange_bytes,
        link_bytes,
        ..
    } = options.geometry;
    let rings = (MAX_WORKERS + options.workers + 2) as u64;
    let linked_workers = if has_maintenance { options.workers as u64 } else { 0 };
    let for_each_node = announcement_bytes
        + index_log_bytes
        + log_bytes
        + exchange_bytes
        + if has_maintenance { 2 * wal_bytes + rings * LINK_WORDS_BYTES } else { 0 }
        + rings * (GRANT_BYTES + 1024)
        + (6 * linked_workers + 1) * (link_bytes + MAX_WORKERS as u64 * LINK_WORDS_BYTES);
    config.threads = options.workers + usize::from(has_maintenance) + 1;
    config.region_bytes = options.arena_bytes
        + u64::from(locks.len()) * 8
        + config.nodes().len() as u64 * for_each_node;
    config.settings.insert("store layout version".into(), LAYOUT_VERSION.to_string());
    config.settings.insert("node.eviction".into(), options.eviction.get().name().into());
    config.settings.insert("limits.value".into(), options.max_value_bytes.to_string());
}

impl Objects {
    /// Also gives the region of the arenas. With fixed members there is no `epoch_config`.
    pub fn join(
        manager: &Manager,
        options: &Options,
        epoch_config: Option<&EpochConfig>,
    ) -> Result<(Self, Region), loco_core::Error> {
        let Geometry {
            locks, announcement_bytes, index_log_bytes, log_bytes, exchange_bytes, ..
        } = options.geometry;
        let channel = manager.channel("kv", manager.nodes());
        let trackers: Vec<_> =
            manager.nodes().iter().map(|&node| tracker_of(manager, node)).collect();
        let slots = channel.lasting_region("arena", options.arena_bytes & !7)?;
        let seal = Seal::new(&channel);
        let locks = TicketLocks::new(&channel.sub("locks"), locks.len())?;
        let gate_lock = TicketLocks::new(&channel.sub("gate-lock"), 1)?;
        let emptied = StateTable::new(&channel.sub("emptied"), &trackers)?;
        let started = Barrier::new(&channel.sub("started"), &trackers)?;
        let finished = StateTable::new(&channel.sub("finished"), &trackers)?;
        let (index_counts, mut index_logs) = (channel.region("index-count", 8)?, BTreeMap::new());
        let (mut announcements, mut grants, mut logs, mut exchanges) =
            (BTreeMap::new(), BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        for &tracker in &trackers {
            let others: Vec<_> =
                trackers.iter().copied().filter(|&other| other != tracker).collect();
            let channel = channel.sub(&format!("node{}", tracker.node));
            exchanges
                .insert(tracker.node, RingBuffer::new(&channel, tracker, &others, exchange_bytes)?);
            let workers: Vec<_> =
                manager.threads(tracker.node).filter(|&thread| thread != tracker).collect();
            let shares = workers.len().next_power_of_two().max(4) as u64;
            for worker in workers {
                let channel = channel.sub(&format!("worker{worker}"));
                let ring =
                    |name, capacity| RingBuffer::new(&channel.sub(name), worker, &others, capacity);
                let rings =
                    [ring("slots", announcement_bytes / shares)?, ring("gates", GATE_BYTES)?];
                announcements.insert(worker, rings);
                grants.extend(grant_rings(&channel, worker, &others)?);
                index_logs.insert(worker, channel.region("index-log", index_log_bytes / shares)?);
                logs.insert(worker, channel.region("log", log_bytes / shares)?);
            }
        }
        let linked_workers: Vec<_> = match epoch_config.is_some() {
            true => {
                manager.nodes().iter().flat_map(|&node| client_workers(manager, node)).collect()
            }
            false => Vec::new(),
        };
        let links = links(&channel.sub("links"), &linked_workers, options.geometry.link_bytes)?;
        let message_rings =
            message_rings(&channel.sub("messages"), &linked_workers, options.geometry.link_bytes)?;
        let offers = offers(&channel.sub("offers"), &linked_workers)?;
        let cutters: Vec<_> = trackers
            .iter()
            .filter_map(|tracker| Some(cutter_of(manager, tracker.node, epoch_config?)))
            .collect();
        let (opened, synced) =
            (channel.region("opened", 8)?, StateTable::new(&channel.sub("synced"), &cutters)?);
        let wal_rings = wal_rings(&channel.sub("wal"), &cutters, options.geometry.wal_bytes)?;
        channel.join()?;
        let objects = Self {
            seal,
            locks,
            gate_lock,
            emptied,
            started,
            finished,
            announcements,
            grants,
            logs,
            index_logs,
            index_counts,
            exchanges,
            linked_workers,
            links,
            message_rings,
            offers,
            opened,
            synced,
            wal_rings,
        };
        Ok((objects, slots))
    }

    pub fn cutter(&self, node: NodeId) -> Option<Participant> {
        self.synced.rows().iter().map(|row| row.owner()).find(|owner| owner.node == node)
    }
}

pub(super) fn tracker_of(manager: &Manager, node: NodeId) -> Participant {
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

/// All threads of a node but its last two, the maintenance thread and the tracker.
fn client_workers(manager: &Manager, node: NodeId) -> impl Iterator<Item = Participant> {
    manager.threads(node).take(manager.threads(node).count() - 2)
}

fn links(
    channel: &Channel<'_>,
    workers: &[Participant],
    link_bytes: u64,
) -> Result<BTreeMap<(Participant, Participant), LinkObjects>, loco_core::Error> {
    let (manager, mut links) = (channel.manager(), BTreeMap::new());
    for &from in workers {
        let is_here = |to: &&Participant| [from.node, to.node].contains(&manager.node());
        for &to in workers.iter().filter(|&&to| to != from).filter(is_here) {
            let channel = channel.sub_among(&format!("{from}-{to}"), &[from.node, to.node]);
            let capacity = link_capacity(manager, [from, to], link_bytes);
            let ring = RingBuffer::new(&channel, from, &[to], capacity)?;
            let accepted = AtomicVariable::new(&channel.sub("accepted"), to.node)?;
            links.insert((from, to), LinkObjects { ring, accepted });
        }
    }
    Ok(links)
}

fn message_rings(
    channel: &Channel<'_>,
    workers: &[Participant],
    link_bytes: u64,
) -> Result<BTreeMap<(Participant, Participant), RingBuffer>, loco_core::Error> {
    let (manager, mut rings) = (channel.manager(), BTreeMap::new());
    let all = manager.nodes().iter().flat_map(|&node| manager.threads(node));
    for from in all.filter(|&thread| thread != tracker_of(manager, thread.node)) {
        let is_here = |to: &&Participant| [from.node, to.node].contains(&manager.node());
        for &to in workers.iter().filter(|&&to| to != from).filter(is_here) {
            let channel = channel.sub_among(&format!("{from}-{to}"), &[from.node, to.node]);
            let capacity = link_capacity(manager, [from, to], link_bytes);
            rings.insert((from, to), RingBuffer::new(&channel, from, &[to], capacity)?);
        }
    }
    Ok(rings)
}

fn offers(
    channel: &Channel<'_>,
    workers: &[Participant],
) -> Result<BTreeMap<(Participant, NodeId), AtomicVariable>, loco_core::Error> {
    let (manager, mut words) = (channel.manager(), BTreeMap::new());
    for &from in workers {
        for &to in manager.nodes().iter().filter(|&&to| [from.node, to].contains(&manager.node())) {
            let channel = channel.sub_among(&format!("{from}-{to}"), &[from.node, to]);
            words.insert((from, to), AtomicVariable::new(&channel, to)?);
        }
    }
    Ok(words)
}

/// Where replies wait for each cut, it is a worker that is awake anyway. Otherwise it is the maintenance worker, which
/// no script holds up, unless that may be waiting for a disk that it loads from.
fn cutter_of(manager: &Manager, node: NodeId, config: &EpochConfig) -> Participant {
    let is_loading = config.placements.iter().any(|placement| placement.is_loading());
    let mut threads = manager.threads(node);
    let cutter = if config.sync == SyncPolicy::Always || is_loading {
        threads.next()
    } else {
        threads.nth_back(1)
    };
    cutter.expect("a node has workers")
}

fn wal_rings(
    channel: &Channel<'_>,
    cutters: &[Participant],
    wal_bytes: u64,
) -> Result<BTreeMap<(Participant, NodeId), RingBuffer>, loco_core::Error> {
    let (manager, mut rings) = (channel.manager(), BTreeMap::new());
    for &node in manager.nodes() {
        let workers = manager.threads(node).count() - 1;
        let is_here =
            |to: &&Participant| to.node != node && [node, to.node].contains(&manager.node());
        for &to in cutters.iter().filter(is_here) {
            for from in manager.threads(node).take(workers) {
                let channel = channel.sub_among(&format!("{from}-{to}"), &[node, to.node]);
                let capacity = wal_bytes / workers.next_power_of_two().max(4) as u64;
                rings.insert((from, to.node), RingBuffer::new(&channel, from, &[to], capacity)?);
            }
        }
    }
    Ok(rings)
}

fn link_capacity(manager: &Manager, ends: [Participant; 2], link_bytes: u64) -> u64 {
    let [from, to] = ends.map(|worker| client_workers(manager, worker.node).count());
    link_bytes / from.max(to).next_power_of_two() as u64
}
