//! One thread's access to the store.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use loco_core::objects::{LockId, Locker};
use loco_core::{NodeId, Thread};

use super::announcer::Announcer;
use super::charter::Condition;
use super::gate::Setting;
use super::handover::Handovers;
use super::index::Lookup;
use super::message::Line;
use super::node::Node;
use super::placement::{KeyHash, Partition, Route};
use super::redo_log::RedoLog;
use super::stats::Counters;
use super::supply::Supply;
use super::tracker::GATE_POLL;
use super::{Database, Error, MAX_KEY_BYTES, Store};

/// Reads and writes keys on one thread. Clones are cheap, and stay on the thread.
///
/// Any number of operations may be in flight at once; a [`Window`](loco_core::Window) is the way
/// to run them. Each is linearizable, gives up after [`Options::timeout`](super::Options::timeout),
/// and may be dropped at any point, in which case a write either happens whole or not at all.
#[derive(Clone)]
pub struct Worker(
    pub(super) Rc<Inner>,
    /// When all its operations give up, if they do not each have their own time.
    pub(super) Option<Rc<Cell<Duration>>>,
);

pub(super) struct Inner {
    store: Store,
    thread: Thread,
    pub locker: Locker,
    pub gate_locker: Locker,
    /// By [`Line`].
    pub announcers: [Announcer; 2],
    log: RedoLog,
    /// How many records it has staged.
    pub staged: Cell<u64>,
    pub handovers: Handovers,
    /// How many protocols are running that cannot be stopped, and how many of those have no caller.
    pub protocols: Cell<usize>,
    pub orphans: Cell<usize>,
    pub is_finishing: Cell<bool>,
    /// By node.
    pub supplies: Vec<Supply>,
}

/// A key, with what has been worked out about it. [`Worker::key`] makes one.
#[derive(Clone, Debug)]
pub struct Key<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) hash: KeyHash,
    pub(super) route: Route,
    /// Made ahead of time, and used only while it is current.
    pub(super) lookup: Lookup,
    /// The longest slot whose value may be fetched.
    pub(super) fetch_limit: usize,
}

/// The proof that an operation is inside the gate. It must outlive the operation's last put.
pub(super) struct Pass(pub Worker);

impl<'a> Key<'a> {
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn hash(&self) -> u64 {
        self.hash.bits()
    }

    #[inline]
    pub fn database(&self) -> Database {
        self.hash.database()
    }

    /// The sum of [`Key::size_hint`], counting each key once.
    pub fn distinct_size_hint(keys: &[Self]) -> usize {
        let mut sizes: Vec<_> = keys.iter().map(|key| (key.hash, key.size_hint())).collect();
        sizes.sort_unstable();
        sizes.dedup();
        sizes.iter().map(|(_, size)| size).sum()
    }

    /// About how many bytes the key's value had when it was last looked up.
    #[inline]
    pub fn size_hint(&self) -> usize {
        self.lookup.locations.first().map_or(0, |location| location.capacity())
    }

    pub fn partition(&self) -> Partition {
        self.hash.partition()
    }

    /// The primary, then the backups.
    #[inline]
    pub fn nodes(&self) -> &[NodeId] {
        self.route.nodes()
    }

    #[inline]
    pub fn primary(&self) -> NodeId {
        self.route.primary()
    }

    #[inline]
    pub fn lock(&self) -> LockId {
        LockId { node: self.primary(), index: self.hash.lock() }
    }

    #[inline]
    pub(super) fn check(&self) -> Result<(), Error> {
        if self.bytes.len() > MAX_KEY_BYTES {
            Err(Error::KeyTooLong)
        } else {
            admit(self.route.condition)
        }
    }

    /// Lets the key be written although its partition is still loading.
    pub fn for_loading(mut self) -> Self {
        if let Condition::Loading(_) = self.route.condition {
            (self.route.condition, self.route.is_loading) = (Condition::Serving, true);
        }
        self
    }
}

#[inline]
pub fn admit(condition: Condition) -> Result<(), Error> {
    match condition {
        Condition::Serving => Ok(()),
        Condition::Loading(_) => Err(Error::Loading),
        Condition::NoRoom => Err(Error::NotLoaded),
        Condition::Down(node) => Err(Error::Down(node)),
    }
}

impl Worker {
    /// Hashes a key, for any of this store's workers.
    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        self.key_in(Database::default(), bytes)
    }

    #[inline]
    pub fn key_in<'a>(&self, database: Database, bytes: &'a [u8]) -> Key<'a> {
        let hash = self.node().hash(database, bytes);
        Key {
            bytes,
            hash,
            route: self.node().map.route(hash.partition()),
            lookup: Lookup::default(),
            fetch_limit: usize::MAX,
        }
    }

    /// Looks `keys` up and starts loading their slots into the cache, which makes using them quicker.
    #[inline]
    pub fn prefetch(&self, keys: &mut [Key<'_>]) {
        // Each loop is short, so that the CPU has many of its misses under way at once.
        let node = self.node();
        keys.iter().for_each(|key| node.holdings.index.prefetch_shard(key.hash));
        keys.iter().for_each(|key| node.holdings.index.prefetch(key.hash));
        let is_use = node.options.evicts;
        keys.iter_mut()
            .for_each(|key| node.holdings.index.lookup_into(key.hash, is_use, &mut key.lookup));
        if is_use {
            self.report_use(keys);
        }
        for key in keys {
            if let Some(&location) = key.lookup.locations.first() {
                self.thread().prefetch(node.address(key.primary(), location), location.capacity());
            }
        }
    }

    /// Looks `key` up again if the index has changed.
    #[inline]
    pub fn refresh(&self, key: &mut Key<'_>) {
        let index = &self.node().holdings.index;
        if !index.is_current(key.hash, &key.lookup) {
            index.lookup_into(key.hash, false, &mut key.lookup);
        }
    }

    #[inline]
    pub fn prefetch_for_write(&self, key: &Key<'_>) {
        self.0.locker.prefetch(key.lock());
        if key.route.backups().iter().any(|&backup| self.thread().is_at_hand(backup))
            && let Some(&location) = key.lookup.locations.first()
            && let Some(slots) = self.node().holdings.index.slots(key.hash, location)
        {
            for (node, location) in slots.on(key.route.nodes()).skip(1) {
                self.thread().prefetch(self.node().address(node, location), location.capacity());
            }
        }
    }

    /// Whether another operation of this worker holds the key's lock or waits for it.
    #[inline]
    pub fn is_contended(&self, key: &Key<'_>) -> bool {
        self.0.locker.is_claimed(key.lock())
    }

    /// Fails unless every partition serves.
    pub fn check_all_partitions(&self) -> Result<(), Error> {
        Partition::all().try_for_each(|partition| admit(self.node().map.route(partition).condition))
    }

    pub(super) fn new(store: &Store, thread: &Thread) -> Self {
        let node = &store.node;
        let highest = node.manager.nodes().last().expect("there is a node");
        let worker = Self(
            Rc::new(Inner {
                store: store.clone(),
                thread: thread.clone(),
                locker: node.locks.locker(thread),
                gate_locker: node.gate_lock.locker(thread),
                announcers: node.announcements[&thread.id()]
                    .each_ref()
                    .map(|ring| Announcer::new(ring.writer(thread))),
                log: RedoLog::new(node.logs[&thread.id()].clone(), node.seal),
                staged: Cell::new(0),
                handovers: Handovers::new(),
                protocols: Cell::new(0),
                orphans: Cell::new(0),
                is_finishing: Cell::new(false),
                supplies: (0..=highest.index()).map(|_| Supply::default()).collect(),
            }),
            None,
        );
        for line in Line::BOTH {
            thread.spawn(worker.clone().publish_announcements(line));
            thread.spawn(worker.clone().collect_acknowledgements(line));
        }
        node.manager
            .nodes()
            .iter()
            .for_each(|&primary| thread.spawn(worker.clone().keep_supplied(primary)));
        worker
    }

    #[inline]
    pub(super) fn node(&self) -> &Node {
        &self.0.store.node
    }

    #[inline]
    pub fn thread(&self) -> &Thread {
        &self.0.thread
    }

    #[inline]
    pub(super) fn counters(&self) -> &Counters {
        &self.node().holdings.counters[self.thread().id().thread.index()]
    }

    #[inline]
    pub(super) fn log(&self) -> &RedoLog {
        &self.0.log
    }

    /// Enters the gate in order to take locks.
    #[inline]
    pub(super) async fn enter(&self) -> Result<Pass, Error> {
        while !self.node().gate.try_enter(self.thread().id().thread) {
            self.wait_at_gate().await?;
        }
        Ok(Pass(self.clone()))
    }

    /// Waits until reads may start.
    #[inline]
    pub(super) async fn admit_read(&self) -> Result<(), Error> {
        while self.node().gate.is(Setting::Closed) {
            self.wait_at_gate().await?;
        }
        Ok(())
    }

    pub(super) async fn wait_at_gate(&self) -> Result<(), Error> {
        // Whoever shut the gate may be the one that is lost.
        self.thread().reach_all()?;
        self.may_commit()?;
        self.thread().sleep(GATE_POLL).await;
        Ok(())
    }
}

impl Drop for Pass {
    #[inline]
    fn drop(&mut self) {
        self.0.node().gate.leave(self.0.thread().id().thread);
    }
}

/// Some keys, each once and in the order in which their locks must be taken.
pub(super) struct KeySet<'a> {
    pub distinct: Vec<&'a Key<'a>>,
    /// For each key as it was given, its place among the distinct ones.
    pub places: Vec<usize>,
}

impl<'a> KeySet<'a> {
    pub fn new(keys: &'a [Key<'a>]) -> Result<Self, Error> {
        keys.iter().try_for_each(Key::check)?;
        let mut order: Vec<_> = (0..keys.len()).collect();
        order.sort_unstable_by_key(|&index| {
            (keys[index].primary(), keys[index].hash, keys[index].bytes)
        });
        let mut set =
            Self { distinct: Vec::with_capacity(keys.len()), places: vec![0; keys.len()] };
        for index in order {
            if set
                .distinct
                .last()
                .is_none_or(|last| (last.hash, last.bytes) != (keys[index].hash, keys[index].bytes))
            {
                set.distinct.push(&keys[index]);
            }
            set.places[index] = set.distinct.len() - 1;
        }
        Ok(set)
    }
}

impl Condition {
    pub fn check(self) -> Result<(), Error> {
        admit(self)
    }
}
