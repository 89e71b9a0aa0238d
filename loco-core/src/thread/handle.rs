//! A thread's handle and its state. `cpu`, `operations` and `tasks` hold most of its methods.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use super::queues::Queues;
use super::waits::Waits;
use crate::counters::Counters;
use crate::error::Unreachable;
use crate::fabric::{Doorbells, Liveness, Port};
use crate::ids::{Address, NodeId, Participant};
use crate::memory::Memory;

/// A table with a place for each needs no check of its bounds.
const NODE_IDS: usize = 1 << u8::BITS;

/// A thread's handle on network memory. Clones are cheap, and stay on the thread.
///
/// Operations start when they are called, and make progress while the thread's
/// [`Driver`](crate::Driver) runs.
/// Addresses and lengths are multiples of 8 bytes, and anything else panics.
///
/// # The memory model
///
/// This is the paper's RDMA-wait, with atomics. Rely on no more, whatever a fabric happens to do.
///
/// - The thread has one queue to each node. Order exists only inside one queue.
/// - In a queue, puts land in order, and a later get or atomic sees them. A get sees earlier
///   atomics. A put or an atomic may overtake a get or an atomic, and a get may overtake a get,
///   unless a [remote fence](Thread::remote_fence) stands between them.
/// - A CPU that polls its own memory behind a NIC may see a later put before an earlier one. It sees
///   them in order if a [put fence](Thread::put_fence) or a [fence](Thread::fence) stands between
///   them, and it has seen them all once a later get, atomic or [wake](Thread::wake) has taken effect.
/// - [Waiting](Thread::wait) for a put means that its source has been read, not that it has landed.
///   After a [fence](Thread::fence) it has landed.
/// - The words of one operation land in any order. Only an aligned word is atomic.
/// - An atomic is atomic only against other atomics: not against a put, a get or the CPU.
/// - The CPU's own accesses follow TSO: a load may pass an earlier store, and nothing else moves.
#[derive(Clone)]
pub struct Thread(pub(super) Rc<Inner>);

pub(super) struct Inner {
    pub me: Participant,
    pub nodes: Vec<NodeId>,
    pub memory: Arc<Memory>,
    /// By node: its memory, if loads and stores reach it.
    pub mapped: [Option<Arc<Memory>>; NODE_IDS],
    pub may_reorder_puts: bool,
    pub liveness: Arc<Liveness>,
    pub counters: Arc<Counters>,
    pub queues: RefCell<Queues>,
    pub waits: RefCell<Waits>,
    /// Tasks that the driver has yet to adopt. `None` once the driver is gone.
    pub spawned: RefCell<Option<Vec<Task>>>,
    /// Whether a later load could still pass one of this thread's stores.
    pub unfenced_store: Cell<bool>,
    /// Set while the driver sleeps.
    pub driver: Cell<Option<Waker>>,
    pub started: Instant,
    #[cfg(feature = "sim")]
    pub simulated_cpu: Option<crate::fabric::sim::Cpu>,
}

pub(super) type Task = Pin<Box<dyn Future<Output = ()>>>;

/// What a manager hands to a new driver.
pub(crate) struct Parts {
    pub me: Participant,
    pub nodes: Vec<NodeId>,
    pub port: Box<dyn Port>,
    pub doorbells: Arc<Doorbells>,
    pub staging: u64,
    pub may_reorder_puts: bool,
    pub liveness: Arc<Liveness>,
    pub counters: Arc<Counters>,
}

/// Who and where.
impl Thread {
    /// This thread.
    #[inline]
    pub fn id(&self) -> Participant {
        self.0.me
    }

    /// The node that this thread runs on.
    #[inline]
    pub fn node(&self) -> NodeId {
        self.0.me.node
    }

    /// Fails if `node` has died or been expelled, or a queue to it has broken.
    #[inline]
    pub fn reach(&self, node: NodeId) -> Result<(), Unreachable> {
        self.0.liveness.check(node)
    }

    /// Whether this CPU reaches the memory of `node`, so that operations on it never wait.
    #[inline]
    pub fn is_mapped(&self, node: NodeId) -> bool {
        self.mapped(node).is_some()
    }

    /// Fails if any node is unreachable.
    #[inline]
    pub fn reach_all(&self) -> Result<(), Unreachable> {
        if self.0.liveness.losses() == 0 {
            return Ok(());
        }
        self.0.nodes.iter().try_for_each(|&node| self.reach(node))
    }
}

impl Thread {
    pub(super) fn new(parts: Parts) -> Self {
        let Parts { me, nodes, port, doorbells, staging, may_reorder_puts, liveness, counters } =
            parts;
        let memory = doorbells.memory.clone();
        let mut mapped = [const { None }; NODE_IDS];
        nodes.iter().for_each(|&node| mapped[node.index()] = port.mapped(node));
        Self(Rc::new(Inner {
            #[cfg(feature = "sim")]
            simulated_cpu: crate::fabric::sim::Cpu::of_port(&*port),
            queues: RefCell::new(Queues::new(
                port,
                memory.clone(),
                counters.clone(),
                &nodes,
                staging,
            )),
            waits: RefCell::default(),
            spawned: RefCell::new(Some(Vec::new())),
            unfenced_store: Cell::new(false),
            driver: Cell::new(None),
            started: Instant::now(),
            me,
            nodes,
            memory,
            mapped,
            may_reorder_puts,
            liveness,
            counters,
        }))
    }

    pub(crate) fn nodes(&self) -> &[NodeId] {
        &self.0.nodes
    }

    /// Whether `node` is lost. If so, no put that is still in its queue will read its source.
    pub(crate) fn disconnect_if_lost(&self, node: NodeId) -> bool {
        self.reach(node).inspect_err(|_| self.0.queues.borrow_mut().fail(node)).is_err()
    }

    /// A recent value of the word at `address`, if its memory is mapped. It is only a guess.
    #[inline]
    pub(crate) fn peek(&self, address: Address) -> Option<u64> {
        self.mapped(address.node).map(|memory| memory.load(address.offset))
    }

    /// Whether a fence on `node` would have nothing to wait for.
    #[inline]
    pub(crate) fn is_quiescent(&self, node: NodeId) -> bool {
        self.mapped(node).is_some() || self.0.queues.borrow().is_quiescent(node)
    }

    #[inline]
    pub(super) fn mapped(&self, node: NodeId) -> Option<&Memory> {
        self.0.mapped[node.index()].as_deref()
    }

    #[inline]
    pub(super) fn own(&self, address: Address) -> u64 {
        assert!(address.node == self.node(), "the CPU reaches only its own node's memory");
        address.offset
    }

    /// Tells a sleeping driver that there is something new to do or to wait for.
    pub(super) fn wake_driver(&self) {
        if let Some(driver) = self.0.driver.take() {
            driver.wake();
        }
    }
}
