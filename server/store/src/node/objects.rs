//! The network objects that the store is composed of. Every node builds the same ones.

use std::collections::BTreeMap;

use loco_core::objects::{Barrier, RingBuffer, Seal, StateTable, TicketLocks};
use loco_core::{Channel, Config, Manager, NodeId, Participant, Region};

use crate::layout::{Geometry, LAYOUT_VERSION};
use crate::limits::MAX_WORKERS;
use crate::options::Options;

/// Holds the four messages of a flush, and only one runs at a time.
const GATE_BYTES: u64 = 128;
const GRANT_BYTES: u64 = 2 << 10;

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
    /// From each node's tracker to the others, for recovery.
    pub exchanges: BTreeMap<NodeId, RingBuffer>,
}

/// Makes room in `config` for the store. Peers' thread counts are not known yet, so it allows for the most.
pub(crate) fn configure(config: &mut Config, options: &Options, has_maintenance: bool) {
    let Geometry { locks, announcement_bytes, log_bytes, exchange_bytes } = options.geometry;
    let rings = (MAX_WORKERS + options.workers + 2) as u64;
    let for_each_node =
        announcement_bytes + log_bytes + exchange_bytes + rings * (GRANT_BYTES + 1024);
    config.threads = options.workers + usize::from(has_maintenance) + 1;
    config.region_bytes = options.arena_bytes
        + u64::from(locks.len()) * 8
        + config.nodes().len() as u64 * for_each_node;
    config.settings.insert("store layout version".into(), LAYOUT_VERSION.to_string());
    config.settings.insert(
        "node.eviction".into(),
        if options.evicts { "allkeys-lru" } else { "noeviction" }.into(),
    );
    config.settings.insert("limits.value".into(), options.max_value_bytes.to_string());
}

impl Objects {
    /// Also gives the region of the arenas.
    pub fn join(manager: &Manager, options: &Options) -> Result<(Self, Region), loco_core::Error> {
        let Geometry { locks, announcement_bytes, log_bytes, exchange_bytes } = options.geometry;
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
                logs.insert(worker, channel.region("log", log_bytes / shares)?);
            }
        }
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
            exchanges,
        };
        Ok((objects, slots))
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
