//! The node and the thread that a worker runs on, and whether they may serve.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use loco_core::{Address, NodeId, Thread};

use super::entry::Found;
use super::key::{Key, Use};
use crate::error::Error;
use crate::fault::Fault;
use crate::index::{Index, Summary};
use crate::layout::{Database, KeyHash};
use crate::node::{Counters, GATE_POLL, Node};
use crate::prefetch::Prefetcher;

/// All parts of one worker share this.
pub(crate) struct Context {
    node: Arc<Node>,
    thread: Thread,
    is_finishing: Cell<bool>,
    /// Whether the writes that enter the gate now are logged, and how many inside are not.
    is_logging: Cell<bool>,
    unlogged_writes: Cell<usize>,
}

impl Context {
    pub fn new(node: Arc<Node>, thread: Thread) -> Self {
        let is_logging = Cell::new(node.intervals.policy.is_on());
        Self {
            node,
            thread,
            is_finishing: Cell::new(false),
            is_logging,
            unlogged_writes: Cell::new(0),
        }
    }

    #[inline]
    pub fn node(&self) -> &Node {
        &self.node
    }

    #[inline]
    pub fn thread(&self) -> &Thread {
        &self.thread
    }

    /// The index, with all that has landed in its logs by now.
    #[inline]
    pub fn index(&self) -> &Index {
        self.catch_up();
        self.lagging_index()
    }

    /// The index as it is. A live slot that it names is right, and anything else is a guess.
    #[inline]
    pub fn lagging_index(&self) -> &Index {
        &self.node.state.index
    }

    #[inline(always)]
    pub fn catch_up(&self) {
        self.node.index_logs.catch_up(&self.thread);
    }

    #[inline]
    pub fn counters(&self) -> &Counters {
        &self.node.state.counters[self.thread.id().thread.index()]
    }

    /// Whether a test has planted this bug.
    #[inline]
    pub fn has(&self, fault: Fault) -> bool {
        self.node.options.has(fault)
    }

    #[inline]
    pub fn key<'a>(&self, database: Database, bytes: &'a [u8]) -> Key<'a> {
        self.hashed_key(bytes, self.node.hash(database, bytes))
    }

    #[inline(always)]
    pub fn hashed_key<'a>(&self, bytes: &'a [u8], hash: KeyHash) -> Key<'a> {
        self.lagging_index().prefetch_head(hash);
        Key {
            bytes,
            hash,
            route: self.node.map.route(hash.partition()),
            lookup: Summary::default(),
            fetch_limit: u32::MAX,
            planned_use: Use::Read,
            may_wait: false,
            is_undurable: self.node.intervals.is_undurable(hash),
        }
    }

    /// Whether this CPU can read the memory of `node`.
    #[inline]
    pub fn is_near(&self, node: NodeId) -> bool {
        node == self.thread.node() || self.thread.is_mapped(node)
    }

    /// Starts loading some bytes of any node, if this CPU reaches them.
    #[inline(always)]
    pub fn prefetch(&self, address: Address, len: usize, prefetcher: &mut Prefetcher) {
        if let Some(start) = self.thread.cpu_address(address) {
            prefetcher.add_slot(start, len);
        }
    }

    #[inline]
    pub fn unix_ms(&self) -> u64 {
        (self.node.options.wall_clock)(&self.thread)
    }

    #[inline]
    pub fn is_past(&self, expires_at: Option<u64>) -> bool {
        expires_at.is_some_and(|expires_at| expires_at < self.unix_ms())
    }

    #[inline]
    pub fn has_expired(&self, found: &Found) -> bool {
        self.is_past(found.attributes().expires_at)
    }

    /// Whether a command that starts now is likely to be served.
    #[inline]
    pub fn is_serving(&self) -> bool {
        self.node.epoch_config.as_ref().is_none_or(|config| config.lease.holds(&self.thread))
            && self.may_commit().is_ok()
            && !self.node.gate.lacks_index()
    }

    /// Succeeds only if all that this thread has read so far was current.
    #[inline]
    pub fn confirm_reads(&self) -> Result<(), Error> {
        let config = self.node.epoch_config.as_ref();
        if config.is_none_or(|config| config.lease.covers_reads(&self.thread))
            || self.has(Fault::NoLeaseCheck)
        {
            return Ok(());
        }
        Err(Error::NotServing)
    }

    /// Fails once the epoch is ending, or is bound to. A commit would then be left in doubt, and
    /// is better made in the next.
    #[inline]
    pub fn may_commit(&self) -> Result<(), Error> {
        let is_broken = self.node.is_recoverable() && self.thread.reach_all().is_err();
        if self.is_finishing.get() || is_broken { Err(Error::NotServing) } else { Ok(()) }
    }

    /// No commit that can be seen from this node has a later interval.
    #[inline]
    pub fn opened_interval(&self) -> u64 {
        self.thread.load(self.node.objects.opened.at(self.thread.node(), 0))
    }

    pub fn set_logging(&self, is_logging: bool) {
        self.is_logging.set(is_logging);
    }

    pub fn has_unlogged_writes(&self) -> bool {
        self.unlogged_writes.get() > 0
    }

    /// Gives whether a write that has entered the gate is logged.
    #[inline]
    pub(super) fn begin_write(&self) -> bool {
        self.unlogged_writes.update(|count| count + usize::from(!self.is_logging.get()));
        self.is_logging.get()
    }

    #[inline]
    pub(super) fn end_write(&self, is_logged: bool) {
        self.unlogged_writes.update(|count| count - usize::from(!is_logged));
    }

    pub fn refuse_commits(&self) {
        self.is_finishing.set(true);
    }

    /// Lets the thread's other tasks run, and its sockets be looked at.
    pub async fn yield_to_clients(&self) {
        self.thread.sleep(Duration::from_micros(20)).await;
    }

    /// Waits a moment for a gate that is shut.
    pub async fn wait_at_gate(&self) -> Result<(), Error> {
        // Whoever shut the gate may be the one that is lost.
        self.thread.reach_all()?;
        self.may_commit()?;
        self.thread.sleep(GATE_POLL).await;
        Ok(())
    }
}
