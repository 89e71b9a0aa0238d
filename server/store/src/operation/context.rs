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
}

impl Context {
    pub fn new(node: Arc<Node>, thread: Thread) -> Self {
        Self { node, thread, is_finishing: Cell::new(false) }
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
